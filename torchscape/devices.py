"""Where work runs, and how values get there.

A device that is named does the heavy work and holds the results. With `auto`, results are on the CPU, and a stage
goes to the GPU only if it is large.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchscape.arguments import CPU, Device, as_device, is_auto

Value = TypeVar("Value")
# Enough to fill a GPU, and to repay starting CUDA and compiling. Both are guesses, which no GPU has checked.
_FEWEST_THREADS, _FEWEST_SECONDS = 8192, 20
_MOST_PACKED_BYTES = 2**24  # a larger tensor is not worth a second copy


def device_for(device: Device, threads: float, seconds: float) -> torch.device:
    """For a stage with so many pieces that can run side by side, and that would take about so long on one core."""
    large = threads >= _FEWEST_THREADS and seconds >= _FEWEST_SECONDS
    return as_device("cuda" if is_auto(device) and large and torch.cuda.is_available() else device)


def run_on(device: torch.device, home: torch.device, stage: Callable[..., Value], *inputs: Any) -> Value:
    """Take inputs from their home to a device, and bring the result back."""
    return stage(*inputs) if device == home else moved(stage(*moved(inputs, device)), home)


def moved(value: Value, device: torch.device) -> Value:
    """With its tensors on a device, also those in lists, tuples and dataclasses. They carry no gradient there.

    They travel as one packet, so the host waits once for what it fetches, and not at all for what it sends.
    """
    away: dict[Tensor, None] = {}
    _find(value, device, away)
    if not away:
        return value
    arrived = {tensor: tensor.detach().to(device) for tensor in away if tensor.nbytes > _MOST_PACKED_BYTES}
    for origin in {tensor.device for tensor in away if tensor not in arrived}:
        # The widest elements go first, so that all are aligned.
        small = sorted((t for t in away if t.device == origin and t not in arrived), key=lambda t: -t.itemsize)
        packet = torch.cat([_as_bytes(tensor) for tensor in small]).to(device, non_blocking=origin == CPU)
        for tensor, part in zip(small, packet.split([tensor.nbytes for tensor in small]), strict=True):
            arrived[tensor] = part.view(tensor.dtype).view(tensor.shape)
    return _replaced(value, arrived, device)


def _as_bytes(tensor: Tensor) -> Tensor:
    return tensor.detach().contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8)


def _items(value: Any) -> Sequence[Any]:
    if type(value) in (list, tuple):
        return value
    is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return [getattr(value, field.name) for field in dataclasses.fields(value)] if is_record else ()


def _find(value: Any, device: torch.device, away: dict[Tensor, None]) -> None:
    if not isinstance(value, Tensor):
        for item in _items(value):
            _find(item, device, away)
    elif value.device != device:
        away[value] = None


def _replaced(value: Any, arrived: dict[Tensor, Tensor], device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return arrived.get(value, value)
    if isinstance(value, torch.device):
        return device
    if not (items := [_replaced(item, arrived, device) for item in _items(value)]):
        return value
    return type(value)(items) if type(value) in (list, tuple) else type(value)(*items)
