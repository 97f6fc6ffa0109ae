"""A fit in sentences and tables."""

import math

from torchscape.fitting.result import Fit, in_words
from torchscape.fitting.verdicts import MISFIT
from torchscape.report.markup import Html, box, flagged, heading, listing, number, points_made, table


def _span(low: float, high: float, digits: int = 3) -> str:
    return f"{number(low, digits)} to {number(high, digits)}"


def fit_findings(fit: Fit) -> Html:
    """The opening of a report on a fit."""
    verdict, cells = fit.goodness, sum(sum(map(sum, sample.counts)) for sample in fit.samples)
    data = [f"{cells:,.0f} cells, in {len(fit.samples)} conditions and times."] * bool(fit.samples)
    data += [f"Measured positions or switching times: {len(fit.readings)}."] * bool(fit.readings)
    fixed = [name for name in fit.values if name not in fit.undetermined and fit.profiles]
    pinned = [Html("They pin down {}.").format(listing(fixed, 12))] * bool(fixed)
    pinned += [Html("They leave {} undetermined.").format(listing(fit.undetermined, 12))] * bool(fit.undetermined)
    pinned += [Html("They do fix {}.").format(listing(fit.combinations))] * bool(fit.combinations)
    quality = [
        f"The deviance is {number(verdict.deviance)}, where counting would give about {number(verdict.freedom)}."
    ]
    quality += [f"The data do not reject the model (p = {number(verdict.p_value, 2)})."] * (verdict.p_value >= MISFIT)
    if not math.isnan(verdict.dispersion):
        quality.append(f"Replicates have {number(verdict.dispersion, 2)} times the variance of counting.")
    methods = f"Shares come from: {'; '.join(dict.fromkeys(sample.method for sample in fit.samples))}."
    answers = {"Data": [*data, *pinned], "Fit": quality, "Trust": [methods] * bool(fit.samples) + [fit.check]}
    problems, notes = box("problem", "Doubtful", fit.problems), box("note", "Bear in mind", fit.notes)
    return heading(fit.name, fit.model.description) + problems + points_made(answers) + notes


def fit_values(fit: Fit) -> Html:
    """Each parameter with its interval."""
    rows = [
        [name, number(fit.values[name], 4), _span(*ends, 4), flagged("undetermined") * (name in fit.undetermined)]
        for name, ends in fit.intervals.items()
    ]
    return table(["Parameter", "Value", "95% interval", ""], rows) if rows else Html()


def fit_readings(fit: Fit) -> Html:
    """The measured positions and switching times, beside those of the fit."""
    rows = [
        [r.what, in_words(r.condition), f"{number(r.value, 4)} ± {number(r.error, 2)}", number(r.expected, 4)]
        for r in fit.readings
    ]
    return table(["What", "At", "Measured", "Fitted"], rows, text=[1]) if rows else Html()


def fit_derived(fit: Fit) -> Html:
    """The barriers, steady shares and switching times of the fitted model."""
    rows = [
        [in_words(q.condition), q.kind, " → ".join(filter(None, (q.state, q.to)))]
        + [number(q.value), _span(q.low, q.high), q.basis]
        for q in fit.derived or ()
    ]
    caption = (
        "Under constant conditions, with no schedule. Intervals carry the uncertainty of the fit, to first order, and "
        "the error of the walkers. They rest on the slopes of the rate formula, and are rough where it does not hold."
    )
    return (
        table(["At", "What", "State", "Value", "95% interval", "Basis"], rows, caption, text=[1, 2, 5])
        if rows
        else Html()
    )
