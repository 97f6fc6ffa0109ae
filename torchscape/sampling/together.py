"""Tasks whose walkers move in shared launches, each under its own parameters.

A task runs until it asks for steps. When all have asked, those with the same kernel and stride go as one batch.
"""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchscape.common.cores import cores_to_kernels, sequentially
from torchscape.kernels.program import Sets
from torchscape.kernels.walk import GROUPS, WIDEST_BLOCK, Batch, Segment, Walk
from torchscape.sampling.observables import LOST

Result = TypeVar("Result")
_task = contextvars.ContextVar["_Task | None"]("task", default=None)


@dataclass
class _Request:
    walk: Walk
    batch: Batch
    parameters: Tensor  # the last is the first cell of the table that is this batch's own
    segment: Segment


@dataclass
class _Task:
    """A function on a thread of its own, which runs only while the caller waits for it."""

    paused: threading.Semaphore
    resumed: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))
    request: _Request | None = None
    cancelled: bool = False

    def go_on(self) -> None:
        self.request = None
        self.resumed.release()
        self.paused.acquire()


def launch(walk: Walk, batch: Batch, parameters: Tensor, segment: Segment) -> None:
    """Move walkers that keep no sums, along with those of the other tasks if there are any."""
    if (task := _task.get()) is None:
        walk(batch, parameters, segment)
        return
    task.request = _Request(walk, batch, parameters, segment)
    task.paused.release()
    task.resumed.acquire()
    if task.cancelled:
        raise KeyboardInterrupt


@cores_to_kernels()
def in_shared_launches(functions: Sequence[Callable[[], Result]]) -> list[Result | Exception]:
    """The result of each, or what it raised. The same functions in the same order give the same results."""
    results: dict[int, Result | Exception] = {}
    paused = threading.Semaphore(0)
    tasks = [_Task(paused) for _ in functions]

    def run(number: int) -> None:
        _task.set(tasks[number])
        try:
            with sequentially():
                results[number] = functions[number]()
        except (Exception, KeyboardInterrupt) as error:
            results[number] = error if isinstance(error, Exception) else InterruptedError()
        finally:
            paused.release()

    try:
        for number in range(len(tasks)):
            threading.Thread(target=contextvars.copy_context().run, args=(run, number), daemon=True).start()
            paused.acquire()
        launches = 0
        while waiting := [task.request for task in tasks if task.request]:
            alike: dict[tuple[Walk, int], list[_Request]] = {}
            for request in waiting:
                alike.setdefault((request.walk, request.segment.stride), []).append(request)
            for requests in alike.values():
                _as_one(sorted(requests, key=lambda request: -request.segment.samples), launches := launches + 1)
            for task in [task for task in tasks if task.request]:
                task.go_on()
    finally:
        for task in tasks:
            task.cancelled = True
            task.resumed.release()
    return [results[number] for number in range(len(tasks))]


def _as_one(requests: list[_Request], stream: int) -> None:
    """Those with the most samples come first, so the rest drop off the end of the batch as they finish."""
    first, batches = requests[0], [request.batch for request in requests]
    if len(requests) == 1:
        first.walk(first.batch, first.parameters, first.segment)
        return
    widths, cells = [-(-batch.count // WIDEST_BLOCK) * WIDEST_BLOCK for batch in batches], first.batch.table.shape[1]
    for batch in batches:
        batch.memory[LOST, batch.count :] = 1  # so the padding counts for no state
    x, memory = (
        torch.cat([getattr(b, n)[:, :w] for b, w in zip(batches, widths, strict=True)], 1) for n in ("x", "memory")
    )
    table = first.batch.table.new_zeros((GROUPS, len(batches) * cells))
    whole, values = Batch(0, 0, x, memory, first.batch.sums, table), torch.stack([r.parameters for r in requests])
    values[:, -1] = cells * torch.arange(len(values), device=x.device)
    owner, taken = torch.repeat_interleave(table.new_tensor(widths)), 0
    for last in reversed(range(len(requests))):
        if samples := requests[last].segment.samples - taken:
            segment = replace(first.segment, stream=stream, first_step=taken * first.segment.stride, samples=samples)
            first.walk(replace(whole, count=sum(widths[: last + 1])), Sets(values, owner), segment)
            taken += samples
    offset = 0
    for batch, width, own in zip(batches, widths, table.split(cells, 1), strict=True):
        batch.x[:, :width], batch.memory[:, :width] = x[:, offset : offset + width], memory[:, offset : offset + width]
        batch.table.add_(own.roll(-offset, 0))
        offset += width
