"""The time step: its bias, measured by halving, and the choice of one that is stable and accurate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.model.model import Model
from torchscape.sampling.cores import Core
from torchscape.sampling.cost import Speed, precision_for, speed_of
from torchscape.sampling.integrator import GILLESPIE, HEUN, TAU_LEAP, Integrator
from torchscape.sampling.jumps import lattice, total_rate
from torchscape.sampling.plan import Binning, Plan, Protocol, Schedule
from torchscape.sampling.summary import jackknife, moment_sums, moments
from torchscape.sampling.tally import Tally, run_walkers

PILOT_WALKERS = 1024
_PILOT_STREAM = -1
_RELAXATIONS = 12
_HOTTER = 3  # a pilot at this many times eps visits the tails that a long run will
_MOST_HALVINGS = 16
_LONGEST_STRIDE = 64
_EVENTS_IN_A_STEP = 2048
_LARGE_COUNT, _USUAL_LEAP, _EVENTS_FOR_A_LEAP = 1000, 0.01, 30


def spread_over(cores: tuple[Core, ...]) -> Tensor:
    """Starts that give each attractor as many walkers, and spread those of a cycle round it."""
    rounds = max(len(core.x) for core in cores)
    return torch.stack([core.x[turn * len(core.x) // rounds] for turn in range(rounds) for core in cores])


@dataclass(frozen=True, eq=False)
class Sampler:
    """An integrator with its start and time scales: what runs at any eps, step and length are made from."""

    integrator: Integrator
    start: Tensor
    device: torch.device
    seed: int
    slowest: float  # the rate at which walkers settle within a well; 0 where it is not known
    fastest: float
    cores: tuple[Core, ...] = ()
    extinctions: tuple[tuple[int, ...], ...] = ()  # groups of variables whose dying out ends a walk

    @classmethod
    def of(
        cls, integrator: Integrator, cores: tuple[Core, ...], start: Tensor, device: torch.device, seed: int
    ) -> Sampler:
        slowest = min((core.slowest for core in cores), default=0)
        return cls(integrator, start, device, seed, slowest, max((core.fastest for core in cores), default=0), cores)

    def level(self, eps: float, dt: float, time: float, burn_in: float, stride: int = _LONGEST_STRIDE) -> Schedule:
        interval = min(stride * dt, 0.25 / self.slowest if self.slowest else math.inf)
        return Schedule.of(eps, dt, time, burn_in, interval)

    def precision(self, eps: float, dt: float) -> torch.dtype:
        return precision_for(self.integrator, self.start, eps, dt)

    def speed(self, eps: float, dt: float, dtype: torch.dtype = torch.float32) -> Speed:
        return speed_of(self.integrator, self.device, dtype, self.landmarks, eps, dt)

    @property
    def landmarks(self) -> Tensor:
        """Points that walkers will come near."""
        return torch.cat([*(core.x for core in self.cores), self.start[:64]])

    def longest_step(self, eps: float, accuracy: float, x: Tensor) -> float:
        """`accuracy` over the fastest rate at the points x, and where the noise takes walkers round the cores."""
        model, generator = self.integrator.model, torch.Generator().manual_seed(0)
        noise = torch.randn((8, model.size), generator=generator, dtype=x.dtype, device=x.device)
        reach = [(eps * core.variance).sqrt().minimum(model.scale / 4) for core in self.cores]
        near = [core.x[0] + width * noise for core, width in zip(self.cores, reach, strict=True)]
        x = torch.cat([x[:: max(1, len(x) // 24)], *near[:8]])
        jacobians = self.integrator.jacobian((x.abs() if model.nonnegative else x).to(self.device), eps)
        rates = torch.linalg.eigvals(jacobians.nan_to_num(0, 0, 0).to(x.device)).abs().amax(1)
        dt = accuracy / max(self.fastest, float(rates.quantile(0.9)))
        return min(dt, self.longest_exact_step(eps)) if self.integrator.exact else dt

    def longest_exact_step(self, eps: float) -> float:
        busiest = float(total_rate(self.integrator.model, self.landmarks).max())
        return _EVENTS_IN_A_STEP * eps / busiest if busiest else math.inf

    def plan(
        self,
        levels: list[Schedule],
        walkers: int,
        dtype: torch.dtype,
        *,
        grids: tuple[Binning, ...] = (),
        tracked: bool = False,
        stream: int = _PILOT_STREAM,
        doubled: bool = False,
    ) -> Plan:
        integrator, cores = self.integrator, self.cores if tracked else ()
        names, centre = tuple(integrator.model.variables), tuple(self.start.mean(0).tolist())
        states = tuple(core.id for core in cores)
        protocol = Protocol(
            integrator.interpretation,
            integrator.scheme,
            names,
            walkers,
            self.seed,
            tuple(levels),
            centre,
            grids,
            states,
        )
        return Plan(protocol, integrator, self.start, dtype, self.device, cores, stream, doubled)

    def pilot(self, eps: float, dt: float, time: float, *, tracked: bool = False) -> tuple[Schedule, Tally]:
        level = self.level(eps, dt, time, time / 4)
        return level, run_walkers(self.plan([level], PILOT_WALKERS, self.precision(eps, dt), tracked=tracked))

    def affordable(self, eps: float, time: float, dt: float, seconds: float) -> float:
        """The time, or as much of it as a pilot covers in these nominal seconds."""
        return min(time, dt * max(32, seconds / self.speed(eps, dt).seconds(PILOT_WALKERS, 1)))


def jump_scheme(model: Model, cores: tuple[Core, ...], x: Tensor, eps: float) -> str:
    """Tau-leaping where every count is large and a leap replaces many events, at the cores and the points x."""
    x = torch.cat([*(core.x for core in cores), x[:256]])
    if not cores or (x.abs() / x.new_tensor(lattice(model))).min() < _LARGE_COUNT * eps:
        return GILLESPIE
    assert model.equations and model.equations.jumps
    events = float(total_rate(model, x).min()) / eps * _USUAL_LEAP / max(core.fastest for core in cores)
    return TAU_LEAP if events > _EVENTS_FOR_A_LEAP * len(model.equations.jumps) else GILLESPIE


def step_bias(
    sampler: Sampler, eps: float, dt: float, time: float, walkers: int, dtype: torch.dtype
) -> tuple[float, float]:
    """The clearest bias of a variance (relative) or a mean (in standard deviations), and its error.

    Runs at dt and dt / 2 follow the same Brownian paths, so that little but the bias is left in their difference.
    """
    if sampler.integrator.exact:
        return 0.0, 0.0
    coarse = sampler.level(eps, dt, time, time / 4)
    fine = coarse.halved()
    plans = sampler.plan([coarse], walkers, dtype, doubled=True), sampler.plan([fine], walkers, dtype)
    gain = 1 / (1 - 0.5**sampler.integrator.order)

    def bias(sums: Tensor) -> Tensor:
        long, short = moments(sums).unbind(1)
        return gain * (long - short) / torch.stack([short[:, 1].sqrt(), short[:, 1]], 1)

    value, error = jackknife(bias, torch.stack([moment_sums(coarse, run_walkers(plan), 0) for plan in plans], 1))
    clearest = (value.abs() - 2 * error).nan_to_num(-math.inf).argmax()
    return float(value.flatten()[clearest].abs()), float(error.flatten()[clearest])


def choose_step(sampler: Sampler, eps: float, tolerance: float, seconds: float = 0.3) -> float:
    """A step whose bias is within the tolerance. Each pilot takes at most about `seconds`."""
    if sampler.integrator.exact:
        return min(0.25 / sampler.slowest, sampler.longest_exact_step(eps))
    time = _RELAXATIONS / sampler.slowest
    dt = (0.6 if sampler.integrator.scheme == HEUN else 0.2) / sampler.fastest
    dt = _stable(sampler, _HOTTER * eps, dt, time, seconds)
    for _ in range(4):
        span = sampler.affordable(eps, time, dt, seconds / 3)
        bias, error = step_bias(sampler, eps, dt, span, PILOT_WALKERS, sampler.precision(eps, dt / 2))
        if not bias - 2 * error > tolerance:
            break
        dt /= min(4, max(1.4, (bias / tolerance) ** (1 / sampler.integrator.order)))
    return dt


def _stable(sampler: Sampler, eps: float, dt: float, time: float, seconds: float) -> float:
    """Halve the step until no walker blows up, or until halving stops helping: then the model itself is to blame."""
    hazards: list[float] = []
    for halvings in range(_MOST_HALVINGS):
        step = dt / 2**halvings
        span = sampler.affordable(eps, time, step, seconds)
        survivors = int(sampler.pilot(eps, step, span)[1].survivors.sum())
        if survivors == PILOT_WALKERS:
            return step
        hazards.append(-math.log(survivors / PILOT_WALKERS) / span if survivors else math.inf)
        if len(hazards) > 3 and hazards[-1] > 0.6 * hazards[-4]:
            return 4 * step
    return dt
