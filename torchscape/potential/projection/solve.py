"""The projection at given places, or on a grid."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.cost import polyline_device
from torchscape.action.free_ends import BestPaths
from torchscape.common import deadline
from torchscape.common.arguments import Progress, as_points, as_tensor, quiet
from torchscape.common.devices import run_on
from torchscape.dynamics.basins import basin_of
from torchscape.errors import InputError, no_equations, suggestion
from torchscape.potential.anywhere import potential_field
from torchscape.potential.data import LandscapeData
from torchscape.potential.projection.grid import Grid
from torchscape.potential.projection.known_paths import heights, winding

Axes = Sequence[str] | ArrayLike
_GUIDE_TICKS = {1: 129, 2: 33}
_MARGIN = 5  # segments are halved until the change is this far within the tolerance


@dataclass(frozen=True)
class Projection:
    """The lowest phi that was found at some places. Each value is the action of a path, so it bounds the true one."""

    value: Tensor  # NaN where no path was found
    error: Tensor  # of that path's action. It says nothing about cheaper paths that were missed.
    converged: Tensor
    outside: Tensor  # True where no point of the model's domain was found to lie under the place


def as_axes(land: LandscapeData, axes: Axes) -> Tensor:
    """(V, N) from one or two names of variables, or from that many rows of weights."""
    names, listed = land.variables, [axes] if isinstance(axes, str) else axes
    if isinstance(listed, Sequence) and any(isinstance(name, str) for name in listed):
        for name in listed:
            if not isinstance(name, str) or name not in names:
                fixed = isinstance(name, str) and name in land.species
                hint = " A conservation law fixes it." if fixed else suggestion(str(name), names)
                raise InputError(f"{name!r} cannot be an axis.{hint} Choose from: {', '.join(names[:20])}.")
        listed = [[float(name == other) for other in names] for name in listed]
    visible = torch.atleast_2d(as_tensor(listed, land.device, "axes")).detach()
    if visible.ndim != 2 or visible.shape[1] != len(names) or len(visible) not in (1, 2):
        raise InputError(f"The axes must be one or two variables, or one or two rows of {len(names)} weights.")
    unit = torch.nn.functional.normalize(visible * (land.bounds.diff().T.to(visible) if land.bounds is not None else 1))
    if not visible.isfinite().all() or torch.linalg.svdvals(unit @ unit.T)[-1] < 1e-8:
        raise InputError("The axes must be finite and point in different directions.")
    if land.model and ((visible * land.model.period.to(visible)).any(1) & ((visible != 0).sum(1) > 1)).any():
        raise InputError("An angle cannot be mixed with other variables in an axis. Give it one of its own.")
    return visible


def project_grid(
    land: LandscapeData,
    visible: Tensor,
    ticks: Sequence[Tensor],
    tolerance: float,
    seconds: float = math.inf,
    progress: Progress = quiet,
) -> tuple[int, Projection]:
    """On every n-th of the 2^k + 1 ticks of each axis, with the least n that about `seconds` allow. Returns n too."""
    _require_model(land)
    grid = Grid(land, visible, ticks, tolerance)
    grid.solve(seconds, progress)
    progress("Refining the projection")
    return grid.stride, _finished(land, grid.best, grid.cells, tolerance)


def project_points(
    land: LandscapeData, axes: Axes, at: ArrayLike, tolerance: float, time_limit: float | None
) -> Tensor:
    """`Landscape.projection`."""
    _require_model(land)
    if not isinstance(tolerance, int | float) or not 1e-4 <= tolerance <= 0.1:
        raise InputError(f"tolerance must lie between 1e-4 and 0.1, not {tolerance!r}.")
    visible = as_axes(land, axes)
    places = as_points(at, len(visible), land.device, "at")
    if not len(places):
        return places[:, 0]
    assert land.model
    place = polyline_device(land.placement, land.model, len(places) * 3 ** len(visible))
    with deadline.within(time_limit):
        found = run_on(place, land.device, _at_places, land, visible, places, tolerance)
        late = " The time limit was reached." * deadline.expired()
    if missing := int((~found.converged).sum()):
        outside = f", {count} of them outside the model's domain" if (count := int(found.outside.sum())) else ""
        message = f"The projection is NaN at {missing} of {len(places)} points, where no path converged{outside}."
        warnings.warn(message + late, RuntimeWarning, stacklevel=3)
    elif not land.complete:
        warnings.warn("The landscape is incomplete, so its projection is provisional.", RuntimeWarning, stacklevel=3)
    return torch.where(found.converged, found.value, torch.nan)


def _at_places(land: LandscapeData, visible: Tensor, places: Tensor, tolerance: float) -> Projection:
    """A coarse grid over the places and the states finds the paths that they continue."""
    assert land.model
    turn, first = visible.abs() @ land.model.period.to(places), visible @ land.model.bounds[:, 0].to(places)
    places = torch.where(turn > 0, first + (places - first) % turn, places)
    homes = torch.stack([state.x for state in land.states if state.x is not None]).to(places) @ visible.T
    low, high = torch.cat([places, homes]).aminmax(dim=0)
    margin = 0.02 * (visible.abs() @ land.model.scale.to(places))
    along = torch.linspace(0, 1, _GUIDE_TICKS[len(visible)], dtype=places.dtype, device=places.device)
    grid = Grid(land, visible, list(torch.lerp(low - margin, high + margin, along[:, None]).T), tolerance)
    grid.solve()
    guide, known = grid.best, grid.cells.flatten()
    best = BestPaths(guide.problem, places, guide.x.shape[1], guide.floor, guide.patience)
    cells, count = torch.arange(len(places), device=places.device), 3 ** len(visible)
    unit = high - low + margin
    for part in cells.split(4096):
        nearest = torch.cdist(places[part] / unit, guide.places[known] / unit).topk(count, largest=False).indices
        best.continue_from(part.repeat_interleave(count), guide, known[nearest.flatten()])
    best.try_known(grid.known, cells, everywhere=False)
    return _solved_exactly(land, best, _finished(land, best, cells, tolerance), tolerance)


def _require_model(land: LandscapeData) -> None:
    if land.model is None or land.skeleton is None:
        raise no_equations("A projection")
    if not heights(land):
        raise InputError(f"{land.name} has no attractor of known potential, so there is nothing to project.")


def _finished(land: LandscapeData, best: BestPaths, cells: Tensor, tolerance: float) -> Projection:
    assert land.skeleton
    shape, cells = cells.shape, cells.flatten()
    value, error = best.refined(cells, tolerance / _MARGIN)
    origin, solved = best.origin[cells], value.isfinite()
    unwound = {cycle.id: winding(cycle, tolerance)[1] for cycle in land.skeleton.cycles}
    shares = value.new_tensor([unwound.get(name, 0.0) for name in heights(land)])
    error = error.maximum(shares[origin] * (value - best.problem.heights[origin]))
    # A point that flows to a state of unknown potential has an unknown potential too.
    if unknown := [number for number, state in enumerate(land.states) if state.potential is None]:
        basin = basin_of(best.field, land.skeleton, best.x[cells[solved], -1].double())
        solved[solved.clone()] = ~torch.isin(basin, basin.new_tensor(unknown))
    converged = solved & (error <= tolerance * value.clamp_min(best.floor))
    outside = value.isinf() & best.missed[cells]
    return Projection(*(v.view(shape) for v in (torch.where(solved, value, torch.nan), error, converged, outside)))


def _solved_exactly(land: LandscapeData, best: BestPaths, found: Projection, tolerance: float) -> Projection:
    """Where polylines are in doubt, phi at their ends. An error in an end changes that only to second order."""
    stiff_cycle = (best.problem.lead_in[best.origin] > 0) & (best.patience > 1)
    doubtful = ~found.converged | stiff_cycle | bool(best.problem.system.singular or best.problem.system.has_jumps)
    if not len(rows := (doubtful & found.value.isfinite()).nonzero()[:, 0]):
        return found
    if best.problem.system.has_jumps and best.problem.free is not None:
        best.descend_exactly(rows)
    exact = potential_field(land, best.x[rows, -1].double(), {"tolerance": tolerance / _MARGIN})
    # The exact solver may have missed the polyline's route.
    agrees = exact.converged & (exact.value <= found.value[rows] + 3 * found.error[rows] + tolerance * exact.value)
    value, converged = found.value.index_put((rows,), exact.value), found.converged.index_put((rows,), agrees)
    return replace(found, value=value, error=found.error.index_put((rows,), exact.error), converged=converged)
