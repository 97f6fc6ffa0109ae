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
_FEWEST_TO_SIFT = 9  # variables
_STILL, _IDLE = 1e-6, 1e-10  # of a variable's range, and of the action


@functools.cache
def _products(device: torch.device) -> tuple[Tensor, ...]:
    """Weighted products (a, b, Q) of the slopes of the basis functions and minus their values, halved."""
    rule = gauss_rule(WORKING_POINTS, device)
    values, slopes = rule.basis.split(WORKING_POINTS)
    factors = slopes, -values
    return tuple(torch.einsum("q,qa,qb->abq", rule.weights / 2, a, b) for a in factors for b in factors)


def _involved(system: System, x: Tensor, at: Sample, parts: Tensor) -> Tensor | None:
    """The variables that move on some path, or whose slope says that they should. None is all of them.

    In a large network many genes stay off all the way and act on nothing, and a step costs the cube of the rest.
    """
    if x.shape[2] < _FEWEST_TO_SIFT or x.is_cuda:  # a GPU would be waited for
        return None
    still = x.amax(1) - x.amin(1) < _STILL * system.field.scale
    noise = at.metric.entries().reciprocal().expand_as(at.x).amax((0, 2))
    fall = assemble(parts)[:, 1:-1].abs().sum(1).square() * noise * at.h.sum(1, keepdim=True)
    idle = (still & (fall < _IDLE * at.action[:, None])).all(0)
    return (~idle).nonzero()[:, 0] if idle.any() and not idle.all() else None


class Linearisation:
    """The Newton system at the paths x."""

    _among: Tensor | None = None  # the variables that take a step

    def __init__(self, system: System, x: Tensor) -> None:
        at = sample(system, x)
        force = system.force(at.x, at.momentum)
        mixed, second = system.curvature(at.x, at.momentum)
        # How the gradient changes with an element's duration, which is eliminated along with its inner nodes.
        pull = at.metric.times(at.velocity) / 2
        timing = at.gather((pull[..., None, :] @ mixed)[..., 0, :] - force, -pull)
        parts = at.gather(-force, at.momentum)
        self._among, self._size = _involved(system, x, at, parts), x.shape[2]
        mixed = self._columns(mixed)
        weighted = at.metric.times_matrix(mixed)
        metric, second = (self._columns(self._rows(matrix)) for matrix in (at.metric.matrix(), second))
        matrices = metric, self._rows(weighted), mixed.mT @ weighted, second
        self._keep(system, at, self._columns(parts), self._columns(timing), matrices)

    def _columns(self, array: Tensor) -> Tensor:
        return array if self._among is None else array.gather(-1, self._among.expand(*array.shape[:-1], -1))

    def _rows(self, matrix: Tensor) -> Tensor:
        return matrix if self._among is None else matrix.index_select(-2, self._among)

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
        promise = -(self.gradient[rows] * step).sum((1, 2))
        if self._among is not None:
            step = step.new_zeros((*step.shape[:2], self._size)).index_copy_(2, self._among, step)
        return step, promise
