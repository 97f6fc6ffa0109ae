"""The inverse Hessian of phi at fixed points: the solution C of J C + C J^T + 2 D = 0.

Matrices are (B, N, N), in variables scaled by their ranges, and NaN where there is none.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscape.action.results import Path
from torchscape.dynamics.lyapunov import lyapunov
from torchscape.kernels.field import Field

# Eigenvalues of a saddle that cancel to within this share make the equation singular.
_RESONANT = 1e-6
_NEAR_SADDLE = 0.15


def linearised(field: Field, x: Tensor) -> tuple[Tensor, Tensor]:
    """J and D at points (B, N). Where either is undefined, D is NaN and J is any stable matrix."""
    jacobian, scale = field.scaled_jacobian(x), field.scale
    diffusion = field.dense_diffusion(x) / scale[..., None, :] / scale[..., None]
    defined = (jacobian + diffusion).isfinite().all(2, True).all(1, True)
    return jacobian.where(defined, -_identity(jacobian)), diffusion.where(defined, torch.nan)


def at_attractors(field: Field, x: Tensor) -> Tensor:
    """C at hyperbolic stable points (B, N), where phi is quadratic."""
    jacobian, diffusion = linearised(field, x)
    covariance = lyapunov(jacobian, 2 * diffusion)
    variance = covariance.diagonal(dim1=1, dim2=2)
    # The noise must reach every direction, if only by way of the flow.
    correlation = covariance * variance.rsqrt()[:, None] * variance.rsqrt()[..., None]
    reached = torch.linalg.cholesky_ex((correlation - 1e-13 * _identity(jacobian)).nan_to_num(0, 0, 0)).info == 0
    reached &= (variance > _RESONANT**4 * variance.amax(1, keepdim=True)).all(1)
    return covariance.where(reached[:, None, None], torch.nan)


def at_attractor(field: Field, x: Tensor) -> np.ndarray | None:
    covariance = at_attractors(field, x[None])[0].cpu().numpy()
    return None if np.isnan(covariance).any() else covariance


def at_saddles(field: Field, paths: Sequence[Path]) -> Tensor:
    """C at the hyperbolic saddles where least-action paths end.

    Where the equation leaves something open, the direction in which the path arrives settles it.
    """
    x = torch.stack([path.x[-1] for path in paths])
    jacobian, diffusion = linearised(field, x)
    if field.model.has_curl:
        curl = torch.stack([field.alone(row).model.curl(point).detach() for row, point in enumerate(x)])
        return -torch.linalg.solve(jacobian, diffusion + curl / field.scale[..., None, :] / field.scale[..., None])
    covariance, right, free = saddle_lyapunov(jacobian, 2 * diffusion)
    for row in free.flatten(1).any(1).nonzero()[:, 0].tolist():
        mixed = free[row] @ _arrival(field.alone(row), paths[row], right[row, :, 0])[:, None] * right[row].T
        covariance[row] += mixed + mixed.T
    return covariance


def saddle_lyapunov(jacobian: Tensor, load: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The C with J C + C J^T + load = 0, where J has one unstable direction.

    The equation is split along that. Only the block that couples it to the others can be singular, when a stable
    eigenvalue cancels the unstable one. Also gives the direction (B, N, 1), and the projection onto what is left open.
    """
    (values, vectors), identity = torch.linalg.eig(jacobian), _identity(jacobian)
    rate, leading = values.real.max(1)
    rate, right = rate[:, None, None], vectors.take_along_dim(leading[:, None, None], 2).real
    left = torch.linalg.solve_ex(jacobian.mT - rate * identity + rate * right * right.mT, rate * right).result
    stable = identity - right * left.mT
    u, sizes, vt = torch.linalg.svd(jacobian + rate * identity)
    cancels = (values[..., None] + rate).abs().amin(1, keepdim=True) < _RESONANT**0.5 * rate
    free, pull = (sizes[..., None] < _RESONANT * rate) & cancels, -u.mT @ stable @ load @ left
    mixed = vt.mT @ (pull / sizes[..., None]).masked_fill(free, 0) * right.mT
    rest = lyapunov(jacobian - 2 * rate * right * left.mT, stable @ load @ stable.mT)
    whole = rest + mixed + mixed.mT - (left.mT @ load @ left / (2 * rate)) * right * right.mT
    solvable = (pull * free).abs().sum(1, keepdim=True) <= _RESONANT**0.5 * (load @ left).norm(dim=1, keepdim=True) / 2
    return whole.where(solvable, torch.nan), right, vt.mT @ (vt * free) @ stable


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _arrival(field: Field, path: Path, right: Tensor) -> Tensor:
    """The limit at the saddle of displacement over unstable momentum, by a cubic fit to the last stretch."""
    offset = ((path.x - path.x[-1]) / field.scale).cpu().numpy()
    momentum = (path.momentum * field.scale @ right).cpu().numpy()
    distance = np.linalg.norm(offset, axis=1)
    near = slice(min(np.flatnonzero(distance > _NEAR_SADDLE * distance.max())[-1], len(distance) - 8), None)
    unit = np.abs(momentum[near]).max()
    powers = (momentum[near, None] / unit) ** np.arange(1, 4)
    return right.new_tensor(np.linalg.lstsq(powers, offset[near], rcond=None)[0][0] / unit)
