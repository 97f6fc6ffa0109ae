"""Counts transitions that are too rare for plain walkers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.common.cores import side_by_side
from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.select import field_for
from torchscape.kernels.walk import GROUPS
from torchscape.sampling.escapes.bins import Bins
from torchscape.sampling.escapes.experiments import COARSE_SHARE, EXITS, FINE, TIME, Experiment, add
from torchscape.sampling.escapes.propagator import Propagator
from torchscape.sampling.escapes.resampling import Resampler
from torchscape.sampling.escapes.routes import Route
from torchscape.sampling.escapes.sample import Sample
from torchscape.sampling.observables import WAITED
from torchscape.sampling.steps import Sampler

_SPREAD = 0.7  # half the variance of progress over a segment, in eps squared


class _Segment(NamedTuple):
    """The walkers after one segment. Those that left are back at the attractor."""

    x: Tensor  # (N, W)
    weight: Tensor
    replica: Tensor
    waited: Tensor  # the samples before each left
    left: Tensor  # the rows of those that did
    reached: Tensor  # where to
    age: Tensor  # and the segments since they were at the bottom of the well


class Splitting(Experiment):
    """The weighted ensemble of Huber and Kim (Biophys J 70:97, 1996), out of one state.

    Walkers that reach another state start again at the attractor. In the steady state, the weight that does so in a
    unit of time is one over the mean time of escape (Hill's relation). Only exits to `targets` are counted.
    """

    method = "weighted ensemble"
    _REPLICAS, _MOST_REPLICAS = 16, 2 * GROUPS
    _SAMPLING, _LATER_SAMPLING = 2, 4  # burn-ins
    _SNAPSHOTS, _SORTED = 16, 200  # of a replica: its snapshots, and how many of their walkers go into basins
    _SETTLING, _PATIENCE = 2, 300  # in times that the well takes to relax
    _WATCHED = 7  # below this barrier over eps, the moment of arrival matters, and walkers are seen at every step
    _STALE, _MOST_STALE = 0.3, 6  # how long a walker keeps its node: in the fastest times of the well, and in segments

    def __init__(
        self,
        sampler: Sampler,
        eps: float,
        dt: float,
        skeleton: Skeleton | None,
        source: int,
        targets: list[int],
        routes: list[Route],
        barrier: float,
    ) -> None:
        """`barrier` is the action of the cheapest way to a target, as far as it is known."""
        self.source, self.targets, self._rarity = source, targets, barrier / eps
        self._bins, self._relaxation = Bins(sampler, source, routes, eps, barrier), 1 / sampler.cores[source].slowest
        own = [route for route in routes if route.target in targets][:1]
        climbs = [_rates_of_climb(sampler, route) for route in own]
        self._segment = min([0.5 * self._relaxation, *(_SPREAD * eps / float(rate.nanmean()) for rate in climbs)])
        self._segment = max(self._segment, dt / 2)
        # Steps that cost less than the resampling are nearly free.
        speed = sampler.speed(eps, dt)
        free = 1 if sampler.integrator.exact else min(4, int(self._bins.seconds(1) / speed.step / 8))
        super().__init__(sampler, eps, self._segment / max(free, math.ceil(self._segment / dt)), skeleton)
        self.names, self._awaited = (source, *targets), [route.target for route in own]
        self._stale = max(1, min(self._MOST_STALE, int(self._STALE / sampler.cores[source].fastest / self._segment)))
        ways = [sampler.cores[state].slowest for state in self._awaited if state < self.states]
        ascent = sum(barrier / float(rate.nanmedian()) for rate in climbs)
        self._expected = (
            2 * min(ascent, 5 * self._relaxation) + 2.5 * self._relaxation + 2 / min(ways, default=math.inf)
        )

    @property
    def _forecast(self) -> float:
        stride, speed = math.ceil(self._segment / self.dt - 1e-9), self.sampler.speed(self.eps, self.dt, self.dtype)
        walkers, segments = self._REPLICAS * self._bins.walkers, (1 + self._SAMPLING) * self._expected / self._segment
        steps = [(1, self.refinement), *[(COARSE_SHARE, 1)] * (self.refinement > 1)]
        return segments * sum(
            speed.seconds(int(share * walkers), each * stride) + self._overhead(share * walkers)
            for share, each in steps
        )

    def _overhead(self, walkers: float) -> float:
        return (walkers + 3000) * self._bins.seconds(self._stale)

    def _count(self, step: int, refinement: int, rounds: float, seconds: float) -> None:
        sampling = self._LATER_SAMPLING if self._known else self._SAMPLING
        replicas = math.ceil(self._REPLICAS * rounds * self._SAMPLING / sampling)
        parts, interval = (
            -(-replicas // self._MOST_REPLICAS),
            self.dt if self._rarity < self._WATCHED else self._segment,
        )
        for part in range(parts):
            groups = (self._groups[step] + torch.arange(-(-replicas // parts), device=self.sampler.device)) % GROUPS
            self._groups[step] += len(groups)
            self._replicas(step, self._propagator(interval, refinement, part), groups, sampling, seconds)

    def _replicas(self, step: int, propagator: Propagator, groups: Tensor, sampling: int, seconds: float) -> None:
        count, columns, device = len(groups), self.states + 1, groups.device
        exits, times, snapshots = list[Tensor](), list[Tensor](), dict[int, Sample]()
        burn_in, most, ages = self._burn_in, 0, torch.zeros((columns, 3), dtype=torch.float64, device=device)
        with side_by_side():
            for taken, now in enumerate(self._segments(propagator, count), 1):
                walkers, leaving = len(now.weight), now.weight[now.left]
                self.seconds += propagator.seconds(walkers, self._segment / propagator.interval)
                self.seconds += self._overhead(walkers / self._crowd)
                most, self.crossings = max(most, walkers), self.crossings + len(now.left)
                exits.append(torch.bincount(now.replica[now.left] * columns + now.reached, leaving, count * columns))
                times.append(torch.bincount(now.replica, now.weight * now.waited, count))
                if not self._burn_in and len(now.left):
                    moments = now.age[:, None] ** torch.arange(3, device=device)
                    burn_in = self._settling(ages.index_add_(0, now.reached, leaving[:, None] * moments))
                if (
                    step == FINE
                    and 0 < burn_in < taken
                    and taken % math.ceil(sampling * burn_in / self._SNAPSHOTS) == 0
                ):
                    states = torch.full_like(now.replica, self.source)
                    snapshots[taken] = self._snapshot(
                        Sample(now.x.T, now.weight, states, groups[now.replica]), propagator
                    )
                if burn_in and taken >= (1 + sampling) * burn_in or deadline.expired():
                    break
                if self.seconds > seconds or not burn_in and taken * self._segment > self._PATIENCE * self._relaxation:
                    self.failure = "the work allowed ran out" if self.seconds > seconds else "no walker left"
                    break
        self.walkers += most
        if 0 < burn_in < len(exits):
            self._burn_in, places = burn_in, (groups[:, None], groups.new_tensor(self.targets))
            flux = torch.stack(exits[burn_in:]).sum(0).view(count, columns)[:, self.targets]
            time = torch.stack(times[burn_in:]).sum(0)[:, None].expand_as(flux) * propagator.interval
            add(self.sums[:, step, EXITS, self.source], places, flux)
            add(self.sums[:, step, TIME, self.source], places, time)
            self._keep([each for at, each in snapshots.items() if at > burn_in], self._SORTED * count, propagator)

    def _segments(self, propagator: Propagator, count: int) -> Iterator[_Segment]:
        """Resample and move so many replicas, for ever."""
        bins, device, each = self._bins, self.sampler.device, self._bins.sectors**2
        x, replica = (
            propagator.at_attractor(self.source, count * each),
            torch.arange(count * each, device=device) // each,
        )
        weight, age = torch.full_like(replica, 1 / each, dtype=torch.float64), torch.zeros(len(replica), device=device)
        resample = Resampler((bins.quota * self._crowd).to(device), count, propagator.generator)
        while True:
            node = shell = None
            for _ in range(self._stale):
                place, node, shell = bins(x, node, shell)
                parents, weight = resample(replica, place, weight)
                carried = replica, (age + 1) * ~bins.at_bottom(place), node, shell
                replica, age, node, shell = (values.index_select(0, parents) for values in carried)
                batch = propagator.batch(x.index_select(1, parents), self.source)
                propagator.advance(batch, round(self._segment / propagator.interval))
                x, (rows, targets) = batch.x[:, : batch.count], propagator.exits(batch)
                if len(rows):
                    x[:, rows], node[rows], shell[rows] = propagator.at_attractor(self.source, len(rows)), 0, 0
                yield _Segment(x, weight, replica, batch.memory[WAITED, : batch.count], rows, targets, age[rows])

    def _settling(self, ages: Tensor) -> int:
        """Segments until the flux is steady, from the moments of how long transitions take; zero until one is seen."""
        total, first, second = ages[self._awaited or self.targets].sum(0).tolist()
        if not total:
            return 0
        spread = math.sqrt(max(0, second / total - (first / total) ** 2))
        return math.ceil(first / total + 2 * spread + self._SETTLING * self._relaxation / self._segment)


def _rates_of_climb(sampler: Sampler, route: Route) -> Tensor:
    """The action spent in a unit of time, at even shares of the route's action."""
    field = field_for(sampler.integrator.model, sampler.device)
    shares = torch.linspace(0.05, 0.95, 10, dtype=torch.float64, device=CPU)
    rows = torch.searchsorted(route.spent.cummax(0).values, shares * route.action)
    noise, p = field.dense_diffusion(route.x[rows].to(field.device)).to(CPU), route.momentum[rows]
    return torch.einsum("ki,kij,kj->k", p, noise, p).clamp_min(1e-300)
