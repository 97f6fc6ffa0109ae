"""A rough but stiff-proof flow, which shows how large each variable gets. It finds no results, only a box."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchscape.expressions.calculus import jacobian
from torchscape.expressions.graph import Expr
from torchscape.expressions.numbers import Numeric

_VANISHED = 1e-22  # of the starting value
_ESCAPED = 1e18


class Ends(NamedTuple):
    x: np.ndarray  # (M, N)
    settled: np.ndarray  # (M,) whether x is a fixed point
    low: np.ndarray  # (M, N) the extremes on the way
    high: np.ndarray


class Flow:
    """`others` are the removed species, which must not fall below zero. Nor must a variable that is not `signed`."""

    def __init__(
        self, drift: Sequence[Expr], others: Sequence[Expr], parameters: Iterable[float], signed: np.ndarray
    ) -> None:
        values = list(parameters)
        entries = jacobian(drift)
        self.size, self.signed = len(drift), signed
        self._places = np.array(list(entries), dtype=int).reshape(-1, 2).T
        self._parts = np.cumsum([len(drift), len(others)])
        self._all = Numeric([*drift, *others, *entries.values()], values)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The drift, the removed species and the Jacobian."""
        drift, others, entries = np.split(self._all(x), self._parts, axis=1)
        matrix = np.zeros((len(x), self.size, self.size))
        matrix[:, self._places[0], self._places[1]] = np.where(np.isfinite(entries), entries, 0)
        return drift, others, matrix

    def follow(self, start: np.ndarray, steps: int, longest: np.ndarray | None = None) -> Ends:
        """Linearly implicit steps, which lengthen until they are Newton's.

        Long steps damp everything, even growth. With `longest` they stay short enough to keep an oscillation.
        """
        x, low, high = start.copy(), start.copy(), start.copy()
        floor = np.abs(start) * np.where(self.signed, 1, 1e-4) + 1e-100
        drift, others, matrix = self.at(x)
        slack = 1e-9 * np.abs(others) + 1e-100
        dt = 0.3 / (np.abs(drift / (np.abs(x) + floor)).max(1) + 1e-30)
        implicit, pace = (1.0, 0.8) if longest is None else (0.6, 0.4)
        settled, calm = np.zeros(len(x), bool), np.zeros(len(x), int)
        rows = np.flatnonzero(np.isfinite(drift).all(1))
        for _ in range(steps):
            if not len(rows):
                break
            dt = dt if longest is None else np.minimum(dt, longest)
            here = x[rows]
            scale = np.abs(here) + floor[rows]
            step = _implicit_step(implicit * matrix[rows], drift[rows], dt[rows], scale)
            trial = np.where(self.signed, here + step, np.maximum(here + step, 0.03 * here))
            new = self.at(trial)
            used = ((others[rows] - new[1]) / (np.abs(others[rows]) + slack[rows])).max(1, initial=0)
            change = (np.where(self.signed, 2 * np.abs(step), np.maximum(step / 3, -step)) / scale).max(1)
            good = (change <= 1.3) & (used <= 1) & np.isfinite(new[0]).all(1)
            dt[rows] *= np.where(good, np.clip(pace / (np.maximum(change, used) + 1e-9), 0.7, 10), 0.2)
            taken = rows[good]
            x[taken], drift[taken], others[taken], matrix[taken] = trial[good], *(part[good] for part in new)
            low[taken], high[taken] = np.minimum(low[taken], x[taken]), np.maximum(high[taken], x[taken])
            still = np.abs(step) <= 1e-6 * np.abs(here) + _VANISHED * floor[rows]
            # A slow variable also looks still, until the step has grown by many more powers of ten.
            calm[rows] = np.where(good & still.all(1), calm[rows] + 1, 0)
            settled[rows] = calm[rows] >= 8
            stuck = ~good & (change < 1e-12)
            rows = rows[~settled[rows] & ~stuck & (np.abs(trial) < _ESCAPED * np.abs(start).max()).all(1)]
        return Ends(np.where(np.abs(x) < 1e3 * _VANISHED * floor, 0, x), settled, low, high)


def _implicit_step(matrix: np.ndarray, drift: np.ndarray, dt: np.ndarray, scale: np.ndarray) -> np.ndarray:
    system = np.eye(drift.shape[1]) / dt[:, None, None] - matrix * scale[:, None, :] / scale[:, :, None]
    size = np.abs(system).max(2)
    system = system / size[..., None] + 1e-15 * np.eye(drift.shape[1])
    try:
        return np.linalg.solve(system, (drift / scale / size)[..., None])[..., 0] * scale
    except np.linalg.LinAlgError:
        return np.full_like(drift, np.nan)


def balance(drift: Numeric, start: np.ndarray, free: np.ndarray, steps: int = 48) -> np.ndarray:
    """Move each free variable by factors until its own drift changes sign. The cost is linear in the model's size."""
    x, stride, previous = start.copy(), np.full(start.shape, 0.7), np.zeros(start.shape)
    for _ in range(steps):
        direction = np.sign(np.nan_to_num(drift(x) * x)) * free
        stride = np.clip(stride * np.where(direction * previous < 0, 0.5, 1.2), 0.02, 1)
        x, previous = x * np.exp(direction * stride), direction
    return x
