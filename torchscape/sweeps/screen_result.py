"""What a screen returns, and its folder."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchscape.common.arguments import CPU
from torchscape.common.display import ShownAsTable
from torchscape.model.holds import KNOCKOUT, OVEREXPRESS, Hold
from torchscape.storage.codec import FORMAT, decode_fields, encode_fields, read_json, reading, to_json
from torchscape.storage.parts import fingerprint, holds_run, versions
from torchscape.storage.store import SCREEN, check_kind, check_writable, write_files
from torchscape.storage.tables import to_csv

NEW = "(new)"
_TABLE = "screen.csv"
_LEVEL = 1e-3


@dataclass(frozen=True)
class Change:
    """Some genes held, and the landscape that they leave. NaN is unknown."""

    knockout: tuple[str, ...]
    overexpress: tuple[str, ...]
    fates: tuple[str, ...] = ()  #: for each state, the deepest first, the fate that it resembles or "(new)"
    potentials: tuple[float, ...] = ()
    #: how far the next fate lies above the target; infinite where it is the only one, minus that where it is lost
    lead: float = math.nan
    barrier: float = math.nan  #: the lowest out of the target
    distance: float = math.nan  #: how far its free genes have moved, as a share of the way to the next fate
    share: tuple[float, ...] = ()  #: of the target at each eps, where walkers measured it
    share_error: tuple[float, ...] = ()
    problems: tuple[str, ...] = ()

    @property
    def holds(self) -> list[Hold]:
        return [*((KNOCKOUT, gene) for gene in self.knockout), *((OVEREXPRESS, gene) for gene in self.overexpress)]

    @property
    def name(self) -> str:
        return ", ".join(f"{gene} {'off' if kind == KNOCKOUT else 'on'}" for kind, gene in self.holds) or "no change"

    @property
    def outcome(self) -> str:
        """For the target."""
        if math.isinf(self.lead):
            return "only fate" if self.lead > 0 else "lost"
        return "unknown" if math.isnan(self.lead) else "deepest" if self.lead > 0 else "kept"


@dataclass
class Screen(ShownAsTable):
    name: str
    fates: tuple[str, ...]  #: the labels of the states of the unchanged model
    target: str | None
    eps: tuple[float, ...]
    control: Change
    changes: list[Change]  #: the best first
    problems: list[str]  #: each makes the command line exit 3
    notes: list[str]
    folder: Path | None = None

    def __repr__(self) -> str:
        best = f", the best for {self.target!r} is {self.changes[0].name!r}" if self.target else ""
        return f"Screen({self.name!r}, {len(self.changes)} changes{best})"

    @property
    def complete(self) -> bool:
        return not self.problems

    def favours(self, change: Change) -> bool:
        """Whether the target's lead is greater than without the change, beyond the errors of the barriers."""
        return change.lead > self.control.lead + _LEVEL * max(self.control.potentials, default=0)

    def lost(self, change: Change) -> list[str]:
        return [fate for fate in self.fates if change.fates and fate not in change.fates]

    def table(self) -> list[dict[str, Any]]:
        """One row for the control, of rank 0, and one for each change."""
        rows = []
        for rank, change in enumerate([self.control, *self.changes]):
            row: dict[str, Any] = {"rank": rank}
            lists = {"knockout": change.knockout, "overexpress": change.overexpress, "fates": change.fates}
            row |= {name: "; ".join(items) for name, items in (lists | {"lost": self.lost(change)}).items()}
            if self.target:
                row |= {name: getattr(change, name) for name in ("outcome", "lead", "barrier", "distance")}
                for e, eps in enumerate(self.eps):
                    for name in ("share", "share_error"):
                        row[f"{name} at eps={eps:g}"] = getattr(change, name)[e] if change.share else None
            rows.append(row | {"problems": " ".join(change.problems)})
        return rows

    def save(self, folder: str | Path) -> Path:
        """Write a folder that `torchscape.open` reads back."""
        check_screen_folder(folder := Path(folder))
        data = {"format": FORMAT, **encode_fields(self, {}, "", skip=("folder",)), "versions": versions()}
        rows, unchanged = self.table(), holds_run(folder, fingerprint(data))
        files = {SCREEN: to_json(data), _TABLE: to_csv([*rows[0]], ([*row.values()] for row in rows))}
        write_files(folder, files, keep=lambda name: unchanged)
        self.folder = folder
        return folder


def check_screen_folder(folder: str | Path) -> None:
    check_writable(folder, (SCREEN, _TABLE))
    check_kind(Path(folder), SCREEN)


def open_screen(head: Path) -> Screen:
    data = read_json(head)
    with reading(head):
        return Screen(**decode_fields(Screen, data, {}, CPU), folder=head.parent)
