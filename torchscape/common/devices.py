"""Where work runs, and how values get there.

A device that is named does the heavy work and holds the results. With `auto`, results are on the CPU, and a stage
goes to the GPU only if it is large.
"""

import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchscape.common.arguments import CPU, Device, as_device, is_auto
from torchscape.common.cards import fault

Value = TypeVar("Value")
# Enough to fill a GPU, and to repay starting CUDA and compiling. Both are guesses, which no GPU has checked.
_FEWEST_THREADS, _FEWEST_SECONDS = 8192, 20
_MOST_PACKED_BYTES = 2**24  # a larger tensor is not worth a second copy
_MOST_MATRICES = 2**14
WORKER = "TORCHSCAPE_WORKER"  # the variable that holds the number of a worker process


def device_for(device: Device, threads: float, seconds: float) -> torch.device:
    """For a stage with so many pieces that can run side by side, and that would take about so long on one core."""
    large = threads >= _FEWEST_THREADS and seconds >= _FEWEST_SECONDS
    return _usable_gpu() if is_auto(device) and large and torch.cuda.is_available() else as_device(device)


def _usable_gpu() -> torch.device:
    """The current one, or for the workers of a sweep each in turn. The CPU, with a warning, if none can be used."""
    first, count = torch.cuda.current_device() + int(os.environ.get(WORKER, 0)), torch.cuda.device_count()
    for index in ((first + step) % count for step in range(count)):
        if not (cause := fault(index)):
            return torch.device("cuda", index)
        warnings.warn(f"GPU {index} is not used: {cause}. `torchscape doctor` says more.", RuntimeWarning, stacklevel=1)
    return CPU


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of a batch (B, N, N), in parts: cuSOLVER refuses more than about 32,000 matrices."""
    if not matrices.is_cuda or len(matrices) <= _MOST_MATRICES:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_MOST_MATRICES)), strict=True)
    return torch.cat(values), torch.cat(vectors)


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
            # A view would keep the whole packet alive, and `torch.save` refuses views of several types.
            arrived[tensor] = part.view(tensor.dtype).view(tensor.shape).clone()
    return _replaced(value, arrived, device)


def _as_bytes(tensor: Tensor) -> Tensor:
    return tensor.detach().contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8)


def _items(value: Any) -> Sequence[Any]:
    if type(value) in (list, tuple):
        return value
    is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
    # What is stored, so that a field which is computed when it is read stays uncomputed.
    return [vars(value)[field.name] for field in dataclasses.fields(value)] if is_record else ()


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
