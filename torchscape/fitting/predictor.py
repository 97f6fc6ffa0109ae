"""What the model predicts for each row: quickly, by formulas or by few walkers, and corrected by many walkers."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import Device, as_device, as_tensor
from torchscape.driven.walkers import OutOfTime
from torchscape.dynamics.basins import basin_of
from torchscape.errors import InputError
from torchscape.fitting.chains import DRAWS, Chain, Logs
from torchscape.fitting.design import Course, Design
from torchscape.fitting.likelihood import Likelihood, Tangent
from torchscape.fitting.states import States
from torchscape.fitting.walkers import STABLE, Plan, Walkers
from torchscape.kernels.select import field_for
from torchscape.potential.build import Settings
from torchscape.potential.rates.chains import transitions
from torchscape.potential.result import Landscape
from torchscape.potential.sets import sets_at_once, solve_sets
from torchscape.sampling.answers import one_process

# Nominal seconds: for the walkers of one correction, for those of one quick prediction, and beyond which a course is refused.
_CORRECTING, _QUICK, _REFUSED = 30.0, 0.5, 600.0
_FEWEST, _FOR_A_CELL = 2048, 10  # walkers in a correction
_SMALL = 8  # variables, up to which landscapes are cheaper than walkers
_SETTLED = 20  # relaxation times, before which a chain does not describe the walkers
_LONGEST = 0.5  # units, of a difference between walkers
_WARY = 1.3  # times an estimate of their noise, which is itself noisy
_ABSENT, _STEP, _ITO_STEP = -30.0, 1e-5, 0.05


class Predictor:
    """Courses in `plans` get their slopes from walkers, and the others from the rate formula.

    The columns of the counts are the states in `counted`, and last all others. After them and the readings, `y` has a
    guide for each state that a row needs. It is zero where the state exists, and else grows with the distance from
    where it would, which gives the way back.
    """

    def __init__(self, design: Design, states: States, seed: int, device: Device) -> None:
        self.design, self.states, self.seed, self.device = design, states, seed, device
        self.walkers = Walkers(design, states, seed, as_device(device))
        self._settings = Settings.of(design.model.defaults, {}, eps=1, seed=seed, device="cpu")
        self._lands, self._chains = dict[bytes, Landscape | Exception](), dict[bytes, Chain | None]()
        self.plans, self.fine = dict[Course, Plan](), dict[Course, Plan]()
        self._ito: dict[Course, tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]] = {}
        self._added: dict[Course, tuple[np.ndarray, int]] = {}  # to the shares of few walkers, by so many
        self.reference: tuple[Tangent, np.ndarray] | None = None  # at the last correction, with the walkers' noise
        self.unmeasured, self.refinement, self.usual_drift = list[Course](), 1, 1.0

    def set_up(self) -> None:
        """Once the states have their names."""
        design, index, readings = self.design, self.states.index, self.design.data.readings
        tallies = [design.data.samples[condition] for condition in design.conditions]
        self.counted = sorted({index[name] for replicates in tallies for tally in replicates for name in tally})
        self.replicates = [np.zeros((len(replicates), len(self.counted) + 1)) for replicates in tallies]
        for table, replicates in zip(self.replicates, tallies, strict=True):
            for row, tally in zip(table, replicates, strict=True):
                row[[self.counted.index(index[name]) for name in tally]] = [*tally.values()]
        counts = np.array([table.sum(0) for table in self.replicates]).reshape(-1, len(self.counted) + 1)
        self.guides = [
            (course, 1 + moment, a, counts[row, column])
            for course in design.courses
            for moment, row in enumerate(course.rows)
            for column, a in enumerate(self.counted)
            if counts[row, column] and not self.states.markers
        ]
        for course, reading in zip(design.measured, readings, strict=True):
            self.guides += [
                (course, 0, index[name], 50) for name in (reading.state, course.start) if isinstance(name, str)
            ]
        values = [r.value if r.variable else math.log(r.value) for r in readings] + [0] * len(self.guides)
        errors = [r.error / (1 if r.variable else r.value) for r in readings]
        errors += [(10 + 20 * cells) ** -0.5 for *_, cells in self.guides]
        self.likelihood = Likelihood(counts, np.array(values, dtype=float), np.array(errors, dtype=float))
        self._timed = [course for course, r in zip(design.measured, readings, strict=True) if not r.variable]
        self.offset = np.zeros(counts.size + len(values))
        self.scatter = np.zeros((DRAWS, len(self.offset)))  # draws of the error of the correction

    @property
    def noise(self) -> float:
        """A change of the deviance that is not worth another step."""
        return 1 + len(self.design.varied) / 2 if self.plans and not self.reference else 0.1

    def landscapes(self, vectors: np.ndarray) -> list[Landscape | Exception]:
        new = [*{key: v for v in vectors if (key := v.tobytes()) not in self._lands}.values()]
        for first in range(0, len(new), most := sets_at_once(self.design.model)):
            models = [self.design.model_at(vector) for vector in new[first : first + most]]
            lands = solve_sets([m.replaced(states={}) if self.states.index else m for m in models], self._settings)
            if deadline.expired():
                raise OutOfTime
            self._lands |= {vector.tobytes(): land for vector, land in zip(new[first:], lands, strict=False)}
        return [self._lands[vector.tobytes()] for vector in vectors]

    def learn(self, points: Sequence[np.ndarray]) -> None:
        """Look for new states, in every condition at these points."""
        if not self.states.markers:
            design, courses = self.design, [*self.design.courses, *self.design.measured]
            vectors = np.unique(np.concatenate([design.vectors(c, u) for u in points for c in courses]), axis=0)
            self.states.learn(self.landscapes(vectors), vectors)
            self._chains.clear()

    def chain(self, course: Course, u: np.ndarray) -> Chain | None:
        return self._chain(self.design.vectors(course, u)[-1])

    def _chain(self, vector: np.ndarray) -> Chain | None:
        if (key := vector.tobytes()) not in self._chains:
            land = self.landscapes(vector[None])[0]
            solved = isinstance(land, Landscape) and land.states
            self._chains[key] = Chain(land, self.states.matched(land, vector)) if solved else None  # type: ignore[arg-type]
        return self._chains[key]

    def missing(self, y: np.ndarray) -> list[tuple[Course, int]]:
        """The states that a prediction lacks, though rows of these courses need them."""
        return [(course, a) for (course, _, a, _), guide in zip(self.guides[::-1], y[::-1], strict=False) if guide > 0]

    def holds(self, course: Course, u: np.ndarray) -> bool:
        return bool((chain := self.chain(course, u)) and chain.holds(self.design.eps(u)))

    def _prepare(self, points: Sequence[np.ndarray], solved: Sequence[Course]) -> None:
        """Follow the states, and solve the landscapes of some courses, in one batch."""
        design = self.design
        every = design.untreated, *design.courses, *design.measured
        self.states.locate(np.concatenate([design.vectors(course, u) for u in points for course in every]))
        self.landscapes(np.array([design.vectors(course, u)[-1] for u in points for course in solved]))

    @property
    def by_formula(self) -> list[Course]:
        return [course for course in self.design.courses if course not in self.plans] + self._timed

    def choose(self, u: np.ndarray, first: bool = False) -> bool:
        """Give walkers the courses at which they are cheap, or at which the formula fails and they are affordable.

        Returns whether it failed for a course that has had it so far. A `first` guess says little, so there a small
        model keeps the formula wherever a chain makes sense.
        """
        design, failed, hasty = self.design, False, first and self.design.model.size <= _SMALL
        most = _CORRECTING / max(1, len(design.courses)) / _FEWEST
        for course in design.courses:
            forced = design.is_driven(course) or self.states.markers
            if hasty and not (forced or course.times):
                continue
            plan = self.walkers.plan(course, u, 4 * most if forced else most)
            if forced and plan.seconds * _FEWEST > _REFUSED:
                raise InputError(
                    f"A time of {plan.mesh[-1]:g} under a schedule is too long for walkers, since the model has rates "
                    f"up to {plan.rate:.3g}. Use constant doses, or remove its fastest reactions."
                )
            if not forced and plan.seconds > most:
                self.plans.pop(course, None), self.fine.pop(course, None), self._added.pop(course, None)
                continue
            self.fine[course] = replace(plan, step=plan.step / self.refinement, stream=1)
            early = min(filter(None, course.times), default=math.inf) * plan.slow < _SETTLED
            fails = forced or early or isinstance(course.start, tuple) or course in self.plans
            fails = fails or not (hasty or self.holds(course, u))
            failed |= fails and course not in self.plans
            cheap = self._quick(course, 2 * len(design.courses)).count >= self._wanted(course)
            self.plans |= {course: plan} if fails or cheap and course.times and not hasty else {}
        self._count_walkers(rough=first or failed)
        return failed

    def _quick(self, course: Course, sharing: int) -> Plan:
        """For slopes, when so many courses share the time for those."""
        plan = replace(self.fine[course], step=min(STABLE, 2.5 * self.fine[course].step), stream=0)
        affordable = _QUICK / sharing / plan.seconds
        return replace(plan, count=int(max(256, min(self._wanted(course), affordable, 2**16))))

    def _count_walkers(self, rough: bool) -> None:
        for course in self.plans:
            plan = self._quick(course, len(self.plans))
            self.plans[course] = replace(plan, count=min(1024, max(256, plan.count // 4))) if rough else plan
        self._added, self.reference = {}, None
        self.offset[:] = 0

    def _wanted(self, course: Course) -> float:
        return max(2 * _FEWEST, _FOR_A_CELL * self._cells(course))

    def _cells(self, course: Course) -> float:
        return float(self.likelihood.counts[course.rows].sum())

    def values(self, points: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The prediction at each point. It holds NaN where there is none."""
        if len(points):
            self._prepare(points, self.by_formula)
        found = [self._smooth(u[None])[0] + self.offset for u in points]
        for u, y in zip(points, found, strict=True) if self.plans else ():
            shares, noise = self._walked(u)
            self._table(y)[self._rows] = np.log(self._steadied(u, shares, noise) if self.reference else shares)
        return found

    def tangent(self, old: Tangent, walkers: bool = True) -> Tangent:
        """With new slopes. Those from walkers stay as they are without `walkers`, and once there is a reference."""
        near = self._smooth(old.u + np.vstack([np.zeros(len(old.u)), _STEP * np.eye(len(old.u))]))
        slopes = np.nan_to_num((near[1:] - near[0]) / _STEP, posinf=0, neginf=0)
        fresh = walkers and self.plans and len(old.u) and not self.reference
        self._table(slopes)[:, self._rows] = (
            self._walked_slopes(old) if fresh else self._table(old.slopes.T)[:, self._rows]
        )
        return replace(old, slopes=slopes.T)

    @property
    def _rows(self) -> list[int]:
        return [row for course in self.plans for row in course.rows]

    def _table(self, y: np.ndarray) -> np.ndarray:
        """A view of the shares in (..., R), as (..., S, K)."""
        counts = self.likelihood.counts
        return y[..., : counts.size].reshape(*y.shape[:-1], *counts.shape)

    def _columns(self, shares: np.ndarray, homes: Sequence[int]) -> np.ndarray:
        """Shares (..., A) of states with these homes, as those of the columns of the counts."""
        columns = [self.counted.index(a) if a in self.counted else -1 for a in homes]
        return shares @ np.eye(len(self.counted) + 1)[columns]

    def _shares(self, course: Course, labels: np.ndarray) -> np.ndarray:
        return self._columns(self.walkers.shares(course, labels), [*range(len(self.states.homes)), -1])

    def _walked(self, u: np.ndarray) -> np.ndarray:
        """(2, rows, K): the shares in the rows of `plans`, and a draw of their noise, from two halves of the walkers."""
        found = []
        for course, plan in self.plans.items():
            labels, (added, count) = self.walkers.run(course, u, plan), self._added.get(course, (0, plan.count))
            whole, *halves = (self._shares(course, part) for part in (labels, *np.array_split(labels, 2, axis=1)))
            found.append([(whole + added).clip(0.3 / count), np.nan_to_num(halves[0] - halves[1]) / 2])
        return np.concatenate(found, axis=1)

    def _steadied(self, u: np.ndarray, shares: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Walkers overrule the reference only as far as they leave it by more than their noise (James and Stein).

        That noise would otherwise pass for a rise of the deviance, and narrow the intervals.
        """
        assert self.reference
        tangent, first_noise = self.reference
        smooth = np.exp(self.likelihood.log_shares(tangent.y + tangent.slopes @ (u - tangent.u))[self._rows])
        weight = self.likelihood.counts[self._rows].sum(1, keepdims=True) / (smooth + shares)
        gap, chance = ((weight * change**2).sum() for change in (shares - smooth, noise - first_noise))
        return (smooth + (shares - smooth) * max(0, 1 - _WARY * chance / (gap + 1e-300))).clip(1e-300)

    def _walked_slopes(self, old: Tangent) -> np.ndarray:
        """Central differences along the axes of the information, each step as long as the walkers can resolve."""
        design, shares = self.design, np.exp(self.likelihood.log_shares(old.y))[self._rows]
        counts = np.array([plan.count / len(c.rows) for c, plan in self.plans.items() for _ in c.rows])[:, None]
        known = (self._table(old.slopes.T)[:, self._rows] * np.sqrt(shares * counts)).reshape(len(old.u), -1)
        sizes, axes = np.linalg.eigh(known @ known.T)
        signal = max(16, 2 * (shares > 0.02).sum())
        steps = (
            (axes * np.sqrt(signal / sizes.clip(signal / _LONGEST**2))).T
            if known.any()
            else np.diag(design.strides / 8)
        )
        steps = np.concatenate([steps, -steps])
        for turn in range(4):  # shares jump where a state vanishes
            self._prepare(list(points := (old.u + steps).clip(*design.limits.T)), [])
            changed = np.array([self._existing(u) != self._existing(old.u) for u in points])
            if not changed.any():
                break
            steps[changed] /= 2 if turn < 2 else math.inf
        found = np.array([self._walked(u) for u in points])
        if (failed := np.isnan(found).any((1, 2, 3))).any():
            found[failed], points[failed] = self._walked(old.u), old.u
        (ahead, behind), moves = np.split(np.nan_to_num(found), 2), np.subtract(*np.split(points, 2))
        base = np.maximum(shares, (ahead + behind)[:, 0].mean(0) / 4).clip(1 / counts)
        # Noise would pass for information, so each direction keeps only the part that stands out from it.
        signals, noises = ((ahead - behind) * np.sqrt(counts / base)).reshape(len(moves), 2, -1).swapaxes(0, 1)
        level = np.sqrt(np.square(noises).sum(1, keepdims=True) + 1e-6)
        sizes, axes = np.linalg.eigh((signals / level) @ (signals / level).T)
        kept = level * (axes * (1 - _WARY / sizes.clip(_WARY))) @ axes.T @ (signals / level)
        return np.linalg.lstsq(moves, kept, rcond=1e-6)[0].reshape(-1, *base.shape) / np.sqrt(counts * base)

    def _existing(self, u: np.ndarray) -> list[list[bool]]:
        vectors = np.concatenate([self.design.vectors(course, u)[1:] for course in self.plans])
        return [places.exists[self.counted].tolist() for places in self.states.locate(vectors)]

    def _smooth(self, points: np.ndarray) -> np.ndarray:
        """(Q, R) all that needs no walkers, at points so near to the first that it is linear."""
        design, found = self.design, np.zeros((len(points), len(self.offset)))
        first = self.likelihood.counts.size
        for course in self.by_formula:
            if chain := self.chain(course, points[0]):
                self._fill(found, course, points[0], chain, self._rates(course, chain, points))
            else:
                found[:] = np.nan
        for row, (course, reading) in enumerate(zip(design.measured, design.data.readings, strict=True), first):
            if reading.variable:
                vectors = np.array([design.vectors(course, u)[0] for u in points])
                places, a = self.states.locate(vectors[:1])[0], self.states.index[reading.state]
                field, x = design.field(vectors), places.x[a].repeat(len(points), 1)
                if places.exists[a] and len(self.states.homes[a].points) == 1:
                    x -= torch.linalg.solve_ex(field.jacobian(x), field.drift(x)).result
                found[:, row] = field.species(x)[:, design.model.species.index(reading.variable)]
        places = {c: self.states.locate(design.vectors(c, points[0])) for c in {guide[0] for guide in self.guides}}
        for row, (course, moment, a, _) in enumerate(self.guides, first + len(design.measured)):
            if not places[course][moment].exists[a]:
                field = design.field(np.array([design.vectors(course, u)[moment] for u in points]))
                drift = field.drift(places[course][moment].x[a].repeat(len(points), 1)) / design.model.scale
                found[:, row] = 1 + 10 * drift.norm(dim=1).numpy() / self.usual_drift
        return found

    def _rates(self, course: Course, chain: Chain, points: np.ndarray) -> Logs:
        eps, values = self.design.eps(points[0]), np.array([[*self.design.values(u).values()] for u in points])
        rates = chain.rates(eps).repeat(len(points), 1, 1)
        if len(points) > 1:
            slopes = chain.slopes(eps, tuple(each.name for each in self.design.varied))
            rates += torch.einsum("ijp,qp->qij", slopes, torch.from_numpy(values - values[0]))
        origin, gains = self._ito.get(course, (0, {}))
        for (a, b), gain in gains.items():
            if a in chain.homes and b in chain.homes:
                added = gain[0] + (points - origin).clip(-1, 1) @ gain[1:]
                rates[:, chain.homes.index(a), chain.homes.index(b)] += torch.from_numpy(added)
        return Logs.of(rates.clamp_max(30))

    def _fill(self, found: np.ndarray, course: Course, u: np.ndarray, chain: Chain, logs: Logs) -> None:
        """Put what a chain gives for one course into predictions (Q, R)."""
        if not course.rows:
            row = self.design.measured.index(course)
            ends = (
                self._nearest(chain, course, u, end) for end in (course.start, self.design.data.readings[row].state)
            )
            found[:, self.likelihood.counts.size + row] = logs.times[:, *ends].clamp(-30, 700)
            return
        start = self._nearest(chain, course, u, course.start) if course.times else 0
        shares = [transitions(logs.rates.exp(), time)[:, start] for time in course.times] or [logs.shares.exp()]
        columns = self._columns(torch.stack(shares, 1).numpy(), chain.homes)
        self._table(found)[:, course.rows] = np.where(columns > 0, np.log(columns.clip(1e-300)), _ABSENT)

    def _nearest(self, chain: Chain, course: Course, u: np.ndarray, state: str | tuple | None) -> int:
        """The position of a state in a chain; or that of the one to which its place, or a point, leads."""
        if isinstance(state, str) and self.states.index[state] in chain.homes:
            return chain.homes.index(self.states.index[state])
        x = self.states.locate(self.design.vectors(course, u)[:1])[0].x
        return max(
            0,
            int(
                _basins(
                    chain, x[self.states.index[state]][None] if isinstance(state, str) else as_tensor([state], x.device)
                )
            ),
        )

    def use_ito(self, u: np.ndarray) -> bool:
        """Take the Ito prefactors in place of the A-type ones, with their slopes. Returns whether any differ."""
        points = u + _ITO_STEP * np.vstack(
            [np.zeros(len(u)), np.diag(np.where(u + 0.1 < self.design.limits[:, 1], 1, -1))]
        )
        chains = {course: self.chain(course, u) for course in self.by_formula if self.design.model.size <= _SMALL}
        courses = [course for course, chain in chains.items() if chain and chain.ways and not one_process(chain.land)]
        self._prepare(list(points), courses)
        for course in courses:
            here, *near = ((c.to_ito(self.design.eps(u)) if (c := self.chain(course, p)) else {}) for p in points)
            steps = np.append(1, (points[1:] - u).diagonal())
            gains = {pair: np.array([g, *(own.get(pair, g) - g for own in near)]) / steps for pair, g in here.items()}
            self._ito[course] = u, gains
        return bool(courses)

    def correct(self, old: Tangent) -> Tangent:
        """Make the prediction at this point that of many walkers with a short step."""
        self._count_walkers(rough=False)
        u, self.unmeasured = old.u, []
        quick, noise = self._smooth(u[None])[0], np.empty(0)
        if self.plans:
            shares, noise = self._walked(u)
            self._table(quick)[self._rows] = np.log(shares)
        courses = [*self.design.courses, *self._timed]
        found, seconds = np.tile(quick, (1 + DRAWS, 1)), _CORRECTING / max(1, len(courses))
        for course in courses:
            if plan := self.fine.get(course):
                count = min(self._wanted(course), seconds / plan.seconds, 2**20)
                plan = self.fine[course] = replace(plan, count=max(_FEWEST, int(count)))
                labels, prior = self.walkers.run(course, u, plan), np.exp(self._table(quick)[course.rows])
                groups = np.arange(plan.count) * DRAWS // plan.count
                # A jackknife, which also serves the steady state. The quick shares stand in where no walker came.
                shares = np.array([self._shares(course, labels[:, groups != g]) for g in range(-1, DRAWS)])
                new = prior * (plan.count * shares[0] + 0.5) / (plan.count * prior + 0.5)
                changes = (shares - shares[0]) / new.clip(0.5 / plan.count) * math.sqrt(DRAWS - 1)
                self._table(found)[:, course.rows] = np.log(new) + changes
                if course in self.plans:
                    self._added[course] = new - np.where(prior > 0.5 / self.plans[course].count, prior, 0), plan.count
            elif chain := self.chain(course, u):
                reading = None if course.rows else self.design.data.readings[self.design.measured.index(course)]
                error = reading.error / reading.value if reading else self._cells(course) ** -0.5
                logs, whole = chain.measured(
                    self.design.eps(u), min(0.1, max(0.01, error / 2)), seconds, self.seed, self.device
                )
                self._fill(found, course, u, chain, logs)
                self.unmeasured += [] if whole else [course]
        if deadline.expired():
            raise OutOfTime
        self.offset, self.scatter = np.nan_to_num(found[0] - quick), np.nan_to_num(found[1:] - found[0])
        if np.isnan(found[0]).any():
            raise InputError(
                "At the best fit, walkers blow up or reach no steady state. Give bounds, or another guess."
            )
        self.reference = self.tangent(replace(old, y=found[0])), noise
        return self.reference[0]

    def check(self, best: Tangent) -> tuple[int, float, float]:
        """Fresh walkers with half the step, put in basins by the landscape: how many, and their largest gap to the
        prediction, as a share and in standard errors.
        """

        def basins(vector: np.ndarray, x: Tensor) -> np.ndarray:
            chain = self._chain(vector)
            return np.array([*chain.homes, -1])[_basins(chain, x).numpy()] if chain else np.full(len(x), -1)

        total, gap, worst = 0, 0.0, 0.0
        for course, plan in self.fine.items():
            fresh = replace(plan, count=max(1024, plan.count // 4), step=plan.step / 2, stream=2)
            seen = self._shares(
                course, self.walkers.run(course, best.u, fresh, None if self.states.markers else basins)
            )
            shares = np.exp(self.likelihood.log_shares(best.y))[course.rows]
            weight = (1 / fresh.count + 1 / plan.count) * (1 if course.times else 2)
            angles = np.abs(np.arcsin(np.sqrt(seen.clip(0, 1))) - np.arcsin(np.sqrt(shares)))
            total, gap = total + fresh.count, max(gap, np.nan_to_num(np.abs(seen - shares), nan=1).max())
            worst = max(worst, np.nan_to_num(2 * angles / math.sqrt(weight), nan=math.inf).max())
        return total, float(gap), float(worst)


def _basins(chain: Chain, x: Tensor) -> Tensor:
    assert chain.land.model and chain.land.skeleton
    return basin_of(field_for(chain.land.model, x.device), chain.land.skeleton, x)
