"""What a kernel that passes along chains of nodes computes, independent of the target that it is printed for.

A pass visits each link in turn. It sees the values at the link's two nodes in `NODES`, the left node's first, their
working values likewise in `WORK`, and the values that belong to the whole chain in `CARRY`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchscape.expressions.graph import Expr, const
from torchscape.kernels.program import Sets

NODES, WORK, CARRY = "nodes", "work", "carry"


@dataclass(frozen=True, eq=False)
class Pass:
    over: Literal["forward", "backward", "last"]  # all links in one direction, or the last link alone
    updates: dict[Expr, Expr]  # new values for some of its inputs, all computed before any is stored


@dataclass(frozen=True)
class ScanProgram:
    """Each stage is some passes, which the caller may repeat. `WORK` is undefined until a pass sets it."""

    widths: dict[str, int]  # of one node's values in NODES and WORK, and of CARRY
    stages: tuple[tuple[Pass, ...], ...]
    dtype: torch.dtype

    @property
    def moves_nodes(self) -> bool:
        return any(place.value[0] == NODES for stage in self.stages for each in stage for place in each.updates)


# A compiled program: (parameters, nodes (B, K, width), carry (B, width), the repeats of each stage) -> nodes, carry.
# The carry may be given in part, and the rest is then undefined until a pass sets it.
Scan = Callable[[Tensor | Sets, Tensor, Tensor, Sequence[int]], list[Tensor]]


def pass_of(over: Literal["forward", "backward", "last"], *pairs: tuple) -> Pass:
    """From pairs of places and their new values, each an expression, a number or an array of those.

    They are computed by their position along the last axis, so that what one variable needs stays in registers.
    """
    updates: list[tuple[int, Expr, Any]] = []
    for places, values in (np.broadcast_arrays(*map(np.atleast_1d, pair)) for pair in pairs):
        updates += [(index[-1], place, values[index]) for index, place in np.ndenumerate(places)]
    updates.sort(key=lambda update: update[0])
    return Pass(over, {place: new if isinstance(new, Expr) else const(new) for _, place, new in updates})
