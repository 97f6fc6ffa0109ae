"""Cytoscape's simple interaction format: source, relation, and one target or several."""

import re

from torchscape.common.text import listed, shown
from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.delimited import EDGES, Row, Table, kind_of, split_cells
from torchscape.readers.edge_list import hill_network, read_edges, signed_edges


def read_sif(text: str, filename: str, request: Request) -> Model:
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    if kind_of(text) == EDGES:  # under a header, further columns are not further targets
        return read_edges(text, filename, request)
    # As in Cytoscape, names may hold spaces where the file has tabs.
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"')]
    delimiter = next((mark for mark in "\t;," if 2 * sum(mark in line.strip() for _, line in lines) > len(lines)), " ")
    rows, lone = [], []
    for number, line in lines:
        cells = list(filter(None, split_cells(line, delimiter if delimiter in line.strip() else " ")))
        if delimiter != " " and len(cells) != 3 and delimiter not in line.strip():
            cells = [line.strip()]
        if len(cells) == 1:
            lone += cells
        elif len(cells) == 2:
            raise InputError(f"line {number}: {shown(line)} is not of the form `source relation target`. Mend it.")
        else:
            rows += [Row(number, cells[0], target, cells[1]) for target in cells[2:]]
    linked = {name for row in rows for name in (row.source, row.target)}
    lone = [shown(name) for name in lone if name not in linked]
    notices = [f"Left out, because they have no edge: {listed(lone)}."] * bool(lone)
    return hill_network(*signed_edges(Table(delimiter, rows, notices)), filename, request)
