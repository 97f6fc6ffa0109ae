"""Follows fixed points as a model changes, to learn which are the same state and where each one ends."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

RESOLUTION = 2.0**-16  # of the step between two points of a sweep
_MOST_STEPS, _NEWTON_STEPS, _SETTLED, _SAME = 600, 12, 1e-9, 1e-6


class VectorField(Protocol):
    @property
    def scale(self) -> Tensor: ...

    def drift(self, x: Tensor) -> Tensor: ...

    def jacobian(self, x: Tensor) -> Tensor: ...


def follow(field_at: Callable[[float], VectorField], x: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """Carry fixed points of `field_at(0)` toward `field_at(1)`.

    Returns where each got to, and how far: 1 if it arrived; less if it met another point or changed its number of
    unstable directions within RESOLUTION after that; NaN if it could not be followed.
    """
    x, reached = x.clone(), x.new_zeros(len(x))
    intervals = [(0.0, 1.0)]
    for _ in range(_MOST_STEPS):
        rows = reached.new_zeros(0)
        while intervals and not len(rows):
            begin, end = intervals.pop()
            rows = (reached == begin).nonzero()[:, 0]
        if not len(rows):
            return x, reached
        moved, safe = safe_step(field_at(begin), field_at(end), x[rows], index[rows])
        x[rows[safe]], reached[rows[safe]] = moved[safe], end
        if not safe.all() and end - begin > RESOLUTION:
            intervals += [((begin + end) / 2, end), (begin, (begin + end) / 2)]
    return x, reached.where(reached == 1, math.nan)


def separation(a: Tensor, b: Tensor, scale: Tensor) -> Tensor:
    """A relative distance, since concentrations span many orders of magnitude within one box."""
    return ((a - b).abs() / (torch.maximum(a.abs(), b.abs()) + 1e-3 * scale)).amax(-1)


def safe_step(before: VectorField, after: VectorField, x: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """A step is safe if it keeps the index and can be retraced; otherwise it may have jumped to another branch."""
    moved, safe = newton(after, x)
    if safe.any():
        back, retraced = newton(before, moved)
        growth = torch.linalg.eigvals(after.jacobian(moved).nan_to_num(0.0, 0.0, 0.0)).real
        safe &= retraced & (separation(back, x, before.scale) < _SAME) & ((growth > 0).sum(-1) == index)
    return moved, safe


def newton(field: VectorField, x: Tensor) -> tuple[Tensor, Tensor]:
    """Undamped, and given up as soon as a step fails to halve: only a root close at hand will do."""
    going, last = x.new_ones(len(x), dtype=torch.bool), x.new_full((len(x),), math.inf)
    settled = ~going
    for _ in range(_NEWTON_STEPS):
        step = torch.linalg.solve_ex(field.jacobian(x), field.drift(x)[..., None]).result[..., 0]
        size = (step / field.scale).norm(dim=-1)
        done = going & (separation(x - step, x, field.scale) < _SETTLED)
        going &= size < 0.5 * last
        x, last = torch.where((going | done)[:, None], x - step, x), size
        settled |= done
        going &= ~done
        if not going.any():
            break
    return x, settled
