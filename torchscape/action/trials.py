"""The paths that compete for each goal on one mesh, and how they compare."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchscape.action.estimate import settling_time, slowest_modes
from torchscape.action.functional import sample
from torchscape.action.mesh import DEGREE, interpolate
from torchscape.action.pairs import Pairs
from torchscape.action.routes.polylines import FEW, resampled
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES


@dataclass(frozen=True)
class Trials:
    """Paths on meshes of one size, with what is known about each."""

    x: Tensor  # (B, nodes, N)
    h: Tensor  # (B, E) the durations of a ray. Other paths have none (B, 0): each element takes its best.
    pairs: Pairs
    slowest: Tensor  # (B, 2) the slowest eigenvalue at each end, or a cycle's slowest exponent and its frequency
    previous: Tensor  # the action on the mesh before
    slack: Tensor  # the share of the action that the optimiser may leave
    stalled: Tensor
    behind: Tensor
    hits: Tensor  # how many independent starts have come to this path
    routes: Tensor  # how many different paths it stands for, which share its action

    @classmethod
    def of(cls, system: System, pairs: Pairs, x: Tensor, hits: Tensor | int) -> Trials:
        slowest = slowest_modes(system[pairs.goal.repeat_interleave(2)], x[:, [0, -1]].flatten(0, 1)).view(-1, 2)
        for side, cycles in enumerate((pairs.source, pairs.gate)):
            for row, cycle in enumerate(cycles):
                if cycle:
                    slowest[row, side].real.fill_(1 / max(settling_time(cycle), 1e-300))
                    slowest[row, side].imag.fill_(2 * math.pi / cycle.period)
        zero, unknown = torch.zeros_like(pairs.goal), torch.full_like(x[:, 0, 0], torch.inf)
        slack = torch.full_like(unknown, TOLERANCES.first_slack / (15 if x.shape[2] <= FEW else 1))
        return cls(x, x[:, :0, 0], pairs, slowest, unknown, slack, zero > 0, zero, zero + hits, zero + 1)

    @classmethod
    def joined(cls, parts: Sequence[Trials]) -> Trials:
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(torch.cat(c) if isinstance(c[0], Tensor) else Pairs.joined(c) for c in columns))  # type: ignore[arg-type]

    def __getitem__(self, rows: Tensor) -> Trials:
        rows = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
        return Trials(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def goal(self) -> Tensor:
        return self.pairs.goal

    @property
    def on_cycle(self) -> Tensor:
        """(B, 2)."""
        return self.stalled.new_tensor([[*map(bool, ends)] for ends in (self.pairs.source, self.pairs.gate)]).T

    @property
    def are_rays(self) -> bool:
        return self.h.shape[1] > 0

    @property
    def kind(self) -> tuple[int, bool]:
        """Trials of one kind share a batch."""
        return self.elements, self.are_rays

    @property
    def elements(self) -> int:
        return self.x.shape[1] // DEGREE


def least(values: Tensor, goal: Tensor, start: Tensor) -> Tensor:
    """For each path, the least value among the paths of its goal and `start`."""
    return start.scatter_reduce(0, goal, values, "amin")[goal]


def leaders(values: Tensor, goal: Tensor, goals: int) -> Tensor:
    """For each path, the row of the first path of its goal that has the least value."""
    rows = torch.arange(len(goal), device=goal.device)
    lowest = values == least(values, goal, values.new_full((goals,), torch.inf))
    return least(torch.where(lowest, rows, len(rows)), goal, rows.new_full((goals,), len(rows)))


def equal_effort(effort: Tensor, other: Tensor) -> Tensor:
    """Images under a symmetry agree in more than their action. Paths that differ only in a free timing do not."""
    return (effort - effort[other]).abs() <= 2e-3 * effort


def count_routes(system: System, x: Tensor, goal: Tensor, goals: int) -> Tensor:
    """How many different routes each goal has among the paths x."""
    count = goal.new_zeros(goals)
    while len(x):
        count[goal] += 1
        others = apart(system, x, leaders(torch.zeros_like(x[:, 0, 0]), goal, goals)) > TOLERANCES.other_route
        system, x, goal = system[others], x[others], goal[others]
    return count


def climbs_apart(system: System, x: Tensor, other: Tensor) -> Tensor:
    """As `apart`, but at even shares of the action, so that laps of a cycle, which cost nothing, do not count."""
    at = sample(system, x)
    cost, places = (
        v.movedim(0, 2).flatten(1, 2) for v in (at.lagrangian * at.rule.weights[:, None, None] * at.h, at.x)
    )
    spent, shares = cost.cumsum(1) - cost / 2, torch.linspace(0.02, 0.995, 24, dtype=x.dtype, device=x.device)
    return _strayed(system, interpolate(spent, places, spent[:, -1:] * shares), other)


def _strayed(system: System, x: Tensor, other: Tensor) -> Tensor:
    route = x / system.field.scale[..., None, :]
    return (route - route[other]).abs().amax((1, 2)) / (route.amax(1) - route.amin(1)).amax(1)


def apart(system: System, x: Tensor, other: Tensor) -> Tensor:
    """How far each path strays from the path in row `other`, as a share of its extent."""
    return _strayed(system, resampled(system.field, x, torch.linspace(0, 1, 12, device=x.device)), other)
