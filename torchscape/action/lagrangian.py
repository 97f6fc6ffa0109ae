"""The Lagrangian, the maximum over p of p . x' - H, on stretches of path whose duration is chosen too.

A stretch is given at Q points by its place and its slope, which is the velocity times the duration. The best duration
is the one at which H averages to zero.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.action.mesh import contract
from torchscape.action.system import Metric, System

TINY = 1e-280
_ITERATIONS, _SETTLED = 60, 1e-7  # Newton's method converges quadratically, so the step after this one is rounding


class Stretches(NamedTuple):
    """Vectors are (Q, B, E, N), and the rest (B, E) unless noted."""

    metric: Metric  # twice the inverse of d2H/dp2, which for a diffusion is D^-1
    residual: Tensor  # x' - f
    momentum: Tensor
    lagrangian: Tensor  # (Q, B, E)
    h: Tensor
    effort: Tensor  # the second derivative of the cost by ln h, and the natural size of an action


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product along the last axis. On a CPU, a product with ones is faster than a short sum."""
    return (a * b).sum(-1) if a.is_cuda else (a * b) @ a.new_ones(a.shape[-1])


def stretches(system: System, x: Tensor, slope: Tensor, weights: Tensor, h: Tensor | None) -> Stretches:
    """With the durations h, or else the best ones."""
    drift, metric = system.drift(x), system.metric(x)
    weighted_slope, weighted_drift = metric.times(slope), metric.times(drift)
    # For a diffusion the cost is (a / h - 2 b + c h) / 4.
    a = contract(weights, dot(slope, weighted_slope)) + TINY
    c = contract(weights, dot(drift, weighted_drift)) + TINY
    duration = (a / c).sqrt() if h is None else h
    rate = duration.reciprocal()[..., None]
    residual, momentum = slope * rate - drift, (weighted_slope * rate).sub_(weighted_drift).mul_(0.5)
    if system.has_jumps:
        return _by_newton(system, x, slope, drift, weights, momentum, duration, h is None)
    return Stretches(
        metric, residual, momentum, dot(residual, momentum) / 2, duration, (a / duration + c * duration) / 4
    )


def _by_newton(
    system: System, x: Tensor, slope: Tensor, drift: Tensor, weights: Tensor, p: Tensor, h: Tensor, free: bool
) -> Stretches:
    """Solve dH/dp = slope / h at each point, and for `free` durations the mean of H = 0 along with it."""
    rates, changes = system.field.jumps(x)

    def along(vector: Tensor) -> Tensor:
        return dot(changes, vector[..., None, :])

    def reach(step: Tensor) -> Tensor:
        return along(step).abs().amax(-1, keepdim=True) + TINY

    p = p * (reach(p).log1p() / reach(p))
    for _ in range(_ITERATIONS):
        work, velocity = along(p), slope / h[..., None]
        excess = rates * work.expm1()
        metric = Metric.of(changes.mT @ (changes * (rates + excess)[..., None]) / 2, False)
        miss, pull = velocity - drift - (excess[..., None] * changes).sum(-2), metric.times(velocity) / 2
        step, effort = metric.times(miss) / 2, contract(weights, dot(velocity, pull)) + TINY
        lagrangian = dot(p, velocity - drift) - (excess - rates * work).sum(-1) + dot(miss, step) / 2
        faster = torch.zeros_like(h)
        if free:
            faster = (contract(weights, lagrangian - dot(p + step, velocity)) / effort).clamp(-0.5, 0.5)
            step = step + faster[..., None] * pull
        if not (unsettled := (reach(step)[..., 0] > _SETTLED) | (faster.abs() > _SETTLED)).any():
            break
        p, h = p + step * (reach(step).log1p() / reach(step)), h / (1 + faster)
    # No mixture of jumps gives the velocity of a point that has not settled.
    lagrangian = lagrangian.masked_fill(unsettled & (reach(step)[..., 0] > 1e-3), torch.nan)
    return Stretches(metric, velocity - drift, p + step, lagrangian, h, effort * h)
