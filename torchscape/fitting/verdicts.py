"""What the data say beyond the optimum: whether the model fits, how replicates scatter, and what is left open."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import xlogy

from torchscape.fitting.likelihood import Tangent
from torchscape.fitting.space import Varied

MISFIT, SCATTERED = 0.001, 0.025  # chances below which the model is rejected, and replicates are overdispersed
_FLAT = 4.0  # an information below which an interval is wider than a unit each way
_REGULAR = 0.1  # added to every information, so that a flat direction has a finite variance


@dataclass(frozen=True)
class Goodness:
    """How well a fit and its replicates agree with counting."""

    deviance: float
    freedom: float  #: the deviance that counting and the walkers' noise would give on average
    p_value: float  #: of so large a deviance, given the replicates' scatter; NaN where the data leave no test
    dispersion: float  #: the variance between replicates over that of counting; NaN without replicates
    overdispersed: bool
    widening: float  #: the factor on every variance, for overdispersion or a lack of fit
    quantile: float  #: the square of the standard errors that make a 95% interval


def goodness(best: Tangent, replicates: Sequence[np.ndarray], readings: int, scatter: np.ndarray) -> Goodness:
    between, pairs = 0.0, 0
    for table in replicates:
        table = table[:, table.sum(0) > 0]
        mean = np.outer(table.sum(1), table.sum(0)) / table.sum()
        between += ((table - mean) ** 2 / mean).sum()
        pairs += (len(table) - 1) * (table.shape[1] - 1)
    over = bool(pairs and stats.chi2.sf(between, pairs) < SCATTERED)
    widening, basis = (between / pairs, pairs) if over else (1.0, math.inf)
    # Sparse tables do not follow the chi-squared law, so the mean deviance is simulated.
    likelihood = best.likelihood
    shares, totals = np.exp(likelihood.log_shares(best.y)), likelihood.counts.sum(1).round().clip(1)
    drawn = np.random.default_rng(0).multinomial(totals.astype(int), shares, (400, len(shares)))
    usual = 2 * xlogy(drawn, drawn / (totals[:, None] * shares).clip(1e-300)).sum() / 400
    sizes = np.linalg.eigvalsh(best.information)
    freedom = max(0, usual + readings - (sizes / (sizes + 1)).sum())
    slopes, noise = (likelihood.whitened(best.y, each) for each in (best.slopes, scatter.T))
    noise -= slopes @ np.linalg.solve(best.information + np.eye(len(sizes)), slopes.T @ noise)
    extra, chance = float(np.square(noise).sum(0).mean()), math.nan
    if freedom > 0.5:
        ratio = best.deviance / (freedom * widening + extra)
        chance = float(stats.f.sf(ratio, max(1, freedom), min(basis, 1e6)))
        widening, basis = (widening * ratio, max(1, freedom)) if chance < MISFIT else (widening, basis)
    elif best.deviance > stats.chi2.isf(MISFIT, 1) * (widening + extra):
        chance = float(stats.chi2.sf(best.deviance / (widening + extra), 1))
    quantile = float(stats.t.ppf(0.975, min(basis, 1e9)) ** 2)
    return Goodness(
        best.deviance,
        float(freedom + extra),
        chance,
        float(between / pairs) if pairs else math.nan,
        over,
        float(widening),
        quantile,
    )


def covariances(best: Tangent, widening: float, scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the coordinates: from counting alone, and with the widening and the walkers' noise."""
    slopes, noise = (best.likelihood.whitened(best.y, each) for each in (best.slopes, scatter.T))
    counting = np.linalg.inv(best.information + _REGULAR * widening * np.eye(len(best.u)))
    shifts = np.linalg.solve(best.information + _FLAT * np.eye(len(best.u)), slopes.T @ noise)
    return counting, widening * counting + shifts @ shifts.T / len(scatter)


def loose(covariance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Whether most of the uncertainty of quantities (..., P) lies along directions in which the likelihood is flat."""
    variances, axes = np.linalg.eigh(covariance)
    parts = (slopes @ axes) ** 2 * variances.clip(0, 1)
    return parts[..., variances > 1 / _FLAT].sum(-1) > 0.8 * parts.sum(-1)


def stretched(covariance: np.ndarray, shifts: Sequence[np.ndarray], quantile: float) -> np.ndarray:
    """So that its 95% ellipsoid holds these shifts from the optimum, as a profile that levels off needs."""
    for shift in shifts:
        if (distance := shift @ np.linalg.solve(covariance, shift) / quantile) > 1.5:
            covariance = covariance + np.outer(shift, shift) * (1 - 1 / distance) / quantile
    return covariance


def combinations(
    varied: Sequence[Varied], u: np.ndarray, free: list[int], covariance: np.ndarray, ridge: np.ndarray, quantile: float
) -> list[str]:
    """What the data fix of the `free` parameters: sums or products, whichever stay more level along the `ridge`."""
    sizes, axes = np.linalg.eigh(covariance[np.ix_(free, free)])
    rows, found = axes[:, sizes < 1 / _FLAT].T, []
    if len(rows) == len(free):
        return []
    for k in range(len(rows)):  # so that each names a parameter that the others leave out
        pivot = int(np.argmax(np.abs(rows[k]) > 0.5 * np.abs(rows[k]).max()))
        rows[k] /= rows[k, pivot]
        rows -= np.outer(rows[:, pivot] * (np.arange(len(rows)) != k), rows[k])
    own = [varied[k] for k in free]
    values = np.array([[each.value(point[k]) for each, k in zip(own, free, strict=True)] for point in (u, *ridge)])
    per_unit = np.array([each.slope(x) for each, x in zip(own, values[0], strict=True)])
    for row in rows:
        margin = math.sqrt(quantile * row @ covariance[np.ix_(free, free)] @ row)
        kept = np.flatnonzero(np.abs(row) > 0.02 * min(1, np.abs(row).max()))
        kept = np.array(sorted(kept, key=(np.abs(row) < 0.5 * np.abs(row).max()).__getitem__))
        weights, x, names = (row / per_unit)[kept], values[:, kept], [own[k].name for k in kept]
        if len(kept) < 2:
            continue
        powers, ratios = weights * x[0], x / np.where(x[0] == 0, 1, x[0])
        if (ratios > 0).all() and np.ptp(np.log(ratios) @ powers) < np.ptp(x @ weights):
            powers, margin = np.round(powers / powers[0], 2), margin / abs(powers[0])
            terms = [
                f"{'*/'[p < 0]} {name}{f'^{abs(p):g}' * (abs(p) != 1)}"
                for name, p in zip(names, powers.tolist(), strict=True)
            ]
            middle = np.sign(x[0, 0]) * np.prod(np.abs(x[0]) ** powers)
            ends = sorted(middle * np.exp([-margin, margin]))
        else:
            weights, margin = np.array([float(f"{w:.3g}") for w in weights / weights[0]]), margin / abs(weights[0])
            terms = [
                f"{'+-'[w < 0]} {f'{abs(w):g} ' * (abs(w) != 1)}{name}"
                for name, w in zip(names, weights.tolist(), strict=True)
            ]
            ends = [(middle := x[0] @ weights) - margin, middle + margin]
        found.append(f"{' '.join(terms)[2:]} = {middle:.4g} ({ends[0]:.4g} to {ends[1]:.4g})")
    return found
