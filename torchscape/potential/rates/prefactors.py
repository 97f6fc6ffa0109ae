"""The widths of the wells, and the factors before exp(-barrier / eps) in the A-type rates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import torch

from torchscape.action.boundaries import extinct
from torchscape.action.results import RELAYED, Barrier
from torchscape.common import deadline
from torchscape.dynamics.skeleton import FixedPoints
from torchscape.kernels.field import Field
from torchscape.potential.rates import hessians

MOST_VARIABLES_FOR_WIDTHS = 500  # Hessians are dense, and cost N^3
_ENTRIES_AT_ONCE = 2**17
Item = TypeVar("Item")


def with_prefactors(
    field: Field, points: Sequence[FixedPoints], barriers: Sequence[list[Barrier]]
) -> list[tuple[dict[str, float], list[Barrier]]]:
    """For each set: ln det(H)^(-1/2) where a stable point has a Hessian H, and the barriers with prefactors."""
    widths, results = [dict[str, float]() for _ in points], [list(own) for own in barriers]

    def parts(items: list[tuple[int, Item]]) -> Iterator[tuple[Field, list[tuple[int, Item]]]]:
        at_once = max(1, _ENTRIES_AT_ONCE // field.size**2)
        for first in range(0, len(items) * (field.size <= MOST_VARIABLES_FOR_WIDTHS), at_once):
            if not deadline.overdue():
                part = items[first : first + at_once]
                yield field[torch.tensor([number for number, _ in part], device=field.device)], part

    growth = [_leading_rates(each) for each in points]
    wells = [(n, row) for n, each in enumerate(points) for row in each.stable if each.ids[row] in growth[n]]
    for own, stable in parts(wells):
        covariance = hessians.at_attractors(own, torch.stack([points[n].x[row] for n, row in stable]))
        sizes = torch.linalg.slogdet(covariance).logabsdet / 2 + own.scale.log().sum(-1)
        for (n, row), size in zip(stable, sizes.tolist(), strict=True):
            widths[n] |= {points[n].ids[row]: size} if math.isfinite(size) else {}
    direct = [
        (n, (row, b.path, growth[n][b.saddle]))
        for n, each in enumerate(barriers)
        for row, b in enumerate(each)
        if b.path and b.status != RELAYED and b.source in widths[n] and b.saddle in growth[n]
    ]
    for own, climbs in parts(direct):
        paths = [path for _, (_, path, _) in climbs]
        sign, size = torch.linalg.slogdet(hessians.at_saddles(own, paths))
        # Where a species dies out, the momentum does not vanish at the gate, and phi is not quadratic.
        quadratic = (sign < 0) & ~extinct(own, torch.stack([path.x[-1] for path in paths])).any(1)
        sizes = (size / 2 + own.scale.log().sum(-1)).where(quadratic, torch.nan)
        for (n, (row, _, rate)), size in zip(climbs, sizes.tolist(), strict=True):
            if math.isfinite(size):
                factor = math.log(rate / (2 * math.pi)) + size - widths[n][barriers[n][row].source]
                results[n][row] = replace(barriers[n][row], log_prefactor=factor)
    return list(zip(widths, results, strict=True))


def _leading_rates(points: FixedPoints) -> dict[str, float]:
    """Of the hyperbolic points."""
    columns = points.ids, points.eigenvalues[:, 0].real.tolist(), points.hyperbolic.tolist()
    return {name: rate for name, rate, usable in zip(*columns, strict=True) if usable}
