"""A landscape as the data of result.json and the arrays beside it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import torch

from torchscape.action.results import Barrier, ItoFactor, Solver
from torchscape.common.arguments import CPU
from torchscape.dynamics.skeleton import Skeleton
from torchscape.model.model import Model
from torchscape.potential.data import State
from torchscape.potential.rates.ito import with_ito
from torchscape.potential.result import Landscape
from torchscape.storage.codec import FORMAT, Arrays, decode, decode_fields, encode, encode_fields, finite

# Every other field of a Landscape, and every field of the records in it, is stored under its own name.
_APART = ("model", "source", "folder", "device", "automatic", "solver", "seed", "states", "barriers", "skeleton")


def landscape_to_data(land: Landscape) -> tuple[dict[str, Any], Arrays]:
    arrays: Arrays = {}
    states = [
        encode(state, arrays, f"states.{i}") | {"potential": finite(state.potential)} | shares
        for i, (state, shares) in enumerate(zip(land.states, state_shares(land, land.eps), strict=True))
    ]
    data = {
        "format": FORMAT,
        **encode_fields(land, arrays, "", skip=_APART),
        "cycle_residual": finite(land.cycle_residual),
        "parameters": dict(land.model.parameters) if land.model else {},
        "options": {"seed": land.seed, "device": str(land.device), **dataclasses.asdict(land.solver)},
        "states": states,
        "barriers": [_barrier_row(barrier, arrays, f"barriers.{i}") for i, barrier in enumerate(land.barriers)],
        "fixed_points": _point_rows(land),
        "cycles": [
            {"id": cycle.id, "period": cycle.period} for cycle in (land.skeleton.cycles if land.skeleton else ())
        ],
        "skeleton": encode(land.skeleton, arrays, "skeleton"),
    }
    return data, arrays


def landscape_from_data(data: dict[str, Any], arrays: Arrays, model: Model | None, device: torch.device) -> Landscape:
    """Where a number stands both in the data and in the arrays, the data wins."""
    skeleton = None if data["skeleton"] is None else _skeleton(data, arrays, device)
    states = decode(list[State], data["states"], arrays, device)
    places = dict(zip(skeleton.points.ids, skeleton.points.x, strict=True)) if skeleton else {}
    barriers = [
        row | {"source": row["from"], "target": row["to"], "error": math.inf if row["error"] is None else row["error"]}
        for row in data["barriers"]
    ]
    land = Landscape(
        **decode_fields(Landscape, data, arrays, device, skip=_APART),
        model=model,
        source=None,
        device=device,
        solver=decode(Solver, data["options"], arrays, device),
        seed=data["options"]["seed"],
        skeleton=skeleton,
        states=[dataclasses.replace(state, x=places.get(state.id, state.x)) for state in states],
        barriers=decode(list[Barrier], barriers, arrays, device),
    )
    if model and skeleton and (waiting := [i for i, row in enumerate(barriers) if "log_ito_prefactor" not in row]):
        for i, barrier in zip(waiting, with_ito(model, skeleton, [land.barriers[i] for i in waiting]), strict=True):
            land.barriers[i] = barrier
    land.bounds = None if land.bounds is None else land.bounds.to(CPU)
    unknown = {end for barrier in land.barriers for end in (barrier.source, barrier.target)}
    unknown -= {None, *(state.id for state in land.states)}
    if unknown:
        raise ValueError(f"a barrier joins {unknown.pop()!r}, which is not among the states")
    return land


def state_shares(land: Landscape, eps: Sequence[float]) -> list[dict[str, list[float | None]]]:
    """The `ratio` and `occupancy` of each state."""
    return [
        {"ratio": list(map(finite, ratios)), "occupancy": list(map(finite, masses))}
        for ratios, masses in zip(land.ratio(eps).T.tolist(), land.occupancy(eps).T.tolist(), strict=True)
    ]


def _barrier_row(barrier: Barrier, arrays: Arrays, key: str) -> dict[str, Any]:
    # What the model gives on demand is left out, so a folder does not depend on what was asked before it was saved.
    skip = ("source", "saddle", "target", "action", "error", *ItoFactor._fields * barrier.ito_on_demand)
    return {
        "from": barrier.source,
        "saddle": barrier.saddle,
        "to": barrier.target,
        "action": finite(barrier.action),
        "error": finite(barrier.error),
        **encode_fields(barrier, arrays, key, skip),
    }


def _point_rows(land: Landscape) -> list[dict[str, Any]]:
    if land.skeleton is None:
        return []
    points = land.skeleton.points
    return [
        {"id": name, "index": index, "x": dict(zip(land.species, map(finite, values), strict=True))}
        for name, index, values in zip(points.ids, points.index.tolist(), land.expand(points.x).tolist(), strict=True)
    ]


def _skeleton(data: dict[str, Any], arrays: Arrays, device: torch.device) -> Skeleton:
    skeleton = decode(Skeleton, data["skeleton"], arrays, device)
    rows = {row["id"]: row for row in data["fixed_points"]}
    points = skeleton.points
    for column, name in enumerate(data["variables"]):
        if name in data["species"]:
            points.x[:, column] = points.x.new_tensor([rows[point]["x"][name] for point in points.ids])
    points.index.copy_(points.index.new_tensor([rows[point]["index"] for point in points.ids]))
    periods = {row["id"]: float(row["period"]) for row in data["cycles"]}
    cycles = tuple(dataclasses.replace(cycle, period=periods[cycle.id]) for cycle in skeleton.cycles)
    return dataclasses.replace(skeleton, cycles=cycles)
