"""The discrete action and its gradient.

Each element takes its best duration, so the optimisers see only the nodes: no total time has to be chosen.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.action.lagrangian import stretches
from torchscape.action.mesh import WORKING_POINTS, Rule, assemble, by_element, contract, gauss_rule
from torchscape.action.system import Metric, System


@dataclass(frozen=True)
class Sample:
    """A batch of paths at the Gauss points of a rule. Vectors have shape (Q, B, E, N)."""

    rule: Rule
    x: Tensor
    velocity: Tensor
    metric: Metric  # from here to `effort` as in `Stretches`
    residual: Tensor
    momentum: Tensor
    lagrangian: Tensor
    h: Tensor
    effort: Tensor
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
    at = stretches(system, position, slope, rule.weights, system.durations if h is None else h)
    return Sample(rule, position, slope / at.h[..., None], *at, contract(rule.weights, at.lagrangian) * at.h)


def gradient(system: System, at: Sample) -> Tensor:
    """The derivative of the action by every node, the two ends included."""
    return assemble(at.gather(-system.force(at.x, at.momentum), at.momentum))


@dataclass(frozen=True)
class Descent:
    """Where an optimiser stopped."""

    x: Tensor
    remainder: Tensor  # (B,) an estimate of how much further the action could fall on this mesh
    settled: Tensor  # (B,) whether that is within the slack, a share of the action
