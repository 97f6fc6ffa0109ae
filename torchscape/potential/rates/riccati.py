"""Long steps of the Riccati equation H' = -S - A^T H - H A - 2 H D H, for coefficients that are held constant.

A step is kept in the form H -> (Q + E^T (H + G)^-1 E)^-1, whose matrices stay bounded however stiff A is. It is
built from a tiny step by doubling.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_DOUBLINGS = 60


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_ex(matrix, right).result


def _log_size(matrix: Tensor) -> Tensor:
    return torch.linalg.slogdet(matrix).logabsdet


def _pade(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The denominator and numerator of an approximation to exp, good to 0.2% for eigenvalues up to 1."""
    even = matrix @ matrix / 12
    even.diagonal(dim1=-2, dim2=-1).add_(1)
    return even.sub(matrix, alpha=0.5), even.add(matrix, alpha=0.5)


class Step(NamedTuple):
    e: Tensor
    g: Tensor
    q: Tensor
    log_size: Tensor  # the integral of trace(A), less ln |det e|. The two are huge and nearly cancel.

    @classmethod
    def of(cls, a: Tensor, s: Tensor, d: Tensor, time: Tensor) -> Step:
        """For matrices (..., N, N) and times (...)."""
        size, span = a.shape[-1], time[..., None, None]
        flow = torch.cat([torch.cat([-a.mT, -s], -1), torch.cat([2 * d, a], -1)], -2) * span
        fastest = ((a * span).abs().sum(-1).amax(-1) + ((s @ d).abs().sum(-1).amax(-1)).sqrt() * time).nan_to_num(0, 0)
        doublings = min(_MOST_DOUBLINGS, math.ceil(math.log2(max(1, float(fastest.max())))))
        whole = _solve(*_pade(flow / 2**doublings))
        # The same approximation serves for trace(A), so that its error cancels too.
        below, above = _pade(a * span / 2**doublings)
        corner = whole[..., :size, :size]
        e = torch.linalg.inv_ex(corner).inverse
        step = cls(
            e,
            e @ whole[..., :size, size:],
            whole[..., size:, :size] @ e,
            _log_size(corner) + _log_size(above) - _log_size(below),
        )
        for _ in range(doublings):
            step = step.then(step)
        return step

    def then(self, later: Step) -> Step:
        link = later.g @ self.q
        link.diagonal(dim1=-2, dim2=-1).add_(1)
        onward, back = _solve(link, torch.cat([later.e, later.g @ self.e.mT], -1)).chunk(2, -1)
        log_size = self.log_size + later.log_size + _log_size(link)
        return Step(self.e @ onward, self.g + self.e @ back, later.q + later.e.mT @ self.q @ onward, log_size)

    def rows(self, index: int | slice) -> Step:
        return Step(*(part[index] for part in self))

    def __call__(self, hessian: Tensor) -> Tensor:
        return torch.linalg.inv_ex(self.q + self.e.mT @ _solve(hessian + self.g, self.e)).inverse

    def growth(self, before: Tensor, after: Tensor) -> Tensor:
        """The integral of trace(A + D H) over the step."""
        return (self.log_size + _log_size(before + self.g) - _log_size(after)) / 2
