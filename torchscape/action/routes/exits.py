"""Routes from each state into the basins of the others.

One that beats every chain of known barriers shows that something was missed: a gate, a cheaper way to a gate, or a
shortcut, which crosses other basins without falling into their states.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchscape.action.escapes import Escape, attractors, cycle_named
from torchscape.action.pairs import Pairs
from torchscape.action.results import CONVERGED, Barrier
from torchscape.action.routes.polylines import resampled
from torchscape.action.routes.relays import Chains
from torchscape.action.routes.search import RouteSearch
from torchscape.action.routes.unsearched import is_searched
from torchscape.action.system import System
from torchscape.action.trees import tree_weights
from torchscape.common import deadline
from torchscape.dynamics.basins import basin_of
from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.field import Field

_MOST_TARGETS = 12  # of each state, the nearest
_MOST_CURVES = 32
_CHEAPER = 0.99
_SAMPLES = 64


@dataclass(frozen=True)
class Exit:
    source: str
    target: str
    action: float
    x: Tensor  # (K, N)


def cheaper_exits(
    system: System, skeleton: Skeleton, escapes: list[Escape], actions: list[float], effort: float, seed: int
) -> list[Exit]:
    """Polylines between attractors that cost less than any chain of escapes with these actions, the cheapest first."""
    field, places = system.field, {name: x[0] for name, x in attractors(skeleton).items()}
    if len(places) < 2 or field.size == 1 or not is_searched(field.size, effort) or deadline.expired():
        return []
    parts, names, ids, everywhere = [], [], list(places), torch.stack([*places.values()])
    for source, start in places.items():
        ends = field.model.wrap(everywhere, start)
        nearest = ((ends - start) / field.scale).norm(dim=1).argsort(stable=True)[1 : 1 + _MOST_TARGETS]
        parts.append(Pairs.of(start, ends[nearest], source=cycle_named(skeleton, source)))
        names += [(source, ids[target]) for target in nearest.tolist()]
    pairs = Pairs.joined(parts)
    # There are many more pairs than barriers, and a route need only be found here, not confirmed.
    search = RouteSearch(system, pairs.starts(), pairs.end, effort / (2 + len(parts[0])), seed)
    search.run(persist=False)
    if deadline.expired():
        return []
    chains = Chains(escapes, actions)
    known = pairs.offset.new_tensor([chains.cost(source, target) for source, target in names])
    rows = ((search.minima.action - 2 * search.minima.doubt)[:, 0] < _CHEAPER * known).nonzero()[:, 0]
    if not len(rows):
        return []
    routes = search.polished(1, rows)
    found = zip(rows.tolist(), routes.action[:, 0].tolist(), routes.x[:, 0], strict=True)
    exits = [Exit(names[row][0], names[row][1], action, x) for row, action, x in found]
    return sorted(_cheaper(exits, escapes, actions), key=lambda exit: exit.action)


def _cheaper(exits: list[Exit], escapes: list[Escape], actions: list[float]) -> list[Exit]:
    chains = Chains(escapes, actions)
    return [exit for exit in exits if exit.action < _CHEAPER * chains.cost(exit.source, exit.target)]


def crossings(field: Field, skeleton: Skeleton, curves: Sequence[Tensor]) -> tuple[Tensor, list[tuple[str, Tensor]]]:
    """Pairs of points (M, 2, N) at which curves first change basin, and each curve up to there, with its attractor."""
    along = torch.linspace(0, 1, _SAMPLES, device=field.device)
    x = torch.cat([resampled(field, curve.to(field.low)[None], along) for curve in curves[:_MOST_CURVES]])
    basin, names = basin_of(field, skeleton, x.flatten(0, 1)).view(len(x), -1), list(attractors(skeleton))
    changes = (basin.diff(dim=1) != 0) & (basin[:, :1] >= 0)
    curve, place = (changes & (changes.cumsum(1) == 1)).nonzero().T
    stretches = [(names[basin[c, 0]], x[c, : p + 2]) for c, p in zip(curve.tolist(), place.tolist(), strict=True)]
    return torch.stack([x[curve, place], x[curve, place + 1]], 1), stretches


def shortcuts(
    field: Field, skeleton: Skeleton, escapes: list[Escape], actions: list[float], exits: list[Exit]
) -> list[Escape]:
    """The exits that potentials rest on, each as the climb to the gate of its target that it passes most closely."""
    if not (exits := _cheaper(exits, escapes, actions)):
        return []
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
            found[exit.source, entry.gate] = Escape(exit.source, entry.gate, exit.target, ends, climb, entry.downhill)
    return list(found.values())
