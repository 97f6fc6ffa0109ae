"""Q of a few variables, fitted to least-action values of grad phi.

Q is a constant plus ridge functions C atan(w . x + c). Levenberg-Marquardt steps move the ridges and their
antisymmetric C together, so a few dozen suffice, and a walker's step stays cheap. Q and div Q are bounded everywhere.

The slopes come from paths, because a smooth phi that is fitted along with Q takes the wrong branch beyond a crease.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU, Progress
from torchscape.expressions.graph import Expr, total, variable
from torchscape.kernels.field import Field
from torchscape.potential.curl.anchors import Anchors, Works, anchors_to, works_of
from torchscape.potential.curl.expansion import generators
from torchscape.potential.result import Landscape

MOST_VARIABLES = 12
_RIDGES_FOR_A_VARIABLE, _FEWEST_RIDGES, _MOST_COEFFICIENTS = 16, 12, 600
_ROUNDS = 4
_ITERATIONS, _DEAR_ITERATIONS = 45, 25  # in a round, for up to three variables and for more
_ENOUGH = 0.015  # the share of the drift left unexplained at which no more paths are solved
_VALUES = 4000  # for each variable, up to three
_DECAY = 5e-4  # of the coefficients and the steepness of ridges; it keeps the walkers' drift from being stiff
_FADING = 5  # an anchor's weight falls by e over this many eps
_FLOOR = 0.3  # of the median squared drift, below which errors are no longer relative
# The weights of an error in a barrier's work, and in the difference of two at one saddle. Where the true Q has a spike
# at the saddle, only the difference can be met without a stiff drift.
_OF_RATES, _OF_SHARES = 0.01, 0.1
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

    def divergence_at(self, x: Tensor) -> Tensor:
        return 1 / (1 + (x @ self.normals.T + self.offsets).square()) @ self._directions

    @property
    def _directions(self) -> Tensor:
        return (self.terms[1:] @ self.normals[..., None])[..., 0]

    def divergence(self) -> list[Expr]:
        def rounded(values: Tensor) -> list[float]:
            return [float(f"{value:.{_DIGITS}g}") for value in values.tolist()]

        slopes = []
        for normal, offset in zip(self.normals, rounded(self.offsets), strict=True):
            z = total(w * variable(i) for i, w in enumerate(rounded(normal))) + offset
            slopes.append(1 / (1 + z * z))
        return [total(v * slope for v, slope in zip(rounded(row), slopes, strict=True)) for row in self._directions.T]


def _features(x: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
    return torch.nn.functional.pad((x @ normals.T + offsets).atan(), (1, 0), value=1)


class Fitted(NamedTuple):
    curl: RidgeCurl
    residual: float  # the share of the drift that was left unexplained on the last paths, before the fit saw them
    rate_error: float  # the most that ln(rate) is off at weak noise, over the barriers where that is known


def fit_ridges(
    land: Landscape, field: Field, ends: Tensor, eps: float, hopeless: float, progress: Progress
) -> Fitted | None:
    """None if paths do not converge. The fit gives up once its residual is `hopeless`.

    Each round solves the paths to a part of the `ends`, which should spread farther than walkers do at eps.
    """
    batches = ends.tensor_split(_ROUNDS)
    progress("Fitting Q to least-action paths: round 1")
    if len(ends) < _ROUNDS or not (anchors := anchors_to(land, field, batches[0])):
        return None
    fit, residual = _Fit(field, anchors, works_of(land, field), eps, land.seed), 1.0
    fit.improve(anchors)
    for turn, batch in enumerate(batches[1:], 2):
        progress(f"Fitting Q to least-action paths: round {turn}")
        if not (new := anchors_to(land, field, batch)):
            return None
        residual, anchors = fit.unexplained(new), anchors.joined(new)
        if not residual < hopeless:
            break
        fit.improve(anchors)
        if residual < _ENOUGH:
            break
    return Fitted(fit.curl(fit.unknowns), residual, max(fit.missed(fit.unknowns).abs().tolist(), default=0))


class _Fit:
    """In float32, with each variable measured by the spread of the anchors, and Q by the size of D."""

    def __init__(self, field: Field, anchors: Anchors, works: Works, eps: float, seed: int) -> None:
        self.field, self.eps, x, size = field, eps, anchors.x, field.size
        self.generator = torch.Generator(CPU).manual_seed(seed)
        self.centre, self.spread = x.mean(0), x.std(0)
        self.noise = field.dense_diffusion(x).diagonal(dim1=1, dim2=2).median(0).values.sqrt()
        self.basis = generators(self.noise)
        self.works, same = works, (works.saddle[:, None] == works.saddle).float()
        alone = torch.diag(torch.ones_like(works.wanted)).float()
        self.work_weights = _OF_RATES * alone + _OF_SHARES * (alone - same / same.sum(1, keepdim=True))
        most = max(_FEWEST_RIDGES, _MOST_COEFFICIENTS // (size + 1 + len(self.basis)))
        self.count = count = min(_RIDGES_FOR_A_VARIABLE * size, most)
        normals = torch.randn((count, size), generator=self.generator, dtype=x.dtype, device=CPU).to(x)
        # In a network Q often depends on few variables, so half of the ridges start along just one.
        normals[::2] = torch.eye(size).to(x).repeat(count, 1)[: len(normals[::2])]
        normals = 1.5 * torch.nn.functional.normalize(normals)
        through = (x[self._drawn(anchors, count)] - self.centre) / self.spread
        ridges = torch.cat([normals, -(normals * through).sum(1, keepdim=True)], 1)
        terms = x.new_zeros((count + 1, len(self.basis)))
        self.unknowns = torch.cat([ridges.flatten(), terms.flatten()]).float()
        self.decay = torch.full_like(self.unknowns, _DECAY**2)
        self._split(self.decay)[0][:, -1] = self._split(self.decay)[1][0] = 0

    def _drawn(self, anchors: Anchors, count: int) -> Tensor:
        """Paths crowd together where they start, so later points are preferred."""
        chances = anchors.along.to(CPU)
        return torch.multinomial(chances, min(count, len(chances)), generator=self.generator).to(anchors.x.device)

    def _split(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The normal and offset of each ridge, and the coefficients of the constant and of each ridge."""
        cut = self.count * (self.field.size + 1)
        return unknowns[:cut].view(self.count, -1), unknowns[cut:].view(self.count + 1, -1)

    def _equations(self, anchors: Anchors) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The points, with a last column of ones; and, weighted: f, f + D grad phi, and each generator on grad phi."""
        x, slope = anchors.x, anchors.slope
        drift, diffusion = self.field.drift(x), self.field.dense_diffusion(x)
        metric = (diffusion.diagonal(dim1=1, dim2=2) + 0.03 * self.noise**2).rsqrt()
        # Relative errors count alike, except where f vanishes and high up, where few walkers are.
        size = (drift * metric).square().sum(1)
        share = (size + _FLOOR * size.nanmedian()).rsqrt() * (-anchors.height / (_FADING * self.eps)).exp()
        weight = metric * share[:, None]
        weight = weight / (drift * weight).square().nansum().sqrt()
        parts = (
            torch.nn.functional.pad((x - self.centre) / self.spread, (0, 1), value=1),
            drift * weight,
            (drift + (diffusion @ slope[..., None])[..., 0]) * weight,
            torch.einsum("pij,mj->mip", self.basis, slope) * weight[..., None],
        )
        u, drift, circling, turned = (part.nan_to_num(0, 0, 0).float() for part in parts)
        return u, drift, circling, turned

    def _left(self, unknowns: Tensor, u: Tensor, circling: Tensor, turned: Tensor) -> Tensor:
        """(M, N): f + (D + Q) grad phi."""
        ridges, terms = self._split(unknowns)
        return circling + (turned * (terms[0] + (u @ ridges.T).atan() @ terms[1:])[:, None]).sum(2)

    def missed(self, unknowns: Tensor) -> Tensor:
        """(B,): the work of div Q on each barrier, less what is due."""
        work = (self.curl(unknowns).divergence_at(self.works.x) * self.works.push).sum(1)
        owned = self.works.barrier == torch.arange(len(self.works.wanted), device=work.device)[:, None]
        return (owned.to(work) @ work - self.works.wanted).float()

    def unexplained(self, anchors: Anchors) -> float:
        u, drift, *rest = self._equations(anchors)
        return float(self._left(self.unknowns, u, *rest).norm(dim=1).sum() / drift.norm(dim=1).sum())

    def improve(self, anchors: Anchors) -> None:
        rows = self._drawn(anchors, _VALUES * min(3, self.field.size) // self.field.size)
        u, _, circling, turned = self._equations(Anchors(*(part[rows] for part in anchors)))

        def errors(unknowns: Tensor) -> Tensor:
            left = self._left(unknowns, u, circling, turned)
            return torch.cat([left.flatten(), self.work_weights @ self.missed(unknowns)])

        def cost(unknowns: Tensor) -> float:
            return float(errors(unknowns).square().sum() + self.decay @ unknowns.square())

        damping, least = 1e-3, cost(self.unknowns)
        for _ in range(_ITERATIONS if self.field.size <= 3 else _DEAR_ITERATIONS):
            ridges, terms = self._split(self.unknowns)
            z = u @ ridges.T
            by_ridges = (turned @ terms[1:].T / (1 + z * z)[:, None])[..., None] * u[:, None, None]
            by_terms = torch.nn.functional.pad(z.atan(), (1, 0), value=1)[:, None, :, None] * turned[:, :, None]
            jacobian = torch.cat([by_ridges.flatten(2), by_terms.flatten(2)], 2).flatten(0, 1)
            if len(self.work_weights):
                by_works = torch.autograd.functional.jacobian(self.missed, self.unknowns)
                jacobian = torch.cat([jacobian, self.work_weights @ by_works])
            normal, slope = (
                (jacobian.T @ jacobian).double(),
                errors(self.unknowns) @ jacobian + self.decay * self.unknowns,
            )
            for _ in range(8):
                root = torch.linalg.cholesky_ex(normal + (self.decay + damping).diag()).L
                trial = self.unknowns - torch.cholesky_solve(slope.double()[:, None], root)[:, 0].float()
                if (after := cost(trial)) < least:
                    self.unknowns, least, damping = trial, after, damping / 3
                    break
                damping *= 4
            if self.unknowns is not trial or deadline.expired():
                break

    def curl(self, unknowns: Tensor) -> RidgeCurl:
        ridges, terms = self._split(unknowns.double())
        normals = ridges[:, :-1] / self.spread
        return RidgeCurl(normals, ridges[:, -1] - normals @ self.centre, torch.einsum("kp,pij->kij", terms, self.basis))
