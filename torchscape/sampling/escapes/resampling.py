"""The splitting and merging of a weighted ensemble."""

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU


class Resampler:
    """Splits and merges walkers until their weights are the usual weight of their bin over its quota.

    A replica whose bin is heavier than usual so gets more walkers there, and errors add up along the way instead of
    multiplying. Every walker keeps its expected weight, so the replicas share these targets and stay uncorrelated.
    """

    _MEMORY, _SURGE, _HEAVY = 0.85, 3, 1e-3

    def __init__(self, quota: Tensor, replicas: int, generator: torch.Generator) -> None:
        self._quota, self._usual, self._replicas, self._generator = quota, 0 * quota, replicas, generator

    def __call__(self, replica: Tensor, place: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The parent and the weight of each new walker."""
        now = torch.bincount(place, weight, len(self._quota)) / self._replicas
        self._usual = torch.maximum(torch.lerp(now, self._usual, self._MEMORY), now / self._SURGE)
        order = self._order(key := place * self._replicas + replica)
        keys, member = key.index_select(0, order).unique_consecutive(return_inverse=True)
        weight, bins = weight.index_select(0, order), keys // self._replicas
        total, target = torch.bincount(member, weight), (self._usual / self._quota).index_select(0, bins)
        # Russian roulette thins the light bins. Heavy ones keep their weight exactly, so that its sum stays one.
        each = torch.where(total > self._HEAVY, total / (total / target).round().clamp_min(1), target)
        luck = torch.rand(len(keys), generator=self._generator, dtype=weight.dtype, device=CPU).to(weight.device)
        each, luck = each.index_select(0, member), luck.index_select(0, member)
        ends = torch.nn.functional.pad((weight / each).cumsum(0), (1, 0))
        chosen = torch.repeat_interleave((ends[1:] + luck).long() - (ends[:-1] + luck).long())
        return order.index_select(0, chosen), each.index_select(0, chosen)

    def _order(self, key: Tensor) -> Tensor:
        if key.is_cpu and len(self._quota) * self._replicas <= 2**16:  # NumPy's radix sort is four times faster
            return torch.from_numpy(key.numpy().astype(np.uint16).argsort(kind="stable"))
        return key.int().argsort(stable=True)
