"""The weights of a torch module, as the parameters of its model."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchscape.errors import InputError
from torchscape.model.model import Model


def module_weights(model: Model) -> dict[str, Tensor]:
    """The trainable tensors of a drift or a diffusion that is a torch module, or a method of one."""
    weights: dict[Tensor, str] = {}
    for part, prefix in (("_drift", ""), ("_diffusion", "diffusion.")):
        for name, weight in module.named_parameters() if (module := _module_of(model, part)) is not None else ():
            weights.setdefault(weight, prefix + name)
    return {name: weight for weight, name in weights.items() if weight.requires_grad}


def module_entries(model: Model) -> dict[str, float]:
    return {
        f"{name}{list(place) or ''}": value
        for name, weight in module_weights(model).items()
        for place, value in zip(itertools.product(*map(range, weight.shape)), weight.flatten().tolist(), strict=True)
    }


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
            kept = (
                "name",
                "description",
                "variables",
                "periodic",
                "nonnegative",
                "states",
                "noise",
                "defaults",
                "initial",
            )
            return traced.replaced(parameters=named, **model.fields(*kept))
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
