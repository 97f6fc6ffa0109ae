"""Pieces on this machine: one worker process for each core, or for each GPU.

Workers are fresh interpreters that never import the caller's main module, so a script needs no main guard and a
notebook works. Each uses one thread, which keeps results the same however many there are.
"""

import contextlib
import dataclasses
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import torch

from torchscape.arguments import Progress, as_device
from torchscape.errors import InputError
from torchscape.jobs.pieces import Batch, Parcel

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
# The caller's import path comes first, since even torchscape may be on it alone.
_BOOTSTRAP = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import torchscape.jobs.local as m; m.serve()"
)
_DIED = object()


def worker_devices(device: str, workers: int | None) -> list[str]:
    """The device of each worker."""
    chosen = as_device(device)
    if chosen.type == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return ["cpu"] * (cores if workers is None else workers)
    gpus = [str(chosen)] if ":" in device else [f"cuda:{i}" for i in range(torch.cuda.device_count())]
    return [gpus[i % len(gpus)] for i in range(len(gpus) if workers is None else workers)]


def run_locally(batch: Batch, workers: int | None, advanced: Progress) -> None:
    """Do every piece, calling `advanced` with a remark now and then. What no worker can take is done here."""
    devices = worker_devices(batch.device, workers)[: len(batch.chains)]
    chains: queue.SimpleQueue[Sequence[int]] = queue.SimpleQueue()
    for chain in batch.chains:
        chains.put(chain)
    try:
        crew = [_Worker(dataclasses.replace(batch, device=device)) for device in devices]
    except InputError:
        crew = []
    with ThreadPoolExecutor(max(1, len(crew))) as pool:
        try:
            running = {pool.submit(worker.drain, chains) for worker in crew}
            while running:
                ended, running = wait(running, timeout=0.5, return_when=FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                advanced("")
        finally:
            for worker in crew:
                worker.stop()
    while not chains.empty():
        for index in chains.get():
            batch.do(index)
            advanced(" (in one process, since the model cannot be sent to others)" * bool(devices))


class _Worker:
    """A process that does pieces on request. If one kills it, that piece has failed and a new process goes on."""

    def __init__(self, batch: Batch) -> None:
        self._pieces, self._parcel = batch.pieces, Parcel.of(batch)
        self._process: subprocess.Popen[bytes] | None = None
        self._stopped, self._lock = False, threading.Lock()

    def drain(self, chains: "queue.SimpleQueue[Sequence[int]]") -> None:
        try:
            alive = self._start()
            while alive:
                chain = chains.get_nowait()
                for position, index in enumerate(chain):
                    alive = self._do(index)
                    if not alive:
                        chains.put(chain[position + 1 :])
                        break
        except queue.Empty:
            pass
        finally:
            self._close()

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._process:
                self._process.kill()

    def _start(self) -> bool:
        with self._lock:
            if self._stopped:
                return False
            # In a session of its own it does not see Ctrl-C. It ends when its input does.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOTSTRAP],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | ONE_THREAD,
                start_new_session=True,
            )
        return self._ask(self._parcel.path, self._parcel) is None

    def _do(self, index: int) -> bool:
        answer = self._ask(index)
        if isinstance(answer, InputError):
            raise answer
        if answer is not _DIED:
            return True
        status = self._close()
        if not self._stopped and not self._pieces.exists(index):
            advice = " It may have run out of memory: try fewer --workers." if status == -9 else ""
            self._pieces.fail(index, f"Its worker process died with status {status}.{advice}")
        return self._start()

    def _ask(self, *messages: Any) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(b"".join(map(pickle.dumps, messages)))
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return _DIED

    def _close(self) -> int | None:
        if self._process is None:
            return None
        with contextlib.suppress(OSError), self._process:
            pass  # leaving closes the pipes and waits
        return self._process.wait()


def serve() -> None:
    """The worker's side: answer None once ready and after each piece, or the error that stops all work."""
    if "SLURM_JOB_ID" in os.environ:  # its warnings are for the task, which then ends its workers
        for warning in (signal.SIGTERM, signal.SIGUSR2):
            signal.signal(warning, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # whatever a model prints must not pass for an answer
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # the caller has finished, or was killed

    threading.Thread(target=listen, daemon=True).start()
    try:
        batch = requests.get().open()
    except Exception:
        os._exit(1)  # the caller does the work itself
    answer = None
    while True:
        try:
            answers.write(pickle.dumps(answer))
        except OSError:
            os._exit(0)
        try:
            batch.do(requests.get())
        except InputError as error:
            answer = error
