"""The time limit of the call that is running. Every long loop asks `expired`, and then hands back what it has."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

from torchscape.errors import InputError

_deadline = contextvars.ContextVar("deadline", default=math.inf)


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


def remaining() -> float:
    """Seconds until the limit; infinite where there is none."""
    return max(0.0, _deadline.get() - time.monotonic())


def expired() -> bool:
    return remaining() == 0
