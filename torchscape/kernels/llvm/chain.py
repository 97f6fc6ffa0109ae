"""The frontal method for a chain of elements, in machine code that serves every size.

An element's matrix is assembled and factored while it is in the cache, which batched LAPACK calls cannot do.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchscape.common.cores import cores
from torchscape.kernels.llvm.builder import INDEX, LANES, Array, Function, Value
from torchscape.kernels.llvm.runtime import in_threads, native_function

_ABREAST = 3  # vectors of a row that are reduced together
_PADDING = _ABREAST * LANES
_HELD = 1e200  # a stiffness that holds the first node at zero
_OPERATIONS_PER_THREAD = 20_000
_ARRAYS = ("weights", "scales", "less", "right", "solution", "places", "strides", "fronts", "terms")
_NUMBERS = ("count", "elements", "size", "width")


def solve_chain(
    weights: Tensor, scales: Tensor, blocks: Sequence[Tensor], rows: Tensor, less: Tensor, right: Tensor
) -> Tensor:
    """Gives what `condense` gives. The blocks are read where they lie, since a copy costs as much as the solve."""
    (_, elements, nodes, size), count = right.shape, weights.shape[3]
    solution = right.new_zeros((len(rows), elements * (nodes - 1) + 1, size))
    layout = np.array([(term.data_ptr(), *term.stride()) for block in blocks for term in block], np.int64)
    places, strides = layout[:, 0] + 8 * rows.numpy()[:, None] * layout[:, 1], layout[:, 2:].copy()
    own = [*(array.detach().contiguous().numpy() for array in (weights, scales, less, right, solution)), places]
    run, width = _compiled(nodes), nodes * size + 1 + _PADDING

    def work(begin: int, end: int) -> None:
        scratch = np.empty((elements, nodes * size + 1, width)), np.zeros((count, size + LANES))
        for row in range(begin, end):
            arrays = *(array[row] for array in own), strides, *scratch
            run(*(array.ctypes.data for array in arrays), count, elements, size, width)

    threads = min(cores(), len(rows) * elements * size**3 // _OPERATIONS_PER_THREAD)
    in_threads(work, len(rows), threads)
    solution[:, 0] = 0
    return solution


@functools.cache
def _compiled(nodes: int) -> Callable[..., None]:
    types = [ctypes.c_void_p] * len(_ARRAYS) + [ctypes.c_int64] * len(_NUMBERS)
    return native_function(_Printer(nodes).code.text(), "chain", types)


def _vectors(numbers: Array, first: Value | int) -> Array:
    return Array(numbers.moved(first).start)


class _Printer:
    """A front holds the rows of U in H = U^T U, each ending in its right side. Row -1 is the vector `less`."""

    def __init__(self, nodes: int) -> None:
        self.code = code = Function("chain", **dict.fromkeys(_ARRAYS, "ptr"), **dict.fromkeys(_NUMBERS, INDEX))
        self.weights, self.scales, self.less, self.right, solution, _, _, self.fronts, self.terms = (
            Array(code.arguments[name], "double") for name in _ARRAYS
        )
        self.count, elements, self.size, self.width = (code.arguments[name] for name in _NUMBERS)
        self.nodes, self.unknowns, self.inner = nodes, self.size * nodes, self.size * (nodes - 1)
        self.definite = code.cell(self.size.like(1))
        with code.loop(0, elements, self.definite) as element:
            self._assemble(element)
            self._join(element)
            self._factor(element)
        with code.loop(0, elements, self.definite) as back:
            element = elements - back - 1
            self._substitute(element, solution.moved(element * self.inner))
        with code.when(self.definite[0] < 1):
            solution[self.size] = code.number(np.nan)

    def _row(self, element: Value, row: Value | int) -> Array:
        return self.fronts.moved((element * (self.unknowns + 1) + row + 1) * self.width)

    def _gather(self, element: Value, i: Value) -> None:
        """Row i of each block, scaled, as a row of `terms`."""
        code = self.code
        with code.loop(0, self.count) as t:
            strides = Array(code.arguments["strides"], INDEX).moved(t * 3)
            block = Array(Array(code.arguments["places"], "ptr")[t], "double")
            row, scale = block.moved(element * strides[0] + i * strides[1]), self.scales[element * self.count + t]
            step, into = strides[2], self.terms.moved(t * (self.size + LANES))
            with code.loop(0, self.size) as j:
                into[j] = row[j * step] * scale

    def _assemble(self, element: Value) -> None:
        code, size, nodes = self.code, self.size, self.nodes
        pieces = (size + (LANES - 1)) / LANES
        with code.loop(0, size) as i:
            self._gather(element, i)
            with code.loop(0, pieces) as piece:
                # From the right, so that what a vector writes beyond its block is then overwritten.
                j = (pieces - piece - 1) * LANES
                for a in range(nodes):
                    sums = {b: code.cell(0.0) for b in range(a, nodes)}
                    with code.loop(0, self.count) as t:
                        term = _vectors(self.terms, t * (size + LANES) + j)[0]
                        for b, total in sums.items():
                            total[0] += self.weights[self.count * (a * nodes + b) + t] * term
                    for b, total in sums.items():
                        _vectors(self._row(element, size * a + i), size * b + j)[0] = total[0]
        with code.loop(-1, self.unknowns) as i:
            for k in range(_ABREAST):
                _vectors(self._row(element, i), self.unknowns)[k] = code.number(0)
        with code.loop(0, self.unknowns) as i:
            self._row(element, i)[self.unknowns] = self.right[element * self.unknowns + i]
            self._row(element, -1)[i] = self.less[element * self.unknowns + i]

    def _join(self, element: Value) -> None:
        """Add what the element before left on the node that they share."""
        with self.code.loop(0, self.size) as i:
            row, before = self._row(element, i), self._row(element - 1, self.inner + i)
            with self.code.when(element < 1):
                row[i] += _HELD
            with self.code.when(element > 0):
                row[self.unknowns] += before[self.unknowns]
                with self.code.loop(i, self.size) as j:
                    row[j] += before[self.inner + j]

    def _factor(self, element: Value) -> None:
        code = self.code
        with code.loop(0, self.unknowns, self.definite) as i:
            row, above, scale = self._row(element, i), code.cell(self.inner), code.cell(1.0)
            with code.when(i < self.inner):
                above[0] = i
            with code.loop(0, (self.unknowns - i) / _PADDING + 1) as piece:
                j = i + piece * _PADDING
                sums = [code.cell(_vectors(row, j)[v]) for v in range(_ABREAST)]
                with code.loop(-1, above[0]) as k:
                    other = self._row(element, k)
                    for v, total in enumerate(sums):
                        total[0] -= other[i] * _vectors(other, j)[v]
                with code.when((piece < 1) & (i < self.inner)):
                    pivot = sums[0][0].shuffled(lambda _: 0)
                    scale[0], self.definite[0] = 1 / pivot.sqrt(), (pivot > 0).count()
                for v, total in enumerate(sums):
                    _vectors(row, j)[v] = total[0] * scale[0]

    def _substitute(self, element: Value, x: Array) -> None:
        with self.code.loop(0, self.inner) as back:
            i = self.inner - back - 1
            row = self._row(element, i)
            total = self.code.cell(row[self.unknowns])
            with self.code.loop(i + 1, self.unknowns) as j:
                total[0] -= row[j] * x[j]
            x[i] = total[0] / row[i]
