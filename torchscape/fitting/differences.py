"""How shares change with the parameters, from few walkers on the same noise, without taking that noise for a change."""

import math

import numpy as np

from torchscape.fitting.design import Course
from torchscape.fitting.likelihood import Tangent
from torchscape.fitting.observations import Observations
from torchscape.fitting.walkers import Plan, Walkers

_LONGEST = 0.5  # units, of a step
_WARY = 1.3  # times an estimate of the noise, which is itself noisy


class Differences:
    """For the courses in `plans`. Shares are (rows, K), over all of their `rows`."""

    def __init__(self, walkers: Walkers, seen: Observations, plans: dict[Course, Plan]) -> None:
        self.walkers, self.design, self.seen, self.plans = walkers, walkers.design, seen, plans
        self.rows = [row for course in plans for row in course.rows]
        self.added: dict[Course, tuple[np.ndarray, int]] = {}  # a correction, and how many walkers made it
        self.reference: tuple[Tangent, np.ndarray] | None = None  # at the correction, with the noise there

    def counted(self, course: Course, labels: np.ndarray) -> np.ndarray:
        return self.seen.columns(self.walkers.shares(course, labels), [*range(len(self.walkers.states.homes)), -1])

    def walked(self, u: np.ndarray) -> np.ndarray:
        """The shares, and a draw of their noise from two halves of the walkers."""
        found = [np.empty((2, 0, self.seen.counts.shape[1]))]
        for course, plan in self.plans.items():
            labels, (added, count) = self.walkers.run(course, u, plan), self.added.get(course, (0, plan.count))
            whole, *halves = (self.counted(course, part) for part in (labels, *np.array_split(labels, 2, axis=1)))
            found.append(np.array([(whole + added).clip(0.3 / count), np.nan_to_num(halves[0] - halves[1]) / 2]))
        return np.concatenate(found, axis=1)

    def shares(self, u: np.ndarray) -> np.ndarray:
        """Walkers overrule the reference only as far as they leave it by more than their noise (James and Stein).

        That noise would otherwise pass for a rise of the deviance, and narrow the intervals.
        """
        shares, noise = self.walked(u)
        if not self.reference:
            return shares
        tangent, first_noise = self.reference
        smooth = np.exp(self.seen.likelihood.log_shares(tangent.y + tangent.slopes @ (u - tangent.u))[self.rows])
        weight = self.seen.counts[self.rows].sum(1, keepdims=True) / (smooth + shares)
        gap, chance = ((weight * change**2).sum() for change in (shares - smooth, noise - first_noise))
        return (smooth + (shares - smooth) * max(0, 1 - _WARY * chance / (gap + 1e-300))).clip(1e-300)

    def slopes(self, old: Tangent) -> np.ndarray:
        """(P, rows, K) of the logarithms. Steps follow the axes of the information, as far as walkers can resolve."""
        shares = np.exp(self.seen.likelihood.log_shares(old.y))[self.rows]
        counts = np.array([plan.count / len(c.rows) for c, plan in self.plans.items() for _ in c.rows])[:, None]
        known = (self.seen.table(old.slopes.T)[:, self.rows] * np.sqrt(shares * counts)).reshape(len(old.u), -1)
        (sizes, axes), signal = np.linalg.eigh(known @ known.T), max(16, 2 * (shares > 0.02).sum())
        steps = (axes * np.sqrt(signal / sizes.clip(signal / _LONGEST**2))).T
        points = self._around(old.u, steps if known.any() else np.diag(self.design.strides / 8))
        found = np.array([self.walked(u) for u in points])
        if (failed := np.isnan(found).any((1, 2, 3))).any():
            found[failed], points[failed] = self.walked(old.u), old.u
        (ahead, behind), moves = np.split(np.nan_to_num(found), 2), np.subtract(*np.split(points, 2))
        base = np.maximum(shares, (ahead + behind)[:, 0].mean(0) / 4).clip(1 / counts)
        # Noise would pass for information, so each direction keeps only the part that stands out from it.
        signals, noises = ((ahead - behind) * np.sqrt(counts / base)).reshape(len(moves), 2, -1).swapaxes(0, 1)
        level = np.sqrt(np.square(noises).sum(1, keepdims=True) + 1e-6)
        sizes, axes = np.linalg.eigh((signals / level) @ (signals / level).T)
        kept = level * (axes * (1 - _WARY / sizes.clip(_WARY))) @ axes.T @ (signals / level)
        return np.linalg.lstsq(moves, kept, rcond=1e-6)[0].reshape(-1, *base.shape) / np.sqrt(counts * base)

    def _around(self, u: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Points on both sides. Shares jump where a state vanishes, so a step stops short of that."""
        states, steps = self.walkers.states, np.concatenate([steps, -steps])

        def existing(point: np.ndarray) -> list[list[bool]]:
            vectors = np.concatenate([self.design.vectors(course, point)[1:] for course in self.plans])
            return [places.exists[self.seen.counted].tolist() for places in states.locate(vectors)]

        for divisor in 2, 2, math.inf:
            states.prepare(list(points := (u + steps).clip(*self.design.limits.T)), [])
            steps[[existing(point) != existing(u) for point in points]] /= divisor
        return (u + steps).clip(*self.design.limits.T)
