"""The entropy production rate of a diffusion, as a mean over its steady sample.

The rate is the integral of J . F, with F = (eps D)^-1 u and u = b - eps div D. By parts, that is the mean of
u . F + div u. Those two terms nearly cancel. But a steady flux does no work against a gradient, so the gradient that
fits F best is taken off first, as a control variate. It takes most of the scatter with it, and of the time step's bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchscape.common.arguments import CPU, quiet
from torchscape.errors import InputError
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.model import Model
from torchscape.potential.result import Landscape
from torchscape.sampling.curl.find import find_curl
from torchscape.sampling.integrator import A_TYPE, HEUN, ITO, Integrator
from torchscape.sampling.results import Measurement

BLOCKS = (
    24  # runs of the sample. Walkers that were split from one lie together, so the scatter of runs gives the errors.
)
_MOST_ENTRIES, _MOST_VARIABLES = 2**22, 200  # of the matrices that are held at once
_WAVES, _MOST_PAIRS = 96, 300
_DIFFERENCE, _RIDGE, _FLOOR = 1e-4, 1e-9, 1e-4


@dataclass(frozen=True)
class Walkers:
    """The sample at one noise strength, with the terms of its Fokker-Planck equation."""

    field: Field
    integrator: Integrator
    eps: float
    x: Tensor  # (M, N)
    weight: Tensor  # (M,)
    homes: Tensor  # (A, N) the states
    share_error: Tensor  # (A,)

    @classmethod
    def of(cls, land: Landscape, measured: Measurement, row: int) -> Walkers:
        model, eps = land.model, measured.eps[row]
        assert model
        if measured.samples is None or measured.weights is None or not measured.weights[row].isfinite().all():
            raise InputError(f"The steady state was not sampled at eps = {eps:g}. `torchscape measure` does that.")
        kept = (measured.weights[row] > 0).nonzero()[:, 0]
        if not model.constant_noise:  # its derivatives take a pass for each variable
            kept = kept[:: math.ceil(len(kept) * model.size ** (2 if model.diagonal_noise else 3) / 4 / _MOST_ENTRIES)]
        x, weight = (each[row, kept].to(CPU, torch.float64) for each in (measured.samples, measured.weights))
        curl = (
            find_curl(land, measured.eps, land.device, quiet).required() if measured.interpretation == A_TYPE else None
        )
        integrator = Integrator(
            model, measured.interpretation, HEUN, model.nonnegative, curl.divergence if curl else None
        )
        homes, errors = land.positions.detach().cpu(), measured.occupancy_error[row].cpu().nan_to_num(0)
        return cls(field_for(model, CPU), integrator, eps, x, weight / weight.sum(), homes, errors)

    @property
    def model(self) -> Model:
        return self.integrator.model

    @cached_property
    def block(self) -> Tensor:
        return torch.arange(len(self.x), device=CPU) * BLOCKS // len(self.x)

    @cached_property
    def noise(self) -> Tensor:
        """eps D: diagonals or matrices, with one row for all walkers if it is constant."""
        return self.eps * self.field.diffusion(self.x[:1] if self.model.constant_noise else self.x)

    def times_noise(self, vector: Tensor) -> Tensor:
        vector = vector.expand_as(self.x)
        return self.noise * vector if self.model.diagonal_noise else (self.noise @ vector[..., None])[..., 0]

    @cached_property
    def drift(self) -> Tensor:
        with torch.no_grad():
            return self.field.drift(self.x) + self.eps * self.integrator.shift(self.x)

    @cached_property
    def spread(self) -> Tensor:
        """(N,) of each variable."""
        return (self.weight @ (self.x - self.weight @ self.x).square()).sqrt().maximum(1e-9 * self.field.scale)

    def slopes(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Iterator[tuple[int, Tensor]]:
        """By each variable in turn, with steps that cross no wall at zero."""

        def slope(j: int) -> tuple[int, Tensor]:
            step = torch.zeros_like(x)
            step[:, j] = _DIFFERENCE * self._reach(x)[:, j]
            return j, ((function(x + step) - function(x - step)).movedim(0, -1) / (2 * step[:, j])).movedim(-1, 0)

        return map(slope, range(x.shape[1]))

    def _reach(self, x: Tensor) -> Tensor:
        return self.spread.minimum(x.abs() + 1e-6 * self.spread) if self.model.nonnegative else self.spread.expand_as(x)

    @cached_property
    def _walls(self) -> tuple[list[int], Tensor]:
        """The species that walkers are reflected in, and the width of a thin layer at each wall."""
        levels = self.model.expand(self.x)
        layer = levels.sort(0).values[len(levels) // 50].minimum(0.05 * self.weight @ levels)
        near = (levels.amin(0) < layer / 2) & (levels.amin(0) >= 0) & self.model.nonnegative
        return near.nonzero()[:, 0].tolist(), layer[near]

    def _taper(self, x: Tensor) -> Tensor:
        """Zero at the walls and one inside. It overshoots by as much as it lacks, so that the layer still counts."""
        depth = self.model.expand(x)[:, self._walls[0]] / self._walls[1]
        return (1 - (1 - depth) * (-depth).exp()).prod(1)

    @cached_property
    def taper(self) -> Tensor:
        return self._taper(self.x)

    @cached_property
    def taper_slope(self) -> Tensor:
        if not self._walls[0]:
            return torch.zeros_like(self.x)
        return torch.stack([slope for _, slope in self.slopes(self._taper, self.x)], 1)

    @cached_property
    def tapered_drift(self) -> Tensor:
        """What stands for b, where w is multiplied by the taper."""
        return self.taper[:, None] * self.drift + self.times_noise(self.taper_slope)

    @torch.no_grad()
    def _from_noise(self, x: Tensor) -> Tensor:
        """u - f."""
        added = self.integrator.shift(x)
        for j, slope in () if self.model.constant_noise else self.slopes(self.field.diffusion, x):
            if self.model.diagonal_noise:
                added[:, j] -= slope[:, j]
            else:
                added -= slope[..., j]
        return self.eps * added

    def velocity(self) -> tuple[Tensor, Tensor, Tensor]:
        """u and its divergence at each walker, and the mean size (N, N) of the Jacobian of f."""
        u, traces, coupling = self.field.drift(self.x), [], self.x.new_zeros((self.field.size,) * 2)
        for part in self.x.split(max(1, _MOST_ENTRIES // self.field.size**2)):
            traces.append((jacobian := self.field.jacobian(part)).diagonal(dim1=1, dim2=2).sum(1))
            coupling += jacobian.abs().nan_to_num(0, 0).sum(0) / len(self.x)
        if self.model.constant_noise and self.integrator.interpretation == ITO:
            return u, torch.cat(traces), coupling
        # Hutchinson's estimate of a trace, whose scatter is part of the error.
        signs = torch.randint(2, self.x.shape, generator=torch.Generator(CPU).manual_seed(0), device=CPU) * 2 - 1
        step = 10 * _DIFFERENCE * self._reach(self.x) * signs
        ahead, behind = self._from_noise(self.x + step), self._from_noise(self.x - step)
        return u + (ahead + behind) / 2, torch.cat(traces) + ((ahead - behind) / (2 * step)).sum(1), coupling


def entropy_production(walkers: Walkers) -> tuple[float, float]:
    """The rate and its standard error."""
    model, weight = walkers.model, walkers.weight
    if model.size == 1 and not model.periodic:
        return 0.0, 0.0  # a steady flux along a line is the same everywhere, and so zero
    if model.size > _MOST_VARIABLES:
        raise InputError(f"The entropy production is worked out for at most {_MOST_VARIABLES} variables.")
    noise = walkers.noise if model.diagonal_noise else _correlations(walkers.noise)
    if not weight @ (noise > (0 if model.diagonal_noise else 1e-10)).all(1).expand(len(weight)).double() > 1 - 1e-9:
        raise InputError("Some direction has no noise, or a species has died out, so no entropy production is defined.")
    u, divergence, coupling = walkers.velocity()
    force = (
        u / walkers.noise
        if model.diagonal_noise
        else (torch.linalg.inv_ex(walkers.noise).inverse @ u[..., None])[..., 0]
    )
    work = (u * force).sum(1)
    plain = walkers.taper * (work + divergence) + (u * walkers.taper_slope).sum(1)
    if not weight @ plain.isfinite().double() > 1 - 1e-9:
        raise InputError("The drift or the noise has no derivative at some walkers, so no entropy production is given.")
    plain, work = plain.nan_to_num(0, 0, 0), work.nan_to_num(0, 0, 0)
    terms = _without_gradient(plain, _controls(walkers, coupling), weight, walkers.block)
    rate = float(weight @ terms)

    # The shares of the states are measured apart from the walkers within each, and have errors of their own.
    gaps = model.wrap(walkers.x[:, None], walkers.homes) - walkers.homes if model.periodic else None
    state = (
        torch.cdist(walkers.x / walkers.spread, walkers.homes / walkers.spread) if gaps is None else gaps.norm(dim=2)
    ).argmin(1)
    shares = torch.bincount(state, weight, len(walkers.homes))
    means = (torch.bincount(state, weight * terms, len(shares)) / shares).nan_to_num(rate)
    scatter = torch.bincount(walkers.block, weight * (terms - means[state])).norm() * math.sqrt(BLOCKS / (BLOCKS - 1))
    between = (walkers.share_error * (means - rate).abs()).sum()
    # The part of F that the fit missed keeps its part of the bias that the fit revealed.
    left = (weight @ (terms - rate).square() / (weight @ (plain - weight @ plain).square())).sqrt().nan_to_num(0)
    bias = left.clamp_max(1) * (weight @ plain - rate)
    return rate, math.hypot(scatter, between, bias, _FLOOR * float(weight @ work))


def _correlations(noise: Tensor) -> Tensor:
    """The eigenvalues of each matrix, with its diagonal scaled to one."""
    unit = noise.diagonal(dim1=1, dim2=2).rsqrt()
    return torch.linalg.eigvalsh((noise * unit[:, None] * unit[..., None]).nan_to_num(0, 0, 0))


def _controls(walkers: Walkers, coupling: Tensor) -> Tensor:
    """Of the variables, and of the logarithms of concentrations, which may spread over decades."""
    x, drift, noise, diagonal = walkers.x, walkers.tapered_drift, walkers.noise, walkers.model.diagonal_noise
    terms = [_generator_terms(walkers, x, drift, noise, coupling)]
    if walkers.model.nonnegative and not walkers.model.periodic and (x >= 0).all():
        slope = 1 / (x + 0.02 * x.median(0).values.maximum(1e-6 * walkers.spread))
        noise = noise * (slope.square() if diagonal else slope[:, None] * slope[..., None])
        bend = walkers.taper[:, None] * (noise if diagonal else noise.diagonal(dim1=1, dim2=2))
        terms.append(_generator_terms(walkers, -slope.log(), drift * slope - bend, noise, coupling))
    return torch.cat(terms, 1).nan_to_num(0, 0, 0)


def _generator_terms(walkers: Walkers, x: Tensor, drift: Tensor, noise: Tensor, coupling: Tensor) -> Tensor:
    """(M, K) b . grad g + eps D : grad grad g, whose mean is zero, for linear and quadratic g and for plane waves."""
    model, size, centred = walkers.model, walkers.model.size, x - walkers.weight @ x
    unit = (walkers.weight @ centred.square()).sqrt().clamp_min(1e-300)
    y, drift = centred / unit, drift / unit
    noise = noise / (unit.square() if model.diagonal_noise else unit * unit[:, None])
    free = model.period == 0
    coupling = coupling * walkers.spread / walkers.spread[:, None]
    strength = (coupling + coupling.T + 1e-300).fill_diagonal_(math.inf).triu().where(free & free[:, None], 0).flatten()
    pairs = strength.topk(min(_MOST_PAIRS + size, int((strength > 0).sum()))).indices
    i, j = pairs // size, pairs % size
    curved = noise[:, i] * (i == j) if model.diagonal_noise else noise[:, i, j]
    squares = drift[:, i] * y[:, j] + drift[:, j] * y[:, i] + 2 * walkers.taper[:, None] * curved

    generator = torch.Generator(CPU).manual_seed(0)
    waves = torch.randn((size, _WAVES // 2), generator=generator, dtype=y.dtype, device=CPU)
    waves *= torch.logspace(-0.3, 0.5, _WAVES // 2, dtype=y.dtype, device=CPU) / math.sqrt(size)
    turn = (2 * math.pi * unit / model.period)[:, None]
    waves = waves.where(free[:, None], (2 * waves).round() * turn)
    along = (
        noise @ waves.square() if model.diagonal_noise else noise.flatten(1) @ (waves * waves[:, None]).flatten(0, 1)
    )
    phase, speed, along = y @ waves, drift @ waves, walkers.taper[:, None] * along
    sine, cosine = phase.sin(), phase.cos()
    return torch.cat([drift[:, free], squares, cosine * speed - sine * along, -sine * speed - cosine * along], 1)


def _without_gradient(values: Tensor, controls: Tensor, weight: Tensor, block: Tensor) -> Tensor:
    """Each half of the sample takes the coefficients that the other half gives, so that no scatter is fitted away."""
    controls, result = controls / (weight @ controls.square()).sqrt().clamp_min(1e-300), values.clone()
    for half in (block % 2 == 0, block % 2 == 1):
        own = weight[~half] / weight[~half].sum()
        centred = controls[~half] - own @ controls[~half]
        weighted = centred.T * own
        gram = weighted @ centred + _RIDGE * torch.eye(controls.shape[1], dtype=own.dtype, device=CPU)
        result[half] -= controls[half] @ torch.linalg.solve(gram, weighted @ values[~half])
    return result
