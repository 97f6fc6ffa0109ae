"""Chances of fates found without walkers: by the backward equation in one variable, and by the master equation."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_banded

Rate = Callable[[np.ndarray, float], np.ndarray]


def chain_chance(
    up: Rate, down: Rate, x: np.ndarray, wanted: np.ndarray, stops: Sequence[float], steps: int
) -> np.ndarray:
    """From each site x of a birth and death chain, the mean of `wanted` at the last stop. Rates may jump at stops."""
    u = wanted.astype(float)
    for begin, end in reversed(list(pairwise(stops))):
        dt = (end - begin) / steps
        # Crank and Nicolson's rule, after some implicit steps that smooth the edge of the basin.
        plan = [(dt / 8, 1.0)] * 8 + [(dt, 0.5)] * (steps - 1)
        for length, implicit in plan:
            a, b = (np.broadcast_to(rate(x, end - length / 2), x.shape).astype(float) for rate in (up, down))
            a[-1] = b[0] = 0
            change = a * (np.roll(u, -1) - u) + b * (np.roll(u, 1) - u)
            bands = implicit * length * np.stack([-np.roll(a, 1), a + b, -np.roll(b, -1)]) + [[0], [1], [0]]
            u, end = solve_banded((1, 1), bands, u + (1 - implicit) * length * change), end - length
    return u


def backward_chance(
    f: Rate,
    d: Rate,
    eps: float,
    start: float,
    edge: float,
    box: tuple[float, float],
    stops: Sequence[float],
    cells: int = 1500,
    above: bool = False,
) -> float:
    """The chance of ending below `edge`, or above, for dx = f dt + sqrt(2 eps d) dW. From two grids, extrapolated."""

    def on_grid(cells: int) -> float:
        h = (box[1] - box[0]) / cells
        x = edge + h * (np.arange(round((box[0] - edge) / h), round((box[1] - edge) / h)) + 0.5)

        def rate(sign: int) -> Rate:
            return lambda x, t: eps * d(x, t) / h**2 * np.exp(sign * h * f(x, t) / (2 * eps * d(x, t)))

        u = chain_chance(rate(1), rate(-1), x, (x > edge) == above, stops, cells)
        return float(np.interp(start, x, np.log(u.clip(1e-300))))

    coarse, fine = on_grid(cells), on_grid(2 * cells)
    return float(np.exp(fine + (fine - coarse) / 3))
