"""The check by the steady density, which A-type walkers must give at any noise strength."""

import math

from torchscape.action.results import RELAYED
from torchscape.common import deadline
from torchscape.potential.rates.formulas import channel_rates
from torchscape.sampling.integrator import A_TYPE, ITO
from torchscape.sampling.summary import crossings, mixed, mixing_time
from torchscape.validation.experiment import FEWEST_WALKERS, SETTLING, Experiment, Reference, Validator
from torchscape.validation.histogram_match import HistogramMatch, grid_for
from torchscape.validation.judge import described
from torchscape.validation.temperature import TemperatureMatch
from torchscape.validation.verdicts import AGREES, BY_DENSITY, DISAGREES, INCONCLUSIVE, Comparison, Trial, Verdict

_MIXINGS = 7
_SAMPLING = 4  # burn-ins
_FEWEST_VISITS = 200
_FIRST_SHARE = 0.08
_STEP_TOLERANCE = 0.005
_OUT_OF_TIME = "The time limit passed before the density was checked."


def by_density(validator: Validator, eps: float, *, by_bins: bool = True) -> Trial:
    """Without comparisons where the walkers cannot be mixed. Bins are compared in at most two variables."""
    if deadline.expired():
        return validator.trial(eps, BY_DENSITY, INCONCLUSIVE, _OUT_OF_TIME)
    mixing, visit = _expected_mixing(validator, eps)
    burn_in = max(SETTLING / validator.sampler.slowest, _MIXINGS * mixing)
    time = burn_in + max(_SAMPLING * burn_in, _FEWEST_VISITS * visit / FEWEST_WALKERS)
    lowest = min((barrier.action for barrier in validator.crossable), default=math.inf)
    validator.progress(f"Choosing the step at eps = {eps:.3g}")
    # A barrier far below eps is a slight dip in the density, which a slight bias would hide.
    dt = validator.step(eps, min(_STEP_TOLERANCE, max(0.04 * lowest / eps, 0.001)))
    seconds, trial = validator.seconds, None
    for _ in range(4):
        least = 1.5 * validator.cost(eps, dt, time, FEWEST_WALKERS)
        if not least <= seconds:
            cause = "mix between the states" if mixing else "settle, as the model is stiff"
            reason = f"The run is too short for the walkers to {cause}. {validator.shortfall(least)}".strip()
            return trial or validator.trial(eps, BY_DENSITY, INCONCLUSIVE, reason)
        bins = validator.references[eps] = validator.references.get(eps) or Reference(grid_for(validator, eps, dt))
        first = min(seconds, _FIRST_SHARE * validator.seconds)
        run = Experiment(validator, eps, dt, burn_in, time, first, bins.grid)
        if deadline.expired():
            break
        if reason := run.losses():
            return run.concluded(BY_DENSITY, INCONCLUSIVE, reason, [])
        if not mixed(run.pairs):
            reason = f"The walkers have not mixed ({int(crossings(run.pairs).sum()):,} crossings). Raise the effort."
            trial = run.concluded(BY_DENSITY, INCONCLUSIVE, reason, [])
            burn_in, time = 3 * burn_in, 4 * time
        else:
            trial, biased = _matched(run, seconds, by_bins)
            if not biased:
                break
            dt /= 2
        seconds -= run.seconds
    return trial or validator.trial(eps, BY_DENSITY, INCONCLUSIVE, _OUT_OF_TIME)


def _expected_mixing(validator: Validator, eps: float) -> tuple[float, float]:
    """The time in which the states mix, and the time that one walker takes to visit the rarest of them."""
    land = validator.land
    number = {state.id: position for position, state in enumerate(land.states)}
    if len(number) == 1:
        return 0.0, 0.0
    channels = channel_rates(land, eps, A_TYPE if validator.interpretation == A_TYPE else ITO)
    # A missing prefactor is guessed from the wells' relaxation.
    each = (
        channels.log_rate[0].exp() * (validator.sampler.slowest / (2 * math.pi)) ** (~channels.prefactor_known).double()
    )
    matrix = each.new_zeros((len(number), len(number)))
    for barrier, rate in zip(land.barriers, each.nan_to_num(0), strict=True):
        if barrier.target and barrier.target != barrier.source and barrier.status != RELAYED:
            matrix[number[barrier.source], number[barrier.target]] += rate
    visits = float((land.occupancy(eps)[0] * matrix.sum(1)).min())
    return mixing_time(matrix), 1 / visits if visits > 0 else math.inf


def _matched(run: Experiment, seconds: float, by_bins: bool) -> tuple[Trial, bool]:
    """The trial, after more walkers where they help, and whether a shorter step is needed instead."""
    validator = run.validator
    match = HistogramMatch(run) if by_bins and validator.sampler.integrator.model.size <= 2 else TemperatureMatch(run)
    found = match.compare()
    for _ in range(2):
        if found.biased or not run.extend(min(seconds - run.seconds, run.seconds * (found.shortfall**2 - 1))):
            break
        found = match.compare()
    verdict, reason = _verdict(validator, found.comparisons)
    return run.concluded(BY_DENSITY, verdict, reason, found.comparisons, density=found.density), found.biased


def _verdict(validator: Validator, pairs: list[Comparison]) -> tuple[Verdict, str]:
    if not pairs:
        return INCONCLUSIVE, "Too few paths converge where the walkers are, so phi is not known there."
    whole, *barriers = pairs
    shape = (
        f"-eps ln density differs from phi by {whole.sampled:.2g} (rms)."
        if whole.kind == "density"
        else f"The walkers' spread gives eps = {whole.sampled:.3g} ± {whole.error:.1g}."
    )
    wrong, right = ([pair for pair in barriers if pair.verdict == verdict] for verdict in (DISAGREES, AGREES))
    if wrong or whole.verdict == DISAGREES:
        expected = (
            "" if validator.interpretation == A_TYPE else " Only A-type walkers are bound to follow phi at this noise."
        )
        return DISAGREES, f"{shape} {described(wrong) if wrong else ''}".strip() + expected
    if whole.verdict == AGREES and (right or not barriers):
        return AGREES, f"{shape} {described(right) if right else ''}".strip()
    if whole.verdict is None:
        return INCONCLUSIVE, f"{shape} Without Q, the two need only meet as eps falls. Try a smaller eps."
    lacking = "too slight beside eps to resolve any barrier" if whole.verdict == AGREES else "too noisy to judge"
    return INCONCLUSIVE, f"{shape} The sampled differences are {lacking}. Raise the effort, or lower eps."
