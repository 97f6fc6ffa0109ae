"""Work in chunks that fit the device."""

import contextlib
import ctypes
import os
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchscape.errors import InputError

Result = TypeVar("Result")
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # options of mallopt


def chunk_bytes(device: torch.device) -> int:
    """Small enough on a CPU to stay near its caches, and large enough on a GPU to fill it."""
    return torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else 2**26


def keep_freed_memory() -> None:
    """For a process of our own. glibc gives large blocks back at once, and paging them in again slows a run."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        tune = ctypes.CDLL(None).mallopt
        tune(_MMAP_THRESHOLD, 2**25)
        tune(_TRIM_THRESHOLD, 2**28)


def check_fits(size: int, work: str, remedy: str) -> None:
    """Refuse work that needs more bytes at once than this machine has."""
    if size > (whole := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
        raise InputError(f"{work} cannot fit in this machine's {whole / 2**30:.0f} GB of memory. {remedy}")


def in_chunks(rows: Tensor, at_once: int, work: Callable[[Tensor], Result]) -> list[Result]:
    """Work on some rows at a time, and at least once. Where device memory runs out, go on with half as many."""
    results: list[Result] = []
    while len(rows) or not results:
        chunk = rows[: max(1, at_once)]
        try:
            results.append(work(chunk))
        except torch.OutOfMemoryError:
            if len(chunk) <= 1:
                raise
            at_once = len(chunk) // 2
        else:
            rows = rows[len(chunk) :]
    return results
