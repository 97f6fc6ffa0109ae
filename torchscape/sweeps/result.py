"""What a sweep returns."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.results import UNCONVERGED
from torchscape.common.arguments import CPU, Device, as_device, as_eps, as_tensor
from torchscape.common.display import ShownAsTable
from torchscape.errors import InputError
from torchscape.jobs.pieces import Pieces
from torchscape.model.accumulators import without_accumulators
from torchscape.potential.result import Landscape
from torchscape.storage.codec import decode_fields, read_json, reading
from torchscape.storage.landscape_data import landscape_from_data
from torchscape.storage.model_data import MODEL, model_from_data
from torchscape.storage.parts import head_of, read_checked
from torchscape.storage.store import SWEEP
from torchscape.storage.tables import A_TYPE_FORMULA
from torchscape.sweeps.grid import NUMBERED
from torchscape.sweeps.measured import COLUMNS
from torchscape.sweeps.phenotypes import Phenotypes, phenotypes_of

PointStatus = Literal["done", "incomplete", "failed", "waiting"]
DONE: Final = "done"
INCOMPLETE: Final = "incomplete"  # solved, with problems
FAILED: Final = "failed"
WAITING: Final = "waiting"
Row = dict[str, Any]
_STATE_COLUMNS = ("state", "label", "kind", "potential", "ratio", "occupancy")
_EXIT_COLUMNS = ("barrier", "error", "status", "saddle", "to")


@dataclass(frozen=True)
class SweepPoint:
    """One landscape. Its rows are those of result.json, with ids that mean the same over the whole sweep."""

    values: dict[str, float]
    knockdown: str | None
    status: PointStatus
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    fixed_points: list[Row] = field(default_factory=list)
    cycles: list[Row] = field(default_factory=list)  #: also the mean `x`, `low` and `high` of each species
    barriers: list[Row] = field(default_factory=list)
    states: list[Row] = field(default_factory=list)
    cycle_residual: float | None = None


@dataclass(frozen=True)
class Bifurcation:
    """As `parameter` rises from `low` to `high`, with the others at `values`, some ids appear and some vanish."""

    parameter: str
    low: float
    high: float
    values: dict[str, float]
    knockdown: str | None
    appear: tuple[str, ...]
    vanish: tuple[str, ...]


@dataclass
class Sweep(ShownAsTable):
    """`points` run row by row: knock-downs outermost with the control first, and the last axis innermost."""

    name: str
    description: str
    eps: tuple[float, ...]
    species: list[str]
    axes: dict[str, tuple[float, ...]]
    knockdowns: tuple[str, ...]
    knockdown_rates: tuple[float, ...]  #: the k in the -k x that each adds to its drift, at the model's own parameters
    states: dict[str, str]  #: id -> label, in order of appearance
    points: list[SweepPoint]
    bifurcations: list[Bifurcation]
    problems: list[str]  #: each makes the command line exit 3
    notes: list[str]
    folder: Path
    _pieces: Pieces
    _model: dict[str, Any] | None
    #: for separate models: the value at each point of each parameter that differs between them
    parameters: dict[str, list[float]] = field(default_factory=dict)
    walkers: str = ""  #: their interpretation, where shares and escape times were measured

    def __repr__(self) -> str:
        return f"Sweep({self.name!r}, {len(self.points)} points, {len(self.states)} states)"

    @property
    def complete(self) -> bool:
        return not self.problems

    @property
    def independent(self) -> bool:
        """Whether the points are separate models, as RACIPE's are. Ids then hold within one point only."""
        return any(name in self.axes for name in NUMBERED)

    @property
    def has_phenotypes(self) -> bool:
        return any(point.status == DONE and point.states for point in self.points)

    def phenotypes(self, count: int | None = None) -> Phenotypes:
        """Cluster the states of the fully solved points into so many phenotypes, or as many as part them best.

        >>> result = ts.sweep(ts.load("toggle"), random=16, ranges={"a": (3, 6), "b": (3, 6)}, workers=0)
        >>> sorted(result.phenotypes(2).descriptions)
        ['u high', 'v high']
        """
        known = vars(self).setdefault("_clustered", {})
        if count not in known:
            if not (
                solved := {i: point for i, point in enumerate(self.points) if point.status == DONE and point.states}
            ):
                raise InputError("No point of the sweep is fully solved and has a state, so there are no phenotypes.")
            values = {name: [point.values[name] for point in self.points] for name in self.axes if name not in NUMBERED}
            known[count] = phenotypes_of(solved, self.species, values | self.parameters, count)
        return known[count]

    def state_table(self) -> list[Row]:
        """One row for each point and state, with its phenotype where the point is fully solved."""
        columns = (*_STATE_COLUMNS[1:4], "phenotype", *_EXIT_COLUMNS)
        species = {
            name: f"species:{name}" if name in (*columns, *self._where(0), "state") else name for name in self.species
        }
        rows = []
        for index, (point, kinds) in enumerate(zip(self.points, self._phenotype_names(), strict=True)):
            places = {row["id"]: row["x"] for row in point.fixed_points + point.cycles}
            for state in point.states:
                known = state | {"phenotype": kinds.get(state["id"])} | lowest_exit(point, state["id"])
                levels = {species[name]: value for name, value in places[state["id"]].items()}
                rows.append(self._where(index) | {"state": state["id"]} | {c: known.get(c) for c in columns} | levels)
        return rows

    def barrier_table(self) -> list[Row]:
        """One row for each point and barrier."""
        return [
            self._where(index) | row | {f"{end}_phenotype": kinds.get(row[end]) for end in ("from", "to")}
            for index, (point, kinds) in enumerate(zip(self.points, self._phenotype_names(), strict=True))
            for row in point.barriers
        ]

    def _where(self, index: int) -> Row:
        point = self.points[index]
        taken = (*_STATE_COLUMNS, *_EXIT_COLUMNS, "phenotype", "from", "action", "reason", "knockdown", "point_status")
        where = {f"parameter:{n}" if n in taken else n: int(v) if n in NUMBERED else v for n, v in point.values.items()}
        return where | {"knockdown": point.knockdown} if self.knockdowns else where

    def _phenotype_names(self) -> list[dict[str, str]]:
        found: list[dict[str, str]] = [{} for _ in self.points]
        if self.has_phenotypes:
            clusters = self.phenotypes()
            for index, kinds in zip(clusters.points, clusters.of_states, strict=True):
                states = zip(self.points[index].states, kinds, strict=True)
                found[index] = {state["id"]: clusters.names[kind] for state, kind in states}
        return found

    def by_state_count(self) -> dict[int, list[float]]:
        """The lowest barrier of each solved point, by its number of states. It is NaN where there is none."""
        groups: dict[int, list[float]] = {}
        for point in self.points:
            if point.status in (DONE, INCOMPLETE):
                exits = [lowest_exit(point, state["id"]) for state in point.states]
                known = point.status == DONE and [row["barrier"] for row in exits if row]
                groups.setdefault(len(point.states), []).append(min(known or [math.nan]))
        return dict(sorted(groups.items()))

    def table(self) -> list[Row]:
        """One row for each point, eps and state, with the state's lowest way out. `pandas.DataFrame` takes it."""
        measured = COLUMNS if self.walkers else ()
        fixed = ("knockdown", "eps", *_STATE_COLUMNS, *measured, *_EXIT_COLUMNS, "point_status")
        axes = {name: f"parameter:{name}" if name in fixed else name for name in self.axes}
        species = {name: f"species:{name}" if name in (*fixed, *axes) else name for name in self.species}
        blank = dict.fromkeys((*axes.values(), *fixed[not self.knockdowns :], *species.values()))
        blank["occupancy_basis"] = A_TYPE_FORMULA
        rows = []
        for point in self.points:
            where = blank | {axes[name]: value for name, value in point.values.items()} | {"point_status": point.status}
            where |= {"knockdown": point.knockdown} if self.knockdowns else {}
            places = {row["id"]: row["x"] for row in point.fixed_points + point.cycles}
            rows += [
                where
                | {"eps": eps, "state": state["id"], **{name: state[name] for name in ("label", "kind", "potential")}}
                | {name: state[name][e] for name in ("ratio", "occupancy", *measured)}
                | lowest_exit(point, state["id"])
                | {species[name]: value for name, value in places[state["id"]].items()}
                for e, eps in enumerate(self.eps)
                for state in point.states
            ] or [where]
        return rows

    def occupancy(self, eps: ArrayLike | None = None) -> Tensor:
        """(points, E, states) by the A-type formula, right or not: 0 where a state does not exist, NaN if unknown."""
        count = len(self.eps if eps is None else as_eps(eps))
        shares = torch.zeros(len(self.points), count, len(self.states), dtype=torch.float64, device=CPU)
        position = {state: i for i, state in enumerate(self.states)}
        for i, point in enumerate(self.points):
            columns = [position[state["id"]] for state in point.states]
            if not columns:
                shares[i] = math.nan
            elif eps is None:
                shares[i, :, columns] = as_tensor([state["occupancy"] for state in point.states], CPU).T
            else:
                shares[i, :, columns] = self.landscape(i, CPU).occupancy(eps)
        return shares

    def landscape(self, point: int, device: Device = "auto") -> Landscape:
        """The whole landscape of one point. It has ids of its own, in the order of that point's rows."""
        index = range(len(self.points))[point]
        piece = self._pieces.open(index)
        if piece is None:
            raise InputError(f"Point {index} is not saved in {self._pieces.folder}. Run the sweep again to solve it.")
        with reading(self._pieces.folder):
            if model := model_from_data(self._model) if self._model else None:
                varied = {name: value for name, value in self.points[index].values.items() if name not in NUMBERED}
                model = without_accumulators(model.with_parameters(varied | piece[0]["parameters"]))
            land = landscape_from_data(*piece, model, as_device(device))
        if model and land.bounds is not None:  # it may follow the parameters
            land.model = model.replaced(bounds=land.bounds.cpu())
        return land


def open_sweep(folder: str | Path) -> Sweep:
    head = head_of(folder)
    if head.name != SWEEP:
        raise InputError(f"{head.parent} holds no sweep. `torchscape sweep` makes one.")
    data = read_json(head)
    with reading(head):
        mark = data["digests"].get(MODEL)
        return Sweep(
            **decode_fields(Sweep, data, {}, CPU, skip=("folder", "_pieces", "_model")),
            folder=head.parent,
            _pieces=Pieces(head.parent.absolute() / "pieces" / Path(data["pieces"]).name),
            _model=json.loads(read_checked(head.parent / MODEL, mark)) if mark else None,
        )


def quartiles(values: list[float]) -> list[float]:
    known = [value for value in values if not math.isnan(value)] or [math.nan]
    return np.percentile(known, (25, 50, 75)).tolist()


def lowest_exit(point: SweepPoint, state: str) -> Row:
    exits = [row for row in point.barriers if row["from"] == state and row["to"] != state]
    if not exits:
        return {}
    lowest = min(exits, key=lambda row: math.inf if row["action"] is None else row["action"])
    # While one way out is unconverged, it is not known which is the lowest.
    status = UNCONVERGED if any(row["status"] == UNCONVERGED for row in exits) else lowest["status"]
    return {"barrier": lowest["action"], "status": status, **{name: lowest[name] for name in ("error", "saddle", "to")}}
