"""What a kernel that passes along chains of nodes computes, independent of the target that it is printed for.

A pass visits each link in turn. It sees the values at the link's two nodes in `NODES`, the left node's first, their
working values likewise in `WORK`, and the values that belong to the whole chain in `CARRY`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchscape.expressions.graph import Expr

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


# A compiled program: (parameters, nodes (B, K, width), carry (B, width), the repeats of each stage) -> nodes, carry.
Scan = Callable[[Tensor, Tensor, Tensor, Sequence[int]], list[Tensor]]
