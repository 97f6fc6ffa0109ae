"""What a landscape says, in plain sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from numpy.typing import ArrayLike

from torchscape.action.results import UNCONVERGED
from torchscape.common.text import counted
from torchscape.potential.data import State
from torchscape.potential.result import Landscape
from torchscape.report.markup import Html, box, heading, listing, number, points_made
from torchscape.report.routes import easiest, saved_sensitivities
from torchscape.report.style import process_name, state_looks
from torchscape.report.tables.answers import shares_and_times, written
from torchscape.report.tables.measurement import which_interpretation
from torchscape.report.tables.sampling import verdict_sentence
from torchscape.sampling.answers import FORMULA, MEASURED, NEGLIGIBLE, Answers, answers, shown_interpretations
from torchscape.sampling.results import Measurement
from torchscape.validation.verdicts import BY_ROUTES, DISAGREES, Validation, judged_states

_MOST_STATES = 3


def findings(
    land: Landscape,
    checks: Sequence[Validation] = (),
    eps: ArrayLike | None = None,
    measurements: Sequence[Measurement] = (),
    interpretation: str | None = None,
) -> Html:
    """The opening of a report: the name, whatever is wrong, the answers, and what to bear in mind.

    Args:
        checks, measurements: What `validate` and `measure` returned for this landscape.
        eps: Noise strengths; by default the landscape's own.
        interpretation: The process that leads; by default as in `answers`.

    >>> html = tables.findings(land, [check], measurements=[measured])
    """
    disagreements = [
        trial.reason if trial.state else f"At ε = {number(trial.eps)}: {trial.reason}"
        for check in checks
        for trial in check.trials
        if trial.verdict == DISAGREES
    ]
    labels = {state.id: state.label for state in land.states}
    if not any(trial.method == BY_ROUTES for check in checks for trial in check.trials):
        disagreements += [cut.described(labels) for measured in measurements[:1] for cut in measured.shortcuts]
    readings = shown_interpretations(land, measurements, interpretation) if len(labels) > 1 and land.skeleton else []
    found = [answers(land, measurements, eps, interpretation=reading) for reading in readings]
    points = {
        "States": _states(land),
        **(_at_noise(land, found[0]) if found else {}),
        "Stability": _stability(land),
        "Transitions": _transitions(land),
        "Parameters": _parameters(land),
        "Trust": _trust(land, checks),
    }
    notes = [
        note for each in measurements if each.interpretation in readings[:1] or not readings[1:] for note in each.notes
    ]
    notes += [each.curl for each in measurements if each.curl in each.notes]  # what a fitted Q may be off by
    return (
        heading(land.name, land.description)
        + box("problem", "This landscape is incomplete. All that follows is provisional.", land.problems)
        + box("problem", "Simulation disagrees with this landscape.", disagreements)
        + points_made(points)
        + Html().join(shares_and_times(each, whole=True) for each in found)
        + (which_interpretation(land, measurements) if len(labels) > 1 else Html())
        + box("note", "Bear in mind", [*dict.fromkeys(notes), *land.notes])
    )


def _chips(land: Landscape, states: Sequence[State]) -> Html:
    looks = state_looks(land)
    return listing([looks[state.id].chip for state in states])


def _slack(land: Landscape) -> float:
    """Differences below this are within the errors of the barriers."""
    solved = [barrier for barrier in land.barriers if barrier.status != UNCONVERGED]
    return 2 * sum(barrier.error + 1e-12 * barrier.action for barrier in solved)


def _states(land: Landscape) -> Iterator[str]:
    if land.skeleton is None:
        yield Html("The table names {}: {}.").format(counted(len(land.states), "state"), _chips(land, land.states))
        return
    size, cycles = counted(len(land.variables), "variable"), land.skeleton.cycles
    kinds = [(len(land.states) - len(cycles), "stable point"), (len(cycles), "limit cycle")]
    if not land.states:
        yield f"The search found no stable point and no limit cycle in this model of {size}."
        return
    found = " and ".join(counted(*kind) for kind in kinds if kind[0])
    yield Html("The search found {} in {}: {}.").format(found, size, _chips(land, land.states))
    looks = state_looks(land)
    for cycle in cycles[:3]:
        yield Html("{} oscillates with period {}.").format(looks[cycle.id].chip, number(cycle.period, 5))


def _stability(land: Landscape) -> Iterator[str]:
    known = sorted((s for s in land.states if s.potential is not None), key=lambda s: s.potential or 0)
    if len(known) < len(land.states):
        yield "The states are not all connected, so it is not known which is the most stable."
    elif len(known) > 1:
        lowest = [state for state in known if (state.potential or 0) <= _slack(land)]
        if len(lowest) == 1:
            yield _chips(land, lowest) + " has the lowest potential, so it is the most stable at small noise."
        else:
            most = "same" if len(lowest) == len(known) else "lowest"
            yield _chips(land, lowest) + f" have the {most} potential, within the errors."
        if higher := known[len(lowest) :]:
            yield Html("Next is {}, higher by {}.").format(_chips(land, higher[:1]), number(higher[0].potential))


def _transitions(land: Landscape) -> Iterator[str]:
    looks, routes = state_looks(land), list(easiest(land).values())
    if not routes:
        return

    def route(position: int) -> Html:
        barrier = routes[position]
        height = number(barrier.action, 4) + " (unconverged)" * (barrier.status == UNCONVERGED)
        ends = looks[barrier.source].chip, looks[barrier.target].chip
        return Html("from {} to {}, over a barrier of {}").format(*ends, height)

    ties = sum(barrier.action - routes[0].action <= _slack(land) for barrier in routes)
    if 1 < ties == len(routes):
        every = "Both transitions" if ties == 2 else f"All {ties} transitions"
        yield f"{every} cross a barrier of {number(routes[0].action, 4)}."
        return
    yield Html("The easiest is {}{}.").format(route(0), f", level with {counted(ties - 1, 'other')}" * (ties > 1))
    if len(routes) > 1:
        yield Html("{} is {}.").format("The other" if len(routes) == 2 else f"The hardest of {len(routes)}", route(-1))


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
    ranked = [pair for pair in slopes.ranking() if pair[1] > 0][:3] if slopes else []
    if ranked:
        names = listing([Html("<em>{}</em>").format(name) for name, _ in ranked])
        first = Html("<em>{}</em>").format(ranked[0][0]) if len(ranked) > 1 else "it"
        yield Html("The barriers depend most on {}.").format(names)
        yield Html("A change of 1% in {} shifts one by {}.").format(first, number(ranked[0][1] / 100, 2))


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
    if land.states and not checks:
        yield "The barriers have not been checked by simulation."
