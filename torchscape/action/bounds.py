"""A polyline is a path too, so its action bounds the answer from above, whatever the exact solver made of it."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchscape.action.diagnosis import UPPER_BOUND, Cause, leaves_domain
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.results import Path
from torchscape.action.routes.minima import Minima
from torchscape.action.routes.polylines import segments
from torchscape.action.routes.relax import relax
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.action.trials import leaders
from torchscape.common import deadline
from torchscape.common.batches import by_length, padded

_PIECES = 8  # of each segment, so that none steps over a ridge
_ENTRIES_AT_ONCE = 2**20


def beating(system: System, pairs: Pairs, routes: Minima, outcome: Outcome, floor: float) -> tuple[Tensor, Tensor]:
    """The pairs whose best polyline is lower than their goal, and those actions, erring upwards."""

    def beats(rows: Tensor, action: Tensor) -> Tensor:
        goal = pairs.goal[rows]
        margin = (TOLERANCES.beats * action.clamp_min(floor) + 3 * outcome.error[goal]).where(
            outcome.converged[goal], 0
        )
        return action.isfinite() & ~(pairs.offset[rows] + action + margin >= outcome.value[goal])

    rows = torch.arange(len(pairs) * (system.eps is None), device=pairs.goal.device)  # finite noise adds a drift
    rows = rows[beats(rows, routes.action[rows, 0])]
    action, doubt = routes.action[rows, 0], routes.doubt[rows, 0]
    if len(rows) and not deadline.overdue():
        found = relax(system[pairs.goal[rows]], _cut_up(routes.x[rows, 0]), 0)
        action, doubt = found.action, (found.action - found.rough).abs()
    still = beats(rows, action + 2 * doubt)
    return rows[still], (action + 2 * doubt)[still]


def keep_polylines(system: System, pairs: Pairs, routes: Minima, outcome: Outcome, floor: float) -> None:
    """A goal that a polyline beats takes that as its path, and is unconverged."""
    rows, action = beating(system, pairs, routes, outcome, floor)
    value, goal = pairs.offset[rows] + action, pairs.goal[rows]
    best = leaders(value, goal, len(outcome.value)) == torch.arange(len(rows), device=rows.device)
    if system.field.model.nonnegative and not system.walled and not deadline.expired():
        # A path that goes below zero stays, for the caller to see and to solve again between walls.
        best &= ~below_zero(system, outcome, goal)
    rows, action, value, goal = (column[best] for column in (rows, action, value, goal))
    if deadline.expired():
        for place in pairs.goal[outcome.value[pairs.goal].isnan()].tolist():
            outcome.reasons[place] = Cause.STOPPED.reason()
    if not len(rows):
        return
    paths = [None] * len(rows) if deadline.overdue() else _as_paths(system[goal], routes.x[rows, 0], action)
    for place, path in zip(goal.tolist(), paths, strict=True):
        if not outcome.reasons[place].endswith(UPPER_BOUND):
            cause = Cause.STOPPED if deadline.expired() else Cause.LOST_ROUTE
            outcome.reasons[place] = f"{cause.reason()} {UPPER_BOUND}"
        outcome.paths[place] = path
    outcome.value[goal], outcome.to_beat[goal] = value, value + TOLERANCES.beats * action.clamp_min(floor)
    outcome.error[goal], outcome.converged[goal], outcome.origin[goal] = torch.inf, False, pairs.origin[rows]


def below_zero(system: System, outcome: Outcome, goals: Tensor) -> Tensor:
    """On the paths of which of these goals a concentration is negative."""
    paths = {row: path.x for row, goal in enumerate(goals.tolist()) if (path := outcome.paths[goal])}
    outside = torch.zeros_like(goals, dtype=torch.bool)
    for rows in by_length({row: x.numel() for row, x in paths.items()}, _ENTRIES_AT_ONCE):
        outside[rows] = leaves_domain(system.field[goals[rows]], padded([paths[row] for row in rows]))
    return outside


def _cut_up(x: Tensor) -> Tensor:
    return interpolate(x.mT, (x.shape[1] - 1) * _PIECES + 1, mode="linear", align_corners=True).mT


def _as_paths(system: System, x: Tensor, action: Tensor) -> list[Path]:
    """Polylines (B, K, N) of these actions, sampled at their ends and at the middle of each piece."""
    middle, _, _, duration, momentum, cost = segments(system, _cut_up(x))
    weight, cost = (pad(values[..., 0].nan_to_num(0), (1, 1)) for values in (duration, cost))
    spent = (cost.cumsum(1) - cost / 2) * (action / cost.sum(1)).nan_to_num(0, 0)[:, None]
    places = torch.cat([x[:, :1], middle, x[:, -1:]], 1)
    momentum = torch.cat([momentum[:, :1], momentum, momentum[:, -1:]], 1)
    return [
        Path(*fields) for fields in zip(weight.cumsum(1) - weight / 2, places, momentum, spent, weight, strict=True)
    ]
