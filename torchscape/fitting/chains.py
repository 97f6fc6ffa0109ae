"""A landscape as a Markov chain between its states: by the rate formula, with slopes, or as walkers measure it."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscape.action.results import RELAYED
from torchscape.common.arguments import CPU, Device
from torchscape.dynamics.basins import basin_of
from torchscape.fitting.space import noise_name
from torchscape.kernels.select import field_for
from torchscape.potential.gradients import actions, log_rates
from torchscape.potential.rates.chains import log_shares, passage_times
from torchscape.potential.rates.doubts import MOST_DOUBT, doubts
from torchscape.potential.result import Landscape
from torchscape.sampling.measure import measure

DRAWS = 16  # of the error of whatever walkers measure
_MOST_DOUBT = 3.0


class Logs(NamedTuple):
    """Logarithms of what a chain gives, for each of Q cases."""

    rates: Tensor  # (Q, A, A)
    shares: Tensor  # (Q, A) at steady state
    times: Tensor  # (Q, A, A) of first passage

    @classmethod
    def of(cls, rates: Tensor) -> "Logs":
        return cls(rates, log_shares(rates.clone()), passage_times(rates.exp()).log())


class Chain:
    def __init__(self, land: Landscape, homes: Sequence[int] = ()) -> None:
        self.land, self.homes = land, list(homes)
        self.ways = [k for k, b in enumerate(land.barriers) if b.target not in (None, b.source) and b.status != RELAYED]
        self.slopes, self.measured = functools.cache(self._slopes), functools.cache(self._measured)

    def rates(self, eps: float) -> Tensor:
        """(A, A) logarithms, by the A-type formula."""
        return log_rates(self.land, eps, bare=True)[0]

    def basins(self, x: Tensor) -> Tensor:
        assert self.land.model and self.land.skeleton
        return basin_of(field_for(self.land.model, x.device), self.land.skeleton, x)

    def holds(self, eps: float) -> bool:
        return self.land.complete and bool((doubts(self.land, [eps])[0, self.ways] <= MOST_DOUBT).all())

    def to_ito(self, eps: float) -> dict[tuple[int, int], float]:
        """By the homes of two states: what the Ito formula adds to the logarithm of the rate, where it has one."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            gains = self.land.rates(eps, "ito")[0].log() - self.rates(eps)
        return {(self.homes[i], self.homes[j]): float(gains[i, j]) for i, j in gains.isfinite().nonzero().tolist()}

    @torch.enable_grad()
    def _slopes(self, eps: float, names: tuple[str, ...], barriers: bool = False) -> Tensor:
        """(A, A, P) of `rates`, or (B, P) of the barriers, by parameters or by eps."""
        assert (model := self.land.model)
        known = model.parameters | {noise_name(model): eps}
        values = torch.tensor([known[name] for name in names], dtype=torch.float64, device=CPU, requires_grad=True)
        given = dict(zip(names, values, strict=True))
        noise = given.pop(noise_name(model), eps)
        land = replace(self.land, model=model.replaced(tensors=given))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = actions(land) if barriers else log_rates(land, noise, bare=True)[0]
        slopes = values.new_zeros((*found.shape, len(names)))
        for place in map(tuple, found.isfinite().nonzero().tolist() if found.requires_grad else ()):
            slopes[place] = torch.autograd.grad(found[place], values, retain_graph=True)[0]
        return slopes if barriers else slopes.nan_to_num(0, 0, 0)

    def _measured(self, eps: float, error: float, work: float, seed: int, device: Device) -> tuple[Logs, bool]:
        """The values, then `DRAWS` of them with their errors; and whether every share and time was measured.

        A rate that walkers did not measure is that of the formula, with its doubt as the error.
        """
        normal = torch.from_numpy(
            np.random.default_rng(seed).standard_normal((1 + DRAWS, *2 * [len(self.land.states)]))
        )
        normal[0] = 0
        normal[1:] /= normal[1:].square().mean(0).sqrt()
        doubt = doubts(self.land, [eps])[0, self.ways].clamp_max(_MOST_DOUBT).tolist()
        rates = self.rates(eps) + max(doubt, default=0) * normal
        if len(self.land.states) == 1:
            return Logs.of(rates), True
        found = measure(self.land, eps, interpretation="ito", error=error, work=work, seed=seed, device=device)

        def either(name: str, noise: Tensor, formula: Tensor) -> Tensor:
            value, spread = getattr(found, name)[0].cpu(), getattr(found, f"{name}_error")[0].cpu()
            drawn = value.log() + spread / value * noise
            return drawn.where(drawn.isfinite(), formula)

        logs = Logs.of(either("rates", normal, rates))
        shares = either("occupancy", normal.diagonal(dim1=1, dim2=2), logs.shares).log_softmax(1)
        whole = not any(getattr(found, name).isnan().any() for name in ("occupancy", "passage_time"))
        return Logs(logs.rates, shares, either("passage_time", normal, logs.times)), whole
