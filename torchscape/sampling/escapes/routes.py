"""The routes out of a state that splitting follows: the landscape's, and those that plain walkers take.

The second kind owes nothing to the solver. The noise is raised until plain walkers leave, and their trajectories are
relaxed to minima of the action. One that costs less than the landscape's barrier proves that barrier too high.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.action.routes.polylines import resampled, segments
from torchscape.action.routes.relax import relax
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.common.cores import side_by_side
from torchscape.dynamics.basins import basin_of
from torchscape.kernels.select import field_for
from torchscape.potential.result import Landscape
from torchscape.sampling.escapes.propagator import Propagator
from torchscape.sampling.poles import crosses_a_pole
from torchscape.sampling.steps import Sampler

_WALKERS, _SAMPLES, _REMEMBERED = 2048, 240, 120  # a sample is a quarter of the time in which the well relaxes
_FIRST_RARITY, _LAST_RARITY = 13, 4
_HEATING, _FASTEST_HEATING = 1.3, 1.7  # factors on eps; the second while no walker has left
_WANTED_EXITS, _OTHER_EXITS = 24, 12  # over the lowest barrier, and over each of the others
_NODES, _STEPS, _FINER = 65, 80, 4
_SAME_PLACE, _MOST_ROUTES = 0.15, 6  # as a share of a route's extent; and to one target
# A symmetry gives a whole family of routes with the least action, and splitting needs them close together.
_TIE, _SAME_PLACE_IN_FAMILY, _MOST_IN_FAMILY = 0.01, 0.06, 16


@dataclass(frozen=True)
class Route:
    """From an attractor to the edge of its basin, on the CPU."""

    target: int  # the position of the state beyond, or A where there is none
    x: Tensor  # (K, N)
    momentum: Tensor  # (K, N)
    spent: Tensor  # (K,) the action so far
    beyond: Tensor  # (M, N) the way down from there

    @property
    def action(self) -> float:
        return float(self.spent[-1])


def solved_routes(land: Landscape, sampler: Sampler, source: int) -> list[Route]:
    """The paths of the barriers out of a state, but for those that stop at another state on the way."""
    assert land.skeleton
    number = {state.id: position for position, state in enumerate(land.states)}
    routes = []
    for barrier in land.barriers:
        own, path = number[barrier.source] == source and barrier.target != barrier.source, barrier.path
        if own and path and 0 < float(path.action[-1]) < math.inf:
            if any(_visits(sampler, path.x.to(CPU), number[name]) for name in barrier.via):
                continue
            ways = [b.x for b in land.skeleton.branches if (b.saddle, b.attractor) == (barrier.saddle, barrier.target)]
            parts = path.x, path.momentum.nan_to_num(0, 0, 0), path.action, ways[0] if ways else path.x[-1:]
            routes.append(Route(number.get(barrier.target or "", len(number)), *(part.to(CPU) for part in parts)))
    return routes


def _visits(sampler: Sampler, x: Tensor, state: int) -> bool:
    core = sampler.cores[state]
    offsets = sampler.integrator.model.wrap(core.x, x[:, None]) - x[:, None]
    return bool((offsets.square() / core.floor).sum(2).min() < 1)


def plain_exits(sampler: Sampler, source: int, barriers: Mapping[int | None, float], seconds: float) -> list[Tensor]:
    """Trajectories (K, N) from the attractor to others, each at about the least noise at which walkers give some.

    `barriers` says roughly how hard each target is to reach. None stands for any target. `seconds` are nominal.
    """
    found: list[list[Tensor]] = [[] for _ in sampler.cores]
    eps, interval = 0.0, 0.25 / sampler.cores[source].slowest
    for rank, (target, barrier) in enumerate(sorted(barriers.items(), key=lambda item: item[1])):
        eps, wanted = max(eps, barrier / _FIRST_RARITY), _OTHER_EXITS if rank else _WANTED_EXITS
        hottest, heating = barrier / (_LAST_RARITY if rank else 0.5), _HEATING
        awaited = found if target is None else [found[target]]
        while eps < hottest and sum(map(len, awaited)) < wanted:
            dt = sampler.longest_step(eps, 0.5, sampler.cores[source].x)
            propagator = Propagator(
                sampler, eps, interval, math.ceil(interval / dt), sampler.precision(eps, dt), [source]
            )
            seconds -= propagator.seconds(_WALKERS, _SAMPLES)
            if seconds < 0 or deadline.expired():
                break
            with side_by_side():
                _watch(propagator, source, found, wanted, target)
            eps *= _HEATING if any(awaited) else heating
            heating = min(_HEATING * heating, _FASTEST_HEATING)
    return [walk for own in found for walk in own]


def _watch(propagator: Propagator, source: int, found: list[list[Tensor]], wanted: int, goal: int | None) -> None:
    """Add exits to the list of each target, until it has the number wanted. Walkers that leave start again."""
    batch = propagator.batch(propagator.at_attractor(source, _WALKERS), source)
    history, born = deque[Tensor](maxlen=_REMEMBERED), torch.zeros(_WALKERS, dtype=torch.long, device=batch.x.device)
    for sample in range(1, _SAMPLES + 1):
        propagator.advance(batch, 1)
        history.append(batch.x)
        rows, targets = propagator.exits(batch)
        for target, own in enumerate(found):
            for row in rows[targets == target][: wanted - len(own)].tolist() if len(own) < wanted else ():
                walk = torch.stack([x[:, row] for x in history][int(born[row]) - sample :]).to(CPU, torch.float64)
                own.append(_last_departure(propagator.sampler, walk, source, target))
        if max(map(len, found if goal is None else [found[goal]])) >= wanted or deadline.expired():
            return
        batch = propagator.batch(batch.x[:, :_WALKERS], source)
        batch.x[:, rows], born[rows] = propagator.at_attractor(source, len(rows)), sample


def _last_departure(sampler: Sampler, walk: Tensor, source: int, target: int) -> Tensor:
    """The end of a walk, smoothed, with its angles unwrapped and with both its ends on the attractors."""
    model = sampler.integrator.model

    def nearest(state: int, x: Tensor) -> Tensor:
        copies = model.wrap(sampler.cores[state].x, x[:, None]).expand(len(x), -1, -1)
        return copies[torch.arange(len(x), device=CPU), ((copies - x[:, None]) / model.scale).norm(dim=2).argmin(1)]

    turns = model.wrap(walk.diff(dim=0), torch.zeros_like(walk[0]))
    walk = torch.cat([walk[:1], walk[:1] + turns.cumsum(0)])
    distance = ((walk - nearest(source, walk)) / model.scale).norm(dim=1)
    walk = walk[int((distance <= distance[: len(walk) // 2 + 1].median()).nonzero()[-1]) :]
    walk = torch.cat([nearest(source, walk[:1]), walk, nearest(target, walk[-1:])])
    return torch.cat([walk[:1], (walk[:-2] + walk[1:-1] + walk[2:]) / 3, walk[-1:]])


def relaxed_routes(land: Landscape, sampler: Sampler, source: int, exits: list[Tensor]) -> list[Route]:
    """The distinct minima of the action near these trajectories, the cheapest first."""
    assert land.skeleton
    if not exits or deadline.expired():
        return []
    field = field_for(sampler.integrator.model, sampler.device)
    system, shares = System.of(field), torch.linspace(0, 1, _NODES, dtype=torch.float64, device=field.device)
    x = torch.cat([resampled(field, walk[None].to(field.device), shares) for walk in exits])
    for _ in range(3):
        found = relax(system, resampled(field, x, shares), _STEPS)
        x = found.x.double()
    order = [row for row in found.action.argsort().tolist() if found.action[row].isfinite()]
    x = x[[order[row] for row in _distinct(sampler, [x[row].to(CPU) for row in order], _SAME_PLACE_IN_FAMILY / 2)]]
    if not len(x):
        return []
    # A finer rule than the one that was minimised, so that the action is a true upper bound.
    x = torch.nn.functional.interpolate(x.mT, _FINER * (_NODES - 1) + 1, mode="linear", align_corners=True).mT
    place, *_, momentum, cost = segments(system, x.contiguous())
    basin, routes = basin_of(field, land.skeleton, place.flatten(0, 1)).view(len(x), -1), []
    for row, labels in enumerate(basin):
        end = int(((labels != source) & (labels >= 0)).int().argmax()) + 1
        parts = place[row, :end], momentum[row, :end], cost[row, :end, 0].cumsum(0), place[row, end - 1 :]
        if end > 1 and parts[2].isfinite().all() and not crosses_a_pole(field.model, x[row]):
            routes.append(Route(int(labels[end - 1]), *(part.to(CPU) for part in parts)))
    return sorted(routes, key=lambda route: route.action)


def distinct_routes(sampler: Sampler, routes: list[Route]) -> list[Route]:
    """The cheapest few to each target, without those that another covers."""
    kept = []
    for target in sorted({route.target for route in routes}):
        own = sorted((route for route in routes if route.target == target), key=lambda route: route.action)
        curves, tied = [route.x for route in own], sum(route.action < (1 + _TIE) * own[0].action for route in own)
        rows = _distinct(sampler, curves[:tied], _SAME_PLACE_IN_FAMILY)[:_MOST_IN_FAMILY]
        kept += [own[row] for row in sorted({*rows, *_distinct(sampler, curves, _SAME_PLACE)[:_MOST_ROUTES]})]
    return sorted(kept, key=lambda route: route.action)


def _distinct(sampler: Sampler, curves: list[Tensor], gap: float) -> list[int]:
    """The positions of the curves that somewhere leave all the earlier ones by that share of their extent."""
    model, kept = sampler.integrator.model, list[int]()
    for row, curve in enumerate(curves):
        marks = curve[:: max(1, len(curve) // 24), None]
        extent = ((curve.amax(0) - curve.amin(0)) / model.scale).max()
        gaps = [((model.wrap(curves[k], marks) - marks) / model.scale).abs().amax(2).amin(1) for k in kept]
        if not gaps or torch.stack(gaps).amin(0).max() > gap * extent:
            kept.append(row)
    return kept
