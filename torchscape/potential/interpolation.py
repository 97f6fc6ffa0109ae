"""phi between the points of a grid in one or two variables, from its values and slopes there."""

import torch
from torch import Tensor


def within_cells(value: Tensor, slope: Tensor, shares: Tensor) -> Tensor:
    """Values at K shares of the way along each axis of each cell, as (*cells, K) or (*cells, K, K). Exact for cubics.

    `value` has one entry for each corner, and `slope` one more axis, of changes over the width of a cell.
    """
    if value.ndim == 1:
        return _straight(value, 0, shares) + _bulge(value, slope[:, 0], 0, shares)
    along_first = _straight(value, 0, shares) + _bulge(value, slope[..., 0], 0, shares)
    return _straight(along_first, 1, shares) + _straight(_bulge(value, slope[..., 1], 1, shares), 0, shares).mT


def _ends(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    cells = values.shape[axis] - 1
    return values.narrow(axis, 0, cells)[..., None], values.narrow(axis, 1, cells)[..., None]


def _straight(value: Tensor, axis: int, shares: Tensor) -> Tensor:
    return torch.lerp(*_ends(value, axis), shares)


def _bulge(value: Tensor, slope: Tensor, axis: int, shares: Tensor) -> Tensor:
    """What Hermite's cubic adds to the straight line."""
    (first, last), (leaving, arriving) = _ends(value, axis), _ends(slope, axis)
    return shares * (1 - shares) * torch.lerp(leaving - (last - first), (last - first) - arriving, shares)
