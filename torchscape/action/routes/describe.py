"""Routes in words and numbers, for a barrier's record."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.action.results import Path, Route
from torchscape.action.routes.minima import SAME_ACTION, Minima
from torchscape.action.routes.polylines import segments
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.batches import by_length, padded

_NOTABLE_SHARE = 0.08  # of the action
_RESOLVED = 0.15
_MOST_ROUTES, _DEAREST = 4, 5.0
_ENTRIES_AT_ONCE = 2**18


def pushed_along(system: System, paths: Sequence[Path | None]) -> list[tuple[str, ...]]:
    pushed: list[tuple[str, ...]] = [()] * len(paths)
    solved = {row: path for row, path in enumerate(paths) if path}
    for rows in by_length({row: path.x.numel() for row, path in solved.items()}, _ENTRIES_AT_ONCE):
        if not deadline.overdue():
            x, p, time = (padded([getattr(solved[row], name) for row in rows]) for name in ("x", "momentum", "weight"))
            noise = system.field[x.new_tensor(rows, dtype=torch.long)].diffusion_diagonal(x)
            for row, names in zip(rows, _in_order(system, time[..., None] * p.square() * noise), strict=True):
                pushed[row] = names
    return pushed


def _in_order(system: System, work: Tensor) -> list[tuple[str, ...]]:
    """From the action (B, K, N) spent on each variable along paths: the notable ones, by when half of it is spent."""
    spent, names = work.nan_to_num(0, 0, 0).cumsum(1), system.field.model.variables
    notable = spent[:, -1] > _NOTABLE_SHARE * spent[:, -1].sum(1, keepdim=True)
    order = (spent < spent[:, -1:] / 2).sum(1).where(notable, work.shape[1]).argsort(dim=1, stable=True)
    counts, firsts = notable.sum(1).tolist(), order[:, : int(1 / _NOTABLE_SHARE)].tolist()
    return [tuple(names[i] for i in first[:count]) for first, count in zip(firsts, counts, strict=True)]


def distinct_routes(system: System, routes: Minima, exact: Tensor) -> list[tuple[Route, ...]]:
    """The routes of each goal. Those that push the same variables for the same action count as one.

    There are none where the best polyline is far from the `exact` action, and so says little of any route.
    """
    best, found = routes.action[:, :1], [list[Route]() for _ in exact]
    shown = (routes.action <= _DEAREST * best) & ((best - exact[:, None]).abs() <= _RESOLVED * exact[:, None])
    for places in shown.nonzero().split(max(1, _ENTRIES_AT_ONCE // routes.x[0, 0].numel())):
        if system.singular or deadline.overdue() or not len(places):
            break
        (goals, ranks), own = places.T, system[places[:, 0]]
        x, action, _, hits = (column[goals, ranks] for column in routes.columns)
        place, _, _, duration, momentum, _ = segments(own, x)
        pushed = _in_order(own, duration * momentum.square() * own.field.diffusion_diagonal(place))
        described = map(Route, action.tolist(), hits.tolist(), x[:, ::2].clone(), pushed)
        for goal, route in zip(goals.tolist(), described, strict=True):
            _add(found[goal], route)
    return [tuple(each[:_MOST_ROUTES]) for each in found]


def _add(found: list[Route], route: Route) -> None:
    for number, other in enumerate(found):
        if set(other.pushed) == set(route.pushed) and route.action < (1 + SAME_ACTION) * other.action:
            found[number] = Route(other.action, other.hits + route.hits, other.x, other.pushed)
            return
    found.append(route)
