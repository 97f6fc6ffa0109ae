"""How barriers and potentials change with the parameters.

A solved path is stationary, and its momentum vanishes at both ends, so neither the path's shift nor that of its ends
counts to first order: d action / d theta = -integral of dH/dtheta dt along it, with H = p . f + p^T D p.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.action.gradient import with_gradient
from torchscape.action.results import UNCONVERGED, Path
from torchscape.action.trees import tree_weights
from torchscape.common.display import ShownAsTable
from torchscape.errors import no_equations
from torchscape.expressions.calculus import gradient
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import PARAMETERS, VARIABLES
from torchscape.model.hamiltonian import MOMENTA, hamiltonian
from torchscape.model.model import Model
from torchscape.potential.data import LandscapeData

_ENTRIES_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Sensitivities(ShownAsTable):
    """Derivatives by each of P parameters. NaN marks what rests on an unconverged barrier."""

    parameters: tuple[str, ...]
    values: Tensor  #: (P,)
    barriers: Tensor  #: (B, P) d action / d parameter, in the order of `Landscape.barriers`
    potentials: Tensor  #: (A, P) d potential / d parameter, in the order of `Landscape.states`

    def ranking(self) -> list[tuple[str, float]]:
        """Parameters by the largest `|value * derivative|` of any barrier: the effect of a relative change."""
        scaled = (self.barriers * self.values).abs().nan_to_num(0.0)
        effects = scaled.amax(0) if len(scaled) else torch.zeros_like(self.values)
        return sorted(zip(self.parameters, effects.tolist(), strict=True), key=lambda pair: -pair[1])


def sensitivities(land: LandscapeData) -> Sensitivities:
    """The derivative of every barrier and potential by every parameter, from the paths already solved."""
    model = land.model
    if model is None:
        raise no_equations("A sensitivity")
    named = model.parameters if model.equations else _module_entries(model)
    values = torch.tensor(list(named.values()), dtype=torch.float64, device=land.device)
    paths = {i: b.path for i, b in enumerate(land.barriers) if b.path is not None and b.status != UNCONVERGED}
    slopes = values.new_full((len(land.barriers), len(values)), math.nan)
    if paths and named:
        differentiate = _equation_slopes if model.equations else _module_slopes
        slopes[list(paths)] = differentiate(model, list(paths.values()), values)
    weights = values.new_tensor(tree_weights([state.id for state in land.states], land.barriers))
    unknown = (weights != 0).to(values) @ slopes.isnan().to(values) > 0
    potentials = (weights @ slopes.nan_to_num(0.0)).masked_fill(unknown, math.nan)
    potentials[[i for i, state in enumerate(land.states) if state.potential is None]] = math.nan
    return Sensitivities(tuple(named), values, slopes, potentials)


def parameter_count(model: Model) -> int:
    return len(model.parameters) + sum(weight.numel() for weight in _module_weights(model).values())


def _equation_slopes(model: Model, paths: Sequence[Path], values: Tensor) -> Tensor:
    assert model.equations
    # Our own derivatives, because those of autograd are NaN where a Hill function of zero has its exponent varied.
    derivatives = gradient(hamiltonian(model.equations), PARAMETERS)
    evaluate = Evaluator(list(derivatives.values()))
    owner = torch.cat([path.weight.new_full(path.weight.shape, i, dtype=torch.long) for i, path in enumerate(paths)])
    x, momentum, weight = (torch.cat([getattr(path, name) for path in paths]) for name in ("x", "momentum", "weight"))
    sums = values.new_zeros(len(paths), len(derivatives))
    for rows in weight.nonzero()[:, 0].split(max(256, _ENTRIES_AT_ONCE // (len(values) + model.size))):
        terms = evaluate({VARIABLES: x[rows], MOMENTA: momentum[rows], PARAMETERS: values})
        sums.index_add_(0, owner[rows], -weight[rows, None] * terms)
    slopes = values.new_zeros(len(paths), len(values))
    slopes[:, list(derivatives)] = sums
    return slopes


def _module_weights(model: Model) -> dict[str, Tensor]:
    """The trainable tensors of a drift or a diffusion that is a torch module, or a method of one."""
    weights: dict[Tensor, str] = {}
    for part, prefix in (("_drift", ""), ("_diffusion", "diffusion.")):
        function = getattr(getattr(model, part, None), "function", None)
        module = getattr(function, "__self__", function)
        if isinstance(module, torch.nn.Module):
            for name, weight in module.named_parameters():
                weights.setdefault(weight, prefix + name)
    return {name: weight for weight, name in weights.items() if weight.requires_grad}


def _module_entries(model: Model) -> dict[str, float]:
    return {
        f"{name}{list(place) or ''}": value
        for name, weight in _module_weights(model).items()
        for place, value in zip(itertools.product(*map(range, weight.shape)), weight.flatten().tolist(), strict=True)
    }


def _module_slopes(model: Model, paths: Sequence[Path], values: Tensor) -> Tensor:
    weights = list(_module_weights(model).values())
    slopes = values.new_zeros(len(paths), len(values))
    for row, path in enumerate(paths):
        with torch.enable_grad():
            action = with_gradient(model, [path], path.action[-1:]).sum()
        if action.requires_grad:
            parts = torch.autograd.grad(action, weights, materialize_grads=True)
            slopes[row] = torch.cat([part.flatten().to(values) for part in parts])
    return slopes
