"""The escapes from the attractors, one on each side of each gate. Each is a barrier to be found."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscape.action.pairs import Pairs
from torchscape.dynamics.batch_survey import basins_together
from torchscape.dynamics.skeleton import Branch, Cycle, Skeleton
from torchscape.kernels.field import Field


@dataclass(frozen=True)
class Escape:
    """The climb from an attractor to a gate. Angles are shifted so that it starts from the attractor as listed."""

    owner: int  # its parameter set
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


@dataclass(eq=False)
class EscapeGraph:
    """The attractors of one parameter set, and the escapes between them while their routes are sought."""

    owner: int
    field: Field
    skeleton: Skeleton
    curves: list[Tensor]  # (K, N) from an attractor into another basin, perhaps over a gate that is not known
    escapes: list[Escape] = dataclasses.field(default_factory=list)
    rows: range = range(0)  # of those in the search

    def list_escapes(self) -> list[Escape]:
        """One for each branch of a gate that reaches an attractor."""
        field, skeleton = self.field, self.skeleton
        places = attractors(skeleton) if skeleton.branches else {}

        def escape(near: Branch, far: Branch, source: str) -> Escape:
            start, gate, climb, descent = places[source][0], cycle_named(skeleton, near.saddle), near.x, far.x
            if field.model.periodic or len(places[source]) > 1:
                copies = field.model.wrap(places[source], climb[-1])
                phase = ((copies - climb[-1]) / field.scale).norm(dim=1).argmin()
                start, shift = places[source][phase], places[source][phase] - copies[phase]
                gate, climb, descent = gate and replace(gate, x=gate.x + shift), climb + shift, descent + shift
            ends = Pairs.of(start, climb[0], source=cycle_named(skeleton, source), gate=gate)
            uphill = torch.cat([start[None], climb.flip(0)])
            return Escape(self.owner, source, near.saddle, far.attractor, ends, uphill, descent)

        gates = zip(skeleton.branches[0::2], skeleton.branches[1::2], strict=True)
        sides = [side for pair in gates for side in (pair, pair[::-1])]
        self.escapes, self.rows = [escape(near, far, near.attractor) for near, far in sides if near.attractor], range(0)
        return self.escapes


def basins_in(graphs: Sequence[EscapeGraph], points: Sequence[Tensor]) -> list[list[int]]:
    """The attractor that each of some points (M, N) in each set flows to, by its place in `attractors`, or -1."""
    asked = [(graph.field, graph.skeleton, x) for graph, x in zip(graphs, points, strict=True) if len(x)]
    found = iter(basins_together(*zip(*asked, strict=True)) if asked else ())
    return [next(found).tolist() if len(x) else [] for x in points]


def owners_of(escapes: list[Escape]) -> Tensor:
    return escapes[0].ends.goal.new_tensor([escape.owner for escape in escapes])


def pairs_of(escapes: list[Escape]) -> Pairs:
    pairs = Pairs.joined([escape.ends for escape in escapes])
    return replace(pairs, goal=torch.arange(len(escapes), device=pairs.goal.device))
