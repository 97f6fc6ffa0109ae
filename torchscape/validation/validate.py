"""Checks a landscape against simulation."""

from __future__ import annotations

import functools

from numpy.typing import ArrayLike

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, as_eps, as_seed, quiet
from torchscape.common.text import listed
from torchscape.errors import InputError
from torchscape.potential.result import Landscape
from torchscape.sampling.curl.find import Curl
from torchscape.sampling.escapes.exits import Exits
from torchscape.sampling.integrator import A_TYPE, ITO, Interpretation, walkers_of
from torchscape.sampling.measure import NO_CURL, interpretation_with_curl, sampler_for
from torchscape.sampling.options import as_positive, interpretation_for
from torchscape.sampling.simulate import model_of
from torchscape.sampling.threads import on_all_cores
from torchscape.validation.escapes import by_escapes
from torchscape.validation.experiment import Reference, Validator
from torchscape.validation.histogram_match import has_cycles
from torchscape.validation.steady import by_density
from torchscape.validation.verdicts import BY_DENSITY, Trial, Validation, judged_states

_SECONDS_FOR_A_STATE = 60.0  # nominal, at an effort of 1
_BESIDE_EFFORT = 0.15
_LARGE_NOISE = 3.5  # the highest barrier over eps, below which the interpretations differ plainly
_MOST_VARIABLES_WITH_CURL = 12  # beyond, a fitted Q slows walkers a lot, and no slope depends on it


def validate(
    land: Landscape,
    eps: ArrayLike | None = None,
    *,
    interpretation: Interpretation | None = None,
    effort: float = 1.0,
    contrast: bool = True,
    seed: int | None = None,
    device: Device = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
) -> Validation:
    """Check every state's lowest barrier by measured escape times, and phi by the density of walkers.

    The verdict is `agrees` only if every state was checked and agrees.

    Args:
        land: The landscape of a model.
        eps: Where the density is checked; by default the landscape's own. Escape times are measured at noise
            strengths that suit each barrier.
        interpretation: "a-type", "ito" or "stratonovich". By default A-type, or Ito where no good Q is found.
        effort: Scales the most work, which at 1 is about 60 s of one core for a state and 20 s for a density.
        contrast: Whether to run Ito walkers beside A-type ones, in one or two variables. They decide nothing.
        time_limit: Seconds, after which what is left is reported as unchecked.

    >>> ts.validate(ts.landscape(ts.load("schloegl")), interpretation="ito").verdict
    'agrees'
    """
    if not isinstance(land, Landscape):
        raise InputError(f"validate needs a Landscape, not {type(land).__name__}. Use torchscape.landscape first.")
    model, effort = model_of(land, "validate"), as_positive(effort, "effort")
    asked, levels = interpretation_for(model, interpretation)[0], land.eps if eps is None else as_eps(eps)
    seed, place = as_seed(land.seed if seed is None else seed), as_device(device or land.device)
    if not land.states or land.skeleton is None:
        return Validation(asked or ITO, "There is no attractor, so there is nothing to check.", (), seed=seed)
    chosen = bool(asked) and eps is not None
    references: dict[float, Reference] = {}

    def validator_for(reading: str, curl: Curl, effort: float) -> Validator:
        sampler = sampler_for(land, reading, curl, max(levels), seed, place)
        return Validator(land, sampler, curl, effort, progress, references)

    with deadline.within(time_limit):
        reading, curl = interpretation_with_curl(land, asked, levels, place, progress)
        validator, ito = validator_for(reading, curl, effort), validator_for(ITO, NO_CURL, _BESIDE_EFFORT * effort)
        escaping = validator if asked or model.size <= _MOST_VARIABLES_WITH_CURL else ito
        exits = Exits(land, escaping.sampler, progress, _SECONDS_FOR_A_STATE * effort)
        # A state that walkers cannot leave has nothing to check, unless the landscape gives it a barrier.
        due = [i for i in range(len(land.states)) if exits.network.edges[i].any() or not exits.network.absorbing[i]]
        tasks = [functools.partial(by_escapes, exits, i, _SECONDS_FOR_A_STATE * effort) for i in due]
        trials = [trial for own in on_all_cores(exits.sampler, tasks) for trial in own]
        densities = [trial for level in sorted(levels) if (trial := _density(validator, level, chosen=chosen))]
        # With constant D and Q, the two interpretations are the same.
        differs = contrast and reading == A_TYPE and (curl.divergence or model.has_curl or not model.constant_noise)
        beside = [by_density(ito, trial.eps) for trial in densities if trial.density and differs and model.size <= 2]
    judged = judged_states(trials + densities)
    left = [land.states[i] for i in due if land.states[i].id not in judged]
    sentences = _summary(validator, exits, trials + densities, fell_back=not asked and not curl.available)
    sentences += [f"The barriers out of {listed([state.label for state in left])} remain unchecked."] if left else []
    return Validation(
        interpretation=reading,
        summary=" ".join(sentences),
        trials=(*densities, *trials),
        beside=tuple(trial for trial in beside if trial.density),
        curl=curl.description,
        seed=seed,
        unchecked=tuple(state.id for state in left),
        shortcuts=tuple(exits.shortcuts),
    )


def _density(validator: Validator, eps: float, *, chosen: bool) -> Trial | None:
    """The check of the density, where it means something. `chosen`: the caller named eps and the interpretation."""
    land = validator.land
    if validator.interpretation == A_TYPE:
        return by_density(validator, eps)
    chosen &= land.noise != "jumps"
    if len(land.states) == 1:
        # An Ito density has a factor before exp(-phi / eps) that no small eps removes. Its slope does tend to phi's.
        return by_density(validator, eps, by_bins=chosen and not has_cycles(validator))
    # Someone who asks for another interpretation at large noise wants to see how far it strays from phi.
    large = max((barrier.action for barrier in validator.crossable), default=0) < _LARGE_NOISE * eps
    return by_density(validator, eps) if chosen and large and len(land.variables) <= 2 else None


def _summary(validator: Validator, exits: Exits, trials: list[Trial], *, fell_back: bool) -> list[str]:
    scheme, curl = validator.sampler.integrator.scheme, validator.curl
    sentences = [f"A-type simulation is not available. {curl.description}"] if fell_back else []
    if any(trial.state for trial in trials):
        walkers = walkers_of(exits.sampler.integrator.interpretation, scheme)
        sentences.append(f"The lowest barrier out of each state was compared with the escape times of {walkers}.")
    if any(trial.method == BY_DENSITY and trial.comparisons for trial in trials):
        by_slope = any(pair.kind == "temperature" for trial in trials for pair in trial.comparisons)
        how = "by its slope" if by_slope else "bin by bin"
        sentences.append(f"The density of {walkers_of(validator.interpretation, scheme)} was compared with phi, {how}.")
    return sentences + [curl.description] * curl.available
