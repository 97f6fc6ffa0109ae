"""Synthetic counts of cells from the generator of a model on a grid, which shares no code with the fit."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import splu

import torchscape as ts

WELL = """[variables]
x = [-2, 2]
[parameters]
a = 1.0
h = 0.0
c = 0.01
dose = 0.0
[drift]
x = "a*x - x^3 + h + c*dose"
"""
X = np.linspace(-2.4, 2.4, 600)


def tilted_well(**values: float) -> ts.Model:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "tilted_well.toml")).write_text(WELL)
        return ts.load(file, values)


def fixed_points(tilt: float) -> np.ndarray:
    roots = np.roots([-1, 0, 1, tilt])
    return np.sort(roots.real[np.abs(roots.imag) < 1e-9])


def potential(tilt: float) -> np.ndarray:
    return X**4 / 4 - X * X / 2 - tilt * X


def evolved(density: np.ndarray, tilt: float, eps: float, time: float) -> np.ndarray:
    """The generator obeys detailed balance, so it is symmetric between square roots of the steady density."""
    phi = potential(tilt) / eps
    inside = phi < max(phi.min() + 40, phi[density > 1e-9].max() + 15)
    phi, hop, result = phi[inside], eps / (X[1] - X[0]) ** 2, np.zeros(len(X))
    rise = np.diff(phi) / 2
    leaving = np.append(np.exp(-rise), 0) + np.append(0, np.exp(rise))
    rates, modes = eigh_tridiagonal(-hop * leaving, np.full(len(rise), hop))
    root = np.exp((phi.min() - phi) / 2)
    result[inside] = root * (modes @ (np.exp(rates.clip(None, 0) * time) * (modes.T @ (density[inside] / root))))
    return result


def high_share(density: np.ndarray, tilt: float) -> float:
    points = fixed_points(tilt)
    weights = ((X - points[1]) / (X[1] - X[0]) + 0.5).clip(0, 1) if len(points) > 1 else tilt > 0
    return float(np.clip((density * weights).sum() / density.sum(), 0, 1))


def at(x: float) -> np.ndarray:
    return (1 - np.abs(X - x) / (X[1] - X[0])).clip(0)


def exact_share(tilt: float, eps: float, time: float | None, start: float | None = None) -> float:
    """Of the right-hand basin, after a start in the left-hand state; or at steady state."""
    if time is None:
        return high_share(np.exp(-(potential(tilt) - potential(tilt).min()) / eps), tilt)
    return high_share(evolved(at(fixed_points(tilt)[0] if start is None else start), tilt, eps, time), tilt)


def passage_time(tilt: float, eps: float) -> float:
    """From the left-hand state to the right-hand one."""
    phi, (left, _, right) = potential(tilt) / eps, fixed_points(tilt)
    inner = np.cumsum(np.exp(-phi)) - np.exp(-phi) / 2
    return float((np.exp(phi) * inner)[(left < X) & (right > X)].sum() * (X[1] - X[0]) ** 2 / eps)


def rows_of(condition: dict, share: float, cells: int, random: np.random.Generator | None = None) -> list[dict]:
    """Drawn at random, or else as expected."""
    high = int(random.binomial(cells, share)) if random else round(cells * share)
    return [condition | {"state": "x high", "count": high}, condition | {"state": "x low", "count": cells - high}]


def time_courses(
    h: float, c: float, eps: float, times=(100, 400, 1600), doses=(-1.0, 0.0, 1.0), cells: int = 200, random=None
) -> list[dict]:
    """A time of None is the steady state."""
    return [
        row
        for dose in doses
        for time in times
        for row in rows_of(
            {"dose": dose, "start": "x low", "time": time}, exact_share(h + c * dose, eps, time), cells, random
        )
    ]


def toggle_shares(a: float, b: float, eps: float, times: list[float | None], size: int = 110) -> list[float]:
    """Of "v high" in the toggle switch, after a start in "u high". Central differences, and implicit steps."""
    axis = np.linspace(-2, 8, size)
    (u, v), width = (each.ravel() for each in np.meshgrid(axis, axis, indexing="ij")), axis[1] - axis[0]

    def drift(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return np.array([a / (1 + v**2) - u, b / (1 + u**2) - v])

    def flowed(x: np.ndarray) -> np.ndarray:
        for _ in range(400):
            x = x + 0.1 * drift(*x)
        return x

    moves = sparse.csc_array((size**2, size**2))
    for k, (stride, own) in enumerate(((size, u), (1, v))):
        for sign, room in (1, own < axis[-1]), (-1, own > axis[0]):
            rate = (eps / width**2 + sign * drift(u, v)[k] / (2 * width)) * room
            moves += sparse.diags_array(rate[:-stride] if sign > 0 else rate[stride:], offsets=sign * stride)
    generator, one = (moves - sparse.diags_array(moves.sum(1))).tocsc(), sparse.eye_array(size**2, format="csc")
    shifts = np.array([[1, 3, -1, -3], [3, -1, -3, 1]])[..., None] * width / 8
    fate = (np.subtract(*flowed(np.array([u, v])[:, None] + shifts)) < 0).mean(0)
    start, shares = np.hypot(*(np.array([u, v]) - flowed(np.array([[6.0], [0]])))).argmin(), []
    for time in times:
        estimates = []
        for steps in (2, 4) if time is None else (24, 48):
            solve, chance = splu(one - (time or 1e9) / steps * generator).solve, fate
            for _ in range(steps):
                chance = solve(chance)
            estimates.append(chance[start])
        shares.append(2 * estimates[1] - estimates[0])
    return shares
