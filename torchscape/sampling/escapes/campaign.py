"""Chooses the experiments for one noise strength, and gives more work to those that limit the precision."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.arguments import CPU, Progress
from torchscape.kernels.select import field_for
from torchscape.model.variants import leak_of
from torchscape.potential.result import Landscape
from torchscape.sampling.escapes.estimates import ESCAPE, OCCUPANCY, RESIDUAL, Estimate, Network, estimate, rates_of
from torchscape.sampling.escapes.experiments import Experiment, Plain, Splitting, no_sums
from torchscape.sampling.escapes.routes import Route, distinct_routes, plain_exits, relaxed_routes, solved_routes
from torchscape.sampling.results import Shortcut
from torchscape.sampling.steps import Sampler

MOST_RARITY = 300  # barrier over eps, beyond which weights leave the range of floats
_COMMON, _RIVAL = 8, 6  # in eps: a barrier that plain walkers may cross, and the gap within which routes compete
_LEAST_SHORTCUT = 0.03  # of a barrier
_LEAST_OCCUPANCY = 0.01  # that is brought to the error asked for
_AIM = 0.85  # of that error, so that a lucky estimate of it seldom ends the run
_MOST_GROWTH, _MOST_SHORTENINGS, _MOST_LOST = 6, 4, 0.02


class Exits:
    """The ways out of each state of a landscape. They do not depend on eps, and are found when first asked for."""

    def __init__(self, land: Landscape, sampler: Sampler, progress: Progress) -> None:
        self.land, self.progress, self.network = land, progress, _network(land, sampler)
        self.sampler = replace(sampler, extinctions=_extinctions(land, sampler))
        self.shortcuts: list[Shortcut] = []
        self._routes: dict[int, list[Route]] = {}

    def lowest(self, source: int) -> float:
        """The landscape's lowest barrier out of a state; infinite where it has none."""
        ids, edges = [*(state.id for state in self.land.states), None], self.network.edges[source]
        own = (b for b in self.land.barriers if b.source == ids[source] and edges[ids.index(b.target)])
        return min((barrier.action for barrier in own if barrier.action > 0), default=math.inf)

    def routes(self, source: int, eps: float) -> list[Route]:
        """The cheapest first. `eps` is where plain walkers start if the landscape gives no hint."""
        if source not in self._routes:
            found, solved = list[Route](), solved_routes(self.land, self.sampler, source)
            solved = [route for route in solved if self.network.edges[source, route.target]]
            if len(self.land.variables) > 1 < len(self.land.states) or not solved:
                self.progress(f"Watching plain walkers leave {self.land.states[source].label}")
                barriers: dict[int | None, float] = {}
                for route in sorted(solved, key=lambda route: route.action):
                    if route.target < len(self.land.states):
                        barriers.setdefault(route.target, route.action)
                exits = plain_exits(self.sampler, source, barriers or {None: min(self.lowest(source), 10 * eps)})
                found = relaxed_routes(self.land, self.sampler, source, exits)
                self._compare(source, found)
            self._routes[source] = distinct_routes(self.sampler, solved + found)
        return self._routes[source]

    def _compare(self, source: int, routes: list[Route]) -> None:
        if leak_of(self.sampler.integrator.model) is not None:  # with singular D, polylines cost too little
            return
        state = self.land.states[source].id
        for route in {route.target: route for route in reversed(routes)}.values():
            target = self.land.states[route.target].id
            known = [b.action for b in self.land.barriers if (b.source, b.target) == (state, target) and b.action > 0]
            barrier = min(known, default=self.lowest(source))
            if route.action < (1 - _LEAST_SHORTCUT) * barrier < math.inf:
                self.shortcuts.append(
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


class Campaign:
    """The experiments at one noise strength. It holds no landscape, so it can be sent to a cluster."""

    def __init__(self, experiments: list[Experiment], network: Network, eps: float, sources: Sequence[int]) -> None:
        self.experiments, self.network, self.eps, self.sources = experiments, network, eps, list(sources)
        self.shortenings = _MOST_SHORTENINGS * len(experiments)
        self._losses: dict[Experiment, float] = {}
        self.stopped = ""  # why the work ended before its goal

    @classmethod
    def of_all(cls, exits: Exits, eps: float, error: float, seconds: float) -> Campaign:
        """For every rate and occupancy."""
        sampler, network = exits.sampler, exits.network
        sources = [source for source in range(len(sampler.cores)) if not network.absorbing[source]]
        rarities = [exits.lowest(source) / eps for source in sources]
        rarity = max((value for value in rarities if value < math.inf), default=1)
        if len(sources) == len(sampler.cores) > 1 and rarity < _COMMON and not network.edges[:, -1].any():
            dt = _step(sampler, eps, rarity, error, sampler.landmarks)
            plain = Plain(sampler, eps, dt, exits.land.skeleton)
            if plain.mixes(seconds):
                return cls([plain], network, eps, sources)
        sorted_out = min(rarities, default=math.inf) < _COMMON and len(sampler.cores) > 1
        sources.sort(key=exits.lowest)
        groups = [_splittings(exits, source, eps, error, sorted_out) for source in sources]
        return cls(
            [*(e for own in groups for e in own[:1]), *(e for own in groups for e in own[1:])], network, eps, sources
        )

    @classmethod
    def of_one(cls, exits: Exits, source: int, eps: float, error: float) -> Campaign:
        """For one escape time."""
        return cls(_splittings(exits, source, eps, error, False)[:1], exits.network, eps, [source])

    @property
    def sums(self) -> Tensor:
        return sum((experiment.sums for experiment in self.experiments), no_sums(len(self.network.edges)))

    @property
    def seconds(self) -> float:
        return sum(experiment.seconds for experiment in self.experiments)

    def estimate(self) -> Estimate:
        return estimate(self.sums, self.network)

    def advance(self, error: float, seconds: float, *, pilot: bool = False) -> bool:
        """Do the next piece of work towards a relative error, within these seconds in all. False if there is none."""
        left, live = seconds - self.seconds, [experiment for experiment in self.experiments if not experiment.failure]
        if left <= 0 or deadline.expired():
            self.stopped = "the time ran out" if left > 0 else "the work allowed ran out"
            return False
        for experiment in live:
            if not experiment.rounds:
                experiment.run(1, left)
                return True
            if self.shortenings and (factor := self._too_long(experiment, error)) > 1:
                experiment.shorten(factor)
                self.shortenings -= 1
                return True
        rounds = {} if pilot else {e: min(more, _MOST_GROWTH) for e, more in self._allocation(live, error).items()}
        cost = sum(experiment.kept_seconds * growth for experiment, growth in rounds.items())
        share = min(1.0, min(left, 0.7 * deadline.remaining()) / cost) if cost else 0
        for experiment, growth in rounds.items():
            experiment.run(max(0.25, share * growth * experiment.rounds), left)
        return bool(rounds)

    def needs(self, error: float) -> list[float]:
        """The rounds that each experiment needs in all, by the scatter so far. It errs towards too many."""
        more = self._allocation([run for run in self.experiments if not run.failure], _AIM * error)
        return [0 if run.failure else run.rounds * (1 + more.get(run, 0)) for run in self.experiments]

    def shard(self, index: int, rounds: Sequence[float], device: torch.device) -> Tensor:
        """The sums of that many rounds, with noise of their own."""
        sums = no_sums(len(self.network.edges))
        for experiment, count in zip(self.experiments, rounds, strict=True):
            run = copy.copy(experiment)
            run.sampler, run.names = replace(run.sampler, device=device), (*run.names, -1, index)
            run.clear()
            if count:
                run.run(max(0.25, count), math.inf)
            # Small shards fill few groups, so each starts at another.
            sums += run.sums.roll(4 * index, 0)
        return sums

    def _too_long(self, experiment: Experiment, error: float) -> float:
        """By what factor the step should shrink, because walkers blow up or its bias is too large to extrapolate."""
        if experiment.refinement == 1:
            return 1
        rates = rates_of(experiment.sums.sum(0)).nan_to_num(0)
        blown = ((rates[..., -1] > _MOST_LOST * rates.sum(2)) & ~self.network.edges[:, -1]).any()
        # Where halving the step has not halved the losses, the model is to blame.
        if blown and (lost := float(rates[..., -1].sum())) < self._losses.get(experiment, math.inf) / 2:
            self._losses[experiment] = lost
            return 2
        found = estimate(experiment.sums, self.network)
        value, doubt, correction = (part[:, ESCAPE] for part in (found.value, found.sampling_error, found.correction))
        excess = (RESIDUAL * correction.abs() / value / (error / 2)).nan_to_num(0)[correction.abs() > doubt]
        worst = max(excess.tolist(), default=0)
        return min(8, math.ceil(worst ** (1 / experiment.sampler.integrator.order) * 1.2)) if worst > 1 else 1

    def _allocation(self, live: list[Experiment], error: float) -> dict[Experiment, float]:
        """How many times its work so far each experiment should add, to reach the error at least cost."""
        found = self.estimate()
        wanted = torch.zeros_like(found.value, dtype=torch.bool)
        wanted[self.sources, ESCAPE] = True
        wanted[:, OCCUPANCY] = found.value[:, OCCUPANCY] > _LEAST_OCCUPANCY
        # The step's share of the error does not fall with more walkers.
        room = (error**2 - (RESIDUAL * found.correction / found.value) ** 2).clamp_min(error**2 / 2)
        shortfall = torch.where(wanted, (found.sampling_error / found.value) ** 2 / room, 0).nan_to_num(0).flatten()
        whole, variances = self.sums, []
        if not (live and shortfall.max() > 1):
            return {}
        for experiment in live:
            alone = (whole - experiment.sums).mean(0) + experiment.sums
            variances.append((estimate(alone, self.network).sampling_error / found.value) ** 2 / room / _AIM**2)
        parts = torch.stack(variances, 2).flatten(0, 1).nan_to_num(0)[shortfall > 1]
        costs = parts.new_tensor([experiment.kept_seconds for experiment in live])
        growth = (parts / costs).sqrt() * (parts * costs).sqrt().sum(1, keepdim=True) - 1
        return {e: max(0.25, more) for e, more in zip(live, growth.amax(0).tolist(), strict=True) if more > 0}


def _step(sampler: Sampler, eps: float, rarity: float, error: float, x: Tensor) -> float:
    """The coarse step for walkers near the points x.

    Heun's scheme shifts ln(rate) by about rarity * (dt * rate of relaxation)^2 / 4. Where escape is quick, the step
    must also be short enough to time the arrival.
    """
    dt = sampler.longest_step(eps, min(0.5, math.sqrt(16 * error / max(rarity, 1))), x)
    return min(dt, 3 * error * max(1, rarity) / max(core.slowest for core in sampler.cores))


def _splittings(exits: Exits, source: int, eps: float, error: float, sorted_out: bool) -> list[Experiment]:
    """One for the main ways out of a state, then one for each target that is much harder to reach."""
    sampler, routes = exits.sampler, exits.routes(source, eps)
    lowest = routes[0].action if routes else min(exits.lowest(source), 40 * eps)
    if lowest > MOST_RARITY * eps:
        return []
    main = [route for route in routes if route.action < lowest + _RIVAL * eps]
    hard = sorted({route.target for route in routes} - {route.target for route in main})

    def experiment(targets: list[int], own: list[Route], barrier: float, sorts: bool) -> Experiment:
        x = torch.cat([sampler.cores[source].x, *(route.x for route in own[:1]), *(route.beyond for route in own[:1])])
        dt = _step(sampler, eps, barrier / eps, error, x)
        followed = own + [route for route in main if route.target not in targets]
        return Splitting(sampler, eps, dt, exits.land.skeleton if sorts else None, source, targets, followed, barrier)

    found = [experiment([j for j in range(len(sampler.cores) + 1) if j not in hard], main, lowest, sorted_out)]
    for target in hard:
        own = [route for route in routes if route.target == target]
        own = [route for route in own if route.action < own[0].action + _RIVAL * eps]
        found += [experiment([target], own, own[0].action, False)] if own[0].action < MOST_RARITY * eps else []
    return found
