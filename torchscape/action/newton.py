"""Damped Newton: N^3 for each element, and indifferent to scaling and stiffness.

The Hessian is a positive Gauss-Newton part plus terms that may not be. Dividing the latter by 1 + damping moves
between Gauss-Newton, which is safe far from the minimum, and Newton, which does not crawl near it.
"""

import functools

import torch
from torch import Tensor

from torchscape.action.condensation import solve_chain
from torchscape.action.functional import Descent, Sample, sample
from torchscape.action.mesh import DEGREE, WORKING_POINTS, assemble, contract, gauss_rule
from torchscape.action.system import System

ITERATIONS = 40
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e12
# The softest curvature, relative to Gauss-Newton, that the estimate of the remainder allows for.
_SOFTEST = 1e-3
_ORDER = [*range(1, DEGREE), 0, DEGREE]
STATS = {"its": 0, "solves": 0, "pathits": 0}


def bytes_per_element(size: int) -> int:
    return 8 * (170 * size**2 + 150 * size)


@functools.cache
def _products(device: torch.device) -> Tensor:
    """Weighted products of pairs of basis functions: slope-slope, slope-value, value-slope and value-value."""
    rule = gauss_rule(WORKING_POINTS, device)
    values, slopes = rule.basis[:, _ORDER].split(WORKING_POINTS)
    pairs = [(slopes, slopes), (slopes, values), (values, slopes), (values, values)]
    return torch.cat([torch.einsum("q,qa,qb->abq", rule.weights, a, b) for a, b in pairs], -1).flatten(0, 1)


class _Linearisation:
    def __init__(self, system: System, at: Sample) -> None:
        force = system.force(at.x, at.momentum)
        mixed, second = system.curvature(at.x, at.momentum)
        h = at.h[..., None, None]
        parts = at.gather(-force, at.momentum)
        self.gradient = assemble(parts)
        self.load = self._flat(parts)
        # How the gradient changes with an element's duration, which is eliminated along with its inner nodes.
        pull = at.metric.times(at.velocity) / 2
        timing = at.gather((pull[..., None, :] @ mixed)[..., 0, :] - force, -pull)
        self.timing = self._flat(timing) * at.effort.rsqrt()[..., None]
        cross = at.metric.times_matrix(mixed) / -2
        inertia = (at.metric.matrix() / (2 * h)).expand_as(mixed)
        self.blocks = torch.stack([inertia, cross, cross.mT, (mixed.mT @ cross) * -h])
        self.second = second.nan_to_num(0, 0, 0) * h

    @staticmethod
    def _flat(parts: Tensor) -> Tensor:
        return parts[_ORDER].permute(1, 2, 0, 3).flatten(2)

    def step(self, damping: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        trust = 1 / (1 + damping[rows])[:, None, None]
        blocks = self.blocks[:, :, rows].clone()
        blocks[3] -= self.second[:, rows] * trust[..., None]
        batch, elements, size = blocks.shape[2:5]
        nodes = DEGREE + 1
        hessian = contract(_products(blocks.device), blocks.flatten(0, 1)).unflatten(0, (nodes, nodes))
        augmented = blocks.new_empty((batch, elements, nodes * size, nodes * size + 1))
        square = augmented[..., :-1]
        square.view(batch, elements, nodes, size, nodes, size).copy_(hessian.permute(2, 3, 0, 4, 1, 5))
        timing = self.timing[rows] * trust
        square.addcmul_(timing[..., :, None], timing[..., None, :], value=-1)
        augmented[..., -1] = -self.load[rows]
        STATS["solves"] += 1
        return solve_chain(augmented, size)


def _direction(system: System, x: Tensor, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Newton step, the fall that its slope promises, and the damping that made the Hessian positive."""
    linear = _Linearisation(system, sample(system, x))
    step, definite = linear.step(damping, slice(None))
    while len(rows := (~definite & (damping < _MOST_DAMPING)).nonzero()[:, 0]):
        damping = torch.where(definite, damping, (damping * (5 + damping)).clamp_min(1e-5))
        step[rows], definite[rows] = linear.step(damping, rows)
    promise = -(linear.gradient * step).sum((1, 2))
    return step, torch.where(definite, promise, torch.nan), damping


def minimise(system: System, x: Tensor, slack: Tensor) -> Descent:
    """Descend until each path is within its slack of the minimum on this mesh."""
    result = Descent(x.clone(), torch.full_like(slack, torch.inf), slack < 0)
    rows = torch.arange(len(x), device=x.device)
    at = sample(system, x)
    action, rounding = at.action, 1e-15 * at.effort.sum(1)
    damping = torch.full_like(action, 0.01)
    for _ in range(ITERATIONS):
        STATS["its"] += 1
        STATS["pathits"] += len(x)
        step, promise, damping = _direction(system, x, damping)
        length = torch.ones_like(action)
        trial = sample(system, x + step).action
        for _ in range(8):
            failed = (
                ~(trial <= action - 0.1 * length * promise) & (length * promise > 1e-3 * slack * action)
            ).nonzero()[:, 0]
            if not len(failed):
                break
            length[failed] *= 0.35
            trial[failed] = sample(system[failed], x[failed] + length[failed, None, None] * step[failed]).action
        better = trial < action
        x = torch.where(better[:, None, None], x + length[:, None, None] * step, x)
        action = torch.where(better, trial, action)
        remainder = (promise / 2 * (damping / (1 + damping) / _SOFTEST).clamp_min(1)).nan_to_num(torch.inf, torch.inf)
        settled = remainder <= slack * action + rounding[rows]
        result.x[rows], result.remainder[rows], result.settled[rows] = x, remainder, settled
        going = (~settled & promise.isfinite() & (better | (damping < 10))).nonzero()[:, 0]
        damping = torch.where(length == 1, damping / 8, damping * 3).clamp(_LEAST_DAMPING, 100)
        if not len(going):
            break
        if len(going) < len(x):
            system, x, slack, action, damping, rows = (a[going] for a in (system, x, slack, action, damping, rows))
    return result
