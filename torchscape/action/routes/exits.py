"""Routes from each state into the basins of the others.

One that beats every chain of known barriers shows that something was missed: a gate, a cheaper way to a gate, or a
shortcut, which crosses other basins without falling into their states.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchscape.action.escapes import Escape, EscapeGraph, attractors, basins_in, cycle_named
from torchscape.action.pairs import Pairs
from torchscape.action.results import CONVERGED, Barrier
from torchscape.action.routes.chart import fades
from torchscape.action.routes.polylines import each_resampled
from torchscape.action.routes.relays import Chains
from torchscape.action.routes.search import RouteSearch, usual_candidates
from torchscape.action.routes.unsearched import is_searched
from torchscape.action.system import System
from torchscape.action.trees import tree_weights
from torchscape.common import deadline

_MOST_TARGETS = 12  # of each state, the nearest
_MOST_CURVES = 32
_FEWEST_CANDIDATES = 48  # for a pair of states, where the noise fades
_CHEAPER = 0.99
_SAMPLES = 64


@dataclass(frozen=True)
class Exit:
    source: str
    target: str
    action: float
    x: Tensor  # (K, N)


def chains_of(graphs: list[EscapeGraph], actions: list[float]) -> dict[int, Chains]:
    """For each set, from an action for each escape of all the graphs."""
    each = iter(actions)
    return {graph.owner: Chains(graph.escapes, [next(each) for _ in graph.escapes]) for graph in graphs}


def cheaper_exits(
    system: System, graphs: list[EscapeGraph], chains: dict[int, Chains], effort: float, seed: int
) -> dict[int, list[Exit]]:
    """For each set, the polylines between attractors that cost less than any chain of escapes, the cheapest first."""
    exits: dict[int, list[Exit]] = {graph.owner: [] for graph in graphs}
    model, alike = system.field.model, dict[int, list[EscapeGraph]]()
    for graph in graphs if system.field.size > 1 and is_searched(system.field.size, effort) else ():
        if others := max(0, len(graph.skeleton.points.stable) + len(graph.skeleton.cycles) - 1):
            alike.setdefault(min(others, _MOST_TARGETS), []).append(graph)
    for targets, group in alike.items():
        # There are many more pairs than barriers, and a route need only be found here, not confirmed.
        share = max(1 / (2 + targets), fades(model) * min(0.5, _FEWEST_CANDIDATES / usual_candidates(model)))
        for owner, exit in _searched(system, group, chains, effort * share, seed):
            exits[owner].append(exit)
    return {n: sorted(beating_chains(own, chains[n]), key=lambda exit: exit.action) for n, own in exits.items()}


def _searched(
    system: System, graphs: list[EscapeGraph], chains: dict[int, Chains], effort: float, seed: int
) -> list[tuple[int, Exit]]:
    if deadline.expired():
        return []
    parts, ways = [], []
    for graph in graphs:
        field, places = graph.field, {name: x[0] for name, x in attractors(graph.skeleton).items()}
        ids, everywhere = list(places), torch.stack([*places.values()])
        for source, start in places.items():
            ends = field.model.wrap(everywhere, start)
            nearest = ((ends - start) / field.scale).norm(dim=1).argsort(stable=True)[1 : 1 + _MOST_TARGETS]
            parts.append(Pairs.of(start, ends[nearest], source=cycle_named(graph.skeleton, source)))
            ways += [(graph.owner, source, ids[target]) for target in nearest.tolist()]
    pairs, known = Pairs.joined(parts), [chains[owner].cost(source, target) for owner, source, target in ways]
    search = RouteSearch(
        system[pairs.goal.new_tensor([way[0] for way in ways])], pairs.starts(), pairs.end, effort, seed
    )
    search.run(persist=False)
    least = (search.minima.action - 2 * search.minima.doubt)[:, 0]
    rows = (least < _CHEAPER * least.new_tensor(known)).nonzero()[:, 0]
    if not len(rows) or deadline.expired():
        return []
    routes = search.polished(1, rows)
    found = zip(map(ways.__getitem__, rows.tolist()), routes.action[:, 0].tolist(), routes.x[:, 0], strict=True)
    return [(owner, Exit(source, target, action, x)) for (owner, source, target), action, x in found]


def beating_chains(exits: list[Exit], chains: Chains) -> list[Exit]:
    return [exit for exit in exits if exit.action < _CHEAPER * chains.cost(exit.source, exit.target)]


def crossings(graphs: list[EscapeGraph]) -> Iterator[tuple[Tensor, list[tuple[str, Tensor]]]]:
    """For each graph: pairs (M, 2, N) where its curves first change basin, and each up to there, with its state."""
    along = torch.linspace(0, 1, _SAMPLES, device=graphs[0].field.device)
    spaced = [each_resampled(g.field, [x.to(g.field.low) for x in g.curves[:_MOST_CURVES]], along) for g in graphs]
    for graph, x, basins in zip(graphs, spaced, basins_in(graphs, [x.flatten(0, 1) for x in spaced]), strict=True):
        basin, names = x.new_tensor(basins, dtype=torch.long).view(len(x), -1), list(attractors(graph.skeleton))
        changes = (basin.diff(dim=1) != 0) & (basin[:, :1] >= 0)
        curve, place = (changes & (changes.cumsum(1) == 1)).nonzero().T
        stretches = [(names[basin[c, 0]], x[c, : p + 2]) for c, p in zip(curve.tolist(), place.tolist(), strict=True)]
        yield torch.stack([x[curve, place], x[curve, place + 1]], 1), stretches


def shortcuts(graph: EscapeGraph, exits: list[Exit], chains: Chains) -> list[Escape]:
    """The exits that potentials rest on, each as the climb to the gate of its target that it passes most closely."""
    if not (exits := beating_chains(exits, chains)):
        return []
    field, skeleton, escapes, actions = graph.field, graph.skeleton, graph.escapes, chains.actions
    links = [(escape.source, escape.target, action) for escape, action in zip(escapes, actions, strict=True)]
    links += [(exit.source, exit.target, exit.action) for exit in exits]
    barriers = [Barrier(source, None, target, action, 0.0, CONVERGED) for source, target, action in links]
    used = np.abs(tree_weights(list(attractors(skeleton)), barriers)[:, len(escapes) :]).sum(0) > 0
    found: dict[tuple[str, str], Escape] = {}
    for exit in (exit for exit, needed in zip(exits, used, strict=True) if needed):
        own = {escape.gate for escape in escapes if escape.source == exit.source}
        entries = [escape for escape in escapes if escape.target == exit.target and escape.gate not in own]
        if entries:
            copies = torch.stack([field.model.wrap(escape.ends.end, exit.x).expand_as(exit.x) for escape in entries])
            number, node = divmod(int(((copies - exit.x) / field.scale).norm(dim=2).argmin()), len(exit.x))
            entry, end = entries[number], copies[number, node]
            ends = Pairs.of(exit.x[0], end, source=cycle_named(skeleton, exit.source), gate=entry.ends.gate[0])
            climb = torch.cat([exit.x[: max(1, node)], end[None]])
            found[exit.source, entry.gate] = replace(entry, source=exit.source, ends=ends, uphill=climb)
    return list(found.values())
