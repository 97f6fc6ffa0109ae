"""Gradients of actions and chances in the values of a schedule, with the start held fixed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchscape.driven.chances import measure_chances
from torchscape.driven.drive import Drive, middles
from torchscape.driven.experiment import Basins, Experiment
from torchscape.driven.routes import Route, Routes
from torchscape.driven.schedules import Table
from torchscape.driven.walkers import Walkers
from torchscape.potential.build import landscape
from torchscape.sampling.options import points_of

_REACH = 0.4  # by about this much a difference moves the logarithm of a small chance, each way


def with_gradients(
    experiment: Experiment,
    routes: Routes,
    eps: tuple[float, ...],
    error: float,
    device: torch.device,
    action: Tensor,
    chance: Tensor,
) -> tuple[Tensor, Tensor]:
    """The same actions (A,) and chances (E, A), joined to the values that require gradients."""
    rises = action.numpy()
    for name, table in experiment.drive.schedules.items():
        if isinstance(table, Table) and table.values.requires_grad:
            slopes = np.stack([_slopes(experiment.drive, name, table, routes.best(a)) for a in range(len(rises))])
            action = action + torch.from_numpy(slopes) @ (table.values - table.values.detach())
            differences = _Differences(
                experiment, routes, eps, error, device, name, rises, slopes, chance.detach().numpy()
            )
            chance = _OnDemand.apply(chance, table.values, differences)
    return action, chance


def _slopes(drive: Drive, name: str, table: Table, route: Route | None) -> np.ndarray:
    """At a minimum, the action changes as the Hamiltonian does along the fixed path."""
    if route is None or not route.action:
        return np.zeros(len(table.times))
    by_step, count = route.slopes[:, list(drive.signals).index(name)].numpy(), len(table.times)
    row, share = table.places(middles(route.mesh).clip(0, drive.end))
    return np.bincount(row, by_step * (1 - share), count) + np.bincount(row + 1, by_step * share, count)


class _OnDemand(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, chance: Tensor, values: Tensor, pull_back: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        ctx.pull_back = pull_back
        return chance.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor, Tensor, None]:
        return weight, torch.from_numpy(ctx.pull_back(weight.numpy())), None


@dataclass(frozen=True)
class _Differences:
    """Central differences of measured chances, on the same random numbers. They hold for any noise, jumps included."""

    experiment: Experiment
    routes: Routes
    eps: tuple[float, ...]
    error: float
    device: torch.device
    name: str
    actions: np.ndarray  # (A,)
    slopes: np.ndarray  # (A, V) of those, which set the size of each difference
    chance: np.ndarray  # (E, A)

    @np.errstate(all="ignore")
    def __call__(self, weight: np.ndarray) -> np.ndarray:
        table = self.experiment.drive.schedules[self.name]
        assert isinstance(table, Table)
        values, result = table.values.detach().numpy(), np.zeros(len(table.times))
        least = 0 if self.experiment.drive.model.nonnegative and values.min() >= 0 else -np.inf
        for e in np.flatnonzero(weight.any(1)):
            eps, rivals = self.eps[e], np.where(self.actions > 0, self.actions, np.inf)
            fates = ((weight[e] != 0) | (rivals == rivals.min())) & (self.actions > 0)
            depth = np.sqrt(2 * self.actions[fates, None] / eps).clip(max=1)
            steps = (_REACH * eps * depth / np.abs(self.slopes[fates])).min(
                0, initial=0.1 * (np.abs(values).max() or 1)
            )
            for k, step in enumerate(steps):
                ends = max(least, values[k] - step), values[k] + step
                # A chance is far from linear in a value, and its normal quantile is close to it.
                low, high = (ndtri(self._chances(table, k, value, eps)) for value in ends)
                density = np.exp(-(ndtri(self.chance[e]) ** 2) / 2) / math.sqrt(2 * math.pi)
                slopes = np.where(density > 0, density * (high - low) / (ends[1] - ends[0]), 0)
                result[k] += np.sum(weight[e] * slopes, where=weight[e] != 0)
        return result

    def _chances(self, table: Table, k: int, value: float, eps: float) -> np.ndarray:
        old, values = self.experiment, table.values.detach().clone()
        values[k] = value
        drive = Drive(old.drive.model, old.drive.end, old.drive.schedules | {self.name: Table(table.times, values)})
        basins, land, end = old.basins, old.basins.land, np.array([old.drive.end])
        if (drive.values(end) != old.drive.values(end)).any():
            assert land.model
            moved = land.model.with_parameters({self.name: float(drive.schedules[self.name](end)[0])})
            basins = Basins(drive.model, landscape(moved, near=land, seed=old.seed, device="cpu"))
        places = [basins.padded(points_of(basins.land, state)[:1]) for state in basins.land.states]
        same = old.basins(torch.cat(places)).numpy()
        if not np.array_equal(same, np.arange(len(land.states))):
            return np.full(len(land.states), np.nan)  # the fates themselves change
        experiment, walkers = replace(old, drive=drive, basins=basins), Walkers(drive, old.seed, self.device)
        return measure_chances(experiment, walkers, self.routes, eps, self.error).probability[:-1]
