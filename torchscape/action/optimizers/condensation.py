"""Solves the Newton system of a chain of elements by static condensation and cyclic reduction."""

import torch
from torch import Tensor


def _eliminate(system: Tensor, count: int) -> tuple[Tensor, tuple[Tensor, Tensor], Tensor]:
    """Remove the first unknowns of augmented symmetric systems [H | g]. Also says which were positive definite."""
    factor, failure = torch.linalg.cholesky_ex(system[..., :count, :count])
    coupling = torch.linalg.solve_triangular(factor, system[..., :count, count:], upper=False)
    rest = system[..., count:, count:] - coupling[..., :-1].mT @ coupling
    return rest, (factor, coupling), (failure == 0).all(1)


def _recover(record: tuple[Tensor, Tensor], edges: Tensor) -> Tensor:
    factor, coupling = record
    sides = torch.cat([edges[:, :-1], edges[:, 1:]], -1)
    right = coupling[..., -1:] - coupling[..., :-1] @ sides[..., None]
    return torch.linalg.solve_triangular(factor.mT, right, upper=True)[..., 0]


def solve_chain(elements: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Solve H d = g with both ends held at zero.

    `elements` is (B, E, M, M + 1): each element's [H | g], with its inner nodes first, then its left and right
    edge. E is a power of two. Returns d at the nodes (B, nodes, size), and where H was positive definite (B,).
    """
    n = size
    batch = elements.shape[0]
    links, inner, definite = _eliminate(elements, elements.shape[2] - 2 * n)
    records = []
    while links.shape[1] > 1:
        left, right = links[:, 0::2], links[:, 1::2]
        # Two neighbours make one element, with the edge between them as its inner node. Only the upper
        # blocks are read.
        pair = left.new_zeros((batch, left.shape[1], 3 * n, 3 * n + 1))
        pair[..., :n, :n] = left[..., n:, n:-1] + right[..., :n, :n]
        pair[..., :n, n : 2 * n] = left[..., n:, :n]
        pair[..., :n, 2 * n :] = right[..., :n, n:]
        pair[..., :n, -1] += left[..., n:, -1]
        pair[..., n : 2 * n, n : 2 * n] = left[..., :n, :n]
        pair[..., n : 2 * n, -1] = left[..., :n, -1]
        pair[..., 2 * n :, 2 * n :] = right[..., n:, n:]
        links, record, positive = _eliminate(pair, n)
        records.append(record)
        definite &= positive
    edges = elements.new_zeros((batch, 2, n))
    for record in [*reversed(records), inner]:
        between = torch.cat([edges[:, :-1], _recover(record, edges)], -1)
        edges = torch.cat([between.view(batch, -1, n), edges[:, -1:]], 1)
    return edges, definite
