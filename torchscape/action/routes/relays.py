"""Routes to a gate that leave the basin elsewhere and pass other attractors."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from torchscape.action.escapes import Escape, EscapeGraph, attractors, basins_in
from torchscape.action.results import Path
from torchscape.common import deadline
from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.field import Field

# A chain of barriers is tried when it adds up to less than this many times the direct action. Cutting its corners
# can save that much.
_MARGIN = 3.0
_NEAR = 0.1


class Chains:
    """Barriers in a row, by escapes that have these actions."""

    def __init__(self, escapes: list[Escape], actions: list[float]) -> None:
        self._escapes, self._actions, self._leaving = escapes, actions, defaultdict(list)
        for row, escape in enumerate(escapes):
            self._leaving[escape.source].append(row)
        self._from: dict[str, dict[str, tuple[float, list[int]]]] = {}

    def cost(self, source: str, target: str) -> float:
        if source not in self._from:
            self._from[source] = self.cheapest(source)
        return self._from[source].get(target, (math.inf,))[0]

    def cheapest(
        self, source: str, avoiding: str | None = None, below: float = math.inf
    ) -> dict[str, tuple[float, list[int]]]:
        """For each attractor that barriers lead to from the source: their least sum, and the escapes on the way."""
        reached: dict[str, tuple[float, list[int]]] = {}
        waiting: list[tuple[float, str, list[int]]] = [(0.0, source, [])]
        while waiting:
            cost, state, chain = heapq.heappop(waiting)
            if state not in reached and cost < below:
                reached[state] = cost, chain
                for row in self._leaving[state]:
                    if (target := self._escapes[row].target) and self._escapes[row].gate != avoiding:
                        heapq.heappush(waiting, (cost + self._actions[row], target, [*chain, row]))
        return reached


def relays(
    field: Field, escapes: list[Escape], actions: list[float], climbs: list[Tensor]
) -> Iterator[tuple[int, Tensor]]:
    """For each escape, the cheapest chain of others that ends on its gate: up to a gate, down beyond it, and on."""
    chains = Chains(escapes, actions)
    for row, escape in enumerate(escapes):
        if deadline.expired():
            return
        reached = chains.cheapest(escape.source, escape.gate, _MARGIN * actions[row])
        lasts = [
            last for last, other in enumerate(escapes) if other.gate == escape.gate and other.source != escape.source
        ]
        for last in lasts:
            cost, chain = reached.get(escapes[last].source, (math.inf, []))
            if cost + actions[last] < _MARGIN * actions[row]:
                curve = climbs[chain[0]][:1]
                for part in [*(p for step in chain for p in (climbs[step], escapes[step].downhill)), climbs[last]]:
                    curve = torch.cat([curve, part + (field.model.wrap(part[0], curve[-1]) - part[0])])
                # Round a ring it may end a turn away, which is the barrier of the other side.
                if ((curve[-1] - escape.ends.end) / field.scale).abs().max() < 0.5:
                    yield row, torch.cat([curve, escape.ends.end])


def basins_passed(graphs: list[EscapeGraph], escapes: list[Escape], paths: list[Path | None]) -> list[tuple[str, ...]]:
    """For each path, the other attractors through whose basins it runs."""
    looks: list[dict[int, Tensor]] = [{} for _ in graphs]
    for row, (escape, path) in enumerate(zip(escapes, paths, strict=True)):
        graph = graphs[escape.owner]
        if path and not deadline.overdue() and len(x := _doubtful_points(graph.field, graph.skeleton, escape, path)):
            looks[escape.owner][row] = x
    passed: list[tuple[str, ...]] = [()] * len(paths)
    asked = [(graph, own) for graph, own in zip(graphs, looks, strict=True) if own and not deadline.overdue()]
    found = basins_in([graph for graph, _ in asked], [torch.cat([*own.values()]) for _, own in asked])
    for (graph, own), basins in zip(asked, map(iter, found), strict=True):
        names = list(attractors(graph.skeleton))
        for row, x in own.items():
            visited = dict.fromkeys(names[k] for k in itertools.islice(basins, len(x)) if k >= 0)
            passed[row] = tuple(name for name in visited if name != escapes[row].source)
    return passed


def _doubtful_points(field: Field, skeleton: Skeleton, escape: Escape, path: Path) -> Tensor:
    """The best way out of a basin passes close to a fixed point on its edge, so most paths need no closer look."""
    points, own = skeleton.points, {(branch.saddle, branch.attractor) for branch in skeleton.branches}
    others = [row for row, id in enumerate(points.ids) if id not in (escape.source, escape.gate, escape.target)]
    direct = (escape.gate, escape.source) in own
    if direct and not others:
        return points.x[:0]
    scaled = path.x / field.scale
    reach = _NEAR * (scaled[-1] - scaled[0]).norm()
    if (
        direct
        and not (torch.cdist(field.model.wrap(path.x) / field.scale, points.x[others] / field.scale) < reach).any()
    ):
        return points.x[:0]
    # Near its gate a path runs along the edge of the basin, and rounding decides the side.
    clear = (path.action < 0.999 * path.action[-1]) & ((scaled - scaled[-1]).norm(dim=1) > reach / 10)
    return path.x[clear][:: max(1, len(path.x) // 64)]
