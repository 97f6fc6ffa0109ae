"""Random systems f = -(D + Q) grad phi, whose barriers are differences of phi. The solver is given f and D alone.

phi is a tilted double well along a bent valley, in sheared coordinates. D(x) is full and Q(x) varies. Each
variable, and time, is then rescaled by a factor between 1e-3 and 1e3.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import apply, parameter, variable
from torchscape.model.equations import Equations
from torchscape.model.model import Model


@dataclass(frozen=True)
class KnownSystem:
    model: Model
    wells: np.ndarray  # (2, N)
    saddle: np.ndarray  # (N,)
    barriers: np.ndarray  # (2,)


def _draw(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    rotation = rng.choice([0.3, 1, 3]) / np.sqrt(size - 1)
    return {
        "scale": 10 ** rng.uniform(-3, 3, size),
        "speed": 10 ** rng.uniform(-3, 3, 1),
        "shear": np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.7, 1.4, size),
        "tilt": rng.uniform(-0.25, 0.25, 1),
        "stiffness": 10 ** rng.uniform(-0.5, 1.5, size - 1),
        "bend": rng.normal(0, 0.5 / np.sqrt(size - 1), size - 1),
        "root": np.eye(size) + np.tril(rng.normal(0, 0.5 / np.sqrt(size), (size, size)), -1),
        "swell": rng.uniform(-0.5, 0.5, size),
        "curl": rng.normal(0, rotation, (size, size)),
        "twist": rng.normal(0, rotation / 2, (size, size)),
    }


def _each(op: str) -> Callable[[np.ndarray], Any]:
    return np.vectorize(functools.partial(apply, op), otypes=[object])


@functools.cache
def _equations(size: int) -> Equations:
    """Every coefficient is a parameter, so all systems of one size share their kernels."""
    count = itertools.count()
    c = {
        name: np.array([parameter(next(count)) for _ in values.flat], dtype=object).reshape(values.shape)
        for name, values in _draw(size, np.random.default_rng(0)).items()
    }
    z = np.array([variable(i) for i in range(size)], dtype=object) / c["scale"]
    y = c["shear"] @ z
    phi = (y[0] ** 2 - 1) ** 2 / 4 + c["tilt"][0] * y[0] + c["stiffness"] @ (y[1:] - c["bend"] * y[0] ** 2) ** 2 / 2
    slope = np.array(list(gradient(phi).values()), dtype=object) * c["scale"]
    wave = _each("sin")(z)
    root = c["root"] * np.tri(size) * _each("exp")(c["swell"] * np.roll(wave, 1))[:, None]
    upper = (c["curl"] + c["twist"] * wave) * np.tri(size, k=-1).T
    drift = -(root @ (root.T @ slope) + upper @ slope - upper.T @ slope) * c["scale"] * c["speed"]
    noise = root @ root.T * c["scale"] * c["scale"][:, None] * c["speed"]
    return Equations(tuple(drift), {(i, j): noise[i, j] for i in range(size) for j in range(i, size)})


def known_system(size: int, seed: int) -> KnownSystem:
    c = _draw(size, np.random.default_rng([size, seed]))
    along = np.sort(np.roots([1, 0, -1, c["tilt"][0]]).real)
    heights = (along**2 - 1) ** 2 / 4 + c["tilt"] * along
    points = np.linalg.solve(c["shear"], np.vstack([along, c["bend"][:, None] * along**2])).T * c["scale"]
    model = Model(_equations(size), np.stack([points.min(0) - c["scale"], points.max(0) + c["scale"]], 1))
    values = np.concatenate([values.ravel() for values in c.values()])
    model = model.replaced(parameters={f"c{i}": value for i, value in enumerate(values.tolist())})
    return KnownSystem(model, points[::2], points[1], heights[1] - heights[::2])
