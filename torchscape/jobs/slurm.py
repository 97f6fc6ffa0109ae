"""Pieces as a Slurm job array, through submitit."""

import contextlib
import dataclasses
import json
import math
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

from loky.backend import resource_tracker

from torchscape.common.arguments import quiet
from torchscape.common.files import write_atomically
from torchscape.errors import InputError
from torchscape.jobs.local import run_locally
from torchscape.jobs.pieces import Batch, Parcel, Pieces
from torchscape.kernels.cache import triton_folder
from torchscape.storage.codec import reading
from torchscape.storage.store import digest, writing_to

Tasks = dict[str, tuple[str, list[int]]]  # by job id: its state, and its pieces
MOST_TASKS = 100
_MINUTES = "60"
_FIRST_MEGABYTES, _CPU_MEGABYTES, _GPU_MEGABYTES = 4096, 512, 2048  # for a task's first worker, and each further one
_WARNING_SECONDS = 90
# These say how to reach Slurm. The rest of its variables describe the job that we may be inside.
_KEPT = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")


class _Task:
    """One task of the array. After a pre-emption or a timeout submitit queues it again, and it skips what is saved."""

    def __init__(self, batch: Batch, workers: int) -> None:
        self.parcel, self.workers = Parcel.of(batch), workers

    def __call__(self) -> None:
        requeue_when_interrupted()
        # Slurm warns every process of a task, and the pool's helper must outlive that. It inherits the mask.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR2])
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR2])
        batch = self.parcel.open()
        try:
            run_locally(batch, self.workers, quiet)
        except InputError as error:  # such as a node without the GPU; status shows what a log would hide
            for index in set(batch.indices) - batch.pieces.marked("npz"):
                batch.pieces.fail(index, str(error))
            raise

    def checkpoint(self) -> Any:
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def requeue_when_interrupted() -> None:
    """Most clusters pre-empt with a bare SIGTERM, as `scancel` does, and submitit requeues only on its own signal."""
    requeue = signal.getsignal(signal.SIGUSR2)

    def handle_with(handler: Any) -> None:
        for number in (signal.SIGTERM, signal.SIGUSR2):
            signal.signal(number, handler)

    def interrupted(number: int, frame: FrameType | None) -> None:
        # Slurm sends several signals at once, to every process. One more would kill scontrol, or enter submitit's
        # handler while that writes its checkpoint, and the task would be lost.
        handle_with(signal.SIG_IGN)
        if callable(requeue) and (number == signal.SIGUSR2 or _ended_by_slurm()):
            requeue(signal.SIGUSR2, frame)  # exits
        handle_with(interrupted)

    handle_with(interrupted)


def _ended_by_slurm() -> bool:
    command = ["scontrol", "show", "job", os.environ["SLURM_JOB_ID"], "--oneliner"]
    listing = subprocess.run(command, capture_output=True, text=True).stdout
    own = "".join(re.findall(rf"(?m)^JobId={os.environ['SLURM_JOB_ID']} .*", listing))  # an array's id lists all
    return bool(re.search(r"\b(PreemptTime=\d|Reason=TimeLimit|JobState=(PREEMPTED|TIMEOUT))", own))


@contextlib.contextmanager
def _outside_any_job() -> Iterator[None]:
    """A job would inherit the CPU binding, memory and task count of the one that submits it, and fail to start.

    Nor may it inherit the folder that we chose for Triton here.
    """
    prefixes = ("SLURM_", "SLURMD_", "SUBMITIT_", "CUDA_VISIBLE_DEVICES") * ("SLURM_JOB_ID" in os.environ)
    prefixes += ("TRITON_CACHE_DIR",) * (os.environ.get("TRITON_CACHE_DIR") == str(triton_folder()))
    hidden = {
        name: os.environ.pop(name) for name in list(os.environ) if name.startswith(prefixes) and name not in _KEPT
    }
    try:
        yield
    finally:
        os.environ.update(hidden)


def submit(batch: Batch, options: Mapping[str, str], tasks: int | None) -> None:
    import submitit

    logs = log_folder(batch.pieces)
    minutes = _minutes(options.get("time", _MINUTES))
    gpus = options.get("gpus", "0")
    with_gpus = int(gpus.rpartition(":")[2])
    cpus = int(options.get("cpus", with_gpus or 1))
    workers = with_gpus or cpus
    megabytes = _FIRST_MEGABYTES + (workers - 1) * (_GPU_MEGABYTES if with_gpus else _CPU_MEGABYTES)
    # A GPU that was asked for and cannot be used is a failure, not a reason to use the CPU unnoticed.
    device = "cuda" if with_gpus and batch.device == "auto" else batch.device
    count = min(tasks or MOST_TASKS, math.ceil(len(batch.chains) / workers))
    shares = [dataclasses.replace(batch, chains=batch.chains[i::count], device=device) for i in range(count)]
    executor = submitit.SlurmExecutor(logs, max_num_timeout=20)
    executor.update_parameters(
        job_name=_job_name(batch.pieces),
        time=minutes,
        cpus_per_task=cpus,
        mem=options.get("memory", f"{megabytes}M"),
        gres=f"gpu:{gpus}" if with_gpus else None,
        **{name: options.get(name) for name in ("partition", "account", "qos", "constraint")},
        array_parallelism=count,
        signal_delay_s=min(_WARNING_SECONDS, 10 * minutes or _WARNING_SECONDS),
        additional_parameters={"requeue": True},  # where JobRequeue=0, no job may be requeued without it
        stderr_to_stdout=True,
        wckey=None,
        setup=[f"export SRUN_CPUS_PER_TASK={cpus}"],  # some versions of srun do not inherit it
    )
    with writing_to(batch.pieces.folder), _outside_any_job():
        try:
            jobs = executor.submit_array([_Task(share, workers) for share in shares])
        except submitit.core.utils.FailedJobError as error:
            raise InputError(f"Slurm refused the job: {str(error).strip()}\n`sinfo` lists the partitions.") from None
        for job, share in zip(jobs, shares, strict=True):
            write_atomically(logs / f"{job.job_id}.json", json.dumps(share.indices))


def check_available(folder: Path) -> None:
    if not all(map(shutil.which, ("sbatch", "squeue", "srun"))):
        raise InputError("This machine has no Slurm commands. Run this on a login node, or use --cluster local.")
    if re.search(r"[%\\\n\r]", str(folder.absolute())):
        raise InputError("Slurm cannot keep logs under a path with %, \\ or a line break. Choose another with -o.")


def log_folder(pieces: Pieces) -> Path:
    return pieces.folder / "slurm"


def queued(pieces: Pieces) -> Tasks:
    """The state and the pieces of each task that Slurm still holds. Unlike sacct, squeue works on every cluster."""
    records = {file.stem: file for file in log_folder(pieces).glob("*.json")}
    if not records or not shutil.which("squeue"):
        return {}
    command = ["squeue", "--noheader", "--array", f"--name={_job_name(pieces)}", "--all", "--format=%i %T"]
    # SQUEUE_STATES and its kin in a user's profile would hide tasks, or show finished ones.
    env = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    listing = subprocess.run(command, capture_output=True, text=True, env=env)
    if listing.returncode:
        raise ConnectionError(listing.stderr.strip())
    states = dict(re.findall(r"^(\S+) (\S+)", listing.stdout.lower(), re.MULTILINE))
    with reading(pieces.folder):
        return {job: (state, json.loads(records[job].read_bytes())) for job, state in states.items() if job in records}


def _job_name(pieces: Pieces) -> str:
    return f"torchscape-{digest(bytes(pieces.folder.resolve()))[:8]}"


def _minutes(time: str) -> int:
    if time.isdigit():
        return int(time)
    *days, hours, minutes, seconds = map(int, re.split("[-:]", time))
    return math.ceil(1440 * sum(days) + 60 * hours + minutes + seconds / 60)
