"""What a schedule gives one parameter: a formula in t, or a table joined by straight lines."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchscape.common.arguments import CPU, as_tensor
from torchscape.common.text import at, decode, listed, plain_signs, shown
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.graph import Expr, const, variable
from torchscape.expressions.numbers import Numeric
from torchscape.expressions.parser import NUMBER, Formula, canonical
from torchscape.model.events import BY_EVENTS
from torchscape.model.model import Model
from torchscape.model.request import as_number, unknown
from torchscape.readers.delimited import split_cells

_FILLED = re.compile(r'[\s,;|"]*([^\s,;|"#]|#[A-Z/0]+[!?]|#N/A)')  # no comment, though perhaps a spreadsheet's error
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
Schedules = Mapping[str, str | float | Path | tuple[Any, Any]]


@dataclass(frozen=True)
class Curve:
    graph: Expr  # in `variable(0)` for the time

    def __call__(self, t: np.ndarray) -> np.ndarray:
        return Numeric([self.graph], ())(t[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class Table:
    """A repeated time makes a step. The value at a step is the later one, except at time 0."""

    times: np.ndarray
    values: Tensor  # which may carry gradients

    @classmethod
    def constant(cls, value: float | Tensor, end: float) -> "Table":
        return cls(np.array([0, end]), as_tensor(value, CPU).reshape(()).expand(2))

    def __call__(self, t: np.ndarray) -> np.ndarray:
        row, share = self.places(t)
        values = self.values.detach().numpy()
        return np.where(share == 1, values[row + 1], values[row] + share * (values[row + 1] - values[row]))

    def places(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row before each time, and how far it is to the next."""
        after = np.where(t > 0, np.searchsorted(self.times, t, "right"), np.searchsorted(self.times, t, "left"))
        row = (after - 1).clip(0, len(self.times) - 2)
        width = np.diff(self.times)[row]
        return row, np.where(width > 0, (t - self.times[row]) / np.where(width > 0, width, 1), t > 0).clip(0, 1)


Signal = Curve | Table


def as_signals(model: Model, schedule: Schedules | None, end: float) -> dict[str, Signal]:
    if not isinstance(schedule, Mapping | None):
        raise InputError('The schedule maps names of parameters to their courses, as in {"a": "1 + t/10"}.')
    signals: dict[str, Signal] = {}
    for name, given in (schedule or {}).items():
        with at(f"The schedule of {name}"):
            check_drivable(model, name)
            signals[name] = _as_signal(model, name, given, end)
    return signals


def check_drivable(model: Model, name: str) -> None:
    known = [each for each in model.parameters if each != model.clock and not each.endswith(BY_EVENTS)]
    if name not in known:
        fixed = [notice for notice in model.notices if "Only --set" in notice and str(name) in notice]
        raise InputError(" ".join([str(unknown("parameter", str(name), known)), *fixed]))
    if name in model.species:
        raise InputError("This is the initial value of a species. Drive a parameter, or give another start.")
    if name + BY_EVENTS in model.parameters:
        raise InputError("The model's events set it too. Drop them with --ignore-events.")


def _as_signal(model: Model, name: str, given: Any, end: float) -> Signal:
    if isinstance(given, os.PathLike) or isinstance(given, str) and re.search(r"(?i)\.(csv|tsv|txt|xlsx?)$", given):
        with at(str(given)):
            return _checked(*_read_table(Path(given).expanduser(), name), end)
    if isinstance(given, str):
        scope = {canonical(key): const(value) for key, value in model.parameters.items()} | {"t": variable(0)}
        return Curve(Formula(given, limits.Budget()).build(scope))
    if not hasattr(given, "__len__") or not getattr(given, "ndim", 1):
        return Table.constant(given if isinstance(given, Tensor) else as_number(given), end)
    if len(given) != 2 or isinstance(given, Mapping):
        raise InputError("Give a formula in t, a CSV file, or a pair (times, values).")
    times, values = given
    if isinstance(values, list | tuple) and any(isinstance(value, Tensor) for value in values):
        values = [as_tensor(value, CPU, "A value") for value in values]  # each keeps its gradient
    return _checked(times, values, end)


def _checked(given_times: Any, given_values: Any, end: float) -> Table:
    times, values = as_tensor(given_times, CPU, "The times").detach().numpy(), as_tensor(given_values, CPU, "A value")
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise InputError("Give (times, values) with one value for each time, and two times or more.")
    if not (np.isfinite(times).all() and values.isfinite().all()):
        raise InputError("It holds NaN or infinity. Give finite numbers.")
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        raise InputError(
            f"It runs backwards, from t = {times[back[0]]:g} to {times[back[0] + 1]:g}. Put the rows in order of time; "
            "a repeated time makes a step."
        )
    if times[0] > 0 or times[-1] < end * (1 - 1e-12):
        raise InputError(
            f"It covers t = {times[0]:g} to {times[-1]:g}, but the duration is 0 to {end:g}. Add a row, or shorten "
            "the time."
        )
    return Table(times, values)


def _number(cell: str) -> float | None:
    text = plain_signs(cell).replace(",", ".")
    return float(text) if re.fullmatch(rf"[-+]?{NUMBER}", text) else None


def _read_table(path: Path, name: str) -> tuple[list[float], list[float]]:
    try:
        text = decode(path.read_bytes(), path.name)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if _FILLED.match(line)]
    mark = max("\t;|, ", key=lambda mark: sum(_is_data(split_cells(line, mark)) for _, line in lines))
    rows = [(n, split_cells(line, mark)) for n, line in lines]
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise InputError(
            f"No row holds a time and a value. Write a header such as time,{name} and then rows of numbers."
        )
    header = rows[first - 1][1] if first else []
    if any(_number(cell) is not None for cell in header):  # a row with a fault, and no header
        first, header = first - 1, rows[first - 2][1] if first > 1 else []
    header = header if sum(map(bool, header)) > 1 else ["" if not cell else "?" for cell in rows[first][1]]
    columns, table = _columns(header, name), []
    plain = "".join(
        cell for _, cells in rows[first:] for cell in cells if _number(cell) and not _GROUPED.fullmatch(cell)
    )
    decimals = set(plain) & {".", ","} or {".", "," if mark == ";" else "."}
    for n, cells in rows[first:]:
        if any(cells[len(header) :]):
            raise InputError(f"line {n}: There are more cells than columns. Write decimals with a point.")
        for cell in ((cells + [""] * len(header))[column] for column in columns):
            if (value := _number(cell)) is None:
                raise InputError(f"line {n}: {shown(cell)} is not a number. Give one, such as 0.5, or remove the row.")
            if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] not in decimals:
                raise InputError(
                    f"line {n}: {shown(cell)} may be in thousands. Write it without a separator for those."
                )
            table.append(value)
    return table[::2], table[1::2]


def _is_data(cells: list[str]) -> bool:
    return sum(_number(cell) is not None for cell in cells) > 1


def _columns(header: list[str], name: str) -> tuple[int, int]:
    """Those of the time and of the value. A unit may follow a heading in brackets."""
    headings = {k: re.sub(r"\s*[(\[].*", "", cell).casefold() for k, cell in enumerate(header) if cell}
    time = next((k for k, heading in headings.items() if heading in ("t", "time")), None)
    value = next((k for k in headings if header[k] == name), None)
    value = next((k for k, each in headings.items() if each == name.casefold()), None) if value is None else value
    spare = [k for k in headings if k not in (time, value)]
    if (time is None or value is None) and len(headings) != 2:
        raise InputError(f"Head two of the columns time and {name}. They are: {listed(filter(None, header))}.")
    return spare[0] if time is None else time, spare[-1] if value is None else value
