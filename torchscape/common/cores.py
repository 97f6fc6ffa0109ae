"""How work is spread over the cores: the threads of the generated kernels, and tasks that take turns.

Threads that make many small calls hinder each other, so as a rule tasks run side by side only in their inner loops.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

import torch

Result = TypeVar("Result")


@dataclass
class _Turn:
    lock: "threading.Lock | threading.Semaphore" = field(default_factory=threading.Lock)
    cancelled: bool = False


_lent = contextvars.ContextVar("cores", default=0)
_turn = contextvars.ContextVar[_Turn | None]("turn", default=None)


def cores() -> int:
    return _lent.get() or torch.get_num_threads()


@contextlib.contextmanager
def cores_to_kernels(count: int | None = None) -> Iterator[None]:
    """Run torch on one thread, and each kernel on so many, or on all that torch had.

    Between short operations torch's threads spin, and so hold the cores that the kernels' threads wait for.
    """
    own, token = torch.get_num_threads(), _lent.set(count or cores())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(own)
        _lent.reset(token)


def in_turns(
    tasks: Sequence[Callable[[], Result]], at_once: int, each: int | None = None, *, freely: bool = False
) -> list[Result]:
    """Their results, in order. The kernels of each task get `each` cores, or all.

    Tasks that share only their kernels may run `freely`. Short calls then cost more, but no slow task blocks another.
    """
    if _turn.get() or at_once < 2:
        return [task() for task in tasks]
    turn = _Turn(threading.Semaphore(at_once) if freely else threading.Lock())
    pool = ThreadPoolExecutor(at_once, thread_name_prefix="torchscape")

    def in_turn(task: Callable[[], Result]) -> Result:
        _turn.set(turn)
        with turn.lock:
            return task()

    with cores_to_kernels(each):
        try:
            futures = [pool.submit(contextvars.copy_context().run, in_turn, task) for task in tasks]
            return [future.result() for future in futures]
        finally:
            turn.cancelled = True
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def sequentially() -> Iterator[None]:
    """For a thread that already takes turns with others: its tasks run one after another."""
    token = _turn.set(turn := _Turn())
    try:
        with turn.lock:
            yield
    finally:
        _turn.reset(token)


@contextlib.contextmanager
def side_by_side(worthwhile: bool = True) -> Iterator[None]:
    """Let other tasks run during a block that builds no graph, holds no lock, and changes nothing that is shared."""
    if not (worthwhile and (turn := _turn.get())):
        yield
        return
    token = _turn.set(None)
    turn.lock.release()
    try:
        yield
    finally:
        turn.lock.acquire()
        _turn.reset(token)
    if turn.cancelled:
        raise KeyboardInterrupt
