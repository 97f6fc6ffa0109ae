"""Curves that turn with the flow.

Where rotation is strong, each number of turns has a local minimum of its own, and a bent line finds only the one
with the fewest.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchscape.kernels.field import Field

_PITCHES = (1.5, 4.0)  # radians for each factor e in distance
_STEPS, _SHRINKAGE = 32, 2.5
_LEAST_TURN = 0.6 * math.pi


def spirals(field: Field, start: Tensor, end: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each pitch: the rows round whose start the flow turns far enough to matter, and their curves."""
    distance = ((end - start) / field.scale).norm(dim=1, keepdim=True)
    radii = torch.linspace(0, -_SHRINKAGE, _STEPS + 1, dtype=end.dtype, device=end.device).exp()
    for pitch in _PITCHES if field.size > 1 else ():
        # From the end backwards: against the sideways part of the flow, and steadily towards the start.
        bearings = [(end - start) / field.scale / distance]
        for radius in radii[:-1]:
            flow = normalize(field.drift(start + radius * distance * bearings[-1] * field.scale) / field.scale)
            sideways = flow - (flow * bearings[-1]).sum(1, keepdim=True) * bearings[-1]
            bearings.append(normalize(bearings[-1] - pitch * _SHRINKAGE / _STEPS * sideways))
        bearing = torch.stack(bearings, 1)
        rows = (bearing[:, ::4].diff(dim=1).norm(dim=2).sum(1) > _LEAST_TURN).nonzero()[:, 0]
        offsets = pad((bearing[rows] * radii[:, None]).flip(1), (0, 0, 1, 0))
        curves = start[rows, None] + offsets * distance[rows, None] * field[rows].scale[..., None, :]
        curves[:, -1] = end[rows]
        yield rows, curves
