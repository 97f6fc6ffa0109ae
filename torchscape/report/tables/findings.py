"""What a landscape says, in plain sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from numpy.typing import ArrayLike

from torchscape.action.results import UNCONVERGED
from torchscape.common.text import counted
from torchscape.potential.data import State
from torchscape.potential.result import Landscape
from torchscape.potential.wording import Wording, plain_notes, slope_notes, telling_parameters
from torchscape.report.markup import Html, box, folded, heading, listing, number, paragraph, points_made
from torchscape.report.routes import saved_sensitivities
from torchscape.report.style import process_name, state_looks
from torchscape.report.tables.answers import shares_and_times, written
from torchscape.report.tables.measurement import which_interpretation
from torchscape.report.tables.sampling import verdict_sentence
from torchscape.sampling.answers import (
    FORMULA,
    MEASURED,
    NEGLIGIBLE,
    Answers,
    answers,
    shown_interpretations,
    unequal_shares,
)
from torchscape.sampling.results import Measurement, notes_beside_errors
from torchscape.validation.verdicts import BY_ROUTES, DISAGREES, Validation, judged_states

_MOST_STATES = 3


def headline(land: Landscape, checks: Sequence[Validation] = (), measurements: Sequence[Measurement] = ()) -> Html:
    """The opening of a report: the name, whatever is wrong, and three sentences on the states and their stability.

    `checks` and `measurements` are what `validate` and `measure` returned for this landscape.

    >>> html = tables.headline(land, [check], [measured])
    """
    disagreements = [
        trial.reason if trial.state else f"At ε = {number(trial.eps)}: {trial.reason}"
        for check in checks
        for trial in check.trials
        if trial.verdict == DISAGREES
    ]
    labels, looks = {state.id: state.label for state in land.states}, state_looks(land)
    if not any(trial.method == BY_ROUTES for check in checks for trial in check.trials):
        disagreements += [cut.described(labels) for measured in measurements[:1] for cut in measured.shortcuts]
    sentences = Wording(land, lambda id: looks[id].chip, Html, number).sentences()
    return (
        heading(land.name, land.description)
        + box("problem", "This landscape is incomplete. All that follows is provisional.", land.problems)
        + box("problem", "Simulation disagrees with this landscape.", disagreements)
        + paragraph(Html(" ").join(sentences), "lead")
    )


def key_numbers(
    land: Landscape,
    checks: Sequence[Validation] = (),
    eps: ArrayLike | None = None,
    measurements: Sequence[Measurement] = (),
    interpretation: str | None = None,
) -> Html:
    """What follows the picture in a report: the shares and times, the parameters, and what to bear in mind.

    `checks`, `eps`, `measurements` and `interpretation` are as for `findings`.

    >>> html = tables.key_numbers(land, measurements=[measured])
    """
    several = len(land.states) > 1
    readings = shown_interpretations(land, measurements, interpretation) if several and land.skeleton else []
    found = [answers(land, measurements, eps, interpretation=reading) for reading in readings]
    points = {
        **(_at_noise(land, found[0]) if found else {}),
        "Unequal shares": [process_name(unequal_shares(land, each).replace("eps", "ε")) for each in found[:1]],
        "Parameters": _parameters(land),
        "Trust": _trust(land, checks),
    }
    own = [each for each in measurements if each.interpretation in readings[:1] or not readings[1:]]
    notes = [note for each in own for note in notes_beside_errors(each)]
    tables = [shares_and_times(each, whole=True, remedy=each is found[0]) for each in found]
    if len(tables) < 2 or tables[1]:  # what a fitted Q may be off by
        notes += [each.curl for each in measurements if each.curl in each.notes]
    return (
        points_made(points)
        + Html().join(tables)
        + (folded("A-type or Itô?", which_interpretation(land, measurements)) if several and land.skeleton else Html())
        + box("note", "Bear in mind", [*notes, *plain_notes(land)])
    )


def findings(
    land: Landscape,
    checks: Sequence[Validation] = (),
    eps: ArrayLike | None = None,
    measurements: Sequence[Measurement] = (),
    interpretation: str | None = None,
) -> Html:
    """`headline` and `key_numbers` together.

    Args:
        checks, measurements: What `validate` and `measure` returned for this landscape.
        eps: Noise strengths; by default the landscape's own.
        interpretation: The process that leads; by default as in `answers`.

    >>> html = tables.findings(land, [check], measurements=[measured])
    """
    return headline(land, checks, measurements) + key_numbers(land, checks, eps, measurements, interpretation)


def _chips(land: Landscape, states: Sequence[State]) -> Html:
    looks = state_looks(land)
    return listing([looks[state.id].chip for state in states])


def _at_noise(land: Landscape, found: Answers) -> dict[str, list[str]]:
    """The fullest states at the least and the greatest noise whose shares were measured, or else are known."""
    bases = [{share.basis for share in shares} for shares in found.shares]
    rows = [e for e, own in enumerate(bases) if own == {MEASURED}] or [
        e for e, own in enumerate(bases) if FORMULA in own
    ]
    points, looks, process = {}, state_looks(land), process_name(found.process)
    for e in sorted({pick(rows, key=found.eps.__getitem__) for pick in (min, max) if rows}, key=found.eps.__getitem__):
        known = [i for i, share in enumerate(found.shares[e]) if share.basis in (MEASURED, FORMULA)]
        points[f"At ε = {number(found.eps[e])}"] = said = [
            f"{process}, {'measured' if bases[e] == {MEASURED} else 'by the small-noise formula'}:"
        ]
        order = sorted(known, key=lambda i: -found.shares[e][i].log_value)[:_MOST_STATES]
        for i in order[:1] + [i for i in order[1:] if found.shares[e][i].value > NEGLIGIBLE]:
            share, time = found.shares[e][i], found.escape_times[e][i]
            lasts = "is never left" if time.log_value == math.inf else f"lasts {written(time)} time units on average"
            held = f" holds {written(share, share=True)} of the population"
            said.append(looks[found.states[i]].chip + held + f" and {lasts}" * (time.basis == share.basis) + ".")
    return points


def _parameters(land: Landscape) -> Iterator[str]:
    slopes = saved_sensitivities(land)
    ranked = telling_parameters(land, slopes)[:3]
    if ranked:
        names = listing([Html("<em>{}</em>").format(name) for name, _ in ranked])
        first = Html("<em>{}</em>").format(ranked[0][0]) if len(ranked) > 1 else "it"
        yield Html("The barriers depend most on {}.").format(names)
        yield Html("A change of 1% in {} shifts one by {}.").format(first, number(ranked[0][1] / 100, 2))
        yield from slope_notes(slopes)


def _trust(land: Landscape, checks: Sequence[Validation]) -> Iterator[str]:
    if land.skeleton is None:
        yield "The barriers are taken as given. With no equations, they cannot be checked."
        return
    failed = sum(barrier.status == UNCONVERGED for barrier in land.barriers)
    if failed:
        yield f"{failed} of {counted(len(land.barriers), 'barrier')} did not converge."
    elif land.barriers:
        worst = max((b.error / b.action for b in land.barriers if b.action > 0), default=math.nan)
        yield f"Every barrier converged; the largest relative error is estimated at {number(worst, 1)}."
    yield from map(verdict_sentence, checks)
    judged = judged_states([trial for check in checks for trial in check.trials])
    leaving = {barrier.source for barrier in land.barriers if barrier.target not in (None, barrier.source)}
    due = leaving.union(*(check.unchecked for check in checks))
    if checks and (left := [state for state in land.states if state.id in due - judged]):
        yield Html("The barriers out of {} remain unchecked: <code>torchscape validate</code> tries harder.").format(
            _chips(land, left)
        )
    if land.barriers and not checks:
        yield "The barriers have not been checked by simulation."
