"""Newton steps by batched dense algebra, for any model on any device."""

import functools

import torch
from torch import Tensor

from torchscape.action.functional import sample
from torchscape.action.mesh import DEGREE, INNER_FIRST, WORKING_POINTS, assemble, contract, gauss_rule
from torchscape.action.optimizers.condensation import solve_chain
from torchscape.action.system import System

# Damping also holds each node back, by this share of its element's stiffness. Without it, one soft direction takes a
# step far too long, and the line search then shortens the steps of all others too.
LEASH = 3e-3


@functools.cache
def _products(device: torch.device) -> Tensor:
    """Weighted products of pairs of basis functions: slope-slope, slope-value, value-slope and value-value."""
    rule = gauss_rule(WORKING_POINTS, device)
    values, slopes = rule.basis[:, INNER_FIRST].split(WORKING_POINTS)
    pairs = [(slopes, slopes), (slopes, values), (values, slopes), (values, values)]
    return torch.cat([torch.einsum("q,qa,qb->abq", rule.weights, a, b) for a, b in pairs], -1).flatten(0, 1)


class Linearisation:
    """The Newton system at the paths x."""

    def __init__(self, system: System, x: Tensor) -> None:
        at = sample(system, x)
        force = system.force(at.x, at.momentum)
        mixed, second = system.curvature(at.x, at.momentum)
        h = at.h[..., None, None]
        parts = at.gather(-force, at.momentum)
        self.gradient = assemble(parts)
        self.load = self._flat(parts)
        # How the gradient changes with an element's duration, which is eliminated along with its inner nodes.
        pull = at.metric.times(at.velocity) / 2
        timing = at.gather((pull[..., None, :] @ mixed)[..., 0, :] - force, -pull)
        self.timing = self._flat(timing) * at.effort.rsqrt()[..., None] * (system.durations is None)
        cross = at.metric.times_matrix(mixed) / -2
        inertia = (at.metric.matrix() / (2 * h)).expand_as(mixed)
        self.blocks = torch.stack([inertia, cross, cross.mT, (mixed.mT @ cross) * -h])
        self.second = second.nan_to_num(0, 0, 0) * h

    @staticmethod
    def action(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
        """The action of each path, and its effort."""
        at = sample(system, x)
        return at.action, at.effort.sum(1)

    @staticmethod
    def _flat(parts: Tensor) -> Tensor:
        return parts[INNER_FIRST].permute(1, 2, 0, 3).flatten(2)

    def step(self, damping: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The damped step, and the fall that its slope promises: NaN where the Hessian is not positive."""
        trust = 1 / (1 + damping[rows])[:, None, None]
        blocks = self.blocks[:, :, rows].clone()
        blocks[3] -= self.second[:, rows] * trust[..., None]
        blocks[3] += blocks[0] * (LEASH * damping[rows])[:, None, None, None]
        batch, elements, size = blocks.shape[2:5]
        nodes = DEGREE + 1
        hessian = contract(_products(blocks.device), blocks.flatten(0, 1)).unflatten(0, (nodes, nodes))
        augmented = blocks.new_empty((batch, elements, nodes * size, nodes * size + 1))
        square = augmented[..., :-1]
        square.view(batch, elements, nodes, size, nodes, size).copy_(hessian.permute(2, 3, 0, 4, 1, 5))
        timing = self.timing[rows] * trust
        square.addcmul_(timing[..., :, None], timing[..., None, :], value=-1)
        augmented[..., -1] = -self.load[rows]
        step, definite = solve_chain(augmented, size)
        return step, torch.where(definite, -(self.gradient[rows] * step).sum((1, 2)), torch.nan)
