"""Whether a Q is exact, and the constant ones that are.

f = -(D + Q) grad phi holds for some phi exactly where (D + Q)^-1 f has a symmetric Jacobian. That can be tested at
any point without knowing phi.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.kernels.field import Field

EXACT = 1e-6
_MATRIX_ENTRIES = 2**19


def probes(field: Field, count: int, seed: int = 0) -> Tensor:
    """Points all over the box, at which the drift and the noise are defined."""
    shares = torch.rand(
        (count, field.size), generator=torch.Generator(CPU).manual_seed(seed), dtype=torch.float64, device=CPU
    )
    x = torch.lerp(field.low, field.high, shares.to(field.device))
    if field.model.nonnegative and (physical := (field.model.expand(x) >= 0).all(1)).sum() > 1:
        x = x[physical]
    return x[field.drift(x).isfinite().all(1) & field.diffusion(x).flatten(1).isfinite().all(1)]


def hessians(field: Field, x: Tensor, curl: Tensor, slopes_times: Callable[[Tensor], Tensor] | None = None) -> Tensor:
    """The Jacobians of (D + Q)^-1 f, with each variable measured in units of its own noise.

    `slopes_times(v)[m, i, j]` is the sum over k of d Q_ik / d x_j times v_k.
    """
    diffusion = field.dense_diffusion(x)
    matrix, noise = diffusion + curl, diffusion.diagonal(dim1=1, dim2=2).sqrt()
    pull = torch.linalg.solve_ex(matrix, field.drift(x)).result
    change = field.jacobian(x) if field.model.constant_noise else field.curvature(x, -pull / 2)[0]
    change = change - slopes_times(pull) if slopes_times else change
    return torch.linalg.solve_ex(matrix, change).result * noise[:, None] * noise[..., None]


def asymmetry(field: Field, x: Tensor, curl: Tensor, slopes: Tensor | None = None) -> float:
    """The largest share that the antisymmetric part has in those. `slopes[m, i, k, j]` is d Q_ik / d x_j."""
    hessian = hessians(field, x, curl, None if slopes is None else partial(torch.einsum, "mikj,mk->mij", slopes))
    shares = (hessian - hessian.mT).norm(dim=(1, 2)) / (2 * hessian.norm(dim=(1, 2)) + 1e-300)
    return float(shares.nan_to_num(1).max()) if len(x) else 1.0


def lowest_order(jacobian: Tensor, diffusion: Tensor) -> Tensor:
    """The Q that solves J Q + Q J^T = J D - D J^T at one point. It is exact at a fixed point."""
    from scipy.linalg import solve_sylvester

    noise = diffusion.diagonal().sqrt()
    j, d = (jacobian * noise / noise[:, None]).cpu().numpy(), (diffusion / noise / noise[:, None]).cpu().numpy()
    curl = solve_sylvester(j, j.T, j @ d - d @ j.T) if np.isfinite(j).all() and np.isfinite(d).all() else 0 * d
    return jacobian.new_tensor((curl - curl.T) / 2) * noise * noise[:, None]


def constant_curl(field: Field) -> tuple[Tensor, float]:
    """The best of zero and the lowest order at a few points, with its asymmetry."""
    x = probes(field, min(256, max(4, _MATRIX_ENTRIES // field.size**2)))
    best = x.new_zeros((field.size, field.size))
    least = asymmetry(field, x, best) if field.size > 1 else 0.0
    for point in x[:3]:
        if least > EXACT:
            curl = lowest_order(field.jacobian(point), field.dense_diffusion(point))
            if (residual := asymmetry(field, x, curl)) < least:
                best, least = curl, residual
    return best, least
