"""Routes to a gate by way of other fixed points: shortest paths on the graph of the links between them.

In a network of several switches, the cheapest way often flips one after another, and rests at a fixed point after each.
One polyline of the search is too coarse for such a route, but each of its links is short and easy to find.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscape.action.escapes import Escape, EscapeGraph
from torchscape.action.outcome import Outcome
from torchscape.action.routes.candidates import SEGMENTS
from torchscape.action.routes.relax import relax
from torchscape.action.routes.search import STEPS, RouteSearch
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.memory import chunk_bytes, in_chunks

_MOST_POINTS, _MOST_VALUES = 160, 2**20  # of a set, and their pairs times the variables: each pair gets a polyline
_DEARER = 1.01  # than its state's lowest barrier, below which no other fixed point is reached
_ROUNDS, _LINKS_IN_A_ROUND, _EFFORT = 3, 2, 0.05  # links for each barrier, and their share of its candidates
_CLOSE = 0.3  # of its action. A link that would have to fall further to matter is not searched.
_MARGIN = 1.1  # links overrate a detour, which is finer and cuts their corners
_NOTABLE = 0.03  # of a barrier. A cheaper link counts as a descent.
_MOST_DETOURS = 4
Link = tuple[int, int]


class _Climb(NamedTuple):
    row: int
    source: int
    gate: int
    action: float


class _Links:
    """The cheapest curve that is known from each fixed point of one set to each other."""

    def __init__(self, graph: EscapeGraph, escapes: dict[int, Escape], found: Outcome) -> None:
        self.owner, self.points, self.states = graph.owner, graph.skeleton.points, len(graph.skeleton.points.stable)
        number, climbs, lowest = {id: n for n, id in enumerate(self.points.ids)}, [], dict[str, float]()
        self.cost, self.curves, self.searched = np.full((len(number),) * 2, np.inf), dict[Link, Tensor](), set[Link]()
        for row, escape in escapes.items():
            action, path = float(found.value[row]), found.paths[row]
            lowest[escape.source] = min(lowest.get(escape.source, np.inf), action)
            if path and escape.source in number and escape.gate in number:
                climbs.append(climb := _Climb(row, number[escape.source], number[escape.gate], action))
                self.add((climb.source, climb.gate), action, path.x)
                if escape.target and escape.target in number:
                    self.add((climb.gate, number[escape.target]), 0, escape.downhill)
        self.goals = [climb for climb in climbs if climb.action > _DEARER * lowest[escapes[climb.row].source]]

    def add(self, link: Link, action: float, curve: Tensor) -> None:
        if action < self.cost[link]:
            self.cost[link], self.curves[link] = action, curve

    def _shortest(self) -> tuple[np.ndarray, np.ndarray]:
        """Floyd and Warshall's least sums, and the point that comes next. Of equal sums, that of fewest links wins."""
        count = len(self.cost)
        total = np.where(np.eye(count), 0, self.cost + 1e-3 * min(goal.action for goal in self.goals))
        onward = np.tile(np.arange(count), (count, 1))
        for via in range(count):
            shorter = (through := total[:, via, None] + total[via]) < total
            total, onward = np.where(shorter, through, total), np.where(shorter, onward[:, via, None], onward)
        return total, onward

    @np.errstate(all="ignore")
    def promising(self) -> list[Link]:
        """The links that would have to fall least for a barrier to fall, and have not been asked for before."""
        total, closeness = self._shortest()[0], np.zeros_like(self.cost)
        for _, source, gate, action in self.goals:
            room = action - total[source, :, None] - total[:, gate]
            closeness = np.fmax(closeness, np.where(self.cost > _NOTABLE * action, room / self.cost, 0))
        closeness[: self.states] = 0  # their barriers have had the whole search
        links = [link for link in _in_order(-closeness, -_CLOSE) if link not in self.searched]
        self.searched.update(links := links[: _LINKS_IN_A_ROUND * len(self.goals)])
        return links

    def detours(self) -> Iterator[tuple[int, Tensor]]:
        """For each barrier, the cheapest chains of links that differ in their climbs."""
        total, onward = self._shortest()

        def way(start: int, end: int) -> list[int]:
            stops = [start]
            while stops[-1] != end:
                stops.append(int(onward[stops[-1], end]))
            return stops

        for row, source, gate, action in self.goals:
            sums, seen = total[source, :, None] + self.cost + total[:, gate], set[frozenset[Link]]()
            sums[gate] = sums[:, source] = np.inf
            for start, end in _in_order(sums, _MARGIN * action):
                links = [*itertools.pairwise(stops := way(source, start) + way(end, gate))]
                climbs = frozenset(link for link in links if self.cost[link] > _NOTABLE * action)
                if len(set(stops)) == len(stops) > 2 and climbs not in seen:
                    seen.add(climbs)
                    yield row, torch.cat([self.curves[link].double() for link in links])
                if len(seen) == _MOST_DETOURS:
                    break


def _in_order(values: np.ndarray, below: float) -> list[Link]:
    places = np.argwhere(values < below)
    return [(i, j) for i, j in places[values[values < below].argsort(stable=True)].tolist()]


def _from_lines(system: System, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    along = torch.linspace(0, 1, SEGMENTS + 1, dtype=end.dtype, device=end.device)[:, None]
    parts = in_chunks(
        torch.arange(len(end), device=end.device),
        chunk_bytes(system.device) // (len(along) * end[0].nbytes),
        lambda rows: relax(system[rows], torch.lerp(start[rows, None], end[rows, None], along), STEPS),
    )
    return torch.cat([part.action for part in parts]), torch.cat([part.x for part in parts])


def detours(
    system: System, graphs: list[EscapeGraph], escapes: list[Escape], found: Outcome, effort: float, seed: int
) -> list[tuple[int, Tensor]]:
    """Curves that may beat the barriers that were found, each with the row of its escape. A set is one item."""
    own: list[dict[int, Escape]] = [{} for _ in graphs]
    for row, escape in enumerate(escapes):
        own[escape.owner][row] = escape
    most = min(_MOST_POINTS, (_MOST_VALUES / system.field.size) ** 0.5)
    sets = [_Links(graph, own[graph.owner], found) for graph in graphs if 3 < len(graph.skeleton.points) <= most]
    sets = [links for links in sets if links.goals]
    wanted = [(s, link) for s in sets for link in itertools.permutations(range(s.states, len(s.points)), 2)]
    for turn in range(1 + _ROUNDS):
        wanted = [(links, link) for links in sets for link in links.promising()] if turn else wanted
        if not wanted or deadline.expired():
            break
        start, end = (torch.stack([links.points.x[link[side]] for links, link in wanted]) for side in (0, 1))
        part = system[start.new_tensor([links.owner for links, _ in wanted], dtype=torch.long)].langevin()
        if turn:
            (search := RouteSearch(part, start[:, None], end, _EFFORT * effort, seed)).run(persist=False)
            actions, curves = search.minima.action[:, 0], search.minima.x[:, 0].clone()
        else:
            actions, curves = _from_lines(part, start, end)
        for (links, link), action, curve in zip(wanted, actions.tolist(), curves, strict=True):
            links.add(link, action, curve)
    return [detour for links in sets if not deadline.expired() for detour in links.detours()]
