"""The attractors as walkers meet them: their time scales, and the core round each that counts as a visit.

A walker belongs to the attractor whose core it last visited, so a walker that turns back at a saddle has not
crossed. A point's core holds half or more of its well's walkers in any dimension, and stops well short of the
neighbouring fixed points. A cycle's core is a tube.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.dynamics.skeleton import Cycle, Skeleton
from torchscape.expressions.graph import ONE, Expr, apply, const, total, variable
from torchscape.kernels.field import Field
from torchscape.sampling.integrator import wrapped

_REACH = 0.35  # of the way to a neighbour
_LEAST_REACH = 0.08
_NEIGHBOURS = 6
_MOST_NODES = 96
Number = Callable[[float], Expr]  # puts a value into a graph, as a constant or as a further parameter


@dataclass(frozen=True)
class Core:
    """An attractor. Its tensors are on the CPU."""

    id: str
    x: Tensor  # (K, N): the point itself, or nodes round a cycle
    variance: Tensor  # (N,) of walkers round it, over eps
    floor: Tensor  # (N,) the squared half-axes of the core at no noise
    walls: Tensor  # (P, N): the core is where walls @ (x - point) < 1
    slowest: float  # the rate at which it attracts
    fastest: float
    orbit: Tensor  # (M, N): the point itself, or the cycle at equal steps of time
    view: Tensor | None = None  # (V, N): of many variables, the combinations in which a cycle's tube has radius one

    def holds(self, eps: Expr, period: Tensor, number: Number = const) -> Expr:
        """1 inside the core and 0 outside."""
        if self.view is None:
            rows = [offsets_from(node, period, number) for node in self.x]
            spread = self.variance * (len(self.x) == 1)
            sides = (apply("lt", _combined(wall, rows[0], number), ONE) for wall in self.walls)
            return math.prod(sides, start=_near(rows, spread, self.floor, eps, number))
        # Noise in all the other directions would keep walkers out of a narrow tube. There they need only be close.
        centre, unit = self.x.mean(0), self.floor.sqrt()
        offset = offsets_from(centre, period)
        seen = [_combined(direction, offset) for direction in self.view]
        nodes = ((self.x - centre) @ self.view.T).tolist()
        rows = [[value - at for value, at in zip(seen, node, strict=True)] for node in nodes]
        radius, ones = 1.5 * (1 + ((self.x - centre) / unit).norm(dim=1).max()), torch.ones_like(self.view[:, 0])
        return _near(rows, 0 * ones, ones, eps) * _near([offset], self.variance, (radius * unit) ** 2, eps)


def offsets_from(x: Tensor, period: Tensor, number: Number = const) -> list[Expr]:
    """By the shorter way round."""
    pairs = enumerate(zip(x.tolist(), period.tolist(), strict=True))
    return [wrapped(variable(i) - number(at), -turn / 2, turn) for i, (at, turn) in pairs]


def _combined(weights: Tensor, values: list[Expr], number: Number = const) -> Expr:
    return total(number(weight) * value for weight, value in zip(weights.tolist(), values, strict=True))


def _near(rows: list[list[Expr]], variance: Tensor, floor: Tensor, eps: Expr, number: Number = const) -> Expr:
    """Whether any of the offsets lies within the ellipsoid."""
    # In many variables, walkers spread by more than the linear theory says.
    spreads = (max(len(floor), 2 * len(floor) - 2) * variance).tolist()
    weights = [
        1 / (number(spread) * eps + number(least)) for spread, least in zip(spreads, floor.tolist(), strict=True)
    ]
    squares = (total(w * d * d for w, d in zip(weights, row, strict=True)) for row in rows)
    return apply("lt", functools.reduce(functools.partial(apply, "min"), squares), ONE)


def cores_of(field: Field, skeleton: Skeleton) -> tuple[Core, ...]:
    """In the order of a landscape's states: stable points, then cycles."""
    points = skeleton.points
    places = [x[None].to(CPU) for x in points.x] + [c.x.to(CPU) for c in skeleton.cycles + skeleton.unstable_cycles]
    every = torch.cat(places) if places else points.x.to(CPU)
    owner = torch.arange(len(places), device=CPU).repeat_interleave(every.new_tensor([*map(len, places)]).long())

    def point(row: int) -> Core:
        others = owner != row
        return _point(field, points.ids[row], points.x[row], points.eigenvalues[row], every[others], owner[others])

    cycles = enumerate(skeleton.cycles, len(points))
    return (*map(point, points.stable), *(_cycle(field, cycle, places[:i] + places[i + 1 :]) for i, cycle in cycles))


def covariance_at(field: Field, x: Tensor, least_rate: float) -> Tensor:
    """(N, N) of walkers under the flow linearised at x, over eps. It is damped until it contracts at `least_rate`."""
    from scipy.linalg import solve_continuous_lyapunov

    x, scale = x.to(field.device), field.scale.to(CPU)
    jacobian = (field.jacobian(x).to(CPU) * scale / scale[:, None]).nan_to_num(0, 0, 0).numpy()
    # Noise may vanish at the point itself, so a little of its size in the box is added.
    typical = field.dense_diffusion((field.low + field.high) / 2).to(CPU).diagonal().abs().nan_to_num(1).diag()
    diffusion = (field.dense_diffusion(x).to(CPU).nan_to_num(0) + 1e-6 * typical) / scale / scale[:, None]
    damping = max(0, np.linalg.eigvals(jacobian).real.max() + least_rate) * np.eye(len(scale))
    return (
        torch.from_numpy(solve_continuous_lyapunov(jacobian - damping, -2 * diffusion.numpy())) * scale * scale[:, None]
    )


def _point(field: Field, name: str, x: Tensor, eigenvalues: Tensor, others: Tensor, owner: Tensor) -> Core:
    """`others` (M, N) are the points of all other fixed points and cycles, and `owner` (M,) numbers those."""
    known = eigenvalues[eigenvalues.isfinite()]
    slowest, fastest = float(known.real.abs().min()), float(known.abs().max())
    if len(known) < len(eigenvalues):  # of a very large model only the leading ones are kept
        fastest = float(field.jacobian(x.to(field.device)).abs().sum(1).max())
    covariance, x, scale = covariance_at(field, x, 1e-9 * fastest), x.to(CPU), field.scale.to(CPU)
    spread = covariance.diagonal().abs().sqrt().clamp_min(1e-150)
    metric = torch.linalg.pinv(covariance / spread / spread[:, None], hermitian=True)
    offsets = field.model.wrap(others, x) - x
    normals = offsets / spread @ metric / spread
    squares = (normals * offsets).sum(1)
    order = squares.argsort(stable=True)
    nearest = order[np.sort(np.unique(owner[order].numpy(), return_index=True)[1])[:_NEIGHBOURS]]
    floor = (_LEAST_REACH * ((offsets / scale).norm(dim=1).min() if len(others) else 1) * scale) ** 2
    walls = normals[nearest] / (_REACH * squares[nearest, None])
    return Core(name, x[None], spread**2, floor, walls, slowest, fastest, x[None])


def _clearance(field: Field, x: Tensor, others: list[Tensor]) -> float:
    """The distance from the points x to the nearest of the others, with each variable measured by its range."""
    own = x[:: max(1, len(x) // 256), None]
    gaps = ((field.model.wrap(place[:: max(1, len(place) // 256)], own) - own) / field.model.scale for place in others)
    return min((float(gap.norm(dim=2).min()) for gap in gaps), default=1.0)


def _cycle(field: Field, cycle: Cycle, others: list[Tensor]) -> Core:
    x, scale = cycle.x.to(CPU), field.scale.to(CPU)
    clearance = _clearance(field, x, others)
    along = (cycle.closed.to(CPU).diff(dim=0) / scale).norm(dim=1).roll(1).cumsum(0)
    count = min(_MOST_NODES, math.ceil(float(along[-1]) / (_REACH * clearance)))
    marks = torch.arange(count, dtype=x.dtype, device=CPU) * along[-1] / count
    nodes = x[torch.searchsorted(along, marks).unique()]
    contraction = -math.log(max(float(cycle.multipliers.abs()[1:2].sum()), 1e-300))
    jacobians = field.jacobian(cycle.x[:: max(1, len(x) // 32)].to(field.device)).nan_to_num(0, 0, 0)
    fastest = max(float(torch.linalg.eigvals(jacobians.to(CPU)).abs().max()), 2 * math.pi / cycle.period)
    slowest = min(max(contraction, 1e-6), 2 * math.pi) / cycle.period
    variance = torch.stack([covariance_at(field, at, slowest).diagonal() for at in x[:: max(1, len(x) // 4)]]).mean(0)
    view = None if field.size <= 3 or field.model.periodic else _telling_view(x / scale, [p / scale for p in others])
    view, floor = None if view is None else view / scale / (_REACH * clearance), (_REACH * clearance * scale) ** 2
    return Core(cycle.id, field.model.wrap(nodes), variance, floor, x[:0], slowest, fastest, field.model.wrap(x), view)


def _telling_view(orbit: Tensor, others: list[Tensor]) -> Tensor:
    """(V, N) orthonormal: the plane of a cycle, and the few more directions that set it apart from the others."""
    orbit = orbit[:: max(1, len(orbit) // 128)]
    view = torch.linalg.svd(orbit - orbit.mean(0), full_matrices=False).Vh[:2]
    gaps = torch.cat([(place[:: max(1, len(place) // 32), None] - orbit).flatten(0, 1) for place in others] or [view])
    while True:
        seen, worst = (gaps @ view.T).norm(dim=1).min(0)
        if seen >= 0.8 * gaps.norm(dim=1).min():
            return view
        view = torch.cat([view, torch.nn.functional.normalize(gaps[worst] - view @ gaps[worst] @ view, dim=0)[None]])
