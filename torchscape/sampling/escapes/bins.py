"""The bins of the weighted ensemble: by route, by the action spent along it, and by the distance from it.

A walker's progress is the action at the nearest node of any route, plus the momentum there times its offset. Near a
route that is phi, and so minus eps times the logarithm of the chance of getting there. The bins by distance need no
route to be right: they push walkers outwards in every direction.

Near a gate the momentum vanishes, so any walker that chance brings closest to those nodes would count as nearly out,
and its weight would swamp those that are. There progress is also bounded by the tangent plane of the last steep node.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.common.devices import moved
from torchscape.kernels.select import field_for
from torchscape.sampling.cores import covariance_at
from torchscape.sampling.escapes.routes import Route
from torchscape.sampling.steps import Sampler

_LEVEL, _SHELL = 1.0, 2.0  # the widths of bins along a route and away from it, in units of eps
_ON_ROUTE, _OFF_ROUTE, _FEWEST_WALKERS = 8, 2, 128  # walkers in a bin, and on the routes in all
_LEAST_SHARE = 0.3  # of those, for a route that costs more than the best
_FEWEST_NODES, _MOST_NODES, _NODES_FOR_A_CROSSING = 16, 160, 8
_WAY_DOWN = (0.08, 0.2, 0.45, 0.8)  # shares of the way from the gate to the next state
_PROBES = (0.1, 0.3, 0.5, 0.7, 0.9)  # shares of the action at which the spread of walkers is estimated
_STEEP = 0.85  # of the action, up to which a route still climbs steeply
_SECTORS = 16
_INDEX_BITS = 11
_VALUES_AT_ONCE = {"cpu": 2**18, "cuda": 2**27}


class Bins:
    """`ceiling` is the action up to which walkers are pushed away from the routes."""

    def __init__(self, sampler: Sampler, source: int, routes: Sequence[Route], eps: float, ceiling: float) -> None:
        model, core = sampler.integrator.model, sampler.cores[source]
        self._centre, self._unit = core.x[0], (2 * eps * _variances(sampler, source, routes)).sqrt()
        self._period = model.period / self._unit
        parts = [self._nodes(core.x, 0 * core.x, core.x.new_zeros(len(core.x)), 0)]
        for number, route in enumerate(routes):
            rows, down = self._marks(route), route.beyond[self._at_shares(route.beyond, _WAY_DOWN)]
            parts.append(self._nodes(route.x[rows], route.momentum[rows] / eps, route.spent[rows] / eps, number))
            above = route.action / eps + _LEVEL * torch.arange(1, len(down) + 1, device=CPU)
            parts.append(self._nodes(down, 0 * down, above.double(), number))
        y, slope, along, bound, self._scalars = (
            torch.cat(column)[: 2**_INDEX_BITS].float() for column in zip(*parts, strict=True)
        )
        # Round a cycle the bottom of the well is cut into sectors, or merging would leave walkers of one phase only.
        self.sectors = min(_SECTORS, len(core.x))
        phase = torch.cdist(self._embed(y), self._embed(y[: len(core.x)])).argmin(1) * self.sectors // len(core.x)
        self._scalars = torch.cat([self._scalars, phase[:, None]], 1)
        self._vectors, self._scalars = (
            torch.stack([y, slope, along, bound]).mT.contiguous(),
            self._scalars.T.contiguous(),
        )
        embedded = self._embed(y)
        # Times (y, 1, |y|^2), this gives one more than the squared distance to each node.
        self._measure = torch.cat([-2 * embedded, 1 + embedded.square().sum(1, True), torch.ones_like(y[:, :1])], 1)
        self._levels = 1 + int(self._scalars[0].max() / _LEVEL)
        self._ceiling, self._thermal = ceiling / eps, 1 + math.log(model.size)
        self._shells = 2 + min(max(4, 64 // model.size) if routes else 160, int(self._ceiling / _SHELL))
        quota = torch.full((self._levels, self._shells), _OFF_ROUTE if routes else _ON_ROUTE, device=CPU).double()
        quota[:, 0] = max(_ON_ROUTE, _FEWEST_WALKERS / self._levels)
        shares = [min(1, max(_LEAST_SHARE, math.exp((ceiling - route.action) / eps / 2))) for route in routes]
        shares = [share * min(1, (2 / sum(shares)) ** 0.5) for share in shares]
        quota = torch.stack(
            [share * quota for share in [*shares, *[1] * (max(len(shares), self.sectors) - len(shares))]]
        )
        quota[:, 0] = quota[0, 0] / self.sectors**0.5
        self.quota = quota.flatten()

    def at_bottom(self, bins: Tensor) -> Tensor:
        return bins % (self._levels * self._shells) == 0

    @property
    def walkers(self) -> float:
        """About how many a replica has."""
        return 0.6 * float(self.quota.sum())

    def seconds(self, stale: int) -> float:
        """The nominal cost of binning and resampling one walker, if it keeps its node for so many segments."""
        _, size, nodes = self._vectors.shape
        return 1e-9 * (100 + 6 * size + (2 * size + nodes * (0.8 + size / 30)) / stale)

    def _at_shares(self, x: Tensor, shares: Sequence[float]) -> Tensor:
        length = torch.nn.functional.pad((x.diff(dim=0) / self._unit).norm(dim=1).cumsum(0), (1, 0))
        return torch.searchsorted(length, length[-1] * length.new_tensor(shares)).unique()

    def _marks(self, route: Route) -> Tensor:
        """Rows that are evenly spaced in action and length together. A route that winds gets more."""
        y = route.x / self._unit
        length = torch.nn.functional.pad(y.diff(dim=0).norm(dim=1).cumsum(0), (1, 0))
        extent = (y.amax(0) - y.amin(0)).minimum(self._period.where(self._period > 0, math.inf))
        crossings = float(length[-1] / extent.norm())
        count = min(_MOST_NODES, _FEWEST_NODES + int(_NODES_FOR_A_CROSSING * crossings))
        way = length / length[-1] + route.spent.cummax(0).values / route.action
        marks = torch.linspace(0, 2, count, dtype=way.dtype, device=CPU)[1:]
        return torch.searchsorted(way, marks).clamp_max(len(way) - 1).unique()

    def _nodes(self, x: Tensor, momentum: Tensor, spent: Tensor, route: int) -> tuple[Tensor, ...]:
        """In units of the walkers' spread: places, slopes, tangents, bounding slopes, and four scalars."""
        y, slope = (x - self._centre) / self._unit, momentum * self._unit
        steps = self._shorter_way(y.diff(dim=0))
        chord = torch.cat([steps[:1], (steps[:-1] + steps[1:]) / 2, steps[-1:]]) if len(steps) else 0 * y
        steep = max(0, int((spent.cummax(0).values <= min(_STEEP * spent[-1], spent[-1] - 2)).sum()) - 1)
        plane = spent[steep] + self._shorter_way(y - y[steep]) @ slope[steep]
        bounded = (torch.arange(len(y), device=CPU) > steep) & (plane > spent - _LEVEL / 2) & slope[steep].any()
        scalars = [spent, plane.where(bounded, spent), torch.full_like(spent, route), chord.norm(dim=1)]
        bound = slope[steep].where(bounded[:, None], slope)
        return y, slope, torch.nn.functional.normalize(chord), bound, torch.stack(scalars, 1)

    def _shorter_way(self, offset: Tensor) -> Tensor:
        if not self._period.any():
            return offset
        period = self._period.to(offset)
        return offset - period * (offset / period).round().nan_to_num(0, 0, 0)

    def _embed(self, y: Tensor) -> Tensor:
        """Angles as points on circles, so that distances are right across the seam."""
        if not self._period.any():
            return y
        angles, radius = (self._period > 0).to(y.device), (self._period[self._period > 0] / (2 * math.pi)).to(y)
        turn = y[:, angles] / radius
        return torch.cat([y[:, ~angles], radius * turn.cos(), radius * turn.sin()], 1)

    def __call__(self, x: Tensor, node: Tensor | None, shell: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The bin of each of the walkers x (N, W), its nearest node, and its shell of distance from the route.

        The last two change slowly and cost most, so they may be given from an earlier call.
        """
        measure, (places, slopes, tangents, bounds), scalars = moved(
            (self._measure, self._vectors, self._scalars), x.device
        )
        y = ((x - self._centre.to(x)[:, None]) / self._unit.to(x)[:, None]).float()
        node = self._nearest(y, measure) if node is None else node
        spent, bound, route, spacing, sector = scalars.index_select(1, node)
        offset = self._shorter_way(y.sub_(places.index_select(1, node)).T).T
        progress = spent + slopes.index_select(1, node).mul_(offset).sum(0)
        progress = progress.minimum(bound + bounds.index_select(1, node).mul_(offset).sum(0))
        if shell is None:
            along = tangents.index_select(1, node)
            offset.addcmul_(along, (along * offset).sum(0).clamp_(-spacing, spacing), value=-1)
            astray = (offset.square_().amax(0) - self._thermal).minimum((self._ceiling - progress).clamp_min_(1))
            shell = (astray / _SHELL + 1).nan_to_num_(0).clamp_(0, self._shells - 1).long()
        level = (progress / _LEVEL).nan_to_num_(0).clamp_(0, self._levels - 1).long()
        level -= level & (shell > 0)
        return (torch.where(level > 0, route, sector).long() * self._levels + level) * self._shells + shell, node, shell

    def _nearest(self, y: Tensor, measure: Tensor) -> Tensor:
        embedded = self._embed(y.T).T
        lifted = torch.cat([embedded, torch.ones_like(y[:1]), embedded.square().sum(0, True)])
        # Positive floats order as their bits do, and a minimum with the row in its low bits is faster than argmin.
        rows, least = torch.arange(len(measure), dtype=torch.int32, device=y.device)[:, None], []
        for part in lifted.split(_VALUES_AT_ONCE[y.device.type] // len(measure), 1):
            least.append((measure @ part).view(torch.int32).bitwise_and_(-(2**_INDEX_BITS)).bitwise_or_(rows).amin(0))
        return torch.cat(least).bitwise_and_(2**_INDEX_BITS - 1).long()


def _variances(sampler: Sampler, source: int, routes: Sequence[Route]) -> Tensor:
    """(N,) about how far walkers stray from a route, over eps."""
    model, core = sampler.integrator.model, sampler.cores[source]
    field = field_for(model, sampler.device)
    x = [core.x[:: max(1, len(core.x) // 4)]]
    for route in routes[:2]:
        x += [route.x[torch.searchsorted(route.spent.cummax(0).values, route.action * core.x.new_tensor(_PROBES))]]
    variances = [covariance_at(field, point, core.slowest).diagonal() for point in torch.cat(x)]
    shares = torch.stack(variances).nanmean(0) / model.scale**2
    return torch.where(shares > 1e-12 * shares.max(), shares, shares.max()) * model.scale**2
