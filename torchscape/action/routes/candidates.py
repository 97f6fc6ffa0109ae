"""Polylines for the search to start from.

Cheap routes push a few variables over their thresholds and let the flow do the rest. Below its threshold a variable
has almost no effect, so no descent learns that; a candidate must already hold it beyond.

Every goal gets the same random numbers, so its candidates do not depend on the other goals in its batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.action.routes.chart import charted, fades, uncharted
from torchscape.action.routes.polylines import halved, resampled, response
from torchscape.kernels.field import Field

SEGMENTS = 32
_STOPS = 3
FRESH = -1  # the parent of a candidate that has none


@dataclass(frozen=True)
class Candidates:
    x: Tensor  # (G, C, K, N)
    held: Tensor  # (G, C, N)
    parent: Tensor  # (C,) the rank of the known route that each was made from


class Breeder:
    """Makes candidates from the starts (G, S, N), of which a cycle has several, to the ends (G, N)."""

    def __init__(self, field: Field, starts: Tensor, ends: Tensor, generator: torch.Generator, nodes: int) -> None:
        self.field, self.starts, self.ends, self._generator = field, starts, ends, generator
        self.along = torch.linspace(0, 1, nodes, dtype=ends.dtype, device=ends.device)[:, None]

    def uniform(self, *shape: int) -> Tensor:
        draws = torch.rand(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return draws.to(self.ends, non_blocking=True)

    def ranks(self, count: int, known: int) -> Tensor:
        """Known routes to build on, the best most often."""
        return (self.uniform(count).square() * known).long()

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

    def pushed(self, x: Tensor, parent: Tensor, most: int) -> Candidates:
        """With one to `most` variables drawn toward a random level, each for a stretch of the way."""
        goals, count, nodes, size = x.shape
        held = torch.zeros((goals, count, size), dtype=torch.bool, device=x.device)
        rows = torch.arange(count, device=x.device)
        pushes = (self.uniform(count) * min(most, size - 1)).long() + 1
        for number in range(min(most, size - 1)):
            (variable, share), (centre, width, reach) = self.targets(count), self.uniform(3, count, 1)
            level = (self.field.low[..., variable] + share * self.field.scale[..., variable]).to(x)
            s = self.along[:, 0]
            bump = (-((s - 0.1 - 0.8 * centre) / (0.12 + 0.33 * width)).square()).exp() * (8 * s * (1 - s)).clamp_max(1)
            bump = bump * 30 ** (-(3 * reach - 2).clamp_min(0)) * (number < pushes[:, None])
            index = variable[:, None, None].expand(goals, count, nodes, 1)
            x.scatter_(3, index, torch.lerp(x.gather(3, index), level[..., None, None], bump[..., None]))
            held[:, rows, variable] |= number < pushes
        return Candidates(x, held, parent)


def _pushes(breeder: Breeder, count: int, known: Tensor) -> Candidates:
    """Lines with one, two or three pushes."""
    x = torch.lerp(breeder.origins(count)[:, :, None], breeder.ends[:, None, None], breeder.progress(count))
    return breeder.pushed(x, torch.full((count,), FRESH, device=known.device), 3)


def _excursions(breeder: Breeder, count: int, known: Tensor) -> Candidates:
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
    curves = torch.stack([*curve, breeder.ends[:, None].expand_as(x)], 2).to(breeder.ends)
    return Candidates(curves, torch.zeros_like(x, dtype=torch.bool), torch.full_like(rows, FRESH))


def _corners(breeder: Breeder, count: int, known: Tensor) -> Candidates:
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
    return Candidates(x, x[:, :, 0] > torch.inf, torch.full((count,), FRESH, device=known.device))


def _further_pushes(breeder: Breeder, count: int, known: Tensor) -> Candidates:
    """Known routes with one or two more."""
    parent = breeder.ranks(count, known.shape[1])
    return breeder.pushed(known[:, parent], parent, 2)


# Each kind of candidate, with its share of a round once routes are known, and that where the noise fades.
KINDS: tuple[tuple[Callable[[Breeder, int, Tensor], Candidates], float, float], ...] = (
    (_pushes, 0.2, 0.05),
    (_excursions, 0.2, 0.25),
    (_corners, 0, 0.35),
    (_further_pushes, 0.6, 0.35),
)


def breed(breeder: Breeder, count: int, known: Tensor) -> Candidates:
    """About `count` candidates for each goal, given its best routes so far (G, P, K, N)."""
    kinds = {kind: shares[fades(breeder.field.model)] for kind, *shares in KINDS[: None if known.shape[1] else -1]}
    count_of = {kind: max(1, round(count * share / sum(kinds.values()))) for kind, share in kinds.items() if share}
    parts = [kind(breeder, own, known) for kind, own in count_of.items()]
    x, held = (torch.cat([getattr(part, name) for part in parts], 1) for name in ("x", "held"))
    each = breeder.field[torch.arange(len(x), device=x.device).repeat_interleave(x.shape[1])]
    x = resampled(each, x.flatten(0, 1), breeder.along.T).view_as(x)
    return Candidates(x, held, torch.cat([part.parent for part in parts]))
