"""The check of a state's barrier by the slope of ln(escape time) in 1 / eps, which needs no prefactor and no Q.

The escape time is measured at noise strengths that halve. At finite noise the slope differs from the barrier, by a
part that falls with eps, so the change from one slope to the next bounds what is left of it.
"""

import math
from typing import NamedTuple

from torchscape.common import deadline
from torchscape.potential.rates.formulas import channel_rates
from torchscape.potential.result import Landscape
from torchscape.sampling.escapes.campaign import Campaign
from torchscape.sampling.escapes.estimates import ESCAPE, LOSS
from torchscape.sampling.escapes.exits import Exits
from torchscape.sampling.escapes.schedule import run_campaigns
from torchscape.sampling.integrator import STRATONOVICH
from torchscape.validation.judge import SIGMAS, described, rounded
from torchscape.validation.verdicts import (
    AGREES,
    BY_ESCAPES,
    BY_ROUTES,
    DISAGREES,
    INCONCLUSIVE,
    Comparison,
    Trial,
    Verdict,
)

_RARITIES = (12, 24, 48, 96)  # the barrier over eps
_ERRORS, _MOST_ERROR = (0.15, 0.15, 0.25, 0.3), 0.5  # of the escape times
# With fewer seconds than this for a state, two rough times are worth more than one good one.
_SCARCE, _ROUGH_ERROR, _ROUGH_ROUNDS = 15, 0.25, 0.5
RESOLUTION, _ALLOWANCE = 0.1, 0.04  # shares of the barrier


class _Point(NamedTuple):
    eps: float
    time: float
    error: float  # relative


def formula_escape_time(land: Landscape, source: int, eps: float, interpretation: str) -> float:
    """The small-noise formula; NaN where a way out that matters has no prefactor."""
    name = land.states[source].id
    rows = [row for row, b in enumerate(land.barriers) if b.source == name != b.target and b.status != "relayed"]
    if not rows or interpretation == STRATONOVICH:
        return math.nan
    channels = channel_rates(land, eps, interpretation)
    logs, known = channels.log_rate[0, rows], channels.prefactor_known[rows]
    return float((-logs[known].logsumexp(0)).exp()) if logs.softmax(0)[~known].sum() < 0.01 else math.nan


def by_escapes(exits: Exits, source: int, seconds: float) -> list[Trial]:
    """The trial of a state's lowest barrier, then one for each barrier that walkers found a way under."""
    state, barrier, reading = exits.land.states[source], exits.lowest(source), exits.sampler.integrator.interpretation

    def unchecked(reason: str) -> list[Trial]:
        return [Trial(min(exits.land.eps), reading, BY_ESCAPES, INCONCLUSIVE, reason, state=state.id)]

    if math.isinf(barrier):
        return unchecked(f"The landscape has no barrier out of {state.label}.")
    if exits.network.absorbing[source]:
        return unchecked(f"The noise vanishes at {state.label}, so walkers never leave it.")
    if deadline.expired():
        return unchecked(f"The time limit passed before {state.label} was checked.")
    routes = exits.routes(source, barrier / _RARITIES[0])
    shortcuts = [shortcut for shortcut in exits.shortcuts if shortcut.source == state.id]
    trials = [_by_slope(exits, source, routes[0].action if routes else barrier, seconds)]
    labels = {other.id: other.label for other in exits.land.states}
    for cut in shortcuts:
        pair = Comparison(
            "barrier", f"{state.label} to {labels[cut.target]}", state.id, cut.barrier, cut.action, 0.0, DISAGREES
        )
        trials.append(
            Trial(trials[0].eps, reading, BY_ROUTES, DISAGREES, cut.described(labels), (pair,), state=state.id)
        )
    return trials


def _by_slope(exits: Exits, source: int, height: float, seconds: float) -> Trial:
    """`height` is the action of the cheapest route known, which sets the noise strengths."""
    state, barrier, reading = exits.land.states[source], exits.lowest(source), exits.sampler.integrator.interpretation
    points, verdict, why, walkers, crossings, dt = list[_Point](), INCONCLUSIVE, "", 0, 0, 0.0
    undercut = height < barrier and any(shortcut.source == state.id for shortcut in exits.shortcuts)
    least_error, rounds = (_ROUGH_ERROR, _ROUGH_ROUNDS) if seconds < _SCARCE else (0, 1)
    for rarity, error in zip(_RARITIES, (max(each, least_error) for each in _ERRORS), strict=True):
        eps = float(f"{height / rarity:.3g}")
        exits.progress(f"Measuring the escape from {state.label} at eps = {eps:.3g}")
        campaign = Campaign.of_one(exits, source, eps, error)
        campaign.fewest_rounds = rounds
        run_campaigns([campaign], error, seconds if points else seconds / 3)  # one time is of no use without the next
        (run,), found = campaign.experiments, campaign.estimate()
        rate, doubt = float(found.value[source, ESCAPE]), float(found.error[source, ESCAPE])
        seconds, walkers, crossings = seconds - run.seconds, walkers + run.walkers, crossings + run.crossings
        if found.value[source, LOSS] > rate and not exits.network.edges[source, -1]:
            why = (
                f"At eps = {eps:.3g}, most walkers from {state.label} blow up, or reach a pole or the edge of the "
                "equations' domain, before they reach another state. No barrier describes that."
            )
            break
        if not 0 < doubt < _MOST_ERROR * rate:
            cause = run.failure or campaign.stopped or "too few walkers left"
            why = f"At eps = {eps:.3g}, {cause}. More effort may help."
            break
        points.append(_Point(eps, 1 / rate, doubt / rate))
        # A cheaper route is a reason in itself to believe a lower slope.
        verdict, dt = _verdict(points, barrier, height if undercut else None), run.dt / run.refinement
        if verdict != INCONCLUSIVE:
            break
    pairs = [
        Comparison(
            "escape time",
            state.label,
            state.id,
            formula_escape_time(exits.land, source, eps, reading),
            time,
            time * error,
            None,
            eps,
        )
        for eps, time, error in points
    ]
    reason = f"The barrier of {state.label} has no measured slope."
    if len(points) > 1:
        pairs.insert(0, Comparison("barrier", state.label, state.id, barrier, *_slope(*points[-2:]), verdict))
        span = " to ".join(rounded(point.eps, 3) for point in points[-2:])
        reason = f"{described(pairs[:1])[:-1]}, by the slope from eps = {span}."
    if verdict == INCONCLUSIVE:
        reason += f" {why}" if why else " The slope has not settled at the least noise tried."
    eps = points[-1].eps if points else eps
    return Trial(
        eps,
        reading,
        BY_ESCAPES,
        verdict,
        reason,
        tuple(pairs),
        None,
        walkers,
        dt=dt,
        crossings=crossings,
        state=state.id,
    )


def _slope(hot: _Point, cool: _Point) -> tuple[float, float]:
    span = 1 / cool.eps - 1 / hot.eps
    return math.log(cool.time / hot.time) / span, math.hypot(hot.error, cool.error) / span


def _verdict(points: list[_Point], barrier: float, cheaper: float | None) -> Verdict:
    if len(points) < 2:
        return INCONCLUSIVE
    slope, error = _slope(*points[-2:])
    if abs(slope - barrier) + 2 * error <= RESOLUTION * barrier:
        return AGREES
    unsettled = abs(slope - _slope(*points[-3:-1])[0]) if len(points) > 2 else math.inf
    unsettled = min(unsettled, abs(slope - cheaper)) if cheaper else unsettled
    return DISAGREES if abs(slope - barrier) > _ALLOWANCE * barrier + SIGMAS * error + unsettled else INCONCLUSIVE
