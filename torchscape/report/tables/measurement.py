"""Measured numbers as tables, with the small-noise formulas beside them."""

import math
from collections.abc import Sequence

from torchscape.potential.rates.chains import stationary
from torchscape.potential.result import Landscape
from torchscape.report.markup import UNKNOWN, Html, box, folded, number, paragraph, percent, table
from torchscape.report.style import state_looks
from torchscape.report.tables.sampling import with_error
from torchscape.sampling.integrator import A_TYPE, JUMP_SCHEMES, STRATONOVICH
from torchscape.sampling.results import Measurement
from torchscape.validation.escapes import formula_escape_time


def walkers_name(measured: Measurement) -> str:
    return measured.walkers.replace("Ito", "Itô")


def share_with_error(share: float, error: float) -> str:
    if math.isnan(share) or share > 0.999:
        return percent(share)
    return f"{with_error(100 * share, 100 * error)}%"


def measurement(measured: Measurement, land: Landscape | None = None) -> Html:
    """Occupancies and escape times, and the rates. Given `land`, its formulas stand beside them.

    >>> html = tables.measurement(measured, land)
    """
    looks = state_looks(land) if land else {}
    names = [
        looks[state].chip if land else label for state, label in zip(measured.states, measured.labels, strict=True)
    ]
    states, rates = [], []
    for e, eps in enumerate(measured.eps):
        shares, formulas = _formulas(land, measured, eps)
        for i, name in enumerate(names):
            share = share_with_error(float(measured.occupancy[e, i]), float(measured.occupancy_error[e, i]))
            time = with_error(float(measured.escape_time[e, i]), float(measured.escape_time_error[e, i]))
            limit = number(formula_escape_time(land, i, eps, measured.interpretation)) if land else ""
            states.append([number(eps), name, *([share, shares[i], time, limit] if land else [share, time])])
            rates += [
                [number(eps), name, other, with_error(rate, float(measured.rates_error[e, i, j]))]
                + [formulas[i][j]] * bool(land)
                for j, other in enumerate(names)
                if (rate := float(measured.rates[e, i, j])) > 0
            ]
    limits = ["Small-noise limit"] * bool(land)
    caption = (
        f"Measured with {walkers_name(measured)}. ± is one standard error, with the bias of the time step. "
        "Occupancy is the share of time in a state's basin, from where the flow without noise would lead to it. The "
        "escape time is the mean wait to reach another state."
    )
    caption += " The limits come from the landscape, and hold only where the barriers are many times ε." * bool(land)
    parts = table(["ε", "State", "Occupancy", *limits, "Escape time", *limits], states, caption, text=[1])
    if rates:
        parts += folded("Measured rates", table(["ε", "From", "To", "Rate", *limits], rates, text=[1, 2]))
    return parts + box("note", "About these measurements", [*measured.problems, *measured.notes])


def _formulas(land: Landscape | None, measured: Measurement, eps: float) -> tuple[list[str], list[list[str]]]:
    """The occupancies and the rates."""
    blank = [UNKNOWN] * len(measured.states)
    if land is None or measured.interpretation == STRATONOVICH:
        return blank, [blank] * len(blank)
    rates = land.rates(eps, "a-type" if measured.interpretation == A_TYPE else "ito")[0]
    shares = land.occupancy(eps)[0]
    if measured.interpretation != A_TYPE:
        shares = shares * 0 + stationary(rates[None])[0]  # unknown where the states are not all connected
    return [percent(share) for share in shares.tolist()], [[number(rate) for rate in row] for row in rates.tolist()]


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
    ours = (
        "Here the noise comes from counting molecules, so Itô is the one that describes the reactions."
        if land.noise == "reactions"
        else "If your equations are the mechanism and you added the noise to them, that is Itô."
    )
    return paragraph(
        Html(
            "<strong>A-type or Itô?</strong> To predict an experiment, or to match an ordinary simulation of these "
            "equations, use Itô. {} To ask what this landscape implies at large noise, use A-type: it adds a "
            "drift, proportional to ε, that keeps the population at exp(−φ/ε) at any noise. The two share their "
            "barriers, so at small noise their rates differ by a constant factor, which can be large in a network. "
            "<code>torchscape measure DIR --interpretation NAME</code> measures either."
        ).format(ours)
    )
