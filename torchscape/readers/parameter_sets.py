"""Tables of parameter sets: a column for each parameter, and a row for each set."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torchscape.common.text import at, decode, plain_signs, shown
from torchscape.errors import InputError
from torchscape.model.request import as_number, as_range, unknown
from torchscape.readers.delimited import split_cells
from torchscape.readers.racipe import ROW

SET = "parameter set"  # the heading of a column that numbers the sets
_DELIMITERS, _TITLE_LINES = (";", "\t", ",", "|", " "), 20
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_GROUPED_WITH_COMMA = re.compile(r"[-+]?[1-9]\d{0,2}([.\s]\d{3})+,\d+")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|NV|[A-ZÄÖÜ/0]+[!?]|##+(?=[,;\t]|$))")


class DataFrame(Protocol):
    @property
    def columns(self) -> Any: ...


Table = Mapping[str, Any] | Sequence[Mapping[str, Any]] | DataFrame | str | os.PathLike[str]
Rows = Iterable[tuple[str, Sequence[Any]]]  # each with its place, for messages


@dataclass(frozen=True)
class ParameterSets:
    names: tuple[str, ...]
    values: np.ndarray  # (S, P)
    tensors: dict[tuple[int, str], Tensor] = field(default_factory=dict)  # the cells that carry gradients

    def row(self, number: int) -> dict[str, Any]:
        values = zip(self.names, self.values[number].tolist(), strict=True)
        return {name: self.tensors.get((number, name), value) for name, value in values}


def read_sets(given: Any, known: Sequence[str]) -> ParameterSets:
    """From columns by name, a DataFrame, a list of dictionaries, or a CSV file. `known` are the model's parameters."""
    if isinstance(given, ParameterSets):
        return given
    if isinstance(given, str | os.PathLike):
        with at(str(given)):
            return _checked(*_from_file(Path(given).expanduser(), known), known)
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        names = list(getattr(given, "columns", given))
        _check_names(names, known)
        columns = [_as_column(given[name], name) for name in names]
        rows: Iterable[Sequence[Any]] = itertools.zip_longest(*columns)
    elif isinstance(given, Sequence) and all(isinstance(row, Mapping) for row in given):
        names = list(dict.fromkeys(name for row in given for name in row))
        rows = ([row.get(name) for name in names] for row in given)
    else:
        raise InputError('Give the sets as {"a": [1, 2], "b": [3, 4]}, as a DataFrame, or as the path of a CSV file.')
    return _checked(names, ((f"row {number} (the first is 0)", row) for number, row in enumerate(rows)), known)


def draw_sets(ranges: Mapping[str, Sequence[Any]], count: int, seed: int) -> ParameterSets:
    """Each range is (low, high), or (low, high, "log") for equal chances in equal ratios."""
    columns = []
    for (name, span), shares in zip(
        ranges.items(), np.random.default_rng(seed).random((count, len(ranges))).T, strict=True
    ):
        with at(f"the range of {name}"):
            logarithmic = isinstance(span, Sequence) and tuple(span[2:]) == ("log",)
            low, high = as_range(span[:2] if logarithmic else span)
            if logarithmic and low * high <= 0:
                raise InputError("A logarithmic range cannot hold zero. Drop `log`, or move that end.")
        columns.append(low * (high / low) ** shares if logarithmic else low + shares * (high - low))
    return ParameterSets(tuple(ranges), np.array(columns).T)


def _as_column(values: Any, name: str) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise InputError(f"The column {name!r} must list one number for each set. Fix a value with with_parameters.")
    return list(values)


def _check_names(names: Sequence[Any], known: Sequence[str]) -> None:
    for column, name in enumerate(names, 1):
        with at(f"column {column}"):
            if name not in known:
                raise unknown("parameter", str(name), known)
            if name in names[: column - 1]:
                raise InputError(f"{name!r} heads an earlier column too. Remove one.")


def _checked(names: list[str], rows: Rows, known: Sequence[str]) -> ParameterSets:
    _check_names(names, known)
    values, tensors = list[list[float]](), {}
    for place, cells in rows:
        values.append([])
        for name, cell in zip(names, cells, strict=True):
            if isinstance(cell, Tensor) and cell.requires_grad:
                tensors[len(values) - 1, name], cell = cell, cell.detach()
            try:
                values[-1].append(as_number(cell))
            except InputError as error:
                blank = cell is None or str(cell) in ("", "nan", "<NA>")
                fault = "The cell is empty. Fill it in, or remove the row." if blank else error
                raise InputError(f"{place}, column {name!r}: {fault}") from None
    if not values or not names:
        raise InputError(
            "The table holds no set. Head a column with each parameter's name, and add a row for each set."
        )
    return ParameterSets(tuple(names), np.array(values), tensors)


def _from_file(path: Path, known: Sequence[str]) -> tuple[list[str], Rows]:
    try:
        text = decode(path.read_bytes(), path.name)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    spelt = {name.casefold(): name for name in known} | {name: name for name in known}

    def headings(line: str, delimiter: str) -> list[str]:
        return [spelt.get(cell, spelt.get(cell.casefold(), cell)) for cell in split_cells(line.lstrip("#"), delimiter)]

    # The header is the last line before the numbers that names the most parameters. Any before it are titles.
    body = next((k for k, (_, line) in enumerate(lines) if k and re.match(r"[\s\"',;]*[-+−.,]?\d", line)), len(lines))
    choices = [
        (k, mark, headings(lines[k][1], mark)) for k in reversed(range(body)[:_TITLE_LINES]) for mark in _DELIMITERS
    ]
    if not choices:
        return [], []
    first, delimiter, header = max(choices, key=lambda choice: sum(map(spelt.__contains__, choice[2])))
    header = ["" if column == 0 and name in (SET, ROW) else name for column, name in enumerate(header)]
    with at(f"line {lines[first][0]}"):
        _check_names(names := [name for name in header if name], known)
    has_points, rows = any("." in line for _, line in lines[first + 1 :]), []
    for number, line in lines[first + 1 :]:
        if line.lstrip().startswith("#") and not _SPREADSHEET_ERROR.match(line) or line == lines[first][1]:
            continue
        pairs = list(itertools.zip_longest(header, split_cells(line, delimiter), fillvalue=""))
        # A first column without a heading numbers the rows, as pandas writes it.
        if any(cell and not name for name, cell in pairs[1:]):
            remedy = "Write decimals with a point, or part the columns with semicolons." * (delimiter == ",")
            raise InputError(f"line {number}: {shown(line)} has more cells than the header. {remedy or 'Remove one.'}")
        rows.append((f"line {number}", [_plain_number(cell, has_points) for name, cell in pairs if name]))
    return names, rows


def _plain_number(cell: str, has_points: bool) -> str:
    """A comma is a decimal mark, unless the file has points for that."""
    text = plain_signs(cell).lstrip("'")
    if _GROUPED_WITH_COMMA.fullmatch(text):
        return re.sub(r"[.\s]", "", text).replace(",", ".")
    if "," in text and has_points and _GROUPED.fullmatch(text.partition(".")[0]):
        return text.replace(",", "")
    return text.replace(",", ".") if re.fullmatch(r"[-+]?\d*,\d*([eE][-+]?\d+)?", text) else text
