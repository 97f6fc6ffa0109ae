"""What a landscape says, in plain sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from numpy.typing import ArrayLike

from torchscape.action.results import UNCONVERGED
from torchscape.arguments import as_eps
from torchscape.potential.result import Landscape, State
from torchscape.report.markup import Html, box, heading, listing, number, percent, points_made
from torchscape.report.routes import easiest, saved_sensitivities
from torchscape.report.style import state_looks
from torchscape.report.tables.measurement import measurement, share_with_error, walkers_name, which_interpretation
from torchscape.report.tables.sampling import verdict_sentence, with_error
from torchscape.sampling.results import Measurement
from torchscape.text import counted
from torchscape.validation.verdicts import BY_ROUTES, DISAGREES, Validation, judged_states

_MOST_STATES = 3


def findings(
    land: Landscape,
    checks: Sequence[Validation] = (),
    eps: ArrayLike | None = None,
    measurements: Sequence[Measurement] = (),
) -> Html:
    """The opening of a report: the name, whatever is wrong, the answers, and what to bear in mind.

    Args:
        checks, measurements: What `validate` and `measure` returned for this landscape.
        eps: Noise strengths; by default the landscape's own.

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
    levels, measurements = land.eps if eps is None else as_eps(eps), measurements if len(labels) > 1 else ()
    answers = {
        "States": _states(land),
        **_measured(land, measurements),
        "Stability": _stability(land),
        "Transitions": _transitions(land),
        "Noise": _noise(land, [level for level in levels if not any(level in m.eps for m in measurements)]),
        "Parameters": _parameters(land),
        "Trust": _trust(land, checks),
    }
    return (
        heading(land.name, land.description)
        + box("problem", "This landscape is incomplete. All that follows is provisional.", land.problems)
        + box("problem", "Simulation disagrees with this landscape.", disagreements)
        + points_made(answers)
        + Html().join(measurement(measured, land) for measured in measurements)
        + (which_interpretation(land, measurements) if len(labels) > 1 else Html())
        + box("note", "Bear in mind", land.notes)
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


def _measured(land: Landscape, measurements: Sequence[Measurement]) -> dict[str, list[str]]:
    """What holds at the least and the greatest noise that was measured."""
    found, looks = {}, state_looks(land)
    for measured in measurements[:1]:
        for eps in sorted({min(measured.eps), max(measured.eps)}):
            e = measured.eps.index(eps)
            order = measured.occupancy[e].nan_to_num(0).argsort(descending=True, stable=True).tolist()[:_MOST_STATES]
            found[f"At ε = {number(eps)}"] = said = list[str]()
            for i in order:
                share, time = float(measured.occupancy[e, i]), float(measured.escape_time[e, i])
                held = f"holds {share_with_error(share, float(measured.occupancy_error[e, i]))} of the population"
                lasts = f"lasts {with_error(time, float(measured.escape_time_error[e, i]))} time units on average"
                facts = [held] * (not math.isnan(share))
                facts += [] if math.isnan(time) else ["is never left"] if math.isinf(time) else [lasts]
                said += [looks[measured.states[i]].chip + f" {' and '.join(facts)}."] if facts else []
            said += [f"Measured with {walkers_name(measured)}."] if said else []
    return found


def _noise(land: Landscape, eps: Sequence[float]) -> Iterator[str]:
    """From the formulas, for noise strengths that were not measured."""
    ends = sorted({min(eps), max(eps)}) if eps else []
    shares = land.occupancy(ends) if ends and len(land.states) > 1 else None
    if shares is None or shares.isnan().any():
        return
    yield "These shares come from the small-noise formula, and were not measured."
    for level, row in zip(ends, shares.tolist(), strict=True):
        leaders = [state for state, share in zip(land.states, row, strict=True) if share > 0.999 * max(row)]
        verb = "holds" if len(leaders) == 1 else "each hold"
        wider = min(state.potential or 0 for state in leaders) > _slack(land)
        yield Html("At ε = {}, {} {} {} of the population{}.").format(
            number(level), _chips(land, leaders), verb, percent(max(row)), ", by having a wider well" * wider
        )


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
        yield Html("The barriers out of {} remain unchecked.").format(_chips(land, left))
    if land.states and not checks:
        yield "The barriers have not been checked by simulation."
