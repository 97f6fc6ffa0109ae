"""Newton steps by dense algebra, for any model on any device."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.action.functional import Sample, evaluate, sample
from torchscape.action.mesh import WORKING_POINTS, assemble, gauss_rule
from torchscape.action.optimizers.condensation import condense
from torchscape.action.system import System
from torchscape.kernels.llvm.chain import solve_chain
from torchscape.kernels.select import backend

# Damping also holds each node back, by this share of its element's stiffness. Without it, one soft direction takes a
# step far too long, and the line search then shortens the steps of all others too.
LEASH = 3e-3


@functools.cache
def _products(device: torch.device) -> tuple[Tensor, ...]:
    """Weighted products (a, b, Q) of the slopes of the basis functions and minus their values, halved."""
    rule = gauss_rule(WORKING_POINTS, device)
    values, slopes = rule.basis.split(WORKING_POINTS)
    factors = slopes, -values
    return tuple(torch.einsum("q,qa,qb->abq", rule.weights / 2, a, b) for a in factors for b in factors)


class Linearisation:
    """The Newton system at the paths x."""

    def __init__(self, system: System, x: Tensor) -> None:
        at = sample(system, x)
        force = system.force(at.x, at.momentum)
        mixed, second = system.curvature(at.x, at.momentum)
        # How the gradient changes with an element's duration, which is eliminated along with its inner nodes.
        pull = at.metric.times(at.velocity) / 2
        timing = at.gather((pull[..., None, :] @ mixed)[..., 0, :] - force, -pull)
        weighted = at.metric.times_matrix(mixed)
        matrices = at.metric.matrix(), weighted, mixed.mT @ weighted, second
        self._keep(system, at, at.gather(-force, at.momentum), timing, matrices)

    def _keep(self, system: System, at: Sample, parts: Tensor, timing: Tensor, matrices: Sequence[Tensor]) -> None:
        """The matrices are M, M A, A^T M A and d2H/dx2, for the metric M and A = d2H/dp dx."""
        (metric, weighted, squared, second), h = matrices, at.h
        self.gradient, self.load = assemble(parts), parts.permute(1, 2, 0, 3)
        self.timing = (timing * at.effort.rsqrt()[..., None] * (system.durations is None)).permute(1, 2, 0, 3)
        self.blocks = metric.expand_as(weighted), weighted, weighted.mT, squared, second.nan_to_num_(0, 0, 0)
        one = torch.ones_like(h)
        self.scales = torch.stack([1 / h, one, one, h, h], 2).repeat_interleave(WORKING_POINTS, 2)

    @staticmethod
    def action(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
        """The action of each path, and its effort."""
        return evaluate(system, x, slope=False)[:2]

    def step(self, damping: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The damped step, and the fall that its slope promises: NaN where the Hessian is not positive."""
        rows = torch.arange(len(damping), device=damping.device)[rows]
        damping = damping[rows, None, None, None]
        inertia, cross, crossed, spring = _products(damping.device)
        parts = inertia + LEASH * damping * spring, cross, crossed, spring, spring * (-2 / (1 + damping))
        weights = torch.cat(torch.broadcast_tensors(*parts), -1)
        solve = solve_chain if backend(damping.device) == "llvm" else condense
        less = self.timing[rows] / (1 + damping)
        step = solve(weights, self.scales[rows], self.blocks, rows, less, -self.load[rows])
        return step, -(self.gradient[rows] * step).sum((1, 2))
