"""How many cores the generated kernels use."""

import contextlib
import contextvars
from collections.abc import Iterator

import torch

_lent = contextvars.ContextVar("cores", default=0)


def cores() -> int:
    return _lent.get() or torch.get_num_threads()


@contextlib.contextmanager
def cores_to_kernels() -> Iterator[None]:
    """Run torch on one thread, and the kernels on all of its own.

    Between short operations torch's threads spin, and so hold the cores that the kernels' threads wait for.
    """
    own, token = torch.get_num_threads(), _lent.set(cores())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(own)
        _lent.reset(token)
