"""A user's f(t, y, *args), in NumPy or in torch: as a batched torch function, and as a graph."""

import copy
import inspect
import itertools
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchscape.errors import InputError
from torchscape.expressions.graph import Expr, parameter, slot, variable
from torchscape.model.callables import Promoted
from torchscape.model.tracing import Symbol, on_symbols, symbols, trace
from torchscape.model.tracing_torch import FasterInTorch, most_operations, trace_torch

TIME = slot("time", 0)
_STEP = 1e-5  # of finite differences, relative
_MOST_ENTRIES = 1000  # of an argument whose entries become parameters


class OdeFunction(ABC):
    """Maps points (M, N) to (M, ...) at the moment `time`."""

    shape: torch.Size  # of the result for one point

    def __init__(self, function: Callable[..., Any], args: Sequence[Any], time: float) -> None:
        self._function, self.args, self.time = function, tuple(args), time
        self.module = owner if isinstance(owner := getattr(function, "__self__", function), torch.nn.Module) else None
        self.batched = False

    def at_time(self, time: Any) -> Self:
        moved = copy.copy(self)
        moved.time = time
        return moved

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def one_by_one(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def graph(self, size: int, parameters: dict[str, float], named: tuple[type, ...], timed: bool) -> np.ndarray:
        """The result as an array of `Expr`, in `TIME` if `timed`. Inputs of the types `named` join `parameters`."""

    def try_batches(self, x: Tensor, expected: Tensor) -> None:
        """Whole batches are used only if they give what single points do."""
        self.batched = True
        try:
            self.batched = all(torch.allclose(self(x[:n]), expected[:n], equal_nan=True) for n in (x.shape[1], len(x)))
        except Exception:
            self.batched = False


class NumpyFunction(OdeFunction):
    scale: np.ndarray

    def __call__(self, x: Tensor) -> Tensor:
        return _WithDifferences.apply(x, _Remembered(self._values, self.scale))

    def one_by_one(self, x: Tensor) -> Tensor:
        values = [self._function(self.time, point.copy(), *self.args) for point in x.numpy()]
        if any(isinstance(each, Tensor) for each in (values[0] if isinstance(values[0], list | tuple) else values)):
            raise TypeError("it returns torch tensors")
        return torch.from_numpy(np.array(values, dtype=float))

    @np.errstate(all="ignore")
    def _values(self, x: np.ndarray) -> np.ndarray:
        if self.batched:  # as solve_ivp's `vectorized`
            return np.moveaxis(np.array(self._function(self.time, x.T.copy(), *self.args), dtype=float), -1, 0)
        values = []
        for point in x:
            try:
                values.append(np.array(self._function(self.time, point.copy(), *self.args), dtype=float))
            except (ArithmeticError, ValueError):  # where NumPy would give NaN, `math` raises
                values.append(np.full(self.shape, np.nan))
        return np.array(values).reshape(len(x), *self.shape)

    def graph(self, size: int, parameters: dict[str, float], named: tuple[type, ...], timed: bool) -> np.ndarray:
        def symbolic(name: str, value: Any) -> Any:
            if isinstance(value, named) and not isinstance(value, bool):
                return Symbol(_named(name, float(value), parameters))  # type: ignore[arg-type]
            if type(value) is dict:
                return {key: symbolic(str(key), entry) for key, entry in value.items()}
            if type(value) in (list, tuple) and len(value) <= _MOST_ENTRIES:
                return type(value)(symbolic(f"{name}[{i}]", entry) for i, entry in enumerate(value))
            if isinstance(value, np.ndarray) and value.dtype.kind == "f" and named and value.size <= _MOST_ENTRIES:
                return symbols(_entries(name, value, parameters)).reshape(value.shape)
            return value

        function = self._function
        call = inspect.signature(function).bind(None, None, *self.args)
        call.apply_defaults()
        for name in list(call.arguments)[2:]:
            call.arguments[name] = symbolic(name, call.arguments[name])
        twin, y = on_symbols(function), [variable(i) for i in range(size)]
        return trace(lambda: twin(Symbol(TIME) if timed else self.time, symbols(y), *call.args[2:], **call.kwargs))


class TorchFunction(OdeFunction):
    rows = False  # whether it needs a batch axis even for one point

    def __call__(self, x: Tensor) -> Tensor:
        if self.batched:
            return self._call(x)
        if len(x):
            try:
                return torch.vmap(self._single)(x)
            except RuntimeError:  # it branches on values, or writes in place
                return self.one_by_one(x)
        return x.new_zeros((0, *self.shape))

    def one_by_one(self, x: Tensor) -> Tensor:
        return torch.stack([self._single(point) for point in x])

    def _single(self, point: Tensor) -> Tensor:
        return self._call(point[None])[0] if self.rows else self._call(point)

    def _call(self, y: Tensor) -> Tensor:
        with Promoted(y.device):
            value = self._function(torch.as_tensor(self.time, dtype=y.dtype, device=y.device), y.clone(), *self.args)
            return torch.stack(list(value), -1) if isinstance(value, list | tuple) else value

    def graph(self, size: int, parameters: dict[str, float], named: tuple[type, ...], timed: bool) -> np.ndarray:
        weights = dict(self.module.named_parameters()) if self.module is not None else {}
        if sum(weight.numel() for weight in weights.values()) > most_operations(size):
            raise FasterInTorch
        point = torch.full((size,), 0.5, dtype=torch.float64, device="cpu")
        inputs = {point: [variable(i) for i in range(size)]}
        inputs |= {w: _entries(name, w.detach().cpu().double().numpy(), parameters) for name, w in weights.items()}
        twin, args = self.at_time(now := point.new_tensor(self.time)), list(self.args)
        inputs |= {now: [TIME]} if timed else {}
        for i, (name, value) in enumerate(zip(_argument_names(self._function)[2:], self.args, strict=False)):
            if isinstance(value, named) and not isinstance(value, bool):
                args[i] = point.new_tensor(value)
                inputs[args[i]] = [_named(name, args[i].item(), parameters)]
        twin.args = tuple(args)
        return trace_torch(lambda: twin._single(point), inputs, most_operations(size))


def as_function(function: Any, args: Sequence[Any], time: float, x: Tensor, what: str) -> OdeFunction:
    """Find out how the function likes to be called, by trying it on points (M, N)."""
    if not callable(function):
        raise InputError(f"The {what} must be a function f(t, y), not {type(function).__name__}.")
    if _argument_names(function)[1:2] in (["t"], ["time"]):
        raise InputError(f"The {what} takes (y, t), as for odeint. Swap the two: lambda t, y, *args: f(y, t, *args).")
    plain = NumpyFunction(function, args, time)
    single, rows = TorchFunction(function, args, time), TorchFunction(function, args, time)
    plain.scale, rows.rows = np.ptp(x.numpy(), axis=0), True
    failures = []
    for way in (rows, single) if single.module is not None else (plain, single, rows):
        try:
            with torch.no_grad(), np.errstate(all="ignore"):
                expected = way.one_by_one(x)
                way.shape = expected.shape[1:]
                if way is rows and expected.ndim == 1 and x.shape[1] > 1:
                    raise ValueError("it gives one number for each point")
                way.try_batches(x, expected)
            return way
        except Exception as error:
            failures.append(error)
    causes = list(dict.fromkeys(f"{type(error).__name__}: {error}" for error in failures[:2]))
    raise InputError(
        f"The {what} failed when called as f(t, y{', *args' * bool(args)}) with {x.shape[1]} values in y, inside the "
        f"bounds. {' With a tensor: '.join(causes)}"
    ) from failures[0]


# Whole numbers are parameters too if the code allows it, but they may be counts or indices.
NAMED_TYPES: tuple[tuple[type, ...], ...] = ((numbers.Real,), (float,), ())


def _argument_names(function: Any) -> list[str]:
    try:
        return list(inspect.signature(getattr(function, "forward", function)).parameters)
    except (TypeError, ValueError):
        return []


def _named(name: str, value: float, parameters: dict[str, float]) -> Expr:
    if parameters.setdefault(name, value) != value:
        return _named(f"{name}'", value, parameters)
    return parameter(list(parameters).index(name))


def _entries(name: str, values: np.ndarray, parameters: dict[str, float]) -> list[Expr]:
    places = itertools.product(*map(range, values.shape))
    return [_named(f"{name}{list(place) or ''}", float(values[place]), parameters) for place in places]


class _Remembered:
    """A NumPy function of one batch of points, and its derivative. Autograd asks for that once for each row."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], scale: np.ndarray) -> None:
        self.function, self.scale = function, scale
        self._value: np.ndarray | None = None
        self._derivative: _Remembered | None = None

    def value(self, x: np.ndarray) -> np.ndarray:
        if self._value is None:
            self._value = self.function(x)
        return self._value

    def derivative(self) -> "_Remembered":
        self._derivative = self._derivative or _Remembered(self._differences, self.scale)
        return self._derivative

    def _differences(self, x: np.ndarray) -> np.ndarray:
        count, size = x.shape
        steps = _STEP * (np.abs(x) + 0.01 * self.scale)
        shifts = np.eye(size)[:, None] * steps
        values = self.function(np.stack([x + shifts, x - shifts]).reshape(-1, size))
        up, down = np.moveaxis(values.reshape(2, size, count, *values.shape[1:]), 1, -1)
        return (up - down) / (2 * steps.reshape(count, *[1] * (values.ndim - 1), size))


class _WithDifferences(torch.autograd.Function):
    """Gives NumPy code derivatives of any order, by central differences."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: _Remembered) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(x)
        return x.new_tensor(function.value(x.detach().cpu().numpy()))

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        terms = weight[..., None] * _WithDifferences.apply(x, ctx.function.derivative())
        return terms.unsqueeze(1).flatten(1, -2).sum(1), None
