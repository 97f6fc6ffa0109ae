"""CSV tables that a spreadsheet opens safely."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

TABLES = ("states.csv", "barriers.csv", "fixed_points.csv", "occupancy.csv", "rates.csv")


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Unknown numbers are empty cells."""
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in (header, *rows))
    # Excel reads anything beyond ASCII wrongly without a byte-order mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "backslashreplace")


def _cell(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def result_tables(result: dict[str, Any], rates: list[list[list[float]]]) -> dict[str, bytes]:
    """The tables of a result folder, from the data of result.json and the (E, A, A) rates."""
    states, eps = result["states"], result["eps"]
    state_columns = ("id", "label", "kind", "potential", "group")
    barrier_columns = ("from", "saddle", "to", "action", "error", "status", "reason")
    tables = (
        to_csv(state_columns, ([state[column] for column in state_columns] for state in states)),
        to_csv(barrier_columns, ([barrier[column] for column in barrier_columns] for barrier in result["barriers"])),
        to_csv(
            ("id", "index", *result["species"]),
            ((point["id"], point["index"], *point["x"].values()) for point in result["fixed_points"]),
        ),
        to_csv(
            ("eps", "id", "label", "ratio", "occupancy"),
            (
                (noise, state["id"], state["label"], state["ratio"][e], state["occupancy"][e])
                for e, noise in enumerate(eps)
                for state in states
            ),
        ),
        to_csv(
            ("eps", "from", "to", "rate"),
            (
                (noise, states[i]["id"], states[j]["id"], rates[e][i][j])
                for e, noise in enumerate(eps)
                for i, j in _joined(result)
            ),
        ),
    )
    return dict(zip(TABLES, tables, strict=True))


def _joined(result: dict[str, Any]) -> list[tuple[int, int]]:
    position = {state["id"]: i for i, state in enumerate(result["states"])}
    pairs = {(barrier["from"], barrier["to"]) for barrier in result["barriers"]}
    return sorted((position[a], position[b]) for a, b in pairs if a != b and a in position and b in position)
