"""The noise-free flow at given times."""

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate.steppers import implicit_step
from torchscape.dynamics.integrate.trajectories import Integration
from torchscape.dynamics.recurrence import Trajectory

_MOST_STEPS = 20_000


def advance(box: Box, x: Tensor, duration: Tensor, tolerance: float, *, stiff: bool = False) -> Tensor:
    """Each of the points (M, N) after its own duration (M, 1); NaN where the flow blows up or is undefined."""
    end = torch.full_like(x, torch.nan)
    batch = Integration(box, x, tolerance, stiff=stiff)
    while len(batch) and batch.steps < _MOST_STEPS:
        until = duration[batch.rows]
        batch.step(until)
        arrived = (batch.t >= until * (1 - 1e-15))[:, 0]
        over = arrived | ~(batch.h > 1e-15 * batch.t + 1e-100)[:, 0]
        if over.any():
            end[batch.rows[arrived]] = batch.x[arrived]
            batch.keep(~over)
    return end


def sample(box: Box, trajectory: Trajectory, times: Tensor, stiff: bool) -> Tensor:
    """The places (K, N) of an accurate trajectory's trajectory at rising times, of which the first is its start."""
    if stiff:
        # torchdiffeq has no adaptive implicit method, so step from the trajectory's own points.
        before = torch.searchsorted(trajectory.t, times, right=True) - 1
        x, h = trajectory.x[before], (times - trajectory.t[before]).clamp_min(1e-200)[:, None]
        return implicit_step(box, x, box.drift(x), h).x
    with torch.device("cpu"):  # its import makes tensors
        from torchdiffeq import odeint  # slow to import, and most models have no cycle

    unit = box.magnitude(trajectory.x).amax(0)
    moved = odeint(
        lambda _, y: box.drift(torch.addcmul(trajectory.x[:1], y, unit)) / unit * times[-1],
        torch.zeros_like(trajectory.x[:1]),
        times / times[-1],
        rtol=1e-10,
        atol=1e-10,
    )
    return torch.addcmul(trajectory.x[0], moved[:, 0], unit)
