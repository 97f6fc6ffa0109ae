"""The Jacobians at a batch of points, as dense matrices or, for large models, sparse ones. Vectors are (M, N, K)."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Solve = Callable[[Tensor], Tensor]
_MOST_COUPLED = 2000  # variables in one feedback loop up to which every eigenvalue is computed
_MOST_LEADING = 64


class DenseJacobians:
    def __init__(self, matrices: Tensor, scale: Tensor) -> None:
        self._matrices, self._scale = matrices, scale

    def finite(self) -> Tensor:
        return self._matrices.isfinite().all(2).all(1)

    def times(self, vectors: Tensor) -> Tensor:
        return self._matrices @ vectors

    def bound(self, sizes: Tensor) -> Tensor:
        """|J| times sizes (M, N) or (N,)."""
        return (self._matrices.abs() @ sizes[..., None])[..., 0]

    def factored(self, shift: Tensor | None = None) -> tuple[Solve, Tensor]:
        """A solver for J - shift, and its pivots (M, N), signed so that their product is the determinant."""
        matrices = self._matrices
        if shift is not None:
            matrices = matrices.clone()
            matrices.diagonal(dim1=1, dim2=2).sub_(shift[:, None])
        factors, order, _ = torch.linalg.lu_factor_ex(matrices)
        swapped = order != torch.arange(1, order.shape[1] + 1, device=order.device)
        pivots = factors.diagonal(dim1=1, dim2=2)
        return lambda right: torch.linalg.lu_solve(factors, order, right), torch.where(swapped, -pivots, pivots)

    def diagonal(self) -> Tensor:
        return self._matrices.diagonal(dim1=1, dim2=2)

    def eigenvalues(self) -> Tensor:
        return torch.linalg.eigvals(self._matrices * self._scale[..., None, :] / self._scale[..., None])


class SparseJacobians:
    """The same for SciPy's matrices. Pivots come without the sign of the permutations."""

    def __init__(self, matrices: list[Any], scale: Tensor) -> None:
        self.matrices, self._scale = matrices, scale.numpy()

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Tensor:
        return torch.from_numpy(np.array(list(map(function, self.matrices, *arguments))))

    def finite(self) -> Tensor:
        return self._each(lambda matrix: np.isfinite(matrix.data).all())

    def times(self, vectors: Tensor) -> Tensor:
        return self._each(lambda matrix, vector: matrix @ vector, vectors.numpy())

    def bound(self, sizes: Tensor) -> Tensor:
        return self._each(lambda matrix, size: abs(matrix) @ size, sizes.expand(len(self.matrices), -1).numpy())

    def factored(self, shift: Tensor | None = None) -> tuple[Solve, Tensor]:
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        factors, pivots = [], np.zeros((len(self.matrices), len(self._scale)))
        for row, matrix in enumerate(self.matrices):
            shifted = matrix if shift is None else matrix - float(shift[row]) * eye_array(len(self._scale))
            try:
                factors.append(splu(shifted.tocsc(), diag_pivot_thresh=0.01))
                pivots[row] = np.abs(factors[-1].U.diagonal())[factors[-1].perm_c]
            except RuntimeError:  # it is singular
                factors.append(None)

        def solve(right: Tensor) -> Tensor:
            return self._each(lambda _, lu, b: lu.solve(b) if lu else b * np.nan, factors, right.numpy())

        return solve, torch.from_numpy(pivots)

    def diagonal(self) -> Tensor:
        return self._each(lambda matrix: matrix.diagonal())

    def eigenvalues(self) -> Tensor:
        """Those of each feedback loop. Of a huge loop only the leading ones are computed, and the rest are NaN."""
        return self._each(self._spectrum)

    def _spectrum(self, matrix: Any) -> np.ndarray:
        from scipy.sparse.csgraph import connected_components

        matrix = (matrix * self._scale / self._scale[:, None]).tocsr()
        matrix.eliminate_zeros()
        labels, values = connected_components(matrix, connection="strong")[1], matrix.diagonal().astype(complex)
        sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
        for members in np.split(order, sizes.cumsum()[:-1]):
            if len(members) > 1:
                block = matrix[members][:, members]
                values[members] = (
                    np.linalg.eigvals(block.toarray()) if len(members) <= _MOST_COUPLED else _leading(block)
                )
        return values


def _leading(matrix: Any) -> np.ndarray:
    """The rightmost eigenvalues up to a stable one, by Arnoldi's method with a shift to the right of them all."""
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    size, diagonal, start = matrix.shape[0], matrix.diagonal(), np.random.default_rng(0).normal(size=matrix.shape[0])
    # Gershgorin's discs bound the real parts, and are far tighter after some steps towards the Perron vector.
    coupling, weights = abs(matrix), np.ones(size)
    coupling.setdiag(diagonal - diagonal.min() + 1e-3 * np.abs(diagonal).max() + 1e-100)
    edge = np.inf
    for _ in range(200):
        image = coupling @ weights
        edge, weights = (
            min(edge, (image / weights - coupling.diagonal() + diagonal).max()),
            image / image.max() + 1e-100,
        )
    shift, count = edge + 1e-3 * np.abs(diagonal).mean() + 1e-100, 4
    nearest = functools.partial(eigs, matrix.tocsc(), sigma=shift, v0=start, return_eigenvectors=False)
    while True:
        try:
            found = nearest(count, ncv=4 * count + 16, tol=1e-3, maxiter=4)
        except ArpackNoConvergence:  # they crowd, as the waves of a long ring do, and would take minutes to part
            found = nearest(count, ncv=4 * count + 48, tol=2e-2)
        if found.real.min() < 0 or count == _MOST_LEADING:
            return np.concatenate([found, np.full(size - count, np.nan)])
        count *= 4


Jacobians = DenseJacobians | SparseJacobians
