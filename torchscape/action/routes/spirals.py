"""First paths that turn with the flow.

Where rotation is strong, each number of turns has a local minimum of its own, and a bent line finds only the one
with the fewest.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchscape.action.mesh import interpolate
from torchscape.action.refine import Trials
from torchscape.action.results import Solver
from torchscape.action.routes.guesses import FIRST_ELEMENTS, bent_lines, eased
from torchscape.action.system import System

_PITCHES = ((1.5, FIRST_ELEMENTS), (4.0, 2 * FIRST_ELEMENTS))  # radians for each factor e in distance, and elements
_STEPS, _SHRINKAGE = 32, 2.5
_LEAST_TURN = 0.6 * math.pi


def first_trials(
    system: System, start: Tensor, end: Tensor, goal: Tensor, solver: Solver, seed: int, **labels: Any
) -> list[Trials]:
    """Bent lines between two points, and spirals where they may help."""
    lines = Trials.of(system, bent_lines(system.field, start, end, solver.starts, seed), goal, **labels)
    return [lines, *spirals(system, start, end, goal, solver, **labels)]


def spirals(system: System, start: Tensor, end: Tensor, goal: Tensor, solver: Solver, **labels: Any) -> list[Trials]:
    """For the pairs round whose start the flow turns far enough to matter. `labels` go to `Trials.of`."""
    field = system.field
    trials: list[Trials] = []
    if field.size == 1 or solver.starts == 1 or not len(goal):
        return trials
    distance = ((end - start) / field.scale).norm(dim=1, keepdim=True)
    radii = torch.linspace(0, -_SHRINKAGE, _STEPS + 1, dtype=end.dtype, device=end.device).exp()
    for pitch, elements in _PITCHES:
        # From the end backwards: against the sideways part of the flow, and steadily towards the start.
        bearings = [(end - start) / field.scale / distance]
        for radius in radii[:-1]:
            flow = torch.nn.functional.normalize(
                field.drift(start + radius * distance * bearings[-1] * field.scale) / field.scale
            )
            sideways = flow - (flow * bearings[-1]).sum(1, keepdim=True) * bearings[-1]
            bearings.append(torch.nn.functional.normalize(bearings[-1] - pitch * _SHRINKAGE / _STEPS * sideways))
        bearing = torch.stack(bearings, 1)
        rows = (bearing[:, ::4].diff(dim=1).norm(dim=2).sum(1) > _LEAST_TURN).nonzero()[:, 0]
        if len(rows):
            offsets = torch.nn.functional.pad((bearing[rows] * radii[:, None]).flip(1), (0, 0, 1, 0))
            knots = torch.linspace(0, 1, _STEPS + 2, dtype=end.dtype, device=end.device).expand(len(rows), -1)
            nodes = interpolate(knots, offsets, eased(elements, end.device).expand(len(rows), -1))
            x = start[rows, None] + nodes * distance[rows, None] * field.scale
            x[:, -1] = end[rows]
            trials.append(Trials.of(system, x[None], goal[rows], **labels))
    return trials
