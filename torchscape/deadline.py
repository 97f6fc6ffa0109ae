"""The time limit of the call that is running. Every long loop asks `expired`, and then hands back what it has."""

import contextlib
import contextvars
import math
import signal
import threading
import time
from collections.abc import Iterator

from torchscape.errors import InputError

INTERRUPT = "Ctrl-C"
_deadline = contextvars.ContextVar("deadline", default=math.inf)
_interrupted = threading.Event()


@contextlib.contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """Allow the block this long, and no longer than an enclosing block has left. None adds no limit."""
    if seconds is not None and (not isinstance(seconds, int | float) or not seconds >= 0):
        raise InputError(f"The time limit must be a positive number of seconds, not {seconds!r}.")
    token = _deadline.set(min(_deadline.get(), math.inf if seconds is None else time.monotonic() + seconds))
    try:
        yield
    finally:
        _deadline.reset(token)


@contextlib.contextmanager
def finishing_on_interrupt() -> Iterator[None]:
    """Let the first Ctrl-C end the time instead of the block, and raise it afterwards. A second one acts at once."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or handler is not signal.default_int_handler:
        yield
        return

    def expire(*_: object) -> None:
        _interrupted.set()
        signal.signal(signal.SIGINT, handler)

    signal.signal(signal.SIGINT, expire)
    try:
        yield
        if _interrupted.is_set():
            raise KeyboardInterrupt
    finally:
        signal.signal(signal.SIGINT, handler)
        _interrupted.clear()


def remaining() -> float:
    """Seconds until the limit; infinite where there is none."""
    return 0.0 if _interrupted.is_set() else max(0.0, _deadline.get() - time.monotonic())


def expired() -> bool:
    return remaining() == 0


def cause() -> str:
    """Why the time is up, for a message."""
    return INTERRUPT if _interrupted.is_set() else "the time limit"
