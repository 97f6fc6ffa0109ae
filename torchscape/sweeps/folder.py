"""Joins the saved pieces of a sweep into its result files. This needs neither the model's code nor a GPU."""

import dataclasses
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchscape.common.arguments import CPU
from torchscape.jobs.pieces import Pieces, read_plan
from torchscape.storage.codec import FORMAT, Arrays, encode_fields, reading, to_json
from torchscape.storage.landscape_data import landscape_from_data, state_shares
from torchscape.storage.model_data import MODEL
from torchscape.storage.parts import fingerprint, holds_run, versions
from torchscape.storage.store import PLAN, SWEEP, digest, write_files
from torchscape.storage.tables import to_csv
from torchscape.sweeps.grid import NUMBERED, ParameterGrid
from torchscape.sweeps.measured import COLUMNS
from torchscape.sweeps.result import DONE, FAILED, INCOMPLETE, WAITING, Row, Sweep, SweepPoint
from torchscape.sweeps.tracking import Node, Tracks

SWEEP_TABLES = ("sweep.csv", "bifurcations.csv", "states.csv", "barriers.csv", "sets.csv", "phenotypes.csv")
_BARRIER_FIELDS = ("from", "saddle", "to", "action", "error", "status", "reason")
_STATE_FIELDS = ("id", "kind", "potential", "group", "ratio", "occupancy", "label", *COLUMNS)
_MOST_PROBLEMS = 8


def collect_sweep(folder: Path) -> Sweep:
    """Write sweep.json and the tables from the pieces that are there. With none, earlier results stay."""
    plan = read_plan(folder)
    with reading(folder / PLAN):
        pieces = Pieces.of(folder, plan)
        result = _assemble(folder, plan, pieces)
    solved = sum(point.status in (DONE, INCOMPLETE) for point in result.points)
    if not solved:
        return result
    files = {MODEL: to_json(result._model)} if result._model else {}
    data = {
        "format": FORMAT,
        **encode_fields(result, {}, "", skip=("folder", "_pieces", "_model")),
        "source": plan["source"],
        "options": {
            name: value for name, value in plan["identity"].items() if name not in ("model", "grid", "knockdowns")
        },
        "pieces": pieces.folder.name,
        "pieces_done": solved,
        "digests": {name: digest(content) for name, content in files.items()},
        "versions": versions(),
    }
    files |= {SWEEP: to_json(data), **_tables(result)}
    unchanged = holds_run(folder, fingerprint(data))
    write_files(folder, files, keep=lambda name: unchanged or name in plan["inputs"])
    return result


def _assemble(folder: Path, plan: dict[str, Any], pieces: Pieces) -> Sweep:
    model, rates = plan["model"], dict(plan["identity"]["knockdowns"])
    grid = ParameterGrid.of(plan)
    results = {index: _essentials(*piece) for index in range(len(grid)) if (piece := pieces.open(index))}
    eps = _common_eps(results, pieces) if results else ()
    tracks = Tracks(grid, results, model)
    labels = _labels(grid, results, tracks.ids, model["parameters"])
    points = []
    for index in range(len(grid)):
        point = SweepPoint(grid.values(index), grid.knockdown(index), WAITING)
        if index in results:
            point = _solved(point, index, results[index], tracks, labels)
        elif (reason := pieces.failure(index)) is not None:
            point = dataclasses.replace(point, status=FAILED, problems=[reason])
        points.append(point)
    first: dict[str, Any] = next(iter(results.values()), {})
    return Sweep(
        name=model["name"],
        description=model["description"],
        eps=eps,
        species=first.get("species", model["variables"]),
        axes=grid.axes,
        knockdowns=grid.knockdowns,
        knockdown_rates=tuple(rates.values()),
        states=labels,
        points=points,
        bifurcations=tracks.bifurcations,
        problems=_problems(grid, points),
        notes=[*model["notices"], *plan["notes"], *_departures(grid, sorted(tracks.outside))],
        folder=folder,
        _pieces=pieces,
        _model=None if plan["built"] or not model["equations"] else model,
        parameters=_differences(grid, results),
        walkers=plan["identity"].get("measure", {}).get("interpretation", ""),
    )


def _essentials(data: Row, arrays: Arrays) -> Row:
    """Without the routes and curves, which would fill the memory in a large sweep."""
    barriers = [{name: row[name] for name in _BARRIER_FIELDS} for row in data["barriers"]]
    return data | {"barriers": barriers, "skeleton": None, "bounds": arrays[data["bounds"]]}


def _differences(grid: ParameterGrid, results: Mapping[int, Row]) -> dict[str, list[float]]:
    """The parameters that a table or RACIPE gives."""
    values: list[Row] = [results[index]["parameters"] if index in results else {} for index in range(len(grid))]
    known = [own for own in values if own] if len(grid.continuous) < len(grid.axes) else []
    names = [name for name in (known or [{}])[0] if name not in grid.axes and not name.startswith("knockdown[")]
    varied = [name for name in names if any(own[name] != known[0][name] for own in known)]
    return {name: [own.get(name, math.nan) for own in values] for name in varied}


def _common_eps(results: dict[int, Row], pieces: Pieces) -> tuple[float, ...]:
    """Where no eps was given each point chose its own. The median choice is then tabulated for all."""
    choices = sorted(result["eps"] for result in [r for r in results.values() if r["barriers"]] or results.values())
    eps = choices[len(choices) // 2]
    for index, result in results.items():
        if result["eps"] != eps and (piece := pieces.open(index)):
            land = landscape_from_data(*piece, None, CPU)
            result["notes"] = [note for note in result["notes"] if not note.startswith("At eps =")]
            for state, shares in zip(result["states"], state_shares(land, eps), strict=True):
                state |= shares
    return tuple(eps)


def _labels(
    grid: ParameterGrid, results: Mapping[int, Row], ids: Mapping[Node, str], parameters: Mapping[str, float]
) -> dict[str, str]:
    """Each track's label is the one that it bears nearest the file's own values. Separate models have no tracks."""

    def distance(index: int) -> tuple[bool, float]:
        spans = {name: values[-1] - values[0] or 1 for name, values in grid.axes.items()}
        gaps = (abs(value - parameters.get(name, value)) / spans[name] for name, value in grid.values(index).items())
        return grid.knockdown(index) is not None, sum(gaps)

    named: dict[str, str] = {}
    for index in sorted(results, key=distance) if len(grid.continuous) == len(grid.axes) else ():
        for state in results[index]["states"]:
            if state["label"] != state["id"]:
                named.setdefault(ids[index, state["id"]], state["label"])
    tracked = (ids[index, state["id"]] for index, result in results.items() for state in result["states"])
    return {track: named.get(track, track) for track in tracked}


def _solved(point: SweepPoint, index: int, result: Row, tracks: Tracks, labels: Mapping[str, str]) -> SweepPoint:
    def renamed(rows: list[Row], fields: tuple[str, ...] = ()) -> list[Row]:
        """Unstable cycles are not tracked, and keep the ids of their own landscape."""
        return [
            {name: row[name] for name in fields or row if name in row}
            | {
                name: tracks.ids.get((index, row[name]), row[name])
                for name in ("id", "from", "saddle", "to")
                if row.get(name)
            }
            for row in rows
        ]

    def reworded(sentences: list[str]) -> list[str]:
        """Sentences name states by the ids of their own landscape."""
        return [re.sub(r"\b[ASUC]\d+\b", lambda word: own.get(word[0], word[0]), sentence) for sentence in sentences]

    rows = result["fixed_points"] + result["cycles"]
    own = {row["id"]: tracks.ids[index, row["id"]] for row in rows if row["id"] not in result["species"]}
    problems = reworded(result["problems"]) + [
        f"The search missed a {kind} that continues from a neighbouring point. Raise --search-starts."
        for kind in dict.fromkeys(tracks.missed.get(index, ()))
    ]
    return dataclasses.replace(
        point,
        status=INCOMPLETE if problems else DONE,
        problems=problems,
        notes=reworded(result["notes"]),
        fixed_points=renamed(result["fixed_points"]),
        cycles=renamed(result["cycles"]),
        barriers=renamed(result["barriers"], _BARRIER_FIELDS),
        states=[
            row | {"label": labels[row["id"]] if old["label"] == old["id"] else old["label"]}
            for row, old in zip(renamed(result["states"], _STATE_FIELDS), result["states"], strict=True)
        ],
        cycle_residual=result["cycle_residual"],
    )


def _problems(grid: ParameterGrid, points: list[SweepPoint]) -> list[str]:
    problems = [
        f"{'Failed at' if point.status == FAILED else 'At'} {grid.describe(index)}: {' '.join(point.problems)}"
        for index, point in enumerate(points)
        if point.problems
    ]
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"{len(problems) - _MOST_PROBLEMS} more points have problems; see {SWEEP}."]
    if waiting := sum(point.status == WAITING for point in points):
        problems.append(f"{waiting} of {len(points)} points are not solved yet. The same command resumes the sweep.")
    return problems


def _departures(grid: ParameterGrid, points: list[int]) -> list[str]:
    if not points:
        return []
    places = grid.describe(points[0]) + f" and {len(points) - 1} more points" * (len(points) > 1)
    return [f"At {places}, a state is missing because it has left the variables' ranges. Widen them with --bounds."]


def _tables(result: Sweep) -> dict[str, bytes]:
    rows = result.table()
    events = (
        (
            *(event.parameter, event.low, event.high, " ".join(event.appear), " ".join(event.vanish), event.knockdown),
            *map(event.values.get, result.axes),
        )
        for event in result.bifurcations
    )
    header = ("parameter", "low", "high", "appear", "vanish", "knockdown", *(f"at {name}" for name in result.axes))
    tables = {"sweep.csv": rows, "states.csv": result.state_table(), "barriers.csv": result.barrier_table()}
    if result.parameters:
        numbered = next(name for name in result.axes if name in NUMBERED)
        sets = {
            (number := int(point.values[numbered])): {
                numbered: number,
                **dict(zip(result.parameters, values, strict=True)),
            }
            for point, *values in zip(result.points, *result.parameters.values(), strict=True)
            if point.status in (DONE, INCOMPLETE)
        }
        tables["sets.csv"] = list(sets.values())
    if result.independent and result.has_phenotypes:
        tables["phenotypes.csv"] = result.phenotypes().table()
    files = {name: to_csv(list(own[0]), (list(row.values()) for row in own)) for name, own in tables.items() if own}
    return files | {"bifurcations.csv": to_csv(header, events)}
