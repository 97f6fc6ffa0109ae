"""What every question about fates begins with: the drive, the start, and the basins at the end."""

import contextvars
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU, Progress, as_points
from torchscape.driven.drive import Drive
from torchscape.driven.flow import Flow
from torchscape.driven.schedules import Signal
from torchscape.dynamics.basins import follow, trapping_regions
from torchscape.dynamics.box import MATRIX_ENTRIES, Box
from torchscape.dynamics.search_box import estimate_ranges
from torchscape.dynamics.window import window_of
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.model.checks import check_model
from torchscape.model.model import Model
from torchscape.model.reactions.coordinates import ReducedSystem
from torchscape.potential.build import landscape
from torchscape.potential.data import State
from torchscape.potential.result import Landscape
from torchscape.sampling.options import points_of, state_named

_LOOKS = 24  # times at which the Jacobian is taken


class Basins:
    """Maps points (M, N) of the model to the position of their state in the landscape, or -1."""

    def __init__(self, model: Model, land: Landscape) -> None:
        assert land.model and land.skeleton
        if set(model.periodic) - set(land.variables):
            raise InputError(f"At the end only differences of the angles of {model.name} matter. Write it in those.")
        self.land, self.columns = land, [model.variables.index(name) for name in land.variables]
        field = field_for(land.model, CPU)
        self._regions = trapping_regions(Box(window_of(field, land.skeleton), field), land.skeleton)
        self._rest = model.bounds.mean(1) if model.initial is None else model.initial
        self.scale = self.padded(self._regions.box.scale[None], model.scale)[0]

    @torch.no_grad()
    def __call__(self, x: Tensor) -> Tensor:
        x, box = x.to(CPU, torch.float64)[:, self.columns], self._regions.box
        label = self._regions.find(x)
        for rows in ((label < 0) & x.isfinite().all(1)).nonzero()[:, 0].split(max(1, MATRIX_ENTRIES // 8 // box.size)):
            # Outside the time limit, or walkers that have done their work would count as having no fate.
            steps = min(8192, box.flow.patience)
            label[rows] = contextvars.Context().run(follow, self._regions, x[rows], steps, tolerance=1e-5).label
        return label.clamp_min(-1)

    def padded(self, x: Tensor, rest: Tensor | None = None) -> Tensor:
        """Points of the landscape, with values for the variables that it has set aside."""
        whole = (self._rest if rest is None else rest).repeat(len(x), 1)
        whole[:, self.columns] = x
        return whole


@dataclass(frozen=True)
class Experiment:
    drive: Drive
    start: Tensor  # (P, N)
    basins: Basins
    rate: float  # the fastest of the flow without noise, and of the states at the end
    seed: int
    notes: list[str]

    @property
    def slow_rate(self) -> float:
        """That of the motions that decide the fates. It is `rate`, unless the model is stiff."""
        skeleton = self.basins.land.skeleton
        assert skeleton
        values = skeleton.points.eigenvalues[skeleton.points.index <= 1].nan_to_num(0)
        rates = [*values[:, 0].abs().tolist(), *values.imag.flatten().tolist(), 1 / self.drive.end]
        return min(self.rate, 8 * max(rates)) if not (skeleton.cycles or skeleton.unstable_cycles) else self.rate


def prepare(
    model: Model, start: Any, end: float, signals: Mapping[str, Signal], options: dict[str, Any], progress: Progress
) -> Experiment:
    """`options` are those of `landscape`."""
    drive = Drive(model, end, signals)
    for time in drive.moments(3 if drive.signals else 1):
        check_model(drive.at(time))
    first, notes = None, list[str]()
    if isinstance(start, str):
        progress("Finding the states at time 0")
        first = _landscape(drive.at(0), 0, options)
        before, state = _named_start(first, start, model, bool(drive.schedules), options)
        points = Basins(model, before).padded(points_of(before, state))
        if before is not first:
            notes.append(f"The schedule leaves no {start!r} at time 0, so the walkers start from the one without it.")
    else:
        points = as_points(start, model.size, CPU, "start")
    if not len(points) or model.nonnegative and (points < -1e-9 * model.scale).any():
        raise InputError("start is empty, or has a negative concentration. Give a state, a point, or several points.")
    rate, times, path = pace(drive, points[0])
    progress("Finding the states at the end")
    last = drive.at(end)
    same = first and (not drive.signals or model.equations and last.parameters == drive.at(0).parameters)
    land = first if first and same else _landscape(_holding(last, path[-1], bool(drive.signals)), end, options)
    basins = Basins(model, land)
    for state in land.states:
        places = basins.padded(points_of(land, state))[::8]
        rate = max(rate, fastest(drive, np.full(len(places), end), places))
    return Experiment(drive, points, basins, rate, land.seed, notes + _held_at_zero(drive, times, path))


def _landscape(model: Model, time: float, options: dict[str, Any]) -> Landscape:
    with deadline.within(deadline.remaining() / 4):
        land = landscape(model, device="cpu", **options)
        if not land.states and not deadline.expired():
            raise InputError(" ".join([f"Frozen at t = {time:g}, {model.name} has no attractor.", *land.problems]))
    return land


def _holding(model: Model, x: Tensor, driven: bool) -> Model:
    """With a box that holds the point where the flow ends. One that was estimated at time 0 is estimated again."""
    reach = model.wrap(x)[:, None] + 0.05 * model.scale[:, None] * x.new_tensor([-1, 1])
    reach = torch.where((reach.mean(1) == reach.mean(1).clamp(*model.bounds.T))[:, None], model.bounds, reach)
    if driven and model.estimated_box and model.equations:
        derived = list((model.equations.species or {}).values()) if model.nonnegative else []
        limits = np.full(model.size, np.inf), (model.bounds[:, 0] < 0).numpy()
        system = ReducedSystem(list(model.equations.drift), derived, model.parameters, x.numpy(), *limits)
        reach = torch.cat([reach, torch.from_numpy(estimate_ranges(system).bounds)], 1)
    wider = torch.stack(torch.cat([reach, model.bounds], 1).aminmax(dim=1), 1)
    bounds = torch.where(model.period[:, None] > 0, model.bounds, wider.clamp_min(0) if model.nonnegative else wider)
    return model.replaced(bounds=bounds, initial=x if driven and model.initial is not None else model.initial)


def fastest(drive: Drive, times: np.ndarray, x: Tensor) -> float:
    """The largest eigenvalue of the Jacobian at some of the points (K, N), each at its own time."""
    rows = np.unique(np.linspace(0, len(x) - 1, _LOOKS).astype(int))
    rows = np.union1d(rows, np.searchsorted(times, drive.moments(_LOOKS)).clip(0, len(x) - 1))
    jacobians = torch.cat([field_for(drive.at(times[k]), CPU).jacobian(x[k : k + 1].contiguous()) for k in rows])
    return float(torch.linalg.eigvals(jacobians.nan_to_num(0, 0, 0)).abs().max())


def pace(drive: Drive, start: Tensor) -> tuple[float, np.ndarray, Tensor]:
    """The fastest rate along the path without noise, and that path with its times."""
    rate = max(8 / drive.end, fastest(drive, np.zeros(1), start[None]))
    for attempt in range(8):
        mesh = np.append(drive.mesh(rate, 0.5), drive.end * (1 + 1e-9))
        path = Flow(drive, mesh).run(start[None], start.new_zeros((1, len(mesh) - 1, len(start))))[0][0]
        found = fastest(drive, mesh, path) if path.isfinite().all() else np.inf
        if found <= 2 * rate:
            return max(rate, found), mesh, path
        if attempt > 4 and found == np.inf:
            break
        rate = min(found, 4 * rate)
    raise InputError(
        f"Even without noise, the path of {drive.model.name} from this start blows up or leaves the range where its "
        f"equations hold before t = {drive.end:g}. Check the start and the schedule."
    )


def _held_at_zero(drive: Drive, times: np.ndarray, path: Tensor) -> list[str]:
    for k in (path[1:-1] == 0).any(1).nonzero()[:: len(path) // 32 + 1, 0].tolist() if drive.model.nonnegative else ():
        falling = (path[k + 1] == 0) & (field_for(drive.at(times[k + 1]), CPU).drift(path[k + 1 : k + 2])[0] < 0)
        if falling.any():
            name = drive.model.variables[int(falling.nonzero()[0])]
            return [
                f"The equations would take {name} below zero at t = {times[k + 1]:.3g}, but it counts as a "
                "concentration and is held there. If it may be negative, give it a range that reaches below zero."
            ]
    return []


def _named_start(
    first: Landscape, name: str, model: Model, scheduled: bool, options: dict[str, Any]
) -> tuple[Landscape, State]:
    """A signal that is on from time 0 may remove the state in which the cells were until then."""
    try:
        return first, state_named(first, name)
    except InputError:
        if not scheduled:
            raise
    return (before := _landscape(model.at_time(0), 0, options)), state_named(before, name)
