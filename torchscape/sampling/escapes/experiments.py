"""What the ways of counting transitions share, and the one for where transitions are common: plain walkers.

Each runs independent replicas at two time steps, adds what they count to sums of one shape, and keeps a sample of them.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.common.cores import side_by_side
from torchscape.common.devices import moved
from torchscape.dynamics.basins import basin_of
from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.select import field_for
from torchscape.kernels.walk import GROUPS, Batch
from torchscape.potential.rates.chains import reaches, stationary
from torchscape.sampling.escapes.propagator import Propagator
from torchscape.sampling.escapes.sample import Sample, most_points
from torchscape.sampling.observables import LOST, STATE
from torchscape.sampling.steps import Sampler
from torchscape.sampling.summary import crossings, mixing_time

# Sums are (GROUPS, 2, 3, A, A + 1): at the fine step and the coarse; of these three; from each state; to each or none.
FINE, COARSE = range(2)
EXITS, TIME, BASINS = range(3)
BIAS_RATIO = 4  # of the coarse step's bias to the fine one's
COARSE_SHARE = 3 / 8  # of the fine step's replicas: the extrapolation gives it little weight
_GPU_CROWD = 32  # times more walkers, to fill a GPU
_SORTING = 2e-6, 100  # the nominal cost of finding a basin: seconds, and steps of a walker
_SPARE_POINTS = 3  # times as many as a sample ends with


def no_sums(states: int) -> Tensor:
    """NumPy's zeros take no memory until they are written, and with many states most never are."""
    return torch.from_numpy(np.zeros((GROUPS, 2, 3, states, states + 1)))


def add(sums: Tensor, places: Sequence[Tensor], values: Tensor) -> None:
    sums.index_put_(tuple(place.to(CPU) for place in places), values.to(sums), accumulate=True)


class Experiment(ABC):
    """`dt` is the coarse step. `skeleton` is given where walkers are also sorted into basins.

    Work is done in parts, each by a copy that can run anywhere, and is then absorbed.
    """

    method: str

    def __init__(self, sampler: Sampler, eps: float, dt: float, skeleton: Skeleton | None) -> None:
        self.sampler, self.eps, self.dt, self.skeleton = sampler, eps, dt, skeleton
        self.states, self.dtype = len(sampler.cores), sampler.precision(eps, dt / self.refinement)
        self.names: tuple[float, ...] = ()  # of its random numbers
        self.seconds, self.walkers, self.crossings, self.parts = 0.0, 0, 0, 0
        self.failure = ""  # why more work is of no use
        self.sampled = True  # whether it keeps its walkers
        self.blur = (0.0,) * self.states  # the share of each escape time that was seen to depend on how often one looks
        self.needed = True  # whether some share depends on it
        self._burn_in, self._known = 0, False  # in the experiment's own units, and whether it was known beforehand
        self._clear()

    @property
    def refinement(self) -> int:
        integrator = self.sampler.integrator
        return 1 if integrator.exact else round(BIAS_RATIO ** (1 / integrator.order))

    def _clear(self) -> None:
        self.sums, self.rounds, self._kept_since = no_sums(self.states), 0.0, self.seconds
        self.samples, self._groups = list[Sample](), [0, 0]

    @property
    def round_seconds(self) -> float:
        """What a round has cost, or else is expected to."""
        return (self.seconds - self._kept_since) / self.rounds if self.rounds else self._forecast

    def shorten(self, factor: float) -> None:
        """Begin again with a shorter step."""
        self.dt /= factor
        self.dtype = self.sampler.precision(self.eps, self.dt / self.refinement)
        self._clear()

    def part(self, name: int, rounds: float, seconds: float) -> Self:
        """A copy that has run so many rounds with noise of its own, unless that takes more than these seconds."""
        run = copy.copy(self)
        run.names, run._known = (*self.names, name), bool(self._burn_in)
        run.seconds, run.walkers, run.crossings = 0.0, 0, 0
        run._clear()
        if run.refinement > 1:
            run._count(COARSE, 1, COARSE_SHARE * rounds, seconds)
        if not run.failure:
            run._count(FINE, run.refinement, rounds, seconds)
        run.rounds = rounds
        return run

    def absorb(self, part: Self) -> None:
        for step, groups in enumerate(part._groups):
            self.sums[:, step] += part.sums[:, step].roll(self._groups[step], 0)
            self._groups[step] += groups
        self.rounds, self.seconds = self.rounds + part.rounds, self.seconds + part.seconds
        self.walkers, self.crossings = self.walkers + part.walkers, self.crossings + part.crossings
        self.failure, self._burn_in = self.failure or part.failure, self._burn_in or part._burn_in
        if sum(map(len, self.samples)) < _SPARE_POINTS * self._points:
            self.samples += part.samples

    def _propagator(self, interval: float, refinement: int, part: int) -> Propagator:
        stride = refinement * math.ceil(interval / self.dt - 1e-9)
        return Propagator(self.sampler, self.eps, interval, stride, self.dtype, (*self.names, part))

    @property
    def _crowd(self) -> int:
        return _GPU_CROWD if self.sampler.device.type == "cuda" else 1

    @property
    def _points(self) -> int:
        return most_points(self.sampler.integrator.model.size)

    def _snapshot(self, walkers: Sample, propagator: Propagator) -> Sample:
        return walkers.thinned(self._points // 8, propagator.generator)

    def _keep(self, snapshots: list[Sample], count: int, propagator: Propagator) -> None:
        """Add the snapshots to the sample, and sort so many of their walkers into basins."""
        if not (snapshots and self.sampled):
            return
        sample = Sample.joined(snapshots)
        self.samples.append(moved(sample.thinned(self._points, propagator.generator), CPU))
        if self.skeleton and not deadline.expired():
            few = sample.thinned(count, propagator.generator)
            basin = basin_of(field_for(self.sampler.integrator.model, few.x.device), self.skeleton, few.x.double())
            self.seconds += len(few) * (_SORTING[0] + _SORTING[1] * self.sampler.speed(self.eps, self.dt).step)
            add(self.sums[:, FINE, BASINS], (few.group, few.state, basin % (self.states + 1)), few.weight)

    @property
    @abstractmethod
    def _forecast(self) -> float:
        """The nominal seconds of a round, to about a factor of two."""

    @abstractmethod
    def _count(self, step: int, refinement: int, rounds: float, seconds: float) -> None:
        """Add to the sums of one step."""


class Plain(Experiment):
    """Unweighted walkers that move freely among all the states, or stay in one that cannot be left."""

    method = "plain walkers"
    _WALKERS, _MOST_VALUES = 64 * GROUPS, 2**22
    _PILOT, _LONGEST_PILOT, _SETTLING = 40, 200, 6  # in times that the wells take to relax
    _SAMPLING, _SNAPSHOTS, _SORTED = 3, 24, 3  # burn-ins; and of each walker, its snapshots and how many go into basins
    _FEWEST_EXITS, _PILOT_SECONDS, _STRETCHES = 20, 0.1, 5
    _EXITS_FOR_A_TENTH = 360  # at the coarse step, that cost as much as an error of 10%

    def staying(self, state: int) -> Self:
        """Only for the sample of a state that is never left."""
        self._shares, self.names = torch.eye(self.states, device=CPU)[state], (state,)
        self._burn_in = math.ceil(self._SETTLING / self.sampler.cores[state].slowest / self.dt)
        return self

    def mixes(self, seconds: float) -> bool:
        """Whether a pilot's walkers go everywhere often enough. It also sets the burn-in and the starts."""
        propagator, slowest = self._propagator(self.dt, 1, -1), self.sampler.slowest
        samples = math.ceil(self._PILOT / slowest / self.dt)
        if propagator.seconds(self._WALKERS, samples) > seconds / 20:
            return False
        affordable = int(self._PILOT_SECONDS / propagator.seconds(self._WALKERS, 1))
        samples = max(samples, min(affordable, samples * self._LONGEST_PILOT // self._PILOT))
        self._shares = torch.full((self.states,), 1 / self.states, device=CPU)
        batch = self._started(propagator, self._WALKERS)
        # Plain walkers assume least, so they are used unless splitting would be far cheaper, as it is in few variables.
        allowed = self.states * (0.3 + self.sampler.integrator.model.size / 12)
        for stretch in range(1, self._STRETCHES + 1):
            self._advance(propagator, batch, samples)
            pairs, self._kept_since = self._pairs(batch).sum(0), self.seconds
            exits = crossings(pairs)
            fewest = exits.sum(0).minimum(exits.sum(1)).min() * reaches(exits > 0).all()
            cost = self.seconds * self._EXITS_FOR_A_TENTH / fewest
            if fewest >= self._FEWEST_EXITS and (cost <= allowed or stretch == 1 and fewest >= 2 * self._FEWEST_EXITS):
                break
            if cost > allowed * (self._STRETCHES / stretch) ** 0.5 or stretch == self._STRETCHES:
                return False
        rates = exits / (pairs.sum(1, keepdim=True) * self.dt)
        settling = self._SETTLING / slowest
        self._burn_in = math.ceil((settling + 3 * min(mixing_time(rates), settling)) / self.dt)
        # Near the steady state, or the walkers that turn straight back would count for too much in a filling state.
        self._shares = stationary(rates[None])[0]
        if self.sampler.integrator.model.size > 1:
            self.blur = self._missed_visits(pairs, stretch * samples)
        return True

    def _missed_visits(self, pairs: Tensor, samples: int) -> tuple[float, ...]:
        """Repeat the pilot with a quarter of the looks.

        What is missed goes as the root of the interval, so the pilot itself missed about as much again.
        """
        shares, self._shares = self._shares, torch.ones_like(self._shares) / self.states
        propagator = self._propagator(4 * self.dt, 1, -2)
        batch, self._shares = self._started(propagator, self._WALKERS), shares
        self._advance(propagator, batch, math.ceil(samples / 4))
        both, self._kept_since = torch.stack([pairs, self._pairs(batch).sum(0)]), self.seconds
        exits = crossings(both).sum(2)
        often, seldom = exits / both.sum(2)
        return tuple(((4 * often / seldom).log() - 2 * (1 / exits).sum(0).sqrt()).nan_to_num(0, 0).clamp(0, 1).tolist())

    def shorten(self, factor: float) -> None:
        super().shorten(factor)
        self._burn_in = math.ceil(self._burn_in * factor)

    @property
    def _forecast(self) -> float:
        steps = (1 + self._SAMPLING) * self._burn_in * (self.refinement + COARSE_SHARE * (self.refinement > 1))
        return self.sampler.speed(self.eps, self.dt, self.dtype).seconds(self._WALKERS * self._crowd, steps)

    def _started(self, propagator: Propagator, count: int) -> Batch:
        counts = (self._shares * count).ceil().long()
        x = torch.cat([propagator.at_attractor(state, each) for state, each in enumerate(counts.tolist())], 1)
        return propagator.batch(x, torch.repeat_interleave(counts).to(x.device))

    def _advance(self, propagator: Propagator, batch: Batch, samples: int) -> None:
        at_once = max(1, int(0.5 / propagator.seconds(batch.count, 1)))
        with side_by_side():
            for taken in range(0, samples, at_once):
                if not deadline.expired():
                    propagator.advance(batch, min(at_once, samples - taken))
        self.seconds += propagator.seconds(batch.count, samples)

    def _pairs(self, batch: Batch) -> Tensor:
        return batch.table[:, 1:].unflatten(1, (self.states + 1,) * 2)[:, 1:, 1:].to(CPU, torch.float64)

    def _count(self, step: int, refinement: int, rounds: float, seconds: float) -> None:
        longer = math.sqrt(max(1, rounds))  # further work goes to time as well, which needs no burn-in
        count, sums = math.ceil(self._WALKERS * self._crowd * rounds / longer), self.sums[:, step]
        parts = math.ceil(count * self.sampler.integrator.model.size / self._MOST_VALUES / self._crowd)
        for part in range(parts):
            propagator = self._propagator(self.dt, refinement, part)
            batch, snapshots = self._started(propagator, count // parts), list[Sample]()
            self._advance(propagator, batch, self._burn_in)
            batch.table.zero_()
            group = torch.arange(batch.count, device=batch.x.device) % GROUPS
            for _ in range(self._SNAPSHOTS):
                self._advance(propagator, batch, math.ceil(longer * self._SAMPLING * self._burn_in / self._SNAPSHOTS))
                state, lost = batch.memory[STATE, : batch.count].long() - 1, batch.memory[LOST, : batch.count]
                if step == FINE and not deadline.expired():
                    walkers = Sample(batch.x[:, : batch.count].T, 1 - lost.double(), state, group)
                    snapshots.append(self._snapshot(walkers, propagator))
            self._keep(snapshots, self._SORTED * batch.count, propagator)
            pairs = self._pairs(batch)
            sums[:, EXITS, :, :-1] += crossings(pairs)
            sums[:, TIME] += pairs.sum(2, keepdim=True) * self.dt
            add(sums[:, EXITS, :, -1], (group, state), lost)
            self.walkers, self.crossings = self.walkers + batch.count, self.crossings + int(crossings(pairs).sum())
