"""A large ensemble in shards, each saved as it finishes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import torch
from numpy.typing import ArrayLike

from torchscape.common.arguments import Device, Progress, quiet, takes
from torchscape.common.cards import missing_code
from torchscape.errors import InputError, check_count
from torchscape.jobs.cluster import as_cluster
from torchscape.jobs.dispatch import device_name, dispatch
from torchscape.jobs.pieces import Pieces, check_plan_folder, start_plan
from torchscape.jobs.simulation_folder import SETUP, SIMULATION_FILES, collect_simulation
from torchscape.model.model import Model
from torchscape.potential.result import Landscape
from torchscape.sampling.options import SimulationOptions
from torchscape.sampling.plan import Plan
from torchscape.sampling.results import Ensemble
from torchscape.sampling.simulate import plan_simulation
from torchscape.sampling.tally import run_walkers
from torchscape.storage.codec import Arrays, encode, to_npz
from torchscape.storage.model_data import model_identity, model_to_data
from torchscape.storage.store import SIMULATION, digest

# Without a choice, shards are large enough to fill a GPU and few enough for one job array.
_WALKERS_IN_A_SHARD, _FEWEST_SHARDS, _MOST_SHARDS = 250_000, 8, 1000


@takes(SimulationOptions)
def simulate_sharded(
    model: Model | Landscape,
    eps: ArrayLike | None = None,
    *,
    folder: str | Path,
    shards: int | None = None,
    cluster: str | Path | Mapping[str, Any] = "local",
    workers: int | None = None,
    wait: bool = True,
    device: Device = None,
    progress: Progress = quiet,
    **options: Unpack[SimulationOptions],
) -> Ensemble | None:
    """`simulate`, split by walkers. It gives the same counts, and calling it again with the same folder resumes it.

    Args:
        model, eps: As for `simulate`.
        folder: Where each shard is saved as it finishes, and the results at the end.
        shards: How many pieces to split the walkers into.
        cluster, workers, wait: As for `sweep`.

    Returns None while a shard is waiting or has failed; `torchscape status` says which.

    >>> runs = ts.simulate_sharded(ts.load("toggle"), 0.3, folder="runs", workers=0, interpretation="ito", time=5)
    >>> runs.occupancy.shape
    torch.Size([1, 2])
    """
    folder, place = Path(folder), as_cluster(cluster, workers, wait, folder)
    equations = model.model if isinstance(model, Landscape) else model
    if not isinstance(equations, Model):
        raise InputError("A simulation needs a model with equations; a barrier table has none.")
    check_count(1 if shards is None else shards, "shards")
    device = device_name(device or equations.defaults.get("device"), place)
    check_plan_folder(folder, SIMULATION, SIMULATION_FILES)
    work = plan_simulation(model, eps, options, device if place.slurm is None else "cpu", progress)
    if device == "auto" and work.device.type == "cuda":
        # Every GPU of the machine takes shards, if all can.
        device = str(work.device) if any(map(missing_code, range(torch.cuda.device_count()))) else "cuda"
    usual = min(_MOST_SHARDS, max(_FEWEST_SHARDS, math.ceil(work.walkers / _WALKERS_IN_A_SHARD)))
    count = min(shards or usual, work.walkers)
    arrays: Arrays = {}
    protocol = encode(work.protocol, arrays, "")
    arrays["start"] = work.start.numpy()  # not read back, but other starts make another simulation
    packed = to_npz(arrays)
    identity = {"model": model_identity(equations), "settings": [protocol, digest(packed)], "shards": count}
    facts = {"model": model_to_data(equations), "pieces": count}
    plan, changes = start_plan(folder, SIMULATION, identity, equations.source, {SETUP: packed}, **facts)
    for change in changes:
        progress(change)
    dispatch(_Shards(work, count), Pieces.of(folder, plan), [[i] for i in range(count)], device, place, progress)
    progress("Collecting the shards")
    return collect_simulation(folder)


@dataclass(frozen=True)
class _Shards:
    plan: Plan
    count: int

    def compute(self, index: int, device: torch.device) -> tuple[Any, Arrays]:
        begin, end = (i * self.plan.walkers // self.count for i in (index, index + 1))
        arrays: Arrays = {}
        return encode(run_walkers(self.plan, begin, end, device=device), arrays, ""), arrays
