"""Follows fixed points as a model changes, to learn which are the same state and where each one ends."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchscape.kernels.batch_field import BatchField
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.field import Field

RESOLUTION = 2.0**-16  # of the whole change
_MOST_STEPS, _NEWTON_STEPS, _SETTLED, _SAME = 300, 12, 1e-9, 1e-6


class VectorField(Protocol):
    @property
    def scale(self) -> Tensor: ...

    def drift(self, x: Tensor) -> Tensor: ...

    def jacobian(self, x: Tensor) -> Tensor: ...


# From the rows (M,) of some points, and how far each has come: the field with one item for each.
Change = Callable[[Tensor, Tensor], VectorField]


def straight(field: Field, start: Tensor, end: Tensor) -> Change:
    """From the parameter values `start` (M, P) to `end`, for the equations of a field."""
    assert isinstance(field, EquationField)
    return lambda rows, t: BatchField(
        field, start[rows].lerp(end[rows], t[:, None]), field.boxes.expand(len(t), -1, -1)
    )


def follow(
    change: Change,
    x: Tensor,
    index: Tensor,
    resolution: float = RESOLUTION,
    admits: Callable[..., Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Carry fixed points (M, N) through a change of the model, each in steps of its own.

    Returns where each got to, and how far: 1 if it arrived; less if it met another point or changed its number of
    unstable directions within `resolution` after that; NaN if it could not be followed. A point also ends where
    `admits(field, x)` ceases to hold.
    """
    x, reached, stride = x.clone(), x.new_zeros(len(x)), x.new_ones(len(x))
    for _ in range(_MOST_STEPS):
        if not len(rows := ((reached < 1) & (stride >= resolution)).nonzero()[:, 0]):
            return x, reached
        goal = reached[rows] + stride[rows]
        before, halfway, after = (change(rows, goal - share * stride[rows]) for share in (1, 0.5, 0))
        moved, safe = _safe_step(before, halfway, after, x[rows], index[rows])
        safe &= admits(after, moved) if admits else True
        x[rows[safe]], reached[rows[safe]] = moved[safe], goal[safe]
        # Steps stay within the halves of halves, so that none has to fail twice.
        stride[rows] *= torch.where(safe, 1 + (goal % (2 * stride[rows]) == 0), 0.5)
    return x, reached.where((reached == 1) | (stride < resolution), torch.nan)


def separation(a: Tensor, b: Tensor, scale: Tensor) -> Tensor:
    """A relative distance, since concentrations span many orders of magnitude within one box."""
    return ((a - b).abs() / (torch.maximum(a.abs(), b.abs()) + 1e-3 * scale)).amax(-1)


def _safe_step(
    before: VectorField, halfway: VectorField, after: VectorField, x: Tensor, index: Tensor
) -> tuple[Tensor, Tensor]:
    """A safe step keeps the index, can be retraced, and has a root at its middle. Others may jump to another branch."""
    moved, safe = newton(after, x)
    if safe.any():
        (back, retraced), (middle, found) = newton(before, moved), newton(halfway, chord := (x + moved) / 2)
        bend, length = ((step / before.scale).norm(dim=-1) for step in (middle - chord, moved - x))
        safe &= retraced & (separation(back, x, before.scale) < _SAME) & found & (bend < length / 2 + _SAME)
        for field, root in ((halfway, middle), (after, moved)):
            safe &= (torch.linalg.eigvals(field.jacobian(root).nan_to_num(0.0, 0.0, 0.0)).real > 0).sum(-1) == index
    return moved, safe


def newton(field: VectorField, x: Tensor) -> tuple[Tensor, Tensor]:
    """Undamped, and given up as soon as a step fails to halve: only a root close at hand will do."""
    going, last = x.new_ones(len(x), dtype=torch.bool), x.new_full((len(x),), torch.inf)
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
