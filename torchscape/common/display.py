"""How a result shows itself: as rows for a DataFrame, and as a table in a notebook."""

import itertools
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Row = dict[str, Any]
_MOST_NOTED = 4


class ShownAsTable:
    """A result with a `table`, which also shows itself in a notebook."""

    def table(self) -> list[Row]:
        """A dictionary of plain values for each row. `pandas.DataFrame` takes the list."""
        raise NotImplementedError(f"A {type(self).__name__} has no table.")

    def _repr_html_(self) -> str:
        from torchscape.report.tables import as_html  # late, since the tables import every kind of result

        return as_html(self)


def record_row(record: Any) -> Row:
    """The fields of a record that hold one word or number. Its class may name them, as `columns`."""
    names = getattr(record, "columns", None) or [
        name for name, value in vars(record).items() if isinstance(value, str | float | int | None)
    ]
    return {name: str(value) if isinstance(value := getattr(record, name), str) else value for name in names}


def brief(record: Any) -> str:
    """A record in one line, without its arrays."""
    cells = ((name, value) for name, value in record_row(record).items() if value not in (None, ""))
    words = (f"{name}={f'{value:.6g}' if isinstance(value, float) else repr(value)}" for name, value in cells)
    return f"{type(record).__name__}({', '.join(words)})"


def noted(head: str, remarks: Sequence[str]) -> str:
    """A result's name, and below it the start of its first few problems and notes."""
    more = [f"... and {len(remarks) - _MOST_NOTED} more"] * (len(remarks) > _MOST_NOTED)
    return "\n".join([head, *map(one_line, remarks[:_MOST_NOTED]), *more])


def once_each(notes: Iterable[str]) -> list[str]:
    """Notes that are the same, or differ only in the noise strength that they open with, become one."""
    levels: dict[str, list[str]] = {}
    for note in notes:
        found = re.fullmatch(r"At eps = ((?:[\d.e+-]+, )+)(.*)", note, re.DOTALL)
        levels.setdefault(found[2] if found else note, []).extend(found[1].split() if found else ())
    return [f"At eps = {' '.join(dict.fromkeys(eps))} {text}" if eps else text for text, eps in levels.items()]


def one_line(text: str, width: int = 112) -> str:
    """As many of the first sentences as fit. A first one that does not fit is cut."""
    sentences = re.split(r"(?<=[.?])\s+(?=[A-Z`])", " ".join(text.split()))
    fitting = [start for start in itertools.accumulate(sentences, "{} {}".format) if len(start) <= width]
    return fitting[-1] if fitting else textwrap.shorten(sentences[0], width, placeholder=" ...")


def grid_rows(axes: Sequence[Mapping[str, Iterable[Any]]], **columns: Any) -> list[Row]:
    """A row for each cell of some arrays or nested lists. Each axis of theirs has its own columns of names."""
    places = [[dict(zip(axis, row, strict=True)) for row in zip(*axis.values(), strict=True)] for axis in axes]
    flat = {name: values.tolist() if hasattr(values, "tolist") else values for name, values in columns.items()}
    for _ in axes[1:]:
        flat = {name: [cell for row in values for cell in row] for name, values in flat.items()}
    return [
        {name: value for part in place for name, value in part.items()} | {name: flat[name][k] for name in flat}
        for k, place in enumerate(itertools.product(*places))
    ]


def with_species(row: Row, names: Iterable[str], values: Iterable[float]) -> Row:
    """A species that is named like a column of the row gets `species:` in front."""
    return row | {f"species:{n}" if n in row else n: value for n, value in zip(names, values, strict=True)}
