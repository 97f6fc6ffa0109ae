"""From the sums of experiments to rates, escape times and occupancies, extrapolated to a step of zero."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.sampling.escapes.experiments import BASINS, BIAS_RATIO, COARSE, EXITS, FINE, TIME
from torchscape.sampling.summary import jackknife, stationary

RESIDUAL = 0.3  # the share of the step's correction that counts as error


@dataclass(frozen=True)
class Network:
    """What the landscape says of the A states, apart from any number."""

    edges: Tensor  # (A, A + 1) bool: whether a gate leads from one to another, or out of all basins
    absorbing: Tensor  # (A,) bool: whether walkers can never leave

    def reaches(self, rates: Tensor | None = None) -> Tensor:
        """(A, A): whether one state leads to another in any number of steps, by the gates or else by these rates."""
        steps = self.edges[:, :-1] & ~self.absorbing[:, None] if rates is None else rates > 0
        steps = steps | torch.eye(len(steps), dtype=torch.bool, device=steps.device)
        for _ in range(len(steps).bit_length()):
            steps = steps.double() @ steps.double() > 0
        return steps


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
    whole = sums.sum(0, keepdim=True)
    correction = value - statistics(whole, network, extrapolated=False)[0]
    reaches = network.reaches(value[:, :LOSS])
    measured = (value[:, ESCAPE] > 0) | network.absorbing
    if len(value) > 1 and not (measured.all() and reaches.all(0).any() and (reaches >= network.reaches()).all()):
        value[:, OCCUPANCY] = error[:, OCCUPANCY] = torch.nan
    return Estimate(value, error, correction)


def rates_of(sums: Tensor) -> Tensor:
    """(..., 2, A, A + 1) at each step; NaN where nothing was run."""
    return sums[..., EXITS, :, :] / sums[..., TIME, :, :]


def statistics(sums: Tensor, network: Network, *, extrapolated: bool = True) -> Tensor:
    """The values of an `Estimate`, for a batch of sums."""
    both = rates_of(sums)
    rates = both[:, FINE].nan_to_num(0)
    if extrapolated:  # Richardson's rule, on the logarithm; the bounds are for rates that were hardly seen
        rates = rates * (rates / both[:, COARSE]).nan_to_num(1, 1).clamp(0.2, 5) ** (1 / (BIAS_RATIO - 1))
    escape = rates[..., :-1].sum(2) + rates[..., -1] * network.edges[:, -1]
    # A walker counts for the state that it last visited, but may since have crossed into another's basin.
    found, own = sums[:, FINE, BASINS], torch.eye(len(network.edges), dtype=sums.dtype, device=sums.device)
    found = found[..., :-1] + own * (found[..., -1:] + (found.sum(2, keepdim=True) == 0))
    occupancy = stationary(rates[..., :-1])[:, None] @ (found / found.sum(2, keepdim=True))
    return torch.cat([rates, escape[..., None], occupancy.mT], 2)
