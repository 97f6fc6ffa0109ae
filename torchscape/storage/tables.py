"""CSV tables that a spreadsheet opens safely."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchscape.potential.curl.existence import no_a_type
from torchscape.potential.markers import descriptions
from torchscape.potential.result import Landscape
from torchscape.sampling.answers import Answer, answers, shown_interpretations
from torchscape.sampling.results import Measurement

TABLES = ("states.csv", "barriers.csv", "fixed_points.csv", "occupancy.csv", "rates.csv")
A_TYPE_FORMULA = "A-type formula, whether or not it holds"
_NO_A_TYPE = "A-type formula, but no such process exists"


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Unknown numbers are empty cells."""
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in (header, *rows))
    # Excel reads anything beyond ASCII wrongly without a byte-order mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "backslashreplace")


def rows_to_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """What a result's `table` gives."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    return to_csv(header, ([row.get(name) for name in header] for row in rows))


def _cell(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def result_tables(land: Landscape, result: dict[str, Any]) -> dict[str, bytes]:
    """The tables of a result folder that do not depend on the noise, from the data of result.json."""
    said = descriptions(land)
    states = [state | {"description": said[state["id"]]} for state in result["states"]]
    state_columns = ("id", "label", "kind", "potential", "group", "description")
    barrier_columns = ("from", "saddle", "to", "action", "error", "status", "reason")
    tables = (
        to_csv(state_columns, ([state[column] for column in state_columns] for state in states)),
        to_csv(barrier_columns, ([barrier[column] for column in barrier_columns] for barrier in result["barriers"])),
        to_csv(
            ("id", "index", *result["species"]),
            ((point["id"], point["index"], *point["x"].values()) for point in result["fixed_points"]),
        ),
    )
    return dict(zip(TABLES[:3], tables, strict=True))


def noise_tables(land: Landscape, measurements: Sequence[Measurement]) -> dict[str, bytes]:
    """The A-type formulas at each eps, and beside them the numbers that hold there."""
    found = answers(land, measurements, interpretation=shown_interpretations(land, measurements)[0], quick=True)
    ratios, shares, rates = (values.tolist() for values in (land.ratio(), land.occupancy(), land.rates()))
    number, basis = (
        {state.id: i for i, state in enumerate(land.states)},
        (_NO_A_TYPE if no_a_type(land) else A_TYPE_FORMULA, found.process),
    )
    joined = sorted({(number[b.source], number[b.target]) for b in land.barriers if b.target and b.target != b.source})

    def named(name: str) -> tuple[str, ...]:
        return name, f"{name}_error", f"{name}_basis"

    def cells(answer: Answer) -> tuple[float, float, str]:
        return answer.value, answer.error, answer.basis

    of_states = (
        (eps, state.id, state.label, ratios[e][i], shares[e][i], *basis)
        + (*cells(found.shares[e][i]), *cells(found.escape_times[e][i]))
        for e, eps in enumerate(land.eps)
        for i, state in enumerate(land.states)
    )
    of_pairs = (
        (
            eps,
            land.states[i].id,
            land.states[j].id,
            rates[e][i][j],
            *basis,
            *cells(found.rates[e].get((i, j), Answer())),
        )
        for e, eps in enumerate(land.eps)
        for i, j in joined
    )
    header = ("eps", "id", "label", "ratio", "occupancy", "occupancy_basis", "process")
    return {
        "occupancy.csv": to_csv((*header, *named("share"), *named("escape_time")), of_states),
        "rates.csv": to_csv(("eps", "from", "to", "rate", "rate_basis", "process", *named("best_rate")), of_pairs),
    }
