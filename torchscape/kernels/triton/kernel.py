"""Pointwise programs as Triton kernels, for CUDA.

Triton's passes take a time that grows with the square of a function's length. So a long program is cut into stages,
each a function of its own that is not inlined, and values pass between them through scratch memory. It is one launch.
"""

import contextlib

import torch
from torch import Tensor

from torchscape.expressions.graph import PARAMETERS, Expr, ordered
from torchscape.kernels.program import Program
from torchscape.kernels.triton.printer import load_source, print_node, printable

BLOCK = 128
STAGE = 600  # statements


def _stages(program: Program) -> tuple[list[list[str]], int]:
    """The statements of each stage, and how many values pass between stages."""
    groups, roots = list(program.inputs), printable(program.roots)
    places: dict[Expr, list[str]] = {}
    columns = ((number, output, column) for number, output in enumerate(program.outputs) for column in output.entries)
    for root, (number, output, column) in zip(roots, columns, strict=True):
        places.setdefault(root, []).append(f"out{number} + row * {output.width} + {column}")

    def read(group: str, position: int) -> str:
        if group == PARAMETERS:
            return f"tl.broadcast_to(tl.load(parameters + {position}), [BLOCK])"
        return f"tl.load(in{groups.index(group)} + row * {program.inputs[group]} + {position}, mask=live, other=1.0)"

    stages: list[list[str]] = [[]]
    home: dict[Expr, tuple[list[str], str]] = {}  # where each operation is computed, and its name there
    passed: dict[Expr, str] = {}
    names: dict[Expr, str] = {}

    def current() -> list[str]:
        if len(stages[-1]) >= STAGE:
            stages.append([])
            names.clear()
        return stages[-1]

    def name(node: Expr) -> str:
        if node not in names:
            if node in home and node not in passed:
                passed[node] = f"scratch + {len(passed)} * total + row"
                home[node][0].append(f"tl.store({passed[node]}, {home[node][1]}, mask=live)")
            if node in passed:
                source = f"tl.load({passed[node]}, mask=live, other=1.0)"
            else:
                source = print_node(node, [name(arg) for arg in node.args], read, "tl.float64")
            names[node] = f"v{len(names)}"
            stages[-1].append(f"{names[node]} = {source}")
        return names[node]

    for node in ordered(roots):
        if node.args:
            home[node] = current(), name(node)
        for place in places.get(node, ()):
            current().append(f"tl.store({place}, {name(node)}, mask=live)")
    return stages, len(passed)


def _source(program: Program, stages: list[list[str]]) -> str:
    arrays = [f"in{i}" for i in range(len(program.inputs))] + [f"out{i}" for i in range(len(program.outputs))]
    arguments = ", ".join(["count", "parameters", "scratch", *arrays])
    start = [
        f"BLOCK: tl.constexpr = {BLOCK}",
        "row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)",
        "live, total = row < count, count.to(tl.int64)",
    ]

    def function(name: str, options: str, body: list[str]) -> str:
        return f"\n\n@triton.jit({options})\ndef {name}({arguments}):\n" + "".join(f"    {line}\n" for line in body)

    source, body = "import triton\nimport triton.language as tl\n", start + stages[0]
    if len(stages) > 1:
        source += "".join(function(f"stage{i}", "noinline=True", start + lines) for i, lines in enumerate(stages))
        body = [line for i in range(len(stages)) for line in (f"stage{i}({arguments})", "tl.debug_barrier()")]
    return source + function("kernel", 'do_not_specialize=["count"]', body)


class TritonKernel:
    def __init__(self, program: Program) -> None:
        stages, self._passed = _stages(program)
        self.function = load_source(_source(program, stages)).kernel
        self._shapes = [output.shape for output in program.outputs]

    def __call__(self, parameters: Tensor, *inputs: Tensor) -> list[Tensor]:
        first = inputs[0]
        count = len(first)
        outputs = [first.new_zeros((count, *shape)) for shape in self._shapes]
        if count:
            # An empty tensor has no address to pass, and Triton launches on the current device.
            shared = parameters.contiguous() if len(parameters) else first.new_zeros(1)
            arrays = [array.contiguous() for array in inputs]
            scratch = first.new_empty(self._passed * count or 1)
            with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
                self.function[(-(-count // BLOCK),)](count, shared, scratch, *arrays, *outputs)
        return outputs
