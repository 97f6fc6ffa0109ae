"""The potential on a grid: the one thing that a report has to solve. It is solved once and kept in the folder."""

import json
import os
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from torchscape.arguments import Progress, as_tensor, quiet
from torchscape.potential.result import Landscape
from torchscape.report.plane import Plane, choose_plane, landmarks, lift, window
from torchscape.report.streamlines import streamlines
from torchscape.report.style import Unavailable, array, round_up
from torchscape.storage.parts import open_part, save_part
from torchscape.storage.store import digest

TOLERANCE = 1e-2
SECONDS = 20.0
_FINEST = {1: 385, 2: 49}
_PILOTS = (2, 14)  # the first points are solved in batches that end here, to see what all would cost
_OVERRUN = 6  # the coarsest grid may take this many times the seconds given


@dataclass(frozen=True)
class Grid:
    """`value[i, j]` is phi at (`across[i]`, `upward[j]`), or NaN. With one variable, `upward` is a single zero."""

    across: np.ndarray
    upward: np.ndarray
    value: np.ndarray
    outside: np.ndarray  # True where a concentration would be negative, so that nothing was solved
    flow: np.ndarray  # (K, 3) the number of a streamline and a point on it; kept because a Python model is not
    needs: float = 0.0  # where even the coarsest grid is too slow, and so is empty: about how many seconds it takes

    def streamlines(self) -> list[np.ndarray]:
        return [self.flow[self.flow[:, 0] == line, 1:] for line in np.unique(self.flow[:, 0])]

    @property
    def unconverged(self) -> int:
        return int((np.isnan(self.value) & ~self.outside).sum())


def potential_grid(
    land: Landscape, axes: Sequence[str] | None = None, *, seconds: float | None = None, progress: Progress = quiet
) -> Grid:
    """The finest grid that can be solved in about `seconds`. Without them, one in memory or in the folder will do."""
    plane = choose_plane(land, axes)
    if not land.states:
        raise Unavailable("With no attractor there is no potential to draw.")
    grid = _grid(land, plane, seconds, progress)
    if grid.needs:
        raise Unavailable(
            f"The potential between the states is not drawn, because even a coarse grid would take about "
            f"{grid.needs / 60:.0f} minutes. To draw it, make the report with "
            f"--grid-seconds {round_up(grid.needs):.0f}."
        )
    return grid


def _grid(land: Landscape, plane: Plane, seconds: float | None, progress: Progress) -> Grid:
    known = vars(land).setdefault("_grids", {})
    kept = None if seconds else known.get(plane.titles) or _stored(land, plane)
    known[plane.titles] = kept or _solve(land, plane, seconds or SECONDS, progress)
    return known[plane.titles]


def store_grid(land: Landscape, axes: Sequence[str] | None, seconds: float | None, progress: Progress) -> None:
    """Make sure that the landscape's folder holds its grid."""
    assert land.folder
    plane = choose_plane(land, axes)
    # Where the folder is read-only, the notebook solves the grid for itself.
    if land.states and (seconds or not _stored(land, plane)) and os.access(land.folder, os.W_OK):
        grid = _grid(land, plane, seconds, progress)
        arrays = {name: np.asarray(value) for name, value in asdict(grid).items()}
        save_part(land.folder, _part_name(plane), _identity(land, plane), arrays)


def _part_name(plane: Plane) -> str:
    return f"potential-{digest(json.dumps(plane.titles).encode())[:8]}"


def _identity(land: Landscape, plane: Plane) -> dict[str, list]:
    """What a grid belongs to. The folder that a landscape came from may since have been given to another."""
    return {
        "axes": list(plane.titles),
        "states": [state.x.tolist() for state in land.states if state.x is not None],
        "barriers": [repr(barrier.action) for barrier in land.barriers],
    }


def _stored(land: Landscape, plane: Plane) -> Grid | None:
    name = _part_name(plane)
    part = open_part(land.folder, name) if land.folder and (land.folder / f"{name}.json").is_file() else None
    if not part or part[0] != _identity(land, plane):
        return None
    return Grid(needs=float(part[1].pop("needs", 0)), **part[1])


def _solve(land: Landscape, plane: Plane, seconds: float, progress: Progress) -> Grid:
    model = land.model
    if model is None:
        raise Unavailable(
            "The potential between the states is missing: this model is written in Python, and a result folder "
            "holds no code. To add it, run `torchscape report FILE.py:NAME`, or pass `model=` to `render_report`."
        )
    limits, marks = window(land, plane), plane.project(landmarks(land))
    fixed = marks[: len(land.skeleton.points) if land.skeleton else 0]
    coarsest = 49 if len(limits) == 1 else 13 if model.size * len(land.states) <= 200 else 7
    solved: dict[tuple[float, ...], float | None] = {}
    began = time.perf_counter()
    ticks = [_refined(np.linspace(low, high, coarsest // 2 + 1), fixed[:, k]) for k, (low, high) in enumerate(limits)]
    while True:
        places = [tuple(place) for place in np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(ticks))]
        new = [place for place in places if place not in solved]
        progress(f"Potential on a grid of {' x '.join(str(len(axis)) for axis in ticks)} points")
        level_began = time.perf_counter()
        x = as_tensor(lift(land, plane, np.array(new)), land.device)
        inside = array((land.expand(x) >= 0).all(-1)) if model.nonnegative else np.ones(len(new), bool)
        rows = np.random.default_rng(0).permutation(np.flatnonzero(inside))
        batches = [rows] if solved else np.split(rows, _PILOTS)
        solved |= dict.fromkeys(new)
        for batch in filter(len, batches):
            batch_began = time.perf_counter()
            field = land.potential_field(x[batch], tolerance=TOLERANCE, starts=2, max_elements=128)
            values = np.where(array(field.converged), array(field.value), np.nan)
            solved |= dict(zip((new[row] for row in batch), values, strict=True))
            taken = time.perf_counter() - batch_began
            needs = taken * len(rows) / len(batch)
            if batch is not batches[-1] and taken > seconds / 2 and needs > max(_OVERRUN * seconds, 60):
                return Grid(np.empty(0), np.empty(0), np.empty((0, 0)), np.empty((0, 0), bool), np.empty((0, 3)), needs)
        now, axis = time.perf_counter(), int(np.argmin([len(axis) for axis in ticks]))
        next_cost = (now - level_began) * len(places) / len(new)
        if len(ticks[axis]) >= _FINEST[len(ticks)] or now - began + next_cost > seconds:
            break
        ticks[axis] = _refined(ticks[axis], fixed[:, axis])
    found = np.array([solved[place] for place in places], dtype=object).reshape(len(ticks[0]), -1)
    outside = np.vectorize(lambda value: value is None)(found)
    lines = [np.insert(line, 0, row, axis=1) for row, line in enumerate(streamlines(land, plane, limits))]
    flow = np.concatenate([np.empty((0, 3)), *lines])
    return Grid(ticks[0], ticks[1] if len(ticks) > 1 else np.zeros(1), found.astype(float), outside, flow)


def _refined(ticks: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """One more tick in each gap, on a state if one lies well inside, so that no narrow well falls between ticks."""
    added = []
    for low, high in zip(ticks[:-1], ticks[1:], strict=True):
        within = marks[np.abs(marks - (low + high) / 2) < 0.3 * (high - low)]
        added.append(within[0] if len(within) else (low + high) / 2)
    return np.sort(np.concatenate([ticks, added]))
