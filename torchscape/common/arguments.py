"""Checks of the arguments that mean the same everywhere: devices, seeds, points and noise strengths."""

import inspect
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torchscape.common.cards import missing_code
from torchscape.errors import InputError

Device = str | torch.device | None
Progress = Callable[[str], None]
CPU = torch.device("cpu")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def takes(options: type) -> Callable[[_Function], _Function]:
    """Spell out `**options: Unpack[options]` for `help` and the manual. Editors and mypy do that by themselves.

    The fields of the TypedDict become keywords of the signature, and its `Keyword Args` join the docstring.
    """

    def spell_out(function: Any) -> Any:
        signature, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        *own, _ = signature.parameters.values()
        own += [inspect.Parameter(n, keyword, default=None, annotation=a) for n, a in get_type_hints(options).items()]
        function.__signature__ = signature.replace(parameters=own)
        text, prompt, example = (inspect.getdoc(function) or "").partition(">>>")
        described = (inspect.getdoc(options) or "").partition("\n\n")[2]
        function.__doc__ = f"{text}{described}\n\n{prompt}{example}"
        return function

    return spell_out


def quiet(message: str) -> None:
    """The progress callback that shows nothing."""


def is_auto(device: Device) -> bool:
    return device is None or device == "auto"


def as_device(device: Device) -> torch.device:
    """The device that holds the results: the one that is named, or the CPU for `auto` and None."""
    if device is None or is_auto(device):
        return CPU
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"Unknown device {device!r}. Use auto, cpu, cuda or cuda:N.") from None
    if chosen.type == "cpu":
        return CPU
    if chosen.type != "cuda":
        raise InputError(f"The device {device!r} is not supported. Use auto, cpu, cuda or cuda:N.")
    if not torch.cuda.is_available():
        raise InputError(
            "CUDA was asked for, but PyTorch sees no GPU. Use --device cpu, or run `torchscape doctor`, which says "
            "which build of PyTorch a card needs."
        )
    index = torch.cuda.current_device() if chosen.index is None else chosen.index
    if index >= torch.cuda.device_count():
        raise InputError(f"There is no GPU {index}. Use cuda:0 to cuda:{torch.cuda.device_count() - 1}.")
    if cause := missing_code(index):
        raise InputError(f"GPU {index} cannot be used: {cause}. Use --device cpu, or see `torchscape doctor`.")
    return torch.device("cuda", index)


def as_seed(seed: Any) -> int:
    """Check that a seed is a whole number that every generator here accepts."""
    try:
        value = operator.index(seed)
    except TypeError:
        value = -1
    if not 0 <= value < 2**63:
        raise InputError(f"The seed must be a whole number from 0 to 2^63 - 1, not {seed!r}.")
    return value


def as_tensor(values: Any, device: torch.device, what: str = "The input") -> Tensor:
    """Convert a list, array or tensor to float64 on a device."""
    try:
        if isinstance(values, Tensor):
            return values.to(device=device, dtype=torch.float64)
        if isinstance(values, list | tuple) and values and all(isinstance(row, Tensor) for row in values):
            return torch.stack([row.to(device=device, dtype=torch.float64) for row in values])
        return torch.as_tensor(np.array(values, dtype=np.float64), device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{what} must be a rectangular list, array or tensor of numbers ({error}).") from None


def as_points(values: Any, size: int, device: torch.device, what: str) -> Tensor:
    """Convert one point or several to a finite (M, size) tensor that carries no gradient."""
    points = as_tensor(values, device, what).detach()
    shape = tuple(points.shape)
    points = points.reshape(-1, 1) if size == 1 and points.ndim < 2 else torch.atleast_2d(points)
    if points.ndim != 2 or points.shape[1] != size:
        raise InputError(f"{what} has shape {shape}. Give one row of {size} values for each point.")
    if not points.isfinite().all():
        raise InputError(f"{what} holds NaN or infinity. Give finite coordinates.")
    return points


def as_eps(eps: Any, *, allow_zero: bool = False) -> tuple[float, ...]:
    """Convert one noise strength or several to a tuple of positive numbers."""
    values = as_tensor(eps, CPU, "eps").flatten().tolist()
    if not values:
        raise InputError("eps is empty. Give at least one noise strength, such as 0.1.")
    for value in values:
        if not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
            bound = "zero or more" if allow_zero else "above zero"
            raise InputError(f"eps = {value:g} is not a noise strength. Give finite numbers {bound}, such as 0.1.")
    return tuple(values)
