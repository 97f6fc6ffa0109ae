"""Weighted snapshots of walkers, thinned to a size that can be kept."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchscape.common.arguments import CPU

_MOST_VALUES, _FEWEST_POINTS, _MOST_POINTS = 2**20, 2**11, 2**16


def most_points(variables: int) -> int:
    """That a sample holds at one noise strength."""
    return min(_MOST_POINTS, max(_FEWEST_POINTS, _MOST_VALUES // variables))


@dataclass(frozen=True)
class Sample:
    x: Tensor  # (M, N), in the precision of the walkers
    weight: Tensor  # (M,)
    state: Tensor  # (M,) the one that each walker last visited
    group: Tensor  # (M,) walkers of different groups are independent

    def __len__(self) -> int:
        return len(self.weight)

    @classmethod
    def joined(cls, parts: Sequence[Sample]) -> Sample:
        return cls(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def thinned(self, count: int, generator: torch.Generator) -> Sample:
        """At most so many walkers, each with the same expected weight as before.

        Half are picked by weight, which suits averages, and half evenly, which keeps the rare places.
        """
        alive = self.weight > 0
        chance = alive.double()
        if (living := int(alive.sum())) > count:
            chance = (chance * (self.weight / self.weight.sum() + 1 / living) * (count / 2)).clamp_max(1)
        luck = float(torch.rand((), generator=generator, dtype=torch.float64, device=CPU))
        ends = torch.nn.functional.pad(chance.cumsum(0), (1, 0)) + luck
        rows = (ends[1:].long() > ends[:-1].long()).nonzero()[:count, 0]
        return Sample(self.x[rows], self.weight[rows] / chance[rows], self.state[rows], self.group[rows])

    def with_shares(self, shares: Tensor) -> Sample:
        """With these total weights (A,) for the walkers that last visited each state."""
        totals = torch.bincount(self.state, self.weight, len(shares))
        return replace(self, weight=self.weight / totals[self.state] * shares[self.state])
