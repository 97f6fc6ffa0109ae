"""Scan programs as vectorised, threaded CPU kernels.

A block of chains, one to a lane, goes through every stage before the next block starts, so it stays in the cache.
"""

import ctypes
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.expressions.graph import PARAMETERS, ordered
from torchscape.kernels.llvm.math import SinglePrinter
from torchscape.kernels.llvm.printer import VectorPrinter
from torchscape.kernels.llvm.runtime import aligned_bytes, in_threads, native_function, register_bytes
from torchscape.kernels.lowering import lower
from torchscape.kernels.program import unroll_powers
from torchscape.kernels.scan import CARRY, NODES, WORK, Pass, ScanProgram

_OPERATIONS_PER_THREAD, _OPERATIONS_PER_CALL = 300_000, 10**8


def _loop(name: str, count: str, body: str) -> str:
    """`body` for %name from 0 to below `count`."""
    return f"""
      br label %{name}.enter
    {name}.enter:
      br label %{name}.test
    {name}.test:
      %{name} = phi i64 [0, %{name}.enter], [%{name}.next, %{name}.step]
      %{name}.more = icmp slt i64 %{name}, {count}
      br i1 %{name}.more, label %{name}.body, label %{name}.done
    {name}.body:
      {body}
      br label %{name}.step
    {name}.step:
      %{name}.next = add i64 %{name}, 1
      br label %{name}.test
    {name}.done:"""


def _define_pass(printer: VectorPrinter, name: str, each: Pass) -> None:
    roots = (lower if printer.scalar == "float" else unroll_powers)(list(each.updates.values()))
    printer.print_graph(name, roots, hot=True)
    moves = list(enumerate(zip(each.updates, roots, strict=True)))
    # A source that is itself a target must be read before anything is written.
    early = [(n, root) for n, (_, root) in moves if root in each.updates]
    access = f"{printer.vector}, ptr %from{{0}}, align {printer.bytes}"
    lines = [f"%from{n} = {printer.place(root)}\n%to{n} = {printer.place(target)}" for n, (target, root) in moves]
    lines += [f"%v{n} = load {access.format(n)}" for n, _ in early]
    for n, (_, root) in moves:
        lines += [] if root in each.updates else [f"%v{n} = load {access.format(n)}"]
        lines.append(f"store {printer.vector} %v{n}, ptr %to{n}, align {printer.bytes}")
    printer.define(f"{name}.link", [f"call void @{name}({printer.arguments})", *lines])


def _run_pass(printer: VectorPrinter, name: str, function: str, each: Pass, widths: dict[str, int]) -> str:
    link = {"forward": f"add i64 %{name}, 0", "backward": f"sub i64 %last, %{name}", "last": "add i64 %last, 0"}
    body = [f"%{name}.link = {link[each.over]}"]
    for group in (NODES, WORK):
        record = f"[{widths[group]} x {printer.vector}]"
        body.append(f"%{name}.{group} = getelementptr {record}, ptr %{group}, i64 %{name}.link")
    body.append(f"call void @{function}.link(ptr %scratch, ptr %{name}.{NODES}, ptr %{name}.{WORK}, ptr %{CARRY})")
    return _loop(name, "1" if each.over == "last" else "%links", "\n".join(body))


def _transfer(printer: VectorPrinter, group: str, way: str) -> str:
    """Copies the chains of a block from their rows into lanes ("in"), or back. Lanes past the end repeat the last."""
    name, scalar = f"{group}.{way}", printer.scalar
    source, target = (f"%{name}.{side}" for side in (("flat", "laned") if way == "in" else ("laned", "flat")))
    value = f"""
      %{name}.flat = getelementptr {scalar}, ptr %{name}.start, i64 %{name}.column
      %{name}.laned = getelementptr [{printer.lanes} x {scalar}], ptr %{group}, i64 %{name}.column, i64 %{name}.lane
      %{name}.value = load {scalar}, ptr {source}
      store {scalar} %{name}.value, ptr {target}"""
    row = f"""
      %{name}.wanted = add i64 %first, %{name}.lane
      %{name}.row = call i64 @llvm.smin.i64(i64 %{name}.wanted, i64 %final)
      %{name}.offset = mul i64 %{name}.row, %{name}.stride
      %{name}.start = getelementptr {scalar}, ptr %{name}, i64 %{name}.offset"""
    return _loop(f"{name}.lane", str(printer.lanes), row + _loop(f"{name}.column", f"%{name}.width", value))


def _driver(printer: VectorPrinter, program: ScanProgram, names: dict[Pass, str]) -> str:
    """`@scan`, which takes the arrays of one block, and the address, stride and width of each array in and out."""
    block = [f"%first = mul i64 %block, {printer.lanes}", *(_transfer(printer, g, "in") for g in (NODES, CARRY))]
    for s, stage in enumerate(program.stages):
        runs = [_run_pass(printer, f"run{s}.{p}", names[each], each, program.widths) for p, each in enumerate(stage)]
        block.append(_loop(f"stage{s}", f"%repeats{s}", "".join(runs)))
    block += [_transfer(printer, group, "out") for group in (NODES, CARRY)]
    arrays = [f"ptr %{g}.{w}, i64 %{g}.{w}.stride, i64 %{g}.{w}.width" for w in ("in", "out") for g in (NODES, CARRY)]
    numbers = [f"i64 %{name}" for name in ("blocks", "final", "links", *map("repeats{}".format, range(s + 1)))]
    return "\n".join(
        [
            "declare i64 @llvm.smin.i64(i64, i64)",
            f"define void @scan({', '.join([printer.arguments, *arrays, *numbers])}) nounwind {{",
            "%last = sub i64 %links, 1",
            *(f"call void @{name}.setup({printer.arguments})" for name in names.values()),
            _loop("block", "%blocks", "\n".join(block)),
            "ret void\n}",
        ]
    )


class CpuScan:
    def __init__(self, program: ScanProgram) -> None:
        self._program, self._lanes = program, register_bytes() // program.dtype.itemsize
        single = program.dtype == torch.float32
        printer = SinglePrinter(self._lanes) if single else VectorPrinter("double", self._lanes, "contract")
        printer.windows = NODES, WORK, CARRY
        passes = dict.fromkeys(each for stage in program.stages for each in stage)
        nodes = ordered(root for each in passes for root in each.updates.values())
        shared = [node for node in nodes if node.op == "input" and node.value[0] == PARAMETERS]
        self._parameters, self._operations = [node.value[1] for node in shared], len(nodes)
        for node in shared:  # they come first in the scratch array
            printer.slot(node)
        names = {each: f"pass{n}" for n, each in enumerate(passes)}
        for each, name in names.items():
            _define_pass(printer, name, each)
        address, number = ctypes.c_void_p, ctypes.c_int64
        types = [address] * 4 + [address, number, number] * 4 + [number] * (3 + len(program.stages))
        self._run = native_function(f"{printer.text()}\n{_driver(printer, program, names)}", "scan", types)
        self._slots, self._moves_nodes = len(printer.slots), program.moves_nodes

    def __call__(self, parameters: Tensor, nodes: Tensor, carry: Tensor, repeats: Sequence[int]) -> list[Tensor]:
        """The nodes (B, K, width) and the carried values (B, width) after all stages."""
        dtype, widths, lanes, (count, length, _) = self._program.dtype, self._program.widths, self._lanes, nodes.shape
        # Machine code checks nothing, so a wrong array must be stopped here.
        if (nodes.shape[2], len(carry)) != (widths[NODES], count) or carry.shape[1] > widths[CARRY] or length < 2:
            raise TypeError(f"The chains {nodes.shape} and {carry.shape} do not fit the program.")
        given = [array.detach().to(dtype).flatten(1) for array in (nodes, carry)]
        given = [array if array.stride(1) == 1 else array.contiguous() for array in given]
        results = [given[0].new_empty((count, n)) for n in (length * widths[NODES] * self._moves_nodes, widths[CARRY])]
        sizes = self._slots, length * widths[NODES], length * widths[WORK], widths[CARRY]
        *offsets, total = itertools.accumulate((size * lanes * dtype.itemsize for size in sizes), initial=0)
        values = parameters.numpy()[self._parameters, None]

        def work(begin: int, end: int) -> None:
            memory = aligned_bytes(total)
            memory.view(f"f{dtype.itemsize}").reshape(-1, lanes)[: len(values)] = values
            start, arrays = memory.ctypes.data, [(a.data_ptr(), a.stride(0), a.shape[1]) for a in (*given, *results)]
            self._run(
                *(start + offset for offset in offsets),
                *(n for at, stride, width in arrays for n in (at + begin * stride * dtype.itemsize, stride, width)),
                *(-((begin - end) // lanes), end - begin - 1, length - 1, *repeats),
            )

        def in_turns(begin: int, end: int) -> None:
            """Ctrl-C acts only between calls."""
            for first in range(begin, end, turn):
                work(first, min(first + turn, end))

        each = length * max(repeats) * self._operations
        turn = lanes * max(1, _OPERATIONS_PER_CALL // each)
        if count:
            in_threads(
                in_turns, count, min(torch.get_num_threads(), count // lanes * each // _OPERATIONS_PER_THREAD), lanes
            )
        return [results[0].view(nodes.shape) if self._moves_nodes else nodes, results[1]]
