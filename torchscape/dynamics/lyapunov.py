"""The Lyapunov equation, for a batch of stable matrices."""

import torch
from torch import Tensor

_MOST_DOUBLINGS = 70
_SMALL = 1e-9  # of the power, whose square is what the series still lacks


def lyapunov(matrix: Tensor, load: Tensor) -> Tensor:
    """The C (B, N, N) with J C + C J^T + load = 0. It is NaN where J is not stable beyond rounding.

    The series of the Cayley transform is summed by doubling (Smith 1968), which also holds where J is defective.
    """
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    fastest, slowest = (m.abs().sum(2).amax(1) for m in (matrix, torch.linalg.inv_ex(matrix).inverse))
    shift = (fastest / slowest).sqrt()[:, None, None]
    inverse = torch.linalg.inv_ex(matrix / shift - identity).inverse
    power, total = identity + 2 * inverse, inverse @ load @ inverse.mT * (2 / shift)
    for _ in range(_MOST_DOUBLINGS):
        size = power.abs().amax((1, 2))
        if not ((size > _SMALL) & (size < 1e100)).any():
            break
        total, power = total + power @ total @ power.mT, power @ power
    return ((total + total.mT) / 2).where(size[:, None, None] <= _SMALL, torch.nan)
