"""Q fitted to least-action values of grad phi.

Given grad phi, the condition f = -(D + Q) grad phi is linear in Q. Q is a constant plus bounded ridge functions,
atan(w . x + c), which are picked greedily from those that separate two anchors. So the fit is a few linear solves,
and it stays bounded where there are no anchors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.arguments import CPU
from torchscape.expressions.graph import Expr, total, variable
from torchscape.kernels.field import Field
from torchscape.potential.curl.anchors import Anchors
from torchscape.potential.curl.expansion import generators

MOST_VARIABLES = 12
_MOST_RIDGES, _MOST_COEFFICIENTS = 64, 2400
_ROUNDS, _CANDIDATES = 8, 256
_HELD_OUT = 5  # every fifth path
_SHRINKAGE = 1e-8
_DIGITS = 6  # kept, so that rounding in the fit does not reach the walkers


@dataclass(frozen=True)
class RidgeCurl:
    normals: Tensor  # (K, N)
    offsets: Tensor  # (K,)
    terms: Tensor  # (K + 1, N, N), the constant first

    def __call__(self, x: Tensor) -> Tensor:
        return torch.einsum("mk,kij->mij", _features(x, self.normals, self.offsets), self.terms)

    def slopes_times(self, x: Tensor, vector: Tensor) -> Tensor:
        """The sum over k of d Q_ik / d x_j times vector_k, as (M, N, N)."""
        steepness = 1 / (1 + (x @ self.normals.T + self.offsets).square())
        return (torch.einsum("rik,mk->mir", self.terms[1:], vector) * steepness[:, None]) @ self.normals

    def divergence(self) -> list[Expr]:
        def rounded(values: Tensor) -> list[float]:
            return [float(f"{value:.{_DIGITS}g}") for value in values.tolist()]

        slopes = []
        for normal, offset in zip(self.normals, rounded(self.offsets), strict=True):
            z = total(w * variable(i) for i, w in enumerate(rounded(normal))) + offset
            slopes.append(1 / (1 + z * z))
        directions = (self.terms[1:] @ self.normals[..., None])[..., 0]
        return [total(v * slope for v, slope in zip(rounded(row), slopes, strict=True)) for row in directions.T]


def _features(x: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
    return torch.nn.functional.pad((x @ normals.T + offsets).atan(), (1, 0), value=1)


def fit_ridges(field: Field, anchors: Anchors, seed: int) -> tuple[RidgeCurl, float]:
    """Q, and the mean size of f + (D + Q) grad phi as a share of f, on paths that were kept out of the fit."""
    x, diffusion = anchors.x, field.dense_diffusion(anchors.x)
    noise = diffusion.diagonal(dim1=1, dim2=2).median(0).values.sqrt()
    drift = field.drift(x) / noise
    # Relative errors count alike at every height, except where f vanishes and at the rim, which few walkers see.
    size = drift.square().sum(1, keepdim=True)
    weight = (size + 0.1 * size.median()).rsqrt() * (-anchors.height[:, None]).exp()
    wanted = -(drift + (diffusion @ anchors.slope[..., None])[..., 0] / noise) * weight
    slope, basis = anchors.slope * noise * weight, generators(torch.ones_like(noise))
    held = anchors.path % _HELD_OUT == 0
    generator = torch.Generator(CPU).manual_seed(seed)
    each_round = math.ceil(min(_MOST_RIDGES, _MOST_COEFFICIENTS / len(basis)) / _ROUNDS)
    normals, offsets, results = x[:0], x[:0, 0], []
    for _ in range(_ROUNDS + 1):
        features = _features(x, normals, offsets)
        terms = _least_squares(features[~held], slope[~held], wanted[~held], basis)
        left = wanted - (torch.einsum("mk,kij->mij", features, terms) @ slope[..., None])[..., 0]
        results.append((float(left[held].norm(dim=1).sum() / (drift * weight)[held].norm(dim=1).sum()), len(normals)))
        new = _best_ridges(x[~held], features[~held], slope[~held], left[~held], each_round, generator)
        normals, offsets = torch.cat([normals, new[0]]), torch.cat([offsets, new[1]])
    residual, count = min(results)
    terms = _least_squares(_features(x, normals[:count], offsets[:count]), slope, wanted, basis)
    return RidgeCurl(normals[:count], offsets[:count], terms * noise * noise[:, None]), residual


def _least_squares(features: Tensor, slope: Tensor, wanted: Tensor, basis: Tensor) -> Tensor:
    """The antisymmetric C_k that bring the sum of features_k C_k slope closest to what is wanted."""
    count, size = features.shape[1], slope.shape[1]
    products = (features[..., None] * slope[:, None]).flatten(1)
    gram = (products.T @ products).view(count, size, count, size)
    normal = torch.einsum("kalb,pqab->kplq", gram, torch.einsum("pia,qib->pqab", basis, basis))
    normal = normal.reshape(count * len(basis), -1)
    normal.diagonal().add_(_SHRINKAGE * size * normal.diagonal().mean())
    load = torch.einsum("kai,pia->kp", (products.T @ wanted).view(count, size, size), basis)
    return torch.einsum("kp,pij->kij", torch.linalg.solve(normal, load.flatten()).view(count, -1), basis)


def _best_ridges(
    x: Tensor, features: Tensor, slope: Tensor, left: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The normals and offsets of the candidates that would each remove most of what is left."""
    spread = x.std(0)
    first, second = x[torch.randint(len(x), (2, _CANDIDATES), generator=generator, device=CPU).to(x.device)]
    chord = (first - second) / spread
    # In a network Q often depends on few variables, so half of the candidates follow just one.
    chord[::2] *= chord[::2].abs() == chord[::2].abs().amax(1, keepdim=True)
    normals = 3 * chord / chord.square().sum(1, keepdim=True).clamp_min(0.25) / spread
    offsets = -(normals * (first + second) / 2).sum(1)
    size = slope.norm(dim=1, keepdim=True).clamp_min(1e-150)
    known = torch.linalg.qr(features * size).Q
    fresh = _features(x, normals, offsets)[:, 1:] * size
    floor = 1e-5 * fresh.square().sum(0)
    fresh -= known @ (known.T @ fresh)
    turning = left[..., None] * (slope / size)[:, None]
    turning, chosen = (turning - turning.mT).flatten(1), []
    for _ in range(count):
        chosen.append(
            int(((fresh.T @ turning).square().sum(1) / (fresh.square().sum(0) + floor)).nan_to_num(0).argmax())
        )
        unit = torch.nn.functional.normalize(fresh[:, chosen[-1], None], dim=0)
        fresh -= unit @ (unit.T @ fresh)
    return normals[chosen], offsets[chosen]
