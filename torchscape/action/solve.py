"""The least action for pairs of ends: a wide, coarse search for routes, and then the exact solve of the few best."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.coils import coil
from torchscape.action.diagnosis import stopped
from torchscape.action.first_paths import FIRST_ELEMENTS, bent_lines, first_trials, resumed
from torchscape.action.lost_routes import recover
from torchscape.action.optimizers.descend import can_descend
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.refine import refine
from torchscape.action.results import Path, Solver
from torchscape.action.routes.polylines import FEW
from torchscape.action.routes.pool import Pool
from torchscape.action.routes.search import RouteSearch
from torchscape.action.routes.spirals import spirals
from torchscape.action.routes.unsearched import Unsearched, is_searched
from torchscape.action.system import System
from torchscape.action.trials import Trials, leaders
from torchscape.arguments import Progress, quiet

_CONTENDS = 0.03  # a route this far above the best, on the coarse mesh, may still turn out to be the lower
_DOUBTS = (0.004, 0.02)  # shares of the action from which the first mesh is doubled, and doubled again
_ROOM = 8  # times its first mesh, which a path of many turns may have whatever `max_elements` is
_CONFIRMED = 0.05  # polylines resolve a route if the exact solve moves its action by no more than this


def search_routes(system: System, pairs: Pairs, effort: float, seed: int, hints: Sequence[Tensor] = ()) -> RouteSearch:
    kind = RouteSearch if is_searched(system.field.size, effort) else Unsearched
    search = kind(system, pairs.starts(), pairs.end, effort, seed)
    search.begin_with(hints)
    search.run()
    for rows, curves in (
        spirals(system.field, pairs.start, pairs.end) if system.field.size > FEW and not deadline.expired() else ()
    ):
        search.offer(rows, curves)
    return search


def solve_regular(
    system: System,
    pairs: Pairs,
    outcome: Outcome,
    solver: Solver,
    seed: int,
    *,
    routes: Pool | None = None,
    hints: Sequence[Tensor] = (),
    near: Sequence[Path | None] = (),
    floor: float = 0.0,
    progress: Progress = quiet,
) -> Outcome:
    """Improve on an outcome, in place, where the noise is regular and the paths may go anywhere.

    Args:
        routes: The result of the search, if the caller has run it.
        hints: A curve for each pair, to start from where polylines are too coarse.
        near: The path of each pair in a nearby problem.
        floor: Values below it get the absolute error that it has.
    """
    if not len(pairs):
        return outcome
    routes = routes or search_routes(system, pairs, solver.effort, seed).polished()
    if deadline.expired():
        return _keep_polylines(pairs, routes, outcome)
    coiled = torch.zeros_like(pairs.goal, dtype=torch.bool)
    for row, hint in enumerate(hints):
        trials = (
            coil(system, pairs[pairs.goal.new_tensor([row])], hint)
            if pairs.gate[row] and not deadline.expired()
            else None
        )
        if trials and can_descend(solver.optimizer, trials.elements, system):
            roomy = replace(solver, max_elements=max(solver.max_elements, _ROOM * trials.elements))
            refine(system, [trials], outcome, roomy, floor=floor, progress=progress)
            coiled[row] = True
    value = pairs.offset[:, None] + routes.action
    coarse = torch.full_like(outcome.to_beat, torch.inf).scatter_reduce(0, pairs.goal, value[:, 0], "amin")
    bar = torch.minimum(coarse, outcome.to_beat)[pairs.goal, None]
    contends = value.isfinite() & (value - 2 * routes.doubt - _CONTENDS * routes.action.abs() <= bar)
    # The phase at which a route leaves a cycle is for the exact solver to settle.
    contends &= ~(routes.variants(system.field.scale) & contends.new_tensor([*map(bool, pairs.source)])[:, None])
    contends &= contends.cumsum(1) <= solver.starts
    # A long or winding route would be lost on a mesh that is too coarse for it.
    doublings = torch.bucketize(routes.doubt / routes.action, value.new_tensor(_DOUBTS))
    first = resumed(system, pairs, near)
    for number in doublings[contends].unique().tolist():
        rows, ranks = (contends & (doublings == number)).nonzero().T
        elements = min(FIRST_ELEMENTS << number, 2 ** int(math.log2(solver.max_elements / 2)))
        first += first_trials(system, pairs[rows], routes.x[rows, ranks], elements, routes.hits[rows, ranks])
    # Polylines overrate a route by more, the more it turns, so they cannot be left to choose the number of turns.
    first += _spiral_trials(system, pairs) if system.field.size <= FEW and not any(near) else []
    refine(system, first, outcome, solver, floor=floor, progress=progress)

    # On stiff or fast-turning flows the search proves little, and the exact solver needs starts of its own.
    own = outcome.value[pairs.goal] - pairs.offset
    slack = _CONFIRMED * own.clamp_min(floor) + torch.minimum(2 * routes.doubt[:, 0], 2 * _CONFIRMED * own)
    confirmed = (coarse - outcome.value)[pairs.goal].abs() <= slack
    beaten = ~contends[:, 0] & (routes.doubt[:, 0] <= _CONFIRMED * routes.action[:, 0]) & routes.action[:, 0].isfinite()
    coiled &= (outcome.value < coarse)[pairs.goal]
    rows = (~(coiled | outcome.converged[pairs.goal] & (confirmed | beaten | any(near)))).nonzero()[:, 0]
    if len(rows) and system.field.size > 1 and not deadline.expired():
        first = _plain_trials(system, pairs[rows], [hints[row] for row in rows.tolist() if hints], solver, seed)
        refine(system, first, outcome, solver, floor=floor, progress=progress)
    recover(system, pairs, routes, outcome, solver, floor)
    return _keep_polylines(pairs, routes, outcome) if deadline.expired() else outcome


def _keep_polylines(pairs: Pairs, routes: Pool, outcome: Outcome) -> Outcome:
    """Goals that the exact solver had no time for get the action of their best polyline, if there is one."""
    value = pairs.offset + routes.action[:, 0]
    best = leaders(value, pairs.goal, len(outcome.value)) == torch.arange(len(value), device=value.device)
    rows = (best & outcome.value[pairs.goal].isnan()).nonzero()[:, 0]
    goals = pairs.goal[rows]
    outcome.value[goals], outcome.origin[goals] = value[rows].nan_to_num(posinf=torch.nan), pairs.origin[rows]
    for goal in goals.tolist():
        outcome.reasons[goal] = f"The error is not known: {stopped()}."
    return outcome


def _plain_trials(system: System, pairs: Pairs, hints: list[Tensor], solver: Solver, seed: int) -> list[Trials]:
    field, starts, trials = system.field, pairs.starts(), []
    searched = is_searched(field.size, solver.effort)  # where that was too dear, so are many starts
    count = solver.starts if searched else -(-solver.starts // 2)
    for number in range(count):
        start = starts[:, number * starts.shape[1] // count]
        trials += first_trials(system, pairs, bent_lines(field, start, pairs.end, number, seed))
    trials += _spiral_trials(system, pairs)[: None if searched else 1] if field.size > FEW else []
    for row, hint in enumerate(hints):
        if deadline.expired():
            break
        trials += first_trials(system, pairs[pairs.goal.new_tensor([row])], hint[None])
    return trials


def _spiral_trials(system: System, pairs: Pairs) -> list[Trials]:
    found = enumerate(spirals(system.field, pairs.start, pairs.end), 1)
    return [t for turns, (rows, x) in found for t in first_trials(system, pairs[rows], x, turns * FIRST_ELEMENTS)]
