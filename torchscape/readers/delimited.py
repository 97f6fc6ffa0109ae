"""Three-column tables as editors and spreadsheets save them: edge lists, barriers and regulators."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torchscape.common.text import listed, shown
from torchscape.errors import InputError, suggestion

BARRIERS, EDGES = "barrier", "type"
# Each column with the headings that it goes by. The third column tells the two kinds of table apart.
_HEADINGS = {
    "from": ("from", "source", "regulator", "participant_a"),
    "to": ("to", "target", "participant_b"),
    BARRIERS: ("barrier", "barriers", "action"),
    EDGES: ("type", "sign", "interaction", "interaction_type", "effect", "relation", "relationship"),
}
_COLUMN = {heading: column for column, headings in _HEADINGS.items() for heading in headings}
REGULATORS = {
    "Node": "nodes?|genes?|targets?|name|species|factors?|proteins?|components?|agents?",
    "Activated by": "(activated|induced|up-?regulated)[ _.]?by|activators?|activation|positive[ _.]regulators?",
    "Inhibited by": "(inhibited|repressed|down-?regulated)[ _.]?by|inhibitors?|repressors?|inhibition|"
    "negative[ _.]regulators?",
}
_DELIMITERS = ("\t", ";", ",", "|", " ")
_TITLE_LINES = 200


class Row(NamedTuple):
    line: int
    source: str
    target: str
    value: str


@dataclass(frozen=True)
class Table:
    delimiter: str
    rows: list[Row]
    notices: list[str]


class _Header(NamedTuple):
    line: int
    kind: str
    delimiter: str
    cells: list[str]
    columns: list[str | None]

    @property
    def wanted(self) -> tuple[str, ...]:
        return ("from", "to", self.kind)

    @property
    def missing(self) -> int:
        return sum(column not in self.columns for column in self.wanted)


def kind_of(text: str) -> str | None:
    """BARRIERS or EDGES, by the table's header, or None where there is no header."""
    return next((header.kind for header in _headers(text.split("\n")) if not header.missing), None)


def regulator_header(text: str) -> _Header | None:
    """The header of a table of regulators: the first line with two of its three columns."""
    for header in _headers(text.split("\n")):
        headings = [" ".join(_heading(cell).split()) for cell in header.cells]
        columns = [next((c for c, words in REGULATORS.items() if re.fullmatch(words, h)), None) for h in headings]
        if header.delimiter != " " and len(set(columns) - {None}) > 1:
            return header._replace(columns=columns)
    return None


def read_table(text: str) -> Table:
    """The rows under the header. Without a header, the columns are those of an edge list."""
    lines = text.split("\n")
    for header in _headers(lines):
        if not header.missing:
            number, _, delimiter, cells, columns = header
            if any(columns.count(column) > 1 for column in header.wanted):
                raise InputError(f"line {number}: Two columns of {shown(lines[number - 1])} mean the same. Remove one.")
            places = [columns.index(column) for column in header.wanted]
            others = [shown(cell) for place, cell in enumerate(cells) if cell and place not in places]
            notices = [f"These columns are not used: {listed(others)}."] if others else []
            return Table(delimiter, list(_rows(lines, number, delimiter, cells, places)), notices)
    check_header(text)
    first = next((line for _, line in _filled(lines) if not line.startswith("#")), "")
    delimiter = next((mark for mark in _DELIMITERS if mark in first), " ")
    return Table(delimiter, list(_rows(lines, 0, delimiter, ["Source", "Target", "Type"], [0, 1, 2])), [])


def check_header(text: str) -> None:
    """Refuse a header that is nearly right."""
    lines = text.split("\n")
    for header in _headers(lines):
        if header.missing == 1 and not re.search("=|^#", lines[header.line - 1]):
            raise _misspelt(header.line, header.cells, header.columns)


def _headers(lines: list[str]) -> Iterator[_Header]:
    """Each of the first lines, read as a header with each delimiter."""
    for number, line in itertools.islice(_filled(lines), _TITLE_LINES):
        for delimiter in _DELIMITERS:
            cells = split_cells(line[:2000].lstrip("#"), delimiter)
            columns = [_COLUMN.get(_heading(cell)) for cell in cells]
            yield _Header(number, BARRIERS if BARRIERS in columns else EDGES, delimiter, cells, columns)


def _filled(lines: Iterable[str], first: int = 1) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in enumerate(lines, first) if line.strip(' \t,;|"'))


def _heading(cell: str) -> str:
    return re.split(r"[(\[]", cell)[0].strip(" :*").casefold()  # a unit may follow in brackets


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _misspelt(number: int, header: list[str], columns: list[str | None]) -> InputError:
    strange = [cell for cell, column in zip(header, columns, strict=True) if cell and column is None]
    hints = [f"Unknown column {shown(cell)}.{hint} " for cell in strange if (hint := suggestion(cell, _COLUMN))]
    return InputError(
        f"line {number}: {''.join(hints[:1]) or 'The header lacks a column. '}"
        "A barrier table has the columns from, to and barrier; an edge list has Source, Target and Type."
    )


def _rows(lines: list[str], skipped: int, delimiter: str, header: list[str], places: list[int]) -> Iterator[Row]:
    width = sum(map(bool, header))
    for number, line in _filled(lines[skipped:], skipped + 1):
        cells = split_cells(line, delimiter)
        filled = sum(map(bool, cells))
        if line.lstrip().startswith("#") or cells == header:
            continue
        if delimiter == "\t" and width == 3 and (len(cells) != len(header) or filled != 3):
            # Columns lined up by hand, with runs of tabs or with spaces.
            loose = list(filter(None, cells)) if filled == 3 else split_cells(line, " ")
            if len(loose) == 3:
                words = iter(loose)
                cells = [next(words) if heading else "" for heading in header]
        spare = [cell for cell, heading in itertools.zip_longest(cells, header) if cell and not heading]
        if spare and not spare[0].startswith("#"):
            remedy = {
                ",": "Write decimals with a point, or separate the columns with semicolons.",
                " ": "Put names that hold spaces in quotes, or separate the columns with tabs.",
            }.get(delimiter, "Remove the cell, or give its column a heading.")
            raise InputError(f"line {number}: {shown(line)} has more cells than the header. {remedy}")
        for place in places:
            if place >= len(cells) or not cells[place]:
                raise InputError(f"line {number}: {shown(line)} has nothing under {header[place]!r}. Fill it in.")
        yield Row(number, *(cells[place] for place in places))
