"""Markov chains between the states, solved by eliminating one state at a time (Grassmann, Taksar and Heyman).

Nothing is subtracted, so the results keep their precision however far apart the rates are.
"""

import math

import torch
from torch import Tensor

MOST_STATES_TO_WEIGH = 40  # for `odds_shifts`, which solves a chain for each rate
_NEVER = 400.0  # a way that does not exist counts as so much rarer, in logarithm, than any chain of those that do


def log_shares(log_rates: Tensor) -> Tensor:
    """The logarithms of the steady shares (B, A) of chains (B, A, A), from those of their rates."""
    size = log_rates.shape[-1]
    floor = -size * log_rates.nan_to_num(0, 0, 0).abs().amax((1, 2), keepdim=True) - _NEVER
    rates, shares = log_rates.maximum(floor), torch.zeros_like(log_rates[:, 0])
    for last in range(size - 1, 0, -1):
        rates[:, :last, last] -= rates[:, last, :last].logsumexp(1, keepdim=True)
        onward = rates[:, :last, last, None] + rates[:, last, None, :last]
        rates[:, :last, :last] = rates[:, :last, :last].logaddexp(onward)
    for state in range(1, size):
        shares[:, state] = (shares[:, :state] + rates[:, :state, state]).logsumexp(1)
    return shares.log_softmax(1)


def stationary(rates: Tensor) -> Tensor:
    """The steady shares (B, A) of chains (B, A, A)."""
    return log_shares(rates.log()).exp()


def transitions(rates: Tensor, time: float) -> Tensor:
    """The chances (B, A, A) of being in j so long after being in i, by squaring those of a very short step."""
    halvings = 24 + math.ceil(math.log2(1 + time * float(rates.sum(-1).max())))
    chances = rates * math.ldexp(time, -halvings) + torch.eye(rates.shape[-1], dtype=rates.dtype, device=rates.device)
    for _ in range(halvings):
        chances = chances @ chances
        chances /= chances.sum(-1, keepdim=True)
    return chances


def odds_shifts(log_rates: Tensor, doubts: Tensor) -> Tensor:
    """(A, A, A): how far the log odds of each state move when one log rate is off by its doubt, either way."""
    size, ways = len(log_rates), (doubts > 0).nonzero()
    steps = log_rates.new_zeros((len(ways), size, size))
    steps[torch.arange(len(ways), device=ways.device), *ways.T] = doubts[*ways.T]
    found = log_shares(torch.cat([log_rates[None], log_rates + steps, log_rates - steps]))
    found -= found[:, None].masked_fill(torch.eye(size, dtype=torch.bool, device=found.device), -math.inf).logsumexp(2)
    shifts = log_rates.new_zeros((size,) * 3)
    shifts[*ways.T] = (found[1:] - found[0]).abs().view(2, len(ways), size).amax(0)
    return shifts


def reaches(steps: Tensor) -> Tensor:
    """(..., A, A): whether one state leads to another in any number of these steps."""
    steps = steps | torch.eye(steps.shape[-1], dtype=torch.bool, device=steps.device)
    for _ in range(steps.shape[-1].bit_length()):
        steps = steps.double() @ steps.double() > 0
    return steps


def strays(steps: Tensor) -> Tensor:
    """(A, A): whether a walker from i can, before it reaches j, get to a state that does not lead there."""
    stopped = steps & ~torch.eye(len(steps), dtype=torch.bool, device=steps.device)[..., None]
    within = reaches(stopped)  # by j, with the ways out of j shut
    return (within & ~within.diagonal(dim1=0, dim2=2).T[:, None]).any(2).T


def passage_times(rates: Tensor) -> Tensor:
    """The mean times (B, A, A) from i until j is first reached, for chains (B, A, A). Infinite where it may not be."""
    size, times = rates.shape[-1], torch.zeros_like(rates)
    for target in range(size):
        order = [target, *(state for state in range(size) if state != target)]
        own, waits = rates[:, order][:, :, order], torch.ones_like(rates[:, 0])
        for last in range(size - 1, 0, -1):
            out = own[:, last, :last].sum(1).clamp_min(1e-300)
            own[:, last] /= out[:, None]
            waits[:, last] /= out
            waits[:, :last] += own[:, :last, last] * waits[:, last, None]
            own[:, :last, :last] += own[:, :last, last, None] * own[:, last, None, :last]
        waits[:, 0] = 0
        for state in range(1, size):
            waits[:, state] += (own[:, state, :state] * waits[:, :state]).nansum(1)
        times[:, order, target] = waits
    return times.masked_fill(torch.stack([strays(each > 0) for each in rates]), math.inf)
