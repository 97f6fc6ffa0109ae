"""Paths as batches of spectral elements in time, and the quadrature rules on them."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchscape.common.devices import moved

DEGREE = 4
# The Gauss-Lobatto nodes of an element, on [0, 1].
NODES = np.array([0, (1 - (3 / 7) ** 0.5) / 2, 0.5, (1 + (3 / 7) ** 0.5) / 2, 1])
LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
# Gauss points of the rule that the optimisers see, and of the finer rule that checks their result.
WORKING_POINTS, CHECKING_POINTS = 6, 11
# The order of an element's nodes in its Newton system.
INNER_FIRST = [*range(1, DEGREE), 0, DEGREE]
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))  # from the values at the nodes
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, DEGREE))


@dataclass(frozen=True)
class Rule:
    """A Gauss rule on [0, 1] with Q points, and the element's basis there."""

    points: Tensor  # (Q,)
    weights: Tensor  # (Q,)
    basis: Tensor  # (2Q, DEGREE + 1) values, then slopes
    weighted: Tensor  # (DEGREE + 1, 2Q) the transpose of the basis, times the weights
    unresolved: Tensor  # (Q - DEGREE, Q) the orthonormal modes that a path's velocity cannot hold
    running: Tensor  # (Q, Q) the integral from 0 to each point


@functools.cache
def gauss_rule(count: int, device: torch.device) -> Rule:
    points, weights = legendre.leggauss(count)
    values = legendre.legvander(points, DEGREE) @ _TO_LEGENDRE
    slopes = 2 * legendre.legvander(points, DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)
    basis = np.vstack([values, slopes])
    modes = legendre.legvander(points, count - 1)
    running = legendre.legvander(points, count) @ legendre.legint(np.linalg.inv(modes), lbnd=-1) / 2
    unresolved = (modes * np.sqrt(2 * np.arange(count) + 1)).T[DEGREE:] * weights / 2
    arrays = (points + 1) / 2, weights / 2, basis, basis.T * np.tile(weights / 2, 2), unresolved, running
    return moved(Rule(*(torch.from_numpy(np.ascontiguousarray(array)) for array in arrays)), device)


def contract(matrix: Tensor, values: Tensor) -> Tensor:
    """Apply a vector or matrix along the first axis, as one product for the whole batch."""
    return (matrix @ values.reshape(values.shape[0], -1)).view(*matrix.shape[:-1], *values.shape[1:])


def by_element(x: Tensor) -> Tensor:
    """Nodes (B, E * DEGREE + 1, N) as (DEGREE + 1, B, E, N), with shared nodes repeated."""
    return x.unfold(1, DEGREE + 1, DEGREE).permute(3, 0, 1, 2)


def at_points(basis: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The places and slopes (Q, B, E, N) of paths, from a rule's basis (2Q, DEGREE + 1)."""
    nodes = by_element(x)
    # Working from each element's first node keeps short elements clear of rounding.
    offset, slope = contract(basis, nodes - nodes[0]).chunk(2)
    return offset + nodes[0], slope


def assemble(parts: Tensor) -> Tensor:
    """The transpose of `by_element`: adds up what neighbouring elements give to the node that they share."""
    _, batch, elements, size = parts.shape
    nodes = parts.new_zeros((batch, elements * DEGREE + 1, size))
    nodes[:, :-1].view(batch, elements, DEGREE, size).copy_(parts[:-1].permute(1, 2, 0, 3))
    nodes[:, DEGREE::DEGREE].add_(parts[-1])
    return nodes


def node_positions(edges: Tensor) -> Tensor:
    """The positions (B, E * DEGREE + 1) of all nodes, from those of the element edges (B, E + 1)."""
    inner = torch.lerp(edges[:, :-1, None], edges[:, 1:, None], edges.new_tensor(NODES[:-1]))
    return torch.cat([inner.flatten(1), edges[:, -1:]], 1)


def interpolate(knots: Tensor, values: Tensor, at: Tensor) -> Tensor:
    """Piecewise linear interpolation of values (B, K, N) on rising knots (B, K), at (B, M)."""
    upper = torch.searchsorted(knots.contiguous(), at.contiguous()).clamp(1, knots.shape[1] - 1)
    left, right = knots.gather(1, upper - 1), knots.gather(1, upper)
    share = ((at - left) / (right - left)).nan_to_num(0).clamp(0, 1)
    values = values.expand(len(at), -1, -1)
    below, above = (values.gather(1, k[..., None].expand(-1, -1, values.shape[2])) for k in (upper - 1, upper))
    return torch.lerp(below, above, share[..., None])


@dataclass(frozen=True)
class Mesh:
    """B paths of E elements each. Every element has its own duration."""

    x: Tensor  # (B, E * DEGREE + 1, N)
    h: Tensor  # (B, E)

    @property
    def elements(self) -> int:
        return self.h.shape[1]

    def __getitem__(self, rows: Tensor | slice) -> Mesh:
        return Mesh(self.x[rows], self.h[rows])

    def doubled(self, error: Tensor, rests: Tensor, lengths: Tensor) -> Mesh:
        """The same paths on twice the elements.

        Each end gets `rests` (B, 2) new elements that stay there, of the durations `lengths` (B, 2). The others go
        where the error (B, E) is, by splitting, so the finer mesh holds the path exactly and the action cannot rise.
        """
        count, number = self.elements, torch.arange(2 * self.elements, device=error.device)
        # Splitting an element in k gains about k^-4 until the error is asymptotic. Each new edge goes where it
        # gains most.
        most = min(count, 7)
        k = torch.arange(1, most + 1, dtype=error.dtype, device=error.device)
        gain = error.nan_to_num(1e300, 1e300).clamp_min(1e-300)[..., None] * (k**-4 - (k + 1) ** -4)
        chosen = gain.flatten(1).topk(count).indices // most
        pieces = torch.ones_like(chosen).scatter_add_(1, chosen, (number[:count] < count - rests.sum(1, True)).long())
        pieces = torch.cat([rests[:, :1], pieces, rests[:, 1:]], 1)
        ends = pieces.cumsum(1)
        parent = torch.searchsorted(ends, number.expand(len(ends), -1).contiguous(), right=True)
        siblings = pieces.gather(1, parent)
        rank = number - (ends.gather(1, parent) - siblings)
        within = (rank[..., None] + self.h.new_tensor(NODES[:-1])) / siblings[..., None]
        monomials = torch.linalg.vander(within.flatten(), N=DEGREE + 1).view(*within.shape, -1)
        weights = monomials @ self.h.new_tensor(TO_POWERS)
        padded = torch.cat([self.x[:, :1].expand(-1, DEGREE, -1), self.x, self.x[:, -1:].expand(-1, DEGREE, -1)], 1)
        parents = by_element(padded).permute(1, 2, 0, 3).take_along_dim(parent[..., None, None], 1)
        inner = parents[:, :, :1] + weights @ (parents - parents[:, :, :1])
        h = torch.cat([(rests * lengths)[:, :1], self.h, (rests * lengths)[:, 1:]], 1)
        return Mesh(torch.cat([inner.flatten(1, 2), self.x[:, -1:]], 1), h.gather(1, parent) / siblings)
