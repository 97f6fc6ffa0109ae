"""What a walker kernel computes, independent of the target that it is printed for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.expressions.graph import Expr
from torchscape.kernels.program import Sets

NOISE, MEMORY, CLOCK = "z", "m", "c"
MOST_EVENTS = 2**24  # turns of a step of events; turn t of step s takes Philox call s * MOST_EVENTS + t
# Walker w counts towards group w % GROUPS. A prime, so that starts given in turn spread over all groups.
GROUPS = 31
WIDEST_BLOCK = 32

# One step in torch code: (parameters, x (W, N), normals (W, M)) -> (W, N).
TorchStep = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Observables:
    """What happens at each sample, as graphs over the variables, the parameters and `MEMORY` as it was before."""

    memory: tuple[Expr, ...] = ()  # its new values
    sums: tuple[Expr, ...] = ()  # added to the walker's own sums
    cells: tuple[Expr, ...] = ()  # the columns of its group's row of the table that gain one

    @property
    def roots(self) -> list[Expr]:
        return [*self.memory, *self.sums, *self.cells]


@dataclass(frozen=True)
class WalkProgram:
    """`step` gives the new variables from the old ones, the parameters and `draws` (even) normals in `NOISE`.

    With `events`, `NOISE` holds four uniform numbers, and `step` also gives a new value of `CLOCK`. That starts each
    step at one, and `step` is repeated until it is positive for no walker, so it must leave such walkers alone.
    """

    step: tuple[Expr, ...] | TorchStep
    draws: int
    observables: Observables
    dtype: torch.dtype
    events: bool = False


@dataclass(frozen=True)
class Batch:
    """Consecutive walkers, one to a column. Columns beyond `count` are padding, so that kernels need no mask."""

    first: int  # the number of the first walker
    count: int
    x: Tensor  # (N, columns)
    memory: Tensor  # (len(memory), columns)
    sums: Tensor  # (len(sums), columns) float64
    table: Tensor  # (GROUPS, cells) int64

    @classmethod
    def blank(cls, program: WalkProgram, size: int, cells: int, first: int, count: int, device: torch.device) -> Batch:
        # An odd number of blocks keeps the rows from competing for the same cache lines.
        columns = (-(-count // WIDEST_BLOCK) | 1) * WIDEST_BLOCK
        return cls(
            first,
            count,
            torch.zeros((size, columns), dtype=program.dtype, device=device),
            torch.zeros((len(program.observables.memory), columns), dtype=program.dtype, device=device),
            torch.zeros((len(program.observables.sums), columns), dtype=torch.float64, device=device),
            torch.zeros((GROUPS, max(cells, 1)), dtype=torch.int64, device=device),
        )


@dataclass(frozen=True)
class Segment:
    """From step number `first_step`: take `stride` steps and a sample, `samples` times over."""

    seed: int
    stream: int
    first_step: int
    stride: int
    samples: int


# A compiled program. It moves a batch in place, given float64 parameters on the batch's device. With `Sets`,
# the walkers of each fill whole blocks of `WIDEST_BLOCK`.
Walk = Callable[[Batch, Tensor | Sets, Segment], None]
