"""A second look at solved barriers, along detours, with polylines fine enough for such long routes."""

from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.boundaries import solve_pairs
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.results import Solver
from torchscape.action.routes.contenders import FINEST
from torchscape.action.routes.minima import Minima
from torchscape.action.routes.search import RouteSearch
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.common import deadline


def look_again(
    system: System,
    pairs: Pairs,
    found: Outcome,
    solver: Solver,
    seed: int,
    coarse: Minima,
    curves: list[tuple[int, Tensor]],
) -> None:
    """Improve on an outcome with a pair for each goal, and on the search's `coarse` routes, both in place.

    Each of the curves comes with the goal that it is offered to.
    """
    if not curves or deadline.expired():
        return
    rows, places = pairs.goal.new_tensor([row for row, _ in curves]).unique(return_inverse=True)
    search = RouteSearch(system[rows], pairs[rows].starts(), pairs.end[rows], solver.effort, seed, FINEST)
    search.offer(places, [x for _, x in curves])
    search.minima.hits.clamp_(max=1)  # curves that share their links are no independent evidence
    promising = search.minima.lowest < (1 - TOLERANCES.beats) * (found.value - found.error)[rows]
    if not promising.any() or deadline.expired():
        return
    rows, routes = rows[promising], search.polished(1, promising.nonzero()[:, 0])
    before = found.value[rows]
    solve_pairs(system, pairs[rows], found, solver, seed, routes=routes)
    won = found.value[rows] < (1 - TOLERANCES.beats) * before
    thinned = replace(routes, x=routes.x[:, :, :: routes.x.shape[2] // (coarse.x.shape[2] - 1)])
    for old, new in zip(coarse.columns, thinned[won].columns, strict=True):
        old[rows[won]] = torch.cat([new, old[rows[won], :-1]], 1)
