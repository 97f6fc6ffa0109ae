"""Shares and escape times, as a terminal shows them."""

import math
from collections.abc import Sequence

from torchscape.commands.terminal import paragraphs, table, wrapped
from torchscape.common.text import exponential
from torchscape.potential.result import Landscape
from torchscape.sampling.answers import BOUND, FORMULA, UNKNOWN, Answer, answers, shown_interpretations, unequal_shares
from torchscape.sampling.results import Measurement, notes_beside_errors
from torchscape.validation.judge import plus_minus


def summary(
    land: Landscape, measurements: Sequence[Measurement] = (), asked: str | None = None, *, chosen: bool
) -> tuple[str, list[str]]:
    """A table for each process, and the notes. What is not known is a note only at an eps that was `chosen`."""
    if len(land.states) < 2 or land.skeleton is None:
        return "", []
    readings = shown_interpretations(land, measurements, asked)
    parts, notes = [], [note for each in measurements for note in (each.notes if chosen else notes_beside_errors(each))]
    for reading in readings:
        found = answers(land, measurements, interpretation=reading, quick=True)
        rows = [
            (eps, label, _cell(share), _cell(time))
            for eps, shares, times in zip(found.eps, found.shares, found.escape_times, strict=True)
            for label, share, time in zip(found.labels, shares, times, strict=True)
            if {share.basis, time.basis} != {UNKNOWN}
        ]
        header = ("eps", "state", f"share of time ({found.process})", f"escape time ({found.process})")
        remedy = f"To measure {'the rest' if rows else 'shares and escape times'}: {found.remedy()}"
        lines = [table(header, rows, "occupancy.csv") * bool(rows), wrapped(unequal_shares(land, found))]
        parts.append("\n".join(filter(None, [*lines, remedy * bool(found.remedy() and reading == readings[0])])))
        notes += [found.gaps()] * bool(chosen and found.gaps())
    return paragraphs(*parts), notes


def _cell(answer: Answer) -> str:
    if answer.basis == UNKNOWN:
        return "unknown"
    if answer.log_value == math.inf:
        return "never"
    if answer.basis in (FORMULA, BOUND):
        return f"{'under' if answer.basis == BOUND else 'about'} {exponential(answer.log_value, 2)}, formula"
    return f"{plus_minus(answer.value, answer.error)}, measured"
