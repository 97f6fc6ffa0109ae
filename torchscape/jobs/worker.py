"""The side of a worker process. It imports nothing heavy until it has shielded itself from signals."""

import os
import signal
import threading
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchscape.jobs.pieces import Batch, Parcel

_batch: "Batch"


def start(caller: int) -> None:
    # Ctrl-C, and Slurm's warnings, are for the caller, which then ends its workers.
    ignored = ["SIGINT"] + ["SIGTERM", "SIGUSR2"] * ("SLURM_JOB_ID" in os.environ)
    for name in filter(lambda name: hasattr(signal, name), ignored):
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    os.dup2(2, 1)  # whatever a model prints must not mix with the results
    if os.name == "posix":  # on Windows an orphan keeps its parent's id, and ends when it has been idle
        threading.Thread(target=_end_with, args=(caller,), daemon=True).start()


def _end_with(caller: int) -> None:
    while os.getppid() == caller:
        time.sleep(0.1)
    os._exit(0)


def take(parcel: "Parcel") -> None:
    from torchscape.common.memory import keep_freed_memory

    global _batch
    keep_freed_memory()
    _batch = parcel.open()


def do(index: int) -> None:
    _batch.do(index)
