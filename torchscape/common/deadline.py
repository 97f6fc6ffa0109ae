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
_GRACE = 0.5  # seconds past the limit that may go to finishing what is solved
# That of the innermost block, and that of the outermost, which is the one promised to the user.
_deadlines = contextvars.ContextVar("deadlines", default=(math.inf, math.inf))
_interrupted = threading.Event()


@contextlib.contextmanager
def within(seconds: float | None, *, firm: bool = False) -> Iterator[None]:
    """Allow the block this long, and no longer than an enclosing block has left. None adds no limit.

    A `firm` limit, like the outermost, also stops the work that completes a result.
    """
    if seconds is not None and (not isinstance(seconds, int | float) or not seconds >= 0):
        raise InputError(f"The time limit must be a positive number of seconds, not {seconds!r}.")
    inner, outer = _deadlines.get()
    inner = min(inner, math.inf if seconds is None else time.monotonic() + seconds)
    token = _deadlines.set((inner, inner if firm or math.isinf(outer) else outer))
    try:
        yield
    finally:
        _deadlines.reset(token)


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
    return 0.0 if _interrupted.is_set() else max(0.0, _deadlines.get()[0] - time.monotonic())


def promised() -> float:
    """Seconds until the limit that the user gave, which may be later than that of this stage."""
    return _deadlines.get()[1] - time.monotonic()


def expired() -> bool:
    return remaining() == 0


def overdue(after: float = 0.0) -> bool:
    """Whether even work that completes a result must stop, now or after so many seconds. Ctrl-C lets it finish."""
    return time.monotonic() + after > _deadlines.get()[1] + _GRACE


def paced(count: int, least: int) -> Iterator[slice]:
    """Slices of range(count) for work that is of no use half done, each taking about half of the time that is left.

    Once the time is up, all the rest comes as one, for the caller to pass over.
    """
    done, size = 0, count if math.isinf(remaining()) else least
    while done < count:
        began, size = time.monotonic(), count if expired() else size
        yield slice(done, done + size)
        fitting = size * remaining() / 2 / (time.monotonic() - began + 1e-6)
        done, size = done + size, least * max(1, int(min(fitting, 16 * size) / least))


def cause() -> str:
    """Why the time is up, for a message."""
    return INTERRUPT if _interrupted.is_set() else "the time limit"
