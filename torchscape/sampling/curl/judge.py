"""How far the density of walkers is from exp(-phi / eps), with phi from least action at points that no fit has seen."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.potential.result import Landscape
from torchscape.sampling.curl.density import log_densities, some_of
from torchscape.sampling.curl.walks import positions
from torchscape.sampling.steps import Sampler

_WALKERS, _SAMPLES, _POINTS = 256, 200_000, 192
_SHORTEST, _LONGEST = 200, 4000  # runs, in the times that a well takes to relax
_USUAL_SECONDS, _MOST_SECONDS = 1.0, 20.0  # nominal
_STEP = 0.2  # over the fastest rate, for a scheme of second order
_COVERED = 0.95  # of the walkers, from the lowest phi up; beyond them a window is too wide for the density
_FORGOTTEN = 0.1  # the most by which a state's share may still depend on where the walkers began


@dataclass(frozen=True)
class Mismatch:
    """The standard deviation of ln(density) + phi / eps over the walkers, beyond counting noise."""

    eps: float
    scatter: float  # NaN where it could not be measured
    error: float = math.nan
    mixed: bool = False  # whether walkers crossed often enough to weigh the wells; else each well counts on its own

    @property
    def measured(self) -> bool:
        return not math.isnan(self.scatter)

    def __str__(self) -> str:
        alone = "" if self.mixed else " (within each well)"
        return f"{self.scatter:.2f} ± {max(self.error, 0.01):.2f} at eps = {self.eps:.3g}{alone}"


def mismatch(land: Landscape, sampler: Sampler, eps: float, near: Tensor) -> Mismatch:
    """Of walkers that start at the stable points. Their step suits the points `near` too."""
    dt = sampler.longest_step(eps, _STEP / (3 - sampler.integrator.order), near)
    speed, relaxation = sampler.speed(eps, dt, sampler.precision(eps, dt)), 1 / (sampler.slowest * dt)
    walkers = max(_WALKERS, speed.walkers, 16 * len(sampler.start))
    each = speed.seconds(walkers, relaxation)
    if _SHORTEST * each > _MOST_SECONDS:
        return Mismatch(eps, math.nan)
    steps, looks = relaxation * min(_LONGEST, max(_SHORTEST, _USUAL_SECONDS / each)), max(32, _SAMPLES // walkers)
    x = positions(sampler, eps, dt, math.ceil(steps / looks), looks, walkers, 0)[looks // 8 :]
    alive = x.isfinite().all(2).all(0)
    if alive.sum() < walkers / 2:
        return Mismatch(eps, math.nan)
    x, mixed = x[:, alive], _forgot(x[:, alive], sampler.start.to(x), alive.nonzero()[:, 0] % len(sampler.start))

    # Some walkers give the points. Two other groups give the density there, and only their noise differs.
    scouts, *halves = (part.flatten(0, 1) for part in x.tensor_split([x.shape[1] // 8, x.shape[1] * 9 // 16], 1))
    at = some_of(scouts, _POINTS)
    if sampler.integrator.nonnegative:  # the logarithm takes the wall away
        floor = 1e-9 * sampler.integrator.model.scale.to(x)
        logs = log_densities([(half + floor).log() for half in halves], (at + floor).log()) - (at + floor).log().sum(1)
    else:
        logs = log_densities(halves, at)
    phi = land.potential_field(at, tolerance=1e-2, starts=2, max_elements=64)
    value, well = torch.where(phi.converged, phi.value, torch.nan).to(x), phi.state.to(x.device) * (not mixed)
    gaps = []
    for own in (well == number for number in well.unique()):
        gap = (logs + value / eps)[:, own & (value <= value[own].nanquantile(_COVERED)) & logs.isfinite().all(0)]
        gaps += [gap - gap.mean(1, keepdim=True)] * (gap.shape[1] > 1)
    products = torch.cat(gaps or [logs[:, :0]], 1).prod(0)
    if len(products) < 0.8 * _POINTS:
        return Mismatch(eps, math.nan)
    variance = max(0.0, float(products.sum()) / (len(products) - len(gaps)))
    doubt = float(products.std()) / len(products) ** 0.5
    return Mismatch(eps, variance**0.5, (variance + doubt) ** 0.5 - variance**0.5, mixed)


def _forgot(x: Tensor, homes: Tensor, began: Tensor) -> bool:
    """Whether walkers (looks, W, N) spend the same shares of time nearest to each home, wherever they began."""
    unit = x.flatten(0, 1).std(0)
    nearest = torch.cdist(x / unit, homes / unit).argmin(2)
    counts = torch.bincount((began * len(homes) + nearest).flatten(), minlength=len(homes) ** 2).view(len(homes), -1)
    shares = counts / counts.sum(1, keepdim=True)
    return bool((shares.amax(0) - shares.amin(0)).max() < _FORGOTTEN)
