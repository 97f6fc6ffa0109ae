"""Scan programs as vectorised, threaded CPU kernels.

A block of chains, one to a lane, goes through every stage before the next block starts, so it stays in the cache.
"""

import ctypes
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscape.expressions.graph import PARAMETERS, ordered
from torchscape.kernels.llvm.math import SinglePrinter
from torchscape.kernels.llvm.printer import VectorPrinter
from torchscape.kernels.llvm.runtime import aligned_bytes, in_threads, native_function
from torchscape.kernels.lowering import lower
from torchscape.kernels.program import unroll_powers
from torchscape.kernels.scan import CARRY, NODES, WORK, Pass, ScanProgram

_VECTOR_BYTES = 64
_OPERATIONS_PER_THREAD = 300_000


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


class CpuScan:
    def __init__(self, program: ScanProgram) -> None:
        self._program, self._lanes = program, _VECTOR_BYTES // program.dtype.itemsize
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
        setup, stages = [f"call void @{name}.setup({printer.arguments})" for name in names.values()], []
        for s, stage in enumerate(program.stages):
            runs = [
                _run_pass(printer, f"run{s}.{p}", names[each], each, program.widths) for p, each in enumerate(stage)
            ]
            stages.append(_loop(f"stage{s}", f"%repeats{s}", "".join(runs)))
        numbers = ["links", *(f"repeats{s}" for s in range(len(stages)))]
        head = f"define void @scan({printer.arguments}, {', '.join(f'i64 %{name}' for name in numbers)}) nounwind {{"
        driver = "\n".join([head, "%last = sub i64 %links, 1", *setup, *stages, "ret void\n}"])
        types = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * len(numbers)
        self._run, self._slots = native_function(f"{printer.text()}\n{driver}", "scan", types), len(printer.slots)

    def __call__(self, parameters: Tensor, nodes: Tensor, carry: Tensor, repeats: Sequence[int]) -> list[Tensor]:
        """The nodes (B, K, width) and the carried values (B, width) after all stages."""
        program, lanes, (count, length, _) = self._program, self._lanes, nodes.shape
        if (nodes.shape[2], carry.shape) != (program.widths[NODES], (count, program.widths[CARRY])) or length < 2:
            raise TypeError(f"The chains {nodes.shape} and {carry.shape} do not fit the program.")
        arrays = [array.detach().to(program.dtype).reshape(count, -1).numpy() for array in (nodes, carry)]
        results = [np.empty_like(array) for array in arrays]

        def vectors(rows: int) -> np.ndarray:
            return aligned_bytes(_VECTOR_BYTES * rows).view(arrays[0].dtype).reshape(rows, lanes)

        def work(begin: int, end: int) -> None:
            scratch, working = vectors(self._slots), vectors(length * program.widths[WORK])
            scratch[: len(self._parameters)] = parameters.numpy()[self._parameters, None]
            blocks = [vectors(array.shape[1]) for array in arrays]
            pointers = [array.ctypes.data for array in (scratch, blocks[0], working, blocks[1])]
            for first in range(begin, end, lanes):
                live = min(lanes, end - first)
                for block, array in zip(blocks, arrays, strict=True):
                    block[:, :live], block[:, live:] = array[first : first + live].T, array[first, :, None]
                self._run(*pointers, length - 1, *repeats)
                for block, result in zip(blocks, results, strict=True):
                    result[first : first + live] = block[:, :live].T

        operations = count // lanes * length * max(repeats) * self._operations
        if count:
            in_threads(work, count, min(torch.get_num_threads(), operations // _OPERATIONS_PER_THREAD), lanes)
        return [torch.from_numpy(results[0]).view(nodes.shape), torch.from_numpy(results[1])]
