"""Newton steps by dense algebra, for any model on any device."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.action.functional import Sample, evaluate, sample
from torchscape.action.mesh import WORKING_POINTS, assemble, gauss_rule
from torchscape.action.optimizers.condensation import condense
from torchscape.action.system import System
from torchscape.kernels.llvm.builder import LANES
from torchscape.kernels.llvm.chain import solve_chain
from torchscape.kernels.select import backend

# Damping also holds each node back, by this share of its element's stiffness. Without it, one soft direction takes a
# step far too long, and the line search then shortens the steps of all others too.
LEASH = 3e-3


@functools.cache
def _products(device: torch.device) -> tuple[Tensor, ...]:
    """Weighted products (a, b, Q) of basis functions: slope-slope, slope-value, value-slope and value-value."""
    rule = gauss_rule(WORKING_POINTS, device)
    values, slopes = rule.basis.split(WORKING_POINTS)
    return tuple(torch.einsum("q,qa,qb->abq", rule.weights, a, b) for a in (slopes, values) for b in (slopes, values))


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
        (metric, weighted, squared, second), h = matrices, at.h[..., None, None]
        self.gradient, self.load = assemble(parts), parts.permute(1, 2, 0, 3)
        self.timing = (timing * at.effort.rsqrt()[..., None] * (system.durations is None)).permute(1, 2, 0, 3)
        # Written in place, since at these sizes fresh memory costs more than the arithmetic.
        self.blocks = weighted.new_empty(5 * weighted.numel() + LANES)[:-LANES].view(-1, *weighted.shape[1:])
        inertia, cross, crossed, spring, rest = self.blocks.split(WORKING_POINTS)
        torch.div(metric.expand_as(weighted), 2 * h, out=inertia)
        crossed.copy_(torch.div(weighted, -2, out=cross).mT)
        torch.mul(squared, h / 2, out=spring)
        torch.mul(second, h, out=rest).nan_to_num_(0, 0, 0)

    @staticmethod
    def action(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
        """The action of each path, and its effort."""
        return evaluate(system, x, slope=False)[:2]

    def step(self, damping: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The damped step, and the fall that its slope promises: NaN where the Hessian is not positive."""
        rows = torch.arange(len(damping), device=damping.device)[rows]
        damping = damping[rows, None, None, None]
        inertia, cross, crossed, spring = _products(damping.device)
        parts = inertia + LEASH * damping * spring, cross, crossed, spring, -spring / (1 + damping)
        weights = torch.cat(torch.broadcast_tensors(*parts), -1)
        solve = solve_chain if backend(damping.device) == "llvm" else condense
        step = solve(weights, self.blocks, rows, self.timing[rows] / (1 + damping), -self.load[rows])
        return step, -(self.gradient[rows] * step).sum((1, 2))
