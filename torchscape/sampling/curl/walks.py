"""Walkers whose positions are kept: those that show where Q is needed, and those that judge it."""

import math

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.kernels.torch_walk import compile_walk
from torchscape.kernels.walk import Batch, Observables, Segment
from torchscape.sampling.steps import Sampler

_HEATS = (1, 2, 3)  # a path to a far end passes through the nearer places too
_WALKERS, _LOOKS, _RELAXATIONS = 256, 8, 3
_MOST_STRIDE = 2000
_GONE = 30  # ranges from the box
_STREAM = 2**31  # and those after it


def positions(sampler: Sampler, eps: float, dt: float, stride: int, looks: int, walkers: int, stream: int) -> Tensor:
    """(looks, walkers, N), with `stride` steps before each look. NaN once a walker blows up or the time is over."""
    integrator, start = sampler.integrator, sampler.start
    program = integrator.program(Observables(), sampler.precision(eps, dt))
    walk = compile_walk(program, sampler.device)
    batch = Batch.blank(program, start.shape[1], 0, 0, walkers, sampler.device)
    batch.x.copy_(start[torch.arange(batch.x.shape[1], device=start.device) % len(start)].T)
    parameters = torch.tensor(integrator.parameters(eps, dt), dtype=torch.float64, device=sampler.device)
    x = parameters.new_full((looks, walkers, start.shape[1]), torch.nan)
    for look in range(looks):
        if deadline.expired():
            break
        walk(batch, parameters, Segment(sampler.seed, _STREAM + stream, look * stride, stride, 1))
        x[look] = batch.x[:, :walkers].T
    low, high = integrator.model.bounds.to(x).unbind(1)
    return torch.where(((x - low).abs() < _GONE * (high - low)).all(2, keepdim=True), x, torch.nan)


def outskirts(sampler: Sampler, eps: float) -> Tensor:
    """(M, N): where walkers are soon after their start, at this noise and above it."""
    found = []
    for stream, heat in enumerate(_HEATS, 1):
        dt = sampler.longest_step(heat * eps, 0.2, sampler.start)
        stride = min(_MOST_STRIDE, math.ceil(_RELAXATIONS / sampler.slowest / _LOOKS / dt))
        found.append(positions(sampler, heat * eps, dt, stride, _LOOKS, _WALKERS, stream).flatten(0, 1))
    x = torch.cat(found)
    return x[x.isfinite().all(1)]
