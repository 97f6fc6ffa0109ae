"""Where walkers are found, over the axes of a picture."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from torchscape import deadline
from torchscape.action.first_paths import settling_time
from torchscape.arguments import Progress, quiet
from torchscape.errors import InputError
from torchscape.expressions.graph import ordered
from torchscape.potential.result import Landscape
from torchscape.report.kept import kept
from torchscape.report.markup import number
from torchscape.report.plane import Plane
from torchscape.report.potential_map import NO_CODE, PotentialMap
from torchscape.report.routes import widths
from torchscape.report.style import Unavailable, array
from torchscape.sampling.simulate import simulate

_BINS, _BLUR, _FEWEST_IN_A_BIN = 72, 1.0, 5
_MOST_LEVELS, _DEPTH = 3, 10  # the noise strengths shown are those nearest to the height of the picture over this
_RELAXATIONS, _STARTS = 12, 16
_EXCHANGE = 0.02
_OPERATIONS, _SECONDS = 2e10, 10  # for each noise strength; the second is only a stop
_FEWEST_WALKERS, _MOST_WALKERS = 1500, 100_000


@dataclass(frozen=True)
class Densities:
    """`value[e, i, j]` is -eps ln(density) at (`across[i]`, `upward[j]`), from zero up. NaN where walkers are few."""

    eps: np.ndarray
    across: np.ndarray
    upward: np.ndarray
    value: np.ndarray
    walkers: np.ndarray  # (E,)
    time: np.ndarray


def densities(
    plane: Plane, grid: PotentialMap, eps: Sequence[float], *, store: bool = False, progress: Progress = quiet
) -> Densities:
    """Of Ito walkers, at up to three of these noise strengths."""
    if len(plane.rows) == 1:
        raise Unavailable("With one variable, the density is drawn by the validation.", silent=True)
    suited = grid.ceiling(plane.land) / _DEPTH
    levels = sorted(sorted(set(eps), key=lambda level: abs(math.log(level / suited)))[:_MOST_LEVELS])
    levels = [level for level in levels if level < _DEPTH * suited / 2] or levels[:1]
    key = [*plane.titles, *levels]
    found = kept(plane.land, "density", key, Densities, lambda: _walk(plane, grid, levels, progress), store=store)
    if not len(found.eps):
        raise Unavailable("The density of walkers is not drawn, because they would take too long, or blew up.")
    return found


def _walk(plane: Plane, grid: PotentialMap, levels: list[float], progress: Progress) -> Densities:
    """Each state gets as many walkers, so that even the rarest well shows."""
    land, model = plane.land, plane.land.model
    if model is None or land.skeleton is None:
        raise Unavailable(f"The density of walkers is missing: {NO_CODE}")
    orbits = {cycle.id: cycle.x for cycle in land.skeleton.cycles}
    homes = [torch.atleast_2d(orbits.get(state.id, state.x)) for state in land.states]
    start = model.wrap(torch.cat([x[[len(x) * k // _STARTS for k in range(_STARTS)]] for x in homes]))
    rates = -land.skeleton.points.eigenvalues[land.skeleton.points.stable, 0].real
    time = _RELAXATIONS * max([*(1 / rates.clamp_min(1e-300)).tolist(), *map(settling_time, land.skeleton.cycles)])
    work = 30 * model.size + (2 * len(ordered(model.equations.roots)) if model.equations else 500 * model.size)
    edges = [np.linspace(ticks[0], ticks[-1], _BINS + 1) for ticks in (grid.across, grid.upward)]
    found = []
    for eps in levels:
        progress(f"Walkers for the picture at eps = {number(eps)}")
        try:
            with deadline.within(_SECONDS), warnings.catch_warnings(action="ignore"):
                pilot = simulate(land, eps, interpretation="ito", start=start, walkers=len(start), time=time / 100)
                walkers = int(min(_OPERATIONS * pilot.dt[0] / (time * work), _MOST_WALKERS))
                if walkers < max(_FEWEST_WALKERS, len(start)) or deadline.expired():
                    continue
                run = simulate(
                    land,
                    eps,
                    interpretation="ito",
                    start=start,
                    walkers=walkers,
                    time=time,
                    dt=pilot.dt[0],
                    scheme=pilot.scheme,  # type: ignore[arg-type]
                    basins=False,
                    histograms=[],
                )
                if deadline.expired():
                    continue
        except InputError:
            continue
        final = array(run.final[0]).astype(float)
        whole = np.isfinite(final).all(1)
        began = np.arange(walkers) % len(start) // _STARTS
        ended = cdist(final[whole] / widths(land), array(start) / widths(land)).argmin(1) // _STARTS
        value = _height(plane, final[whole], _weights(land, eps, began[whole], ended), edges)
        if np.isfinite(value).any():
            found.append((eps, eps * (value - np.nanmin(value)), walkers))
    shown, values, counts = map(np.array, zip(*found, strict=True)) if found else [np.empty(0)] * 3
    across, upward = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
    return Densities(shown, across, upward, values, counts, np.array(time))


def _weights(land: Landscape, eps: float, began: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """States that exchange walkers share them out by themselves. Each such group gets its predicted occupancy.

    Walkers that left their group for good do not count.
    """
    moves = np.zeros((len(land.states),) * 2)
    np.add.at(moves, (began, ended), 1)
    group = connected_components(moves > _EXCHANGE * moves.sum(1, keepdims=True), connection="strong")[1]
    shares = array(land.occupancy(eps))[0]
    # An absorbing state takes everything in the end, which would leave nothing to see.
    shares = array(land.ratio(eps))[0] if (shares == 0).any() else shares
    occupancy = np.bincount(group, np.nan_to_num(shares, nan=1))
    counted = (group[began] == group[ended]) & (occupancy[group[ended]] > 1e-140)  # its square must not underflow
    return counted * occupancy[group[ended]] / np.bincount(group[ended], counted).clip(1)[group[ended]]


def _height(plane: Plane, x: np.ndarray, weights: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """-ln of the weighted density, where enough walkers carry the weight."""
    u, modes = plane.project(x), ["wrap" if period else "reflect" for period in plane.period]
    mass, squares = (
        gaussian_filter(np.histogram2d(u[:, 0], u[:, 1], edges, weights=w)[0], _BLUR, mode=modes, truncate=2)
        for w in (weights, weights**2)
    )
    enough = 4 * np.pi * _BLUR**2 * mass**2 > _FEWEST_IN_A_BIN * squares
    return -np.log(np.where(enough, mass, np.nan))
