"""Simulations made for a check: sized to a budget, extended at will, and measured with the bias of their step."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchscape.arguments import Progress
from torchscape.ensemble.plan import Grid, Plan
from torchscape.ensemble.steps import Setting, choose_step
from torchscape.ensemble.summary import crossings, jackknife
from torchscape.ensemble.tally import Tally, merge, run_walkers
from torchscape.ensemble.verdicts import Trial
from torchscape.kernels.walk import GROUPS
from torchscape.landscape.curl import Curl
from torchscape.landscape.result import Landscape

FEWEST_WALKERS = 8 * GROUPS
SETTLING = 10  # times in which a well relaxes, before samples count
_MOST_WALKERS, _MOST_VALUES = 2**20, 2**24
_SECONDS = 20.0  # nominal, for one trial at an effort of 1
_LOST_SHARE = 1e-3


@dataclass
class Bins:
    """The histogram at one noise strength, with phi on it once that is solved. Later runs there reuse both."""

    grid: Grid
    phi: tuple[Tensor, list[float]] | None = None  # at the bins, and from each state to its saddle


@dataclass(frozen=True)
class Bench:
    """A landscape and the walkers that check it."""

    land: Landscape
    setting: Setting
    curl: Curl
    effort: float
    progress: Progress
    bins: dict[float, Bins]

    @property
    def interpretation(self) -> str:
        return self.setting.motion.interpretation

    @property
    def seconds(self) -> float:
        return _SECONDS * self.effort

    @functools.cached_property
    def step(self) -> Callable[[float, float], float]:
        """The step at a noise strength and a tolerance."""
        return functools.cache(functools.partial(choose_step, self.setting))

    def cost(self, eps: float, dt: float, time: float, walkers: int) -> float:
        return self.setting.speed(self.setting.precision(eps, dt)).seconds(walkers, time / dt)

    def trial(self, eps: float, method: str, verdict: str, reason: str, **details: Any) -> Trial:
        return Trial(eps, self.interpretation, method, verdict, reason, **details)

    def shortfall(self, seconds: float) -> str:
        factor = seconds / self.seconds
        return f"That takes about {float(f'{1.5 * factor:.1g}'):g} times this effort." if factor < 1e5 else ""


class Experiment:
    """Walkers at one noise strength. The first ones also run at twice the step, on the same Brownian paths."""

    def __init__(
        self,
        bench: Bench,
        eps: float,
        dt: float,
        burn_in: float,
        time: float,
        seconds: float,
        *,
        start: Tensor | None = None,
        grids: tuple[Grid, ...] = (),
    ) -> None:
        setting = bench.setting if start is None else replace(bench.setting, start=start)
        rough, dtype = setting.level(eps, 2 * dt, time, burn_in), setting.precision(eps, dt)
        self.bench, self.level = bench, rough.halved()
        self._each = setting.speed(dtype).step * self.level.steps
        self._most = min(_MOST_WALKERS, _MOST_VALUES // setting.motion.model.size)
        self._plan = setting.plan([self.level], self._most, dtype, grids=grids, tracked=True, stream=1)
        self.design = self._plan.design
        self.tally = self._run(self._plan, 0, self._walkers_for(seconds / 1.5))
        doubled = setting.plan([rough], self._most, dtype, grids=grids, tracked=True, stream=1, doubled=True)
        self._halving = torch.stack([self._run(doubled, 0, self.walkers).counts[0], self.tally.counts[0]], 1)
        self.seconds = 1.5 * self._each * self.walkers

    def _walkers_for(self, seconds: float) -> int:
        return min(self._most, FEWEST_WALKERS * max(1, int(seconds / self._each / FEWEST_WALKERS)))

    def _run(self, plan: Plan, begin: int, end: int) -> Tally:
        name = self.bench.interpretation
        message = f"Simulating {end:,} {name} walkers at eps = {self.level.eps:.3g}"
        return run_walkers(plan, begin, end, progress=lambda _: self.bench.progress(message))

    def extend(self, seconds: float) -> bool:
        """Add walkers for about this long, if there is room for any."""
        more = min(self._most - self.walkers, int(seconds / self._each))
        if more < FEWEST_WALKERS // 2:
            return False
        self.tally = merge([self.tally, self._run(self._plan, self.walkers, self.walkers + more)])
        self.seconds += more * self._each
        return True

    @property
    def walkers(self) -> int:
        return self.tally.end

    @property
    def counts(self) -> Tensor:
        return self.tally.counts[0]

    @property
    def pairs(self) -> Tensor:
        return self.design.pairs(self.counts).sum(0)

    @property
    def lost(self) -> int:
        return self.walkers - int(self.tally.survivors.sum())

    def measure(self, statistic: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """A statistic of rows of counts, its error with the step's bias, and the part of that bias beyond doubt."""
        value, error = jackknife(statistic, self.counts)
        change, doubt = jackknife(lambda both: statistic(both[:, 0]) - statistic(both[:, 1]), self._halving)
        bias = ((change.abs() - doubt) / (2**self._plan.motion.order - 1)).nan_to_num(0, 0, 0).clamp_min(0)
        return value, error.hypot(bias), bias

    def losses(self) -> str:
        """Why blown-up walkers spoil this run, or nothing."""
        if self.lost <= _LOST_SHARE * self.walkers:
            return ""
        return (
            f"{self.lost:,} of {self.walkers:,} walkers blew up or left the region where the equations are defined, "
            "so there is no steady state to compare. Try a smaller eps."
        )

    def facts(self) -> dict[str, Any]:
        time, count = self.level.steps * self.level.dt, int(crossings(self.pairs).sum())
        return {"walkers": self.walkers, "time": time, "dt": self.level.dt, "crossings": count, "lost": self.lost}


def log_or_nan(values: Tensor) -> Tensor:
    return torch.where(values > 0, values, math.nan).log()
