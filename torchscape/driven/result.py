"""What `fates` returns, and its folder."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchscape.common.arguments import Device, as_device
from torchscape.common.display import Row, ShownAsTable, grid_rows
from torchscape.driven.drive import frozen
from torchscape.errors import no_equations
from torchscape.model.model import Model
from torchscape.model.request import as_choice
from torchscape.potential.result import Landscape
from torchscape.storage.codec import (
    FORMAT,
    Arrays,
    decode_fields,
    encode_fields,
    from_npz,
    read_json,
    reading,
    to_json,
    to_npz,
)
from torchscape.storage.folder import PATHS, landscape_files, read_landscape
from torchscape.storage.model_data import MODEL
from torchscape.storage.parts import fingerprint, holds_run, read_checked, versions
from torchscape.storage.store import FATES, check_kind, check_writable, digest, write_files
from torchscape.storage.tables import rows_to_csv

_ARRAYS, _CHANCES, _SHARES, _MAP = "fates.npz", "fates.csv", "shares.csv", "map.csv"


@dataclass(frozen=True)
class FatePath:
    """The likeliest path to a fate. At weak noise it ends on the edge of the basin, or has crossed it before."""

    t: Tensor  #: (K,)
    x: Tensor  #: (K, N)
    action: Tensor  #: (K,) the action spent so far

    def __repr__(self) -> str:
        return f"FatePath({len(self.t)} points, action={float(self.action[-1]):.6g})"

    def when(self, share: float = 0.5) -> float:
        """The time by which the noise has done this share of its work. NaN on the path without noise."""
        spent, t = self.action.cpu().numpy(), self.t.cpu().numpy()
        return float(np.interp(share * spent[-1], spent, t)) if spent[-1] > 0 else np.nan

    @property
    def moment(self) -> float:
        """The moment at which the noise acts: half of the action is spent by then."""
        return self.when()


@dataclass(frozen=True)
class FateMap:
    """The fates after pulses that hold a parameter at a dose, from time 0 for a duration."""

    parameter: str
    doses: tuple[float, ...]
    durations: tuple[float, ...]
    probability: Tensor  #: (E, doses, durations, A)
    probability_error: Tensor  #: one standard error, absolute


@dataclass(frozen=True)
class Pulse:
    """What `steer_pulse` chose. The chances beside it come from other walkers than those that chose it."""

    parameter: str
    dose: float
    duration: float
    target: str  #: its id in the landscape
    share: float  #: that was asked for
    confirmed: bool  #: whether the share that was measured is that or more


@dataclass(repr=False)
class Fates(ShownAsTable):
    """A counts the states of `landscape`, E the noise strengths, and M the `times`."""

    landscape: Landscape  #: of the model frozen at the end; its basins are the fates
    variables: list[str]  #: the N coordinates of paths and trajectories
    eps: tuple[float, ...]
    probability: Tensor  #: (E, A) under Ito, or exact jumps
    probability_error: Tensor  #: (E, A) one standard error, absolute
    unresolved: Tensor  #: (E,) the chance of blowing up, or of ending in no known basin
    methods: list[list[str]]  #: (E, A) "walkers", "splitting" or "not sampled"
    action: Tensor  #: (A,) the least that was found; 0 for a fate without noise, and NaN where no path was found
    action_error: Tensor  #: (A,) absolute
    paths: list[FatePath | None]
    times: Tensor  #: (M,) from 0 to the end
    shares: Tensor  #: (E, M, A) of the walkers that are then in each of the final basins
    shares_error: Tensor  #: (E, M, A)
    trajectories: Tensor  #: (E, 16, M, N) of plain walkers
    signal_times: Tensor  #: (K,) with both sides of each step
    signals: dict[str, Tensor]  #: (K,) for each parameter that changes, the time itself included
    clock: str | None  #: which of those is the time
    map: FateMap | None = None
    pulse: Pulse | None = None
    problems: list[str] = field(default_factory=list)  #: each makes the command line exit 3
    notes: list[str] = field(default_factory=list)
    folder: Path | None = None

    def __repr__(self) -> str:
        return (
            f"Fates({self.name!r}, {len(self.labels)} fates at t = {self.time:g}{', incomplete' * (not self.complete)})"
        )

    @property
    def name(self) -> str:
        return self.landscape.name

    @property
    def labels(self) -> list[str]:
        return [state.label for state in self.landscape.states]

    @property
    def time(self) -> float:
        return float(self.times[-1])

    @property
    def complete(self) -> bool:
        return not self.problems

    def model_at(self, time: float) -> Model:
        """The model frozen at one of the `times`."""
        if self.landscape.model is None:
            raise no_equations("The model at another time")
        t = self.signal_times.cpu().numpy()
        values = {name: float(np.interp(time, t, each.cpu().numpy())) for name, each in self.signals.items()}
        return frozen(self.landscape.model, values)

    def save(self, folder: str | Path) -> Path:
        """Write a folder that `torchscape.open` reads back."""
        check_fates_folder(folder := Path(folder))
        land, files = landscape_files(self.landscape)
        data = encode_fields(self, arrays := Arrays(), "", skip=("landscape", "folder"))
        files |= {_ARRAYS: to_npz(arrays), **self._tables()}
        data = {"format": FORMAT, **data, "arrays": digest(files[_ARRAYS]), "landscape": land, "versions": versions()}
        unchanged = holds_run(folder, fingerprint(data))
        write_files(folder, {**files, FATES: to_json(data)}, keep=lambda name: unchanged)
        self.folder = folder
        return folder

    def table(self, of: Literal["chances", "shares", "map"] = "chances") -> list[Row]:
        """A row for each eps and fate: its chance at the end or after each pulse, or its share at each time."""
        noise: dict[str, Any] = {"eps": self.eps}
        fates = {"state": [state.id for state in self.landscape.states], "label": self.labels}
        if (kind := as_choice(of, ("chances", "shares", "map"), "table")) == "shares":
            times = {"time": self.times.tolist()}
            return grid_rows([noise, times, fates], shares=self.shares, shares_error=self.shares_error)
        if kind == "map" and not self.map:
            return []
        source = self.map if kind == "map" and self.map else self
        chances = {"probability": source.probability, "probability_error": source.probability_error}
        if isinstance(source, FateMap):
            return grid_rows([noise, {"dose": source.doses}, {"duration": source.durations}, fates], **chances)
        same = {"action": self.action.tolist(), "action_error": self.action_error.tolist()}
        same["moment"] = [path and path.moment for path in self.paths]
        return grid_rows(
            [noise, fates], **chances, method=self.methods, **{n: [v] * len(self.eps) for n, v in same.items()}
        )

    def _tables(self) -> dict[str, bytes]:
        tables = {_CHANCES: self.table(), _SHARES: self.table("shares")} | (
            {_MAP: self.table("map")} if self.map else {}
        )
        return {name: rows_to_csv(rows) for name, rows in tables.items()}


def check_fates_folder(folder: str | Path) -> None:
    check_writable(folder, (FATES, _ARRAYS, _CHANCES, _SHARES, _MAP, PATHS, MODEL))
    check_kind(Path(folder), FATES)


def open_fates(head: Path, model: Model | None, device: Device) -> Fates:
    data = read_json(head)
    with reading(head):
        arrays = from_npz(read_checked(head.parent / _ARRAYS, data["arrays"]))
        land = read_landscape(head, data["landscape"], None, device)
        if land.model is None and model is not None:
            last = model.at_time(float(arrays[data["times"]][-1])) if isinstance(model, Model) else model
            land = read_landscape(head, data["landscape"], last, device)
        rest = decode_fields(Fates, data, arrays, as_device(device), skip=("landscape",))
        return Fates(land, **rest, folder=head.parent)
