"""Newton steps for a few variables, where batched algebra on tiny matrices is nearly all overhead.

One generated kernel takes an element from its nodes to its condensed system, with one element in each lane or thread.
"""

import functools

import torch
from torch import Tensor

from torchscape.action.functional import element_rows
from torchscape.action.optimizers.element_programs import element_program, merge_program, recovery_program
from torchscape.action.system import System
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.program import Kernel
from torchscape.kernels.select import compile_program

# The kernel grows as N^3, and beyond this takes longer to print than it saves.
_MOST_VARIABLES = 3


def can_fuse(system: System) -> bool:
    plain = system.eps is None and system.durations is None and not system.has_jumps
    return plain and system.field.size <= _MOST_VARIABLES and system.compiles


@functools.cache
def _chain_kernels(size: int, device: torch.device) -> list[Kernel]:
    programs = merge_program(size), recovery_program(size, False), recovery_program(size, True)
    return [compile_program(program, device) for program in programs]


class FusedLinearisation:
    """Gives what `Linearisation` gives."""

    def __init__(self, system: System, x: Tensor) -> None:
        assert isinstance(system.field, EquationField)
        self.field, self.x = system.field, x

    @staticmethod
    def action(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
        """With so few variables, the Gauss points written out are quicker than a scan along them."""
        field = system.field
        assert isinstance(field, EquationField)
        (each,) = field.kernel("element cost", element_program)(field.parameters, element_rows(x).flatten(0, 1))
        action, effort = each.view(len(x), -1, 2).sum(1).unbind(1)
        return action, effort

    def step(self, damping: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        size, parameters, nodes = self.field.size, self.field.parameters, element_rows(self.x[rows])
        batch, elements, _ = nodes.shape
        merge, halve, finish = _chain_kernels(size, self.field.device)
        trust = (1 + damping[rows]).reciprocal()[:, None].expand(-1, elements).reshape(-1, 1)
        links, inner = self.field.kernel("element system", element_program)(parameters, nodes.flatten(0, 1), trust)
        records = []
        while len(links) > batch:
            links, record = merge(parameters, links.view(len(links) // 2, -1))
            records.append(record)
        sides = links.new_zeros((batch, 2 * size))
        for record in reversed(records):
            sides = halve(parameters, record, sides)[0].view(-1, 2 * size)
        step = finish(parameters, inner, sides)[0].view(batch, -1, size)
        return torch.nn.functional.pad(step, (0, 0, 0, 1)), -links[:, -1]
