"""The projection of the potential on the grid of a picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import Akima1DInterpolator, griddata
from scipy.ndimage import binary_fill_holes, binary_opening, distance_transform_edt, median_filter

from torchscape.common import deadline
from torchscape.common.arguments import Progress, as_tensor, quiet
from torchscape.potential.markers import markers_of
from torchscape.potential.projection.known_paths import heights
from torchscape.potential.projection.solve import project_grid
from torchscape.potential.result import Landscape
from torchscape.report.contour_levels import Levels
from torchscape.report.kept import kept
from torchscape.report.plane import Plane, choose_plane, landmarks, window
from torchscape.report.streamlines import streamlines
from torchscape.report.style import Unavailable, array
from torchscape.storage.tables import to_csv

TOLERANCE = 0.05
SECONDS = 20.0
_TICKS, _FEWER_TICKS, _MANY_VARIABLES, _TICKS_OF_A_CURVE = 65, 33, 128, 513
_PIXELS, _FEWEST_POINTS, _COARSEST = 193, 30, 17
_LEAST_SHARE = 0.6  # of the points with a value must have converged
_SPIKE = 0.25
NO_CODE = (
    "this model is written in Python, and a result folder holds no code. To add it, run "
    "`torchscape report FILE.py:NAME`, or pass `model=` to `render_report`."
)


@dataclass(frozen=True)
class PotentialMap:
    """`value[i, j]` is the lowest phi at (`across[i]`, `upward[j]`), or NaN. With one variable, `upward` is [0]."""

    across: np.ndarray
    upward: np.ndarray
    value: np.ndarray
    outside: np.ndarray  # True where a concentration would be negative
    flow: np.ndarray  # (K, 3) the number of a streamline and a point on it; kept because a Python model is not
    doubtful: np.ndarray | None = None  # True where the value did not converge
    rows: np.ndarray | None = None  # of its `Plane`
    log: np.ndarray | None = None  # likewise

    @property
    def limits(self) -> np.ndarray:
        return np.array([self.across[[0, -1]], self.upward[[0, -1]]])

    @property
    def good(self) -> np.ndarray:
        return np.isfinite(self.value) & (True if self.doubtful is None else ~self.doubtful)

    def streamlines(self) -> list[np.ndarray]:
        return [self.flow[self.flow[:, 0] == line, 1:] for line in np.unique(self.flow[:, 0])]

    def unconverged(self, below: float = np.inf) -> np.ndarray:
        """(K, 2) the places whose value is below this height and did not converge."""
        i, j = np.nonzero((self.value < below) & (False if self.doubtful is None else self.doubtful))
        return np.stack([self.across[i], self.upward[j]], 1)

    def smoothed(self, pixels: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The map at finer steps, by Akima's interpolation, which does not ring. Wide unconverged patches are blank."""
        value = np.where(self.good, self.value, np.nan)
        narrow = ~binary_opening(~self.good, np.ones((3, 3))) & ~self.good & np.isfinite(self.value)
        if narrow.any():
            between = griddata(np.argwhere(self.good), value[self.good], np.argwhere(narrow))
            value[narrow] = np.minimum(between, self.value[narrow])
        blank = np.isnan(value)
        value = value[tuple(distance_transform_edt(blank, return_distances=False, return_indices=True))]
        fine = []
        for axis, ticks in enumerate((self.across, self.upward)):
            log = self.log is not None and self.log[axis]
            ticks = np.log(ticks) if log else ticks
            steps = np.interp(np.linspace(0, len(ticks) - 1, pixels or _PIXELS), np.arange(len(ticks)), ticks)
            value = Akima1DInterpolator(ticks, value, axis=axis)(steps)
            blank = blank.take(np.abs(steps[:, None] - ticks).argmin(1), axis)
            fine.append(np.exp(steps) if log else steps)
        return fine[0], fine[1], np.where(blank, np.nan, value.clip(0))

    def ceiling(self, land: Landscape) -> float:
        """The height at which to cut the picture off, so that the steep outer walls do not flatten the wells."""
        known, highest = self.value[self.good], max(heights(land).values(), default=0)
        if "cutoff" in land.figure_options or isinstance(land.figure_options.get("levels"), list):
            return land.figure_options.get("cutoff") or land.figure_options["levels"][-1]
        wanted = np.clip(np.quantile(known, 0.3), 1.25 * highest, 1.5 * highest) if highest else np.quantile(known, 0.5)
        top = max(min(wanted, known.max()), 1.05 * highest) or 1.0
        # A hill that stands a little above it, with lower ground all round, would leave a hole in the surface.
        hills = self.value[binary_fill_holes(self.value <= top) & self.good]
        top = max(top, hills[hills < 1.3 * top].max(initial=0))
        return Levels.rounded(top)

    def as_csv(self, plane: Plane) -> dict[str, bytes]:
        """The grid, and the weight of each variable in its axes."""
        names = plane.titles if plane.plain else ["axis 1", "axis 2"]
        status = np.where(self.outside, "outside", np.where(self.good, "converged", "unconverged"))
        cells = [
            [*map(float, (self.across[i], self.upward[j])[: len(names)]), float(value), str(status[i, j])]
            for (i, j), value in np.ndenumerate(self.value)
        ]
        weights = [[name, *row] for name, row in zip(plane.land.variables, plane.rows.T.tolist(), strict=True)]
        return {
            "landscape.csv": to_csv([*names, "potential", "status"], cells),
            "landscape-axes.csv": to_csv(["variable", *names], weights),
        }


def potential_map(
    land: Landscape,
    axes: Sequence[str] | None = None,
    *,
    seconds: float | None = None,
    store: bool = False,
    progress: Progress = quiet,
) -> tuple[Plane, PotentialMap]:
    """The finest map that about `seconds` allow. Without them, one in memory or in the folder will do."""
    plane = choose_plane(land, axes)
    if not heights(land):
        raise Unavailable("With no attractor there is no potential to draw.")
    options = land.figure_options
    chosen = axes is not None or "axes" in options
    key: list[Any] = plane.titles if plane.whole else ["projection", *(plane.titles if chosen else ())]
    if not (chosen or plane.whole):
        key += sorted({gene for own in markers_of(land).values() for gene in own})
    key += [[name, options[name]] for name in sorted(options) if name[1:] in ("range", "scale")]

    def solve() -> PotentialMap:
        return _solve(plane, seconds or SECONDS, progress)

    found = kept(land, "potential", key, PotentialMap, solve, store=store, again=bool(seconds))
    if found.good.sum() < max(_FEWEST_POINTS, np.isfinite(found.value).sum() * _LEAST_SHARE):
        raise Unavailable(
            "The potential between the states is not drawn, because too few paths converged, as in a very stiff "
            "model, or because time ran out. --grid-seconds gives it more time."
        )
    return Plane(
        plane.rows if found.rows is None else found.rows, land, () if found.log is None else (*found.log.tolist(),)
    ), found


def _solve(plane: Plane, seconds: float, progress: Progress) -> PotentialMap:
    land, limits = plane.land, window(plane)
    if land.model is None or land.skeleton is None:
        raise Unavailable(f"The potential between the states is missing: {NO_CODE}")
    dear = land.model.size > _MANY_VARIABLES or land.noise == "jumps"
    count = _TICKS_OF_A_CURVE if len(limits) == 1 else _FEWER_TICKS if dear else _TICKS
    marks = plane.project(landmarks(land))[: int((land.skeleton.points.index <= 1).sum())]
    ticks = ticks_on(plane, limits, count, marks)
    with deadline.within(max(15 * seconds, 150)):  # only a stop, for a model far slower than its count
        tensors = [as_tensor(values, land.device) for values in (plane.rows, *ticks)]
        stride, found = project_grid(land, tensors[0], tensors[1:], TOLERANCE, seconds, progress)
    value, outside, good = (array(v).reshape(len(v), -1) for v in (found.value, found.outside, found.converged))
    # A descent that is stuck can also settle. It shows as a spike.
    around = median_filter(np.where(np.isnan(value), np.inf, value), 3, mode="nearest")
    good &= ~(value > around + _SPIKE * (around + np.median(value[good] if good.any() else 0) / 2))
    lines = [np.insert(line, 0, row, axis=1) for row, line in enumerate(streamlines(plane, limits))]
    flow, upward = np.concatenate([np.empty((0, 3)), *lines]), ticks[1][::stride] if len(ticks) > 1 else np.zeros(1)
    return PotentialMap(ticks[0][::stride], upward, value, outside, flow, ~good, plane.rows, plane.logs)


def ticks_on(plane: Plane, limits: np.ndarray, count: int, marks: np.ndarray) -> list[np.ndarray]:
    """So many for each axis, with one moved on to each mark, so that no narrow well or pass falls between two.

    The first marks get those of the coarsest grid, at which the work may end.
    """
    axes, coarsest = [], count
    while coarsest > _COARSEST:
        coarsest = coarsest // 2 + 1
    for ends, own, log in zip(plane.even(limits.T).T, plane.even(marks).T, plane.logs, strict=True):
        ticks, inside = np.linspace(ends[0], ends[1], coarsest), own[(ends[0] < own) & (own < ends[1])]
        fixed = np.isin(np.arange(len(ticks)), [0, len(ticks) - 1])
        while True:
            for mark in inside:
                if not fixed[nearest := np.abs(ticks - mark).argmin()]:
                    ticks[nearest], fixed[nearest] = mark, True
            if len(ticks) >= count:
                break
            between = np.arange(1, len(ticks))
            ticks, fixed = (
                np.insert(ticks, between, (ticks[1:] + ticks[:-1]) / 2),
                np.insert(np.ones_like(fixed), between, False),
            )
        axes.append(10**ticks if log else ticks)
    return axes
