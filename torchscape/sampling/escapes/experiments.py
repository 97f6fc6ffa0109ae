"""The two ways to count transitions: plain walkers where they are common, and a weighted ensemble where they are rare.

Each runs independent replicas at two time steps, and adds what they count to sums of one shape.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.arguments import CPU
from torchscape.dynamics.basins import basin_of
from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.select import field_for
from torchscape.kernels.walk import GROUPS, Batch
from torchscape.sampling.escapes.bins import Bins
from torchscape.sampling.escapes.propagator import Propagator
from torchscape.sampling.escapes.routes import Route
from torchscape.sampling.observables import LOST, STATE, WAITED
from torchscape.sampling.steps import Sampler
from torchscape.sampling.summary import crossings, mixing_time, stationary

# Sums are (GROUPS, 2, 3, A, A + 1): at the fine step and the coarse; of these three; from each state; to each or none.
FINE, COARSE = range(2)
EXITS, TIME, BASINS = range(3)
BIAS_RATIO = 4  # of the coarse step's bias to the fine one's
_COARSE_SHARE = 3 / 8  # of the fine step's replicas: the extrapolation gives it little weight
_SPREAD = 0.7  # half the variance of progress over a segment, in eps squared
_GPU_CROWD = 32  # times more walkers, to fill a GPU


def no_sums(states: int) -> Tensor:
    return torch.zeros((GROUPS, 2, 3, states, states + 1), dtype=torch.float64, device=CPU)


class Experiment(ABC):
    """`dt` is the coarse step. `skeleton` is given where walkers are also sorted into basins."""

    method: str

    def __init__(self, sampler: Sampler, eps: float, dt: float, skeleton: Skeleton | None) -> None:
        self.sampler, self.eps, self.dt, self.skeleton = sampler, eps, dt, skeleton
        self.states, self.dtype = len(sampler.cores), sampler.precision(eps, dt / self.refinement)
        self.names: tuple[float, ...] = ()  # of its random numbers
        self.seconds, self.walkers, self.crossings, self._rounds = 0.0, 0, 0, 0
        self.failure = ""  # why more work is of no use
        self.clear()

    @property
    def refinement(self) -> int:
        integrator = self.sampler.integrator
        return 1 if integrator.exact else round(BIAS_RATIO ** (1 / integrator.order))

    def clear(self) -> None:
        self.sums, self.rounds, self._kept_since = no_sums(self.states), 0.0, self.seconds
        self._replicas_so_far = [0, 0]

    @property
    def kept_seconds(self) -> float:
        """What the sums have cost."""
        return self.seconds - self._kept_since

    def shorten(self, factor: float) -> None:
        """Begin again with a shorter step."""
        self.dt /= factor
        self.dtype = self.sampler.precision(self.eps, self.dt / self.refinement)
        self.clear()

    def run(self, rounds: float, seconds: float) -> None:
        """Add this many times the work of the first round, unless one part of it takes more than these seconds."""
        self._rounds += 1
        if self.refinement > 1:
            self._count(self.sums[:, COARSE], 1, _COARSE_SHARE, rounds, seconds)
        if not self.failure:
            self._count(self.sums[:, FINE], self.refinement, 1, rounds, seconds)
        self.rounds += rounds

    def _propagator(self, interval: float, refinement: int, part: int) -> Propagator:
        stride = refinement * math.ceil(interval / self.dt - 1e-9)
        return Propagator(self.sampler, self.eps, interval, stride, self.dtype, (*self.names, self._rounds, part))

    @property
    def _crowd(self) -> int:
        return _GPU_CROWD if self.sampler.device.type == "cuda" else 1

    def _sort_into_basins(self, sums: Tensor, x: Tensor, group: Tensor, state: Tensor, weight: Tensor) -> None:
        if self.skeleton and not deadline.expired():
            basin = basin_of(field_for(self.sampler.integrator.model, x.device), self.skeleton, x.T.double())
            _add(sums[:, BASINS], (group, state, basin % (self.states + 1)), weight)

    @abstractmethod
    def _count(self, sums: Tensor, refinement: int, share: float, rounds: float, seconds: float) -> None:
        """Add to the sums (GROUPS, 3, A, A + 1) of one step."""


def _add(sums: Tensor, places: Sequence[Tensor], values: Tensor) -> None:
    sums.index_put_(tuple(place.to(CPU) for place in places), values.to(sums), accumulate=True)


class Plain(Experiment):
    """Unweighted walkers that move freely among all the states."""

    method = "plain walkers"
    _WALKERS, _MOST_VALUES = 64 * GROUPS, 2**22
    _PILOT, _LONGEST_PILOT, _SETTLING = 40, 200, 6  # in times that the wells take to relax
    _FEWEST_EXITS, _SNAPSHOTS, _PILOT_SECONDS = 40, 3, 0.1

    def mixes(self, seconds: float) -> bool:
        """Whether a pilot's walkers go everywhere often enough. It also sets the burn-in and the starts."""
        from scipy.sparse.csgraph import connected_components

        propagator, slowest = self._propagator(self.dt, 1, -1), self.sampler.slowest
        samples = math.ceil(self._PILOT / slowest / self.dt)
        if propagator.seconds(self._WALKERS, samples) > seconds / 20:
            return False
        affordable = int(self._PILOT_SECONDS / propagator.seconds(self._WALKERS, 1))
        samples = max(samples, min(affordable, samples * self._LONGEST_PILOT // self._PILOT))
        self._shares = torch.full((self.states,), 1 / self.states, device=CPU)
        batch = self._started(propagator, self._WALKERS)
        self._advance(propagator, batch, samples)
        pairs = self._pairs(batch).sum(0)
        exits = crossings(pairs)
        fewest = exits.sum(0).minimum(exits.sum(1)).min()
        if fewest < self._FEWEST_EXITS or connected_components(exits.numpy(), connection="strong")[0] > 1:
            return False
        rates = exits / (pairs.sum(1, keepdim=True) * self.dt)
        self._burn_in = self._SETTLING / slowest + 3 * min(mixing_time(rates), self._SETTLING / slowest)
        # Near the steady state, or the walkers that turn straight back would count for too much in a filling state.
        self._shares = stationary(rates[None])[0]
        return True

    def _started(self, propagator: Propagator, count: int) -> Batch:
        counts = (self._shares * count).ceil().long()
        x = torch.cat([propagator.at_attractor(state, each) for state, each in enumerate(counts.tolist())], 1)
        return propagator.batch(x, torch.repeat_interleave(counts).to(x.device))

    def _advance(self, propagator: Propagator, batch: Batch, samples: int) -> None:
        at_once = max(1, int(0.5 / propagator.seconds(batch.count, 1)))
        for taken in range(0, samples, at_once):
            if not deadline.expired():
                propagator.advance(batch, min(at_once, samples - taken))
        self.seconds += propagator.seconds(batch.count, samples)

    def _pairs(self, batch: Batch) -> Tensor:
        return batch.table[:, 1:].unflatten(1, (self.states + 1,) * 2)[:, 1:, 1:].to(CPU, torch.float64)

    def _count(self, sums: Tensor, refinement: int, share: float, rounds: float, seconds: float) -> None:
        count = math.ceil(self._WALKERS * self._crowd * share * rounds)
        parts = math.ceil(count * self.sampler.integrator.model.size / self._MOST_VALUES / self._crowd)
        samples = math.ceil(self._burn_in / self.dt)
        for part in range(parts):
            propagator = self._propagator(self.dt, refinement, part)
            batch = self._started(propagator, count // parts)
            self._advance(propagator, batch, samples)
            batch.table.zero_()
            group = torch.arange(batch.count, device=batch.x.device) % GROUPS
            for _ in range(self._SNAPSHOTS):
                self._advance(propagator, batch, samples)
                state, lost = batch.memory[STATE, : batch.count].long() - 1, batch.memory[LOST, : batch.count]
                if refinement == self.refinement:
                    self._sort_into_basins(sums, batch.x[:, : batch.count], group, state, 1 - lost)
            pairs = self._pairs(batch)
            sums[:, EXITS, :, :-1] += crossings(pairs)
            sums[:, TIME] += pairs.sum(2, keepdim=True) * self.dt
            _add(sums[:, EXITS, :, -1], (group, state), lost)
            self.walkers, self.crossings = self.walkers + batch.count, self.crossings + int(crossings(pairs).sum())


class Splitting(Experiment):
    """The weighted ensemble of Huber and Kim (Biophys J 70:97, 1996), out of one state.

    Walkers that reach another state start again at the attractor. In the steady state, the weight that does so in a
    unit of time is one over the mean time of escape (Hill's relation). Only exits to `targets` are counted.
    """

    method = "weighted ensemble"
    _REPLICAS, _MOST_REPLICAS = 16, 2 * GROUPS
    _SAMPLING, _MOST_SAMPLING = 2, 6  # burn-ins
    _FEWEST_WALKERS = 200  # that a replica has
    _SETTLING, _SHORTEST, _PATIENCE = 2, 20, 300  # in times that the well takes to relax
    _WATCHED = 7  # below this barrier over eps, the moment of arrival matters, and walkers are seen at every step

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
        own = [route for route in routes if route.target in targets]
        self._segment = min([0.5 * self._relaxation, *(_time_for_a_level(sampler, route, eps) for route in own[:1])])
        self._segment = max(self._segment, dt / 2)
        # Steps that cost less than the resampling are nearly free.
        speed = sampler.speed(eps, dt)
        free = 1 if sampler.integrator.exact else min(4, int(self._bins.seconds / speed.step / 8))
        super().__init__(sampler, eps, self._segment / max(free, math.ceil(self._segment / dt)), skeleton)
        self.names, self._awaited = (source, *targets), sorted({route.target for route in own[:1]})
        self._burn_in = 0

    def _count(self, sums: Tensor, refinement: int, share: float, rounds: float, seconds: float) -> None:
        sampling = min(self._MOST_SAMPLING, self._SAMPLING * max(1, rounds))
        replicas = math.ceil(self._REPLICAS * share * rounds * self._SAMPLING / sampling)
        parts, step = -(-replicas // self._MOST_REPLICAS), FINE if share == 1 else COARSE
        for part in range(parts):
            count = -(-replicas // parts)
            groups = (self._replicas_so_far[step] + torch.arange(count, device=self.sampler.device)) % GROUPS
            self._replicas_so_far[step] += count
            interval = self.dt if self._rarity < self._WATCHED else self._segment
            self._replicas(sums, self._propagator(interval, refinement, part), groups, sampling, seconds, step)

    def _replicas(
        self, sums: Tensor, propagator: Propagator, groups: Tensor, sampling: float, seconds: float, step: int
    ) -> None:
        count, bins, device, columns = len(groups), self._bins, groups.device, self.states + 1
        samples, quota = round(self._segment / propagator.interval), (bins.quota * self._crowd).to(device)
        least = propagator.seconds(
            count * self._FEWEST_WALKERS, self._SHORTEST * self._relaxation / propagator.interval
        )
        if least > min(seconds, 10 * deadline.remaining()) and not deadline.expired():
            self.failure = f"its steps would take at least {least:.2g} s, which is more than was allowed"
            return
        each = bins.sectors**2
        x, replica = (
            propagator.at_attractor(self.source, count * each),
            torch.arange(count * each, device=device) // each,
        )
        weight, age = torch.full_like(replica, 1 / each, dtype=torch.float64), torch.zeros(len(replica), device=device)
        exits, times, ages = list[Tensor](), list[Tensor](), weight.new_zeros((columns, 3))
        resample = _Resampler(quota, count, propagator.generator)
        burn_in, spent, most = self._burn_in, 0.0, 0
        while not (burn_in and len(exits) >= (1 + sampling) * burn_in or deadline.expired()):
            if spent > seconds or not burn_in and len(exits) * self._segment > self._PATIENCE * self._relaxation:
                self.failure = "the work allowed ran out" if spent > seconds else "no walker left"
                break
            place = bins(x)
            age = (age + 1) * ~bins.at_bottom(place)
            parents, weight = resample(replica, place, weight)
            replica, age = replica[parents], age[parents]
            batch = propagator.batch(x.index_select(1, parents), self.source)
            propagator.advance(batch, samples)
            x, (rows, targets) = batch.x[:, : batch.count], propagator.exits(batch)
            x[:, rows] = propagator.at_attractor(self.source, len(rows))
            exits.append(torch.bincount(replica[rows] * columns + targets, weight[rows], count * columns))
            times.append(torch.bincount(replica, weight * batch.memory[WAITED, : batch.count], count))
            spent += propagator.seconds(batch.count, samples) + (batch.count / self._crowd + 2000) * bins.seconds
            most, self.crossings = max(most, batch.count), self.crossings + len(rows)
            if not self._burn_in and len(rows):
                ages.index_add_(0, targets, weight[rows, None] * age[rows, None] ** torch.arange(3, device=device))
                burn_in = self._settling(ages)
        self.seconds, self.walkers = self.seconds + spent, self.walkers + most
        if burn_in and len(exits) > burn_in:
            self._burn_in = burn_in
            flux = torch.stack(exits[burn_in:]).sum(0).view(count, columns)[:, self.targets]
            time = torch.stack(times[burn_in:]).sum(0)[:, None].expand_as(flux) * propagator.interval
            places = groups[:, None], groups.new_tensor(self.targets)
            _add(sums[:, EXITS, self.source], places, flux)
            _add(sums[:, TIME, self.source], places, time)
            if step == FINE:
                self._sort_into_basins(sums, x, groups[replica], torch.full_like(replica, self.source), weight)

    def _settling(self, ages: Tensor) -> int:
        """Segments until the flux is steady, from the moments of how long transitions take; zero until one is seen."""
        total, first, second = ages[self._awaited or self.targets].sum(0).tolist()
        if not total:
            return 0
        spread = math.sqrt(max(0, second / total - (first / total) ** 2))
        return math.ceil(first / total + 2 * spread + self._SETTLING * self._relaxation / self._segment)


def _time_for_a_level(sampler: Sampler, route: Route, eps: float) -> float:
    """The time in which the noise moves a walker on the route by about one bin."""
    field = field_for(sampler.integrator.model, sampler.device)
    shares = torch.linspace(0.05, 0.95, 10, dtype=torch.float64, device=CPU)
    rows = torch.searchsorted(route.spent.cummax(0).values, shares * route.action)
    noise, p = field.dense_diffusion(route.x[rows].to(field.device)).to(CPU), route.momentum[rows]
    return _SPREAD * eps / max(float(torch.einsum("ki,kij,kj->k", p, noise, p).nanmean()), 1e-300)


class _Resampler:
    """Splits and merges walkers until their weights are the usual weight of their bin over its quota.

    A replica whose bin is heavier than usual so gets more walkers there, and errors add up along the way instead of
    multiplying. Every walker keeps its expected weight, so the replicas share these targets and stay uncorrelated.
    """

    _MEMORY, _SURGE, _HEAVY = 0.85, 3, 1e-3

    def __init__(self, quota: Tensor, replicas: int, generator: torch.Generator) -> None:
        self._quota, self._usual, self._replicas, self._generator = quota, 0 * quota, replicas, generator

    def __call__(self, replica: Tensor, place: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The parent and the weight of each new walker."""
        now = torch.bincount(place, weight, len(self._quota)) / self._replicas
        self._usual = torch.maximum(torch.lerp(now, self._usual, self._MEMORY), now / self._SURGE)
        key, order = (place * self._replicas + replica).int().sort(stable=True)
        keys, member = key.unique_consecutive(return_inverse=True)
        weight, bins = weight[order], keys // self._replicas
        total, target = torch.bincount(member, weight), (self._usual / self._quota)[bins]
        # Russian roulette thins the light bins. Heavy ones keep their weight exactly, so that its sum stays one.
        each = torch.where(total > self._HEAVY, total / (total / target).round().clamp_min(1), target)
        luck = torch.rand(len(keys), generator=self._generator, dtype=weight.dtype, device=CPU).to(weight.device)
        ends, luck = torch.nn.functional.pad((weight / each[member]).cumsum(0), (1, 0)), luck[member]
        chosen = torch.repeat_interleave((ends[1:] + luck).long() - (ends[:-1] + luck).long())
        return order[chosen], each[member[chosen]]
