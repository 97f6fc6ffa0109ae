"""Routes in words and numbers, for a barrier's record."""

from torch import Tensor

from torchscape.action.results import Path, Route
from torchscape.action.routes.minima import SAME_ACTION, Minima
from torchscape.action.routes.polylines import segments
from torchscape.action.system import System

_NOTABLE_SHARE = 0.08  # of the action
_RESOLVED = 0.15
_MOST_ROUTES, _DEAREST = 4, 5.0


def pushed_along(system: System, path: Path) -> tuple[str, ...]:
    noise = system.field.diffusion_diagonal(path.x)
    return _in_order(system, path.weight[:, None] * path.momentum.square() * noise)


def _in_order(system: System, work: Tensor) -> tuple[str, ...]:
    """From the action (K, N) spent on each variable along a path: the notable ones, by when half of it is spent."""
    spent = work.nan_to_num(0, 0, 0).cumsum(0)
    notable = (spent[-1] > _NOTABLE_SHARE * spent[-1].sum()).nonzero()[:, 0]
    order = (spent < spent[-1] / 2).sum(0)[notable].argsort(stable=True)
    return tuple(system.field.model.variables[i] for i in notable[order].tolist())


def distinct_routes(system: System, routes: Minima, goal: int, exact: float) -> tuple[Route, ...]:
    """The routes of one goal. Those that push the same variables for the same action count as one.

    There are none where the best polyline is far from the `exact` action, and so says little of any route.
    """
    x, action, _, hits = (column[goal] for column in routes.columns)
    if system.singular or not abs(action[0] - exact) <= _RESOLVED * exact:
        return ()
    place, _, _, duration, momentum, _ = segments(system, x)
    work = duration * momentum.square() * system.field.diffusion_diagonal(place)
    found: list[Route] = []
    for rank in (action <= _DEAREST * action[0].nan_to_num(posinf=0)).nonzero()[:, 0].tolist():
        route = Route(float(action[rank]), int(hits[rank]), x[rank, ::2], _in_order(system, work[rank]))
        for number, other in enumerate(found):
            if set(other.pushed) == set(route.pushed) and route.action < (1 + SAME_ACTION) * other.action:
                found[number] = Route(other.action, other.hits + route.hits, other.x, other.pushed)
                break
        else:
            found.append(route)
    return tuple(found[:_MOST_ROUTES])
