"""Ways that pass other attractors: what they cost as chains of barriers, and which basins a path runs through."""

import heapq
import itertools
import math
from collections import defaultdict

import torch
from torch import Tensor

from torchscape.action.escapes import Escape, EscapeGraph, attractors, basins_in
from torchscape.action.results import Path
from torchscape.common import deadline
from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.field import Field

_NEAR = 0.1


class Chains:
    """Barriers in a row, by escapes that have these actions."""

    def __init__(self, escapes: list[Escape], actions: list[float]) -> None:
        self.actions = actions
        self._leaving, self._from = defaultdict(list), dict[str, dict[str, float]]()
        for escape, action in zip(escapes, actions, strict=True):
            if escape.target:
                self._leaving[escape.source].append((action, escape.target))

    def cost(self, source: str, target: str) -> float:
        """The least sum, by Dijkstra's method."""
        reached = self._from.setdefault(source, {})
        waiting = [] if reached else [(0.0, source)]
        while waiting:
            cost, state = heapq.heappop(waiting)
            if state not in reached and cost < math.inf:
                reached[state] = cost
                for action, beyond in self._leaving[state]:
                    heapq.heappush(waiting, (cost + action, beyond))
        return reached.get(target, math.inf)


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
