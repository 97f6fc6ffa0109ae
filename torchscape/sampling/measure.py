"""Rates, escape times and occupancies at any noise strength, measured by walkers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape import deadline
from torchscape.arguments import Device, Progress, as_device, as_eps, as_seed, quiet
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.model.model import Model
from torchscape.potential.build import landscape
from torchscape.potential.curl.find import Curl, find_curl
from torchscape.potential.result import Landscape
from torchscape.sampling.cores import cores_of
from torchscape.sampling.escapes.campaign import MOST_RARITY, Campaign, Exits
from torchscape.sampling.escapes.estimates import ESCAPE, LOSS, OCCUPANCY, Network, estimate
from torchscape.sampling.escapes.experiments import BASINS, FINE, Splitting
from torchscape.sampling.integrator import A_TYPE, HEUN, ITO, Integrator, Interpretation
from torchscape.sampling.options import as_positive, interpretation_for
from torchscape.sampling.results import Measurement, Shortcut
from torchscape.sampling.simulate import model_of
from torchscape.sampling.steps import Sampler, jump_scheme, spread_over
from torchscape.text import listed

NO_CURL = Curl("", available=False)
_PLANNING = 0.35  # the share of a time limit that pilots and the search for routes may take
_MOST_SECONDS = 600.0  # nominal, for one noise strength, where no time limit is given


def measure(
    land: Landscape | Model,
    eps: ArrayLike | None = None,
    *,
    interpretation: Interpretation | None = None,
    error: float = 0.1,
    seed: int | None = None,
    device: Device = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
) -> Measurement:
    """Measure the rates (E, A, A), escape times (E, A) and occupancies (E, A) of a landscape's states, with errors.

    Plain walkers are used where they cross often, and a weighted ensemble where they do not.

    Args:
        land: A landscape, or a model, which is solved first.
        eps: By default the landscape's own.
        interpretation: "a-type", "ito" or "stratonovich". By default A-type, or Ito where no good Q is found.
        error: The relative standard error to reach in every escape time, and in every occupancy above 1%.
        time_limit: Seconds, after which the results so far are returned, with a note. Without one, each eps gets
            at most about ten minutes of one core.

    >>> measured = ts.measure(ts.landscape(ts.load("schloegl")), 0.05, interpretation="ito")
    >>> measured.rates.shape, bool((measured.escape_time_error < 0.1 * measured.escape_time).all())
    (torch.Size([1, 2, 2]), True)
    """
    with deadline.within(time_limit):
        campaigns, facts = plan_measurement(land, eps, interpretation, error, seed, device, progress)
        run_campaigns(campaigns, facts.error, progress)
    return summarise(facts.after(campaigns), [campaign.sums for campaign in campaigns])


@dataclass(frozen=True)
class Facts:
    """All that is needed to read the sums of a measurement. It holds no code."""

    eps: tuple[float, ...]
    interpretation: str
    scheme: str
    states: tuple[str, ...]
    labels: tuple[str, ...]
    error: float
    seed: int
    network: Network
    curl: str
    shortcuts: tuple[Shortcut, ...]
    notes: tuple[str, ...]
    methods: tuple[str, ...] = ()
    dt: tuple[float, ...] = ()
    reasons: tuple[str, ...] = ()  # at each eps, why the work ended early, if it did

    def after(self, campaigns: Sequence[Campaign]) -> Facts:
        runs = [campaign.experiments for campaign in campaigns]
        return replace(
            self,
            methods=tuple(own[0].method if own else "none" for own in runs),
            dt=tuple(min((run.dt / run.refinement for run in own), default=math.nan) for own in runs),
            reasons=tuple(map(_reason, campaigns)),
        )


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
    exits = Exits(land, sampler, progress)
    with deadline.within(_PLANNING * deadline.remaining()):
        campaigns = [Campaign.of_all(exits, level, error, _MOST_SECONDS) for level in levels]
        if deadline.expired():
            notes += ("The time limit cut short the search for routes that the landscape may lack.",)
    names = tuple(state.id for state in land.states), tuple(state.label for state in land.states)
    scheme, shortcuts = sampler.integrator.scheme, tuple(exits.shortcuts)
    return campaigns, Facts(
        levels, reading, scheme, *names, error, seed, exits.network, curl.description, shortcuts, notes
    )


def run_campaigns(campaigns: Sequence[Campaign], error: float, progress: Progress, *, pilot: bool = False) -> None:
    """They take turns, so that a time limit leaves some result at every noise strength. A pilot only sets steps."""
    waiting, seconds = list(campaigns), _MOST_SECONDS if math.isinf(deadline.remaining()) else math.inf
    while waiting:
        campaign = min(waiting, key=lambda other: (all(run.rounds for run in other.experiments), other.seconds))
        progress(f"Measuring at eps = {campaign.eps:.3g}: {sum(run.crossings for run in campaign.experiments):,} exits")
        if not campaign.advance(error, seconds, pilot=pilot):
            waiting.remove(campaign)


def _reason(campaign: Campaign) -> str:
    if campaign.stopped:
        return campaign.stopped
    failures = [run.failure for run in campaign.experiments if run.failure]
    started = {run.source for run in campaign.experiments if isinstance(run, Splitting)}
    if not failures and (not campaign.experiments or 0 < len(started) < len(campaign.sources)):
        return f"a barrier is more than {MOST_RARITY} times eps"
    return failures[0] if failures else "the walkers scattered more than expected"


def summarise(facts: Facts, sums: Sequence[Tensor]) -> Measurement:
    found = [estimate(part, facts.network) for part in sums]
    value, error, correction = (
        torch.stack([getattr(e, name) for e in found]) for name in ("value", "error", "correction")
    )
    never, escape = facts.network.absorbing, value[..., ESCAPE]
    unknown = ~(escape > 0) & ~never
    value[..., :OCCUPANCY][unknown] = error[..., :OCCUPANCY][unknown] = torch.nan
    result = Measurement(
        eps=facts.eps,
        interpretation=facts.interpretation,
        scheme=facts.scheme,
        states=facts.states,
        labels=facts.labels,
        rates=value[..., :LOSS],
        rates_error=error[..., :LOSS],
        escape_time=1 / escape,
        escape_time_error=torch.where(never, 0, error[..., ESCAPE] / escape / escape),
        occupancy=value[..., OCCUPANCY],
        occupancy_error=error[..., OCCUPANCY].nan_to_num(0 if len(never) == 1 else torch.nan),
        step_bias=torch.where(never, 0, correction[..., ESCAPE] / escape),
        methods=facts.methods,
        dt=facts.dt,
        error=facts.error,
        seed=facts.seed,
        curl=facts.curl,
        shortcuts=facts.shortcuts,
    )
    names = dict(zip(facts.states, facts.labels, strict=True))
    problems = [shortcut.described(names) for shortcut in facts.shortcuts]
    notes = list(facts.notes)
    for row, eps in enumerate(facts.eps):
        problems += [f"At eps = {eps:g}, {text}" for text in _problems(facts, result, row)]
        notes += [f"At eps = {eps:g}, {text}" for text in _notes(facts, value[row], sums[row])]
    return replace(result, problems=tuple(problems), notes=tuple(notes))


def _labels(facts: Facts, chosen: Tensor) -> str:
    return listed([label for label, taken in zip(facts.labels, chosen.tolist(), strict=True) if taken])


def _problems(facts: Facts, result: Measurement, row: int) -> Iterator[str]:
    time, share, reason = result.escape_time[row], result.occupancy[row], facts.reasons[row]
    if time.isnan().any():
        yield f"the escape from {_labels(facts, time.isnan())} was not measured: {reason}."
    elif share.isnan().any():
        yield "the occupancies are not known, because no walker took some of the ways between the states."
    errors = torch.stack([result.escape_time_error[row] / time, result.occupancy_error[row] / share * (share > 0.01)])
    if (rough := errors.nan_to_num(0).amax(0) > 1.2 * facts.error).any():
        worst = f"{errors.nan_to_num(0).max():.0%}"
        yield f"the error for {_labels(facts, rough)} is up to {worst}, not {100 * facts.error:g}%: {reason}."


def _notes(facts: Facts, value: Tensor, sums: Tensor) -> Iterator[str]:
    lost, open_gates = value[:, LOSS] > 0.02 * value[:, ESCAPE], facts.network.edges[:, -1]
    if (lost & open_gates).any():
        yield (
            f"the escape time of {_labels(facts, lost & open_gates)} counts walkers that die out or leave all known "
            "basins. The occupancies are those of the walkers that remain."
        )
    if (lost & ~open_gates).any():
        yield (
            f"walkers from {_labels(facts, lost & ~open_gates)} blew up or reached a pole, even at a shorter step. The "
            "escape time leaves them out. If the noise takes a concentration x below zero, write max(x, 0) for it."
        )
    found = sums[:, FINE, BASINS].sum(0)
    if (astray := found[:, -1] > 0.01 * found.sum(1)).any():
        yield f"over 1% of the walkers from {_labels(facts, astray)} are in no known basin. They count as its own."
