"""Q as a polynomial, by the gradient expansion.

With M = D + Q and K = J - (d M) M^-1 f, the exact condition is K M^T = M K^T. Its lowest order drops the slopes of
M, and is linear in Q. Damped Gauss-Newton steps then put the slopes back, over a region that grows from the fixed
points, where the lowest order is exact, to the whole box.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.dynamics.exact_curl import EXACT, asymmetry, probes
from torchscape.expressions.calculus import divergence
from torchscape.expressions.graph import ONE, Expr, total, variable
from torchscape.kernels.field import Field

_HIGHEST_DEGREE, _MOST_COEFFICIENTS = 4, 520
_REGIONS = (0.03, 0.1, 0.3, 0.6, 1.0)
_ITERATIONS = 12


def generators(noise: Tensor) -> Tensor:
    """(pairs, N, N): an antisymmetric matrix for each pair of variables, of the size that D has there."""
    rows, columns = torch.triu_indices(len(noise), len(noise), 1, device=noise.device)
    basis = noise.new_zeros((len(rows), len(noise), len(noise)))
    basis[torch.arange(len(rows), device=noise.device), rows, columns] = noise[rows] * noise[columns]
    return basis - basis.mT


@dataclass(frozen=True)
class PolynomialCurl:
    centre: Tensor  # (N,)
    reach: Tensor  # (N,) the monomials are those of (x - centre) / reach
    powers: Tensor  # (T, N)
    terms: Tensor  # (T, N, N)

    def monomials(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Their values (M, T) and slopes (M, T, N)."""
        u = ((x - self.centre) / self.reach)[:, None]
        lowered = self.powers[:, None] - torch.eye(len(self.reach), dtype=x.dtype, device=x.device)
        return (u**self.powers).prod(-1), (u[:, None] ** lowered.clamp_min(0)).prod(-1) * self.powers / self.reach

    def __call__(self, x: Tensor) -> Tensor:
        return torch.einsum("mt,tik->mik", self.monomials(x)[0], self.terms)

    def slopes(self, x: Tensor) -> Tensor:
        return torch.einsum("mtj,tik->mikj", self.monomials(x)[1], self.terms)

    def divergence(self) -> list[Expr]:
        u = [
            (variable(i) - c) * (1 / r)
            for i, (c, r) in enumerate(zip(self.centre.tolist(), self.reach.tolist(), strict=True))
        ]
        monomials = [math.prod((a**n for a, n in zip(u, row, strict=True)), start=ONE) for row in self.powers.tolist()]
        entries = {
            (i, k): total(c * term for c, term in zip(self.terms[:, i, k].tolist(), monomials, strict=True))
            for i, k in itertools.combinations(range(len(u)), 2)
        }
        return divergence(entries, len(u), antisymmetric=True)


def expand(field: Field, fixed_points: Tensor) -> tuple[PolynomialCurl, float] | None:
    """The polynomial of lowest degree that is exact, or else the best, with its asymmetry. None for many variables."""
    size, pairs, found = field.size, math.comb(field.size, 2), []
    check = probes(field, 128, seed=1)
    for degree in range(_HIGHEST_DEGREE + 1):
        if pairs * math.comb(size + degree, degree) > _MOST_COEFFICIENTS or not len(check):
            break
        curl = _solve(field, fixed_points, degree)
        found.append((curl, asymmetry(field, check, curl(check), curl.slopes(check))))
        if found[-1][1] <= EXACT:
            break
    return min(found, key=lambda item: item[1], default=None)


def _solve(field: Field, fixed_points: Tensor, degree: int) -> PolynomialCurl:
    size = field.size
    chosen = (c for d in range(degree + 1) for c in itertools.combinations_with_replacement(range(size), d))
    powers = field.low.new_tensor([[c.count(i) for i in range(size)] for c in chosen])
    far = probes(field, 4 * len(powers) + 16)
    noise = field.dense_diffusion(far).diagonal(dim1=1, dim2=2).median(0).values.sqrt()
    basis, middle = generators(noise), (field.low + field.high) / 2
    shape = PolynomialCurl(middle, field.scale / 2, powers, basis[:0])
    homes = fixed_points[torch.arange(len(far), device=far.device) % len(fixed_points)] if len(fixed_points) else middle
    weights = far.new_zeros((len(powers), len(basis)))
    for region in _REGIONS:
        condition = _Condition(field, homes + region * (far - homes), shape, basis, noise)
        weights, cost = _descend(condition, weights, 3 * _ITERATIONS if region == 1 else _ITERATIONS)
        if region >= 0.3 and cost > 1e-3 and weights.numel() > 60:
            break  # no exact polynomial is in sight, and more steps would be dear
    weights = torch.where(weights.abs() > 1e-11 * weights.abs().max(), weights, 0)
    return PolynomialCurl(middle, shape.reach, powers, torch.einsum("tp,pik->tik", weights, basis))


class _Condition:
    """K M^T - M K^T above the diagonal at some points, and its derivative by the coefficients."""

    def __init__(self, field: Field, x: Tensor, shape: PolynomialCurl, basis: Tensor, noise: Tensor) -> None:
        self.basis, (self.values, self.slopes) = basis, shape.monomials(x)
        self.drift, self.jacobian, self.diffusion = field.drift(x), field.jacobian(x), field.dense_diffusion(x)
        self.noise_slopes: Tensor | float = 0.0
        if not field.model.constant_noise:
            units = torch.eye(field.size, dtype=x.dtype, device=x.device)
            self.noise_slopes = torch.stack(
                [field.curvature(x, unit.expand_as(x) / 2)[0] - self.jacobian for unit in units], 2
            )
        self.upper = torch.triu_indices(field.size, field.size, 1, device=x.device).unbind()
        pace = (self.jacobian * noise / noise[:, None]).norm(dim=(1, 2))
        self.unit = (pace + pace.median())[:, None, None] * noise * noise[:, None]

    def _above(self, product: Tensor) -> Tensor:
        """From (M, ..., N, N) to (M, ..., pairs)."""
        unit = self.unit.view(len(product), *[1] * (product.ndim - 3), *self.unit.shape[1:])
        return ((product - product.mT) / unit)[..., self.upper[0], self.upper[1]].nan_to_num(0, 0, 0)

    def __call__(self, weights: Tensor, *, derivative: bool = False) -> Tensor:
        terms = torch.einsum("tp,pik->tik", weights, self.basis)
        matrix = self.diffusion + torch.einsum("mt,tik->mik", self.values, terms)
        slopes = self.noise_slopes + torch.einsum("mtj,tik->mikj", self.slopes, terms)
        pull = torch.linalg.solve_ex(matrix, self.drift).result
        change = self.jacobian - torch.einsum("mikj,mk->mij", slopes, pull)
        if not derivative:
            return self._above(change @ matrix.mT).flatten()
        turned = torch.einsum("pik,mk->mpi", self.basis, pull)
        knock_on = torch.einsum("mikj,mkp->mpij", slopes, torch.linalg.solve_ex(matrix, turned.mT).result)
        by_value = self._above(knock_on @ matrix.mT[:, None] + change[:, None] @ self.basis.mT)
        by_slope = self._above(-torch.einsum("mpi,mlj->mpjil", turned, matrix))
        rows = torch.einsum("mt,mpe->metp", self.values, by_value) + torch.einsum(
            "mtj,mpje->metp", self.slopes, by_slope
        )
        return rows.flatten(0, 1).flatten(1)


def _descend(condition: _Condition, weights: Tensor, iterations: int) -> tuple[Tensor, float]:
    residual, damping = condition(weights), 1e-4
    for _ in range(iterations):
        rows, cost = condition(weights, derivative=True), float(residual.square().mean())
        normal, slope = rows.T @ rows, rows.T @ residual
        ridge = normal.diagonal().mean() * torch.eye(len(slope), dtype=slope.dtype, device=slope.device)
        for _ in range(8):
            trial = weights - torch.linalg.solve_ex(normal + damping * ridge, slope).result.view_as(weights)
            if (after := condition(trial)).square().mean() < cost:
                weights, residual, damping = trial, after, max(damping / 30, 1e-14)
                break
            damping *= 10
        if not 1e-26 < residual.square().mean() < 0.99 * cost:
            break
    return weights, float(residual.square().mean())
