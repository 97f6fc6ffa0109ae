"""The discrete action and its gradient.

Each element takes its best duration, so the optimisers see only the nodes: no total time has to be chosen.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.action.graphs import action_program
from torchscape.action.lagrangian import dot, stretches
from torchscape.action.mesh import (
    CHECKING_POINTS,
    DEGREE,
    WORKING_POINTS,
    Rule,
    assemble,
    at_points,
    contract,
    gauss_rule,
)
from torchscape.action.system import Metric, System
from torchscape.kernels.scan import ScanProgram
from torchscape.kernels.select import scan_for

_MOST_COMPILED_ON_CPU = 100  # variables. Beyond them tensor operations are as quick, and compiling takes seconds.
_COARSEST = 0.0015  # of the action. On a worse mesh a path has yet to find its route.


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
    position, slope = at_points(rule.basis, x)
    at = stretches(system, position, slope, rule.weights, system.durations if h is None else h)
    return Sample(rule, position, slope / at.h[..., None], *at, contract(rule.weights, at.lagrangian) * at.h)


def gradient(system: System, at: Sample) -> Tensor:
    """The derivative of the action by every node, the two ends included."""
    return assemble(at.gather(-system.force(at.x, at.momentum), at.momentum))


def checked(system: System, x: Tensor) -> tuple[Sample, Tensor]:
    """Paths on the finer rule, and the error (B, E) of each element.

    That is the change of quadrature, and the part of the residual that the polynomials cannot follow.
    """
    working = sample(system, x)
    fine = sample(system, x, working.h, CHECKING_POINTS)
    modes = dot(contract(fine.rule.unresolved, fine.residual), contract(fine.rule.unresolved, fine.momentum))
    return fine, modes.abs().sum(0) * fine.h / 2 + (fine.cost - working.cost).abs()


def resolution(system: System, x: Tensor) -> Tensor:
    """The share of its action to which each mesh is worth minimising.

    Below its own error an optimiser only slides the elements along the path, which is a crawl. Splitting them is not.
    """
    fine, errors = checked(system, x)
    return (errors.sum(1) / fine.action).nan_to_num(0, 0, 0).clamp_max(_COARSEST)


class Evaluation(NamedTuple):
    action: Tensor  # (B,), not finite where the drift or the metric is undefined
    effort: Tensor  # (B,)
    gradient: Tensor | None  # (B, nodes, N)


def element_rows(x: Tensor) -> Tensor:
    """Nodes (B, E * DEGREE + 1, N) as (B, E, (DEGREE + 1) * N)."""
    return x.flatten(1).unfold(1, (DEGREE + 1) * x.shape[2], DEGREE * x.shape[2])


@functools.cache
def _rule_rows(device: torch.device) -> Tensor:
    """The working rule as a chain, with a link for each point."""
    rule = gauss_rule(WORKING_POINTS, device)
    return torch.nn.functional.pad(
        torch.cat([*rule.basis.split(WORKING_POINTS), rule.weights[:, None]], 1), (0, 0, 0, 1)
    )


def scan_elements(
    system: System, x: Tensor, program: Callable[..., ScanProgram], repeats: tuple[int, ...], *more: Tensor
) -> Tensor:
    """The carry (B, E, width) of a program that is built on `Element`. `more` (B,) begin its own part of that."""
    rows, held = element_rows(x), system.durations
    columns = [x[:, :1, 0] if held is None else held, *(each[:, None] for each in more)]
    if more or held is not None:
        rows = torch.cat([rows, *(column[..., None].expand(*rows.shape[:2], 1) for column in columns)], 2)
    chains = _rule_rows(x.device).expand(rows.shape[:2].numel(), -1, -1)
    scan = scan_for(system.field, rows.shape[:2], program)
    return scan(chains, rows.flatten(0, 1), (1, held is None, *repeats))[1].unflatten(0, rows.shape[:2])


def evaluate(system: System, x: Tensor, *, slope: bool) -> Evaluation:
    """What the optimisers see of paths. For equations it is one kernel."""
    repays = x.is_cuda or x.shape[2] <= _MOST_COMPILED_ON_CPU
    if not (system.compiles and repays) or system.has_jumps or system.eps is not None:
        at = sample(system, x)
        return Evaluation(at.action, at.effort.sum(1), gradient(system, at) if slope else None)
    carry, width = scan_elements(system, x, action_program, (1, slope)), (DEGREE + 1) * x.shape[2]
    parts, sums = carry[..., :width], carry[..., width + 1 : width + 3].sum(1)
    return Evaluation(
        sums[:, 0], sums[:, 1], assemble(parts.unflatten(2, (DEGREE + 1, -1)).movedim(2, 0)) if slope else None
    )


@dataclass(frozen=True)
class Descent:
    """Where an optimiser stopped."""

    x: Tensor
    remainder: Tensor  # (B,) an estimate of how much further the action could fall on this mesh
    settled: Tensor  # (B,) whether that is within the slack, a share of the action
