"""Linear algebra on NumPy arrays of expressions. Zeros fold away, so a sparse matrix gives a short graph."""

import math

import numpy as np

from torchscape.expressions.graph import VARIABLES, ZERO, apply, slot, substitute
from torchscape.kernels.program import Program
from torchscape.model.hamiltonian import MOMENTA


def inputs(group: str, *shape: int) -> np.ndarray:
    return np.array([slot(group, i) for i in range(math.prod(shape))], dtype=object).reshape(shape)


def eliminate(system: np.ndarray, count: int) -> np.ndarray:
    """Eliminate the first unknowns in place. Returns R, for which they equal -R @ (the other unknowns, -1)."""
    for k in range(count):
        row = system[k, k + 1 :].copy()
        system[k, k + 1 :] *= apply("where", apply("lt", 0, system[k, k]), 1 / system[k, k], math.nan)
        filled = np.flatnonzero([entry is not ZERO for entry in row]) + k + 1
        for n, i in enumerate(filled):
            system[i, filled[n:]] -= row[filled[n:] - k - 1] * system[k, i]
    recovery = system[:count, count:].copy()
    for k in reversed(range(count - 1)):
        recovery[k] -= system[k, k + 1 : count] @ recovery[k + 1 :]
    return recovery


def outputs_at(program: Program, x: np.ndarray, p: np.ndarray | None = None) -> list[np.ndarray]:
    """The outputs of a program at each of the points x, with momenta p."""
    columns = [[output.entries.get(i, ZERO) for i in range(output.width)] for output in program.outputs]
    given = {VARIABLES: x} if p is None else {VARIABLES: x, MOMENTA: p}
    places = [{slot(group, i): v for group, at in given.items() for i, v in enumerate(at[q])} for q in range(len(x))]
    return [
        np.array([substitute(column, place) for place in places], dtype=object).reshape(len(x), *output.shape)
        for column, output in zip(columns, program.outputs, strict=True)
    ]


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix^-1 right, for a symmetric matrix. It is NaN where that is not positive definite."""
    size, count = right.shape
    system = np.full((size + count, size + count), ZERO, dtype=object)
    system[:size] += np.hstack([matrix, right])
    return eliminate(system, size)
