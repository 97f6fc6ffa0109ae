"""The one or two directions in which a landscape is drawn."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from torchscape.common.arguments import as_tensor
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.potential.markers import markers_of
from torchscape.potential.projection.known_paths import heights
from torchscape.potential.projection.solve import as_axes
from torchscape.potential.result import Landscape
from torchscape.potential.wording import by_depth
from torchscape.report.routes import evenly, widths
from torchscape.report.style import Unavailable, array

_MOST_STATES, _MOST_PLAIN, _MOST_MARKERS = 40, 24, 8
_BLUR = 0.03  # of the largest distance: closer points overlap anyway
_PLAIN_ENOUGH = 0.8  # two variables will do as axes if distances keep this share of what the best axes give
_DECADES = (30, 1e6)  # the ratios of the highest level to the lowest that call for a logarithmic axis
_RISE = 3e-3  # of the highest saddle
_CROWDED = 0.12  # of the picture: states and saddles that are nearer are hard to tell apart


@dataclass(frozen=True)
class Plane:
    """The coordinates of x in a picture are `rows @ x`."""

    rows: np.ndarray  # (2, N), or (1, 1) for one variable
    land: Landscape
    log: tuple[bool, ...] = ()  # whether each axis is logarithmic; none is if this is empty

    @property
    def logs(self) -> np.ndarray:
        return np.array(self.log or [False] * len(self.rows))

    @property
    def walled(self) -> bool:
        """Whether the model ends where an axis reaches zero."""
        return self.plain and (
            self.land.model.nonnegative if self.land.model else self.land.noise in ("reactions", "jumps")
        )

    def even(self, u: np.ndarray) -> np.ndarray:
        """Coordinates (..., V) as the picture spaces them: logarithms on a logarithmic axis."""
        return np.where(self.logs, np.log10(np.where(u > 0, u, np.nan)), u)

    def uneven(self, v: np.ndarray) -> np.ndarray:
        return np.where(self.logs, 10 ** np.where(self.logs, v, 0), v)

    def ticks(self, limits: np.ndarray, count: int) -> list[np.ndarray]:
        """For each axis, at even steps of the picture."""
        return [
            (np.geomspace if log else np.linspace)(low, high, count)
            for (low, high), log in zip(limits, self.logs, strict=True)
        ]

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
    size, options = len(land.variables), land.figure_options
    if size == 1 and (stray := [name for name in ("yrange", "yscale") if name in options]):
        raise InputError(f"With one variable the upright axis is the potential. Use cutoff in place of {stray[0]}.")
    if (axes := options.get("axes") if axes is None else axes) is None:
        return _scaled(land, _separating(land) if size > 2 else np.eye(size))
    if len(rows := array(as_axes(land, axes))) != min(2, size):
        raise InputError(f"The axes must be two different variables, such as {','.join(land.variables[:2])}.")
    return _scaled(land, rows)


def _scaled(land: Landscape, rows: np.ndarray) -> Plane:
    """With logarithmic axes where they are asked for, or where the states span decades."""
    plane, options = Plane(rows, land), land.figure_options
    places, ratios = plane.project(_fixed_landmarks(land)), np.zeros(len(rows))
    for k, (axis, values) in enumerate(zip("xy", places.T, strict=False)):
        low, high = options.get(f"{axis}range") or (values.min(initial=np.inf), values.max(initial=0))
        if options.get(f"{axis}scale") == "log" and (
            plane.period[k] or high <= 0 or low <= 0 and f"{axis}range" in options
        ):
            raise InputError(f"{axis}scale is log, which takes a range above zero, and {plane.titles[k]} has none.")
        if len(land.states) > 1 and plane.plain and not plane.period[k] and min(low, values.min()) > 0:
            ratios[k] = values.max() / values.min()
    ratios *= ratios <= _DECADES[1]
    if (ratios >= _DECADES[0]).any() and _room(plane) > _CROWDED:
        ratios *= _keeps_off_zero(plane)
    logs = (ratios >= _DECADES[0]).any() & (ratios >= 10)
    asked = [options.get(f"{axis}scale", "log" if log else "") for axis, log in zip("xy", logs, strict=False)]
    return Plane(rows, land, tuple(scale == "log" for scale in asked))


def _keeps_off_zero(plane: Plane) -> np.ndarray:
    """On each axis, whether every well rises before it reaches zero. One that does not is an endless trough in logs."""
    land = plane.land
    if land.model is None:
        return np.full(len(plane.rows), plane.walled)
    field, x = field_for(land.model, land.device), land.positions.detach()
    rise = x.square() * field.jacobian(x).diagonal(dim1=1, dim2=2).abs() / field.diffusion_diagonal(x) / 2
    lowest = np.nan_to_num(array(rise), nan=0, posinf=1e300).min(0)[plane.rows.argmax(1)]
    return lowest > _RISE * max(heights(land).values(), default=0)


def _fixed_landmarks(land: Landscape) -> np.ndarray:
    assert land.skeleton
    points = land.skeleton.points
    homes = [array(state.x)[None] for state in land.states if state.x is not None]
    return np.concatenate([*homes, array(points.x[points.index == 1])])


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
    """(low, high) on each axis: as the options say, or else round the landmarks."""
    limits, marks = _linear_window(plane), plane.even(plane.project(landmarks(plane.land)))
    for axis, name in enumerate("xy"[: len(limits)]):
        if plane.logs[axis] and np.isfinite(own := marks[:, axis]).any():
            high = np.nanmax(own)
            low = max(np.nanmin(own), high - np.log10(_DECADES[1]))
            margin = max(0.2 * (high - low), 0.25)
            limits[axis] = 10 ** (low - margin), min(10 ** (high + margin), max(limits[axis, 1], 2 * 10**high))
        limits[axis] = plane.land.figure_options.get(f"{name}range", limits[axis])
    return limits


def _linear_window(plane: Plane) -> np.ndarray:
    """The landmarks with a margin, or the model's box where they have no extent."""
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
        # Outside the box the equations often mean nothing, but a well at its edge needs room, if no wall is there.
        near, inside = margin / 4, (low >= box[:, 0] - 1e-9 * reach, high <= box[:, 1] + 1e-9 * reach)
        lowest = np.where(low - near / 2 < box[:, 0], low - 2 * near, box[:, 0]).clip(0 if plane.walled else None)
        limits[:, 0] = np.where(inside[0], np.maximum(limits[:, 0], lowest), limits[:, 0])
        limits[:, 1] = np.where(inside[1], np.minimum(limits[:, 1], np.maximum(box[:, 1], high + near)), limits[:, 1])
    return np.where(plane.period[:, None] > 0, box, limits)


def _room(plane: Plane) -> float:
    """The least distance from a state to another or to a saddle, as a share of the picture."""
    places, count = plane.even(plane.project(_fixed_landmarks(plane.land))), len(plane.land.states)
    places /= np.ptp(places, axis=0).clip(1e-300)
    gates = [np.linalg.norm(places[count:] - home, axis=1).min(initial=1) for home in places[:count]]
    return float(min(pdist(places[:count]).min(initial=1), 2 * min(gates, default=1)))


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
    if land.model and land.model.periodic or "log" in land.figure_options.values():
        return np.eye(size)[pair]
    # Marker genes, or variables that span decades, are what a reader looks for, if they keep the states apart.
    genes = sorted({land.variables.index(g) for own in markers_of(land).values() for g in own if g in land.variables})
    planes = [_scaled(land, np.eye(size)[[*two]]) for two in itertools.combinations(genes[:_MOST_MARKERS], 2)]
    planes = sorted(planes, key=_room)[-1:] + [each for each in [_scaled(land, np.eye(size)[pair])] if any(each.log)]
    if roomy := [plane for plane in planes if _room(plane) > _CROWDED]:
        return roomy[0].rows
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
