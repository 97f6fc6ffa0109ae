"""The one or two directions in which a landscape is drawn."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchscape.common.arguments import as_tensor
from torchscape.errors import InputError
from torchscape.potential.projection.solve import as_axes
from torchscape.potential.result import Landscape
from torchscape.report.routes import by_depth, evenly, widths
from torchscape.report.style import Unavailable, array

_MOST_STATES, _MOST_PLAIN = 40, 24
_BLUR = 0.03  # of the largest distance: closer points overlap anyway
_PLAIN_ENOUGH = 0.8  # two variables will do as axes if distances keep this share of what the best axes give


@dataclass(frozen=True)
class Plane:
    """The coordinates of x in a picture are `rows @ x`."""

    rows: np.ndarray  # (2, N), or (1, 1) for one variable
    land: Landscape

    @property
    def whole(self) -> bool:
        """Whether the picture shows every variable."""
        return self.rows.shape[0] == self.rows.shape[1]

    @property
    def plain(self) -> bool:
        """Whether each axis is one variable."""
        return bool(((self.rows != 0).sum(1) == 1).all() and (self.rows.sum(1) == 1).all())

    @property
    def titles(self) -> list[str]:
        return self.named(3)

    def named(self, most: int) -> list[str]:
        """A variable's name, or the terms that do most to spread the states along a combination."""
        names, spread = self.land.variables, np.ptp(landmarks(self.land), axis=0) if not self.plain else 1
        titles = []
        for row in self.rows:
            share = np.abs(row) * (spread + 1e-9 * widths(self.land))
            order = [i for i in np.argsort(-share, kind="stable") if row[i]]
            terms = " ".join(f"{'+' if row[i] > 0 else '−'} {abs(row[i]):.2g} {names[i]}" for i in order[:most])
            titles.append(names[order[0]] if self.plain else terms.removeprefix("+ ") + " + …" * (len(order) > most))
        return titles

    @property
    def period(self) -> np.ndarray:
        """Of each axis, and zero where it is not an angle."""
        return np.abs(self.rows) @ array(self.land.model.period) if self.land.model else np.zeros(len(self.rows))

    def project(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of points (..., N), with angles in their ranges."""
        model = self.land.model
        return (array(model.wrap(as_tensor(x, self.land.device))) if model and model.periodic else x) @ self.rows.T

    def curve(self, x: np.ndarray) -> np.ndarray:
        """The coordinates of a curve (K, N), with a row of NaN wherever an angle wraps round."""
        u = self.project(x)
        jumps = ((np.abs(np.diff(u, axis=0)) > self.period / 2) & (self.period > 0)).any(1)
        return np.insert(u, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def choose_plane(land: Landscape, axes: Sequence[str] | None = None) -> Plane:
    """The plane of two named variables. The default is all variables, or the plane that best separates the states."""
    if land.skeleton is None:
        raise Unavailable("A barrier table has no coordinates, so there is no surface and there are no paths to draw.")
    size = len(land.variables)
    if axes is None:
        return Plane(_separating(land) if size > 2 else np.eye(size), land)
    if len(rows := array(as_axes(land, axes))) != min(2, size):
        raise InputError(f"The axes must be two different variables, such as {','.join(land.variables[:2])}.")
    return Plane(rows, land)


def landmarks(land: Landscape) -> np.ndarray:
    """The points that a picture must show: stable points from the lowest up, saddles, cycles, and then paths."""
    assert land.skeleton
    scale, points = widths(land), land.skeleton.points
    curves = [(cycle.x, 24) for cycle in (*land.skeleton.cycles, *land.skeleton.unstable_cycles)]
    curves += [(barrier.path.x, 10) for barrier in land.barriers if barrier.path]
    parts = [array(state.x)[None] for state in by_depth(land) if state.kind == "point" and state.x is not None]
    parts += [array(points.x[points.index == 1]), *(array(x)[evenly(array(x), scale, count)] for x, count in curves)]
    return np.concatenate(parts)


def window(plane: Plane) -> np.ndarray:
    """(low, high) on each axis: the landmarks with a margin, or the model's box where they have no extent."""
    land = plane.land
    assert land.bounds is not None
    bounds, marks = array(land.bounds), plane.project(landmarks(land))
    reach = np.abs(plane.rows) @ widths(land)
    box = (plane.rows @ bounds.mean(1))[:, None] + np.outer(reach, [-0.5, 0.5])
    if not len(marks):
        return box
    low, high = marks.min(0), marks.max(0)
    reach = reach if plane.plain else np.full(2, reach.mean())
    share = (high - low) / reach
    least = (0.5 if plane.plain else 0.3) * share.max() - share / 2
    margin = reach * (np.maximum((0.3 if plane.plain else 0.22) * share, least) if share.max() > 1e-6 else 0.25)
    limits = np.stack([low - margin, high + margin], 1)
    if plane.plain:
        # Outside the box the equations often mean nothing, as with a negative concentration.
        limits[:, 0] = np.where(low >= box[:, 0] - 1e-9 * reach, np.maximum(limits[:, 0], box[:, 0]), limits[:, 0])
        limits[:, 1] = np.where(high <= box[:, 1] + 1e-9 * reach, np.minimum(limits[:, 1], box[:, 1]), limits[:, 1])
    return np.where(plane.period[:, None] > 0, box, limits)


def _separating(land: Landscape) -> np.ndarray:
    """The axes that keep the states farthest from one another and from their gates, by the mean of ln(distance).

    Distances are in units of each variable's noise, in which a well is about as wide in every direction.
    """
    unit, size = _noise(land), len(land.variables)
    gaps, weights = _gaps(land)
    gaps = gaps / unit
    if not len(gaps) or not (blur := _BLUR**2 * np.square(gaps).sum(1).max()):
        return np.eye(size)[:2]

    def score(seen: np.ndarray) -> float:
        return float(np.average(np.log(blur + np.square(seen).sum(1)), weights=weights)) / 2

    leading = np.sort(np.argsort(-(weights @ np.square(gaps)).round(9), kind="stable")[:_MOST_PLAIN])
    pair = max(map(list, itertools.combinations(leading, 2)), key=lambda pair: round(score(gaps[:, pair]), 6))
    if land.model and land.model.periodic:
        return np.eye(size)[pair]
    # Principal axes, with ever more weight on the pairs that they leave close together.
    tried, emphasis = [], np.ones(len(gaps))
    for _ in range(24):
        tried.append(np.linalg.svd(gaps * np.sqrt(weights * emphasis)[:, None], full_matrices=len(gaps) < 2).Vh[:2])
        emphasis = np.sqrt(emphasis / (blur + np.square(gaps @ tried[-1].T).sum(1)))
    best = max(tried, key=lambda rows: score(gaps @ rows.T))
    if score(gaps[:, pair]) >= score(gaps @ best.T) + np.log(_PLAIN_ENOUGH):
        return np.eye(size)[pair]
    marks = landmarks(land) / unit
    rows = np.linalg.svd((marks - marks.mean(0)) @ best.T, full_matrices=False).Vh @ best / unit
    share = rows * np.ptp(marks * unit, axis=0)
    rows *= np.sign(share[[0, 1], np.abs(share).round(9).argmax(1)])[:, None]
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).round(6) + 0.0


def _gaps(land: Landscape) -> tuple[np.ndarray, np.ndarray]:
    """The differences (G, N) between points that the picture should keep apart, and how much each counts."""
    assert land.skeleton
    scale, cycles = widths(land), {cycle.id: array(cycle.x) for cycle in land.skeleton.cycles}
    homes = {state.id: array(state.x) for state in by_depth(land)[:_MOST_STATES] if state.x is not None}
    gaps = [(a - b, 1.0) for a, b in itertools.combinations(homes.values(), 2)]
    for x in cycles.values():
        gaps += [(a - b, 0.1) for a, b in itertools.combinations(x[evenly(x, scale, 13)[:-1]], 2)]
    for barrier in land.barriers:
        if barrier.path and barrier.source in homes:
            x = array(barrier.path.x)
            gaps += [(x[-1] - x[0], 0.5), *((point - x[0], 0.05) for point in x[evenly(x, scale, 5)[1:-1]])]
    return np.array([gap for gap, _ in gaps]).reshape(-1, len(scale)), np.array([weight for _, weight in gaps])


def _noise(land: Landscape) -> np.ndarray:
    """The size of each variable's noise. One with little or none gets a share of its range."""
    scale, marks = widths(land), landmarks(land)
    if not land.model or not len(marks):
        return scale
    share = np.sqrt(np.nan_to_num(array(land.model.diffusion_diagonal(marks))).mean(0).clip(0)) / scale
    return scale * np.where(share > 0.02 * share.max(), share, np.median(share[share > 0]) if share.any() else 1)
