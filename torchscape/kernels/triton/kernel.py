"""Pointwise programs as Triton kernels, for CUDA."""

import torch
from torch import Tensor

from torchscape.expressions.graph import PARAMETERS, slot
from torchscape.kernels.program import Program, Sets
from torchscape.kernels.triton.source import Source, load, store


class TritonKernel:
    def __init__(self, program: Program) -> None:
        names = {group: f"in{number}" for number, group in enumerate(program.inputs)}
        outputs = {f"out{number}": output for number, output in enumerate(program.outputs)}
        arrays = [*names.values(), *outputs]
        self.source, self._outputs = Source(torch.float64, arrays), program.outputs

        def read(group: str, position: int | str) -> str:
            if group == PARAMETERS:
                return self.source.parameter(position)
            return load(f"{names[group]} + row * {program.inputs[group]} + {position}")

        def write(name: str, position: int | str) -> str:
            return store(f"{name} + row * {outputs[name].width} + {position}")

        writes = {slot(name, i): entry for name, output in outputs.items() for i, entry in output.entries.items()}
        self.source.finish(arrays, (), self.source.compute(writes, read, write))

    def __call__(self, parameters: Tensor | Sets, *inputs: Tensor) -> list[Tensor]:
        first, count = inputs[0], len(inputs[0])
        outputs = [
            (first.new_empty if len(output.entries) == output.width else first.new_zeros)((count, *output.shape))
            for output in self._outputs
        ]
        self.source.launch(count, parameters, *(array.contiguous() for array in inputs), *outputs)
        return outputs
