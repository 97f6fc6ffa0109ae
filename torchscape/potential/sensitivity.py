"""How barriers and potentials change with the parameters: all the gradients, as a table."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.action.gradient import with_gradient
from torchscape.action.results import UNCONVERGED
from torchscape.action.trees import tree_weights
from torchscape.common.arguments import CPU
from torchscape.common.devices import moved
from torchscape.common.display import Row, ShownAsTable, grid_rows
from torchscape.common.text import listed
from torchscape.errors import no_equations
from torchscape.kernels.variations import Variations
from torchscape.model.model import Model
from torchscape.potential.data import LandscapeData
from torchscape.potential.gradients import jumps
from torchscape.potential.weights import module_entries, module_weights


@dataclass(frozen=True)
class Sensitivities(ShownAsTable):
    """Derivatives by each of P parameters. NaN marks what rests on an unconverged barrier."""

    parameters: tuple[str, ...]
    values: Tensor  #: (P,)
    barriers: Tensor  #: (B, P) d action / d parameter, in the order of `Landscape.barriers`
    potentials: Tensor  #: (A, P) d potential / d parameter, in the order of `Landscape.states`
    notes: tuple[str, ...] = ()  #: where two routes tie or a fold is near, so that a slope jumps

    def __repr__(self) -> str:
        names = listed(name for name, _ in self.ranking()) or "nothing"
        return f"Sensitivities({len(self.barriers)} barriers, by {names})"

    def table(self) -> list[Row]:
        """A row for each parameter and each barrier or potential. `position` is in `barriers` or `states`."""
        parameters = {"parameter": self.parameters, "value": self.values.tolist()}
        return [
            {"quantity": quantity} | row
            for quantity, slopes in (("barrier", self.barriers), ("potential", self.potentials))
            for row in grid_rows(
                [{"position": range(len(slopes))}, parameters], derivative=slopes, scaled=slopes * self.values
            )
        ]

    def ranking(self) -> list[tuple[str, float]]:
        """Parameters by the largest `|value * derivative|` of any barrier: the effect of a relative change."""
        scaled = (self.barriers * self.values).abs().nan_to_num(0.0)
        effects = scaled.amax(0) if len(scaled) else torch.zeros_like(self.values)
        return sorted(zip(self.parameters, effects.tolist(), strict=True), key=lambda pair: -pair[1])


@torch.enable_grad()
def sensitivities(land: LandscapeData) -> Sensitivities:
    """The derivative of every barrier and potential by every parameter, from the paths already solved."""
    model = land.model
    if model is None:
        raise no_equations("A sensitivity")
    place = CPU if model.equations else land.device  # where the graphs of their derivatives are evaluated
    named = model.parameters if model.equations else module_entries(model)
    values = torch.tensor(list(named.values()), dtype=torch.float64, device=place)
    slopes = values.new_full((len(land.barriers), len(values)), math.nan)
    leaves = [values.clone().requires_grad_()] if model.equations else [*module_weights(model).values()]
    for row, barrier in enumerate(land.barriers if named else ()):
        if barrier.path and barrier.status != UNCONVERGED:
            action = with_gradient(Variations(model, leaves[0]), [moved(barrier.path, place)], values.new_zeros(1))[0]
            parts = torch.autograd.grad(action, leaves, materialize_grads=True) if action.requires_grad else ()
            slopes[row] = torch.cat([part.flatten().to(values) for part in parts]) if parts else 0
    weights = values.new_tensor(tree_weights([state.id for state in land.states], land.barriers))
    unknown = (weights != 0).to(values) @ slopes.isnan().to(values) > 0
    potentials = (weights @ slopes.nan_to_num(0.0)).masked_fill(unknown, math.nan)
    potentials[[i for i, state in enumerate(land.states) if state.potential is None]] = math.nan
    return Sensitivities(
        tuple(named), *moved((values, slopes, potentials), land.device), tuple(jumps(land, levels=True))
    )


def parameter_count(model: Model) -> int:
    return len(model.parameters) + sum(weight.numel() for weight in module_weights(model).values())
