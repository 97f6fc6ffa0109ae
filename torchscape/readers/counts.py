"""Tables of counts of cells as people keep them, with measured positions and switching times among their rows."""

import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchscape.common.text import at, decode, listed, plain_signs, shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions.parser import mentions
from torchscape.model.request import as_number
from torchscape.readers.delimited import split_cells

_HEADINGS = {
    "state": "(cell |final |end )?(state|type|fate)|phenotype|to",
    "count": "(cell )?counts?",
    "start": "start(ing state| state)?|initial state|from",
    "time": "time( ?point)?|t|days?|hours?|duration",
    "share": "shares?|fraction|proportion|frequency",
    "percent": "percent(age)?|%",
    "total": "total( cells| counts?)?|sum",
    "cells": "n|(n |number of )?cells",
    "replicate": "(replicate|rep|repeat|sample|well|plate|batch|experiment|run)s?( id| number)?",
    "variable": "variable|species|gene|marker",
    "position": "position",
    "switching_time": "(mean )?(switching|passage) time",
    "error": "(standard )?error|se|sem",
    "": r"notes?|comments?|remarks?|condition|treatment|date|id|index|unnamed: \d+|",
}
_STEADY = re.compile(r"(?i)inf(inity)?|∞|steady([ -]state)?|ss")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,' ’])\d{3}(?P<rest>((?P=mark)\d{3})*([.,]\d*)?)")
_SLACK = 1.05  # by which rounded shares may pass their whole
Row = tuple[str, dict[str, Any]]  # its place for messages, and its filled cells


@dataclass(frozen=True)
class Condition:
    values: tuple[tuple[str, Any], ...]  # a number or a schedule, for each parameter that was set
    start: str | tuple[float, ...] | None
    time: float | None  # None at steady state


@dataclass(frozen=True)
class Reading:
    """The position of a state along `variable`, or else the mean time from the start until the state is reached."""

    condition: Condition
    state: str
    variable: str | None
    value: float
    error: float


@dataclass
class Counts:
    samples: dict[Condition, list[dict[str, float]]] = field(default_factory=dict)  # the counts of each replicate
    readings: list[Reading] = field(default_factory=list)
    places: dict[str, str] = field(default_factory=dict)  # where each state is first named
    notes: list[str] = field(default_factory=list)

    def named(self, state: Any, place: str) -> str:
        """One spelling for each state."""
        name = " ".join(str(state).split())
        name = next((known for known in self.places if known.casefold() == name.casefold()), name)
        self.places.setdefault(name, place)
        return name


def read_counts(given: Any, parameters: Sequence[str], labels: Sequence[str] = ()) -> Counts:
    """From a CSV file, a list of dictionaries, or columns by name, as in a DataFrame."""
    source = f"{given}: " if isinstance(given, str | os.PathLike) else ""
    if source:
        with at(str(given)):
            header, cells = _from_file(Path(given).expanduser(), parameters, labels)
    elif isinstance(given, Mapping) or hasattr(given, "columns"):
        header = list(getattr(given, "columns", given))
        cells = list(enumerate(itertools.zip_longest(*(np.atleast_1d(given[name]).tolist() for name in header))))
    elif (given := list(given) if hasattr(given, "__iter__") else [given]) and isinstance(given[0], Mapping):
        header = list(dict.fromkeys(name for row in given for name in row))
        cells = [(n, [row.get(name) for name in header]) for n, row in enumerate(given)]
    else:
        raise InputError("Give the data as a list of dictionaries, as a DataFrame, or as the path of a CSV file.")
    columns, counts = _columns(header, parameters, labels, source), Counts()
    rows = [
        (
            f"{source}line {n}" if source else f"row {n} (the first is 0)",
            {name: cell for name, cell in zip(columns, row, strict=False) if name and not _is_blank(cell)},
        )
        for n, row in cells
    ]
    states = {name: name[1:] for name in columns if name.startswith(":")}
    for column, state in states.items():
        states[column] = counts.named(state, f"{source}the column {shown(state)} is no parameter")
    _add_rows(counts, [row for row in rows if row[1]], states, bool(source))
    if not counts.samples and not counts.readings:
        raise InputError(f"{source}The table holds no cells. Give the columns state and count, and a row for each.")
    for name in (
        name for name in columns if source and name[:1] == "=" and any(row and name not in row for _, row in rows)
    ):
        counts.notes.append(f"Where the column {name[1:]} is empty, it has the model's own value.")
    return counts


def _column(heading: Any, parameters: Sequence[str], labels: Sequence[str]) -> str:
    """A key of `_HEADINGS`, =PARAMETER or :STATE. A unit may follow in brackets."""
    whole = str(heading).strip()
    bare = re.sub(r"\s*[(\[].*", "", whole).strip(" :*")
    alike = [name for name in parameters if name.casefold() == bare.casefold()]
    if whole in ("state", "count", "start", "time") or whole in labels:
        return f":{whole}" if whole in labels else whole
    if exact := [name for name in (whole, bare) if name in parameters]:
        return f"={exact[0]}"
    plain = " ".join(bare.casefold().replace("_", " ").split())
    known = next((key for key, words in _HEADINGS.items() if re.fullmatch(words, plain)), None)
    return f"={alike[0]}" if len(alike) == 1 and not known else f":{bare}" if known is None else known


def _columns(header: list[Any], parameters: Sequence[str], labels: Sequence[str], source: str) -> list[str]:
    columns = [_column(heading, parameters, labels) for heading in header]
    strange = [name[1:] for name in columns if name.startswith(":")]
    long = "state" in columns and not (strange and {"count", "share", "percent", "cells"}.isdisjoint(columns))
    if strange and (long or "count" in columns):
        raise InputError(
            f"{source}Unknown column {shown(strange[0])}.{suggestion(strange[0], [*parameters, *_HEADINGS])} Beside "
            f"state and count, a column is start, time, replicate, note or a parameter: {listed(parameters) or 'none'}."
        )
    cells = "count" if long and {"count", "share", "percent"}.isdisjoint(columns) else "total"
    columns = [cells if name == "cells" else name for name in columns]
    for k, name in enumerate(columns):
        if name not in ("", "replicate") and name in columns[:k]:
            first = shown(header[columns.index(name)])
            raise InputError(f"{source}The columns {first} and {shown(header[k])} mean the same. Remove one.")
    return [f"replicate {k}" if name == "replicate" else name for k, name in enumerate(columns)]


def _from_file(path: Path, parameters: Sequence[str], labels: Sequence[str]) -> tuple[list[Any], list[Any]]:
    try:
        text = decode(path.read_bytes(), path.name)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]

    def merit(choice: tuple[int, str, list[str]]) -> float:
        names = [_column(cell, parameters, labels) for cell in choice[2] if cell]
        known = [
            name[:1] != ":" or name[1:] in labels or re.search(r"(?i)^:[AC]\d+$| (high|low)$", name) for name in names
        ]
        return sum(1 if each else -0.25 for each in known)

    choices = [(k, m, split_cells(line.lstrip("#"), m)) for k, (_, line) in enumerate(lines[:20]) for m in ";\t,| "]
    first, mark, header = max(choices, key=merit, default=(0, "", []))
    rows = []
    for number, line in lines[first + 1 :]:
        if re.match(r'"?\s*#(?![A-Z/0]+[!?]|N/A)', line) or (cells := split_cells(line, mark)) == header:
            continue
        if any(cell and not name for name, cell in [*itertools.zip_longest(header, cells)][1:]):
            remedy = "Write decimals with a point, or part the columns with semicolons." * (mark == ",")
            raise InputError(f"line {number}: {shown(line)} has more cells than the header. {remedy or 'Remove one.'}")
        rows.append((number, [*map(_Cell, cells)]))
    every = [cell for _, cells in rows for cell in cells]
    marks = [found[1] for c in every if not _THOUSANDS.fullmatch(c) and (found := re.fullmatch(r".?\d*([.,])\d+", c))]
    for cell in every:
        cell.decimal = "." if "." in marks else "," if marks else "." * (mark == ",")
    return header, rows


class _Cell(str):
    """Text from a file, which knows the decimal mark of that file, if anything in it shows one."""

    decimal = ""

    def as_number(self, whole: bool) -> str:
        text = plain_signs(self).lstrip("'").rstrip(" %")
        if not (grouped := _THOUSANDS.fullmatch(text)):
            return text.replace(",", ".")
        if grouped["mark"] in ".," and not (whole or self.decimal or grouped["rest"]):
            raise InputError(f"{shown(self)} may be in thousands. Write it without a separator, or with four decimals.")
        decimal = grouped["mark"] == self.decimal and not (whole or grouped["rest"])
        return (text if decimal else text.replace(grouped["mark"], "")).replace(",", ".")


def _is_blank(cell: Any) -> bool:
    return cell is None or str(cell).strip() in ("", "nan", "NaN", "NA", "<NA>")


def _number(row: dict[str, Any], column: str, least: float = -math.inf, *, whole: bool = False) -> float:
    with at(f"column {column.lstrip('=:')!r}"):
        if (cell := row.get(column)) is None:
            raise InputError("The cell is empty. Fill it in, with 0 where no cell was seen, or remove the row.")
        cell = cell.as_number(whole) if isinstance(cell, _Cell) else cell
        if (value := as_number(cell.rstrip(" %") if isinstance(cell, str) else cell)) < least:
            raise InputError(f"{value:g} is negative. Give 0 or more." if value < 0 else "Give a number above 0.")
    return value


def _condition(counts: Counts, place: str, row: dict[str, Any], timeless: bool) -> Condition:
    time = None if timeless or _STEADY.fullmatch(str(row.get("time", "inf"))) else _number(row, "time", 0)
    values: list[tuple[str, Any]] = []
    start = row.get("start") if time is not None or "switching_time" in row else None
    for name, cell in sorted((name, cell) for name, cell in row.items() if name.startswith("=")):
        if time is not None and isinstance(cell, list | tuple):
            values.append((name[1:], tuple(tuple(np.ravel(part).tolist()) for part in cell)))
        elif time is not None and (mentions(str(cell), "t") or str(cell).lower().endswith(".csv")):
            values.append((name[1:], str(cell)))
        else:
            values.append((name[1:], _number(row, name)))
    if start is not None:
        try:
            parts = plain_signs(start).strip("()[]").replace(", ", " ").split() if isinstance(start, str) else start
            start = tuple(np.ravel(parts).astype(float).tolist())
        except ValueError:
            start = counts.named(start, place)
    elif time is not None or "switching_time" in row:
        raise InputError("A time needs a start. Name the state that the cells began in, in a column `start`.")
    return Condition(tuple(values), start, time)


def _add_rows(counts: Counts, rows: list[Row], states: dict[str, str], from_file: bool) -> None:
    tallied = [str(cell) for _, row in rows for name, cell in row.items() if name in ("count", *states)]
    # Counts are whole, so 1.234 is in thousands where no other cell has decimals.
    whole = from_file and not any(re.search(r"[.,]\d*[1-9]", c) and not _THOUSANDS.fullmatch(c) for c in tallied)
    groups: dict[tuple, list[tuple[str, float, str, dict[str, Any]]]] = {}
    above: dict[str, Any] = {}
    for number, (place, row) in enumerate(rows):
        with at(place):
            measured = next((name for name in ("position", "switching_time") if name in row), None)
            condition = _condition(counts, place, row, bool(measured))
            if "state" not in row and (measured or not states):
                raise InputError("No state is named. Give the columns state and count, or a column for each state.")
            if measured:
                if measured == "position" and "variable" not in row:
                    raise InputError("A position is that of one variable. Name it in a column `variable`.")
                variable = str(row["variable"]) if measured == "position" else None
                value, error = _number(row, measured, -math.inf if variable else 1e-300), _number(row, "error", 1e-300)
                counts.readings.append(Reading(condition, counts.named(row["state"], place), variable, value, error))
                continue
            column = next((name for name in ("count", "share", "percent") if name in row), "count")
            own = states if states else {column: counts.named(row["state"], place)}
            key = number if states else tuple(str(row[name]) for name in row if name.startswith("replicate"))
            if from_file and not states and groups:
                _check_filled(row, above, own[column] not in [cell[0] for cell in groups[next(reversed(groups))]])
            above = row
            groups.setdefault((condition, key), []).extend(
                (state, _number(row, name, 0, whole=whole and name not in ("share", "percent")), place, row)
                for name, state in own.items()
                if name in row or from_file or not states
            )
    replicates = [(condition, part) for (condition, _), cells in groups.items() for part in _repeats(cells)]
    for (condition, cells), factor in zip(replicates, _factors([part for _, part in replicates], counts), strict=True):
        tally: dict[str, float] = {}
        for state, value, *_ in cells:
            tally[state] = tally.get(state, 0) + value * factor
        if sum(tally.values()):
            counts.samples.setdefault(condition, []).append(tally)


def _check_filled(row: dict[str, Any], above: dict[str, Any], continues: bool) -> None:
    """A spreadsheet saves merged cells as empty ones, which here would mean another condition."""
    own, others = ({(k, v) for k, v in each.items() if k[0] == "=" or k in ("start", "time")} for each in (row, above))
    if continues and own < others:
        empty = min(others - own)[0].lstrip("=")
        raise InputError(f"{empty!r} is empty, though the row above has it. Fill it in; a time may be `steady`.")


def _repeats(cells: list[Any]) -> list[list[Any]]:
    """Where every state is listed as often as the others, each round is a replicate."""
    by_state = [[cell for cell in cells if cell[0] == state] for state in dict.fromkeys(cell[0] for cell in cells)]
    return [list(part) for part in zip(*by_state, strict=True)] if len(set(map(len, by_state))) < 2 else [cells]


def _factors(replicates: list[list[Any]], counts: Counts) -> np.ndarray:
    """What turns the numbers of each replicate into cells. The whole table holds counts, shares or percentages."""
    sums, totals = np.array([sum(cell[1] for cell in cells) for cells in replicates]), np.full(len(replicates), np.nan)
    for k, cells in enumerate(replicates):
        for _, _, place, row in (cell for cell in cells if "total" in cell[3]):
            with at(place):
                totals[k] = _number(row, "total", 0, whole=True)
    cells = list(itertools.chain(*replicates))
    named = {name for *_, row in cells for name in ("count", "share", "percent") if name in row}
    signed = "percent" in named or any(str(cell).endswith("%") for *_, row in cells for cell in row.values())
    whole = all(cell[1].is_integer() for cell in cells)
    if not cells or "count" in named and sums.max() > _SLACK or whole and np.array_equal(sums, totals):
        return np.ones(len(sums))
    hundreds = np.abs(sums - 100).max() <= 2 or not whole and abs(np.median(sums) - 90) <= 15
    unit = 100 if signed else 1 if sums.max() <= _SLACK else 100 if named or hundreds else 0
    if np.isnan(totals).all() and not signed and named <= {"count"} and (whole or unit != 1):
        counts.notes += [
            "The rows add up to 100, and count as that many cells. If they are percentages, add a total."
        ] * (unit == 100)
        return np.ones(len(sums))
    if unit and np.isnan(totals).any():
        place = replicates[np.isnan(totals).argmax()][0][2]
        raise InputError(f"{place}: Shares need the number of cells that were counted. Give it in a column `total`.")
    limit = _SLACK * unit or totals
    if (over := sums > limit).any():
        place, excess = replicates[over.argmax()][0][2], sums[over.argmax()]
        raise InputError(f"{place}: The states add up to {excess:g}, which is more than all of the cells. Check them.")
    if (left := float(np.nanmax(1 - sums / (unit or totals)))) > _SLACK - 1:
        counts.notes.append(f"Up to {left:.0%} of a sample is in no state. Those cells are left out.")
    return totals / unit if unit else np.ones(len(sums))
