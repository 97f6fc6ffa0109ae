"""How the flow carries small displacements along a trajectory."""

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate.flow import advance
from torchscape.dynamics.recurrence import Trajectory, extent, within_steps
from torchscape.dynamics.starts import Sampler

# Hairer and Wanner's L-stable, singly diagonal method of order 4: the times of the stages, and their weights.
_DIAGONAL = 1 / 4
_TIMES = (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1.0)
_WEIGHTS = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_TWINS, _TWIN_GAP = 9, 1e-6


def monodromy(box: Box, trajectory: Trajectory, unit: Tensor) -> Tensor:
    """The derivative of a trajectory's end by its start, with both measured in `unit`."""
    places, h = within_steps(box, trajectory, trajectory.t.new_tensor(_TIMES)), trajectory.t.diff()[:, None, None]
    total, at_once = box.identity, max(1, box.batch // 4)
    for stages, lengths in zip(places.split(at_once), h.split(at_once), strict=True):
        slopes: list[Tensor] = []
        for x, weights in zip(stages.unbind(1), _WEIGHTS, strict=True):
            known = sum((weight * slope for weight, slope in zip(weights, slopes, strict=True)), box.identity)
            matrix = box.identity - _DIAGONAL * lengths * box.jacobian(x) * (unit / unit[:, None])
            steps = torch.linalg.solve_ex(matrix, known.expand_as(matrix)).result
            slopes.append((steps - known) / _DIAGONAL)
        while len(steps) > 1:
            even = len(steps) // 2 * 2
            steps = torch.cat([steps[1:even:2] @ steps[:even:2], steps[even:]])
        total = steps[0] @ total
    return total


def is_chaotic(box: Box, trajectory: Trajectory, stiff: bool) -> bool:
    """Whether most close neighbours of a trajectory's points part from them to the size of the whole in half its time."""
    x, unit = trajectory.x[:: max(1, len(trajectory.x) // _TWINS)][:_TWINS], extent(box, trajectory.x)
    twins = x + _TWIN_GAP * unit * Sampler(box, 0).uniform(*x.shape)
    duration = ((trajectory.t[-1] - trajectory.t[0]) / 2).expand(2 * len(x), 1)
    ends, twin_ends = advance(box, torch.cat([x, twins]), duration, 1e-7, stiff=stiff).chunk(2)
    return bool(((ends - twin_ends) / unit).abs().amax(1).median() > 1e4 * _TWIN_GAP)
