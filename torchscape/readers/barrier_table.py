"""The barrier table: from, to, barrier."""

import math
import re
from pathlib import Path

from torchscape.common.text import at, listed, plain_signs, shown
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.parser import NUMBER
from torchscape.model.request import Request
from torchscape.model.table import BarrierTable
from torchscape.readers.delimited import Row, Table, read_table

_THOUSANDS = re.compile(r"\+?[1-9][0-9]{0,2},[0-9]{3}")


def read_barriers(text: str, filename: str, request: Request) -> BarrierTable:
    if request.parameters or request.bounds or request.noise:
        raise InputError("A barrier table has no parameters, ranges or noise to set. Drop those options.")
    table = read_table(text)
    if not table.rows:
        raise InputError("The table has no rows. Add lines such as A,B,0.25 under the header.")
    _check_decimal_marks(table)
    lowest: dict[tuple[str, str], float] = {}
    repeated = []
    for row in table.rows:
        with at(f"line {row.line}"):
            if row.source == row.target:
                raise InputError(f"This barrier leads from {shown(row.source)} to itself. Remove the row.")
            pair, barrier = (row.source, row.target), _barrier(row)
        if lowest.get(pair, barrier) != barrier:
            repeated.append(f"{row.source} to {row.target} (line {row.line})")
        lowest[pair] = min(barrier, lowest.get(pair, barrier))
    states = list(dict.fromkeys(name for pair in lowest for name in pair))
    limits.check_variables(len(states))
    notices = [*table.notices, *look_alikes(states)]
    if repeated:
        notices.append(f"Where a pair has several barriers, the lowest counts: {listed(repeated)}.")
    return BarrierTable(
        tuple((*pair, value) for pair, value in lowest.items()), Path(filename).stem, None, tuple(notices)
    )


def look_alikes(names: list[str]) -> list[str]:
    """A notice for names that differ only in case or in the kind of dash, which is often a slip."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(plain_signs(name).casefold(), []).append(name)
    alike = [" and ".join(map(shown, group)) for group in groups.values() if len(group) > 1]
    return [f"These names look alike but are kept apart: {listed(alike)}."] if alike else []


def _check_decimal_marks(table: Table) -> None:
    commas = [row for row in table.rows if "," in row.value]
    point = next((row for row in table.rows if "." in row.value), None)
    if commas and point:
        raise InputError(
            f"line {commas[0].line}: {shown(commas[0].value)} has a comma and {shown(point.value)} on line "
            f"{point.line} has a point, so either may separate thousands. Write every barrier with a point only."
        )
    if commas and table.delimiter != ";" and all(_THOUSANDS.fullmatch(row.value) for row in commas):
        raise InputError(
            f"line {commas[0].line}: The comma in {shown(commas[0].value)} may mark decimals or thousands. "
            "Write the barriers with a decimal point only."
        )


def _barrier(row: Row) -> float:
    text = re.sub(r"\s*[*x]\s*10\^", "e", plain_signs(row.value).strip()).replace(",", ".")
    if not re.fullmatch(f"[-+]?{NUMBER}", text) or not math.isfinite(float(text)):
        raise InputError(f"The barrier {shown(row.value)} is not a finite number. Give one, or remove the row.")
    if float(text) < 0:
        raise InputError(f"The barrier {shown(row.value)} is negative. Give the rise from the state to the saddle.")
    return float(text) + 0.0
