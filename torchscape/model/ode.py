"""A model from the function that a user would hand to SciPy, torchdiffeq or torchsde."""

import copy
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU, as_tensor
from torchscape.errors import InputError
from torchscape.expressions.calculus import stratonovich_drift
from torchscape.expressions.graph import ONE, ZERO, Expr, const, ordered, parameter, substitute
from torchscape.expressions.numbers import Numeric
from torchscape.model.equations import Equations
from torchscape.model.ode_functions import NAMED_TYPES, TIME, NumpyFunction, OdeFunction, as_function
from torchscape.model.tracing_torch import LARGE, FasterInTorch

_POINTS = 48
_OTHER_TIMES = np.geomspace(1e-3, 1e5, 200).tolist()
_AGREEMENT = 1e-6  # relative; a wrong trace is wrong by far more, and float32 code by less
_NOT_FIXED = (torch.nn.modules.dropout._DropoutNd, torch.nn.modules.batchnorm._BatchNorm)


@dataclass
class Parts:
    """What `Model` is built from: equations where the code could be traced, and torch functions where not."""

    drift: Equations | Callable[[Tensor], Tensor]
    diffusion: Any
    parameters: dict[str, float] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    clock: str | None = None


def weight_entries(weights: Iterable[tuple[str, Tensor]]) -> dict[str, Tensor]:
    """Each entry of the trainable ones, by the name that it has as a parameter."""
    return {
        f"{name}{list(place) or ''}": entry
        for name, weight in weights
        if weight.requires_grad
        for place, entry in zip(itertools.product(*map(range, weight.shape)), weight.clone().flatten(), strict=True)
    }


def parts_of(f: Any, bounds: Tensor, diffusion: Any, args: Sequence[Any], at_time: float | None) -> Parts:
    size, notices, defaults = len(bounds), [], {}
    count = _POINTS + (size if size <= LARGE else 0)  # enough for a square batch, which code may take for a matrix
    shares = torch.rand(count, size, generator=torch.Generator(CPU).manual_seed(0), device=CPU)
    shares[::3] **= 6  # concentrations often differ most near zero
    x = torch.lerp(bounds[:, 0], bounds[:, 1], shares.double())
    if not isinstance(args, tuple | list):
        raise InputError("args must be a tuple, as in args=(5,).")
    if isinstance(f, torch.nn.Module) and any(isinstance(m, _NOT_FIXED) and m.training for m in f.modules()):
        f = copy.deepcopy(f).eval()
        notices.append("The module is in training mode, where it is no fixed function, so a copy in eval mode is used.")
    is_sde = callable(getattr(f, "f", None)) and callable(getattr(f, "g", None)) and hasattr(f, "noise_type")
    drift = as_function(f.f if is_sde else f, args, at_time or 0.0, x, "drift")
    if drift.shape.numel() != size:
        raise InputError(
            f"The drift returns {drift.shape.numel()} values, and there are {size} bounds. Make them agree."
        )
    noise = None
    if is_sde and diffusion is None:
        noise = as_function(f.g, args, at_time or 0.0, x, "noise g")
        diffusion = _HalfSquare(noise)
        defaults["interpretation"] = getattr(f, "sde_type", "ito")
        notices.append("The noise is D = g g^T / 2, which has the module's own strength at eps = 1.")
    elif callable(diffusion):
        given = diffusion
        noise = diffusion = as_function(lambda _, y: given(y), (), 0.0, x, "diffusion")
    functions = [drift, noise] if noise else [drift]
    others = _other_times(functions, x[:2]) if at_time is None else []
    clock = "t" if others else None
    # Code that cannot take a symbol for the time is still traced if the time makes no difference.
    ways: list[list[float] | None] = [others] * (at_time is None) + [None] * (not others)
    for times, named in itertools.product(ways, NAMED_TYPES):
        try:
            parameters: dict[str, float] = {}
            rates, *spread = (_checked_graph(function, x, parameters, named, times) for function in functions)
            matrix = _noise_graph(diffusion, spread, size)
            shift = None
            if isinstance(diffusion, _HalfSquare) and spread[0].ndim == 2:
                shift = tuple(0.5 * entry for entry in stratonovich_drift([dict(enumerate(row)) for row in spread[0]]))
            equations = Equations(tuple(rates.flat), matrix, stratonovich=shift)
            if TIME not in ordered(equations.roots):
                return Parts(equations, diffusion, parameters, defaults, notices)
            clock = "t'" if "t" in parameters else "t"
            equations = equations.substituted({TIME: parameter(len(parameters))})
            return Parts(equations, diffusion, parameters | {clock: 0.0}, defaults, notices, clock)
        except InputError:
            raise
        except FasterInTorch:
            return Parts(_Vector(drift), diffusion, {}, defaults, notices, clock)
        except Exception as error:
            cause = str(error).partition("\n")[0][:160] or type(error).__name__
    slow = "point by point and " * (not drift.batched) + "with finite differences, which is slow"
    how = slow if isinstance(drift, NumpyFunction) else "by torch"
    notices.append(f"The code could not be compiled ({cause}), so it is run {how}.")
    return Parts(_Vector(drift), diffusion, {}, defaults, notices, clock)


@torch.no_grad()
@np.errstate(all="ignore")
def _other_times(functions: list[OdeFunction], x: Tensor) -> list[float]:
    """Some times at which the functions differ from what they are at the start."""

    def values(time: float) -> Tensor:
        try:
            return torch.cat([function.at_time(time)(x).flatten() for function in functions])
        except Exception:  # such as a table that ends earlier
            return x.new_full((), torch.nan)

    def differs(time: float) -> bool:
        return not torch.allclose(values(time), start, rtol=1e-9, atol=0, equal_nan=True)

    start = values(0.0)
    if differs(0.0):
        raise InputError("The function gives other values when it is called again. Leave out any random numbers.")
    found = list(filter(differs, _OTHER_TIMES))
    return found[:: len(found) // 4 + 1]


def _checked_graph(
    function: OdeFunction, x: Tensor, parameters: dict[str, float], named: tuple[type, ...], times: list[float] | None
) -> np.ndarray:
    """With `times`, the time is traced too, and the graph is also compared with the function at those."""
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        graph = function.graph(x.shape[1], parameters, named, times is not None)
        for time in (function.time, *(times or ())):
            expected = function.at_time(time)(x).reshape(len(x), -1).numpy()
            traced = Numeric(substitute(list(graph.flat), {TIME: const(time)}), parameters.values())(x.numpy())
            typical = np.median(np.abs(np.nan_to_num(expected)), axis=0)
            if not np.isclose(traced, expected, rtol=_AGREEMENT, atol=_AGREEMENT * typical, equal_nan=True).all():
                raise ArithmeticError("its trace gives other values than it does")
    return graph


def _noise_graph(diffusion: Any, traced: list[np.ndarray], size: int) -> dict[tuple[int, int], Expr]:
    if diffusion is None:
        return {(i, i): ONE for i in range(size)}
    matrix = traced[0] if traced else np.frompyfunc(const, 1, 1)(as_tensor(diffusion, CPU, "The diffusion").numpy())
    if isinstance(diffusion, _HalfSquare):
        matrix = 0.5 * (matrix * matrix if matrix.ndim == 1 else matrix @ matrix.T)
    if np.shape(matrix) in ((), (1,), (size,)):
        return {(i, i): entry for i, entry in enumerate(np.broadcast_to(matrix, size))}
    if matrix.shape != (size, size):
        raise InputError(f"The diffusion has shape {matrix.shape}. Give {size} diagonal entries or a square matrix.")
    if not traced and not np.allclose(numbers := as_tensor(diffusion, CPU).numpy(), numbers.T):
        raise InputError("The diffusion matrix is not symmetric. Give D = G G^T, not the noise amplitude G.")
    return {(i, j): entry for (i, j), entry in np.ndenumerate(matrix) if i == j or i < j and entry is not ZERO}


class _Vector(torch.nn.Module):
    """As a module, it shows the weights of the user's module to the sensitivities."""

    def __init__(self, function: OdeFunction) -> None:
        super().__init__()
        self.f, self._function = function.module, function

    def at_time(self, time: float) -> "_Vector":
        return type(self)(self._function.at_time(time))

    def forward(self, x: Tensor) -> Tensor:
        return self._function(x).reshape(x.shape)


class _HalfSquare(_Vector):
    """dy = f dt + g dW has D = g g^T / 2 at eps = 1."""

    def forward(self, x: Tensor) -> Tensor:
        g = self._function(x)
        return 0.5 * (g * g if g.ndim == 2 else g @ g.mT)
