"""The inverse Hessian of phi at fixed points: the solution C of J C + C J^T + 2 D = 0.

Matrices are NumPy arrays in variables scaled by their ranges; the Lyapunov solver is SciPy's.
"""

import warnings

import numpy as np
from torch import Tensor

from torchscape.action.results import Path
from torchscape.kernels.field import Field

# Eigenvalues of a saddle that cancel to within this share make the equation singular.
_RESONANT = 1e-6
_NEAR_SADDLE = 0.15


def _linearised(field: Field, x: Tensor) -> tuple[np.ndarray, np.ndarray] | None:
    """J and D, or None where either is undefined."""
    jacobian = (field.jacobian(x) * field.scale / field.scale[:, None]).cpu().numpy()
    diffusion = (field.dense_diffusion(x) / field.scale / field.scale[:, None]).cpu().numpy()
    return (jacobian, diffusion) if np.isfinite(jacobian).all() and np.isfinite(diffusion).all() else None


def _lyapunov(jacobian: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
    """NaN where two eigenvalues cancel to within rounding."""
    from scipy.linalg import solve_continuous_lyapunov

    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            covariance = solve_continuous_lyapunov(jacobian, -2 * diffusion)
    except RuntimeWarning:
        return np.full_like(jacobian, np.nan)
    return (covariance + covariance.T) / 2


def at_attractor(field: Field, x: Tensor) -> np.ndarray | None:
    """C at a hyperbolic stable point, or None where phi is not quadratic there."""
    linear = _linearised(field, x)
    covariance = _lyapunov(*linear) if linear else None
    if covariance is None or not (np.diag(covariance) > _RESONANT**4 * covariance.max()).all():
        return None
    # The noise must reach every direction, if only by way of the flow.
    spread = np.sqrt(np.diag(covariance))
    return covariance if np.linalg.eigvalsh(covariance / spread / spread[:, None])[0] > 1e-13 else None


def at_saddle(field: Field, path: Path) -> np.ndarray | None:
    """C at the hyperbolic saddle where a least-action path ends, or None where there is none.

    The equation is split along the unstable direction. Only the block that couples it to the others can be
    singular, when a stable eigenvalue cancels the unstable one; the direction in which the path arrives then
    settles what the equation leaves open.
    """
    linear = _linearised(field, path.x[-1])
    if not linear:
        return None
    jacobian, diffusion = linear
    if field.model.has_curl:
        curl = (field.model.curl(path.x[-1]).detach() / field.scale / field.scale[:, None]).cpu().numpy()
        return -np.linalg.solve(jacobian, diffusion + curl)
    values, vectors = np.linalg.eig(jacobian)
    rate, right = values.real.max(), vectors[:, values.real.argmax()].real
    identity = np.eye(len(right))
    left = np.linalg.solve(jacobian.T - rate * identity + rate * np.outer(right, right), rate * right)
    stable = identity - np.outer(right, left)
    load = -2 * stable @ diffusion @ left
    u, sizes, vt = np.linalg.svd(jacobian + rate * identity)
    free = (sizes < _RESONANT * rate) & (np.abs(values + rate).min() < _RESONANT**0.5 * rate)
    if np.abs(u.T[free] @ load).sum() > _RESONANT**0.5 * np.linalg.norm(diffusion @ left):
        return None
    coupling = vt[~free].T @ (u.T[~free] @ load / sizes[~free])
    if free.any():
        coupling += vt[free].T @ (vt[free] @ stable @ _arrival(field, path, right))
    rest = _lyapunov(jacobian - 2 * rate * np.outer(right, left), stable @ diffusion @ stable.T)
    if np.isnan(rest).any():
        return None
    mixed = np.outer(coupling, right)
    return rest + mixed + mixed.T - (left @ diffusion @ left / rate) * np.outer(right, right)


def _arrival(field: Field, path: Path, right: np.ndarray) -> np.ndarray:
    """The limit at the saddle of displacement over unstable momentum, by a cubic fit to the last stretch."""
    offset = ((path.x - path.x[-1]) / field.scale).cpu().numpy()
    momentum = (path.momentum * field.scale).cpu().numpy() @ right
    distance = np.linalg.norm(offset, axis=1)
    near = slice(min(np.flatnonzero(distance > _NEAR_SADDLE * distance.max())[-1], len(distance) - 8), None)
    unit = np.abs(momentum[near]).max()
    powers = (momentum[near, None] / unit) ** np.arange(1, 4)
    return np.linalg.lstsq(powers, offset[near], rcond=None)[0][0] / unit
