"""Routes to a saddle that leave the basin elsewhere and pass other attractors."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.refine import Trials
from torchscape.action.results import CONVERGED, RELAYED, Barrier, Solver
from torchscape.action.routes.guesses import along_curve, attraction_time
from torchscape.action.system import System
from torchscape.dynamics.basins import basin_of
from torchscape.dynamics.skeleton import Branch, Skeleton
from torchscape.kernels.field import Field

_RELAY_ELEMENTS = 16
# A route by way of other attractors is tried when its legs add up to less than this many times the direct
# action. Cutting its corners can save that much.
_RELAY_MARGIN = 3.0
_NEAR = 0.1


def _relay_route(barriers: list[Barrier], row: int) -> list[int] | None:
    """The cheapest other chain of barriers from a barrier's attractor to its saddle, if it could compete."""
    wanted = barriers[row]
    limit = _RELAY_MARGIN * wanted.action if wanted.status == CONVERGED else math.inf
    legs = [(number, leg) for number, leg in enumerate(barriers) if leg.path and leg.action < limit]
    reached: dict[str | None, tuple[float, list[int]]] = {wanted.source: (0.0, [])}
    best: tuple[float, list[int] | None] = (limit, None)
    done: set[str | None] = set()
    while open_states := sorted(reached.keys() - done - {None}, key=lambda state: (reached[state][0], state)):
        state = open_states[0]
        done.add(state)
        cost, route = reached[state]
        for number, leg in legs:
            if leg.source != state:
                continue
            onward = (cost + leg.action, [*route, number])
            if leg.saddle == wanted.saddle:
                best = onward if route and onward[0] < best[0] else best
            elif onward[0] < reached.get(leg.target, (limit,))[0]:
                reached[leg.target] = onward
    return best[1]


def relay_paths(
    system: System, skeleton: Skeleton, barriers: list[Barrier], beyond: list[Branch], solver: Solver
) -> list[Trials]:
    """First paths that join the legs of each such route: up to a saddle, down the branch `beyond` it, and on."""
    times = {cycle.id: attraction_time(cycle) for cycle in skeleton.cycles}
    groups: dict[tuple[int, float | None], dict[int, Tensor]] = {}
    for row, barrier in enumerate(barriers):
        if route := _relay_route(barriers, row):
            climbs = [path.x for leg in route if (path := barriers[leg].path)]
            slides = [beyond[leg].x for leg in route[:-1]]
            curve = torch.cat([*itertools.chain(*zip(climbs, slides, strict=False)), climbs[-1]])
            winding = any(barriers[leg].source in times for leg in route)
            wanted = _RELAY_ELEMENTS * (8 if winding else 1 if len(route) < 4 else 2)
            elements = 2 ** int(math.log2(min(wanted, solver.max_elements)))
            group = groups.setdefault((elements, times.get(barrier.source)), {})
            group[row] = along_curve(system.field, curve, elements)
    return [
        Trials.of(
            system,
            torch.stack(list(group.values()))[None],
            torch.tensor(list(group), device=system.field.device),
            start_time=time,
        )
        for (_, time), group in groups.items()
    ]


def labelled(field: Field, skeleton: Skeleton, barrier: Barrier) -> Barrier:
    """Mark a barrier whose path runs through other basins."""
    points, path = skeleton.points, barrier.path
    attractors = [points.ids[row] for row in points.stable]
    attractors += [cycle.id for cycle in skeleton.cycles]
    others = [row for row, id in enumerate(points.ids) if id not in (barrier.source, barrier.saddle, barrier.target)]
    if path is None or barrier.status != CONVERGED or not others:
        return barrier
    # The best way out of a basin passes close to a fixed point on its edge, so most paths need no closer look.
    scaled = path.x / field.scale
    reach = _NEAR * (scaled[-1] - scaled[0]).norm()
    if not (torch.cdist(scaled, points.x[others] / field.scale) < reach).any():
        return barrier
    # Near its saddle a path runs along the edge of the basin, and rounding decides the side.
    clear = (scaled - scaled[-1]).norm(dim=1) > reach / 10
    samples = path.x[clear][:: max(1, len(path.x) // 64)]
    visited = basin_of(field, skeleton, samples).tolist()
    via = tuple(dict.fromkeys(attractors[k] for k in visited if k >= 0 and attractors[k] != barrier.source))
    return replace(barrier, status=RELAYED, via=via) if via else barrier
