"""From the sums of experiments to rates, escape times and occupancies, extrapolated to a step of zero."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.potential.rates.chains import passage_times, reaches, stationary, strays
from torchscape.sampling.escapes.experiments import BASINS, BIAS_RATIO, COARSE, EXITS, FINE, TIME
from torchscape.sampling.summary import jackknife

RESIDUAL = 0.3  # the share of the step's correction that counts as error


@dataclass(frozen=True)
class Network:
    """What the landscape says of the A states, apart from any number."""

    edges: Tensor  # (A, A + 1) bool: whether a gate leads from one to another, or out of all basins
    absorbing: Tensor  # (A,) bool: whether walkers can never leave

    @property
    def steps(self) -> Tensor:
        """(A, A + 1): the gates that walkers can take."""
        return self.edges & ~self.absorbing[:, None]


@dataclass(frozen=True)
class Estimate:
    """Each is (A, A + 3): the rates to each state and to none, the rate of escape, and the occupancy."""

    value: Tensor
    sampling_error: Tensor
    correction: Tensor  # what the extrapolation added to the value at the fine step

    @property
    def error(self) -> Tensor:
        return self.sampling_error.hypot(RESIDUAL * self.correction)


LOSS, ESCAPE, OCCUPANCY = -3, -2, -1


def estimate(sums: Tensor, network: Network) -> Estimate:
    value, error = jackknife(lambda batch: statistics(batch, network), sums)
    # The scatter of a few replicas is itself uncertain, as in Student's t.
    replicas = sums[:, FINE, TIME].any(2).sum(0).double()
    widening = ((replicas - 1) / (replicas - 3)).where(replicas > 3, 1).sqrt()
    error *= torch.cat([widening[:, None].expand(-1, error.shape[1] - 1), widening.max().expand(len(error), 1)], 1)
    whole = sums.sum(0, keepdim=True)
    correction = value - statistics(whole, network, extrapolated=False)[0]
    joined = reaches(value[:, :LOSS] > 0)
    measured = (value[:, ESCAPE] > 0) | network.absorbing
    if len(value) > 1 and not (
        measured.all() and joined.all(0).any() and (joined >= reaches(network.steps[:, :-1])).all()
    ):
        value[:, OCCUPANCY] = error[:, OCCUPANCY] = torch.nan
    return Estimate(value, error, correction)


def rates_of(sums: Tensor) -> Tensor:
    """(..., 2, A, A + 1) at each step; NaN where nothing was run."""
    return sums[..., EXITS, :, :] / sums[..., TIME, :, :]


def _rates(sums: Tensor, *, extrapolated: bool = True) -> Tensor:
    both = rates_of(sums)
    rates = both[:, FINE].nan_to_num(0)
    # Richardson's rule, on the logarithm; the bounds are for rates that were hardly seen.
    return rates * (rates / both[:, COARSE]).nan_to_num(1, 1).clamp(0.2, 5) ** (extrapolated / (BIAS_RATIO - 1))


def passages(sums: Tensor, network: Network) -> tuple[Tensor, Tensor]:
    """The mean times (A, A) from each state until another is first reached, and their errors.

    They are infinite where a walker may die out, or be caught in a state that does not lead there.
    """
    value, error = jackknife(lambda batch: passage_times(_rates(batch)[..., :-1]).log(), sums)
    whole = sums.sum(0, keepdim=True)
    correction = value - passage_times(_rates(whole, extrapolated=False)[..., :-1])[0].log()
    steps = (_rates(whole)[0] > 0) & (network.steps | (torch.arange(len(value) + 1, device=sums.device) < len(value)))
    never = strays(torch.nn.functional.pad(steps, (0, 0, 0, 1)))[:-1, :-1]
    time = value.exp().masked_fill(never, torch.inf)
    error = time * error.hypot(RESIDUAL * correction)
    return time, error.masked_fill(never | (time == 0), 0)


def statistics(sums: Tensor, network: Network, *, extrapolated: bool = True) -> Tensor:
    """The values of an `Estimate`, for a batch of sums."""
    rates = _rates(sums, extrapolated=extrapolated)
    escape = rates[..., :-1].sum(2) + rates[..., -1] * network.edges[:, -1]
    # A walker counts for the state that it last visited, but may since have crossed into another's basin.
    found, own = sums[:, FINE, BASINS], torch.eye(len(network.edges), dtype=sums.dtype, device=sums.device)
    found = found[..., :-1] + own * (found[..., -1:] + (found.sum(2, keepdim=True) == 0))
    occupancy = stationary(rates[..., :-1])[:, None] @ (found / found.sum(2, keepdim=True))
    return torch.cat([rates, escape[..., None], occupancy.mT], 2)
