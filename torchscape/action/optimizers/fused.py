"""Newton steps for a few variables, where batched algebra on tiny matrices is nearly all overhead.

One generated kernel takes an element from its nodes to its condensed system, with one element in each lane or thread.
"""

import functools

import torch
from torch import Tensor

from torchscape.action.functional import element_rows, evaluate, scan_elements
from torchscape.action.mesh import DEGREE
from torchscape.action.optimizers.element_programs import cost_program, merge_program, recovery_program, system_program
from torchscape.action.system import System
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.program import Kernel
from torchscape.kernels.select import compile_program

# The kernel grows as N^3. Beyond the first it takes longer to print than it saves, except in a batch of sets.
_MOST_VARIABLES, _MOST_IN_A_BATCH = 3, 6


def can_fuse(system: System) -> bool:
    most = _MOST_VARIABLES if system.field.owner is None else _MOST_IN_A_BATCH
    plain = system.eps is None and not system.has_jumps
    return plain and system.field.size <= most and system.compiles


@functools.cache
def _chain_kernels(size: int, device: torch.device) -> list[Kernel]:
    programs = merge_program(size), recovery_program(size, False), recovery_program(size, True)
    return [compile_program(program, device) for program in programs]


class FusedLinearisation:
    """Gives what `Linearisation` gives."""

    def __init__(self, system: System, x: Tensor) -> None:
        self.system, self.x = system, x

    @staticmethod
    def action(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
        """With so few variables, the Gauss points written out are quicker than a scan along them."""
        field = system.field
        if not isinstance(field, EquationField) or field.size > _MOST_VARIABLES or system.durations is not None:
            return evaluate(system, x, slope=False)[:2]
        nodes = element_rows(x)
        (each,) = field.kernel("element cost", cost_program)(field.parameters_for(nodes.shape[:2]), nodes.flatten(0, 1))
        action, effort = each.view(len(x), -1, 2).sum(1).unbind(1)
        return action, effort

    def step(self, damping: Tensor, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        system, (batch, _, size), none = self.system[rows], self.x[rows].shape, self.x.new_empty(0)
        merge, halve, finish = _chain_kernels(size, none.device)
        trust = (1 + damping[rows]).reciprocal()
        carry = scan_elements(system, self.x[rows], system_program, (1,), trust, 0 * trust + (system.durations is None))
        widths = (DEGREE + 1) * size + 3, (2 * size + 1) * (size + 1), (DEGREE - 1) * size * (2 * size + 1)
        _, links, inner = carry.flatten(0, 1)[:, : sum(widths)].split(widths, 1)
        records = []
        while len(links) > batch:
            links, record = merge(none, links.reshape(len(links) // 2, -1))
            records.append(record)
        sides = links.new_zeros((batch, 2 * size))
        for record in reversed(records):
            sides = halve(none, record, sides)[0].view(-1, 2 * size)
        step = finish(none, inner, sides)[0].view(batch, -1, size)
        return torch.nn.functional.pad(step, (0, 0, 0, 1)), -links[:, -1]
