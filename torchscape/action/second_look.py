"""A second look at solved barriers, with polylines fine enough for the long routes that the search overrates."""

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

_EFFORT = 0.3  # of the usual candidates, each of which costs eight times as much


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

    First the curves are tried. Then a goal whose best coarse route is far above its path is searched again: the search
    has seen its routes so roughly that it may have ranked them wrongly.
    """
    seen = coarse.action[:, 0].clone()

    def best_curve(row: int) -> Tensor:
        """Laps of a cycle would take up all of a polyline."""
        path = found.paths[row]
        return path.x if path and not (pairs.source[row] or pairs.gate[row]) else coarse.x[row, 0]

    def begun(rows: Tensor) -> RouteSearch:
        search = RouteSearch(system[rows], pairs[rows].starts(), pairs.end[rows], _EFFORT * solver.effort, seed, FINEST)
        search.begin_with([*map(best_curve, rows.tolist())])
        return search

    def solve(rows: Tensor, search: RouteSearch) -> None:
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

    if curves and not deadline.expired():
        rows, places = pairs.goal.new_tensor([row for row, _ in curves]).unique(return_inverse=True)
        (search := begun(rows)).offer(places, [x for _, x in curves])
        search.minima.hits.clamp_(max=1)  # curves that share their links are no independent evidence
        solve(rows, search)
    rows = (found.converged & (seen > (1 + TOLERANCES.confirmed) * found.value)).nonzero()[:, 0]
    if len(rows) and not deadline.expired():
        (search := begun(rows)).run()
        solve(rows, search)
