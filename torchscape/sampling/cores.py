"""The attractors as walkers meet them: their time scales, and the core round each that counts as a visit.

A walker belongs to the attractor whose core it last visited, so a walker that turns back at a saddle has not
crossed. A point's core holds about half of its well's walkers in any dimension, and stops well short of the
neighbouring fixed points. A cycle's core is a tube.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchscape.arguments import CPU
from torchscape.dynamics.skeleton import Cycle, Skeleton
from torchscape.expressions.graph import ONE, Expr, apply, total, variable
from torchscape.kernels.field import Field

_REACH = 0.35  # of the way to a neighbour
_NEIGHBOURS = 6
_MOST_NODES = 96


@dataclass(frozen=True)
class Core:
    """An attractor. Its tensors are on the CPU."""

    id: str
    x: Tensor  # (K, N): the point itself, or nodes round a cycle
    weights: Tensor  # (N,) of the squared distance to them
    radius: float | None  # the squared radius of a cycle's core; a point's grows with eps
    walls: Tensor  # (P, N): the core is where walls @ (x - point) < 1
    slowest: float  # the rate at which it attracts
    fastest: float

    def holds(self, eps: Expr) -> Expr:
        """1 inside the core and 0 outside."""
        offsets = [[variable(i) - value for i, value in enumerate(node)] for node in self.x.tolist()]
        squares = (total(w * d * d for w, d in zip(self.weights.tolist(), row, strict=True)) for row in offsets)
        nearest = functools.reduce(functools.partial(apply, "min"), squares)
        inside = apply("lt", nearest, len(self.weights) * eps if self.radius is None else self.radius)
        sides = (total(w * d for w, d in zip(wall, offsets[0], strict=True)) for wall in self.walls.tolist())
        return math.prod((apply("lt", side, ONE) for side in sides), start=inside)


def cores_of(field: Field, skeleton: Skeleton) -> tuple[Core, ...]:
    """In the order of a landscape's states: stable points, then cycles."""
    points = skeleton.points
    places = [x[None].to(CPU) for x in points.x] + [cycle.x.to(CPU) for cycle in skeleton.cycles]

    def others(own: int) -> list[Tensor]:
        return places[:own] + places[own + 1 :]

    return (
        *(_point(field, points.ids[row], points.x[row], points.eigenvalues[row], others(row)) for row in points.stable),
        *(_cycle(field, cycle, others(len(points) + i)) for i, cycle in enumerate(skeleton.cycles)),
    )


def _point(field: Field, name: str, x: Tensor, eigenvalues: Tensor, others: list[Tensor]) -> Core:
    from scipy.linalg import solve_continuous_lyapunov

    x, scale = x.to(field.device), field.scale.to(CPU)
    slowest, fastest = float(eigenvalues.real.abs().min()), float(eigenvalues.abs().max())
    jacobian = (field.jacobian(x).to(CPU) * scale / scale[:, None]).nan_to_num(0, 0, 0).numpy()
    # Noise may vanish at the state itself, so a little of its size in the box is added.
    typical = field.dense_diffusion((field.low + field.high) / 2).to(CPU).diagonal().abs().nan_to_num(1).diag()
    diffusion = (field.dense_diffusion(x).to(CPU).nan_to_num(0) + 1e-6 * typical) / scale / scale[:, None]
    shrink = 1e-9 * fastest * np.eye(len(scale))
    covariance = torch.from_numpy(solve_continuous_lyapunov(jacobian - shrink, -2 * diffusion.numpy()))
    spread = covariance.diagonal().abs().sqrt().clamp_min(1e-150)
    metric = torch.linalg.pinv(covariance / spread / spread[:, None], hermitian=True)
    spread, x = spread * scale, x.to(CPU)
    walls = []
    for place in others:
        offsets = (place - x) / spread
        squares = ((offsets @ metric) * offsets).sum(1)
        nearest = squares.argmin()
        walls.append((float(squares[nearest]), offsets[nearest] @ metric / spread / (_REACH * squares[nearest])))
    closest = [wall for _, wall in sorted(walls, key=lambda item: item[0])[:_NEIGHBOURS]]
    return Core(name, x[None], spread**-2, None, torch.stack(closest) if closest else x[None][:0], slowest, fastest)


def _cycle(field: Field, cycle: Cycle, others: list[Tensor]) -> Core:
    x, scale = cycle.x.to(CPU), field.scale.to(CPU)
    clearance = min((float(torch.cdist(x / scale, place / scale).min()) for place in others), default=1.0)
    along = ((x - x.roll(1, 0)) / scale).norm(dim=1).cumsum(0)
    count = min(_MOST_NODES, math.ceil(float(along[-1]) / (_REACH * clearance)))
    marks = torch.arange(count, dtype=x.dtype, device=CPU) * along[-1] / count
    nodes = x[torch.searchsorted(along, marks).unique()]
    contraction = -math.log(max(float(cycle.multipliers.abs()[1]), 1e-300))
    jacobians = field.jacobian(cycle.x[:: max(1, len(x) // 32)].to(field.device)).nan_to_num(0, 0, 0)
    fastest = max(float(torch.linalg.eigvals(jacobians.to(CPU)).abs().max()), 2 * math.pi / cycle.period)
    slowest = min(max(contraction, 1e-6), 2 * math.pi) / cycle.period
    return Core(cycle.id, nodes, scale**-2, (_REACH * clearance) ** 2, x[:0], slowest, fastest)
