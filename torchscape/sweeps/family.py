"""The models that a sweep passes through: other parameter values, and knock-downs."""

import fnmatch
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchscape.common.text import listed
from torchscape.errors import InputError, suggestion
from torchscape.expressions.graph import MINUS_ONE, ZERO, apply, parameter, variable
from torchscape.model.equations import Equations, Jump
from torchscape.model.holds import free_genes
from torchscape.model.model import Fields, Model
from torchscape.model.request import unknown
from torchscape.model.variants import in_torch
from torchscape.readers.parameter_sets import SET, ParameterSets
from torchscape.readers.racipe import RacipeEnsemble
from torchscape.sweeps.decay import own_decay


@dataclass(frozen=True)
class Family:
    """`build` makes a model from parameter values where `base` cannot.

    A knock-down adds -k x to one drift, with k = (fold - 1) times that variable's rate of decay: the one in `decay`,
    or else its own at those parameter values.
    """

    base: Model
    build: Callable[..., Model] | None = None
    knockdowns: tuple[str, ...] = ()
    fold: float = 1.0
    decay: Mapping[str, float] = field(default_factory=dict)
    sets: ParameterSets | None = None  # the values that each number of `SET` stands for

    @property
    def shares_equations(self) -> bool:
        """Whether all its models can be in one batch."""
        return bool(self.base.equations) and not self.base.periodic and isinstance(self.build, RacipeEnsemble | None)

    def at(self, values: Mapping[str, float], knockdown: str | None = None, extent: float = 1.0) -> Model:
        if self.sets:
            values = self.sets.row(int(values[SET]) - 1) | {name: v for name, v in values.items() if name != SET}
        model = self.base.with_parameters(values) if self.build is None else self.build(**values)
        if not isinstance(model, Model) or model.variables != self.base.variables:
            raise InputError("The function must return a torchscape.Model with the same variables for all values.")
        rate = extent * self.rate(model, knockdown) if knockdown else 0
        if not model.equations:
            return _with_decay(model, knockdown, rate) if knockdown else model
        model = _with_decay_parameters(model, self.knockdowns) if self.build and self.knockdowns else model
        return model.with_parameters({_rate_name(knockdown): rate}) if knockdown else model

    def rate(self, model: Model, name: str) -> float:
        """The k of a knock-down in one of the models."""
        if not (decay := self.decay.get(name) or own_decay(model, name)):
            raise InputError(_ask_for_decay([name]))
        return (self.fold - 1) * decay

    def with_knockdowns(self, names: Sequence[str], fold: float, decay: Mapping[str, float]) -> "Family":
        base = _with_decay_parameters(self.base, names) if self.base.equations and self.build is None else self.base
        return replace(self, base=base, knockdowns=tuple(names), fold=fold, decay=decay)


def named_parameters(model: Model, patterns: Sequence[str] | None) -> dict[str, str]:
    """The parameters that names or shell patterns select, or all of them, each with what selected it."""
    chosen: dict[str, str] = {}
    for pattern in [patterns] if isinstance(patterns, str) else patterns or model.parameters:
        exact = [pattern] * (pattern in model.parameters)
        names = exact or [name for name in model.parameters if fnmatch.fnmatchcase(name, str(pattern))]
        if not names:
            raise unknown("parameter", str(pattern), list(model.parameters))
        chosen |= dict.fromkeys(names, pattern)
    return chosen


def knockdown_targets(
    model: Model, wanted: bool | str | Sequence[str], decay: Mapping[str, float]
) -> tuple[list[str], list[str]]:
    """The variables to knock down, and notes on any that a conservation law or the lack of a decay rules out."""
    free = free_genes(model)
    tied = [name for name in model.species if name not in free and name not in model.defaults.get("auxiliary", ())]
    remedy = "Extra decay would break a conservation law. Vary the conserved total or a rate constant instead."
    if model.periodic:
        remedy = "An angle cannot decay, nor can a species in a conservation law. Vary a parameter instead."
    if wanted is True:
        if not free:
            raise InputError(f"No variable of {model.name} can be knocked down. {remedy}")
        lasting = [name for name in free if name not in decay and not own_decay(model, name)]
        if lasting == free:
            raise InputError(_ask_for_decay(lasting))
        reasons = [(tied, remedy), (lasting, lasting and _ask_for_decay(lasting))]
        notes = [f"Not knocked down: {', '.join(names)}. {why}" for names, why in reasons if names]
        return [name for name in free if name not in lasting], notes
    names = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted or ()))
    for name in names:
        if name in tied:
            raise InputError(f"{name} cannot be knocked down. {remedy}")
        if name not in free:
            raise InputError(f"{model.name} has no variable {name!r} to knock down.{suggestion(str(name), free)}")
    return names, []


def _ask_for_decay(names: Sequence[str]) -> str:
    return (
        f"A knock-down speeds up a decay such as -g*{names[0]}, and none is found for {listed(names)}. Give the rate "
        f"with --decay {names[0]}=RATE (decay= in Python), or vary a parameter instead."
    )


def _rate_name(name: str) -> str:
    return f"knockdown[{name}]"


def _with_decay_parameters(model: Model, names: Sequence[str]) -> Model:
    """One more parameter for each name, all zero, so that every knock-down runs on the same kernels."""
    assert model.equations
    places, noisy = tuple(map(model.variables.index, names)), model.noise in ("reactions", "jumps")
    equations = _decaying(model.equations, len(model.parameters), places, noisy)
    return model.replaced(equations=equations, parameters=model.parameters | dict.fromkeys(map(_rate_name, names), 0.0))


@functools.lru_cache(maxsize=4)
def _decaying(equations: Equations, first: int, places: tuple[int, ...], noisy: bool) -> Equations:
    drift, diffusion, jumps = list(equations.drift), dict(equations.diffusion), equations.jumps
    for position, i in enumerate(places, first):
        removal = parameter(position) * variable(i)
        drift[i] = drift[i] - removal
        jumps = jumps and (*jumps, Jump({i: MINUS_ONE}, apply("max", removal, 0)))
        if noisy:
            diffusion[i, i] = diffusion.get((i, i), ZERO) + 0.5 * apply("abs", removal)
    changed = replace(equations, drift=tuple(drift), diffusion=diffusion, jumps=jumps)
    return replace(changed, potential=None, curl=None, approximated=None)


def _with_decay(model: Model, name: str, rate: float) -> Model:
    rates = model.bounds.new_tensor([rate * (each == name) for each in model.variables])

    def drift(x: Tensor) -> Tensor:
        return model.drift(x) - rates.to(x.device) * x

    changed = in_torch(model, drift, model.diffusion_diagonal if model.diagonal_noise else model.diffusion)
    return changed.replaced(**model.fields(*Fields.__annotations__))
