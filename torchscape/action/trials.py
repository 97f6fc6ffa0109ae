"""The paths that compete for each goal on one mesh, and how they compare."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchscape.action.estimate import slowest_modes
from torchscape.action.mesh import DEGREE
from torchscape.action.routes.polylines import FEW, resampled
from torchscape.action.system import System

SAME_ROUTE, _OTHER_ROUTE = 0.02, 0.1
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
        others = apart(system, x, leaders(torch.zeros_like(x[:, 0, 0]), goal, goals)) > _OTHER_ROUTE
        x, goal = x[others], goal[others]
    return count


def apart(system: System, x: Tensor, other: Tensor) -> Tensor:
    """How far each path strays from the path in row `other`, as a share of its extent."""
    route = resampled(system.field, x, torch.linspace(0, 1, 12, device=x.device)) / system.field.scale
    extent = (route.amax(1) - route.amin(1)).amax(1)
    return (route - route[other]).abs().amax((1, 2)) / extent
