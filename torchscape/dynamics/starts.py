"""Where searches start. Numbers are drawn on the CPU, so that a seed means the same on every device."""

import copy
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.dynamics.box import Box


class RandomPoints:
    def __init__(self, box: Box, seed: int) -> None:
        self.box = box
        self._generator = torch.Generator(CPU).manual_seed(seed)

    def __getitem__(self, rows: Tensor | slice) -> Self:
        """For some items of a batch of sets. The stream of numbers goes on."""
        part = copy.copy(self)
        part.box = self.box[rows]
        return part

    @cached_property
    def usual_drift(self) -> Tensor:
        x = self.box.low + self.box.scale * RandomPoints(self.box, 0).uniform(32, 1, self.box.size)
        return self.box.drift(x).abs().nanquantile(0.8, 0).nan_to_num(torch.inf)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=CPU)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float64, device=CPU)

    def scattered(self, count: int) -> Tensor:
        """Points of the box where the drift is defined: half spread evenly, half crowded towards zero."""
        x = self._draw(count)
        for _ in range(8):
            usable = self._usable(x)
            if usable.sum() >= count:
                break
            x = torch.cat([x[usable], self._draw(count)])
        return x[self._usable(x)][:count]

    def corners(self, count: int) -> Tensor:
        """Patterns of low and high, as the states of gene networks have: all, or so many at random."""
        box, bits = self.box, torch.arange(self.box.size, device=CPU)
        every = 2**box.size <= count
        high = (
            torch.arange(2**box.size, device=CPU)[:, None] >> bits & 1 if every else self.uniform(count, box.size) < 0.5
        )
        return box.low + box.scale * torch.where(high > 0, 0.9, 1e-6)

    def landmarks(self, count: int) -> Tensor:
        """Starts for Newton's method alone: zero, the centre, and points on faces where concentrations vanish."""
        box = self.box
        special = [box.origin[None], (box.low + box.scale / 2)[None]]
        if box.nonnegative:
            vanishes = self.uniform(count, box.size) < self.uniform(count, 1)
            special.append(torch.where(vanishes, box.origin, self._draw(count)))
        return torch.cat(special)

    def between(self, new: Tensor, known: Tensor, count: int) -> Tensor:
        return self.mixtures(self.choose(new, count), self.choose(known, count), self.choose(known, count))

    def mixtures(self, a: Tensor, b: Tensor, third: Tensor) -> Tensor:
        """Of fixed points (M, N): along the line between two, and coordinate by coordinate."""
        count, share = len(a), self.uniform(len(a), 1)
        x = torch.lerp(a, b, share)
        x[1::4] = torch.where(self.uniform(count, self.box.size) < share, a, b)[1::4]
        if self.box.nonnegative:
            x[2::4] = torch.lerp((a + self.box.floor).log(), (b + self.box.floor).log(), share).exp()[2::4]
        x[3::8] = self[3::8].around(a[3::8])
        # What tells two known points apart is often a switch of its own, which works at a third point too.
        x[7::8] = (a + b - third).clamp(self.box.low, self.box.high)[7::8]
        return x

    def around(self, x: Tensor) -> Tensor:
        """A point near each of x, at distances from a thousandth of the box to half of it."""
        step = 0.5 * 500 ** -self.uniform(len(x), 1).square() * self.normal(*x.shape)
        return x * (4 * step).exp() + step.abs() * self.box.floor if self.box.nonnegative else x + step * self.box.scale

    def nudged(self, x: Tensor, size: float = 1e-6) -> Tensor:
        """Each of x, moved at random by about this share of its own size."""
        moved = x + size * self.box.magnitude(x) * self.normal(*x.shape)
        moved = moved.abs() if self.box.nonnegative else moved
        return torch.where(self.box.admits(moved)[:, None], moved, x)

    def choose(self, x: Tensor, count: int) -> Tensor:
        return x[(self.uniform(count) * len(x)).long()]

    def _draw(self, count: int) -> Tensor:
        box = self.box
        # A Latin hypercube leaves no wide gap in any one variable.
        share = (self.uniform(count, box.size).argsort(0) + self.uniform(count, box.size)) / count
        x = box.low + share * box.scale
        decades = self.uniform(count, 1) * (9 if box.nonnegative else 4)
        x[1::2] = torch.lerp(box.origin, x, 10 ** -(decades * self.uniform(count, box.size)))[1::2]
        # In many dimensions even points are all alike, so some lean to the corners and the diagonal.
        x[2::8] = (box.low + box.scale * torch.sigmoid(4 * share.logit() + 4 * self.normal(count, 1)))[2::8]
        return self._admissible(x) if box.nonnegative or box.model.estimated_box else x

    def _usable(self, x: Tensor) -> Tensor:
        return self.box.admits(x) & self.box.drift(x).isfinite().all(1)

    def _admissible(self, x: Tensor) -> Tensor:
        """Pull the points that break a conservation law, or have no drift, towards one that is usable."""
        box, initial = self.box, self.box.model.initial
        good = self._usable(x)
        if good.all():
            return x
        anchors = x[good] if initial is None else torch.cat([x[good], initial.to(x)[None]])
        anchors = self.choose(anchors if len(anchors) else box.origin[None], len(x))
        for _ in range(16):
            x = torch.where(good[:, None], x, torch.lerp(anchors, x, 0.6))
            good = self._usable(x)
            if good.all():
                break
        return x
