"""The model: a drift, a diffusion matrix, and a box that says where to look."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypedDict, Unpack

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.common.arguments import CPU, as_tensor
from torchscape.errors import InputError, suggestion
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import PARAMETERS, VARIABLES
from torchscape.expressions.numbers import inputs_of, values_at
from torchscape.model.callables import MatrixFunction, VectorFunction
from torchscape.model.equations import Equations
from torchscape.model.events import firings
from torchscape.model.ode import parts_of, weight_entries

Matrix = ArrayLike | Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Source:
    """The file that a model came from, kept so that a result folder can hold a copy."""

    filename: str
    content: bytes


class Fields(TypedDict, total=False):
    """All that describes a model."""

    equations: Equations | None
    bounds: Tensor
    variables: list[str]
    periodic: list[str]
    nonnegative: bool
    name: str
    description: str
    states: dict[str, dict[str, float]]
    parameters: dict[str, float]  # ordered as the equations number them
    tensors: dict[str, Tensor]  # the parameters that were given as tensors, in which results carry gradients
    weights: dict[str, Tensor]  # of a traced module, by the names of their entries. A landscape has gradients in them.
    nominal: dict[str, float]  # the values at which `states` were named, of the parameters that have changed since
    clock: str | None  # where the equations depend on time: the parameter that stands for it
    rules: dict[str, str]  # of a Boolean model: the rule of each variable
    defaults: dict[str, Any]  # the options that its file gives
    notices: list[str]
    initial: Tensor | None
    source: Source | None
    estimated_box: bool  # the file gave no ranges, so the box may reach beyond where the equations hold
    noise: str


class Model:
    """dx = f(x) dt + sqrt(2 eps) G(x) dW, with D = G G^T.

    A model is frozen, since results and compiled kernels share it. `with_parameters` and `replaced` give
    changed copies.

    Args:
        drift: f, any torch function or module that maps (..., N) to (..., N). Readers pass `Equations`.
        bounds: (low, high) for each variable: where to look for states, and the variable's scale.
        diffusion: D: None for the identity; a number, a diagonal or a matrix; or a function of x that
            gives (..., N) diagonals or (..., N, N) matrices.
        curl: Q in f = -(D + Q) grad phi where it is known: an antisymmetric matrix, or a function that gives one.
        variables: Names, by default x1 to xN.
        name, description: Text for messages and reports.
        states: Labels, each with some coordinates of the attractor that it names.
        nonnegative: Whether the species are concentrations, so that states with a negative one are left out.
        periodic: The names of the variables that are angles. The range of each is one period.

    >>> model = ts.Model(lambda x: x - x**3, bounds=[(-2, 2)], diffusion=0.5)
    >>> model.drift([[2.0]]).tolist(), model.diffusion([0.0]).tolist()
    ([[-6.0]], [[0.5]])
    """

    def __init__(
        self,
        drift: Callable[[Tensor], Tensor] | Equations,
        bounds: ArrayLike,
        diffusion: Matrix | None = None,
        *,
        curl: Matrix | None = None,
        variables: Sequence[str] | None = None,
        name: str = "Model",
        description: str = "",
        states: Mapping[str, Mapping[str, float]] | None = None,
        nonnegative: bool = False,
        periodic: Sequence[str] = (),
    ) -> None:
        self.bounds = _as_bounds(bounds)
        size = len(self.bounds)
        self.variables = [f"x{i + 1}" for i in range(size)] if variables is None else list(variables)
        if len(set(self.variables)) != size or len(self.variables) != size:
            raise InputError(f"There are {size} bounds, so `variables` needs {size} different names.")
        self.name, self.description, self.nonnegative = name, description, nonnegative
        self.periodic = [periodic] if isinstance(periodic, str) else list(periodic)
        for angle in self.periodic:
            if angle not in self.variables:
                hint = suggestion(str(angle), self.variables)
                raise InputError(f"`periodic` names {angle!r}, which is not one of the variables.{hint}")
        self.states = {label: dict(place) for label, place in (states or {}).items()}
        self.parameters: dict[str, float] = {}
        self.tensors: dict[str, Tensor] = {}
        self.weights: dict[str, Tensor] = {}
        self.nominal: dict[str, float] = {}
        self.clock: str | None = None
        self.rules: dict[str, str] = {}
        self.defaults: dict[str, Any] = {}
        self.notices: list[str] = []
        self.initial: Tensor | None = None
        self.source: Source | None = None
        self.estimated_box = False
        self.noise = "additive" if diffusion is None else "declared"

        self.equations = drift if isinstance(drift, Equations) else None
        if not isinstance(drift, Equations):
            self._drift = VectorFunction(drift, self.bounds)
            self._diffusion = MatrixFunction(1.0 if diffusion is None else diffusion, self.bounds, "diffusion")
            self._curl = None if curl is None else MatrixFunction(curl, self.bounds, "curl")
        self._frozen = True

    @classmethod
    def from_ode(
        cls,
        f: Callable[..., Any] | torch.nn.Module,
        bounds: ArrayLike,
        diffusion: Matrix | None = None,
        variables: Sequence[str] | None = None,
        args: Sequence[Any] = (),
        *,
        at_time: float | None = None,
        name: str = "Model",
        states: Mapping[str, Mapping[str, float]] | None = None,
        nonnegative: bool = False,
        periodic: Sequence[str] = (),
    ) -> Model:
        """A model from `f(t, y, *args)` in NumPy or torch, or from a torchdiffeq or torchsde module.

        The code is traced into equations where it can be. The numbers in `args` and a module's weights are then
        the model's `parameters`. A function that depends on t is for `fates`, unless `at_time` freezes it. The rest
        is as for `Model`.

        >>> ts.Model.from_ode(lambda t, y, r: r * y - y**3, [(-2, 2)], args=(1,)).parameters
        {'r': 1.0}
        """
        parts = parts_of(f, _as_bounds(bounds), diffusion, args, at_time)
        model = cls(
            parts.drift,
            bounds,
            parts.diffusion,
            variables=variables,
            name=name,
            states=states,
            nonnegative=nonnegative,
            periodic=periodic,
        )
        entries = weight_entries(f.named_parameters()) if isinstance(f, torch.nn.Module) and parts.parameters else {}
        return model.replaced(
            parameters=parts.parameters,
            weights={name: entry for name, entry in entries.items() if name in parts.parameters},
            clock=parts.clock,
            defaults=parts.defaults,
            notices=parts.notices,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        # Programs written for earlier releases may assign, and have to keep working.
        if name in Fields.__annotations__ and "_frozen" in vars(self) and type(self) is Model:
            advice = "Make a copy with its with_parameters or replaced."
            warnings.warn(f"A Model is frozen, so do not assign to its {name}. {advice}", DeprecationWarning, 2)
        super().__setattr__(name, value)

    def replaced(self, **changes: Unpack[Fields]) -> Self:
        """A copy with other values of some fields, such as `name` or `bounds`. The values are not checked."""
        changed = copy.copy(self)
        for derived in ("diagonal_noise", "constant_noise") if "equations" in changes else ():
            vars(changed).pop(derived, None)
        vars(changed).update({"nominal": {}} if "states" in changes else {}, **changes)
        return changed

    def noted(self, *notices: str) -> Self:
        """A copy with more notices."""
        return self.replaced(notices=[*self.notices, *notices])

    def fields(self, *names: str) -> Any:
        """Some fields by name, to give to `replaced` of another model."""
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return f"Model({self.name!r}, {self.size} variables)"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_evaluators"} | {
            "tensors": {},
            "weights": {},
        }

    @property
    def size(self) -> int:
        return len(self.variables)

    @property
    def scale(self) -> Tensor:
        """The width of each variable's range."""
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def period(self) -> Tensor:
        """The period of each variable, and zero for those that have none."""
        return self.scale * self.scale.new_tensor([name in self.periodic for name in self.variables])

    @property
    def species(self) -> list[str]:
        """The names that results show: the variables, and those that conservation laws removed."""
        return list(self.equations.species) if self.equations and self.equations.species else self.variables

    @cached_property
    def diagonal_noise(self) -> bool:
        return all(i == j for i, j in self.equations.diffusion) if self.equations else self._diffusion.diagonal

    @cached_property
    def constant_noise(self) -> bool:
        if self.equations:
            return not inputs_of(self.equations.diffusion.values())
        return self._diffusion.constant

    @property
    def has_curl(self) -> bool:
        """Whether the model declares Q."""
        return (self.equations.curl if self.equations else self._curl) is not None

    def drift(self, x: ArrayLike) -> Tensor:
        """f at points (..., N)."""
        at = self._points(x)
        return self._evaluate("drift", at) if self.equations else self._drift(at)

    def diffusion(self, x: ArrayLike) -> Tensor:
        """D at points (..., N), as (..., N, N)."""
        at = self._points(x)
        return self._matrix("diffusion", at, 1) if self.equations else self._diffusion.matrix(at)

    def diffusion_diagonal(self, x: ArrayLike) -> Tensor:
        """The diagonal of D, without forming the matrix where D is diagonal."""
        at = self._points(x)
        if not self.diagonal_noise:
            return self.diffusion(at).diagonal(dim1=-2, dim2=-1)
        if not self.equations:
            return self._diffusion(at)
        result = torch.zeros_like(at)
        result[..., [i for i, _ in self.equations.diffusion]] = self._evaluate("diffusion", at)
        return result

    def curl(self, x: ArrayLike) -> Tensor:
        """The declared Q at points (..., N), as (..., N, N)."""
        if not self.has_curl:
            raise InputError(f"{self.name} does not declare Q. Give `potential` and `[curl]`, or `curl=` in Python.")
        at = self._points(x)
        return self._curl.matrix(at) if not self.equations and self._curl else self._matrix("curl", at, -1)

    def expand(self, x: ArrayLike) -> Tensor:
        """The value of each of `species` at points (..., N)."""
        at = self._points(x)
        return self._evaluate("species", at) if self.equations and self.equations.species else at

    def wrap(self, x: Tensor, around: Tensor | None = None) -> Tensor:
        """The copy of each point (..., N) whose angles lie in their ranges, or within half a turn of `around`."""
        if not self.periodic:
            return x
        period = self.period.to(x)
        low = self.bounds[:, 0].to(x) if around is None else around - period / 2
        return x - period * ((x - low) / period).floor().nan_to_num(0, 0, 0)

    def with_parameters(self, values: Mapping[str, float | Tensor]) -> Model:
        """A copy with other parameter values. It shares the compiled kernels.

        Results carry gradients in a value that is a tensor. A range that follows from the parameters, as those of an
        edge list do, moves with them unless it was set by hand.

        >>> ts.load("toggle").with_parameters({"a": 6}).parameters["a"]
        6.0
        """
        parameters, tensors = dict(self.parameters), {n: t for n, t in self.tensors.items() if n not in values}
        for name, value in values.items():
            if name not in parameters:
                hint = suggestion(name, parameters) or f" It has: {', '.join(parameters) or 'none'}."
                raise InputError(f"{self.name} has no parameter {name!r}.{hint}")
            if name == self.clock:
                raise InputError(f"{name} is the time. To freeze it, use --at-time, or the model's at_time.")
            if isinstance(value, Tensor) and value.requires_grad:
                tensors[name], value = value, value.detach()
            try:
                parameters[name] = float(value)
            except (TypeError, ValueError, RuntimeError):
                parameters[name] = math.nan
            if not math.isfinite(parameters[name]):
                raise InputError(f"The parameter {name!r} must be a finite number, not {value!r}.")
        first = {name: self.parameters[name] for name in values} | self.nominal if self.states else {}
        nominal = {name: value for name, value in first.items() if value != parameters[name]}
        weights, bounds = {n: w for n, w in self.weights.items() if n not in values}, self._bounds_at(parameters)
        return self.replaced(parameters=parameters, tensors=tensors, weights=weights, nominal=nominal, bounds=bounds)

    def at_time(self, time: float) -> Model:
        """The model frozen at a moment, with the parameters that its events have set by then. It compiles nothing.

        >>> ts.Model.from_ode(lambda t, y: t - y, [(0, 9)]).at_time(3).drift([1]).tolist()
        [2.0]
        """
        if self.clock is None:
            return self
        frozen = self.replaced(clock=None)
        if not self.equations:
            for wrapped in ("_drift", "_diffusion"):
                setattr(frozen, wrapped, getattr(self, wrapped).at_time(time))
            return frozen
        names, values = list(self.parameters), list(self.parameters.values())
        fired = firings(self.equations.events, values, names.index(self.clock), time)
        changed = dict(zip(names, fired[-1].after.tolist(), strict=True)) if fired else {}
        return frozen.with_parameters(changed | {self.clock: time})

    def _bounds_at(self, parameters: Mapping[str, float]) -> Tensor:
        if not (self.equations and self.equations.ceilings):
            return self.bounds
        roots = [self.equations.ceilings[name] for name in self.variables]
        old, new = (torch.from_numpy(values_at(roots, each.values())) for each in (self.parameters, parameters))
        low, high = self.bounds.unbind(1)
        follows = torch.isclose(high, old, rtol=1e-12, atol=0) & (low < new) & new.isfinite()
        return torch.stack([low, torch.where(follows, new, high)], 1)

    def _points(self, x: ArrayLike) -> Tensor:
        x = as_tensor(x, x.device if isinstance(x, Tensor) else CPU, "x")
        if x.ndim == 0 or x.shape[-1] != self.size:
            raise InputError(f"x has shape {tuple(x.shape)}, but its last axis must hold the {self.size} variables.")
        return x

    @cached_property
    def _evaluators(self) -> dict[str, Evaluator]:
        return {}

    def _evaluate(self, part: str, x: Tensor) -> Tensor:
        if part not in self._evaluators:
            roots = getattr(self.equations, part)
            self._evaluators[part] = Evaluator(list(roots.values()) if isinstance(roots, dict) else roots)
        return self._evaluators[part]({VARIABLES: x, PARAMETERS: x.new_tensor(list(self.parameters.values()))})

    def _matrix(self, part: str, x: Tensor, mirror: int) -> Tensor:
        places = getattr(self.equations, part)
        rows, columns = [i for i, _ in places], [j for _, j in places]
        entries = self._evaluate(part, x)
        matrix = x.new_zeros((*x.shape, self.size))
        matrix[..., columns, rows] = mirror * entries
        matrix[..., rows, columns] = entries
        return matrix


def _as_bounds(bounds: ArrayLike) -> Tensor:
    box = as_tensor(bounds, CPU, "bounds").detach()
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise InputError("bounds needs one (low, high) pair for each variable, such as [(-2, 2), (0, 5)].")
    for position, (low, high) in enumerate(box.tolist()):
        if not (math.isfinite(low) and math.isfinite(high) and low < high):
            raise InputError(f"bounds[{position}] is ({low:g}, {high:g}). Give finite numbers with low below high.")
    return box
