"""Pointwise programs as vectorised, threaded CPU kernels."""

import threading
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.common.cores import cores
from torchscape.expressions.graph import PARAMETERS, Expr, ordered, slot
from torchscape.kernels.llvm.printer import VectorPrinter
from torchscape.kernels.llvm.runtime import aligned_bytes, in_threads, register_bytes, set_function
from torchscape.kernels.program import Program, Sets, unroll_powers

LANES = register_bytes() // 8  # twice as many run a tenth faster, but compile in nearly twice the time
# Handing work to a thread costs about as much as this many operations on one point.
_OPERATIONS_PER_THREAD = 500_000
_VECTOR, _INDEX, _POINTERS = f"<{LANES} x double>", f"<{LANES} x i64>", f"<{LANES} x ptr>"
_ALL = f"<{LANES} x i1> splat (i1 true)"


def _mover(name: str, move: str) -> str:
    """A loop over a table of (slot, column) pairs, which moves values between rows of an array and scratch."""
    return f"""
    define internal void @{name}(ptr %scratch, ptr %array, {_INDEX} %rows, ptr %table, i64 %count) nounwind {{
    entry:
      br label %loop
    loop:
      %k = phi i64 [0, %entry], [%next, %loop]
      %pair = getelementptr [2 x i64], ptr %table, i64 %k
      %second = getelementptr i64, ptr %pair, i64 1
      %slot = load i64, ptr %pair
      %column = load i64, ptr %second
      %held = getelementptr {_VECTOR}, ptr %scratch, i64 %slot
      %top = getelementptr double, ptr %array, i64 %column
      %cells = getelementptr double, ptr %top, {_INDEX} %rows
      {move}
      %next = add i64 %k, 1
      %more = icmp slt i64 %next, %count
      br i1 %more, label %loop, label %done
    done:
      ret void
    }}"""


_MOVERS = f"""
    declare {_VECTOR} @llvm.masked.gather.v{LANES}f64.v{LANES}p0({_POINTERS}, i32, <{LANES} x i1>, {_VECTOR})
    declare void @llvm.masked.scatter.v{LANES}f64.v{LANES}p0({_VECTOR}, {_POINTERS}, i32, <{LANES} x i1>)
    declare {_INDEX} @llvm.smin.v{LANES}i64({_INDEX}, {_INDEX})
""" + "".join(
    [
        _mover(
            "read",
            f"%v = call {_VECTOR} @llvm.masked.gather.v{LANES}f64.v{LANES}p0"
            f"({_POINTERS} %cells, i32 8, {_ALL}, {_VECTOR} zeroinitializer)\nstore {_VECTOR} %v, ptr %held, align 8",
        ),
        _mover(
            "write",
            f"%v = load {_VECTOR}, ptr %held, align 8\ncall void @llvm.masked.scatter.v{LANES}f64.v{LANES}p0"
            f"({_VECTOR} %v, {_POINTERS} %cells, i32 8, {_ALL})",
        ),
    ]
)


def _broadcast(name: str, value: str) -> str:
    return (
        f"{name}.0 = insertelement {_INDEX} poison, i64 {value}, i32 0\n"
        f"{name} = shufflevector {_INDEX} {name}.0, {_INDEX} poison, <{LANES} x i32> zeroinitializer"
    )


def _print_module(program: Program) -> tuple[str, list[str], int, int]:
    """The IR of `@kernel(begin, end, parameters, *arguments)`, those arguments, its slots and its operations."""
    printer = VectorPrinter("double", LANES)
    roots = unroll_powers(program.roots)
    printer.print_graph("graph", roots)
    nodes = ordered(roots)
    used = {node.value for node in nodes if node.op == "input"}
    arrays: list[str] = []

    def move(direction: str, width: int, columns: Sequence[tuple[int, Expr]]) -> str:
        array = f"%array{len(arrays)}"
        arrays.append(array)
        if not columns:
            return ""
        table = f"@table{len(arrays)}"
        pairs = ", ".join(f"i64 {printer.slot(node)}, i64 {column}" for column, node in columns)
        printer.definitions[table] = f"{table} = private constant [{2 * len(columns)} x i64] [{pairs}]"
        rows = f"{array}.rows" if width else "zeroinitializer"
        return (f"{rows} = mul {_INDEX} %rows, splat (i64 {width})\n" if width else "") + (
            f"call void @{direction}(ptr %scratch, ptr {array}, {_INDEX} {rows}, ptr {table}, i64 {len(columns)})\n"
        )

    def read(group: str, width: int) -> str:
        return move("read", width, [(i, slot(group, i)) for name, i in sorted(used) if name == group])

    parameters = read(PARAMETERS, 0)
    reads = "".join(read(group, width) for group, width in program.inputs.items())
    results = iter(roots)
    writes = "".join(move("write", out.width, [(i, next(results)) for i in out.entries]) for out in program.outputs)
    arguments = [f"ptr {array}" for array in ("%scratch", *arrays[1:])]
    # Lanes past the end repeat the last point, so the final block needs no mask.
    driver = f"""
    define void @kernel(i64 %begin, i64 %end, ptr {arrays[0]}, {", ".join(arguments)}) nounwind {{
    entry:
      {parameters}
      call void @graph.setup(ptr %scratch)
      %last = sub i64 %end, 1
      {_broadcast("%lasts", "%last")}
      br label %block
    block:
      %first = phi i64 [%begin, %entry], [%next, %block]
      {_broadcast("%firsts", "%first")}
      %points = add {_INDEX} %firsts, <{", ".join(f"i64 {lane}" for lane in range(LANES))}>
      %rows = call {_INDEX} @llvm.smin.v{LANES}i64({_INDEX} %points, {_INDEX} %lasts)
      {reads}
      call void @graph(ptr %scratch)
      {writes}
      %next = add i64 %first, {LANES}
      %more = icmp slt i64 %next, %end
      br i1 %more, label %block, label %done
    done:
      ret void
    }}"""
    return printer.text() + _MOVERS + driver, arguments, len(printer.slots), len(nodes) + 4 * len(roots)


class CpuKernel:
    def __init__(self, program: Program) -> None:
        ir, arguments, self._slots, self._operations = _print_module(program)
        self._run = set_function(ir, "kernel", arguments)
        self._widths = list(program.inputs.values())
        self._outputs = [(output.shape, len(output.entries) == output.width) for output in program.outputs]
        self._thread = threading.local()

    def _scratch(self) -> int:
        if not hasattr(self._thread, "address"):
            self._thread.memory = aligned_bytes(8 * LANES * self._slots)
            self._thread.address = self._thread.memory.ctypes.data
        return self._thread.address

    def __call__(self, parameters: Tensor | Sets, *inputs: Tensor) -> list[Tensor]:
        first = inputs[0]
        count = first.shape[0]
        # Machine code checks nothing, so a wrong array must be stopped here.
        for array, width in zip(inputs, self._widths, strict=True):
            if array.shape != (count, width) or array.dtype != torch.float64 or not array.is_cpu:
                raise TypeError(f"expected float64 ({count}, {width}) on the CPU, not {array.dtype} {array.shape}")
        sets, arrays = Sets.of(parameters), [array.contiguous() for array in inputs]
        outputs = [(first.new_empty if dense else first.new_zeros)((count, *shape)) for shape, dense in self._outputs]
        pointers = [array.data_ptr() for array in (*arrays, *outputs)]
        threads = min(cores(), count * self._operations // _OPERATIONS_PER_THREAD)
        if threads > 1:
            in_threads(
                lambda begin, end: self._run(begin, end, sets, self._scratch(), *pointers), count, threads, LANES
            )
        elif count:
            self._run(0, count, sets, self._scratch(), *pointers)
        return outputs
