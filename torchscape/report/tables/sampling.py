"""Simulations and validations as tables."""

import math

from torchscape.common.text import counted
from torchscape.report.markup import Html, box, flagged, folded, listing, number, paragraph, table
from torchscape.report.style import interpretation_name, process_name
from torchscape.sampling.results import Ensemble
from torchscape.validation.escapes import RESOLUTION
from torchscape.validation.judge import plus_minus
from torchscape.validation.verdicts import AGREES, BY_ESCAPES, DISAGREES, INCONCLUSIVE, Validation

_MOST_VARIABLES = 8
_VERBS = {AGREES: "agrees", DISAGREES: "disagrees", INCONCLUSIVE: "is inconclusive"}


def verdict_sentence(check: Validation) -> str:
    """The verdict, and no more than what it rests on."""
    of_states = [trial for trial in check.trials if trial.method == BY_ESCAPES and trial.state]
    sentences = [f"The check by simulation {_VERBS[check.verdict]}."]
    if good := sum(trial.verdict == AGREES for trial in of_states):
        which = "every state" if good == len(of_states) else f"{good} of {len(of_states)} states"
        sentences.append(f"Escape times confirm the lowest barrier out of {which} to within {RESOLUTION:.0%}.")
    levels: dict[tuple[str, str], list[str]] = {}
    for trial in check.trials:
        if not trial.state and trial.verdict != INCONCLUSIVE:
            levels.setdefault((trial.method, trial.verdict), []).append(number(trial.eps))
    for (method, verdict), eps in levels.items():
        name, where = interpretation_name(check.interpretation), listing(list(dict.fromkeys(eps)))
        sentences.append(f"By the {method} of {name} walkers it {verdict} at ε = {where}.")
    return " ".join(sentences)


def validation(check: Validation) -> Html:
    """The verdict of each trial, and the numbers that it rests on.

    >>> html = tables.validation(check)
    """
    rows, compared = [], []
    for trial in (*check.trials, *check.beside):
        judged, name = any(trial is other for other in check.trials), interpretation_name(trial.interpretation)
        verdict = _verdict(trial.verdict) if judged else "for contrast"
        rows.append([trial.method.capitalize(), number(trial.eps), name, verdict, trial.reason])
        compared += [
            [number(pair.eps or trial.eps), name, f"{pair.kind}: {pair.subject}", number(pair.predicted, 4)]
            + [
                with_error(pair.sampled, pair.error),
                _verdict(pair.verdict) if judged and pair.verdict else "not judged",
            ]
            for pair in trial.comparisons
        ]
    parts = [
        paragraph(Html("<strong>The check by simulation {}.</strong> {}").format(_VERBS[check.verdict], check.summary))
    ]
    if check.curl and check.curl not in check.summary:
        parts.append(paragraph(check.curl))
    if rows:
        parts.append(table(["By", "ε", "Walkers", "Verdict", "Why"], rows, text=[2, 3, 4]))
    if compared:
        header = ["ε", "Walkers", "Quantity", "Landscape", "Simulation", "Verdict"]
        detail = table(header, compared, "± is one standard error, with the bias of the time step.", text=[1, 2, 5])
        parts.append(folded(f"All {counted(len(compared), 'comparison')}", detail))
    return Html().join(parts)


def ensemble(runs: Ensemble) -> Html:
    names, states = runs.variables[:_MOST_VARIABLES], runs.states[:_MOST_VARIABLES]
    header = ["ε", "Time", "Step", "Lost", *(f"Mean {n}" for n in names), *(f"Share in {s}" for s in states)]
    rows = [
        [number(eps), number(runs.time[e]), number(runs.dt[e]), int(runs.lost[e])]
        + [with_error(float(runs.mean[e, i]), float(runs.mean_error[e, i])) for i in range(len(names))]
        + [with_error(float(runs.occupancy[e, i]), float(runs.occupancy_error[e, i])) for i in range(len(states))]
        for e, eps in enumerate(runs.eps)
    ]
    caption = (
        f"Measured with {counted(runs.walkers, 'walker')} ({process_name(runs.process)}). ± is one standard error."
    )
    if len(names) < len(runs.variables) or len(states) < len(runs.states):
        caption += f" At most {_MOST_VARIABLES} variables and states are shown."
    return table(header, rows, caption) + box("note", "Notes", runs.notes)


def _verdict(verdict: str) -> str:
    return flagged(verdict) if verdict == DISAGREES else verdict


def with_error(value: float, error: float) -> str:
    return plus_minus(value, error).replace("-", "−") if math.isfinite(value) and error > 0 else number(value, 4)
