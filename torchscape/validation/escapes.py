"""The check by escape times, which needs no Q and no mixing, but holds for small noise only.

Each barrier is estimated twice: from the rate and its prefactor, and from how the rate changes between two noise
strengths. A wrong barrier moves both estimates the same way. A finite-noise correction to the prefactor moves them
apart, and a wrong constant moves only the first, so neither is taken for a wrong barrier.
"""

import math

from torchscape.sampling.steps import spread_over
from torchscape.sampling.summary import crossings
from torchscape.validation.experiment import FEWEST_WALKERS, SETTLING, Experiment, Validator
from torchscape.validation.judge import RESOLUTION, Gap, at_worst_inconclusive, listed
from torchscape.validation.predictions import Escape, escape_time, escapes, log_escape_rates, step_bias_of_rates
from torchscape.validation.verdicts import AGREES, BY_ESCAPES, DISAGREES, INCONCLUSIVE, Comparison, Trial

LEAST_RARITY = 3.5
_HOTTER = 1.5
_FEWEST_ESCAPES, _ENOUGH_ESCAPES = 60, 3000
_ALLOWANCE = 0.04  # of the barrier
_UNKNOWN_POWER = 0.6  # of eps in a prefactor that is not known
_STEP_TOLERANCE, _MOST_BIAS = 0.005, 0.05  # in the variances, and in the rates


def by_escapes(validator: Validator, eps: float) -> Trial:
    expected = escapes(validator, eps)
    rare = {number: escape for number, escape in expected.items() if escape.barrier >= LEAST_RARITY * eps}
    if not rare:
        cause = f"No barrier is {LEAST_RARITY:g} times eps" if expected else "No converged barrier joins two states"
        remedy = ", and escape times follow the barriers only at smaller noise." if expected else "."
        return validator.trial(eps, BY_ESCAPES, INCONCLUSIVE, cause + remedy)
    validator.progress(f"Choosing the step at eps = {eps:.3g}")
    dt = validator.step(eps, _STEP_TOLERANCE)
    costs = {number: _cost(validator, eps, dt, escape) for number, escape in rare.items()}
    chosen = {number: rare[number] for number in _affordable(costs, validator.seconds / 2)}
    if not chosen:
        least = min(rare.values(), key=lambda escape: -escape.log_rate)
        reason = f"Too few crossings can be simulated: the lowest barrier is {least.barrier / eps:.3g} times eps."
        return validator.trial(
            eps, BY_ESCAPES, INCONCLUSIVE, f"{reason} {validator.shortfall(2 * min(costs.values()))}".strip()
        )

    cool = _run(validator, eps, dt, chosen, 0.7 * validator.seconds)
    if reason := cool.losses():
        return cool.concluded(BY_ESCAPES, INCONCLUSIVE, reason, [])
    dt = cool.level.dt
    hotter = {number: escape for number, escape in escapes(validator, _HOTTER * eps).items() if number in chosen}
    hot = _run(validator, _HOTTER * eps, dt, hotter, 0.3 * validator.seconds)
    logs = list(zip(*log_escape_rates(cool), *log_escape_rates(hot), strict=True))
    pairs = [pair for i in chosen for pair in _compare(validator, eps, i, chosen[i], hotter[i], logs[i])]
    return cool.concluded(BY_ESCAPES, *_verdict(pairs, cool, [*chosen.values()]), pairs)


def _schedule(validator: Validator, escape: Escape) -> tuple[float, float]:
    """The burn-in and the whole time. Walkers that have left are of no more use, so most should not have."""
    wait = math.exp(min(-escape.log_rate, 700))
    burn_in = min(SETTLING / 2 / validator.sampler.slowest, wait / 2)
    return burn_in, burn_in + min(wait / 2, 20 * burn_in)


def _cost(validator: Validator, eps: float, dt: float, escape: Escape, count: int = _FEWEST_ESCAPES) -> float:
    burn_in, time = _schedule(validator, escape)
    walkers = 2 * count * math.exp(min(-escape.log_rate, 300)) / (time - burn_in)
    return validator.cost(eps, dt, time, max(FEWEST_WALKERS, int(walkers)))


def _affordable(costs: dict[int, float], seconds: float) -> list[int]:
    """The states share the walkers equally, so the dearest sets the cost of all."""
    order = sorted(costs, key=costs.__getitem__)
    return [number for rank, number in enumerate(order, 1) if rank * costs[number] <= seconds]


def _run(validator: Validator, eps: float, dt: float, chosen: dict[int, Escape], seconds: float) -> Experiment:
    slowest = min(chosen.values(), key=lambda escape: escape.log_rate)
    start = spread_over(tuple(validator.sampler.cores[number] for number in chosen))
    wanted = len(chosen) * _cost(validator, eps, dt, slowest, _ENOUGH_ESCAPES)
    for step in (dt, dt / 2, dt / 5):
        run = Experiment(
            validator, eps, step, *_schedule(validator, slowest), min(seconds / 3, wanted * dt / step / 2), start=start
        )
        if not step_bias_of_rates(run)[list(chosen)].max() > _MOST_BIAS or 3 * run.seconds > seconds:
            break
        seconds -= run.seconds
    fewest = int(crossings(run.pairs).sum(1)[list(chosen)].min())
    run.extend(min(seconds - run.seconds, run.seconds / 1.5 * (_ENOUGH_ESCAPES / max(fewest, 1) - 1)))
    return run


def _compare(
    validator: Validator, eps: float, number: int, cool: Escape, hot: Escape, logs: tuple[float, ...]
) -> list[Comparison]:
    log_rate, error, hot_log_rate, hot_error = logs
    slower, barrier, span = cool.log_rate - log_rate, cool.barrier, eps / (1 - 1 / _HOTTER)
    direct = Gap(eps * slower, eps * error, _ALLOWANCE * barrier)
    slope = Gap(span * (slower - hot.log_rate + hot_log_rate), span * math.hypot(error, hot_error), direct.allowance)
    resolution = RESOLUTION * barrier
    if not cool.prefactor_known:
        best = slope._replace(allowance=slope.allowance + _UNKNOWN_POWER * span * math.log(_HOTTER))
        verdict = best.verdict(2 * resolution)
    elif direct.verdict(resolution) != DISAGREES:
        best, verdict = direct, direct.verdict(resolution)
    elif slope.verdict(resolution) == DISAGREES and slope.size * direct.size > 0:
        best, verdict = direct, DISAGREES
    else:
        best, verdict = slope, AGREES if slope.verdict(resolution) == AGREES else INCONCLUSIVE
    verdict = verdict if cool.asymptotic else at_worst_inconclusive(verdict)
    state, by_slope = validator.land.states[number], best is not direct
    subject = state.label + " (by the slope in 1 / eps)" * by_slope
    return [
        Comparison("barrier", subject, state.id, barrier, barrier + best.size, best.error, verdict),
        escape_time(validator, number, cool, log_rate, error, None if by_slope else verdict),
    ]


def _verdict(pairs: list[Comparison], run: Experiment, expected: list[Escape]) -> tuple[str, str]:
    barriers, times = pairs[::2], pairs[1::2]
    for verdict in (DISAGREES, AGREES):
        if rows := [row for row, pair in enumerate(barriers) if pair.verdict == verdict]:
            reason = listed([barriers[row] for row in rows])
            if off := [times[row] for row in rows if times[row].verdict is None and times[row].predicted > 0]:
                reason += f" The prefactor does not hold at this noise. {listed(off)}"
            return verdict, reason
    if bent := [time for time, escape in zip(times, expected, strict=True) if not escape.asymptotic]:
        known = [time for time in bent if time.predicted > 0]
        return INCONCLUSIVE, (
            f"{listed(known) if known else ''} The formula of the rate need not hold here: the noise bends the "
            "flow too much, or the well is not quadratic. Try a smaller eps."
        ).strip()
    if all(not pair.error <= 0.02 * pair.predicted for pair in barriers):
        if step_bias_of_rates(run).max() > _MOST_BIAS:
            return INCONCLUSIVE, f"The step {run.level.dt:.2g} biases the rates too much to tell. Raise the effort."
        return INCONCLUSIVE, f"Too few crossings ({int(crossings(run.pairs).sum()):,}) to tell. Raise the effort."
    return INCONCLUSIVE, (
        f"{listed(times)} The gap does not behave as a wrong barrier would, but as a prefactor does at finite noise. "
        "Try a smaller eps with more effort."
    )
