"""Scan programs as vectorised, threaded CPU kernels.

A block of chains, one to a lane, goes through every stage before the next block starts, so it stays in the cache.
"""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.common.cores import cores, side_by_side
from torchscape.expressions.graph import PARAMETERS, ordered
from torchscape.kernels.llvm.math import SinglePrinter
from torchscape.kernels.llvm.printer import VectorPrinter
from torchscape.kernels.llvm.runtime import aligned_bytes, in_threads, register_bytes, set_function, without_denormals
from torchscape.kernels.program import Sets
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
    roots = printer.prepared(list(each.updates.values()))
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


def _driver(printer: VectorPrinter, program: ScanProgram, names: dict[Pass, str]) -> tuple[str, list[str]]:
    """`@scan`, and its arguments: the arrays of one block, the address, stride and width of each array in and out."""
    block = [f"%done = mul i64 %block, {printer.lanes}", "%first = add i64 %begin, %done"]
    block += [_transfer(printer, group, "in") for group in (NODES, CARRY)]
    for s, stage in enumerate(program.stages):
        runs = [_run_pass(printer, f"run{s}.{p}", names[each], each, program.widths) for p, each in enumerate(stage)]
        block.append(_loop(f"stage{s}", f"%repeats{s}", "".join(runs)))
    block += [_transfer(printer, group, "out") for group in (NODES, CARRY)]
    arguments = printer.arguments.split(", ")
    for array in (f"%{group}.{way}" for way in ("in", "out") for group in (NODES, CARRY)):
        arguments += f"ptr {array}", f"i64 {array}.stride", f"i64 {array}.width"
    arguments += [f"i64 %{name}" for name in ("links", *map("repeats{}".format, range(s + 1)))]
    setups = "\n".join(f"call void @{name}.setup({printer.arguments})" for name in names.values())
    blocks = _loop("block", "%blocks", "\n".join(block))
    # High powers of a gene that is off soon fall below the range of single precision.
    declared, blocks = without_denormals(blocks) if program.dtype == torch.float32 else ("", blocks)
    text = f"""{declared}
    declare i64 @llvm.smin.i64(i64, i64)
    define void @scan(i64 %begin, i64 %end, ptr %parameters, {", ".join(arguments)}) nounwind {{
      %last = sub i64 %links, 1
      %final = sub i64 %end, 1
      %others = sub i64 %final, %begin
      %full = sdiv i64 %others, {printer.lanes}
      %blocks = add i64 %full, 1
      call void @parameters(ptr %scratch, ptr %parameters)
      {setups}
      {blocks}
      ret void
    }}"""
    return text, arguments


class CpuScan:
    def __init__(self, program: ScanProgram) -> None:
        self._program, self._lanes = program, register_bytes() // program.dtype.itemsize
        single = program.dtype == torch.float32
        printer = SinglePrinter(self._lanes) if single else VectorPrinter("double", self._lanes, "contract")
        printer.windows = NODES, WORK, CARRY
        passes = dict.fromkeys(each for stage in program.stages for each in stage)
        nodes = ordered(root for each in passes for root in each.updates.values())
        shared = [node.value[1] for node in nodes if node.op == "input" and node.value[0] == PARAMETERS]
        printer.read_parameters("parameters", shared)
        self._operations = len(nodes)
        names = {each: f"pass{n}" for n, each in enumerate(passes)}
        for each, name in names.items():
            _define_pass(printer, name, each)
        driver, arguments = _driver(printer, program, names)
        self._run = set_function(printer.text() + driver, "scan", arguments)
        self._slots, self._moves_nodes = len(printer.slots), program.moves_nodes

    def __call__(self, parameters: Tensor | Sets, nodes: Tensor, carry: Tensor, repeats: Sequence[int]) -> list[Tensor]:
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
        arrays = [n for array in (*given, *results) for n in (array.data_ptr(), array.stride(0), array.shape[1])]

        def work(begin: int, end: int) -> None:
            memory = aligned_bytes(total)
            windows = (memory.ctypes.data + offset for offset in offsets)
            self._run(begin, end, Sets.of(parameters), *windows, *arrays, length - 1, *repeats)

        def in_parts(begin: int, end: int) -> None:
            """Ctrl-C acts only between calls."""
            for first in range(begin, end, turn):
                work(first, min(first + turn, end))

        each = length * max(repeats) * self._operations
        turn = lanes * max(1, _OPERATIONS_PER_CALL // each)
        shares = count // lanes * each // _OPERATIONS_PER_THREAD
        with side_by_side(shares > 1):
            if count:
                in_threads(in_parts, count, min(cores(), shares), lanes)
        return [results[0].view(nodes.shape) if self._moves_nodes else nodes, results[1]]
