"""Checks a landscape against simulation."""

from dataclasses import replace
from typing import Any

from torchscape.arguments import Device, Progress, as_device, as_eps, as_seed, quiet
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.potential.curl.find import Curl, find_curl
from torchscape.potential.result import Landscape
from torchscape.sampling.cores import cores_of
from torchscape.sampling.integrator import A_TYPE, HEUN, INTERPRETATIONS, ITO, Integrator
from torchscape.sampling.options import as_option, as_positive
from torchscape.sampling.simulate import model_of
from torchscape.sampling.steps import Sampler, spread_over
from torchscape.validation.escapes import LEAST_RARITY, by_escapes
from torchscape.validation.experiment import Bins, Validator
from torchscape.validation.histogram_match import has_cycles
from torchscape.validation.predictions import crossing_barriers, escapes
from torchscape.validation.steady import by_density
from torchscape.validation.verdicts import INCONCLUSIVE, Trial, Validation, judged_states, unchecked

_ADDED_RARITY, _MOST_ADDED = 6, 3
_BESIDE_EFFORT = 0.15


def validate(
    land: Landscape,
    eps: Any = None,
    *,
    interpretation: str | None = None,
    effort: float = 1.0,
    seed: int | None = None,
    device: Device = None,
    progress: Progress = quiet,
) -> Validation:
    """Simulate the model, and give each noise strength a verdict: agrees, disagrees or inconclusive.

    Args:
        eps: By default the landscape's own, and a few more where those leave a state's barrier unchecked.
        interpretation: "a-type", "ito" or "stratonovich". By default A-type, or Ito where no good Q is found.
        effort: Scales the most work that one noise strength may take, which at 1 is about 20 s of one core.
    """
    if not isinstance(land, Landscape):
        raise InputError(f"validate needs a Landscape, not {type(land).__name__}. Use torchscape.landscape first.")
    model, effort = model_of(land, "validate"), as_positive(effort, "effort")
    asked = as_option(interpretation, INTERPRETATIONS, "interpretation") or model.defaults.get("interpretation")
    levels = land.eps if eps is None else as_eps(eps)
    seed, place = as_seed(land.seed if seed is None else seed), as_device(device or land.device)
    if not land.states or land.skeleton is None:
        return Validation(asked or ITO, "There is no attractor, so there is nothing to check.", (), seed=seed)
    curl = find_curl(land, levels, place, progress) if asked in (None, A_TYPE) else Curl("", available=False)
    if asked == A_TYPE:
        curl.required()
    reading = asked or (A_TYPE if curl.available else ITO)
    cores = cores_of(field_for(model, place), land.skeleton)

    bins: dict[float, Bins] = {}

    def validator_for(reading: str, curl: Curl, effort: float) -> Validator:
        integrator = Integrator(model, reading, HEUN, model.nonnegative, curl.divergence)
        return Validator(
            land, Sampler.of(integrator, cores, spread_over(cores), place, seed), curl, effort, progress, bins
        )

    validator = validator_for(reading, curl, effort)
    trials = [_trial(validator, level, fallback=asked is None) for level in levels]
    added: list[float] = []
    while eps is None and len(added) < _MOST_ADDED and (level := _next_level(validator, trials)):
        added.append(level)
        trials.append(_trial(validator, level, fallback=asked is None))
    beside = []
    # With constant D and Q, the two interpretations are the same.
    if reading == A_TYPE and model.size <= 2 and (curl.divergence or model.has_curl or not model.constant_noise):
        ito = validator_for(ITO, Curl("", available=False), _BESIDE_EFFORT * effort)
        beside = [by_density(ito, trial.eps) for trial in trials if trial.density]
    trials.sort(key=lambda trial: trial.eps)
    summary = _summary(validator, trials, asked is None and not curl.available, added)
    return Validation(reading, summary, tuple(trials), tuple(t for t in beside if t.density), curl.description, seed)


def _trial(validator: Validator, eps: float, *, fallback: bool) -> Trial:
    barriers = [barrier.action for barrier in crossing_barriers(validator)]
    if validator.interpretation == A_TYPE or len(validator.land.states) == 1:
        # An Ito density has a factor before exp(-phi / eps) that no small eps removes. Its slope does tend to phi's.
        by_bins = validator.interpretation == A_TYPE or not (fallback or has_cycles(validator))
        trial = by_density(validator, eps, by_bins=by_bins)
        if trial.verdict != INCONCLUSIVE or not max(barriers, default=0) >= LEAST_RARITY * eps:
            return trial
        second = by_escapes(validator, eps)
        return trial if second.verdict == INCONCLUSIVE and trial.comparisons else replace(second, density=trial.density)
    # Someone who asks for another interpretation at large noise wants to see how far it strays from phi.
    if not fallback and validator.sampler.integrator.model.size <= 2 and max(barriers, default=0) < LEAST_RARITY * eps:
        return by_density(validator, eps)
    return by_escapes(validator, eps)


def _next_level(validator: Validator, trials: list[Trial]) -> float | None:
    """A noise strength that suits the lowest barrier without a verdict, unless one like it was tried."""
    judged, lowest = judged_states(trials), escapes(validator, min(trial.eps for trial in trials))
    for barrier in sorted(
        way.barrier for number, way in lowest.items() if validator.land.states[number].id not in judged
    ):
        level = float(f"{barrier / _ADDED_RARITY:.2g}")
        if level > 0 and all(not 0.85 < trial.eps / level < 1.15 for trial in trials):
            return level
    return None


def _summary(validator: Validator, trials: list[Trial], fell_back: bool, added: list[float]) -> str:
    name = {A_TYPE: "A-type", ITO: "Ito"}.get(validator.interpretation, "Stratonovich")
    methods = " and ".join(sorted({trial.method for trial in trials}))
    sentences = [f"A-type simulation is not available. {validator.curl.description}"] if fell_back else []
    sentences.append(f"The landscape was checked{' instead' * fell_back} by the {methods} of {name} walkers.")
    if validator.curl.available:
        sentences.append(validator.curl.description)
    if any(pair.kind == "temperature" for trial in trials for pair in trial.comparisons):
        sentences.append("The density is tested by its slope along phi, not bin by bin.")
    if added:
        sentences.append(f"eps = {', '.join(f'{eps:g}' for eps in sorted(added))} was added, to suit the barriers.")
    return " ".join([*sentences, unchecked(validator.land, trials)]).strip()
