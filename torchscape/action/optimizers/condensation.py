"""Solves the Newton system of a chain of elements by static condensation and cyclic reduction."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.action.mesh import INNER_FIRST

_MOST_AT_ONCE = 512  # unknowns, for which a dense solve costs a GPU less than the launches of more reductions


@functools.cache
def _inner_first(device: torch.device) -> Tensor:
    """As an index, a list would be sent to a GPU, and waited for, at each use."""
    return torch.tensor(INNER_FIRST, device=device)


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


def _solve_whole(links: Tensor) -> tuple[Tensor, Tensor]:
    """The steps (R, E + 1, N) at the edges of condensed elements, by one dense solve, and whether that was positive."""
    batch, count, n = *links.shape[:2], links.shape[2] // 2
    whole = links.new_zeros((batch, count + 1, n, count + 1, n))
    on, above = (whole.diagonal(offset, 1, 3).movedim(3, 1) for offset in (0, 1))
    on[:, :-1].copy_(links[..., :n, :n])
    on[:, 1:].add_(links[..., n:, n:-1])
    above.copy_(links[..., :n, n:-1])
    factor, failure = torch.linalg.cholesky_ex(whole[:, 1:-1, :, 1:-1].flatten(3).flatten(1, 2).mT)
    right = (links[:, :-1, n:, -1] + links[:, 1:, :n, -1]).view(batch, -1, 1)
    inner = torch.linalg.solve_triangular(
        factor.mT, torch.linalg.solve_triangular(factor, right, upper=False), upper=True
    )
    return torch.nn.functional.pad(inner.reshape(batch, count - 1, n), (0, 0, 1, 1)), failure == 0


def condense(
    weights: Tensor, scales: Tensor, blocks: Sequence[Tensor], rows: Tensor, less: Tensor, right: Tensor
) -> Tensor:
    """Solve H d = g with both ends held at zero, for some `rows` (R,) of a batch of chains of E = 2^k elements.

    Between an element's nodes a and b, H is the sum over t of `weights` (R, a, b, t) times `scales` (R, E, t) times
    `blocks`, which join to (t, B, E, N, N), minus the square of `less` (R, E, a, N). `right` (R, E, a, N) is its part
    of g. Returns d at the nodes (R, nodes, N), with a NaN where H is not positive definite.
    """
    batch, count, nodes, n = right.shape
    elements = right.new_empty((batch, count, nodes * n, nodes * n + 1))
    order = _inner_first(right.device)
    weights, less = weights[:, order[:, None], order], less[:, :, order].flatten(2)
    square, terms = elements[..., :-1], torch.cat([*blocks])[:, rows].mul_(scales.permute(2, 0, 1)[..., None, None])
    square.view(batch, count, nodes, n, nodes, n).copy_(torch.einsum("rabt,treij->reaibj", weights, terms))
    square.addcmul_(less[..., :, None], less[..., None, :], value=-1)
    elements[..., -1] = right[:, :, order].flatten(2)
    links, inner, definite = _eliminate(elements, elements.shape[2] - 2 * n)
    records = []
    while links.shape[1] > 2 and links.shape[1] * n > _MOST_AT_ONCE:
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
    edges, positive = _solve_whole(links)
    definite &= positive
    for record in [*reversed(records), inner]:
        between = torch.cat([edges[:, :-1], _recover(record, edges)], -1)
        edges = torch.cat([between.view(batch, -1, n), edges[:, -1:]], 1)
    return edges.where(definite[:, None, None], torch.nan)
