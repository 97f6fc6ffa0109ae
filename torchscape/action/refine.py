"""The refinement loop: minimise, estimate the error, drop the starts that cannot win, double the mesh.

A goal's value is the least of offset + action over its trial paths.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.diagnosis import diagnose, leaves_domain
from torchscape.action.estimate import Estimate, estimate, sampled_paths, slowest_modes
from torchscape.action.mesh import DEGREE, Mesh
from torchscape.action.optimizers.descend import can_descend, descend
from torchscape.action.outcome import Outcome
from torchscape.action.results import Solver
from torchscape.action.routes.polylines import FEW, resampled
from torchscape.action.system import System
from torchscape.arguments import Progress, quiet
from torchscape.errors import InputError

# An action of zero cannot have a relative error, so tiny ones are held to this share of the path's effort.
_NEGLIGIBLE = 1e-6
# Meshes that a start may spend above another's action before it is given up.
_PATIENCE = 3
_SAME_ROUTE, _OTHER_ROUTE = 0.02, 0.1
_LEAST_TAIL, _TAIL_SHARE = 0.1, 0.01  # of the tolerance: the error from which a tail is drawn out, and what is left
_FIRST_LOOK = 8  # elements, on which a path may overshoot zero for want of resolution
_FIRST_SLACK = 3e-4


@dataclass(frozen=True)
class Trials:
    """Paths on meshes of one size, with what is known about each."""

    x: Tensor  # (B, nodes, N)
    goal: Tensor
    origin: Tensor  # the caller's label for where the path starts
    offset: Tensor
    slowest: Tensor  # (B, 2) the slowest eigenvalue at each end
    on_cycle: Tensor  # (B, 2)
    previous: Tensor  # the action on the mesh before
    slack: Tensor  # the share of the action that the optimiser may leave
    stalled: Tensor
    behind: Tensor
    hits: Tensor  # how many independent starts have come to this path
    routes: Tensor  # how many different paths it stands for, which share its action

    @classmethod
    def of(
        cls,
        system: System,
        x: Tensor,
        goal: Tensor,
        *,
        origin: Tensor | int = 0,
        offset: Tensor | float = 0.0,
        hits: Tensor | int = 1,
    ) -> Trials:
        slowest = torch.stack([slowest_modes(system[goal], x[:, end]) for end in (0, -1)], 1)
        zero, unknown = torch.zeros_like(goal), torch.full_like(x[:, 0, 0], torch.inf)
        labels = zero + origin, torch.zeros_like(unknown) + offset
        slack = torch.full_like(unknown, _FIRST_SLACK / (15 if x.shape[2] <= FEW else 1))
        return cls(
            x, goal, *labels, slowest, slowest.real.isnan(), unknown, slack, zero > 0, zero, zero + hits, zero + 1
        )

    @classmethod
    def joined(cls, parts: Sequence[Trials]) -> Trials:
        return cls(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __getitem__(self, rows: Tensor) -> Trials:
        return Trials(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def elements(self) -> int:
        return self.x.shape[1] // DEGREE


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


def _least(values: Tensor, goal: Tensor, start: Tensor) -> Tensor:
    """For each path, the least value among the paths of its goal and `start`."""
    return start.scatter_reduce(0, goal, values, "amin")[goal]


def leaders(values: Tensor, goal: Tensor, goals: int) -> Tensor:
    """For each path, the row of the first path of its goal that has the least value."""
    rows = torch.arange(len(goal), device=goal.device)
    lowest = values == _least(values, goal, values.new_full((goals,), torch.inf))
    return _least(torch.where(lowest, rows, len(rows)), goal, rows.new_full((goals,), len(rows)))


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
    error = torch.maximum(change, 3 * indicated) + remainder + 1e-14 * found.effort
    target = solver.tolerance * torch.maximum(value, _NEGLIGIBLE * found.effort).clamp_min(floor)
    alive = value.isfinite()
    converged = alive & (error <= target)
    finer = 2 * trials.elements
    last = finer > solver.max_elements or not can_descend(solver.optimizer, finer, whole) or deadline.expired()
    finished = alive if last else converged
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
        tied &= _equal_effort(found.effort, leaders(rank, goal, len(to_beat)))
        outcome.routes[places] = _count_routes(system, trials.x[tied], goal[tied], len(to_beat))[places].maximum(
            trials.routes[won]
        )
        reasons = diagnose(system[won], mesh, solver, converged[won], error[won], remainder[won], value[won])
        for place, path, reason in zip(places.tolist(), sampled_paths(system[won], mesh), reasons, strict=True):
            outcome.paths[place], outcome.reasons[place] = path, reason

    ceiling = _least(upper, goal, to_beat)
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
    images = tied & _equal_effort(found.effort, leader)
    routes = _count_routes(system, trials.x[images], goal[images], len(to_beat))[goal].maximum(trials.routes)
    merged = going & (leader != rows) & (tied | (_apart(system, trials.x, leader) <= _SAME_ROUTE))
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


def _equal_effort(effort: Tensor, other: Tensor) -> Tensor:
    """Images under a symmetry agree in more than their action. Paths that differ only in a free timing do not."""
    return (effort - effort[other]).abs() <= 2e-3 * effort


def _count_routes(system: System, x: Tensor, goal: Tensor, goals: int) -> Tensor:
    """How many different routes each goal has among the paths x."""
    count = goal.new_zeros(goals)
    while len(x):
        count[goal] += 1
        others = _apart(system, x, leaders(torch.zeros_like(x[:, 0, 0]), goal, goals)) > _OTHER_ROUTE
        x, goal = x[others], goal[others]
    return count


def _apart(system: System, x: Tensor, other: Tensor) -> Tensor:
    """How far each path strays from the path in row `other`, as a share of its extent."""
    route = resampled(system.field, x, torch.linspace(0, 1, 12, device=x.device)) / system.field.scale
    extent = (route.amax(1) - route.amin(1)).amax(1)
    return (route - route[other]).abs().amax((1, 2)) / extent
