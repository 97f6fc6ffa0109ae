"""Users' torch functions, wrapped so that they take float64 points of any shape on any device."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchscape.common.arguments import CPU, as_tensor
from torchscape.errors import InputError


class Promoted(TorchFunctionMode):
    """Casts the weights that a function captured to the device of its input and to float64, leaving them as they are.

    Barriers need double precision, but most modules are built in float32 on the CPU. The casts are
    differentiable, so gradients still reach the original parameters.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__":
            return func(*args, **(kwargs or {}))
        # The target of an in-place operation must stay itself, or the write would go to a copy.
        kept = int(name == "__setitem__" or name.endswith("_") and not name.endswith("__"))
        args = (*args[:kept], *map(self._cast, args[kept:]))
        return self._cast(func(*args, **{key: self._cast(value) for key, value in (kwargs or {}).items()}))

    def _cast(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._cast, value))
        if not isinstance(value, Tensor):
            return value
        return value.to(self.device, torch.float64 if value.is_floating_point() else value.dtype)


class _Wrapped:
    def __init__(self, function: Any, bounds: Tensor, what: str) -> None:
        if not callable(function):
            raise InputError(f"The {what} must be a torch function of x, not {type(function).__name__}.")
        self.function: Callable[[Tensor], Tensor] = function
        self._promote: dict[torch.device, bool] = {}
        # Not as many points as variables, so that a batch of vectors cannot pass for one matrix.
        self._probes = len(bounds) + 1 if len(bounds) < 64 else 8
        steps = torch.linspace(0.31, 0.73, self._probes, dtype=torch.float64, device=CPU)
        probe = torch.lerp(bounds[:, 0], bounds[:, 1], steps[:, None])
        try:
            with torch.enable_grad():
                sample = self._call(probe.requires_grad_())
        except Exception as error:
            raise InputError(
                f"The {what} failed on a tensor of shape {tuple(probe.shape)}: {error}\nIt must be torch code "
                "that takes points along the last axis: write x[..., 0] and torch.stack([...], -1)."
            ) from error
        if not isinstance(sample, Tensor):
            raise InputError(f"The {what} returned {type(sample).__name__}. Return one tensor: torch.stack([...], -1).")
        self.shape = tuple(sample.shape)

    def at_time(self, time: float) -> Self:
        """A copy at another moment, if it wraps a function of time."""
        moved, at_time = copy.copy(self), getattr(getattr(self, "function", None), "at_time", None)
        if at_time:
            moved.function = at_time(time)
        return moved

    def _call(self, x: Tensor) -> Tensor:
        if x.device not in self._promote:
            try:
                self._promote[x.device] = self.function(x.clone()).dtype != torch.float64
            except (RuntimeError, AttributeError):
                self._promote[x.device] = True
        if not self._promote[x.device]:
            return self.function(x)
        with Promoted(x.device):
            return self.function(x)


class VectorFunction(_Wrapped):
    """A drift."""

    def __init__(self, function: Any, bounds: Tensor) -> None:
        super().__init__(function, bounds, "drift")
        size = len(bounds)
        if self.shape != (self._probes, size):
            raise InputError(
                f"The drift maps shape {(self._probes, size)} to {self.shape}. It must return the shape that it is "
                "given: stack the components with torch.stack([...], -1), one for each pair of bounds."
            )

    def __call__(self, x: Tensor) -> Tensor:
        return self._call(x.reshape(-1, x.shape[-1])).reshape(x.shape)


class MatrixFunction(_Wrapped):
    """D or Q, constant or not. Calling it gives (..., N) diagonals if `diagonal`, else (..., N, N) matrices."""

    def __init__(self, given: Any, bounds: Tensor, what: str) -> None:
        size = len(bounds)
        self.constant = not callable(given)
        if self.constant:
            self._value = as_tensor(given, CPU, f"The {what}")
            shape = tuple(self._value.shape)
            self.diagonal = shape in ((), (size,))
            valid = self.diagonal or shape == (size, size)
        else:
            super().__init__(given, bounds, what)
            shape = self.shape
            self.diagonal = shape in ((), (size,), (self._probes, 1), (self._probes, size))
            valid = self.diagonal or shape in ((size, size), (self._probes, size, size))
        if not valid:
            raise InputError(
                f"The {what} has shape {shape}. Give {size} diagonal entries or a {size} by {size} matrix."
            )

    def __call__(self, x: Tensor) -> Tensor:
        flat = x.reshape(-1, x.shape[-1])
        value = self._value.to(x.device) if self.constant else self._call(flat)
        each = x.shape[-1:] * (1 if self.diagonal else 2)
        return value.expand(len(flat), *each).reshape(*x.shape[:-1], *each)

    def matrix(self, x: Tensor) -> Tensor:
        return torch.diag_embed(self(x)) if self.diagonal else self(x)
