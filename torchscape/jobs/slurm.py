"""Pieces as a Slurm job array, through submitit."""

import dataclasses
import json
import math
import os
import re
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchscape.arguments import quiet
from torchscape.errors import InputError
from torchscape.files import write_atomically
from torchscape.jobs.local import run_locally
from torchscape.jobs.pieces import Batch, Parcel, Pieces
from torchscape.storage.codec import reading
from torchscape.storage.store import digest, writing_to

Tasks = dict[str, tuple[str, list[int]]]  # by job id: its state, and its pieces
MOST_TASKS = 100
_DEFAULTS = {"time": "60", "memory": "4G"}


class _Task:
    """One task of the array. After a pre-emption or a timeout submitit queues it again, and it skips what is saved."""

    def __init__(self, batch: Batch, workers: int) -> None:
        self.parcel, self.workers = Parcel.of(batch), workers

    def __call__(self) -> None:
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


def submit(batch: Batch, options: Mapping[str, str], tasks: int | None) -> None:
    import submitit

    logs = log_folder(batch.pieces)
    options = {**_DEFAULTS, **options}
    gpus = options.get("gpus", "0")
    with_gpus = int(gpus.rpartition(":")[2])
    cpus = int(options.get("cpus", with_gpus or 1))
    workers = with_gpus or cpus
    # A GPU that was asked for and cannot be used is a failure, not a reason to use the CPU unnoticed.
    device = "cuda" if with_gpus and batch.device == "auto" else batch.device
    count = min(tasks or MOST_TASKS, math.ceil(len(batch.chains) / workers))
    shares = [dataclasses.replace(batch, chains=batch.chains[i::count], device=device) for i in range(count)]
    executor = submitit.SlurmExecutor(logs, max_num_timeout=20)
    executor.update_parameters(
        job_name=_job_name(batch.pieces),
        time=_minutes(options["time"]),
        cpus_per_task=cpus,
        mem=options["memory"],
        gres=f"gpu:{gpus}" if with_gpus else None,
        **{name: options.get(name) for name in ("partition", "account", "qos", "constraint")},
        array_parallelism=count,
        signal_delay_s=10,
        stderr_to_stdout=True,
        wckey=None,
        setup=[f"export SRUN_CPUS_PER_TASK={cpus}"],  # some versions of srun do not inherit it
    )
    with writing_to(batch.pieces.folder):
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
