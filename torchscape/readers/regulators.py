"""The table of regulators: an edge list with one row for each node, which lists its activators and inhibitors."""

import csv
import io
import re
from collections.abc import Iterator

from torchscape.common.text import at, listed, plain_signs, shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions import limits
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.delimited import REGULATORS, Row, Table, regulator_header
from torchscape.readers.edge_list import hill_network, signed_edges

_NOTHING = ("", "-", "--", "/", "none", "na", "n/a", "nan", "null")


def read_regulators(text: str, filename: str, request: Request) -> Model:
    header = regulator_header(text)
    assert header
    for column in REGULATORS:
        if header.columns.count(column) != 1:
            raise InputError(f"line {header.line}: The header needs one column {column!r}. Add or rename it.")
    places = [header.columns.index(column) for column in REGULATORS]
    rows: dict[str, tuple[int, list[str]]] = {}
    lines: dict[str, int] = {}
    for line, cells in _rows(text, header.line, header.delimiter, header.cells):
        node, *regulators = (cells[place] for place in places)
        if not node:
            raise InputError(f"line {line}: There is nothing under {header.cells[places[0]]!r}. Fill it in.")
        if (first := lines.setdefault(node.replace(" ", ""), line)) != line:
            raise InputError(f"line {line}: {shown(node)} is defined twice, here and on line {first}. Join the rows.")
        rows[node] = line, regulators
    limits.check_variables(len(rows))
    names, edges = _Names(list(rows)), []
    for node, (line, regulators) in rows.items():
        with at(f"line {line}"):
            for cell, sign in zip(regulators, "+-", strict=True):
                edges += [Row(line, source, node, sign) for source in names.in_cell(cell)]
    linked = {name for edge in edges for name in (edge.source, edge.target)}
    remarks = {
        "These columns are not used: {}.": [shown(c) for i, c in enumerate(header.cells) if c and i not in places],
        "Taken for slips: {}.": [f"{shown(slip)} is read as {shown(name)}" for slip, name in names.slips.items()],
        "These regulators have no row, so nothing regulates them: {}.": [shown(name) for name in names.rowless],
        "Left out, because they have no edge: {}.": [shown(node) for node in rows if node not in linked],
    }
    notices = [remark.format(listed(items)) for remark, items in remarks.items() if items]
    order = [node for node in rows if node in linked]
    return hill_network(*signed_edges(Table(header.delimiter, edges, notices)), filename, request, order)


def _rows(text: str, skipped: int, delimiter: str, header: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The filled rows under the header. A quoted cell may hold several lines."""
    reader = csv.reader(io.StringIO("\n".join(text.split("\n")[skipped:])), delimiter=delimiter, skipinitialspace=True)
    line = skipped + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row] + [""] * (len(header) - len(row))
            if any(cell.strip("-: ") for cell in cells) and not cells[0].startswith("#") and cells != header:
                if any(cell and not heading for cell, heading in zip(cells, header + [""] * len(row), strict=False)):
                    raise InputError(f"line {line}: There are more cells than headings. Put each list in quotes.")
                if len(row) == 1 and " " in cells[0] or any(delimiter == "\t" and "\t" in cell for cell in cells):
                    raise InputError(f"line {line}: The cells cannot be told apart. Check the quotes and separators.")
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"line {line}: The row cannot be read: {error}. Look for a quote that is not closed."
        ) from None


class _Names:
    """Tells which nodes a list of regulators means."""

    def __init__(self, nodes: list[str]) -> None:
        self._nodes = set(nodes)
        self._alike: dict[str, list[str]] = {}
        for node in nodes:
            self._alike.setdefault(_folded(node), []).append(node)
        self.slips: dict[str, str] = {}
        self.rowless: dict[str, None] = {}

    def in_cell(self, cell: str) -> Iterator[str]:
        for part in [cell] if cell in self._nodes else re.split("[,;\n，；]", cell):
            name = part.strip(' "“”')
            alike = self._alike.get(_folded(name), [])
            if name in self._nodes or name in self.rowless:
                yield name
            elif plain_signs(name).casefold() in _NOTHING:
                continue
            elif len(alike) == 1:
                yield self.slips.setdefault(name, alike[0])
            elif self._nodes.issuperset(name.split()):
                yield from name.split()
            elif (hint := suggestion(name[:100], self._nodes)) or " " in name or len(self.rowless) > len(self._nodes):
                raise InputError(f"{shown(name)} has no row.{hint} Mend the name, or add a row if it is another gene.")
            else:
                self.rowless[name], self._alike[_folded(name)] = None, [name]
                yield name


def _folded(name: str) -> str:
    """A name without its case, spaces and punctuation. Between digits those count: 1 2 is not 12."""
    return re.sub(r"(?<![\d\s._/-])[\s._/-]+|[\s._/-]++(?!\d)", "", plain_signs(name)).casefold()
