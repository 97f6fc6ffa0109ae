"""The baseline for barriers: the method of Tang et al. done well.

One path at a time, a pre-point sum over K steps, vectorised NumPy with an analytic gradient, and SciPy's L-BFGS-B.
Each drift is written out in matrices, and checked against the model that it stands for.
"""

import re
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from torchscape.model.model import Model

DURATION = 20.0
# Points (K, N) -> the drift, and the function that multiplies rows (K, N) by its Jacobian.
Drift = Callable[[np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]


def least_action(drift: Drift, start: np.ndarray, end: np.ndarray, steps: int, duration: float = DURATION) -> float:
    x, dt = np.linspace(start, end, steps + 1), duration / steps

    def action(inner: np.ndarray) -> tuple[float, np.ndarray]:
        x[1:-1] = inner.reshape(steps - 1, -1)
        f, pull_back = drift(x[:-1])
        p = (np.diff(x, axis=0) / dt - f) / 2
        return np.vdot(p, p) * dt, (p[:-1] - (p + dt * pull_back(p))[1:]).ravel()

    options = {"maxiter": 10**5, "maxfun": 10**5}
    with threadpool_limits(1, "blas"):  # more threads only slow L-BFGS-B down
        return minimize(action, x[1:-1].ravel().copy(), jac=True, method="L-BFGS-B", options=options).fun


def checked(drift: Drift, model: Model) -> Drift:
    x, p = model.bounds.new_tensor(np.random.default_rng(0).uniform(0.1, 0.9, (2, 5, model.size)))
    expected = model.drift(x.requires_grad_())
    expected.backward(p)
    f, pull_back = drift(x.detach().numpy())
    np.testing.assert_allclose([f, pull_back(p.numpy())], [expected.detach(), x.grad], atol=1e-10)
    return drift


def gradient_maier_stein(model: Model) -> Drift:
    def drift(points: np.ndarray) -> tuple[np.ndarray, Callable]:
        x, y = points.T

        def pull_back(p: np.ndarray) -> np.ndarray:
            a, b = p.T
            return np.stack([a * (1 - 3 * x * x - y * y) - 2 * b * x * y, -2 * a * x * y - b * (1 + x * x)], 1)

        return np.stack([x * (1 - x * x - y * y), -(1 + x * x) * y], 1), pull_back

    return checked(drift, model)


def stem_cell(model: Model) -> Drift:
    """f = base + hill(x) @ weights - x, where hill(0.5) is 1/2."""
    base, probes = model.drift(np.zeros(model.size)).numpy(), np.eye(model.size) / 2
    weights = 2 * (model.drift(probes).numpy() + probes - base)

    def drift(x: np.ndarray) -> tuple[np.ndarray, Callable]:
        square = np.maximum(x, 0) ** 2
        inverse = 1 / (0.125 + square * x)
        return base + (square * x * inverse) @ weights - x, lambda p: p @ weights.T * (0.375 * square * inverse**2) - p

    return checked(drift, model)


def lattice(model: Model) -> Drift:
    """f = -(1 + Q) g, with g the gradient of the potential that the model's file describes."""
    assert model.source
    rows = re.findall(r"x\d+ ([-+] [\d.]+)\*sin\(x1\) ([-+] [\d.]+)\*sin\(x2\)", model.source.content.decode())
    bend = np.array([[float(entry.replace(" ", "")) for entry in row] for row in rows])

    def drift(x: np.ndarray) -> tuple[np.ndarray, Callable]:
        s, square = x[:, :2], x[:, :2] ** 2
        sin, cos, inverse = np.sin(s), np.cos(s), 1 / (1 + x * x)
        valley = x[:, 2:] + sin @ bend.T
        load = valley @ bend
        g = np.hstack([s * (square - 1) * (square - 3) / 2 + [0.02, 0.035] + cos * load, valley])
        c, following = 0.3 * (1 + x * inverse), np.roll(g, -1, 1)

        def pull_back(p: np.ndarray) -> np.ndarray:
            ahead = np.roll(p, -1, 1)
            by_g = c * ahead - p - np.roll(c * p, 1, 1)
            by_valley = by_g[:, 2:] + (by_g[:, :2] * cos) @ bend.T
            by_s = by_g[:, :2] * ((2.5 * square - 6) * square + 1.5 - sin * load) + by_valley @ bend * cos
            return np.hstack([by_s, by_valley]) + (ahead * g - p * following) * (0.3 * (1 - x * x) * inverse**2)

        return np.roll(c * g, 1, 1) - g - c * following, pull_back

    return checked(drift, model)
