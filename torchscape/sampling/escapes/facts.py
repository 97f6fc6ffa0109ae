"""From what walkers found to a measurement, with its problems and notes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.common.text import listed
from torchscape.potential.rates.chains import stationary
from torchscape.sampling.escapes.campaign import Campaign, Findings
from torchscape.sampling.escapes.estimates import ESCAPE, LOSS, OCCUPANCY, Network, estimate, passages
from torchscape.sampling.escapes.experiments import BASINS, EXITS, FINE
from torchscape.sampling.escapes.sample import Sample, most_points
from torchscape.sampling.negatives import below_zero
from torchscape.sampling.options import MOST_RARITY
from torchscape.sampling.results import Measurement, Shortcut

_ARRIVAL, _MOST_BLUR = 0.75, 0.3  # the doubt in when a walker arrives: in relaxation times, and in escape times
_NEGLIGIBLE = 1e-12  # a share of the steady state that a sample may lack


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
    reasons: tuple[str, ...] = ()  # at each eps, why something may be missing
    stops: tuple[str, ...] = ()  # and why the work ended early, if it did
    gaps: tuple[int, ...] = ()  # the rows of eps at which some way that the shares depend on was not measured
    relaxations: tuple[float, ...] = ()  # the time in which each well relaxes; none where arrival is sharp, on a line
    blurs: tuple[tuple[float, ...], ...] = ()  # at each eps, as in `Experiment.blur`
    variables: tuple[str, ...] = ()
    floored: tuple[int, ...] = ()  # those whose range starts at zero, though nothing keeps walkers above it

    def after(self, campaigns: Sequence[Campaign]) -> Facts:
        runs = [campaign.experiments for campaign in campaigns]
        return replace(
            self,
            methods=tuple(own[0].method if own else "none" for own in runs),
            dt=tuple(min((run.dt / run.refinement for run in own), default=math.nan) for own in runs),
            reasons=tuple(map(_reason, campaigns)),
            stops=tuple(campaign.stopped for campaign in campaigns),
            blurs=tuple(own[0].blur if own else (0.0,) * len(self.states) for own in runs),
            gaps=tuple(row for row, campaign in enumerate(campaigns) if _has_gap(campaign)),
        )


def _has_gap(campaign: Campaign) -> bool:
    unseen = (run.needed and not run.sampled and not run.sums[:, FINE, EXITS].any() for run in campaign.experiments)
    return not campaign.whole or any(unseen)


def _reason(campaign: Campaign) -> str:
    failures = [run.failure for run in campaign.experiments if run.failure and run.needed]
    if not campaign.whole:
        return f"a barrier is more than {MOST_RARITY} times eps"
    return failures[0] if failures else campaign.stopped or "the walkers scattered more than expected"


def summarise(facts: Facts, findings: Sequence[Findings]) -> Measurement:
    found = [estimate(each.sums, facts.network) for each in findings]
    value, error, correction = (
        torch.stack([getattr(e, name) for e in found]) for name in ("value", "error", "correction")
    )
    never, escape = facts.network.absorbing, value[..., ESCAPE]
    unknown = ~(escape > 0) & ~never
    value[..., :OCCUPANCY][unknown] = error[..., :OCCUPANCY][unknown] = torch.nan
    value[list(facts.gaps), :, OCCUPANCY] = error[list(facts.gaps), :, OCCUPANCY] = torch.nan
    known = value[..., OCCUPANCY].isfinite().all(1)
    times = torch.full((2, *value[..., :LOSS].shape), torch.nan, dtype=value.dtype, device=CPU)
    for row in known.nonzero()[:, 0].tolist():
        times[:, row] = torch.stack(passages(findings[row].sums, facts.network))
    shares = stationary(value[..., :LOSS]).masked_fill(~known[:, None], torch.nan)
    samples, weights = _steady_samples(facts, findings, shares)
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
        passage_time=times[0],
        passage_time_error=times[1],
        samples=samples,
        weights=weights,
    )
    names = dict(zip(facts.states, facts.labels, strict=True))
    problems = [shortcut.described(names) for shortcut in facts.shortcuts]
    notes = list(facts.notes)
    for row, eps in enumerate(facts.eps):
        problems += [f"At eps = {eps:g}, {text}" for text in _problems(facts, result, row)]
        notes += [f"At eps = {eps:g}, {text}" for text in _notes(facts, value[row], findings[row].sums)]
        if known[row] and weights[row].isnan().any():
            notes.append(f"At eps = {eps:g}, the steady state was not sampled: {facts.reasons[row]}.")
    notes += below_zero(facts.eps, samples, weights, facts.variables, facts.floored)
    return _with_blurred_arrival(replace(result, problems=tuple(problems), notes=tuple(notes)), facts)


def _with_blurred_arrival(result: Measurement, facts: Facts) -> Measurement:
    """When a walker has entered a core depends on its size and on how often one looks. More work does not help."""
    if not facts.relaxations:
        return result
    assert result.passage_time is not None and result.passage_time_error is not None
    blur = (_ARRIVAL * result.rates.new_tensor(facts.relaxations) / result.escape_time).clamp_max(_MOST_BLUR)
    blur = blur.maximum(blur.new_tensor(facts.blurs))
    wait = (blur * result.escape_time).nan_to_num(0)
    levels = listed(f"{eps:g}" for eps, own in zip(facts.eps, blur, strict=True) if (own > 0.1).any())
    note = (
        f"At eps = {levels}, some visits to a state are fleeting. Times and rates then depend on what counts as "
        "arriving, and their errors are wider for that. Shares do not depend on it."
    )
    return replace(
        result,
        escape_time_error=result.escape_time_error.hypot(wait),
        rates_error=result.rates_error.hypot(blur[..., None] * result.rates),
        passage_time_error=result.passage_time_error.hypot(wait[..., None] * (result.passage_time > 0)),
        notes=result.notes + (note,) * bool(levels),
    )


def _steady_samples(facts: Facts, findings: Sequence[Findings], shares: Tensor) -> tuple[Tensor, Tensor]:
    """The walkers that last visited each state, weighted by the measured share (E, A) of time that they do so."""
    size, found = len(facts.variables), dict[int, Sample]()
    for row, each in enumerate(findings):
        if each.samples and shares[row].isfinite().all():
            sample = Sample.joined(each.samples).with_shares(shares[row])
            if sample.weight.sum() > 1 - _NEGLIGIBLE:
                found[row] = sample.thinned(most_points(size), torch.Generator(CPU).manual_seed(facts.seed))
    count = max(map(len, found.values()), default=1)
    dtype = torch.float32 if all(each.x.dtype == torch.float32 for each in found.values()) else torch.float64
    x = torch.full((len(findings), count, size), torch.nan, dtype=dtype, device=CPU)
    weights = torch.full(x.shape[:2], torch.nan, dtype=torch.float64, device=CPU)
    for row, sample in found.items():
        x[row], weights[row] = sample.x[0], 0  # rows that are to spare weigh nothing
        x[row, : len(sample)], weights[row, : len(sample)] = sample.x, sample.with_shares(shares[row]).weight
    return x, weights


def _labels(facts: Facts, chosen: Tensor) -> str:
    return listed([label for label, taken in zip(facts.labels, chosen.tolist(), strict=True) if taken])


def _problems(facts: Facts, result: Measurement, row: int) -> Iterator[str]:
    time, share, reason = result.escape_time[row], result.occupancy[row], facts.reasons[row]
    if time.isnan().any():
        yield f"the escape from {_labels(facts, time.isnan())} was not measured: {reason}."
    elif share.isnan().any():
        yield f"the occupancies are not known, because some of the ways between the states were not measured: {reason}."
    errors = torch.stack([result.escape_time_error[row] / time, result.occupancy_error[row] / share * (share > 0.01)])
    if (rough := errors.nan_to_num(0).amax(0) > 1.2 * facts.error).any():
        worst, reason = f"{errors.nan_to_num(0).max():.0%}", "".join(facts.stops[row : row + 1]) or reason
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
