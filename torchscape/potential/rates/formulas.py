"""Probabilities and rates at any noise strength, from the stored potentials and prefactors."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchscape.action.results import RELAYED
from torchscape.action.trees import recurrent
from torchscape.common.arguments import as_eps
from torchscape.errors import InputError
from torchscape.potential.data import LandscapeData


@dataclass(frozen=True)
class ChannelRates:
    """The rate over each barrier, in the order of `Landscape.barriers`."""

    log_rate: Tensor  # (E, B); just the exponent -barrier / eps where the prefactor is not known
    prefactor_known: Tensor  # (B,)


def _numbers(land: LandscapeData, values: Iterable[float | None]) -> Tensor:
    return torch.tensor([math.nan if v is None else v for v in values], dtype=torch.float64, device=land.device)


def _levels(land: LandscapeData, eps: Any) -> Tensor:
    return _numbers(land, land.eps if eps is None else as_eps(eps))[:, None]


def log_ratio(land: LandscapeData, eps: Any) -> Tensor:
    return -_numbers(land, (state.potential for state in land.states)) / _levels(land, eps)


def occupancy(land: LandscapeData, eps: Any) -> Tensor:
    """Laplace's approximation. If any state has no width, all are weighted by their exponents alone."""
    states, lasting = land.states, recurrent([state.id for state in land.states], land.barriers)
    # Once a species can be lost for good, all weight ends in the states that lack it.
    if not (land.complete and lasting.any()) and not any(barrier.blocked for barrier in land.barriers):
        lasting[:] = True
    widths = [state.log_width for state, lasts in zip(states, lasting, strict=True) if lasts]
    weight = log_ratio(land, eps) + (0 if None in widths else _numbers(land, (state.log_width for state in states)))
    weight = weight.nan_to_num(0) if lasting.sum() == 1 else weight
    return weight.masked_fill(~torch.as_tensor(lasting, device=land.device), -math.inf).softmax(1)


def channel_rates(land: LandscapeData, eps: Any = None, interpretation: str = "a-type") -> ChannelRates:
    if interpretation not in ("a-type", "ito"):
        raise InputError(f"There is no rate formula for the interpretation {interpretation!r}. Use a-type or ito.")
    factors = _numbers(
        land, (b.log_ito_prefactor if interpretation == "ito" else b.log_prefactor for b in land.barriers)
    )
    rarity = _numbers(land, (barrier.action for barrier in land.barriers)) / _levels(land, eps)
    return ChannelRates(factors.nan_to_num(0) - rarity, factors.isfinite())


def rate_matrix(land: LandscapeData, eps: Any, interpretation: str) -> Tensor:
    """Sums over the saddles between each pair. A relayed barrier is a chain of other transitions, and adds nothing."""
    channels = channel_rates(land, eps, interpretation)
    each = torch.where(channels.prefactor_known, channels.log_rate.exp(), torch.nan)
    number = {state.id: position for position, state in enumerate(land.states)}
    matrix = each.new_zeros((len(each), len(number), len(number)))
    for barrier, rate in zip(land.barriers, each.T, strict=True):
        if barrier.target and barrier.target != barrier.source and barrier.status != RELAYED and not barrier.blocked:
            matrix[:, number[barrier.source], number[barrier.target]] += rate
            if interpretation == "ito" and barrier.ito_reason:
                missing = f"There is no Ito prefactor from {barrier.source} over {barrier.saddle}, so that rate is NaN."
                warnings.warn(f"{missing} {barrier.ito_reason}", RuntimeWarning, stacklevel=3)
    return matrix
