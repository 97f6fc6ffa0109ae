"""Measured numbers as tables."""

import math
from collections.abc import Sequence

from torchscape.potential.curl.existence import no_a_type
from torchscape.potential.result import Landscape
from torchscape.report.markup import Html, box, folded, number, paragraph, percent, table
from torchscape.report.style import looks_of, process_name, state_looks
from torchscape.report.tables.sampling import with_error
from torchscape.sampling.integrator import JUMP_SCHEMES
from torchscape.sampling.results import Measurement


def walkers_name(measured: Measurement) -> str:
    return process_name(measured.walkers)


def share_with_error(share: float, error: float) -> str:
    if math.isnan(share) or share > 0.999:
        return percent(share)
    return f"{with_error(100 * share, 100 * error)}%"


def measurement(measured: Measurement, land: Landscape | None = None) -> Html:
    """Occupancies and escape times, then rates and passage times. `land` gives the states their labels.

    >>> html = tables.measurement(measured, land)
    """
    looks = state_looks(land) if land else looks_of(dict(zip(measured.states, measured.labels, strict=True)))
    names = [looks[state].chip for state in measured.states]

    def pair(name: str, *at: int) -> tuple[float, float]:
        columns = getattr(measured, name), getattr(measured, f"{name}_error")
        return (math.nan, math.nan) if columns[0] is None else (float(columns[0][at]), float(columns[1][at]))

    def text(name: str, *at: int) -> str:
        return with_error(*pair(name, *at)) if pair(name, *at)[0] else "none seen"

    places = [(e, i) for e in range(len(measured.eps)) for i in range(len(names))]
    states = [
        [number(measured.eps[e]), names[i], share_with_error(*pair("occupancy", e, i)), text("escape_time", e, i)]
        for e, i in places
    ]
    pairs = [
        [number(measured.eps[e]), names[i], other, text("rates", e, i, j), text("passage_time", e, i, j)]
        for e, i in places
        for j, other in enumerate(names)
        if i != j and (pair("rates", e, i, j)[0] > 0 or pair("passage_time", e, i, j)[0] > 0)
    ]
    caption = (
        f"Measured with {walkers_name(measured)}. ± is one standard error, with the bias of the time step. "
        "Occupancy is the share of time in a state's basin, from where the flow without noise would lead to it. The "
        "escape time is the mean wait to reach another state."
    )
    parts = table(["ε", "State", "Occupancy", "Escape time"], states, caption, text=[1])
    if pairs:
        header = ["ε", "From", "To", "Direct rate", "Mean time by any way"]
        parts += folded(f"Rates and passage times of {walkers_name(measured)}", table(header, pairs, text=[1, 2]))
    return parts + box("note", "About these measurements", [*measured.problems, *measured.notes])


def which_interpretation(land: Landscape, measurements: Sequence[Measurement] = ()) -> Html:
    """One paragraph on whether A-type or Itô fits the reader's question, given the noise of `measurements`.

    >>> html = tables.which_interpretation(land, [measured])
    """
    if land.skeleton is None or not land.states:
        return Html()
    if land.noise == "jumps" or any(measured.scheme in JUMP_SCHEMES for measured in measurements):
        return paragraph("The noise is that of single reactions, which has one reading: there is nothing to choose.")
    if len(land.variables) == 1 and land.noise == "additive":
        return paragraph(
            "With one variable and constant noise, A-type and Itô are the same: there is nothing to choose."
        )
    if reason := no_a_type(land):
        return paragraph(f"This model has no A-type process, so there is nothing to choose. {reason}")
    ours = (
        "Here the noise comes from counting molecules, so Itô is the one that describes the reactions."
        if land.noise == "reactions"
        else "If your equations are the mechanism and you added the noise to them, that is Itô."
    )
    return paragraph(
        Html(
            "To predict an experiment, or to match an ordinary simulation of these "
            "equations, use Itô. {} To ask what this landscape implies at large noise, use A-type: it adds a "
            "drift, proportional to ε, that keeps the population at exp(−φ/ε) at any noise. The two share their "
            "barriers, so at small noise their rates differ by a constant factor, which can be large in a network. "
            "<code>torchscape measure DIR --interpretation NAME</code> measures either, if a Q is found for A-type."
        ).format(ours)
    )
