"""Simulations made for a check: sized to a budget, extended at will, and measured with the bias of their step."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchscape.action.results import CONVERGED, Barrier
from torchscape.common import deadline
from torchscape.common.arguments import Progress
from torchscape.kernels.walk import GROUPS
from torchscape.potential.result import Landscape
from torchscape.sampling.curl.find import Curl
from torchscape.sampling.plan import Binning, Plan
from torchscape.sampling.steps import Sampler, choose_step
from torchscape.sampling.summary import crossings, jackknife
from torchscape.sampling.tally import Tally, merge, run_walkers
from torchscape.validation.judge import rounded
from torchscape.validation.verdicts import DISAGREES, INCONCLUSIVE, Comparison, Trial, Verdict

FEWEST_WALKERS = 8 * GROUPS
SETTLING = 10  # times in which a well relaxes, before samples count
_MOST_WALKERS, _MOST_VALUES = 2**20, 2**24
_SECONDS = 20.0  # nominal, for one trial at an effort of 1
_LOST_SHARE = 1e-3
_STRIDE = 8  # a walker crosses a bin in few steps
_TWINNED = 0.25  # of the walkers that are added later


@dataclass
class Reference:
    """The histogram at one noise strength, with phi on it once that is solved. Later runs there reuse both."""

    grid: Binning
    phi: tuple[Tensor, list[float]] | None = None  # at the bins, and from each state to its saddle


@dataclass(frozen=True)
class Validator:
    """A landscape and the walkers that check it."""

    land: Landscape
    sampler: Sampler
    curl: Curl
    effort: float
    progress: Progress
    references: dict[float, Reference]

    @property
    def interpretation(self) -> str:
        return self.sampler.integrator.interpretation

    @property
    def seconds(self) -> float:
        return _SECONDS * self.effort

    @property
    def crossable(self) -> list[Barrier]:
        """The barriers that walkers can be seen to cross."""
        return [b for b in self.land.barriers if b.status == CONVERGED and b.path and b.target not in (None, b.source)]

    @functools.cached_property
    def step(self) -> Callable[[float, float], float]:
        """The step at a noise strength and a tolerance."""
        return functools.cache(functools.partial(choose_step, self.sampler))

    def cost(self, eps: float, dt: float, time: float, walkers: int) -> float:
        return self.sampler.speed(eps, dt, self.sampler.precision(eps, dt)).seconds(walkers, time / dt)

    def trial(self, eps: float, method: str, verdict: Verdict, reason: str, **details: Any) -> Trial:
        return Trial(eps, self.interpretation, method, verdict, reason, **details)

    def shortfall(self, seconds: float) -> str:
        factor = seconds / self.seconds
        return f"That takes about {rounded(1.5 * factor, 1)} times this effort." if factor < 1e5 else ""


class Experiment:
    """Walkers at one noise strength. Some also run at twice the step, on the same Brownian paths."""

    def __init__(
        self,
        validator: Validator,
        eps: float,
        dt: float,
        burn_in: float,
        time: float,
        seconds: float,
        grid: Binning,
    ) -> None:
        sampler, grids = validator.sampler, (grid,)
        rough, dtype = sampler.level(eps, 2 * dt, time, burn_in, _STRIDE), sampler.precision(eps, dt)
        self.validator, self.level = validator, rough.halved()
        self._each = sampler.speed(eps, dt, dtype).step * self.level.steps
        self._most = min(_MOST_WALKERS, _MOST_VALUES // sampler.integrator.model.size)
        self._plan = sampler.plan([self.level], self._most, dtype, grids=grids, tracked=True, stream=1)
        self.protocol = self._plan.protocol
        self._doubled = sampler.plan([rough], self._most, dtype, grids=grids, tracked=True, stream=1, doubled=True)
        walkers = min(self._most, max(FEWEST_WALKERS, int(seconds / 1.5 / self._each)))
        self.tally, self._halving = self._at_both_steps(0, walkers)
        self.seconds = 1.5 * self._each * walkers

    def _at_both_steps(self, begin: int, end: int) -> tuple[Tally, Tensor]:
        tally = self._run(self._plan, begin, end)
        rough = tally if self._plan.integrator.exact else self._run(self._doubled, begin, end)
        return tally, torch.stack([rough.counts[0], tally.counts[0]], 1)

    def _run(self, plan: Plan, begin: int, end: int) -> Tally:
        name = self.validator.interpretation
        message = f"Simulating {end:,} {name} walkers at eps = {self.level.eps:.3g}"
        return run_walkers(plan, begin, end, progress=lambda _: self.validator.progress(message))

    def extend(self, seconds: float) -> bool:
        """Add walkers for about this long, if there is room for any."""
        more = min(self._most - self.walkers, int(seconds / self._each / (1 + _TWINNED / 2)))
        if more < FEWEST_WALKERS // 2 or deadline.remaining() < 2 * seconds:
            return False
        twins, halving = self._at_both_steps(self.walkers, self.walkers + int(_TWINNED * more))
        self.tally = merge([self.tally, twins, self._run(self._plan, twins.end, self.walkers + more)])
        self._halving += halving
        self.seconds += more * self._each * (1 + _TWINNED / 2)
        return True

    @property
    def walkers(self) -> int:
        return self.tally.end

    @property
    def counts(self) -> Tensor:
        return self.tally.counts[0]

    @property
    def pairs(self) -> Tensor:
        return self.protocol.pairs(self.counts).sum(0)

    @property
    def lost(self) -> int:
        return self.walkers - int(self.tally.survivors.sum())

    def measure(self, statistic: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """A statistic of rows of counts, its error with the step's bias, and the part of that bias beyond doubt."""
        value, error = jackknife(statistic, self.counts)
        change, doubt = jackknife(lambda both: statistic(both[:, 0]) - statistic(both[:, 1]), self._halving)
        bias = ((change.abs() - 1.5 * doubt) / (2**self._plan.integrator.order - 1)).nan_to_num(0, 0, 0).clamp_min(0)
        return value, error.hypot(bias), bias

    def losses(self) -> str:
        """Why blown-up walkers spoil this run, or nothing."""
        if self.lost <= _LOST_SHARE * self.walkers:
            return ""
        return (
            f"{self.lost:,} of {self.walkers:,} walkers blew up or left the region where the equations are defined, "
            "so there is no steady state to compare. Try a smaller eps."
        )

    def doubt(self) -> str:
        """Why a mismatch need not be the landscape's fault, or nothing."""
        if self.lost:
            return (
                f"But {self.lost:,} walkers blew up, so the noise reaches a pole or the edge of the equations' domain, "
                "which no barrier describes. Try a smaller eps."
            )
        # Reflection keeps exp(-phi / eps) only where no flux circles along the wall.
        final = self.tally.final[0]
        walled = self.validator.sampler.integrator.nonnegative and final.shape[1] > 1
        if walled and ((final < 0.1 * final.std(0)).double().mean(0) > 0.01).any():
            return "But many walkers are reflected at zero concentration, which phi does not describe."
        if self.validator.curl.mismatches:
            return "But Q is fitted, and where it is inexact, as often at a saddle, the walkers do not keep to phi."
        return ""

    def concluded(self, method: str, verdict: Verdict, reason: str, pairs: list[Comparison], **details: Any) -> Trial:
        if verdict == DISAGREES and (doubt := self.doubt()):
            verdict, reason = INCONCLUSIVE, f"{reason} {doubt}"
            pairs = [replace(pair, verdict=None) for pair in pairs]
        time, count = self.level.steps * self.level.dt, int(crossings(self.pairs).sum())
        facts = {"walkers": self.walkers, "time": time, "dt": self.level.dt, "crossings": count, "lost": self.lost}
        return self.validator.trial(
            self.level.eps, method, verdict, reason, comparisons=tuple(pairs), **facts, **details
        )


def log_or_nan(values: Tensor) -> Tensor:
    return torch.where(values > 0, values, math.nan).log()
