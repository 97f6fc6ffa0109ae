"""The models that a sweep passes through: other parameter values, and knock-downs."""

import copy
import fnmatch
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchscape.arguments import CPU
from torchscape.errors import InputError, suggestion
from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import MINUS_ONE, ZERO, apply, parameter, variable
from torchscape.kernels.select import field_for
from torchscape.model.equations import Equations, Jump
from torchscape.model.model import Model
from torchscape.model.request import unknown
from torchscape.model.variants import in_torch
from torchscape.storage.model_data import spread_points


@dataclass(frozen=True)
class Family:
    """`build` makes a model from parameter values where `base` cannot. `rates` are those of the knock-downs."""

    base: Model
    build: Callable[..., Model] | None = None
    rates: dict[str, float] = field(default_factory=dict)

    def at(self, values: Mapping[str, float], knockdown: str | None = None, extent: float = 1.0) -> Model:
        model = self.base.with_parameters(values) if self.build is None else self.build(**values)
        if not isinstance(model, Model) or model.variables != self.base.variables:
            raise InputError("The function must return a torchscape.Model with the same variables for all values.")
        if knockdown is None:
            return model
        rate = extent * self.rates[knockdown]
        if not model.equations:
            return _with_decay(model, knockdown, rate)
        model = model if self.build is None else _with_decay_parameters(model, list(self.rates))
        return model.with_parameters({_rate_name(knockdown): rate})

    def with_knockdowns(self, names: Sequence[str], fold: float) -> "Family":
        """Each knock-down adds -k x to one drift, with k = (fold - 1) times that variable's own rate of decay."""
        model = self.base
        own = dict(zip(model.variables, _own_rates(model), strict=True))
        base = _with_decay_parameters(model, names) if model.equations and self.build is None else model
        return Family(base, self.build, {name: (fold - 1) * own[name] for name in names})


def named_parameters(model: object, patterns: Sequence[str] | None, task: str) -> dict[str, str]:
    """The parameters that names or shell patterns select, or all of them, each with what selected it."""
    if not isinstance(model, Model) or not model.equations or not model.parameters:
        raise InputError(
            f"{task} needs a model with named parameters. For Python code, pass them to Model.from_ode as args; "
            "they get names where the code can be traced."
        )
    chosen: dict[str, str] = {}
    for pattern in [patterns] if isinstance(patterns, str) else patterns or model.parameters:
        exact = [pattern] * (pattern in model.parameters)
        names = exact or [name for name in model.parameters if fnmatch.fnmatchcase(name, str(pattern))]
        if not names:
            raise unknown("parameter", str(pattern), list(model.parameters))
        chosen |= dict.fromkeys(names, pattern)
    return chosen


def knockdown_targets(model: Model, wanted: bool | str | Sequence[str]) -> tuple[list[str], list[str]]:
    """The variables to knock down, and a note on any that a conservation law rules out."""
    bound = {*_conserved(model), *model.periodic}
    free = [name for name in model.variables if name not in bound]
    tied = [name for name in model.species if name not in free and name not in model.defaults.get("auxiliary", ())]
    remedy = "Extra decay would break a conservation law. Vary the conserved total or a rate constant instead."
    if model.periodic:
        remedy = "An angle cannot decay, nor can a species in a conservation law. Vary a parameter instead."
    if wanted is True:
        if not free:
            raise InputError(f"No variable of {model.name} can be knocked down. {remedy}")
        return free, [f"Not knocked down: {', '.join(tied)}. {remedy}"] * bool(tied)
    names = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted or ()))
    for name in names:
        if name in tied:
            raise InputError(f"{name} cannot be knocked down. {remedy}")
        if name not in free:
            raise InputError(f"{model.name} has no variable {name!r} to knock down.{suggestion(str(name), free)}")
    return names, []


def _conserved(model: Model) -> set[str]:
    species = model.equations.species if model.equations and model.equations.species else {}
    untied = {*model.variables, *model.defaults.get("auxiliary", ())}
    removed = [entry for name, entry in species.items() if name not in untied]
    return {model.variables[i] for entry in removed for i in gradient(entry)}


def _own_rates(model: Model) -> list[float]:
    """The median of |d f_i / d x_i| over the box, to three digits. For f = production - g x it is g."""
    kernels = field_for(model, CPU)
    slopes = torch.stack([kernels.jacobian(x[None])[0].diagonal() for x in spread_points(model.bounds, 33)])
    rates = slopes.abs().nanmedian(0).values
    usable = rates.isfinite() & (rates > 0)
    rates = rates.where(usable, rates[usable].median() if usable.any() else 1.0)
    return [float(f"{rate:.3g}") for rate in rates.tolist()]


def _rate_name(name: str) -> str:
    return f"knockdown[{name}]"


def _with_decay_parameters(model: Model, names: Sequence[str]) -> Model:
    """One more parameter for each name, all zero, so that every knock-down runs on the same kernels."""
    assert model.equations
    drift, diffusion, jumps = list(model.equations.drift), dict(model.equations.diffusion), model.equations.jumps
    for position, name in enumerate(names, len(model.parameters)):
        i = model.variables.index(name)
        removal = parameter(position) * variable(i)
        drift[i] = drift[i] - removal
        jumps = jumps and (*jumps, Jump({i: MINUS_ONE}, apply("max", removal, 0)))
        if model.noise in ("reactions", "jumps"):
            diffusion[i, i] = diffusion.get((i, i), ZERO) + 0.5 * apply("abs", removal)
    equations = Equations(tuple(drift), diffusion, species=model.equations.species, jumps=jumps)
    changed = _like(model, Model(equations, model.bounds, variables=model.variables))
    changed.parameters = model.parameters | dict.fromkeys(map(_rate_name, names), 0.0)
    return changed


def _with_decay(model: Model, name: str, rate: float) -> Model:
    rates = model.bounds.new_tensor([rate * (each == name) for each in model.variables])

    def drift(x: Tensor) -> Tensor:
        return model.drift(x) - rates.to(x.device) * x

    return _like(model, in_torch(model, drift, model.diffusion_diagonal if model.diagonal_noise else model.diffusion))


def _like(model: Model, changed: Model) -> Model:
    """The changed model, with all that describes the first but its equations."""
    for name in vars(changed):
        if name != "equations" and not name.startswith("_"):
            setattr(changed, name, copy.copy(getattr(model, name)))
    return changed
