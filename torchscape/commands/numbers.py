"""Shares and escape times, as a terminal shows them."""

import math
from collections.abc import Sequence

from torchscape.commands.terminal import paragraphs, remarks, table
from torchscape.common.text import exponential
from torchscape.potential.result import Landscape
from torchscape.sampling.answers import BOUND, FORMULA, UNKNOWN, Answer, Answers, answers, shown_interpretations
from torchscape.sampling.results import Measurement
from torchscape.validation.judge import plus_minus


def summary(land: Landscape, measurements: Sequence[Measurement] = (), asked: str | None = None) -> str:
    """A table for each process."""
    if len(land.states) < 2 or land.skeleton is None:
        return ""
    readings = shown_interpretations(land, measurements, asked)
    parts = []
    for reading in readings:
        notes = [
            note for each in measurements if each.interpretation == reading or not readings[1:] for note in each.notes
        ]
        found = answers(land, measurements, interpretation=reading, quick=True)
        parts += [_of(found), remarks("Note", notes)]
    return paragraphs(*parts)


def _of(found: Answers) -> str:
    rows = [
        (eps, label, _cell(share), _cell(time))
        for eps, shares, times in zip(found.eps, found.shares, found.escape_times, strict=True)
        for label, share, time in zip(found.labels, shares, times, strict=True)
        if {share.basis, time.basis} != {UNKNOWN}
    ]
    header = ("eps", "state", f"share of time ({found.process})", f"escape time ({found.process})")
    note = remarks("Note", [found.gaps()]) + f"\n  To measure them: {found.remedy()}" * bool(found.remedy())
    return paragraphs(table(header, rows, "occupancy.csv") if rows else "", note if found.gaps() else "")


def _cell(answer: Answer) -> str:
    if answer.basis == UNKNOWN:
        return "unknown"
    if answer.log_value == math.inf:
        return "never"
    if answer.basis in (FORMULA, BOUND):
        return f"{'under' if answer.basis == BOUND else 'about'} {exponential(answer.log_value, 2)}, formula"
    return f"{plus_minus(answer.value, answer.error)}, measured"
