"""The weights of a torch module, as the parameters of its model."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.ode import weight_entries


def module_weights(model: Model) -> dict[str, Tensor]:
    """The trainable tensors of a drift or a diffusion that is a torch module, or a method of one."""
    weights: dict[Tensor, str] = {}
    for part, prefix in (("_drift", ""), ("_diffusion", "diffusion.")):
        for name, weight in module.named_parameters() if (module := _module_of(model, part)) is not None else ():
            weights.setdefault(weight, prefix + name)
    return {name: weight for weight, name in weights.items() if weight.requires_grad}


def module_entries(model: Model) -> dict[str, float]:
    return {name: entry.item() for name, entry in weight_entries(module_weights(model).items()).items()}


def with_named_parameters(model: object, task: str) -> Model:
    """The model itself, or equations traced from its module, in which the weights can change and compile nothing."""
    if isinstance(model, Model) and model.equations and model.parameters:
        return model
    if isinstance(model, Model) and (module := _module_of(model, "_drift")) is not None:
        noise = model.diffusion_diagonal if model.diagonal_noise else model.diffusion
        with torch.no_grad():
            diffusion = noise(model.bounds.mean(1)) if model.constant_noise else noise
        traced = Model.from_ode(_AsOde(module, model._drift.function), model.bounds, diffusion, at_time=0)
        if traced.parameters:
            named = {name.removeprefix("drift."): value for name, value in traced.parameters.items()}
            same = model.fields("name", "description", "variables", "periodic", "nonnegative", "states", "noise")
            weights = {name.removeprefix("drift."): entry for name, entry in traced.weights.items()}
            return traced.replaced(parameters=named, weights=weights, **same, **model.fields("defaults", "initial"))
    raise InputError(
        f"{task} needs a model with named parameters. For Python code, pass them to Model.from_ode as args, or make "
        "them the weights of a torch module. They get names where the code is small enough to be traced."
    )


def _module_of(model: Model, part: str) -> torch.nn.Module | None:
    function = getattr(getattr(model, part, None), "function", None)
    return owner if isinstance(owner := getattr(function, "__self__", function), torch.nn.Module) else None


class _AsOde(torch.nn.Module):
    def __init__(self, module: torch.nn.Module, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.drift, self._function = module, [function]

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        return self._function[0](y)
