"""Regions round attractors that the flow does not leave, so that a trajectory can stop as soon as it enters one."""

import torch
from torch import Tensor

from torchscape.dynamics.box import MATRIX_ENTRIES, Box
from torchscape.dynamics.starts import Sampler


class Traps:
    """Attractors are numbered in the order in which they were added."""

    def __init__(self, box: Box) -> None:
        self.box, self.count = box, 0
        self._labels = torch.empty(0, dtype=torch.long, device=box.low.device)
        self._centres = box.low.new_empty((0, 1, box.size))
        self._shapes = box.low.new_empty((0, box.size, box.size))  # each maps its ellipsoid to the unit ball

    def add_points(self, x: Tensor, eigenvalues: Tensor) -> None:
        """Add hyperbolic stable points."""
        for part, values in zip(x.split(self.box.batch), eigenvalues.split(self.box.batch), strict=True):
            self._add(part, _ellipsoids(self.box, part, values))

    def find(self, x: Tensor, depth: float = 1.0) -> Tensor:
        """The attractor that holds each point, or -1. A `depth` below 1 shrinks the traps."""
        if not len(self._labels):
            return torch.full((len(x),), -1, dtype=torch.long, device=x.device)
        found = []
        for part in x.split(max(1, MATRIX_ENTRIES // self._centres.numel())):
            radius, nearest = ((part - self._centres) @ self._shapes).square_().sum(2).min(0)
            found.append(torch.where(radius < depth**2, self._labels[nearest], -1))
        return torch.cat(found)

    def _add(self, x: Tensor, shapes: Tensor) -> None:
        self._labels = torch.cat([self._labels, self.count + torch.arange(len(x), device=x.device)])
        self._centres, self._shapes = torch.cat([self._centres, x[:, None]]), torch.cat([self._shapes, shapes])
        self.count += len(x)


def _ellipsoids(box: Box, x: Tensor, eigenvalues: Tensor) -> Tensor:
    """Half the largest level set of a quadratic Lyapunov function within which every sample of the flow descends."""
    form = _lyapunov(box.jacobian(x) * box.scale / box.scale[:, None], eigenvalues)
    weights, axes = torch.linalg.eigh(form)
    weights = (weights / weights[:, :1]).abs().nan_to_num(1e16).clamp(1, 1e16).sqrt()[:, None]
    shapes, spans = axes * weights / box.scale[:, None], (axes / weights).mT * box.scale
    # Random directions miss the few long axes of a large model, so some lean towards those.
    random = Sampler(box, 0).normal(48, box.size)
    random[::2] /= torch.arange(1, box.size + 1, device=x.device).square()
    directions = torch.cat([box.identity[:16], random / random.norm(dim=1, keepdim=True)])
    directions = torch.cat([directions, -directions])
    radius = x.new_full((len(x), 1, 1), 0.5)
    passes = torch.zeros_like(radius)
    offsets = directions @ spans
    for _ in range(40):
        points = x[:, None] + radius * offsets
        points = points.clamp_min(0) if box.nonnegative else points
        descent = (((points - x[:, None]) @ shapes) * (box.drift(points) @ shapes)).sum(2)
        holds = ~(descent > 0).any(1)[:, None, None]
        passes = torch.where(passes >= 4, passes, (passes + 1) * holds)
        if (passes >= 4).all():
            break
        radius = torch.where(passes >= 4, radius, radius / 2)
    return shapes / (4 * radius)


def _lyapunov(jacobian: Tensor, eigenvalues: Tensor) -> Tensor:
    """Solve J^T P + P J = -I up to a factor, by doubling the Cayley transform: J may be defective."""
    size = eigenvalues.abs()
    shift = (size.amax(1) * size.amin(1)).sqrt()[:, None, None]
    identity = torch.eye(jacobian.shape[-1], dtype=jacobian.dtype, device=jacobian.device)
    inverse = torch.linalg.inv_ex(jacobian / shift - identity).inverse
    power, form = identity + 2 * inverse, inverse.mT @ inverse
    for _ in range(60):
        form = form + power.mT @ form @ power
        power = power @ power
        if not power.abs().max() > 1e-4:
            break
    return torch.where(form.isfinite().all(2).all(1)[:, None, None], form, identity)
