"""Joins the saved shards of an ensemble into its result files. This needs neither the model's code nor a GPU."""

import itertools
from pathlib import Path
from typing import Any

import torch

from torchscape.common.arguments import CPU
from torchscape.jobs.pieces import Pieces, read_plan
from torchscape.sampling.answers import MEASURED
from torchscape.sampling.plan import Protocol
from torchscape.sampling.results import Ensemble
from torchscape.sampling.summary import summarise
from torchscape.sampling.tally import Tally, merge
from torchscape.storage.codec import FORMAT, Arrays, decode, encode, from_npz, read_json, reading, to_json, to_npz
from torchscape.storage.parts import read_checked, versions
from torchscape.storage.store import PLAN, SIMULATION, digest, write_files
from torchscape.storage.tables import to_csv

SETUP, _ARRAYS = "plan.npz", "simulation.npz"
_TABLES = ("moments.csv", "occupancy.csv", "transitions.csv")
SIMULATION_FILES = (SETUP, _ARRAYS, *_TABLES)


def finished_shards(folder: Path, setup: type, shard: type) -> tuple[dict[str, Any], Any, list[Any]] | None:
    """A folder's plan, its settings and all its shards, as records of these types. None while a shard is missing."""
    plan = read_plan(folder)
    with reading(folder / PLAN):
        pieces = Pieces.of(folder, plan)
        shards = [piece for index in range(plan["pieces"]) if (piece := pieces.open(index))]
        if len(shards) < plan["pieces"]:
            return None
        settings, mark = plan["identity"]["settings"]
        arrays = from_npz(read_checked(folder / SETUP, mark))
        return plan, decode(setup, settings, arrays, CPU), [decode(shard, *piece, CPU) for piece in shards]


def collect_simulation(folder: Path) -> Ensemble | None:
    """Write simulation.json, its arrays and the tables. While a shard is missing, nothing is written."""
    if not (found := finished_shards(folder, Protocol, Tally)):
        return None
    plan, protocol, tallies = found
    runs = summarise(protocol, merge(tallies))
    arrays: Arrays = {}
    fields = encode(runs, arrays, "")
    packed = to_npz(arrays)
    data = {
        "format": FORMAT,
        "name": plan["model"]["name"],
        "parameters": plan["model"]["parameters"],
        **fields,
        "source": plan["source"],
        "pieces": Pieces.of(folder, plan).folder.name,
        "pieces_done": len(tallies),
        "digests": {_ARRAYS: digest(packed)},
        "versions": versions(),
    }
    files = {SIMULATION: to_json(data), _ARRAYS: packed, **_tables(runs)}
    write_files(folder, files, keep=lambda name: name in plan["inputs"])
    return runs


def open_simulation(head: Path, device: torch.device) -> Ensemble:
    data = read_json(head)
    with reading(head):
        return decode(Ensemble, data, from_npz(read_checked(head.parent / _ARRAYS, data["digests"][_ARRAYS])), device)


def _tables(runs: Ensemble) -> dict[str, bytes]:
    def table(keys: dict[str, tuple[float | str, ...]], *columns: str) -> bytes:
        values = zip(*(getattr(runs, column).flatten().tolist() for column in columns), strict=True)
        rows = zip(itertools.product(*keys.values()), values, strict=True)
        return to_csv(
            (*keys, *columns, "process", "basis"), ((*key, *row, runs.process, MEASURED) for key, row in rows)
        )

    tables = (
        table({"eps": runs.eps, "variable": runs.variables}, "mean", "mean_error", "variance", "variance_error"),
        table({"eps": runs.eps, "state": runs.states}, "occupancy", "occupancy_error"),
        table({"eps": runs.eps, "from": runs.states, "to": runs.states}, "transitions", "rates", "rates_error"),
    )
    return dict(zip(_TABLES, tables, strict=True))
