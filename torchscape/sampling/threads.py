"""Independent pieces of work, one to a core.

A weighted ensemble makes many small calls, which gain little from threads of their own and stall on a busy machine.
Graphs and compilers are not safe to share, so tasks take turns, and run side by side only in their inner loops.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from torchscape.kernels.select import backend
from torchscape.sampling.steps import Sampler

Result = TypeVar("Result")
_turn = contextvars.ContextVar["threading.Lock | None"]("turn", default=None)


def on_all_cores(sampler: Sampler, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Their results, in order. These do not depend on the number of cores."""
    if _turn.get() or backend(sampler.device) != "llvm" or not sampler.integrator.model.equations:
        return [task() for task in tasks]
    cores, turn = torch.get_num_threads(), threading.Lock()

    def in_turn(task: Callable[[], Result]) -> Result:
        _turn.set(turn)
        with turn:
            return task()

    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(cores, thread_name_prefix="torchscape")
    try:
        futures = [pool.submit(contextvars.copy_context().run, in_turn, task) for task in tasks]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)


@contextlib.contextmanager
def sequentially() -> Iterator[None]:
    """For a thread that already takes turns with others: its tasks run one after another."""
    token = _turn.set(turn := threading.Lock())
    try:
        with turn:
            yield
    finally:
        _turn.reset(token)


@contextlib.contextmanager
def side_by_side() -> Iterator[None]:
    """Let other tasks run during a block that builds no graph, and changes nothing that is shared."""
    if turn := _turn.get():
        turn.release()
    try:
        yield
    finally:
        if turn:
            turn.acquire()
