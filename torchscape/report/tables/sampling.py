"""Simulations and validations as tables."""

from torchscape.report.markup import Html, box, counted, flagged, folded, listing, number, paragraph, table
from torchscape.report.style import interpretation_name
from torchscape.sampling.results import Ensemble
from torchscape.validation.verdicts import AGREES, DISAGREES, Validation

_MOST_VARIABLES = 8


def verdict_sentence(check: Validation) -> str:
    """Such as "A-type simulation agrees at ε = 0.1 and 1, and is inconclusive at ε = 5."."""
    verbs = {AGREES: "agrees", DISAGREES: "disagrees"}
    levels: dict[str, list[str]] = {}
    for trial in check.trials:
        levels.setdefault(verbs.get(trial.verdict, "is inconclusive"), []).append(number(trial.eps))
    clauses = [f"{verb} at ε = {listing(list(dict.fromkeys(eps)))}" for verb, eps in levels.items()]
    return f"{interpretation_name(check.interpretation)} simulation {', and '.join(clauses) or 'is inconclusive'}."


def validation(check: Validation) -> Html:
    """The verdict at each noise strength, and the numbers that it rests on."""
    trials = sorted((*check.trials, *check.beside), key=lambda trial: trial.eps)
    rows, compared = [], []
    for trial in trials:
        judged = any(trial is other for other in check.trials)
        where = [number(trial.eps), interpretation_name(trial.interpretation)]
        verdict = _verdict(trial.verdict) if judged else "for contrast"
        rows.append([*where, verdict, trial.reason, f"{trial.walkers:,}", f"{trial.crossings:,}"])
        compared += [
            [*where, f"{pair.kind}: {pair.subject}", number(pair.predicted, 4), _with_error(pair.sampled, pair.error)]
            + [_verdict(pair.verdict) if judged and pair.verdict else "not judged"]
            for pair in trial.comparisons
        ]
    parts = [paragraph(Html("<strong>{}</strong> {}").format(verdict_sentence(check), check.summary))]
    if check.curl and check.curl not in check.summary:
        parts.append(paragraph(check.curl))
    if rows:
        parts.append(table(["ε", "Walkers' rule", "Verdict", "Why", "Walkers", "Crossings"], rows, text=[1, 2, 3]))
    if compared:
        header = ["ε", "Walkers' rule", "Quantity", "Landscape", "Simulation", "Verdict"]
        detail = table(header, compared, "± is one standard error, with the bias of the time step.", text=[1, 2, 5])
        parts.append(folded(f"All {counted(len(compared), 'comparison')}", detail))
    return Html().join(parts)


def ensemble(runs: Ensemble) -> Html:
    names, states = runs.variables[:_MOST_VARIABLES], runs.states[:_MOST_VARIABLES]
    header = ["ε", "Time", "Step", "Lost", *(f"Mean {n}" for n in names), *(f"Share in {s}" for s in states)]
    rows = [
        [number(eps), number(runs.time[e]), number(runs.dt[e]), int(runs.lost[e])]
        + [_with_error(float(runs.mean[e, i]), float(runs.mean_error[e, i])) for i in range(len(names))]
        + [_with_error(float(runs.occupancy[e, i]), float(runs.occupancy_error[e, i])) for i in range(len(states))]
        for e, eps in enumerate(runs.eps)
    ]
    caption = f"{counted(runs.walkers, interpretation_name(runs.interpretation) + ' walker')}. ± is one standard error."
    if len(names) < len(runs.variables) or len(states) < len(runs.states):
        caption += f" At most {_MOST_VARIABLES} variables and states are shown."
    return table(header, rows, caption) + box("note", "Notes", runs.notes)


def _verdict(verdict: str) -> str:
    return flagged(verdict) if verdict == DISAGREES else verdict


def _with_error(value: float, error: float) -> str:
    return f"{number(value, 4)} ± {number(error, 2)}"
