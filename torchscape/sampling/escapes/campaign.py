"""Chooses the experiments for one noise strength, and says which of them limit the precision."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.potential.rates.chains import MOST_STATES_TO_WEIGH, odds_shifts
from torchscape.potential.rates.doubts import margin
from torchscape.sampling.escapes.estimates import ESCAPE, OCCUPANCY, RESIDUAL, Estimate, Network, estimate, rates_of
from torchscape.sampling.escapes.exits import Exits
from torchscape.sampling.escapes.experiments import Experiment, Plain, no_sums
from torchscape.sampling.escapes.routes import Route
from torchscape.sampling.escapes.sample import Sample
from torchscape.sampling.escapes.splitting import Splitting
from torchscape.sampling.options import MOST_RARITY
from torchscape.sampling.steps import Sampler

_COMMON, _RIVAL = 10, 6  # in eps: a barrier that plain walkers may cross, and the gap within which routes compete
_LEAST_OCCUPANCY = 0.01  # that is brought to the error asked for
_AIM = 0.85  # of that error, so that a lucky estimate of it seldom ends the run
_MOST_GROWTH, _MOST_SHORTENINGS, _MOST_LOST = 6, 4, 0.02


@dataclass(frozen=True)
class Findings:
    """What the walkers at one noise strength gave."""

    sums: Tensor
    samples: tuple[Sample, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence[Findings]) -> Findings:
        return cls(torch.stack([part.sums for part in parts]).sum(0), tuple(s for part in parts for s in part.samples))


class Campaign:
    """The experiments at one noise strength. It holds no landscape, so it can be sent to a cluster."""

    def __init__(self, experiments: list[Experiment], network: Network, eps: float, sources: Sequence[int]) -> None:
        self.experiments, self.network, self.eps, self.sources = experiments, network, eps, list(sources)
        self.shortenings = _MOST_SHORTENINGS * len(experiments)
        self._losses: dict[Experiment, float] = {}
        self.stopped = ""  # why the work ended before its goal
        self.fewest_rounds = 1.0  # whose error is trusted to end the work
        self.whole = True  # whether the experiments are enough for the shares

    @classmethod
    def of_all(cls, exits: Exits, eps: float, error: float, seconds: float) -> Campaign:
        """For every rate and occupancy, and the steady sample."""
        sampler, network, skeleton = exits.sampler, exits.network, exits.land.skeleton
        sources = [source for source in range(len(sampler.cores)) if not network.absorbing[source]]
        rarities = [exits.lowest(source) / eps for source in sources]
        rarity = max((value for value in rarities if value < math.inf), default=1)
        if len(sources) == len(sampler.cores) > 1 and rarity < _COMMON and not network.edges[:, -1].any():
            plain = Plain(sampler, eps, _step(sampler, eps, rarity, error, sampler.landmarks), skeleton)
            if plain.mixes(seconds):
                return cls([plain], network, eps, sources)
        sorted_out = min(rarities, default=math.inf) < _COMMON and len(sampler.cores) > 1
        exits.explore(sources, eps)
        in_time = itertools.takewhile(lambda _: not deadline.overdue(), sources)
        found = [run for source in in_time for run in _splittings(exits, source, eps, error, sorted_out)]
        if deadline.overdue():
            return cls([], network, eps, sources)
        needed = _needed(exits, sources, eps)
        for run in found:
            run.needed = run.sampled or bool(needed[run.source, run.targets].any())
            needed[run.source, run.targets] = False
        kept = [
            Plain(sampler, eps, _step(sampler, eps, 1, error, core.x), None).staying(state)
            for state, core in enumerate(sampler.cores)
            if state not in sources
        ]
        campaign = cls([*found, *kept], network, eps, sources)
        campaign.whole = {run.source for run in found} == set(sources) and not needed.any()
        return campaign

    @classmethod
    def of_one(cls, exits: Exits, source: int, eps: float, error: float) -> Campaign:
        """For one escape time."""
        return cls([*_splittings(exits, source, eps, error, False)[:1]], exits.network, eps, [source])

    @property
    def sums(self) -> Tensor:
        return sum((run.sums for run in self.experiments if run.rounds), no_sums(len(self.network.edges)))

    @property
    def findings(self) -> Findings:
        return Findings(self.sums, tuple(sample for run in self.experiments for sample in run.samples))

    @property
    def live(self) -> list[Experiment]:
        return [experiment for experiment in self.experiments if not experiment.failure]

    def estimate(self) -> Estimate:
        return estimate(self.sums, self.network)

    def shorten_steps(self, error: float, seconds: float) -> None:
        """Start those experiments again whose step has proved too long, if these seconds allow it."""
        for experiment in self.live:
            if self.shortenings and experiment.rounds and (factor := self._too_long(experiment, error)) > 1:
                cost = factor * experiment.round_seconds * min(1, experiment.rounds)
                if cost < seconds:
                    experiment.shorten(factor)
                    self.shortenings, seconds = self.shortenings - 1, seconds - cost

    def wants(self, error: float) -> dict[Experiment, float]:
        """The rounds to run next."""
        more = {run: min(growth, _MOST_GROWTH) * run.rounds for run, growth in self._allocation(error).items()}
        short = {run: self.fewest_rounds - run.rounds for run in self.live}
        return more | {run: max(more.get(run, 0), lack) for run, lack in short.items() if lack > 0.01}

    def needs(self, error: float) -> list[float]:
        """The rounds that each experiment needs in all, by the scatter so far. It errs towards too many."""
        more = self._allocation(_AIM * error)
        return [0 if run.failure else max(1, run.rounds * (1 + more.get(run, 0))) for run in self.experiments]

    def growth(self, findings: Findings, error: float) -> float:
        """By what factor the shards that gave these findings should grow in number. It is 1 if they reach the error."""
        shortfall = float(self._shortfall(estimate(findings.sums, self.network), error)[1].max())
        return shortfall / _AIM**2 if shortfall > 1 else 1

    def shard(self, index: int, rounds: Sequence[float], device: torch.device) -> Findings:
        """What that many rounds give, with noise of their own."""
        parts = []
        for experiment, count in zip(self.experiments, rounds, strict=True):
            experiment.sampler = replace(experiment.sampler, device=device)
            parts += [experiment.part(-1 - index, max(0.25, count), math.inf)] if count else []
        # Small shards fill few groups, so each starts at another.
        sums = sum((part.sums.roll(4 * index, 0) for part in parts), no_sums(len(self.network.edges)))
        return Findings(sums, tuple(sample for part in parts for sample in part.samples))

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

    def _shortfall(self, found: Estimate, error: float) -> tuple[Tensor, Tensor]:
        """The relative variance that each number may have, and how many times that the wanted ones have."""
        wanted = torch.zeros_like(found.value, dtype=torch.bool)
        wanted[self.sources, ESCAPE] = True
        wanted[:, OCCUPANCY] = found.value[:, OCCUPANCY] > _LEAST_OCCUPANCY
        # The step's share of the error does not fall with more walkers.
        room = (error**2 - (RESIDUAL * found.correction / found.value) ** 2).clamp_min(error**2 / 2)
        return room, torch.where(wanted, (found.sampling_error / found.value) ** 2 / room, 0).nan_to_num(0).flatten()

    def _allocation(self, error: float) -> dict[Experiment, float]:
        """How many times its work so far each experiment should add, to reach the error at least cost."""
        found, live = self.estimate(), [experiment for experiment in self.live if experiment.rounds]
        room, shortfall = self._shortfall(found, error)
        whole, variances = self.sums, []
        if not (live and shortfall.max() > 1):
            return {}
        for experiment in live:
            alone = (whole - experiment.sums).mean(0) + experiment.sums
            variances.append((estimate(alone, self.network).sampling_error / found.value) ** 2 / room / _AIM**2)
        parts = torch.stack(variances, 2).flatten(0, 1).nan_to_num(0)[shortfall > 1]
        costs = parts.new_tensor([experiment.round_seconds * experiment.rounds for experiment in live])
        growth = (parts / costs).sqrt() * (parts * costs).sqrt().sum(1, keepdim=True) - 1
        return {e: max(0.25, more) for e, more in zip(live, growth.amax(0).tolist(), strict=True) if more > 0}


def _step(sampler: Sampler, eps: float, rarity: float, error: float, x: Tensor) -> float:
    """The coarse step for walkers near the points x.

    Heun's scheme shifts ln(rate) by about rarity * (dt * rate of relaxation)^2 / 4. Where escape is quick, the step
    must also be short enough to time the arrival. Where it is very rare, short steps are dear, and wait until the
    measured bias asks for them.
    """
    dt = sampler.longest_step(eps, min(0.5, math.sqrt(16 * error / min(max(rarity, 1), 40))), x)
    return min(dt, 3 * error * max(1, rarity) / max(core.slowest for core in sampler.cores))


def _needed(exits: Exits, sources: Sequence[int], eps: float) -> Tensor:
    """(A, A + 1): the ways that some share would depend on, were the prefactors as far apart as they ever are."""
    size = len(exits.network.edges)
    rarity = torch.full((size, size + 1), math.inf, dtype=torch.float64, device=CPU)
    for source in sources:
        for route in reversed(exits.routes(source, eps)):
            rarity[source, route.target] = route.action / eps
    needed, rarity = rarity < math.inf, rarity[:, :-1]
    if 1 < size <= MOST_STATES_TO_WEIGH:
        needed[:, :-1] = odds_shifts(-rarity, margin(rarity).nan_to_num(0, 0)).amax(2) > 0.03
    needed[:, -1] = False
    return needed


def _splittings(exits: Exits, source: int, eps: float, error: float, sorted_out: bool) -> list[Splitting]:
    """One for the main ways out of a state, then one for each target that is much harder to reach."""
    sampler, routes = exits.sampler, exits.routes(source, eps)
    lowest = routes[0].action if routes else min(exits.lowest(source), 40 * eps)
    if lowest > MOST_RARITY * eps:
        return []
    main = [route for route in routes if route.action < lowest + _RIVAL * eps]
    hard = sorted({route.target for route in routes} - {route.target for route in main})

    def experiment(targets: list[int], own: list[Route], barrier: float, sorts: bool) -> Splitting:
        x = torch.cat([sampler.cores[source].x, *(route.x for route in own[:1]), *(route.beyond for route in own[:1])])
        dt = _step(sampler, eps, barrier / eps, error, x)
        followed = own + [route for route in main if route.target not in targets]
        return Splitting(sampler, eps, dt, exits.land.skeleton if sorts else None, source, targets, followed, barrier)

    found = [experiment([j for j in range(len(sampler.cores) + 1) if j not in hard], main, lowest, sorted_out)]
    for target in hard:
        own = [route for route in routes if route.target == target]
        own = [route for route in own if route.action < own[0].action + _RIVAL * eps]
        if own[0].action < MOST_RARITY * eps:
            found.append(experiment([target], own, own[0].action, False))
            found[-1].sampled = False
    return found
