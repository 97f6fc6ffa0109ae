"""Where work runs. A device that is named does all of it, and holds the results.

With `auto`, results are on the CPU, and a stage goes to the GPU only if it is large.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchscape.arguments import Device, as_device, is_auto

Value = TypeVar("Value")
# Enough to fill a GPU, and to repay starting CUDA and compiling. Both are guesses, which no GPU has checked.
_FEWEST_THREADS, _FEWEST_SECONDS = 8192, 20


def device_for(device: Device, threads: float, seconds: float) -> torch.device:
    """For a stage with so many pieces that can run side by side, and that would take about so long on one core."""
    large = threads >= _FEWEST_THREADS and seconds >= _FEWEST_SECONDS
    return as_device("cuda" if is_auto(device) and large and torch.cuda.is_available() else device)


def run_on(device: torch.device, home: torch.device, stage: Callable[..., Value], *inputs: Any) -> Value:
    """Take inputs from their home to a device, and bring the result back."""
    return stage(*inputs) if device == home else _moved(stage(*_moved(inputs, device)), home)


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, torch.device):
        return device
    if type(value) in (list, tuple):
        return type(value)(_moved(item, device) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value)(*(_moved(getattr(value, field.name), device) for field in dataclasses.fields(value)))
    return value
