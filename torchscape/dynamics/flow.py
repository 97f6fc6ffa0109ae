"""The noise-free flow at given times."""

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.trajectories import Trajectories
from torchscape.kernels.field import Field


def advance(box: Box, x: Tensor, duration: Tensor, tolerance: float, *, stiff: bool = False) -> Tensor:
    """Each of the points (M, N) after its own duration (M, 1); NaN where the flow blows up or is undefined."""
    end = torch.full_like(x, torch.nan)
    batch = Trajectories(box, x, tolerance, stiff=stiff)
    while len(batch):
        until = duration[batch.rows]
        batch.step(until)
        arrived = (batch.t >= until * (1 - 1e-15))[:, 0]
        over = arrived | ~(batch.h > 1e-15 * batch.t + 1e-100)[:, 0]
        if over.any():
            end[batch.rows[arrived]] = batch.x[arrived]
            batch.keep(~over)
    return end


def flow(field: Field, x: Tensor, times: Tensor) -> Tensor:
    """The points (M, N), which are given at times[0], at each of the K rising times, as (K, M, N)."""
    box, path = Box(field), [x]
    for duration in torch.as_tensor(times, dtype=torch.float64, device=field.device).diff():
        path.append(advance(box, path[-1], duration.expand(len(x), 1), 1e-9))
    return torch.stack(path)
