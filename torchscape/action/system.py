"""The dynamics that a batch of paths moves in: the parameters, box, eps and durations of each.

Points have shape (Q, B, E, N). A function that drops or repeats paths indexes its system alike.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchscape.common.devices import moved
from torchscape.kernels.field import Field
from torchscape.kernels.select import TARGETS, backend, field_for, field_like
from torchscape.model.model import Model
from torchscape.model.variants import leak_of, with_jumps, with_leak

_FIRST_LEAK = 0.03
_MOST_COUPLED = 64  # variables with correlated noise in a kernel, which holds the factors of D
Inputs = ParamSpec("Inputs")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Metric:
    """D^-1 at some points, or one for all of them. It is NaN where D is not positive definite."""

    inverse: Tensor
    diagonal: bool

    @classmethod
    def of(cls, diffusion: Tensor, diagonal: bool) -> Metric:
        if diagonal:
            return cls(torch.where(diffusion > 0, 1 / diffusion, torch.nan), True)
        factor, failure = torch.linalg.cholesky_ex(diffusion)
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        return cls(torch.where(failure[..., None, None] == 0, root.mT @ root, torch.nan), False)

    def times(self, vector: Tensor) -> Tensor:
        if self.diagonal:
            return vector * self.inverse
        return vector @ self.inverse if self.inverse.ndim == 2 else (vector[..., None, :] @ self.inverse)[..., 0, :]

    def times_matrix(self, matrix: Tensor) -> Tensor:
        return self.inverse[..., None] * matrix if self.diagonal else self.inverse @ matrix

    def matrix(self) -> Tensor:
        return torch.diag_embed(self.inverse) if self.diagonal else self.inverse

    def entries(self) -> Tensor:
        """The diagonal."""
        return self.inverse if self.diagonal else self.inverse.diagonal(dim1=-2, dim2=-1)


@dataclass(frozen=True)
class System:
    """The drift f + eps * shift, with each path's own eps. `shift` is the noise-free field of div(D + Q)."""

    field: Field
    device: torch.device  # of the `heavy` steps. All else is where the field is.
    constant_metric: Metric | None
    shift: Field | None = None
    eps: Tensor | None = None  # (B, 1, 1)
    durations: Tensor | None = None  # (B, E) those of the elements, where they are held fixed
    families: Tensor | None = None  # (F, N) saddles that can slide along a family at no cost
    walled: bool = False  # whether the equations themselves keep concentrations from going below zero
    singular: tuple[Model, Tensor] | None = None  # where D is singular: the true model, and the leak that `field` adds

    @classmethod
    def of(
        cls, field: Field, shift: Field | None = None, eps: Tensor | None = None, *, device: torch.device | None = None
    ) -> System:
        system = cls(field, device or field.device, None, shift, None if eps is None else eps[:, None, None])
        model = field.model
        if field.owner is not None or (leak := leak_of(model)) is None:  # a set with singular noise comes alone
            return system.with_model(model)
        return replace(system, singular=(model, _FIRST_LEAK * leak), walled=True).leaking(1)

    def with_model(self, model: Model) -> System:
        return self.with_field(
            self.field if model is self.field.model else field_like(self.field, model, self.field.device)
        )

    def with_field(self, field: Field) -> System:
        model, metric = field.model, None
        if model.constant_noise:
            noise = field.diffusion(field.low.view(-1, field.size))
            metric = Metric.of(noise[0], model.diagonal_noise) if (noise == noise[0]).all() else None
        return replace(self, field=field, constant_metric=metric)

    def leaking(self, share: float) -> System:
        """With this share of the usual leak. Actions fall short of the true ones in proportion to it."""
        assert self.singular
        return self.with_model(with_leak(self.singular[0], share * self.singular[1]))

    @property
    def true_field(self) -> Field:
        """Without the leak."""
        return field_for(self.singular[0], self.field.device) if self.singular else self.field

    @property
    def has_jumps(self) -> bool:
        return bool(self.field.model.equations and self.field.model.equations.jumps)

    @property
    def compiles(self) -> bool:
        """Whether the solver's own kernels can be printed for it."""
        model = self.field.model
        simple = model.diagonal_noise or model.size <= _MOST_COUPLED
        return simple and model.equations is not None and backend(self.device) in TARGETS

    def langevin(self) -> System:
        return self.with_model(with_jumps(self.field.model, False)) if self.has_jumps else self

    def __getitem__(self, rows: Tensor | slice) -> System:
        own = {name: values[rows] for name in ("eps", "durations") if (values := getattr(self, name)) is not None}
        return replace(self, field=self.field[rows], **own) if own or self.field.owner is not None else self

    def alone(self, row: int) -> System:
        """For one path, with the model of its own set."""
        return replace(self[row : row + 1], field=self.field.alone(row))

    def metric(self, x: Tensor) -> Metric:
        return self.constant_metric or Metric.of(self.field.diffusion(x), self.field.model.diagonal_noise)

    def drift(self, x: Tensor) -> Tensor:
        drift = self.field.drift(x)
        return drift + self.eps * self.shift.drift(x) if self.shift and self.eps is not None else drift

    def force(self, x: Tensor, p: Tensor) -> Tensor:
        force = self.field.force(x, p)
        return force + self.eps * self.shift.force(x, p) if self.shift and self.eps is not None else force

    def curvature(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        mixed, second = self.field.curvature(x, p)
        if self.shift and self.eps is not None:
            more_mixed, more_second = self.shift.curvature(x, p)
            return mixed + self.eps[..., None] * more_mixed, second + self.eps[..., None] * more_second
        return mixed, second


def heavy(step: Callable[Concatenate[System, Inputs], Result]) -> Callable[Concatenate[System, Inputs], Result]:
    """Run a step on its system's `device`, and bring the result back.

    The solver decides much from few numbers. On a GPU each decision would be a wait, so only its arithmetic goes there.
    """

    @functools.wraps(step)
    def placed(system: System, /, *inputs: Any, **options: Any) -> Result:
        home, device = system.field.device, system.device
        if device == home:
            return step(system, *inputs, **options)
        system, inputs, values = moved((system, inputs, [*options.values()]), device)
        system = replace(system, field=_twin(system.field, device), shift=system.shift and _twin(system.shift, device))
        return moved(step(system, *inputs, **dict(zip(options, values, strict=True))), home)

    return placed


@functools.lru_cache(maxsize=4)
def _twin(field: Field, device: torch.device) -> Field:
    return field_like(field, field.model, device)
