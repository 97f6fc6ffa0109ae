"""The check by the steady density, which A-type walkers must give at any noise strength."""

import math

from torchscape.sampling.integrator import A_TYPE
from torchscape.sampling.summary import crossings, mixed
from torchscape.validation.experiment import FEWEST_WALKERS, SETTLING, Bins, Experiment, Validator
from torchscape.validation.histogram_match import HistogramMatch, grid_for
from torchscape.validation.judge import listed
from torchscape.validation.predictions import crossing_barriers, expected_mixing, steady_comparisons
from torchscape.validation.temperature import TemperatureMatch
from torchscape.validation.verdicts import AGREES, BY_DENSITY, DISAGREES, INCONCLUSIVE, Comparison, Trial

_MIXINGS = 7
_SAMPLING = 4  # burn-ins
_FEWEST_VISITS = 200
_FIRST_SHARE = 0.08
_STEP_TOLERANCE = 0.005


def by_density(validator: Validator, eps: float, *, by_bins: bool = True) -> Trial:
    """Without comparisons where the walkers cannot be mixed. Bins are compared in at most two variables."""
    mixing, visit = expected_mixing(validator, eps)
    burn_in = max(SETTLING / validator.sampler.slowest, _MIXINGS * mixing)
    time = burn_in + max(_SAMPLING * burn_in, _FEWEST_VISITS * visit / FEWEST_WALKERS)
    lowest = min((barrier.action for barrier in crossing_barriers(validator)), default=math.inf)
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
        bins = validator.bins[eps] = validator.bins.get(eps) or Bins(grid_for(validator, eps, dt))
        first = min(seconds, _FIRST_SHARE * validator.seconds)
        run = Experiment(validator, eps, dt, burn_in, time, first, grids=(bins.grid,))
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
    assert trial
    return trial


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
    pairs = [*found.comparisons, *steady_comparisons(run)]
    return run.concluded(BY_DENSITY, verdict, reason, pairs, density=found.density), found.biased


def _verdict(validator: Validator, pairs: list[Comparison]) -> tuple[str, str]:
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
        return DISAGREES, f"{shape} {listed(wrong) if wrong else ''}".strip() + expected
    if whole.verdict == AGREES and (right or not crossing_barriers(validator)):
        return AGREES, f"{shape} {listed(right) if right else ''}".strip()
    if whole.verdict is None:
        return INCONCLUSIVE, f"{shape} Without Q, the two need only meet as eps falls. Try a smaller eps."
    lacking = "too slight beside eps to resolve any barrier" if whole.verdict == AGREES else "too noisy to judge"
    return INCONCLUSIVE, f"{shape} The sampled differences are {lacking}. Raise the effort, or lower eps."
