"""A weighted ensemble for one rare fate.

Walkers are split and merged so as to be spread evenly over the logarithm of their rarity. That is judged along the
normal of each route at the time, and, in case the routes mislead, on a grid over the plane that they span. Every
walker keeps its expected weight, so a poor guide costs time and biases nothing.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscape.driven.experiment import Experiment
from torchscape.driven.routes import Route

_BINS, _CELLS = 256, 32  # along a normal, and along each axis of the grid
_GRID_SHARE = 0.25
_LEVEL = 0.7  # walkers merge only if the logarithms of their importance are about this close
_MOST_NORMALS = 3


class Splitting:
    """A `Watcher` for one run of independent replicas, each of about `size` walkers and of weight one.

    Walkers that are rarer than `floor` are not favoured further.
    """

    def __init__(
        self,
        experiment: Experiment,
        routes: Sequence[Route],
        eps: float,
        floor: float,
        shape: tuple[int, int],
        random: np.random.Generator,
    ) -> None:
        self._model, self._scale, self._end = experiment.drive.model, experiment.basins.scale, experiment.drive.end
        self._routes, self._floor, self._random = routes, floor, random
        self._replicas, self._size = shape
        self.replica, self.weight = (
            np.arange(self._replicas).repeat(self._size),
            np.full(math.prod(shape), 1 / shape[1]),
        )
        self.interval, self._last = interval_for(routes[0], eps), -math.inf
        self._normals = [_directions(route.normal * self._scale) for route in routes]
        paths = torch.cat([route.x - route.x.mean(0) for route in routes]).nan_to_num(0, 0, 0) / self._scale
        _, spreads, axes = torch.linalg.svd(paths, full_matrices=False)
        self._axes = axes[:2] if len(axes) <= 2 or spreads[1] > 0.05 * spreads[0] else axes[:1]

    def __call__(self, time: float, x: Tensor) -> Tensor | None:
        if time < self._last + self.interval or time == self._end:
            return None
        self._last = time
        importance, region = self._importance(*self._places(time, x))
        level = (np.log(importance) * (1 / _LEVEL)).astype(np.intp)
        level -= level.min()
        cell = (level * 4 + region) * self._replicas + self.replica
        order = cell.astype(np.min_scalar_type(cell.max())).argsort(kind="stable")
        # Each cell of each replica keeps its mass exactly, and shares it out by systematic resampling.
        mass = np.bincount(cell, self.weight)
        quota = np.rint(np.bincount(cell, self.weight * importance) * self._size).clip(1)
        each, cell = mass / quota, cell[order]
        share = self.weight[order] / each[cell]
        ends = share.cumsum() + self._random.random(len(mass))[cell] + 1
        chosen = np.repeat(np.arange(len(cell)), ends.astype(np.intp) - (ends - share).astype(np.intp))
        cell = cell[chosen]
        self.weight, self.replica = each[cell], cell % self._replicas
        return x.gather(1, torch.from_numpy(order[chosen]).to(x.device).expand(len(x), -1))

    def _places(self, time: float, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The walkers along each distinct normal, and along the axes of the grid, from 0 to below 1."""
        steps = [min(int(np.searchsorted(route.mesh, time)), len(route.normal) - 1) for route in self._routes]
        normals: list[Tensor] = []
        for each, k in zip(self._normals, steps, strict=True):
            normals += [each[k]] * (len(normals) < _MOST_NORMALS and all(each[k] @ other < 0.98 for other in normals))
        centre, rows = self._routes[0].x[steps[0]].to(x), (torch.stack([*normals, *self._axes]) / self._scale).to(x)
        offsets = (self._model.wrap(x.T, centre).T if self._model.periodic else x) - centre[:, None]
        # A walker that is blowing up must not stretch the range.
        reach = 2 * math.sqrt(len(x))
        places = (rows @ offsets if len(x) > 1 else rows * offsets).nan_to_num_(0).clamp_(-reach, reach).cpu().numpy()
        places -= places.min(1, keepdims=True)
        places *= 0.9999 / (places.max(1, keepdims=True) + 1e-30)
        return places[: len(normals)], places[len(normals) :]

    def _importance(self, along: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of walkers that each deserves for a unit of weight, and which quarter of the grid it is in."""

        def allotted(bins: np.ndarray, share: float, tail: bool) -> np.ndarray:
            mass = np.bincount(bins, self.weight) / self._replicas
            wanted = 1 / ((mass[::-1].cumsum()[::-1] if tail else mass) + self._floor)
            return (wanted * (share / (wanted @ mass)))[bins]

        cells = (across * _CELLS).astype(np.intp)
        region = cells[0] * 4 // _CELLS if len(cells) == 1 else cells[0] * 2 // _CELLS * 2 + cells[1] * 2 // _CELLS
        importance = allotted(cells[0] if len(cells) == 1 else cells[0] * _CELLS + cells[1], _GRID_SHARE, False)
        for place in along:
            importance += allotted((place * _BINS).astype(np.intp), (1 - _GRID_SHARE) / len(along), True)
        return importance, region


def interval_for(route: Route, eps: float) -> float:
    """Between two resamplings: the least time in which the route gets e times rarer."""
    return min(eps, route.action / 12) / route.peak if route.peak > 0 else math.inf


def _directions(normal: Tensor) -> Tensor:
    """Unit vectors (K, N). Where there is none, the nearest in time stands in."""
    sizes = normal.abs().amax(1)
    known = np.flatnonzero(sizes.numpy() > 1e-290)
    if not len(known):
        return torch.ones_like(normal) / math.sqrt(normal.shape[1])
    nearest = torch.from_numpy(known[np.searchsorted(known, np.arange(len(normal))).clip(0, len(known) - 1)])
    return torch.nn.functional.normalize(normal[nearest] / sizes[nearest, None], dim=1)
