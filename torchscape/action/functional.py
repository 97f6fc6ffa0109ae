"""The discrete action and its gradient.

An element of duration h costs (A / h - 2 B + C h) / 4, where A, B and C depend on its nodes alone. The best
duration is therefore sqrt(A / C), and the optimisers see only the nodes: no total time has to be chosen.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.action.mesh import WORKING_POINTS, Rule, assemble, by_element, contract, gauss_rule
from torchscape.action.system import Metric, System

TINY = 1e-280


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product along the last axis. A product with ones is faster than `sum` on a short axis."""
    return (a * b) @ a.new_ones(a.shape[-1])


@dataclass(frozen=True)
class Sample:
    """A batch of paths at the Gauss points of a rule. Vectors have shape (Q, B, E, N)."""

    rule: Rule
    metric: Metric
    x: Tensor
    velocity: Tensor
    residual: Tensor  # x' - f
    momentum: Tensor  # D^-1 (x' - f) / 2
    h: Tensor  # (B, E)
    effort: Tensor  # (B, E) (A / h + C h) / 4: the second derivative by ln h, and the natural size of an action
    cost: Tensor  # (B, E)

    @property
    def action(self) -> Tensor:
        """(B,), infinite where the drift or the metric is undefined."""
        return self.cost.sum(1).nan_to_num(torch.inf, torch.inf)

    def gather(self, on_values: Tensor, on_slopes: Tensor) -> Tensor:
        """Integrate against the basis and its slope, giving (DEGREE + 1, B, E, N)."""
        return contract(self.rule.weighted, torch.cat([on_values * self.h[..., None], on_slopes]))


def sample(system: System, x: Tensor, h: Tensor | None = None, points: int = WORKING_POINTS) -> Sample:
    """Evaluate paths with the given durations, or with the best ones."""
    rule = gauss_rule(points, x.device)
    nodes = by_element(x)
    # Working from each element's first node keeps short elements clear of rounding.
    offset, slope = contract(rule.basis, nodes - nodes[0]).split(points)
    position = offset + nodes[0]
    drift, metric = system.drift(position), system.metric(position)
    weighted_slope, weighted_drift = metric.times(slope), metric.times(drift)
    a = contract(rule.weights, dot(slope, weighted_slope)) + TINY
    c = contract(rule.weights, dot(drift, weighted_drift)) + TINY
    if h is None:
        h = (a / c).sqrt() if system.durations is None else system.durations
    rate = h.reciprocal()[..., None]
    velocity = slope * rate
    residual = velocity - drift
    momentum = (weighted_slope * rate).sub_(weighted_drift).mul_(0.5)
    cost = contract(rule.weights, dot(residual, momentum)) * (0.5 * h)
    return Sample(rule, metric, position, velocity, residual, momentum, h, (a / h + c * h) / 4, cost)


def gradient(system: System, at: Sample) -> Tensor:
    """The derivative of the action by every node, the two ends included."""
    return assemble(at.gather(-system.force(at.x, at.momentum), at.momentum))


@dataclass(frozen=True)
class Descent:
    """Where an optimiser stopped."""

    x: Tensor
    remainder: Tensor  # (B,) an estimate of how much further the action could fall on this mesh
    settled: Tensor  # (B,) whether that is within the slack, a share of the action
