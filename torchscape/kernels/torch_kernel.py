"""Pointwise programs in plain torch, for any device: the reference for the generated kernels."""

import torch
from torch import Tensor

from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import PARAMETERS
from torchscape.kernels.program import Program, Sets


class TorchKernel:
    def __init__(self, program: Program, device: torch.device) -> None:
        self._program = program
        self._evaluate = Evaluator(program.roots)
        self._columns = [torch.tensor(list(out.entries), dtype=torch.long, device=device) for out in program.outputs]

    @torch.no_grad()
    def __call__(self, parameters: Tensor | Sets, *inputs: Tensor) -> list[Tensor]:
        table, owner = Sets.of(parameters)
        own = table if owner is None else table[owner]
        values = self._evaluate({PARAMETERS: own, **dict(zip(self._program.inputs, inputs, strict=True))})
        parts = values.split([len(columns) for columns in self._columns], -1)
        return [
            part.new_zeros((len(part), output.width)).index_copy_(1, columns, part).view(len(part), *output.shape)
            for output, columns, part in zip(self._program.outputs, self._columns, parts, strict=True)
        ]
