"""What steering returns, and its place in a result folder."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchscape.common.display import Row, ShownAsTable
from torchscape.errors import InputError
from torchscape.potential.result import Landscape
from torchscape.storage.codec import encode_fields, reading
from torchscape.storage.folder import open_landscape, save_folder
from torchscape.storage.parts import open_part, run_id, save_part
from torchscape.storage.tables import to_csv

_PART = "steering"
STEERING_FILES = tuple(f"{_PART}.{suffix}" for suffix in ("json", "npz", "csv"))


@dataclass(frozen=True)
class Intervention:
    changes: dict[str, float]  #: the new value of each parameter that changes
    size: float  #: the sum of `|ln(new / old)|`
    lead: float  #: how far the next state then lies above the target; infinite where there is no other
    ids: dict[str, str]  #: for each earlier state that still exists, its id in `landscape`
    landscape: Landscape  #: solved afresh with the changes
    shares: tuple[tuple[float, float], ...] = ()  #: the target's measured share and its error, at each eps


@dataclass(eq=False, repr=False)
class Steering(list[Intervention], ShownAsTable):
    """The alternatives, smallest first, with what was asked and tried."""

    before: Landscape
    target: str  #: its id in `before`
    margin: float = 0.0
    tried: list[list[str]] = field(default_factory=list)  #: each set of parameters
    problems: list[str] = field(default_factory=list)  #: each makes the command line exit 3
    notes: list[str] = field(default_factory=list)
    shares: tuple[tuple[float, float], ...] = ()  #: as in an `Intervention`, before any change

    def __repr__(self) -> str:
        return f"Steering(to {self.label!r}: {[each.changes for each in self] or 'none found'})"

    def table(self) -> list[Row]:
        """A row for each alternative and each parameter that it changes."""
        return [
            {"rank": rank, "state": self.label, "parameter": name, "value": value, "factor": self.factor(name, value)}
            | {"size": each.size, "lead": each.lead}
            for rank, each in enumerate(self, 1)
            for name, value in each.changes.items()
        ]

    @property
    def label(self) -> str:
        return next(state.label for state in self.before.states if state.id == self.target)

    def factor(self, name: str, value: float) -> float:
        """The new value of a parameter over its old one."""
        assert self.before.model
        return value / self.before.model.parameters[name]

    def save(self, folder: str | Path, run: str | None = None) -> Path:
        """Add this to the folder of `before`, with a result folder for each alternative, and return its table.

        `run` is the folder's `run_id` when the work began.
        """
        entries = []
        for rank, each in enumerate(self, 1):
            place = Path(_PART, f"{self.target}-{rank}") if each.changes else Path()
            if each.changes:
                save_folder(each.landscape, Path(folder, place))
            entry = encode_fields(each, {}, "", skip=("landscape",))
            entries.append(entry | {"folder": place.as_posix(), "run": run_id(Path(folder, place))})
        data = encode_fields(self, {}, "", skip=("before",)) | {"alternatives": entries}
        rows = ((*row.values(), entries[row["rank"] - 1]["folder"]) for row in self.table())
        table = to_csv(("rank", "state", "parameter", "value", "factor", "size", "lead", "folder"), rows)
        save_part(folder, _PART, data, {}, run=run, beside={f"{_PART}.csv": table})
        return Path(folder, f"{_PART}.csv")


def _shares(data: dict[str, Any]) -> tuple[tuple[float, float], ...]:
    return tuple((float(share), float(error)) for share, error in data.get("shares", ()))


def open_steering(land: Landscape) -> Steering | None:
    """The latest steering that was saved with a landscape."""
    part = open_part(land.folder, _PART) if land.folder else None
    if part is None or land.folder is None:
        return None
    with reading(land.folder / f"{_PART}.json"):
        data = part[0]
        result = Steering(land, data["target"], float(data["margin"]), data["tried"], data["problems"], data["notes"])
        result.shares = _shares(data)
        for rank, entry in enumerate(data["alternatives"], 1):
            place = land.folder / _PART / Path(entry["folder"]).name if entry["changes"] else land.folder
            try:
                after = open_landscape(place, device=land.device) if run_id(place) == entry["run"] else None
            except InputError:
                after = None
            if after is None:
                result.notes.append(f"Alternative {rank} is left out, because its folder is gone or has changed.")
            else:
                fields = entry["changes"], entry["size"], float(entry["lead"]), entry["ids"], after, _shares(entry)
                result.append(Intervention(*fields))
    return result
