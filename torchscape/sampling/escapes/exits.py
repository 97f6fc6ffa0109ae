"""The ways out of each state of a landscape, as walkers meet them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU, Progress
from torchscape.kernels.select import field_for
from torchscape.model.variants import leak_of
from torchscape.potential.result import Landscape
from torchscape.sampling.escapes.estimates import Network
from torchscape.sampling.escapes.routes import Route, distinct_routes, plain_exits, relaxed_routes, solved_routes
from torchscape.sampling.integrator import ITO, Integrator
from torchscape.sampling.results import Shortcut
from torchscape.sampling.steps import Sampler
from torchscape.sampling.threads import on_all_cores

_LEAST_SHORTCUT = 0.03  # of a barrier
_MOST_SECONDS = 12.0  # nominal, for watching walkers leave one state


class Exits:
    """The ways out of each state of a landscape. They do not depend on eps, and are found when first asked for."""

    def __init__(self, land: Landscape, sampler: Sampler, progress: Progress, seconds: float = math.inf) -> None:
        self._seconds = min(seconds, _MOST_SECONDS)
        self.land, self.progress, self.network = land, progress, _network(land, sampler)
        self.sampler = replace(sampler, extinctions=_extinctions(land, sampler))
        self._shortcuts: list[Shortcut] = []
        self._routes: dict[int, list[Route]] = {}

    @property
    def shortcuts(self) -> list[Shortcut]:
        return sorted(self._shortcuts, key=lambda shortcut: (shortcut.source, shortcut.target))

    def lowest(self, source: int) -> float:
        """The landscape's lowest barrier out of a state; infinite where it has none."""
        ids, edges = [*(state.id for state in self.land.states), None], self.network.edges[source]
        own = (b for b in self.land.barriers if b.source == ids[source] and edges[ids.index(b.target)])
        return min((barrier.action for barrier in own if barrier.action > 0), default=math.inf)

    def explore(self, sources: Sequence[int], eps: float) -> None:
        """Find the routes out of these states now, side by side."""

        def task(source: int) -> list[Route]:
            return [] if deadline.overdue() else self.routes(source, eps)

        on_all_cores(self.sampler, [functools.partial(task, source) for source in sources])

    def routes(self, source: int, eps: float) -> list[Route]:
        """The cheapest first. `eps` is where plain walkers start if the landscape gives no hint."""
        if source not in self._routes:
            found, solved = list[Route](), solved_routes(self.land, self.sampler, source)
            solved = [route for route in solved if self.network.edges[source, route.target]]
            if len(self.land.variables) > 1 < len(self.land.states) or not solved:
                barriers: dict[int | None, float] = {}
                for route in sorted(solved, key=lambda route: route.action):
                    if route.target < len(self.land.states):
                        barriers.setdefault(route.target, route.action)
                found = self._watched(source, barriers or {None: min(self.lowest(source), 10 * eps)})
                self._compare(source, found)
            self._routes[source] = distinct_routes(self.sampler, solved + found)
        return self._routes[source]

    def _watched(self, source: int, barriers: dict[int | None, float]) -> list[Route]:
        """The routes that plain walkers take. All interpretations share them, so the landscape keeps them."""
        own, known = self.sampler.integrator, vars(self.land).setdefault("_watched", {})
        key = source, *barriers.items(), own.scheme, self.sampler.seed, self.sampler.device
        if key in known and known[key][0] >= self._seconds:
            return known[key][1]
        self.progress(f"Watching plain walkers leave {self.land.states[source].label}")
        routes = relaxed_routes(self.land, self._ito, source, plain_exits(self._ito, source, barriers, self._seconds))
        if not deadline.expired():
            known[key] = self._seconds, routes
        return routes

    @functools.cached_property
    def _ito(self) -> Sampler:
        own = self.sampler.integrator
        ito = Integrator(own.model, ITO, own.scheme, own.nonnegative)
        return self.sampler if own.interpretation == ITO else replace(self.sampler, integrator=ito)

    def _compare(self, source: int, routes: list[Route]) -> None:
        if leak_of(self.sampler.integrator.model) is not None:  # with singular D, polylines cost too little
            return
        state = self.land.states[source].id
        for route in {route.target: route for route in reversed(routes)}.values():
            target = self.land.states[route.target].id
            known = [b.action for b in self.land.barriers if (b.source, b.target) == (state, target) and b.action > 0]
            barrier = min(known, default=self.lowest(source))
            if route.action < (1 - _LEAST_SHORTCUT) * barrier < math.inf:
                self._shortcuts.append(
                    Shortcut(state, target, barrier, route.action, torch.cat([route.x, route.beyond[1:]]))
                )


def _network(land: Landscape, sampler: Sampler) -> Network:
    assert land.skeleton
    number = {state.id: position for position, state in enumerate(land.states)}
    edges = torch.zeros((len(number), len(number) + 1), dtype=torch.bool, device=CPU)
    open_gates = {b.saddle for b in land.skeleton.branches if b.attractor is None and len(b.x) > 1}
    open_gates |= _boundary_gates(land, sampler).keys()
    # A species that has died out stays so, unless the interpretation adds a drift there.
    x, model = torch.stack([core.x[0] for core in sampler.cores]), sampler.integrator.model
    still = _silent(sampler, x) & (sampler.integrator.shift(x).nan_to_num(1).abs() < 1e-9)
    extinct = still.all(1) | (still & (x.abs() < 1e-9 * model.scale)).any(1) & model.nonnegative
    for barrier in land.barriers:
        leads = barrier.target != barrier.source and (barrier.target or barrier.saddle in open_gates)
        if leads and not (barrier.blocked and extinct[number[barrier.source]]):
            edges[number[barrier.source], number.get(barrier.target or "", -1)] = True
    return Network(edges, still.all(1) | (extinct | (len(number) == 1)) & ~edges.any(1))


def _silent(sampler: Sampler, x: Tensor) -> Tensor:
    """(M, N): the variables that have no noise at these points."""
    field = field_for(sampler.integrator.model, CPU)
    noise = field.dense_diffusion(torch.cat([x, field.low[None] + field.scale / 3])).diagonal(dim1=1, dim2=2)
    return noise[:-1] <= 1e-9 * noise[-1].abs()


def _boundary_gates(land: Landscape, sampler: Sampler) -> dict[str, tuple[int, ...]]:
    """The gates that lead nowhere because some species die out there, and those species."""
    assert land.skeleton
    points, model = land.skeleton.points, sampler.integrator.model
    x, dead_ends = points.x.to(CPU), {barrier.saddle for barrier in land.barriers if barrier.target is None}
    gone = _silent(sampler, x) & (x.abs() < 1e-9 * model.scale) & model.nonnegative
    pairs = zip(points.ids, gone, strict=True)
    return {name: tuple(row.nonzero()[:, 0].tolist()) for name, row in pairs if name in dead_ends and row.any()}


def _extinctions(land: Landscape, sampler: Sampler) -> tuple[tuple[int, ...], ...]:
    return tuple(_boundary_gates(land, sampler).values())
