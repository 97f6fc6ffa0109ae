"""A model's drift and Jacobian in the form that the compiled integrators call."""

import ctypes
import heapq
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchscape.common.cores import cores
from torchscape.expressions.calculus import jacobian
from torchscape.expressions.graph import PARAMETERS, ZERO, Expr, ordered, variable
from torchscape.expressions.numbers import inputs_of
from torchscape.kernels.llvm.builder import LANES
from torchscape.kernels.llvm.flow import ARGUMENTS, STAGES, integrator
from torchscape.kernels.llvm.printer import VectorPrinter
from torchscape.kernels.llvm.runtime import aligned_bytes, in_threads, native_function
from torchscape.kernels.program import unroll_powers
from torchscape.model.equations import Equations

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
_CALLBACK_COST = 50_000  # operations that take as long as a call of a torch function
_LIBRARY_CALLS, _LIBRARY_COST = ("pow", "exp", "log", "sin", "cos", "tanh", "cosh", "sinh"), 60  # run lane by lane
_MOST_ELIMINATION = 3e7  # operations in one factorisation, beyond which steps stay explicit
_OPERATIONS_PER_THREAD = 1e6
_DISPATCH = """
define void @run(ptr %scratch, i64 %values) nounwind {
  %first = icmp ne i64 %values, 0
  br i1 %first, label %once, label %always
once:
  %address = inttoptr i64 %values to ptr
  call void @parameters(ptr %scratch, ptr %address)
  call void @graph.setup(ptr %scratch)
  ret void
always:
  call void @graph(ptr %scratch)
  ret void
}"""


def _vectors(rows: int, width: int) -> np.ndarray:
    return aligned_bytes(8 * rows * width).view(np.float64).reshape(rows, width)


class _Graph:
    """Expressions as machine code on a scratch array that starts with x. `slots` says where each result lies."""

    def __init__(self, roots: Sequence[Expr], size: int) -> None:
        printer, roots = VectorPrinter("double", LANES), unroll_powers(roots)
        for i in range(size):
            printer.slot(variable(i))
        nodes = ordered(roots)
        printer.read_parameters("parameters", sorted(inputs_of(roots, PARAMETERS)))
        printer.print_graph("graph", roots)
        self.slots = np.array([printer.slot(root) for root in roots], dtype=np.int64)
        self.cost = sum(_LIBRARY_COST if node.op in _LIBRARY_CALLS else 1 for node in nodes)
        self._rows = len(printer.slots)
        self._run = native_function(printer.text() + _DISPATCH, "run", [ctypes.c_void_p, ctypes.c_int64])

    def prepared(self, flow: "Flow", width: int) -> tuple[Any, np.ndarray]:
        return self._run, _vectors(self._rows, width)


class _Callback:
    """A torch function in the same form."""

    def __init__(self, function: Callable[[Tensor], Tensor], size: int, results: int) -> None:
        self._function, self._size = function, size
        self.slots = np.append(size + np.arange(results), size + results).astype(np.int64)  # the last holds zero
        self.cost = _CALLBACK_COST * results // size

    def prepared(self, flow: "Flow", width: int) -> tuple[Any, np.ndarray]:
        scratch = _vectors(self.slots[-1] + 1, width)
        scratch[-1] = 0
        x, results = torch.from_numpy(scratch[: self._size]).T, torch.from_numpy(scratch[self._size : -1]).T

        def run(_: int, parameters: int) -> None:
            if parameters:
                return
            try:
                results.copy_(results * torch.nan if flow.failures else self._function(x.contiguous()).flatten(1))
            except BaseException as error:  # it cannot pass through machine code
                flow.failures.append(error)

        return _CALLBACK(run), scratch


class _Elimination:
    """The pattern of the LU factors of a sparse matrix, with the pivots in the order of least degree."""

    def __init__(self, places: Iterable[tuple[int, int]], size: int) -> None:
        self.number = {place: number for number, place in enumerate(places)}
        linked: list[set[int]] = [set() for _ in range(size)]
        for i, j in self.number:
            if i != j:
                linked[i].add(j)
                linked[j].add(i)
        queue = sorted((len(others), i) for i, others in enumerate(linked))
        self._earlier: list[list[int]] = [[] for _ in range(size)]
        self._later: dict[int, set[int]] = {}
        self.cost = 0
        while queue and self.cost <= _MOST_ELIMINATION:
            degree, pivot = heapq.heappop(queue)
            if pivot not in self._later and degree == len(linked[pivot]):
                self._later[pivot] = linked[pivot]
                self.cost += (degree + 7) ** 2
                for i in linked[pivot]:
                    linked[i] |= linked[pivot]
                    linked[i] -= {i, pivot}
                    self._earlier[i].append(pivot)
                    heapq.heappush(queue, (len(linked[i]), i))

    @cached_property
    def places(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(list(self.number), dtype=np.int32).reshape(-1, 2).T)

    @cached_property
    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The integrator's `rows` and `entries`, with the number of the Jacobian's entry (or -1) for its slot."""
        rows, entries = [], list[tuple[int, int]]()
        for i, (pivot, earlier) in enumerate(zip(self._later, self._earlier, strict=True)):
            columns = [*earlier, i, *sorted(self._later[i])]
            rows.append((pivot, len(entries), len(entries) + len(earlier), len(entries) + len(columns)))
            entries += [(j, self.number.get((i, j), -1)) for j in columns]
        return np.array(rows, dtype=np.int64), np.array(entries, dtype=np.int64)


class _Compiled:
    """What all flows on the same equations share. Most are never stiff, and need the drift only."""

    def __init__(self, drift: Sequence[Expr]) -> None:
        self._roots, self._size = drift, len(drift)
        self.drift = _Graph(drift, self._size)

    @cached_property
    def elimination(self) -> _Elimination:
        return _Elimination(((i, j) for i, root in enumerate(self._roots) for j in inputs_of([root])), self._size)

    @cached_property
    def jacobian(self) -> _Graph:
        entries = jacobian(self._roots)
        return _Graph([*(entries.get(place, ZERO) for place in self.elimination.number), ZERO], self._size)


class _Called:
    def __init__(self, drift: Callable[[Tensor], Tensor], slopes: Callable[[Tensor], Tensor], size: int) -> None:
        self.drift, self.jacobian, self._size = _Callback(drift, size, size), _Callback(slopes, size, size**2), size

    @cached_property
    def elimination(self) -> _Elimination:
        if self._size**3 / 3 > _MOST_ELIMINATION:
            hopeless = _Elimination((), 0)
            hopeless.cost = self._size**3
            return hopeless
        return _Elimination(np.ndindex(self._size, self._size), self._size)


_compiled: weakref.WeakKeyDictionary[Equations, _Compiled] = weakref.WeakKeyDictionary()


class Flow:
    """Runs the integrators on equations with their parameters (P,) or (S, P), or on a torch drift with its Jacobian."""

    def __init__(
        self, size: int, source: Equations | tuple[Callable[..., Tensor], Callable[..., Tensor]], parameters: Any = ()
    ) -> None:
        self.size, self.parameters = size, np.array(parameters, dtype=float, ndmin=2)
        self.compiled = isinstance(source, Equations)
        if isinstance(source, Equations) and source not in _compiled:
            _compiled[source] = _Compiled(source.drift)
        self.code = _compiled[source] if isinstance(source, Equations) else _Called(*source, size)
        self.failures: list[BaseException] = []
        self.cost = 6 * self.code.drift.cost + 60 * size  # operations in an explicit step of one block of lanes
        self.spent = self._wasted = 0.0
        self.free_rows = max(LANES, min(64, 400_000 // self.cost)) if self.compiled else 128

    @property
    def patience(self) -> int:
        """The most steps that a trajectory is followed for at a time."""
        return int(min(65_536, max(4096, 1e9 / self.cost)))

    @property
    def sparse(self) -> bool:
        """Whether sparse factors are much cheaper than dense ones."""
        return self.compiled and self.code.elimination.cost < min(_MOST_ELIMINATION, self.size**3 / 100)

    def work(self, rows: int, implicit: bool) -> float:
        """Roughly the operations in one step of so many trajectories."""
        blocks = -(-rows // LANES)
        algebra = self.code.elimination.cost if implicit else 0
        if self.compiled:
            return blocks * ((1 + implicit) * self.cost + algebra)
        return self.cost + implicit * self.code.jacobian.cost + blocks * (200 * self.size + algebra)

    def is_stiff(self, held: np.ndarray) -> bool:
        """Whether trajectories whose steps stability has limited so many times should turn implicit."""
        self._wasted += held.mean() * -(-len(held) // LANES)
        # Compiling the Jacobian must pay too.
        if held.mean() < 12 or self.compiled and self._wasted + held.mean() < 1000:
            return False
        cost = self.code.elimination.cost
        return bool(cost <= _MOST_ELIMINATION and held.mean() > (8 * cost / self.cost if self.compiled else self.size))

    def sparse_jacobians(self, x: np.ndarray) -> list[Any]:
        """One SciPy matrix for each of the points (M, N), for equations."""
        from scipy.sparse import csr_array

        graph, places, matrices = self.code.jacobian, self.code.elimination.places, []
        run, scratch = graph.prepared(self, LANES)
        run(scratch.ctypes.data, self.parameters.ctypes.data)
        for first in range(0, len(x), LANES):
            scratch[: self.size] = x[np.minimum(np.arange(first, first + LANES), len(x) - 1)].T
            run(scratch.ctypes.data, 0)
            matrices += [csr_array((entries, places), (self.size,) * 2) for entries in scratch[graph.slots[:-1]].T]
        return matrices[: len(x)]

    def advance(
        self, states: np.ndarray, steps: int, recorded: int, implicit: bool, owner: np.ndarray, **given: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Try so many steps from states (M, N + 4). Returns the new states, and (recorded, steps, N + 1) of x and t.

        `owner` (M,) gives the parameter set of each, and rises. Steps that were not needed are NaN in the record.
        """
        count, size = len(states), self.size
        blocks = 1 if self.compiled else min(-(-count // LANES), max(1, 2**19 // size ** (1 + implicit)))
        width = blocks * LANES
        group, lane = np.divmod(place := _lanes_of(owner, width), width)
        groups, kept = int(group[-1]) + 1, int(group[:recorded].max(initial=-1)) + 1
        lanes = _vectors(groups * (size + 4), width).reshape(groups, size + 4, width)
        padded = np.searchsorted(place, np.arange(groups * width), "right") - 1
        sets = owner[padded[::width]]
        given["sets"] = np.stack([sets, self.parameters.ctypes.data + sets * self.parameters.strides[0]], 1)
        lanes[:] = states[padded].reshape(groups, width, -1).transpose(0, 2, 1)
        history = np.full((kept, steps, size + 1, width), np.nan)
        given |= {"size": size, "blocks": blocks, "steps": steps, "recorded": kept, "states": lanes, "history": history}
        given["drift_slots"], factors = self.code.drift.slots, 0
        if implicit:
            given["rows"], entries = self.code.elimination.tables
            given["entries"] = np.stack([entries[:, 0], self.code.jacobian.slots[entries[:, 1]]], 1)
            factors = len(entries)
        run, work = integrator(implicit), steps * self.work(count, implicit)
        self.spent += work

        def share(first: int, last: int) -> None:
            own = given | {"first": first, "last": last, "work": _vectors(STAGES * size + factors, width)}
            own["drift"], own["drift_scratch"] = self.code.drift.prepared(self, width)
            if implicit:
                own["jacobian"], own["jacobian_scratch"] = self.code.jacobian.prepared(self, width)
            values = map(own.get, ARGUMENTS)
            run(*(value.ctypes.data if isinstance(value, np.ndarray) else value for value in values))

        threads = min(cores(), groups, int(work / _OPERATIONS_PER_THREAD))
        in_threads(share, groups, threads if self.compiled else 1)
        if self.failures:
            raise self.failures.pop()
        return lanes[group, :, lane], history[group[:recorded], :, :, lane[:recorded]]


def _lanes_of(owner: np.ndarray, width: int) -> np.ndarray:
    """The lane of each trajectory, where those of each set begin a new group."""
    counts = np.bincount(owner)
    spare = -counts % width
    return np.arange(len(owner)) + (spare.cumsum() - spare)[owner]
