"""The action at the Radau points of each element, and its Newton system with the momentum as a second unknown.

Eliminating the momentum would square the condition number, which a stiff variable alone can bring to 1e7.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre, polynomial
from torch import Tensor
from torch.nn.functional import pad

from torchscape.action.lagrangian import Stretches, dot, stretches
from torchscape.action.mesh import CHECKING_POINTS, DEGREE, NODES, Mesh, at_points, contract
from torchscape.action.system import System

_LEASH = 3  # times the action, for each unit of damping: the price of moving every node across the box
_STILL = 4  # mean lengths. A shorter element would rather keep its duration than the place of its end.
_STRETCH = 3  # the largest factor by which one step changes a duration


class Radau(NamedTuple):
    """The rule's DEGREE points, of which the last is the element's end."""

    weights: Tensor
    basis: Tensor  # values, then slopes, from the nodes of a mesh
    slopes: Tensor  # from the values at the element's start and at the points
    to_nodes: Tensor  # from the same, to all nodes of a mesh but the first
    to_checks: Tensor  # from the points alone to those of the checking rule
    to_start: Tensor


def _lagrange(nodes: np.ndarray, at: np.ndarray, derivative: int = 0) -> np.ndarray:
    coefficients = np.linalg.inv(polynomial.polyvander(nodes, len(nodes) - 1))
    return polynomial.polyval(at, polynomial.polyder(coefficients, derivative)).T


@functools.cache
def radau_rule(device: torch.device) -> Radau:
    points = np.append((legendre.legroots([0] * (DEGREE - 1) + [-1, 1])[:-1] + 1) / 2, 1)
    (checks, weights), edged = legendre.leggauss(CHECKING_POINTS), np.append(0, points)
    to_checks = _lagrange(points, (checks + 1) / 2)
    arrays = (
        weights / 2 @ to_checks,
        np.vstack([_lagrange(NODES, points), _lagrange(NODES, points, 1)]),
        _lagrange(edged, points, 1),
        _lagrange(edged, NODES[1:]),
        to_checks,
        _lagrange(points, edged[:1])[0],
    )
    return Radau(*(torch.tensor(np.ascontiguousarray(array), device=device) for array in arrays))


class Collocated(NamedTuple):
    """Paths at the Radau points. Vectors are (Q, B, E, N)."""

    mesh: Mesh
    x: Tensor
    slope: Tensor
    at: Stretches
    cost: Tensor  # (B, E)

    @property
    def roundings(self) -> Tensor:
        """(B,). The action is the square of a residual, and it is the residual that rounding blurs."""
        blur = 1e-27 * self.at.effort.sum(1)
        return blur + 2 * (blur * self.cost.sum(1)).sqrt()

    @property
    def rounding(self) -> float:
        return float(self.roundings.sum())

    @property
    def action(self) -> float:
        return float(self.cost.sum().nan_to_num(torch.inf, torch.inf))


def collocated(system: System, mesh: Mesh) -> Collocated:
    rule = radau_rule(mesh.x.device)
    x, slope = at_points(rule.basis, mesh.x)
    at = stretches(system, x, slope, rule.weights, mesh.h)
    return Collocated(mesh, x, slope, at, contract(rule.weights, at.lagrangian) * mesh.h)


class Step(NamedTuple):
    x: Tensor  # (nodes, N)
    stretch: Tensor  # (E,) the relative change of each duration
    momentum: Tensor  # (Q, 1, E, N)
    promise: float  # the fall of the action that the slope promises

    def taken(self, mesh: Mesh, share: float) -> Mesh:
        return Mesh(mesh.x + share * self.x, mesh.h * (1 + share * self.stretch).clamp(1 / _STRETCH, _STRETCH))


def _flat(vectors: Tensor) -> Tensor:
    """(Q, 1, E, N) as (E, Q N)."""
    return vectors[:, 0].transpose(0, 1).flatten(1)


def _diagonal(matrix: Tensor) -> Tensor:
    """A view (Q, 1, E, N, N) of the blocks on the diagonals of matrices (E, Q N, Q N)."""
    blocks = matrix.unflatten(2, (DEGREE, -1)).unflatten(1, (DEGREE, -1))
    return blocks.diagonal(dim1=1, dim2=3).movedim(-1, 0)[:, None]


class NewtonSystem:
    """For one path, with places in units of the box and actions in units of its own.

    An element's unknowns are x and p at its points, its duration, and the multiplier of a gauge: without one the edges
    could slide along the path for nothing. They are eliminated, given x at its start and p at its end.

    Args:
        aimed: The momentum for the terms that may make the Hessian indefinite. Zero gives Gauss-Newton.
        resting: Whether the path ends on a fixed point, where no duration can move the end.
    """

    def __init__(self, system: System, here: Collocated, aimed: Tensor, damping: float, resting: bool) -> None:
        self._rule = rule = radau_rule(aimed.device)
        self._scale, self._unit = scale, unit = system.field.scale, here.action
        h, p, metric = here.mesh.h[0], here.at.momentum, here.at.metric
        count, size, inner = len(h), len(scale), DEGREE * len(scale)
        time, velocity = (rule.weights[:, None] * h)[:, None, :, None], here.slope / h[:, None]
        noise = (1 / metric.inverse).diag_embed() if metric.diagonal else torch.linalg.inv_ex(metric.inverse).inverse
        self._noise = 2 * time[..., None] * noise
        weighted, identity = rule.weights[:, None] * rule.slopes, torch.ones_like(scale).diag()
        slopes = torch.kron(weighted, identity)
        mixed, second = system.curvature(here.x, p)[0], system.curvature(here.x, aimed)[1].nan_to_num(0, 0, 0)

        places, momenta, end, stretch, gauge = slice(inner), slice(inner, -2), slice(inner - size, inner), -2, -1
        matrix = h.new_zeros((count, 2 * inner + 2, 2 * inner + 2))
        matrix[:, momenta, places], matrix[:, places, momenta] = slopes[:, size:], slopes[:, size:].T
        _diagonal(matrix[:, momenta, places]).sub_(flow := time[..., None] * mixed * scale / scale[:, None])
        _diagonal(matrix[:, places, momenta]).sub_(flow.mT)
        matrix[:, stretch, momenta] = _flat((self._pushed(p - aimed) / 2 - time * velocity) / scale)
        matrix[:, stretch, places] = -_flat(time * system.force(here.x, aimed) * scale) / unit
        heading = here.slope[-1, 0] / scale
        still = (_STILL * heading.norm(dim=1).mean()).square().repeat(count)
        still[-1] *= resting
        both = dot(heading, heading) + still
        matrix[:, gauge, end], matrix[:, gauge, stretch] = heading / both[:, None], still / both
        matrix[:, :stretch, stretch:] = matrix[:, stretch:, :stretch].mT
        matrix[:, stretch, gauge] = matrix[:, gauge, stretch]
        _diagonal(matrix[:, places, places]).sub_(time[..., None] * second * (scale.outer(scale) / unit))
        matrix[:, places, places].diagonal(dim1=1, dim2=2).add_(damping * _LEASH / (count * DEGREE))
        matrix[:, stretch, stretch] = damping * (here.cost[0] / unit / (2 + 2 * damping) + 1 / count)
        _diagonal(matrix[:, momenta, momenta]).sub_(self._noise * (unit / scale.outer(scale)))

        self._edges = h.new_zeros((2 * inner + 2, 2 * size))
        self._edges[momenta, :size], self._edges[end, size:] = slopes[:, :size], identity
        factors, pivots = self._factors = torch.linalg.lu_factor_ex(matrix.mT)[:2]  # symmetric, and in LAPACK's order
        self._responses = torch.linalg.lu_solve(factors, pivots, self._edges.expand(count, -1, -1))
        links = self._edges.T @ self._responses
        if not resting:  # the last gauge already holds the end along its heading
            links[-1, size:, size:] += heading[-1].outer(heading[-1])
        self._chain = _Chain(links)
        swaps = (pivots != torch.arange(1, 2 * inner + 3, device=h.device)).sum()
        self.sign = self._chain.sign * (-1) ** int(swaps + (factors.diagonal(dim1=1, dim2=2) < 0).sum())

        pull = contract(weighted.T, p)
        self._by_start = pull[0, 0] * scale / unit
        self._by_place = _flat((pull[1:] - time * system.force(here.x, p)) * scale) / unit
        self._by_stretch = (here.cost[0] - dot(p, time * velocity).sum((0, 1))) / unit

    def step(self) -> Step:
        zero = torch.zeros_like(self._by_place)
        return self._solve(-torch.cat([self._by_place, zero, self._by_stretch[:, None], zero[:, :1]], 1), 1)

    def cost(self, momentum: Tensor) -> float:
        return float((momentum * self._pushed(momentum)).sum()) / 2

    def correction(self, excess: Tensor) -> Step:
        """The cheapest change that takes this excess of momentum out of the path."""
        defect = _flat(self._pushed(excess) / self._scale)
        return self._solve(pad(-defect, (defect.shape[1], 2)), 0)

    def _pushed(self, momentum: Tensor) -> Tensor:
        return (self._noise @ momentum[..., None])[..., 0]

    def _solve(self, load: Tensor, downhill: float) -> Step:
        count, size = self._by_start.shape
        inside = torch.linalg.lu_solve(*self._factors, load[..., None])[..., 0]
        edges = self._chain.solve(inside @ self._edges + pad(downhill * self._by_start, (0, size)))
        inside = inside - (self._responses @ edges[..., None])[..., 0]
        (x, p), stretch = inside[:, :-2].view(count, 2, DEGREE, size).unbind(1), inside[:, -2]
        start = pad(x[:-1, -1], (0, 0, 1, 0))
        rise = self._by_stretch @ stretch + (self._by_place * x.flatten(1)).sum() + (self._by_start * start).sum()
        nodes = (self._rule.to_nodes @ torch.cat([start[:, None], x], 1)).flatten(0, 1)[:-1] * self._scale
        momentum = p.transpose(0, 1)[:, None] * self._unit / self._scale
        return Step(pad(nodes, (0, 0, 1, 1)), stretch, momentum, -float(rise) * self._unit)


class _Chain:
    """The banded system that joins the elements. Each link (E, 2 N, 2 N) takes x at a start and p at an end."""

    def __init__(self, links: Tensor) -> None:
        from scipy.linalg.lapack import dgbtrf

        count, size = len(links), links.shape[1] // 2
        self._size, self._width = size, width = size, 2 * size - 1
        band, (row, column) = np.zeros((3 * width + 1, count, 2 * size)), np.indices((2 * size, 2 * size))
        band[2 * width + row - column, :, column] = links.permute(1, 2, 0).cpu().numpy()
        band[2 * width + size, :-1, size:] = band[2 * width - size, 1:, :size] = 1
        self._band, self._pivots, _ = dgbtrf(band.reshape(len(band), -1)[:, size:], width, width)  # the start is fixed
        swaps = (self._pivots != np.arange(len(self._pivots))).sum()
        self.sign = (-1) ** int(swaps + (self._band[2 * width] < 0).sum())

    def solve(self, load: Tensor) -> Tensor:
        from scipy.linalg.lapack import dgbtrs

        right = load.flatten()[self._size :].cpu().numpy()
        found = dgbtrs(self._band, self._width, self._width, right, self._pivots)[0]
        return pad(load.new_tensor(found), (self._size, 0)).view_as(load)
