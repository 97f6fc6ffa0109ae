"""Gets the unfinished pieces of a plan done, here or on a cluster, and says how far they are."""

import contextlib
import re
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device
from torchscape.errors import InputError
from torchscape.jobs import slurm
from torchscape.jobs.cluster import Cluster
from torchscape.jobs.local import run_locally
from torchscape.jobs.pieces import Batch, Pieces, Work
from torchscape.storage.store import locked, writing_to

_LONGEST_PAUSE, _PATIENCE = 30.0, 2.0  # seconds


@dataclass(frozen=True)
class Completion:
    total: int
    done: int
    failures: dict[int, str]

    @classmethod
    def of(cls, pieces: Pieces, total: int) -> "Completion":
        done = pieces.marked("npz")
        reasons = {index: pieces.failure(index) for index in sorted(pieces.marked("failed") - done)}
        return cls(total, len(done), {index: why for index, why in reasons.items() if why is not None})

    def __str__(self) -> str:
        return f"{self.done} of {self.total} pieces done" + f", {len(self.failures)} failed" * bool(self.failures)


def device_name(device: Device, cluster: Cluster) -> str:
    """A login node need not have the GPU that its jobs will."""
    name = str(device or "auto")
    if cluster.slurm is None or not re.fullmatch(r"auto|cuda(:\d+)?", name):
        as_device(name)
    return name


def dispatch(
    work: Work, pieces: Pieces, chains: Sequence[Sequence[int]], device: str, cluster: Cluster, progress: Progress
) -> None:
    """Do or submit every piece that is neither saved nor in Slurm's hands. Pieces that failed are tried again."""
    total = sum(map(len, chains))
    with _claimed(pieces):
        # A cancelled task stays in the queue for a while as "completing", but does no more.
        tasks = tasks_in_queue(pieces).values()
        taken = {index for state, indices in tasks if state != "completing" for index in indices}
        pieces.reset(index for index in range(total) if index not in taken)
        settled = taken | pieces.marked("npz")
        left = ([index for index in chain if index not in settled] for chain in chains)
        batch = Batch(work, pieces, [chain for chain in left if chain], device)
        completion = Completion.of(pieces, total)
        progress(f"Resuming with {completion}" if completion.done else str(completion))
        if batch.chains and cluster.slurm is None:
            run_locally(batch, cluster.workers, lambda remark: progress(f"{Completion.of(pieces, total)}{remark}"))
        elif batch.chains and cluster.slurm is not None:
            slurm.submit(batch, cluster.slurm, cluster.workers)
    if cluster.wait and (taken or cluster.slurm is not None):
        _wait(pieces, total, progress)


def is_running(pieces: Pieces) -> bool:
    """Whether some process is doing these pieces itself, or submitting them."""
    try:
        if pieces.folder.is_dir():
            with locked(pieces.folder, 0):
                pass
    except OSError as error:
        return isinstance(error, TimeoutError)
    return False


def tasks_in_queue(pieces: Pieces) -> slurm.Tasks:
    try:
        return slurm.queued(pieces)
    except ConnectionError as error:
        raise InputError(f"Slurm does not answer, so it is not known what is running: {error}. Try again.") from None


def describe_tasks(tasks: slurm.Tasks) -> str:
    states = Counter(state for state, _ in tasks.values())
    return ", ".join(f"{count} {state}" for state, count in sorted(states.items()))


@contextlib.contextmanager
def _claimed(pieces: Pieces) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with writing_to(pieces.folder):
            pieces.folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(locked(pieces.folder, _PATIENCE))
            except TimeoutError:
                raise InputError(
                    f"Another torchscape command is already doing this work in {pieces.folder.parents[1]}. "
                    "Let it finish, or stop it first; `torchscape status` says how far it is."
                ) from None
        yield


def _wait(pieces: Pieces, total: int, progress: Progress) -> None:
    pause = 0.5
    while (completion := Completion.of(pieces, total)).done < total and not deadline.expired():
        try:
            tasks = slurm.queued(pieces)
        except ConnectionError:  # a busy controller is no reason to stop waiting
            progress(f"{completion}; Slurm does not answer, asking again")
        else:
            if not tasks:
                return
            progress(f"{completion}; {describe_tasks(tasks)} in Slurm (Ctrl-C leaves them there)")
        time.sleep(min(pause, deadline.remaining()))
        pause = min(_LONGEST_PAUSE, 1.1 * pause)
