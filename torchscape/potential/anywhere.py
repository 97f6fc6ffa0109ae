"""phi at any point: the least, over attractors, of the attractor's potential plus the action from it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.boundaries import solve_pairs
from torchscape.action.cost import host_for, search_device
from torchscape.action.lagrangian import TINY
from torchscape.action.outcome import Outcome, in_batches
from torchscape.action.pairs import Pairs
from torchscape.action.results import UNCONVERGED, Path, Solver
from torchscape.action.rivals import polylines_can_judge, solve_rivals
from torchscape.action.system import System
from torchscape.action.trees import tree_weights
from torchscape.common import deadline
from torchscape.common.arguments import as_points
from torchscape.common.cores import cores_to_kernels
from torchscape.common.devices import moved
from torchscape.common.display import Row, ShownAsTable, grid_rows
from torchscape.dynamics.basins import basin_of
from torchscape.dynamics.window import window_of
from torchscape.errors import InputError, no_equations
from torchscape.kernels.select import field_for
from torchscape.potential.data import LandscapeData

_AT_REST = 1e-9
# Near the bottom of a well phi tends to zero, so its error is held to this share of the lowest barrier instead.
_FLOOR = 1e-2


@dataclass(frozen=True)
class PotentialField(ShownAsTable):
    """phi at M points. Where a path did not converge, `value` is the best that was reached, or NaN."""

    value: Tensor  #: (M,)
    error: Tensor  #: (M,)
    converged: Tensor  #: (M,)
    gradient: Tensor  #: (M, N)
    state: Tensor  #: (M,) the position in `Landscape.states` of the attractor that gives the minimum, or -1

    def table(self) -> list[Row]:
        """A row for each point."""
        columns = {"potential": self.value, "error": self.error, "converged": self.converged, "state": self.state}
        return grid_rows([{"point": range(len(self.value))}], **columns)


def potential_field(
    land: LandscapeData, x: ArrayLike, options: Mapping[str, Any], time_limit: float | None = None
) -> PotentialField:
    gradients = []

    def keep_gradients(points: Tensor, outcome: Outcome) -> None:
        unknown = points.new_full(points.shape[1:], torch.nan)
        gradients.append(torch.stack([path.momentum[-1] if path else unknown for path in outcome.paths] or [unknown]))
        outcome.paths = []  # far larger than the values, and not returned

    with deadline.within(time_limit):
        found = _solve(land, x, options, keep_gradients)
    # A value also rests on its attractor's potential, and so on the barriers in that attractor's tree.
    used = np.abs(tree_weights([state.id for state in land.states], land.barriers)) > 0
    errors = np.nan_to_num([barrier.error for barrier in land.barriers], nan=math.inf, posinf=math.inf)
    doubtful = np.array([barrier.status == UNCONVERGED for barrier in land.barriers], dtype=bool)
    inherited = found.error.new_tensor(np.where(used, errors, 0).sum(1))[found.origin]
    sound = found.converged.new_tensor(~(used & doubtful).any(1))[found.origin]
    gradient = torch.cat(gradients)[: len(found.value)].to(land.device)
    return PotentialField(found.value, found.error + inherited, found.converged & sound, gradient, found.origin)


def paths_to(land: LandscapeData, x: Tensor, options: dict[str, Any]) -> list[Path]:
    """The paths that give phi at those of the points where one converges."""
    found = _solve(land, x, options, lambda points, outcome: None)
    return [path for path, good in zip(found.paths, found.converged.tolist(), strict=True) if path and good]


@cores_to_kernels()
def _solve(
    land: LandscapeData, x: ArrayLike, options: Mapping[str, Any], each_batch: Callable[[Tensor, Outcome], None]
) -> Outcome:
    if land.model is None or land.skeleton is None:
        raise no_equations("The potential away from the states")
    if not land.states:
        raise InputError(f"{land.name} has no attractor, so it has no potential.")
    model, home, solver = land.model, land.device, Solver.of(options, asdict(land.solver))
    host = host_for(model, home)
    points = as_points(x, model.size, host, "x")
    states, skeleton = moved((land.states, land.skeleton), host)
    land = replace(land, states=states, skeleton=skeleton)
    field = window_of(field_for(model, host), skeleton)
    system = System.of(field, device=search_device(land.placement, model, len(points), solver.effort))

    def solve(rows: Tensor) -> Outcome:
        outcome = _lowest(land, system, points[rows], basin_of(system.field, skeleton, points[rows]), solver)
        each_batch(points, outcome)
        return outcome

    paths = max(solver.starts * (4 if skeleton.cycles else 1), len(states) // 2)
    return moved(in_batches(len(points), model.size * paths, system, solve), home)


def _lowest(land: LandscapeData, system: System, x: Tensor, basin: Tensor, solver: Solver) -> Outcome:
    """Solve from each point's own attractor, and from every other whose way out could still be cheaper."""
    field, outcome, parts = system.field, Outcome.blank(len(x), x.device), []
    cycles = {cycle.id: cycle for cycle in land.skeleton.cycles} if land.skeleton else {}
    known = {number: state for number, state in enumerate(land.states) if state.potential is not None}
    floor = _FLOOR * min((b.action for b in land.barriers if b.status != UNCONVERGED), default=TINY)

    # A point that flows to a state of unknown potential has an unknown potential too.
    wanted = torch.isin(basin, basin.new_tensor([-1, *known]))
    for number, state in known.items():
        assert state.x is not None and state.potential is not None
        if not (cycle := cycles.get(state.id)):
            resting = ((field.model.wrap(x, state.x) - state.x) / field.scale).abs().amax(1) < _AT_REST
            outcome.record_rest(resting.nonzero()[:, 0], x[resting], state.potential, number)
            wanted &= ~resting
        parts.append(Pairs.of(cycle.x[0] if cycle else state.x, x, origin=number, offset=state.potential, source=cycle))
    pairs = Pairs.joined(parts)
    pairs = pairs[wanted[pairs.goal].nonzero()[:, 0]].both_ways(field.model)

    # A path from another attractor crosses the edge of both basins, and phi on an edge is nowhere below its rim.
    rims = x.new_tensor([(state.potential or 0.0) + _lowest_exit(land, state.id) for state in land.states])
    home = basin[pairs.goal]
    own = (home == pairs.origin) | (home < 0)
    bound = rims[pairs.origin].maximum(rims[home]).maximum(pairs.offset).masked_fill(own, -math.inf)
    if len(pairs) and not cycles and polylines_can_judge(system, pairs, solver.effort):
        bound[solve_rivals(system, pairs, bound, outcome, solver, land.seed, floor)[pairs.goal]] = math.inf
    for turn in (own, ~own):
        rows = (turn & (bound < outcome.to_beat[pairs.goal])).nonzero()[:, 0]
        solve_pairs(system, pairs[rows], outcome, solver, land.seed, floor=floor)
    return outcome


def _lowest_exit(land: LandscapeData, state: str) -> float:
    """A lower bound of the action out of a state's basin."""
    exits = [barrier.action - barrier.error for barrier in land.barriers if barrier.source == state]
    return min(exits) if land.complete and exits else -math.inf
