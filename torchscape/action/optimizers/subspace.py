"""Newton steps within a few directions of a large model, at a cost that is linear in N.

Where one variable drives thousands, moving it is cheap only if they all follow, and L-BFGS crawls along that narrow
valley. But such a path, and the gradient along it, each span only a few directions of space. Newton's matrix is
formed in those, which are chosen afresh for each step.
"""

import torch
from torch import Tensor

from torchscape.action.functional import Descent, Sample, gradient, sample
from torchscape.action.mesh import assemble
from torchscape.action.optimizers import newton
from torchscape.action.optimizers.linearise import Linearisation
from torchscape.action.optimizers.precondition import whiten
from torchscape.action.system import System
from torchscape.common.devices import eigh
from torchscape.common.memory import chunk_bytes

_FROM_PATH, _FROM_GRADIENT = 8, 3  # directions
_WORKING_COPIES = 8
_NUDGE = 1e-7  # of a variable's range, for differences


def _principal(vectors: Tensor, count: int, known: Tensor) -> Tensor:
    """Adds to orthonormal rows (B, R, N) the `count` directions that best hold what they miss of vectors (B, K, N)."""
    vectors = (vectors - vectors @ known.mT @ known).nan_to_num_(0, 0, 0)
    weights = eigh(vectors @ vectors.mT)[1][..., -count:].flip(2)
    return torch.linalg.qr(torch.cat([known, weights.mT @ vectors], 1).mT).Q.mT


def _directions(at: Sample, x: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal rows (B, R, N) for paths and their gradients, and the units (B, 1, N) of the noise they are in."""
    unit = at.metric.entries().expand_as(at.x)[0].nanmean(1, keepdim=True).rsqrt()
    along = _principal((x - x[:, :1])[:, :: max(1, x.shape[1] // 32)] / unit, _FROM_PATH, x[:, :0])
    return _principal(slope[:, 1:-1] * unit, _FROM_GRADIENT, along), unit


def _velocity(system: System, x: Tensor, p: Tensor) -> Tensor:
    """dH/dp, less any part that does not depend on x."""
    field, drift = system.field, system.drift(x)
    if field.model.constant_noise:
        return drift
    return drift + 2 * (
        field.diffusion(x) * p if field.model.diagonal_noise else (field.diffusion(x) @ p[..., None])[..., 0]
    )


class _Projected(Linearisation):
    """The Newton system in those directions. Differences along each stand in for the Jacobian."""

    def __init__(self, system: System, x: Tensor) -> None:
        at = sample(system, x)
        force, velocity = system.force(at.x, at.momentum), _velocity(system, at.x, at.momentum)
        parts = at.gather(-force, at.momentum)
        self._basis = basis = torch.mul(*_directions(at, x, assemble(parts)))
        directions = basis.transpose(0, 1)[:, :, None]
        nudge = _NUDGE / (directions / system.field.scale[..., None, :]).abs().amax(3, keepdim=True)
        pull = at.metric.times(at.velocity) / 2

        def within(vectors: Tensor) -> Tensor:
            return torch.einsum("qben,brn->qber", vectors, basis)

        def matrices(x: Tensor, p: Tensor, velocity: Tensor, force: Tensor, pull: Tensor) -> Tensor:
            """For some of the points (B, M, N). The directions take the place of the Gauss points in the first axis."""
            beside, metric = x + nudge * directions, system.metric(x[None])
            p = p.expand_as(beside)
            mixed = _velocity(system, beside, p).sub_(velocity).div_(nudge)
            weighted = metric.times(mixed)
            bent = within(system.force(beside, p).sub_(force)) / nudge
            products = [torch.einsum("qben,rben->qber", other, mixed) for other in (weighted, pull[None])]
            return torch.cat([within(metric.times(directions)).expand_as(bent), within(weighted), bent, *products])

        at_once = max(1, chunk_bytes(x.device) // (_WORKING_COPIES * basis.nbytes))
        given = (v.transpose(0, 1).flatten(1, 2).split(at_once, 1) for v in (at.x, at.momentum, velocity, force, pull))
        found = torch.cat(list(map(matrices, *given)), 2).unflatten(2, (len(at.x), -1)).permute(2, 1, 3, 4, 0)
        inertia, cross, second, spring, pulled = found.split(len(directions), -1)
        timing = at.gather(pulled[..., 0] - within(force), -within(pull))
        self._keep(system, at, within(parts), timing, (inertia, cross, spring, (second + second.mT) / 2))

    def step(self, damping: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        step, promise = super().step(damping, rows)
        return step @ self._basis[rows], promise


def minimise(system: System, x: Tensor, slack: Tensor) -> Descent:
    """Newton's remainder knows only of those directions, so that of L-BFGS is added for the rest of the gradient."""
    found = newton.minimise(system, x, slack / 2, _Projected)
    at = sample(system, found.x)
    slope, problem = gradient(system, at), whiten(system, found.x)
    basis, unit = _directions(at, found.x, slope)
    rest = slope - (slope * unit) @ basis.mT @ basis / unit
    remainder = found.remainder + problem.remainder(problem.whitened(rest))
    return Descent(found.x, remainder.nan_to_num(torch.inf, torch.inf), remainder <= slack * at.action)
