"""Expression graphs evaluated with NumPy, which needs no compiling for the few points that loading looks at."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchscape.expressions.graph import OPERATIONS, PARAMETERS, VARIABLES, Expr, ordered

_HELD = 2**23  # numbers in memory at once


@functools.lru_cache(maxsize=4)  # loading looks at the same few graphs again and again
def _schedule(roots: tuple[Expr, ...]) -> tuple[np.ndarray, dict[str, np.ndarray], list[Any], np.ndarray]:
    """A row for each node. Gives their numbers, the rows and positions of inputs, the steps, and the roots' rows."""
    row = {node: position for position, node in enumerate(ordered(roots))}
    numbers, depth = np.zeros(len(row)), [0] * len(row)
    groups: dict[tuple[int, str], list[list[int]]] = {}
    inputs: dict[str, list[tuple[int, int]]] = {VARIABLES: [], PARAMETERS: []}
    for node, position in row.items():
        if node.args:
            args = [*map(row.__getitem__, node.args)]
            depth[position] = 1 + max(map(depth.__getitem__, args))
            groups.setdefault((depth[position], node.op), []).append([position, *args])
        elif node.op == "const":
            numbers[position] = node.value
        else:
            inputs[PARAMETERS if node.value[0] == PARAMETERS else VARIABLES].append((position, node.value[1]))
    places = {group: np.array(pairs, dtype=int).reshape(-1, 2).T for group, pairs in inputs.items()}
    steps = [(OPERATIONS[op], list(np.array(rows).T)) for (_, op), rows in sorted(groups.items())]
    return numbers, places, steps, np.array([row[root] for root in roots], dtype=int)


class Numeric:
    """Maps points (M, N) to the values of the roots (M, R). Like operations at one depth run as one call."""

    def __init__(self, roots: Sequence[Expr], parameters: Iterable[float]) -> None:
        numbers, places, self._steps, self._roots = _schedule(tuple(roots))
        self._fixed, self._inputs, (rows, positions) = numbers.copy(), places[VARIABLES], places[PARAMETERS]
        self._fixed[rows] = np.array(list(parameters), dtype=float)[positions]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        most = max(1, _HELD // max(1, len(self._fixed)))
        if len(x) > most:
            return np.concatenate([self(x[start : start + most]) for start in range(0, len(x), most)])
        values = np.repeat(self._fixed[:, None], len(x), 1)
        values[self._inputs[0]] = x.T[self._inputs[1]]
        with np.errstate(all="ignore"):
            for operation, (results, *args) in self._steps:
                values[results] = operation(*(values[arg] for arg in args))
        return values[self._roots].T


def values_at(roots: Sequence[Expr], parameters: Iterable[float], point: Any = ()) -> np.ndarray:
    """The values of the roots at one point, which roots without variables do not need."""
    return Numeric(roots, parameters)(np.array([point], dtype=float))[0]


def inputs_of(roots: Iterable[Expr], group: str = VARIABLES) -> set[int]:
    """The positions of the inputs of one group that the roots read."""
    return {node.value[1] for node in ordered(roots) if node.op == "input" and node.value[0] == group}


def dependents(roots: Iterable[Expr]) -> set[Expr]:
    """The nodes under the roots whose values depend on a variable."""
    found: set[Expr] = set()
    for node in ordered(roots):
        if node.op == "input" and node.value[0] == VARIABLES or not found.isdisjoint(node.args):
            found.add(node)
    return found
