"""The best distinct routes of each goal, and how many independent candidates have met each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchscape.action.routes.candidates import FRESH
from torchscape.action.routes.chart import charted
from torchscape.kernels.field import Field

SAME_PLACE = 0.15  # polylines this close, as a share of their extent, follow one route
SAME_ACTION = 0.03  # and one has reached the route if it is this close in action too
_MARKS = 8


@dataclass(frozen=True)
class Minima:
    """P routes for each of G goals, the cheapest first. A place that is not taken has an infinite action."""

    x: Tensor  # (G, P, K, N)
    action: Tensor  # (G, P)
    rough: Tensor  # (G, P)
    hits: Tensor  # (G, P)

    @classmethod
    def joined(cls, parts: Sequence[Minima]) -> Minima:
        return cls(*map(torch.cat, zip(*(part.columns for part in parts), strict=True)))

    @property
    def columns(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def __getitem__(self, goals: Tensor) -> Minima:
        return Minima(*(column[goals] for column in self.columns))

    def __setitem__(self, goals: Tensor, other: Minima) -> None:
        for column, new in zip(self.columns, other.columns, strict=True):
            column[goals] = new

    @property
    def best_hits(self) -> Tensor:
        """(G,). Routes of one action count as one: they are mirror images, or differ in timing that costs nothing."""
        return (self.hits * (self.action < (1 + SAME_ACTION / 3) * self.action[:, :1])).sum(1)

    @property
    def doubt(self) -> Tensor:
        """(G, P): how far below its polyline's action that of a route may lie."""
        return (self.action - self.rough).abs().nan_to_num(0, 0)

    @property
    def lowest(self) -> Tensor:
        """(G,): the least that each goal's best route may cost."""
        return (self.action - self.doubt)[:, 0]

    def variants(self, field: Field) -> Tensor:
        """(G, P): whether a route takes every variable about as far as a cheaper one does, and so differs in timing."""
        spans, extent = _spans(self.x, field)
        return (torch.cdist(spans, spans, torch.inf) <= SAME_PLACE * extent[:, None]).tril(-1).any(2)

    def first(self, count: int, kept: Tensor) -> Minima:
        """The best route of each goal, and the next of those that are kept (G, P), in order."""
        kept = kept.scatter(1, self.action.argmin(1, keepdim=True), True)
        action, order = (v[:, :count] for v in self.action.where(kept, torch.inf).sort(dim=1, stable=True))
        goals = torch.arange(len(order), device=order.device)[:, None]
        x, rough, hits = (column[goals, order] for column in (self.x, self.rough, self.hits))
        return Minima(x, action, rough.where(action.isfinite(), torch.inf), hits)

    def distinct(self, count: int, field: Field, parent: Tensor | None = None) -> Minima:
        """The cheapest `count` routes among these polylines, each with the hits of those that reached it.

        One that ends on the route of its `parent`, which is another of the polylines, is no evidence for that route.
        """
        stride = self.x.shape[2] // _MARKS
        marks = charted(field, self.x[:, :, stride // 2 :: stride]).flatten(2)
        goals, waiting = torch.arange(len(marks), device=marks.device)[:, None], self.action.clone()
        spans, extents = _spans(self.x, field)
        reach, alike, chosen = SAME_PLACE * extents, torch.zeros_like(waiting, dtype=torch.bool), []
        for place in range(count):
            # Variants in timing may take only half of the places, or they would crowd out all other routes.
            action, leader = (waiting.masked_fill(alike, torch.inf) if place >= count / 2 else waiting).min(1, True)
            within = reach.gather(1, leader)
            near = (marks - marks[goals, leader]).abs_().amax(2) <= within
            alike |= (spans - spans[goals, leader]).abs_().amax(2) <= within
            chosen.append((action, leader, near[:, None], waiting[:, None]))
            waiting = waiting.masked_fill(near, torch.inf)
        action, leader, near, before = (torch.cat(column, 1) for column in zip(*chosen, strict=True))
        reached, taken = near & (before < (1 + SAME_ACTION) * action[..., None]), action.isfinite()
        if parent is not None:
            reached &= (parent == FRESH) | ~near[..., parent]
        hits = (self.hits[:, None] * reached).sum(2).clamp_min(1) * taken
        x = self.x[goals, leader.where(taken, leader[:, :1])]
        return Minima(x, action, self.rough.gather(1, leader).where(taken, torch.inf), hits)


def _spans(x: Tensor, field: Field) -> tuple[Tensor, Tensor]:
    """The highest and lowest values (G, P, 2N) along polylines, and the widest gap between them."""
    high, low = (charted(field, ends) for ends in (x.amax(2), x.amin(2)))
    return torch.cat([high, low], 2), (high - low).amax(2)
