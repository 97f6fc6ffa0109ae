"""Long steps of Hamilton's equations, linearised about a path, for coefficients that are held constant.

With A = d2H/dp dx, S = d2H/dx2 and 2 D = d2H/dp2, a step is kept in the form

    dx(after) = E^T dx(before) + Q dp(after)        dp(before) = E dp(after) - G dx(before)

whose matrices stay bounded however stiff A is. It is built from a tiny step by doubling. It carries a covariance
forwards in time, and once transposed a Hessian backwards, each by its Riccati equation.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_DOUBLINGS = 60


def _solve(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The solution, and ln |det| of the matrix."""
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    return torch.linalg.lu_solve(factors, pivots, right), factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def _plus_one(matrix: Tensor) -> Tensor:
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    return matrix


def _exp(matrix: Tensor) -> Tensor:
    """Pade's approximation, good to 0.2% for eigenvalues up to 1."""
    even = _plus_one(matrix @ matrix / 12)
    return _solve(even.sub(matrix, alpha=0.5), even.add(matrix, alpha=0.5))[0]


class Step(NamedTuple):
    e: Tensor
    g: Tensor
    q: Tensor
    log_size: Tensor  # the integral of trace(A), less ln |det e|. The two are huge and nearly cancel.
    back: Tensor  # from the path's own momentum after the step to that before it

    @classmethod
    def of(cls, a: Tensor, s: Tensor, d: Tensor, secant: Tensor, time: Tensor) -> Step:
        """For matrices (M, N, N) and times (M,). The momentum obeys p' = -secant^T p."""
        size = a.shape[-1]
        fastest = (a.abs().sum(-1).amax(-1) + (s @ d).abs().sum(-1).amax(-1).sqrt()) * time
        doublings = fastest.nan_to_num(0, 0).log2().ceil().clamp(0, _MOST_DOUBLINGS)
        span = (time / 2**doublings)[:, None, None]
        whole = _exp(torch.cat([torch.cat([-a.mT, -s], -1), torch.cat([2 * d, a], -1)], -2) * span)
        e, log_size = _solve(whole[:, :size, :size], _plus_one(torch.zeros_like(a)))
        # The same approximation serves for trace(A) and for the momentum, so that its error cancels too.
        alone = _exp(a.mT * span)
        log_size += torch.linalg.slogdet(alone).logabsdet
        back = alone if secant is a else _exp(secant.mT * span)
        step = cls(e, e @ whole[:, :size, size:], whole[:, size:, :size] @ e, log_size, back)
        for done in range(int(doublings.max())):
            rows = (doublings > done).nonzero()[:, 0]
            for part, doubled in zip(step, step.rows(rows).twice(), strict=True):
                part[rows] = doubled
        return step

    def twice(self) -> Step:
        e, g, q = self.e, self.g, self.q
        solved, log_size = _solve(_plus_one(g @ q), torch.cat([e, g @ e.mT], -1))
        onward, backward = solved.chunk(2, -1)
        sizes = 2 * self.log_size + log_size
        return Step(e @ onward, g + e @ backward, q + e.mT @ q @ onward, sizes, self.back @ self.back)

    def rows(self, index: Tensor | slice) -> Step:
        return Step(*(part[index] for part in self))

    def transposed(self) -> Step:
        return self._replace(e=self.e.mT, g=self.q, q=self.g)

    def __call__(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance after the step, and -2 ln of the factor by which its Gaussian's weight changes."""
        carried, log_size = _solve(_plus_one(covariance @ self.g), covariance @ self.e)
        after = torch.baddbmm(self.q, self.e.mT, carried)
        return (after + after.mT) / 2, self.log_size + log_size
