"""Rates, escape times and occupancies at any noise strength, measured by walkers."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from numpy.typing import ArrayLike

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, as_eps, as_seed, quiet
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.model.model import Model
from torchscape.potential.build import landscape
from torchscape.potential.result import Landscape
from torchscape.sampling.cores import cores_of
from torchscape.sampling.curl.find import Curl, find_curl
from torchscape.sampling.escapes.campaign import Campaign
from torchscape.sampling.escapes.exits import Exits
from torchscape.sampling.escapes.facts import Facts, summarise
from torchscape.sampling.escapes.schedule import run_campaigns
from torchscape.sampling.integrator import A_TYPE, HEUN, ITO, Integrator, Interpretation
from torchscape.sampling.negatives import floored
from torchscape.sampling.options import as_positive, interpretation_for
from torchscape.sampling.results import Measurement
from torchscape.sampling.simulate import model_of
from torchscape.sampling.steps import Sampler, jump_scheme, spread_over

NO_CURL = Curl("", available=False)
_PLANNING = 0.35  # the share of a time limit that pilots and the search for routes may take
MOST_SECONDS = 600.0  # nominal, for one noise strength, where no limit is given


def measure(
    land: Landscape | Model,
    eps: ArrayLike | None = None,
    *,
    interpretation: Interpretation | None = None,
    error: float = 0.1,
    seed: int | None = None,
    device: Device = None,
    time_limit: float | None = None,
    work: float | None = None,
    progress: Progress = quiet,
) -> Measurement:
    """Measure the rates, times and occupancies of a landscape's states, with errors, and sample its steady state.

    Plain walkers are used where they cross often, and a weighted ensemble where they do not.

    Args:
        land: A landscape, or a model, which is solved first.
        eps: By default the landscape's own.
        interpretation: "a-type", "ito" or "stratonovich". By default A-type, or Ito where no good Q is found.
        error: The relative standard error to reach in every escape time, and in every occupancy above 1%.
        time_limit: Seconds, after which the results so far are returned, with a note.
        work: About how many seconds of one core to spend in all. They are counted from the equations, so a busy
            machine gives the same result. They go to occupancies and escape times, at the cheapest noise strengths
            first. The search for the walkers' routes may take as much again. With neither limit, each eps gets
            about ten minutes.

    >>> measured = ts.measure(ts.landscape(ts.load("schloegl")), 0.05, interpretation="ito")
    >>> measured.rates.shape, bool((measured.escape_time_error < 0.1 * measured.escape_time).all())
    (torch.Size([1, 2, 2]), True)
    """
    work = None if work is None else as_positive(work, "work")
    with deadline.within(time_limit):
        campaigns, facts = plan_measurement(land, eps, interpretation, error, seed, device, progress, work or math.inf)
        seconds = work or (MOST_SECONDS * len(campaigns) if math.isinf(deadline.remaining()) else math.inf)
        run_campaigns(campaigns, facts.error, seconds, progress, thrifty=bool(work))
    return summarise(facts.after(campaigns), [campaign.findings for campaign in campaigns])


def as_error(error: float) -> float:
    if (value := as_positive(error, "error")) >= 1:
        raise InputError(f"error is a share of each result, such as 0.1 for 10%, so it must be below 1, not {value:g}.")
    return value


def interpretation_with_curl(
    land: Landscape, asked: str | None, eps: tuple[float, ...], device: torch.device, progress: Progress
) -> tuple[str, Curl]:
    """Where none was asked for: A-type, or Ito where no good Q is found."""
    curl = find_curl(land, eps, device, progress) if asked in (None, A_TYPE) else NO_CURL
    return asked or (A_TYPE if curl.available else ITO), curl.required() if asked == A_TYPE else curl


def sampler_for(land: Landscape, reading: str, curl: Curl, eps: float, seed: int, device: torch.device) -> Sampler:
    """Walkers that start at a landscape's attractors, and keep to the domain of its paths."""
    assert land.model and land.skeleton
    model, cores = land.model, cores_of(field_for(land.model, device), land.skeleton)
    start = spread_over(cores)
    scheme = jump_scheme(model, cores, start, eps) if model.noise == "jumps" else HEUN
    return Sampler.of(
        Integrator(model, reading, scheme, model.nonnegative, curl.divergence), cores, start, device, seed
    )


def plan_measurement(
    land: Landscape | Model,
    eps: ArrayLike | None,
    interpretation: str | None,
    error: float,
    seed: int | None,
    device: Device,
    progress: Progress,
    work: float = math.inf,
) -> tuple[list[Campaign], Facts]:
    model, error = model_of(land, "measure"), as_error(error)
    asked, notes = interpretation_for(model, interpretation)
    levels = None if eps is None else as_eps(eps)
    if not isinstance(land, Landscape):
        land = landscape(model, eps=levels, seed=seed, device=device, progress=progress)
    if not (land.states and land.skeleton):
        raise InputError(f"{land.name} has no attractor, so there is nothing to measure. Try torchscape.simulate.")
    levels, seed, place = (
        levels or land.eps,
        as_seed(land.seed if seed is None else seed),
        as_device(device or land.device),
    )
    reading, curl = interpretation_with_curl(land, asked, levels, place, progress)
    if asked is None and not curl.available:
        notes += (f"The walkers are Ito, because A-type simulation is not available. {curl.description}",)
    notes += (curl.description,) if curl.available and curl.residual else ()
    sampler = sampler_for(land, reading, curl, max(levels), seed, place)
    exits = Exits(land, sampler, progress, work / len(land.states))
    with deadline.within(_PLANNING * deadline.remaining()):
        campaigns = [Campaign.of_all(exits, level, error, min(MOST_SECONDS, 2 * work)) for level in levels]
        if deadline.expired():
            notes += ("The time limit cut short the search for routes that the landscape may lack.",)
    names = tuple(state.id for state in land.states), tuple(state.label for state in land.states)
    scheme, shortcuts = sampler.integrator.scheme, tuple(exits.shortcuts)
    facts = Facts(levels, reading, scheme, *names, error, seed, exits.network, curl.description, shortcuts, notes)
    own, relaxations = sampler.integrator.model, tuple(1 / core.slowest for core in sampler.cores)
    return campaigns, replace(
        facts,
        relaxations=relaxations * (own.size > 1),
        variables=tuple(own.variables),
        floored=floored(own, own.nonnegative),
    )
