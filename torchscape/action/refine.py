"""The refinement loop: descend, estimate the error, drop the paths that cannot win, and refine the others.

A goal's value is the least of offset + action over its trial paths. A path in a narrow valley goes on as a ray.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscape.action import rays, remesh
from torchscape.action.diagnosis import UPPER_BOUND, Cause, diagnose, leaves_domain
from torchscape.action.estimate import Estimate, estimate, is_stable, proven_action, sampled_paths, stiffness
from torchscape.action.functional import Descent, sample
from torchscape.action.mesh import Mesh
from torchscape.action.optimizers.descend import can_descend, descend
from torchscape.action.outcome import Outcome
from torchscape.action.results import Solver
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.action.trials import Trials, apart, climbs_apart, count_routes, equal_effort, leaders, least
from torchscape.common import deadline
from torchscape.common.arguments import Progress, quiet
from torchscape.errors import InputError

_PATIENCE = 3  # meshes that a start may spend above another's action before it is given up
_FIRST_LOOK = 8  # elements, on which a path may overshoot zero for want of resolution
_SLACK, _RELAPSE = 0.01, 10  # of a path's last error: what the optimiser may leave, and what it must not rise to
_FIRST_RAYS = 64  # elements. On fewer, a ray can ride on the error of its mesh.
# A ray that turns by 100 radians or more may have 8 times `max_elements`, until it has 8 for each radian.
_WINDING, _ROOM, _PER_RADIAN = 100, 8, 8


@dataclass(frozen=True)
class _Level:
    """Paths after their descent on one mesh. The tensors are (B,)."""

    trials: Trials
    descent: Descent
    found: Estimate
    value: Tensor
    change: Tensor  # from the mesh before
    error: Tensor
    target: Tensor  # the error at which it has converged
    upper: Tensor  # what another path must fall below to be the better
    converged: Tensor
    finished: Tensor  # it has converged, or can get no further
    narrow: Tensor  # it goes on as a ray


def refine(
    system: System,
    first: Sequence[Trials],
    outcome: Outcome,
    solver: Solver,
    *,
    floor: float = 0.0,
    polylines: Tensor | None = None,
    progress: Progress = quiet,
) -> Outcome:
    """Improve on an outcome, in place, from more first paths.

    Args:
        floor: Values below it get the absolute error that it has.
        polylines: The value of each goal's best polyline.
    """
    waiting = list(first)
    ended = [(torch.arange(len(outcome.hits), device=outcome.hits.device), outcome.value.clone(), outcome.hits)]
    while waiting := [trials for trials in waiting if len(trials.goal)]:
        elements, are_rays = kind = min(trials.kind for trials in waiting)
        if not are_rays and not can_descend(solver.optimizer, elements, system):
            raise InputError(f"The optimizer {solver.optimizer!r} cannot hold paths of this size. Use auto.")
        trials = Trials.joined([trials for trials in waiting if trials.kind == kind])
        waiting, own = [trials for trials in waiting if trials.kind != kind], system[trials.goal]
        progress(f"Minimising {len(trials.goal)} {'rays' if are_rays else 'paths'} on {elements} elements")
        descended = _descended_rays(own, trials) if are_rays else _descended(own, trials, solver)
        level = _judged(own, *descended, solver, floor)
        _record(own, level, outcome, solver)
        going = _contending(level, outcome)
        if are_rays and polylines is not None:
            rising = ~level.descent.settled & (level.found.action > trials.previous)
            going &= ~(rising & (level.value > TOLERANCES.diverged * polylines[trials.goal]))
        ended.append((trials.goal[~going], level.value[~going], trials.hits[~going]))
        waiting += _refined(own, level, *_merged(own, level, going, len(outcome.value)), solver)
    goal, value, hits = map(torch.cat, zip(*ended, strict=True))
    outcome.hits = torch.zeros_like(outcome.hits).index_add_(0, goal, hits * (value <= 1.01 * outcome.value[goal]))
    for place in goal[len(outcome.hits) :].unique().tolist() if deadline.expired() else ():
        if outcome.reasons[place].endswith(UPPER_BOUND):
            relative = float(outcome.error[place] / outcome.value[place])
            outcome.reasons[place] = f"{Cause.STOPPED.reason(relative)} {UPPER_BOUND}"
    return outcome


def _descended(system: System, trials: Trials, solver: Solver) -> tuple[Trials, Descent, Estimate]:
    descent, stalled = descend(system, trials.x, trials.slack, trials.stalled, solver.optimizer)
    found = estimate(system, descent.x, trials.slowest)
    # An element can slide until its Gauss points miss a thin ridge. With fixed durations it cannot.
    allowed = (_RELAPSE * trials.slack / _SLACK).clamp_min(TOLERANCES.slid) * found.action
    if len(rows := (trials.previous.isfinite() & (found.local.sum(1) > allowed)).nonzero()[:, 0]):
        own, x = system[rows], trials.x[rows]
        held = replace(own, durations=sample(own, x).h)
        again = descend(held, x, trials.slack[rows], stalled[rows], solver.optimizer)[0]
        descent.x[rows], descent.remainder[rows], descent.settled[rows] = again.x, again.remainder, again.settled
        found = estimate(system, descent.x, trials.slowest)
    return replace(trials, x=descent.x, stalled=stalled), descent, found


def _descended_rays(system: System, trials: Trials) -> tuple[Trials, Descent, Estimate]:
    resting = trials.slowest[:, 1].isfinite() & ~trials.on_cycle[:, 1]
    descent, h = rays.descend_rays(system, Mesh(trials.x, trials.h), trials.slack, resting)
    return replace(trials, x=descent.x, h=h), descent, rays.estimate_rays(system, Mesh(descent.x, h), trials.slowest)


def _judged(system: System, trials: Trials, descent: Descent, found: Estimate, solver: Solver, floor: float) -> _Level:
    value, change = trials.pairs.offset + found.action, (trials.previous - found.action).abs()
    # The change from the mesh before measures that mesh's error, so it is usually far above this one's.
    error = torch.maximum(change, 3 * found.indicated) + descent.remainder.minimum(found.action) + found.rounding
    may_vanish = (value <= error) | bool(floor)
    size = torch.where(may_vanish, value.maximum(TOLERANCES.negligible * found.effort), value).clamp_min(floor)
    if not floor and (may_vanish & (error <= solver.tolerance * size)).any():
        size = value.where(trials.on_cycle[:, 0] | is_stable(system, trials.x[:, 0]), size)  # no climb is free
    target, alive = solver.tolerance * size, value.isfinite()
    good, stuck, last = error <= target, error <= 2 * found.rounding, _is_last(system, trials, found, solver)
    narrow = torch.zeros_like(good)
    if not trials.are_rays:
        stiff = stiffness(system, trials.x, found.h).where(found.action > target, 0)
        if not last and rays.can_descend(solver.optimizer, 4 * max(trials.elements, _FIRST_RAYS), system):
            narrow = _is_narrow(trials, descent, found, target, stuck) & ~good
            narrow = alive & (narrow | (stiff > TOLERANCES.stiff) & (good | (trials.elements >= _FIRST_RAYS)))
        # No ray can check these, so nothing is known of what the optimiser has left.
        unchecked = good & ~narrow & (stiff > TOLERANCES.too_stiff)
        error, good, stuck = error.masked_fill(unchecked, torch.inf), good & ~unchecked, stuck | unchecked
        descent.remainder[unchecked] = torch.inf
    converged, finished = alive & ~narrow & good, alive & ~narrow & (good | stuck | last)
    if system.field.model.nonnegative and not system.walled and trials.elements > _FIRST_LOOK:
        finished |= alive & leaves_domain(system.field, trials.x, 5)  # the caller has to start again
    # A path that has not converged beats one that has only if it is lower beyond doubt.
    upper = torch.where(converged, value - error, value + 3 * found.indicated).nan_to_num(torch.inf, torch.inf)
    if trials.are_rays:
        upper = upper.where(converged | (found.local.sum(1) < TOLERANCES.resolved * found.action), torch.inf)
    return _Level(trials, descent, found, value, change, error, target, upper, converged, finished, narrow)


def _is_last(system: System, trials: Trials, found: Estimate, solver: Solver) -> bool:
    finer, most = 2 * trials.elements, solver.max_elements
    radians = (found.h.sum(1) * trials.slowest.imag.abs().amax(1) * trials.on_cycle.any(1)).max()
    if trials.are_rays and radians > max(_WINDING, trials.elements / _PER_RADIAN):
        most *= _ROOM
    fits = (rays.can_descend if trials.are_rays else can_descend)(solver.optimizer, finer, system)
    return finer > most or not fits or deadline.expired()


def _is_narrow(trials: Trials, descent: Descent, found: Estimate, target: Tensor, rounded: Tensor) -> Tensor:
    """Which paths hardly stray from the flow, or need laps of a cycle, and are not about to converge anyway."""
    weak = found.effort > TOLERANCES.weak * found.action
    winding = trials.on_cycle.any(1) & (~descent.settled | (found.tails.sum(1) > found.local.sum(1)))
    slow = ~(descent.settled & (found.indicated < 10 * target)) & (trials.elements >= _FIRST_RAYS)
    return (weak | winding) & (slow | rounded)


def _record(system: System, level: _Level, outcome: Outcome, solver: Solver) -> None:
    """Keep each goal's best finished path. A ray is kept meanwhile too, since the next mesh may not hold it."""
    trials, found, value, goal = level.trials, level.found, level.value, level.trials.goal
    meanwhile = level.upper.where(level.narrow | trials.are_rays, torch.inf) + TOLERANCES.resolved * found.action
    bar = torch.where(level.finished, level.upper.clamp_max(1e300), meanwhile).nan_to_num(torch.inf, torch.inf)
    rank = value.where(level.converged, bar)
    leader = leaders(rank, goal, len(outcome.value))
    won = (leader == torch.arange(len(goal), device=goal.device)) & (rank < outcome.to_beat[goal])
    if not won.any():
        return
    tied = ((value - value[leader]).abs() + found.indicated <= 3 * level.target) & equal_effort(found.effort, leader)
    routes = count_routes(system[tied], trials.x[tied], goal[tied], len(outcome.value))[goal].maximum(trials.routes)
    for converged in (True, False):
        if not len(rows := (won & (level.converged == converged)).nonzero()[:, 0]):
            continue
        own, mesh, places, error = system[rows], Mesh(trials.x, found.h)[rows], goal[rows], level.error[rows]
        action, reasons = found.action[rows], [""] * len(rows)
        if not converged:
            action = proven_action(own, mesh)
            error = error + (action - found.action[rows]).abs()
            parts = level.error, level.descent.remainder, found.rounding, value
            reasons = diagnose(own, mesh, solver, *(part[rows] for part in parts))
        outcome.value[places], outcome.error[places] = trials.pairs.offset[rows] + action, error
        outcome.to_beat[places], outcome.converged[places] = bar[rows], converged
        outcome.origin[places], outcome.routes[places] = trials.pairs.origin[rows], routes[rows]
        paths = (rays.sampled_rays if trials.are_rays and converged else sampled_paths)(own, mesh)
        for place, path, reason in zip(places.tolist(), paths, reasons, strict=True):
            outcome.paths[place], outcome.reasons[place] = path, reason


def _contending(level: _Level, outcome: Outcome) -> Tensor:
    """Which paths may yet improve on their goals. Counts the meshes that each has spent behind."""
    trials, value, change, goal = level.trials, level.value, level.change, level.trials.goal
    indicated, remainder = level.found.indicated, level.descent.remainder
    ceiling = least(level.upper, goal, outcome.to_beat)
    # Where Newton's matrix is not positive the remainder says little, and the last change is the better guide.
    lower = value - 10 * (indicated + torch.minimum(remainder, change)) - change.nan_to_num(0, 0)
    trials.behind.copy_(torch.where(value > ceiling, trials.behind + 1, 0))
    gain = outcome.value[goal] - value + 3 * (indicated + remainder)
    lost = (lower > ceiling) | outcome.converged[goal] & (gain < outcome.error[goal].maximum(level.target / 2))
    return value.isfinite() & ~level.finished & (~lost | level.narrow) & (trials.behind < _PATIENCE)


def _merged(system: System, level: _Level, going: Tensor, goals: int) -> tuple[Trials, Tensor]:
    """The trials with the hits of those that have joined them, and which go on.

    Of paths whose actions agree, as those of mirror images do, one is enough.
    """
    trials, value, goal, indicated = level.trials, level.value, level.trials.goal, level.found.indicated
    leader = leaders(torch.where(going, value + indicated.clamp_max(1e300), torch.inf), goal, goals)
    tied = (value - value[leader]).abs() + torch.minimum(level.descent.remainder, level.change) <= level.target
    tied &= going & (indicated <= 10 * level.target)
    images = tied & equal_effort(level.found.effort, leader)
    routes = count_routes(system[images], trials.x[images], goal[images], goals)[goal].maximum(trials.routes)
    merged = going & (leader != torch.arange(len(goal), device=goal.device))
    same = tied | (apart(system, trials.x, leader) <= TOLERANCES.same_route)
    if (lapping := merged & ~same & trials.on_cycle[:, 1]).any() and not trials.are_rays:
        same |= lapping & (climbs_apart(system, trials.x, leader) <= TOLERANCES.same_route)
    merged &= same
    hits = trials.hits.index_add(0, leader[merged], trials.hits[merged])
    return replace(trials, hits=hits, routes=routes), going & ~merged


def _refined(system: System, level: _Level, trials: Trials, going: Tensor, solver: Solver) -> list[Trials]:
    """Those that go on: as rays, on the same mesh with less slack, or on a finer one."""
    found, target = level.found, level.target
    slack = (torch.maximum(0.02 * target, _SLACK * found.indicated) / found.action).nan_to_num(1).clamp_max(0.01)
    # What is left to the optimiser is cheaper to remove on this mesh than on the next.
    again = level.descent.settled & (level.descent.remainder > torch.maximum(0.3 * target, found.indicated))
    again, trials = going & ~level.narrow & again & (slack < trials.slack / 2), replace(trials, slack=slack)
    waiting = [trials[again]]
    if (rows := going & level.narrow).any():
        # A path that was doubted only for its stiffness is confirmed by a ray that settles on the same action.
        previous = found.action.where(level.error <= target, torch.inf)
        fresh = replace(trials, h=found.h, slack=slack.clamp_max(solver.tolerance), previous=previous)
        waiting.append(remesh.as_rays(system[rows], fresh[rows], max(trials.elements, _FIRST_RAYS)))
    if (rows := going & ~level.narrow & ~again).any():
        chosen = system[rows], replace(trials, previous=found.action)[rows], found[rows], target[rows]
        if trials.are_rays:
            waiting.append(remesh.finer_rays(*chosen, level.descent.settled[rows]))
        else:
            waiting.append(remesh.finer(*chosen, solver.optimizer))
    return waiting
