"""The escapes from the attractors, one on each side of each gate. Each is a barrier to be found."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscape.action.pairs import Pairs
from torchscape.dynamics.skeleton import Branch, Cycle, Skeleton
from torchscape.kernels.field import Field


@dataclass(frozen=True)
class Escape:
    """The climb from an attractor to a gate. Angles are shifted so that it starts from the attractor as listed."""

    source: str
    gate: str
    target: str | None
    ends: Pairs
    uphill: Tensor  # (K, N) the branch that leads from the gate to the source, reversed
    downhill: Tensor  # (K, N) the other branch


def attractors(skeleton: Skeleton) -> dict[str, Tensor]:
    """The points (K, N) of each attractor, in the order in which `basin_of` numbers them."""
    points = skeleton.points
    return {points.ids[row]: points.x[row, None] for row in points.stable} | {c.id: c.x for c in skeleton.cycles}


def cycle_named(skeleton: Skeleton, name: str) -> Cycle | None:
    return next((cycle for cycle in (*skeleton.cycles, *skeleton.unstable_cycles) if cycle.id == name), None)


def escapes_of(field: Field, skeleton: Skeleton) -> list[Escape]:
    """One for each branch of a gate that reaches an attractor."""
    places = attractors(skeleton)

    def escape(near: Branch, far: Branch, source: str) -> Escape:
        copies = field.model.wrap(places[source], near.x[-1])
        phase = ((copies - near.x[-1]) / field.scale).norm(dim=1).argmin()
        start, gate = places[source][phase], cycle_named(skeleton, near.saddle)
        shift = start - copies[phase]
        gate = gate and replace(gate, x=gate.x + shift)
        ends = Pairs.of(start, near.x[0] + shift, source=cycle_named(skeleton, source), gate=gate)
        uphill = torch.cat([start[None], near.x.flip(0) + shift])
        return Escape(source, near.saddle, far.attractor, ends, uphill, far.x + shift)

    pairs = zip(skeleton.branches[0::2], skeleton.branches[1::2], strict=True)
    return [escape(near, far, near.attractor) for pair in pairs for near, far in (pair, pair[::-1]) if near.attractor]


def pairs_of(escapes: list[Escape]) -> Pairs:
    pairs = Pairs.joined([escape.ends for escape in escapes])
    return replace(pairs, goal=torch.arange(len(escapes), device=pairs.goal.device))
