"""Pointwise programs as Triton kernels, for CUDA."""

import contextlib

import torch
from torch import Tensor

from torchscape.expressions.graph import PARAMETERS
from torchscape.kernels.program import Program
from torchscape.kernels.triton.printer import load_source, print_graph

BLOCK = 128


def _source(program: Program) -> str:
    groups = list(program.inputs)

    def read(group: str, position: int) -> str:
        if group == PARAMETERS:
            return f"tl.load(parameters + {position} + 0 * row)"
        return f"tl.load(in{groups.index(group)} + row * {program.inputs[group]} + {position}, mask=live, other=1.0)"

    lines, names = print_graph(program.roots, read, "tl.float64")
    results = iter(names)
    for number, output in enumerate(program.outputs):
        for column in output.entries:
            lines.append(f"tl.store(out{number} + row * {output.width} + {column}, {next(results)}, mask=live)")
    arrays = [f"in{i}" for i in range(len(groups))] + [f"out{i}" for i in range(len(program.outputs))]
    body = ["row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)", "live = row < count", *lines]
    return (
        'import triton\nimport triton.language as tl\n\n\n@triton.jit(do_not_specialize=["count"])\n'
        f"def kernel(count, parameters, {', '.join(arrays)}, BLOCK: tl.constexpr):\n"
        + "".join(f"    {line}\n" for line in body)
    )


class TritonKernel:
    def __init__(self, program: Program) -> None:
        self.function = load_source(_source(program)).kernel
        self._shapes = [output.shape for output in program.outputs]

    def __call__(self, parameters: Tensor, *inputs: Tensor) -> list[Tensor]:
        first = inputs[0]
        count = len(first)
        outputs = [first.new_zeros((count, *shape)) for shape in self._shapes]
        if count:
            # An empty tensor has no address to pass, and Triton launches on the current device.
            shared = parameters.contiguous() if len(parameters) else first.new_zeros(1)
            arrays = [array.contiguous() for array in inputs]
            with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
                self.function[(-(-count // BLOCK),)](count, shared, *arrays, *outputs, BLOCK=BLOCK)
        return outputs
