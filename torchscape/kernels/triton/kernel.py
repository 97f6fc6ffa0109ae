"""Pointwise programs as Triton kernels, for CUDA."""

import torch
from torch import Tensor

from torchscape.expressions.graph import PARAMETERS
from torchscape.kernels.program import Program
from torchscape.kernels.triton.source import Source, launch, load, store


class TritonKernel:
    def __init__(self, program: Program) -> None:
        groups = list(program.inputs)
        arrays = [f"in{i}" for i in range(len(groups))] + [f"out{i}" for i in range(len(program.outputs))]
        source = Source(torch.float64, arrays)

        def read(group: str, position: int) -> str:
            if group == PARAMETERS:
                return source.parameter(position)
            return load(f"in{groups.index(group)} + row * {program.inputs[group]} + {position}")

        writes = [
            (entry, store(f"out{number} + row * {output.width} + {column}"))
            for number, output in enumerate(program.outputs)
            for column, entry in output.entries.items()
        ]
        self.function = source.kernel(arrays, (), source.compute(writes, read))
        self._outputs, self._passed = program.outputs, source.passed

    def __call__(self, parameters: Tensor, *inputs: Tensor) -> list[Tensor]:
        first, count = inputs[0], len(inputs[0])
        outputs = [
            (first.new_empty if len(output.entries) == output.width else first.new_zeros)((count, *output.shape))
            for output in self._outputs
        ]
        arrays = [array.contiguous() for array in inputs]
        launch(self.function, count, parameters, first.new_empty(self._passed * count), *arrays, *outputs)
        return outputs
