"""A measurement in shards, each saved as it finishes. They live in a folder of their own within the landscape's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, quiet
from torchscape.errors import InputError, check_count
from torchscape.jobs.cluster import as_cluster
from torchscape.jobs.dispatch import device_name, dispatch
from torchscape.jobs.pieces import Pieces, check_plan_folder, extend_plan, read_plan, start_plan
from torchscape.jobs.simulation_folder import SETUP, finished_shards
from torchscape.potential.result import Landscape
from torchscape.sampling.escapes.campaign import Campaign, Findings
from torchscape.sampling.escapes.facts import Facts, summarise
from torchscape.sampling.escapes.schedule import run_campaigns
from torchscape.sampling.integrator import Interpretation
from torchscape.sampling.measure import MOST_SECONDS, plan_measurement
from torchscape.sampling.results import Measurement
from torchscape.storage.codec import FORMAT, Arrays, encode, to_json, to_npz
from torchscape.storage.measurements import MEASUREMENT_FILES, save_measurement
from torchscape.storage.parts import run_id
from torchscape.storage.store import check_writable, digest, write_files

MEASUREMENT, WORK_FOLDER = "measurement.json", "measuring"
_USUAL_SHARDS, _MOST_GROWTH = 8, 4


def measure_sharded(
    land: Landscape,
    eps: ArrayLike | None = None,
    *,
    interpretation: Interpretation | None = None,
    error: float = 0.1,
    shards: int | None = None,
    cluster: str | Path | Mapping[str, Any] = "local",
    workers: int | None = None,
    wait: bool = True,
    seed: int | None = None,
    device: Device = None,
    progress: Progress = quiet,
) -> Measurement | None:
    """`measure` for a saved landscape, split by replicas. The result is saved with it, and a second call resumes.

    A short pilot runs here. It chooses the steps, and how much work the error needs. If the shards miss that
    error, more are added, up to four times as many in all.

    Args:
        land: A landscape that was saved or opened.
        eps, interpretation, error: As for `measure`.
        shards: How many pieces to split the work into. By default one for each worker, and at least 8.
        cluster, workers, wait: As for `sweep`.

    Returns None while a shard is waiting or has failed; `torchscape status DIR/measuring` says which.

    >>> land = ts.open(ts.landscape(ts.load("schloegl")).save("results"))
    >>> ts.measure_sharded(land, 0.2, interpretation="ito", shards=2, workers=0).escape_time.shape
    torch.Size([1, 2])
    """
    if not isinstance(land, Landscape) or land.folder is None:
        raise InputError("measure_sharded needs a saved landscape, to keep the shards with. Use land.save(folder).")
    check_count(1 if shards is None else shards, "shards")
    folder, run = land.folder / WORK_FOLDER, run_id(land.folder)
    place = as_cluster(cluster, workers, wait, folder)
    device, count = device_name(device, place), shards or max(workers or 0, _USUAL_SHARDS)
    check_writable(land.folder, MEASUREMENT_FILES)
    check_plan_folder(folder, MEASUREMENT, (SETUP,))
    here = device if place.slurm is None else "cpu"
    campaigns, facts = plan_measurement(land, eps, interpretation, error, seed, here, progress)
    run_campaigns(campaigns, facts.error, MOST_SECONDS * len(campaigns), progress, pilot=True)
    if deadline.expired():
        raise InputError("The time limit passed during the pilot, before any shard could be planned. Allow more time.")
    rounds, arrays = [campaign.needs(facts.error) for campaign in campaigns], Arrays()
    settings, packed = encode(facts.after(campaigns), arrays, ""), to_npz(arrays)
    identity = {"results": run, "settings": [settings, digest(packed)], "shards": count, "sampled": True}
    plan, changes = start_plan(
        folder, MEASUREMENT, identity, None, {SETUP: packed}, model={"name": land.name}, pieces=count
    )
    for change in changes:
        progress(change)
    work = _Shards(campaigns, [[each / count for each in own] for own in rounds])
    while True:
        dispatch(work, Pieces.of(folder, plan), [[i] for i in range(plan["pieces"])], device, place, progress)
        measured, findings = _collect(folder)
        # The pilot's few replicas can scatter far less than the many do.
        growths = [own.growth(found, facts.error) for own, found in zip(campaigns, findings, strict=False)]
        wanted = math.ceil(min(plan["pieces"] * max(growths, default=1), _MOST_GROWTH * count))
        if wanted <= plan["pieces"] or deadline.expired():
            return measured
        extend_plan(folder, plan, wanted)


def collect_measurement(folder: Path) -> Measurement | None:
    """Join the shards in a work folder, and save the result with the landscape. None while a shard is missing."""
    return _collect(folder)[0]


def _collect(folder: Path) -> tuple[Measurement | None, list[Findings]]:
    sampled = "sampled" in read_plan(folder).get("identity", ())  # shards of an earlier version hold only the sums
    if not (found := finished_shards(folder, Facts, list[Findings] if sampled else Tensor)):
        return None, []
    plan, facts, shards = found
    levels = zip(*(shard if sampled else map(Findings, shard) for shard in shards), strict=True)
    findings = [Findings.joined(own) for own in levels]
    measured = summarise(facts, findings)
    save_measurement(measured, folder.resolve().parent, plan["identity"]["results"])
    done = {"format": FORMAT, "pieces": Pieces.of(folder, plan).folder.name, "pieces_done": len(shards)}
    write_files(folder, {MEASUREMENT: to_json(done)})
    return measured, findings


@dataclass(frozen=True)
class _Shards:
    campaigns: list[Campaign]
    rounds: list[list[float]]  # of each experiment, in one shard

    def compute(self, index: int, device: torch.device) -> tuple[Any, Arrays]:
        pairs, arrays = zip(self.campaigns, self.rounds, strict=True), Arrays()
        return encode([own.shard(index, rounds, device) for own, rounds in pairs], arrays, "findings"), arrays
