"""What a scan returns, and its folder."""

import itertools
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from torchscape.common.arguments import CPU
from torchscape.common.display import Row, ShownAsTable, brief, record_row, with_species
from torchscape.model.request import as_choice
from torchscape.storage.codec import FORMAT, decode_fields, encode_fields, read_json, reading, to_json
from torchscape.storage.parts import fingerprint, holds_run, versions
from torchscape.storage.store import SCAN, check_kind, check_writable, write_files
from torchscape.storage.tables import rows_to_csv, to_csv

_TABLE, _FOLDS = "scan.csv", "folds.csv"


@dataclass(frozen=True)
class Stretch:
    """Values of one parameter between two bifurcations, or up to an end of the scan."""

    low: float
    high: float
    attractors: int  #: stable points, and cycles where they make up the second attractor
    with_cycle: bool


@dataclass(frozen=True)
class Window:
    """A range of one parameter with several attractors."""

    parameter: str
    low: float
    high: float
    attractors: int  #: the most that exist together
    inside: float  #: a round value well within the range
    distance: float  #: `|ln|` of the factor from the model's value to the range; infinite across zero


@dataclass(frozen=True)
class Fold:
    """A value of a parameter at which a stable point begins or ends."""

    parameter: str
    value: float
    #: "fold"; "Hopf"; "branch point", where stable branches meet; or "end", where it leaves the domain or is lost
    kind: str
    side: str  #: "above" or "below": where the state exists
    label: str  #: of the model's own state that it continues into, or by its markers; else empty
    description: str  #: what sets it apart from the states nearby
    levels: dict[str, float]  #: of each species, there

    def __repr__(self) -> str:
        return brief(self)

    def state(self, most: int = 4) -> str:
        """In words, with its levels if it has so few."""
        levels = (
            ", ".join(f"{name} = {level:.4g}" for name, level in self.levels.items())
            if len(self.levels) <= most
            else ""
        )
        name = self.label or self.description
        more = levels or self.description * bool(self.label)
        return f"{name} ({more})" if name and more else name or more


@dataclass
class Scan(ShownAsTable):
    name: str
    values: dict[str, float]  #: the model's own
    attractors: int  #: at those values
    stretches: dict[str, list[Stretch]]  #: they cover all that was scanned of each parameter
    problems: list[str]  #: each makes the command line exit 3
    notes: list[str]
    folder: Path | None = None
    folds: list[Fold] = field(default_factory=list)  #: along each parameter in turn, by rising value

    def __repr__(self) -> str:
        return f"Scan({self.name!r}, {len(self.stretches)} parameters, {len(self.windows)} ranges)"

    @property
    def complete(self) -> bool:
        return not self.problems

    @property
    def ranges(self) -> dict[str, list[tuple[float, float]]]:
        """For each parameter, the rising (low, high) in which there is more than one attractor."""
        return {name: [(run[0].low, run[-1].high) for run in self._runs(name)] for name in self.stretches}

    @property
    def windows(self) -> list[Window]:
        """The same ranges, those nearest to the model's own values first."""
        windows = []
        for name, value in self.values.items():
            for run in self._runs(name):
                low, high = run[0].low, run[-1].high
                nearest = min(max(value, low), high)
                distance = (
                    0 if nearest == value else abs(math.log(nearest / value)) if nearest * value > 0 else math.inf
                )
                windows.append(Window(name, low, high, max(s.attractors for s in run), _inside(low, high), distance))
        return sorted(windows, key=lambda window: window.distance)

    def table(self, of: Literal["stretches", "folds"] = "stretches") -> list[Row]:
        """A row for each stretch of each parameter, or for each fold."""
        if as_choice(of, ("stretches", "folds"), "table") == "folds":
            return [with_species(record_row(fold), fold.levels, fold.levels.values()) for fold in self.folds]
        return [
            {"parameter": name, "value": self.values[name]} | record_row(each)
            for name, stretches in self.stretches.items()
            for each in stretches
        ]

    def save(self, folder: str | Path) -> Path:
        """Write a folder that `torchscape.open` reads back."""
        check_scan_folder(folder := Path(folder))
        data = {"format": FORMAT, **encode_fields(self, {}, "", skip=("folder",)), "versions": versions()}
        data["ranges"] = self.ranges
        rows = ([*row.values()] for row in self.table())
        table = to_csv(("parameter", "value", "low", "high", "attractors", "with_cycle"), rows)
        unchanged = holds_run(folder, fingerprint(data))
        folds = {_FOLDS: rows_to_csv(self.table("folds"))} if self.folds else {}
        write_files(folder, {SCAN: to_json(data), _TABLE: table, **folds}, keep=lambda name: unchanged)
        self.folder = folder
        return folder

    def _runs(self, name: str) -> list[list[Stretch]]:
        runs = itertools.groupby(self.stretches[name], lambda each: each.attractors > 1)
        return [list(run) for several, run in runs if several]


def check_scan_folder(folder: str | Path) -> None:
    check_writable(folder, (SCAN, _TABLE, _FOLDS))
    check_kind(Path(folder), SCAN)


def open_scan(head: Path) -> Scan:
    data = read_json(head)
    with reading(head):
        return Scan(**decode_fields(Scan, data, {}, CPU), folder=head.parent)


def _inside(low: float, high: float) -> float:
    middle = math.copysign(math.sqrt(low * high), low) if low * high > 0 else (low + high) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(2, 18))
    return next(value for value in rounded if abs(value - middle) <= 0.2 * min(middle - low, high - middle))
