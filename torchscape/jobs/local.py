"""Pieces on this machine: one worker process for each core, or for each GPU.

Workers are fresh interpreters that never import the caller's main module, so a script needs no main guard and a
notebook works. Each uses one thread, which keeps results the same however many there are.
"""

import dataclasses
import os
import re
from collections import deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

import loky
import torch
from loky.process_executor import TerminatedWorkerError

from torchscape.common import deadline
from torchscape.common.arguments import Progress, as_device
from torchscape.common.devices import WORKER
from torchscape.errors import InputError
from torchscape.jobs import worker
from torchscape.jobs.pieces import Batch, Parcel

# The last keeps files in the working folder, which may come from anyone, from being imported in place of a library.
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PYTHONSAFEPATH"), "1")
_IDLE_SECONDS = 300


def worker_devices(device: str, workers: int | None) -> list[str]:
    """The device of each worker. With `auto` there is one for each core, and they share the GPUs for large stages."""
    chosen = as_device(device)
    if chosen.type == "cpu":
        return [device] * (loky.cpu_count() if workers is None else workers)
    gpus = [str(chosen)] if ":" in device else [f"cuda:{i}" for i in range(torch.cuda.device_count())]
    return [gpus[i % len(gpus)] for i in range(len(gpus) if workers is None else workers)]


def run_locally(batch: Batch, workers: int | None, advanced: Progress) -> None:
    """Do pieces until none is left or the time is up, calling `advanced` with a remark now and then."""
    devices = worker_devices(batch.device, workers)[: len(batch.chains)]
    chains = deque(batch.chains)
    try:
        crew = [
            _Worker(dataclasses.replace(batch, device=device), chains, number) for number, device in enumerate(devices)
        ]
    except InputError:
        crew = []
    try:
        running = {each.start(): each for each in crew}
        while running and not deadline.expired():
            for ended in wait(running, min(0.5, deadline.remaining()), FIRST_COMPLETED).done:
                each = running.pop(ended)
                if following := each.go_on(ended.exception()):
                    running[following] = each
            advanced("")
    finally:
        for each in crew:
            each.stop()
    for index in (index for chain in chains for index in chain):
        if deadline.expired():
            break
        batch.do(index)
        advanced(" (in one process, since the model cannot be sent to others)" * bool(devices))


class _Worker:
    """A pool of one process, so that it keeps its device and its death costs only the piece that it was doing."""

    def __init__(self, batch: Batch, chains: deque[Sequence[int]], number: int) -> None:
        self._environment = _ENVIRONMENT | {WORKER: str(number)}
        self._pieces, self._parcel, self._chains = batch.pieces, Parcel.of(batch), chains
        self._pool: loky.ProcessPoolExecutor | None = None
        self._chain: deque[int] = deque()
        self._piece: int | None = None

    def start(self) -> Future[None]:
        self._piece = None
        self._pool = loky.ProcessPoolExecutor(
            1, timeout=_IDLE_SECONDS, initializer=worker.start, initargs=(os.getpid(),), env=self._environment
        )
        return self._pool.submit(worker.take, self._parcel)

    def go_on(self, error: BaseException | None) -> Future[None] | None:
        """The next request, given how the last one ended. None when this worker has no more to do."""
        if error and self._piece is None:  # the model cannot be rebuilt there, so the caller does the work
            self._chains.append(self._chain)
            return None
        if isinstance(error, TerminatedWorkerError) and self._piece is not None:
            if not self._pieces.exists(self._piece):
                status = re.search(r"\{(.+)\}", str(error))
                died = f"Its worker process died{f' of {status[1]}' if status else ''}."
                self._pieces.fail(self._piece, f"{died} If it ran out of memory, try fewer --workers.")
            self.stop()
            return self.start()
        if error:
            raise error
        while not self._chain and self._chains:
            self._chain = deque(self._chains.popleft())
        if not self._chain or self._pool is None:
            return None
        self._piece = self._chain.popleft()
        return self._pool.submit(worker.do, self._piece)

    def stop(self) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)
