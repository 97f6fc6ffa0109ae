"""The one or two directions in which a landscape is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from torchscape.errors import InputError, suggestion
from torchscape.potential.result import Landscape
from torchscape.report.routes import evenly, widths
from torchscape.report.style import Unavailable, array

_MOST_ANCHORS = 300
_ANCHOR_GAP = 0.04


@dataclass(frozen=True)
class Plane:
    """Coordinates u = (x - origin) @ down in a picture. origin + u @ up is a point that has them."""

    titles: tuple[str, ...]
    origin: np.ndarray  # (N,)
    down: np.ndarray  # (N, 2), or (1, 1) for one variable
    up: np.ndarray  # (2, N)
    explained: float | None = None  # the share of the variance that principal axes hold

    @property
    def whole(self) -> bool:
        """Whether the picture shows every variable."""
        return len(self.origin) == len(self.titles)

    def project(self, x: np.ndarray) -> np.ndarray:
        return (x - self.origin) @ self.down


def choose_plane(land: Landscape, axes: Sequence[str] | None = None) -> Plane:
    """The plane of two named variables. The default is all variables, or the principal axes of three or more."""
    if land.skeleton is None:
        raise Unavailable("A barrier table has no coordinates, so there is no surface and there are no paths to draw.")
    names = land.variables
    if axes is None and len(names) > 2 and (plane := _principal_plane(land)):
        return plane
    axes = names[:2] if axes is None else [axes] if isinstance(axes, str) else list(axes)
    for name in axes:
        if name not in names:
            hint = " A conservation law fixes it." if name in land.species else suggestion(str(name), names)
            raise InputError(f"{name!r} cannot be an axis.{hint} Choose from: {', '.join(names[:20])}.")
    if not len(axes) == len(set(axes)) == min(2, len(names)):
        example = ",".join(names[:2])
        raise InputError(f"The axes must be {min(2, len(names))} different variables, such as {example}.")
    up = np.eye(len(names))[[names.index(name) for name in axes]]
    return Plane(tuple(axes), np.zeros(len(names)), up.T, up)


def landmarks(land: Landscape) -> np.ndarray:
    """The points that a picture must show: stable points from the lowest up, cycles, saddles, and then paths."""
    assert land.skeleton
    scale, points = widths(land), land.skeleton.points
    by_depth = sorted(land.states, key=lambda state: np.inf if state.potential is None else state.potential)
    curves = [(cycle.x, 24) for cycle in land.skeleton.cycles]
    curves += [(points.x[row : row + 1], 1) for row in range(len(points)) if points.index[row] == 1]
    curves += [(barrier.path.x, 10) for barrier in land.barriers if barrier.path]
    parts = [array(state.x)[None] for state in by_depth if state.kind == "point" and state.x is not None]
    parts += [array(x)[evenly(array(x), scale, count)] for x, count in curves]
    return np.concatenate([np.empty((0, len(scale))), *parts])


def window(land: Landscape, plane: Plane) -> np.ndarray:
    """(low, high) on each axis: the landmarks with a margin, or the model's box where they have no extent."""
    assert land.bounds is not None
    bounds, marks = array(land.bounds), plane.project(landmarks(land))
    reach = widths(land) @ np.abs(plane.down)
    if not len(marks):
        return plane.project(bounds.mean(1))[:, None] + np.outer(reach, [-0.5, 0.5])
    low, high = marks.min(0), marks.max(0)
    if plane.explained is not None:
        reach = np.ones(2)
    share = (high - low) / reach
    margin = reach * (np.maximum(0.3 * share, 0.5 * share.max() - share / 2) if share.max() > 1e-6 else 0.25)
    limits = np.stack([low - margin, high + margin], 1)
    if plane.explained is None:
        # Outside the box the equations often mean nothing, as with a negative concentration.
        box = plane.up @ bounds
        limits[:, 0] = np.where(low >= box[:, 0], np.maximum(limits[:, 0], box[:, 0]), limits[:, 0])
        limits[:, 1] = np.where(high <= box[:, 1], np.minimum(limits[:, 1], box[:, 1]), limits[:, 1])
    return limits


def lift(land: Landscape, plane: Plane, u: np.ndarray) -> np.ndarray:
    """The points (M, N) under picture coordinates (M, 2), on a smooth sheet through the landmarks.

    A flat slice would miss all states but three, and show hillsides where the wells are.
    """
    flat = plane.origin + u @ plane.up
    if plane.whole:
        return flat
    marks = landmarks(land)
    seen, size = plane.project(marks), np.diff(window(land, plane))[:, 0]
    apart = cdist(seen / size, seen / size) > _ANCHOR_GAP
    kept: list[int] = []
    for row in range(len(marks)):
        if len(kept) < _MOST_ANCHORS and apart[row, kept].all():
            kept.append(row)
    offsets = (marks - plane.origin - seen @ plane.up)[kept]

    def kernel(places: np.ndarray) -> np.ndarray:
        distance = 5 * cdist(places / size, seen[kept] / size)
        return (1 + distance) * np.exp(-distance)

    mean = offsets.mean(0)
    return flat + mean + kernel(u) @ np.linalg.solve(kernel(seen[kept]), offsets - mean)


def _principal_plane(land: Landscape) -> Plane | None:
    marks, scale = landmarks(land), widths(land)
    if len(marks) < 2:
        return None
    origin = marks.mean(0)
    _, spread, directions = np.linalg.svd((marks - origin) / scale, full_matrices=False)
    directions = directions[:2] * np.sign(directions[[0, 1], np.abs(directions[:2]).argmax(1)])[:, None]
    titles = tuple(f"Principal axis {k + 1} ({_loadings(row, land.variables)})" for k, row in enumerate(directions))
    explained = float((spread[:2] ** 2).sum() / (spread**2).sum())
    return Plane(titles, origin, (directions / scale).T, directions * scale, explained)


def _loadings(direction: np.ndarray, names: list[str]) -> str:
    order = np.argsort(-np.abs(direction), kind="stable")
    large = [i for i in order if abs(direction[i]) > 0.3 * abs(direction[order[0]])]
    terms = [f"{'+' if direction[i] > 0 else '−'}{names[i]}" for i in large[:3]]
    return ", ".join(terms + ["…"] * (len(large) > 3))
