"""The refinement loop: minimise, estimate the error, drop the starts that cannot win, double the mesh.

A goal's value is the least of offset + action over its trial paths.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.diagnosis import diagnose, leaves_domain, too_small
from torchscape.action.estimate import Estimate, estimate, sampled_paths
from torchscape.action.mesh import Mesh
from torchscape.action.optimizers.descend import can_descend, descend
from torchscape.action.outcome import Outcome
from torchscape.action.results import Solver
from torchscape.action.system import System
from torchscape.action.trials import SAME_ROUTE, Trials, apart, count_routes, equal_effort, leaders, least
from torchscape.arguments import Progress, quiet
from torchscape.errors import InputError

# An action of zero cannot have a relative error, so one that may be zero is held to this share of the path's effort.
# So is any tiny one, if the caller accepts absolute errors by giving a floor.
_NEGLIGIBLE, _ROUNDING = 1e-6, 1e-14
# Meshes that a start may spend above another's action before it is given up.
_PATIENCE = 3
_LEAST_TAIL, _TAIL_SHARE = 0.1, 0.01  # of the tolerance: the error from which a tail is drawn out, and what is left
_FIRST_LOOK = 8  # elements, on which a path may overshoot zero for want of resolution


def refine(
    system: System,
    first: Sequence[Trials],
    outcome: Outcome,
    solver: Solver,
    *,
    floor: float = 0.0,
    progress: Progress = quiet,
) -> Outcome:
    """Improve on an outcome, in place, from more first paths. Values below `floor` get the absolute error it has."""
    waiting = [trials for trials in first if len(trials.goal)]
    ended = [(torch.arange(len(outcome.hits), device=outcome.hits.device), outcome.value.clone(), outcome.hits)]
    while waiting:
        elements = min(trials.elements for trials in waiting)
        if not can_descend(solver.optimizer, elements, system):
            raise InputError(f"The optimizer {solver.optimizer!r} cannot hold paths of this size. Use auto.")
        trials = Trials.joined([trials for trials in waiting if trials.elements == elements])
        waiting = [trials for trials in waiting if trials.elements != elements]
        progress(f"Minimising {len(trials.goal)} paths on {elements} elements")
        waiting += [
            survivors for survivors in _level(system, trials, solver, floor, outcome, ended) if len(survivors.goal)
        ]
    goal, value, hits = map(torch.cat, zip(*ended, strict=True))
    outcome.hits = torch.zeros_like(outcome.hits).index_add_(0, goal, hits * (value <= 1.01 * outcome.value[goal]))
    return outcome


def _level(
    whole: System,
    trials: Trials,
    solver: Solver,
    floor: float,
    outcome: Outcome,
    ended: list[tuple[Tensor, Tensor, Tensor]],
) -> list[Trials]:
    """Work on one mesh size, record what finishes, and return what goes on.

    `ended` gains the goal, value and hits of each path that stops.
    """
    system, goal, to_beat = whole[trials.goal], trials.goal, outcome.to_beat
    descent, stalled = descend(system, trials.x, trials.slack, trials.stalled, solver.optimizer)
    trials, remainder = replace(trials, x=descent.x, stalled=stalled), descent.remainder
    found = estimate(system, trials.x, trials.slowest)
    indicated = (found.local.sum(1) + found.tails.sum(1)).nan_to_num(torch.inf, torch.inf)
    value, change = trials.offset + found.action, (trials.previous - found.action).abs()
    # The change from the mesh before measures that mesh's error, so it is usually far above this one's.
    error = torch.maximum(change, 3 * indicated) + remainder.minimum(found.action) + _ROUNDING * found.effort
    size = torch.where((value > error) & (not floor), value, torch.maximum(value, _NEGLIGIBLE * found.effort))
    target = solver.tolerance * size.clamp_min(floor)
    alive = value.isfinite()
    converged = alive & (error <= target)
    finer = 2 * trials.elements
    last = finer > solver.max_elements or not can_descend(solver.optimizer, finer, whole) or deadline.expired()
    rounded = error <= 2 * _ROUNDING * found.effort
    finished = alive if last else converged | alive & rounded
    if whole.field.model.nonnegative and not whole.walled and trials.elements > _FIRST_LOOK:
        finished = finished | alive & leaves_domain(whole.field, trials.x, 5)  # the caller has to start again

    # A path that has not converged beats one that has only if it is lower beyond doubt.
    upper = torch.where(converged, value - error, value + 3 * indicated).nan_to_num(torch.inf, torch.inf)
    rank = torch.where(finished, torch.where(converged, value, upper.clamp_max(1e300)), torch.inf)
    rows = torch.arange(len(goal), device=goal.device)
    won = ((leaders(rank, goal, len(to_beat)) == rows) & (rank < to_beat[goal])).nonzero()[:, 0]
    if len(won):
        mesh, places = Mesh(trials.x, found.h)[won], goal[won]
        to_beat[places] = upper[won].clamp_max(1e300)
        outcome.value[places], outcome.error[places] = value[won], error[won]
        outcome.converged[places], outcome.origin[places] = converged[won], trials.origin[won]
        tied = (value - outcome.value[goal]).abs() + indicated <= 3 * target
        tied &= equal_effort(found.effort, leaders(rank, goal, len(to_beat)))
        outcome.routes[places] = count_routes(system, trials.x[tied], goal[tied], len(to_beat))[places].maximum(
            trials.routes[won]
        )
        reasons = diagnose(system[won], mesh, solver, converged[won], error[won], remainder[won], value[won])
        for place, path, reason in zip(places.tolist(), sampled_paths(system[won], mesh), reasons, strict=True):
            outcome.paths[place], outcome.reasons[place] = path, reason
        for place in places[(rounded & ~converged)[won]].tolist():
            outcome.reasons[place] = too_small(float(outcome.value[place]), float(outcome.error[place]))

    ceiling = least(upper, goal, to_beat)
    # Where Newton's matrix is not positive the remainder says little, and the last change is the better guide.
    lower = value - 10 * (indicated + torch.minimum(remainder, change)) - change.nan_to_num(0, 0)
    behind = torch.where(value > ceiling, trials.behind + 1, 0)
    going = alive & ~finished & ~(lower > ceiling) & (behind < _PATIENCE)
    gain = outcome.value[goal] - value + 3 * (indicated + remainder)
    going &= ~(outcome.converged[goal] & (gain < outcome.error[goal].maximum(target / 2)))
    leader = leaders(torch.where(going, value + indicated.clamp_max(1e300), torch.inf), goal, len(to_beat))
    # Of paths whose actions agree, as those of mirror images do, one is enough.
    tied = going & ((value - value[leader]).abs() + torch.minimum(remainder, change) <= target)
    tied &= indicated <= 10 * target
    images = tied & equal_effort(found.effort, leader)
    routes = count_routes(system, trials.x[images], goal[images], len(to_beat))[goal].maximum(trials.routes)
    merged = going & (leader != rows) & (tied | (apart(system, trials.x, leader) <= SAME_ROUTE))
    hits = trials.hits.index_add(0, leader[merged], trials.hits[merged])
    ended.append((goal[~going], value[~going], hits[~going]))
    going &= ~merged
    slack = (torch.maximum(0.02 * target, 0.01 * indicated) / found.action).nan_to_num(1).clamp_max(0.01)
    tighter, trials = slack < trials.slack / 2, replace(trials, slack=slack, hits=hits, routes=routes)
    # What is left to the optimiser is cheaper to remove on this mesh than on the next.
    again = going & descent.settled & (remainder > torch.maximum(0.3 * target, indicated)) & tighter
    going &= ~again
    survivors = replace(trials, previous=found.action, behind=behind)[going]
    if going.any():
        estimated = Estimate(*(getattr(found, field.name)[going] for field in fields(found)))
        survivors = replace(survivors, x=_finer(system[going], survivors, estimated, target[going], solver))
    return [trials[again], survivors]


def _finer(system: System, trials: Trials, found: Estimate, target: Tensor, solver: Solver) -> Tensor:
    """The nodes of the next mesh, with more time near each end whose tail is too short.

    With free durations a tail grows only by a crawl along a soft, curved valley. With fixed ones it is almost a linear
    problem, so it is drawn out that way first.
    """
    # The error of a tail falls as exp(-2 |Re eigenvalue| t), and an element can follow two or three radians.
    wanted = (found.tails / (_TAIL_SHARE * target[:, None])).clamp(1, 1e4).log() / (2 * trials.slowest.real.abs())
    longest = 2.5 / trials.slowest.abs()
    short = (found.tails > torch.maximum(_LEAST_TAIL * target, found.local.sum(1) / 2)[:, None]) & ~trials.on_cycle
    short &= (wanted > 2 * found.h[:, [0, -1]]) & (longest < 1e3 * found.h.sum(1, keepdim=True))
    most = 3 * trials.elements // (4 * short.sum(1, keepdim=True).clamp_min(1))
    rests = torch.where(short, wanted / longest, 0).ceil().long().minimum(most)
    lengths = torch.where(short, torch.minimum(wanted / rests, longest), 0)
    error = found.local.clone()
    error[:, [0, -1]] += found.tails * ~short
    mesh = Mesh(trials.x, found.h).doubled(error, rests, lengths)
    if len(rows := short.any(1).nonzero()[:, 0]):
        held = replace(system[rows], durations=mesh.h[rows])
        mesh.x[rows] = descend(held, mesh.x[rows], trials.slack[rows], trials.stalled[rows], solver.optimizer)[0].x
    return mesh.x
