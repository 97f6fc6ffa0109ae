"""From a tally to statistics. Errors come from the scatter between independent groups of walkers."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchscape.sampling.negatives import below_zero
from torchscape.sampling.plan import Protocol, Schedule
from torchscape.sampling.results import Ensemble, Histogram
from torchscape.sampling.tally import Tally

LARGE_BIAS = 0.02
UNMIXED = 0.03  # the most that the start may still change a state's share, as a part of that share
_LEAST_CROSSINGS = 20


def jackknife(statistic: Callable[[Tensor], Tensor], groups: Tensor) -> tuple[Tensor, Tensor]:
    """A statistic of the sum of `groups` over its first axis, and its standard error, by leaving each out in turn.

    The statistic must take a batch along the first axis.
    """
    groups = groups[groups.flatten(1).any(1)].double()
    whole, count = groups.sum(0, keepdim=True), len(groups)
    values = statistic(torch.cat([whole, whole - groups]))
    if count < 2:
        return values[0], torch.full_like(values[0], torch.nan)
    return values[0], values[1:].std(0) * (count - 1) / math.sqrt(count)


def moment_sums(level: Schedule, tally: Tally, row: int) -> Tensor:
    """(G, 2 N + 1): each group's sums, and how many samples they hold."""
    return torch.cat([tally.sums[row], tally.samples(row, level)[:, None]], 1)


def moments(sums: Tensor) -> Tensor:
    """(..., 2, N): mean offsets and variances."""
    mean, square = (sums[..., :-1] / sums[..., -1:]).chunk(2, -1)
    return torch.stack([mean, (square - mean**2).clamp_min(0)], -2)


def crossings(pairs: Tensor) -> Tensor:
    return pairs - torch.diag_embed(pairs.diagonal(dim1=-2, dim2=-1))


def rates(pairs: Tensor, level: Schedule) -> Tensor:
    return crossings(pairs) / (pairs.sum(-1, keepdim=True) * level.stride * level.dt)


def mixed(pairs: Tensor) -> bool:
    """Whether the shares of the states are the steady ones of the measured rates, with crossings enough to tell."""
    from scipy.sparse.csgraph import connected_components

    counts = pairs.double().cpu().numpy()
    flows = counts - np.diag(counts.diagonal())
    if len(counts) < 2:
        return True
    if connected_components(flows, connection="strong")[0] > 1 or flows.sum(1).min() < _LEAST_CROSSINGS:
        return False
    # The net flow into each state, which is zero in the steady state, says how far its share still has to go.
    balance = (flows - np.diag(flows.sum(1))).T
    system = np.vstack([balance / flows.sum(1)[:, None], counts.sum(1) / counts.sum()])
    steady = np.linalg.lstsq(system, np.eye(len(system))[-1], rcond=None)[0]
    return bool(np.abs(steady - 1).max() < UNMIXED)


def mixing_time(matrix: Tensor) -> float:
    """The slowest time scale of a chain with these rates (A, A)."""
    matrix = matrix.double().cpu().nan_to_num(0, 0, 0)
    decay = torch.linalg.eigvals(matrix - matrix.sum(1).diag()).real.abs().sort().values
    return 0.0 if len(decay) < 2 else 1 / float(decay[1]) if decay[1] > 1e-13 * decay[-1] else math.inf


def sampled_potential(protocol: Protocol, counts: Tensor, grid: int, eps: float) -> tuple[Tensor, Tensor]:
    """-eps ln(share of the samples in each bin) and its error, from the counts (G, cells) of the groups."""
    cells = counts[:, protocol.first_cell(grid) : protocol.first_cell(grid + 1)]
    share, error = jackknife(lambda n: n[:, :-1] / n.sum(1, keepdim=True), cells)
    share, shape = torch.where(share > 0, share, torch.nan), protocol.grids[grid].shape
    return (-eps * share.log()).view(shape), (eps * error / share).view(shape)


def _histogram(protocol: Protocol, tally: Tally, number: int) -> Histogram:
    grid, counts = protocol.grids[number], tally.counts.sum(1)
    levels = [
        sampled_potential(protocol, tally.counts[row], number, level.eps) for row, level in enumerate(protocol.levels)
    ]
    return Histogram(
        variables=tuple(protocol.variables[axis] for axis in grid.axes),
        edges=grid.edges(counts.device).repeat(len(counts), 1, 1),
        counts=protocol.bins(counts, number).clone(),
        outside=counts[:, protocol.first_cell(number + 1) - 1].clone(),
        potential=torch.stack([value - value.nan_to_num(math.inf).min() for value, _ in levels]),
        error=torch.stack([error for _, error in levels]),
    )


def summarise(protocol: Protocol, tally: Tally) -> Ensemble:
    levels, pairs, numbers = protocol.levels, protocol.pairs(tally.counts), tally.sums.new_tensor

    def at_each_level(estimate: Callable[[int, Schedule], tuple[Tensor, Tensor]]) -> list[Tensor]:
        return [torch.stack(part) for part in zip(*(estimate(*item) for item in enumerate(levels)), strict=True)]

    spread, spread_error = at_each_level(lambda row, level: jackknife(moments, moment_sums(level, tally, row)))
    shares = at_each_level(lambda row, _: jackknife(lambda n: n / n.sum(1, keepdim=True), pairs[row].sum(1)))
    flows = at_each_level(lambda row, level: jackknife(lambda n: rates(n, level), pairs[row]))
    walkers = tally.end - tally.begin
    lost = walkers - tally.survivors.sum(1)
    histograms = tuple(_histogram(protocol, tally, number) for number in range(len(protocol.grids)))
    notes = [
        f"At eps = {level.eps:g}, {note}"
        for row, level in enumerate(levels)
        for note in _notes(level, int(lost[row]), walkers, pairs[row].sum(0), histograms, row)
    ]
    stopped = [
        f"At eps = {level.eps:g}, the time limit stopped walkers after {int(tally.samples(row, level).sum()):,} of "
        f"{walkers * (level.samples - level.skipped):,} samples. They are NaN in `final`."
        for row, level in enumerate(levels)
        if tally.missed is not None and tally.missed[row].any()
    ]
    alive = tally.final.sum(2).isfinite().double()
    notes += below_zero([level.eps for level in levels], tally.final, alive, protocol.variables, protocol.floored)
    return Ensemble(
        eps=tuple(level.eps for level in levels),
        interpretation=protocol.interpretation,
        scheme=protocol.scheme,
        variables=protocol.variables,
        walkers=walkers,
        seed=protocol.seed,
        dt=tuple(level.dt for level in levels),
        time=tuple(level.steps * level.dt for level in levels),
        burn_in=tuple(level.burn_in for level in levels),
        final=tally.final,
        lost=lost,
        mean=spread[:, 0] + numbers(protocol.centre),
        mean_error=spread_error[:, 0],
        variance=spread[:, 1],
        variance_error=spread_error[:, 1],
        histograms=histograms,
        step_bias=numbers([level.step_bias for level in levels]),
        step_bias_error=numbers([level.step_bias_error for level in levels]),
        states=protocol.states,
        occupancy=shares[0],
        occupancy_error=shares[1],
        transitions=crossings(pairs.sum(1)),
        rates=flows[0],
        rates_error=flows[1],
        first_passage=tally.first_passage if protocol.states else tally.first_passage.new_full((len(levels), 0), 0),
        curl=protocol.curl,
        notes=(*protocol.notes, *stopped, *notes),
    )


def _notes(
    level: Schedule, lost: int, walkers: int, pairs: Tensor, histograms: tuple[Histogram, ...], row: int
) -> list[str]:
    notes = []
    if lost:
        notes.append(
            f"{lost:,} of {walkers:,} walkers blew up. They are NaN in `final`, missing from the moments, and counted "
            f"elsewhere until they were lost. Use a step below {level.dt:.3g}, or nonnegative=True for concentrations."
        )
    if level.step_bias - 2 * level.step_bias_error > LARGE_BIAS:
        notes.append(f"the step {level.dt:.3g} biases the moments by about {level.step_bias:.0%}. Use a shorter one.")
    if not mixed(pairs):
        notes.append(
            f"the walkers have not mixed between the states ({int(crossings(pairs).sum()):,} crossings), so "
            "occupancies, moments and histograms depend on the start. Use a longer time."
        )
    beyond = [float(each.outside[row] / (each.outside[row] + each.counts[row].sum())) for each in histograms]
    if max(beyond, default=0) > 0.01:
        notes.append(f"{max(beyond):.0%} of the samples lie beyond a histogram's edges. Give wider `ranges`.")
    return notes
