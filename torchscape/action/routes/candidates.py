"""Polylines for the search to start from.

Cheap routes push a few variables over their thresholds and let the flow do the rest. Below its threshold a variable
has almost no effect, so no descent learns that; a candidate must already take it beyond.

Every goal gets the same random numbers, so its candidates do not depend on the other goals in its batch.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchscape.action.routes.chart import charted, fades, uncharted
from torchscape.action.routes.polylines import halved, response
from torchscape.kernels.field import Field

SEGMENTS = 32
_STOPS = 3
FRESH = -1  # the parent of a candidate that has none


class Breeder:
    """Makes candidates from the starts (G, S, N), of which a cycle has several, to the ends (G, N)."""

    def __init__(self, field: Field, starts: Tensor, ends: Tensor, generator: torch.Generator, nodes: int) -> None:
        self.field, self.starts, self.ends, self._generator = field, starts, ends, generator
        self.along = torch.linspace(0, 1, nodes, dtype=ends.dtype, device=ends.device)[:, None]

    def uniform(self, *shape: int) -> Tensor:
        draws = torch.rand(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return draws.to(self.ends, non_blocking=True)

    def progress(self, count: int) -> Tensor:
        """(C, K, N) from 0 to 1, with the variables moving in a random order."""
        odds = (6 * self.uniform(count, 1, 1) * (self.uniform(count, 1, self.field.size) - 0.5)).exp()
        return self.along * odds / (1 - self.along + self.along * odds)

    def origins(self, count: int) -> Tensor:
        return self.starts[:, (self.uniform(count) * self.starts.shape[1]).long()]

    def targets(self, count: int) -> tuple[Tensor, Tensor]:
        """A variable for each candidate, and a share of its range. Taken in turn, none is left out for long."""
        size = self.field.size
        return self.uniform(size).argsort()[self.uniform(count).argsort() % size], self.uniform(count)

    def pushed(self, x: Tensor, most: int) -> Tensor:
        """With one to `most` variables drawn toward a random level, each for a stretch of the way."""
        goals, count, nodes, size = x.shape
        pushes = (self.uniform(count) * min(most, size - 1)).long() + 1
        for number in range(min(most, size - 1)):
            (variable, share), (centre, width, reach) = self.targets(count), self.uniform(3, count, 1)
            level = (self.field.low[..., variable] + share * self.field.scale[..., variable]).to(x)
            s = self.along[:, 0]
            bump = (-((s - 0.1 - 0.8 * centre) / (0.12 + 0.33 * width)).square()).exp() * (8 * s * (1 - s)).clamp_max(1)
            bump = bump * 30 ** (-(3 * reach - 2).clamp_min(0)) * (number < pushes[:, None])
            index = variable[:, None, None].expand(goals, count, nodes, 1)
            x.scatter_(3, index, torch.lerp(x.gather(3, index), level[..., None, None], bump[..., None]))
        return x


def _pushes(breeder: Breeder, count: int) -> Tensor:
    """Lines with one, two or three pushes."""
    x = torch.lerp(breeder.origins(count)[:, :, None], breeder.ends[:, None, None], breeder.progress(count))
    return breeder.pushed(x, 3)


def _excursions(breeder: Breeder, count: int) -> Tensor:
    """The flow, with variables clamped for a while, and then a line to the end. It may pass far from any line."""
    field, x, inner = breeder.field, breeder.origins(count).double(), len(breeder.along) - 2
    line = torch.lerp(x[:, :1], breeder.ends[:, None].double(), breeder.along[1:-1].double())
    rates = (2 * response(field, line, 0) * field.diffusion_diagonal(line)).nan_to_num(0).mean(1, keepdim=True).sqrt()
    rows, model = torch.arange(count, device=x.device), field.model
    switches = field.size > 2 and (model.nonnegative or bool((model.bounds[:, 0] >= 0).all()))  # as genes do
    dt = (8 if switches else 3) * 6 ** breeder.uniform(count, 1) / (inner * rates.median(2, keepdim=True).values)
    levels, steps = x.new_full((inner, *x.shape), torch.nan), torch.arange(inner, device=x.device)
    for number in range(min(3, field.size - 1)):
        (variable, share), (begin, length, used) = breeder.targets(count), breeder.uniform(3, count)
        low, scale = field.low[..., variable], field.scale[..., variable]
        start = (x[:, rows, variable] - low) / scale
        # A level close to where the variable starts would change nothing.
        if switches:  # off, or on beyond any threshold
            level = low + 2 * scale * ((share > 0.5) | (start < 0.25))
        else:
            level = low + scale * torch.where((share - start).abs() < 0.25, 1 - share, share)
        begin = begin * (0.6 if number else 0) + 2 * (used < number / 3)
        end = begin + 0.15 + 0.5 * length
        active = (begin * inner <= steps[:, None, None]) & (steps[:, None, None] < end * inner)
        levels[:, :, rows, variable] = torch.where(active, level, levels[:, :, rows, variable])
    curve, pace, longest = [x], dt / (1 + dt * rates / 2), field.scale[..., None, :] / 4
    kept, shortest = torch.where(free := levels.isnan(), x.new_ones(()), 0.6), -longest
    for pulled, keep, rate in zip(0.4 * levels.nan_to_num_(0), kept, pace * free, strict=True):
        x = pulled.addcmul(keep, x).add_((rate * field.drift(x)).nan_to_num_(0, 0, 0).clamp_(shortest, longest))
        curve.append(x := x.clamp_min(0) if model.nonnegative else x)
    return torch.stack([*curve, breeder.ends[:, None].expand_as(x)], 2).to(breeder.ends)


def _corners(breeder: Breeder, count: int) -> Tensor:
    """Lines through a few points, at each of which some variables are fully off or on, and more of the rest arrive."""
    field, stops = breeder.field, [breeder.origins(count)]
    for number in range(1, _STOPS + 1):
        moves, on, arrives = breeder.uniform(3, count, field.size)
        corner = torch.where(on < 0.5, field.low[..., None, :], field.high[..., None, :]).to(stops[0])
        rest = torch.where(arrives < (number / (_STOPS + 1)) ** 2, breeder.ends[:, None], stops[-1])
        stops.append(torch.where(moves < min(0.6, 3 / field.size), corner, rest))
    x = charted(field, torch.stack([*stops, breeder.ends[:, None].expand_as(stops[0])], 2))
    while x.shape[2] < len(breeder.along):
        x = halved(x)
    x = uncharted(field, x)
    x[:, :, 0], x[:, :, -1] = stops[0], breeder.ends[:, None]
    return x


# Each kind of fresh candidate, with its share of them, and that where the noise fades.
KINDS: tuple[tuple[Callable[[Breeder, int], Tensor], float, float], ...] = (
    (_pushes, 0.5, 0.08),
    (_excursions, 0.5, 0.38),
    (_corners, 0, 0.54),
)
_DESCENDANTS = (0.4, 0.35)  # the same for known routes with further pushes, as a share of all


def breed(breeder: Breeder, count: int, known: Tensor) -> tuple[Tensor, Tensor]:
    """About `count` curves (G, C, K, N), given the best routes so far, and the rank (C,) of each one's parent."""
    fading = fades(breeder.field.model)
    bred = max(1, round(count * _DESCENDANTS[fading])) if known.shape[1] else 0
    parts = [kind(breeder, max(1, round((count - bred) * shares[fading]))) for kind, *shares in KINDS if shares[fading]]
    parent = (breeder.uniform(bred).square() * known.shape[1]).long()  # the best most often
    x = torch.cat([*parts, breeder.pushed(known[:, parent], 2)], 1)
    return x, torch.nn.functional.pad(parent, (x.shape[1] - bred, 0), value=FRESH)
