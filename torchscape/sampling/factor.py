"""The noise matrix G, with G G^T = D: the lower Cholesky factor, which stays finite where D is singular."""

import torch
from torch import Tensor

from torchscape.expressions.calculus import Matrix, gradient, stratonovich_drift
from torchscape.expressions.graph import ZERO, Expr, apply, total

# A pivot below this share of its diagonal entry is rounding error, and its column is dropped.
_SINGULAR = 1e-7


def cholesky(diffusion: Tensor) -> Tensor:
    """G for matrices (..., N, N)."""
    factor = torch.zeros_like(diffusion)
    for j in range(diffusion.shape[-1]):
        column = diffusion[..., j:, j] - (factor[..., j:, :j] * factor[..., j : j + 1, :j]).sum(-1)
        pivot = column[..., :1]
        factor[..., j:, j] = torch.where(
            pivot <= _SINGULAR * diffusion[..., j, j, None].abs(), 0, column * pivot.rsqrt()
        )
    return factor


def cholesky_graph(upper: Matrix, size: int) -> list[dict[int, Expr]]:
    """The non-zero entries of each row of G, by column."""
    rows: list[dict[int, Expr]] = [{} for _ in range(size)]
    below: list[set[int]] = [set() for _ in range(size)]
    for i, j in upper:
        below[i] |= {j} - {i}
    for j, row in enumerate(rows):
        diagonal = upper.get((j, j), ZERO)
        pivot = diagonal - total(entry * entry for entry in row.values())
        root = apply("sqrt", apply("max", pivot, 0))
        inverse = apply("where", apply("le", pivot, _SINGULAR * apply("abs", diagonal)), 0, 1 / root)
        for i in sorted(below[j]):
            shared = total(entry * row[k] for k, entry in rows[i].items() if k in row)
            rows[i][j] = (upper.get((j, i), ZERO) - shared) * inverse
        if below[j]:
            first = min(below[j])
            below[first] |= below[j] - {first}
        row[j] = root
    return rows


def stratonovich_graph(upper: Matrix, rows: list[dict[int, Expr]]) -> list[Expr]:
    """The sum over j and k of G_jk d G_ik / d x_j."""
    if all(i == j for i, j in upper):  # this form stays finite where the noise vanishes
        return [0.5 * gradient(upper.get((i, i), ZERO)).get(i, ZERO) for i in range(len(rows))]
    return stratonovich_drift(rows)
