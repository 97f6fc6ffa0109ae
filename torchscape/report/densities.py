"""The measured steady state, over the axes of a picture. Nothing here comes from phi but the range of the colours."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from torchscape.report.measured import picture_levels
from torchscape.report.plane import Plane
from torchscape.report.potential_map import PotentialMap
from torchscape.report.style import array
from torchscape.sampling.results import Measurement

_BINS, _WIDEST_BLUR, _FEWEST_IN_A_BIN = 72, 4, 5
_GRAIN = 25  # the height of the picture over the noise that its fullest places may show


@dataclass(frozen=True)
class Density:
    """`value[i, j]` is -eps ln(density) at (`across[i]`, `upward[j]`), from zero up. NaN where walkers are few."""

    process: str
    eps: float
    across: np.ndarray
    upward: np.ndarray  # [0] with one variable
    value: np.ndarray
    outside: float  # the share of the walkers that the picture misses


def densities(
    plane: Plane, grid: PotentialMap, measurements: Sequence[Measurement], eps: Sequence[float]
) -> list[Density]:
    """For each process that was sampled, at up to three noise strengths: of `eps` first, then of the others sampled."""
    samples = {
        (level, each.process): (x, weights)
        for each in reversed(measurements)
        if each.samples is not None and each.weights is not None
        for level, x, weights in zip(each.eps, each.samples, each.weights, strict=True)
        if weights.isfinite().all()
    }
    sampled = sorted({level for level, _ in samples})
    ranks = (picture_levels(plane.land, own) for own in ([level for level in sampled if level in eps], sampled))
    levels = list(dict.fromkeys(level for rank in ranks for level in rank))[:3]
    found = [_density(plane, grid, *key, *map(array, samples[key])) for key in sorted(samples) if key[0] in levels]
    return [each for each in found if each]


def _density(
    plane: Plane, grid: PotentialMap, eps: float, process: str, x: np.ndarray, weights: np.ndarray
) -> Density | None:
    u, modes = plane.project(x.astype(float)), ["wrap" if period else "reflect" for period in plane.period]
    edges = plane.ticks(grid.limits[: u.shape[1]], _BINS + 1)
    weights = weights * (weights > 1e-150)  # their squares must not underflow
    sums = [np.histogramdd(u, edges, weights=weights**power)[0] for power in (1, 2)]
    wanted = (_GRAIN * eps / grid.ceiling(plane.land)) ** 2
    for blur in np.arange(1, _WIDEST_BLUR + 0.1, 0.5):
        smooth, squares = (gaussian_filter(each, blur, mode=modes, truncate=2) for each in sums)
        count = (2 * np.sqrt(np.pi) * blur) ** len(edges) * smooth**2 / squares.clip(1e-305)
        if count.flat[smooth.argmax()] >= wanted:
            break
    if not (enough := count > max(_FEWEST_IN_A_BIN, min(wanted, count.max()) / 8)).any():
        return None
    sizes = functools.reduce(np.multiply.outer, map(np.diff, edges))
    value = -eps * np.log(np.where(enough, smooth / sizes, np.nan)).reshape(_BINS, -1)
    across, upward, *_ = *((edge[1:] + edge[:-1]) / 2 for edge in edges), np.zeros(1)
    return Density(process, eps, across, upward, value - np.nanmin(value), max(0.0, 1 - float(sums[0].sum())))
