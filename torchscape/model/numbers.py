"""Expression graphs evaluated with NumPy, which costs less than torch for the few points that loading needs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchscape.model.graph import OPERATIONS, Expr, ordered


def evaluate(roots: Sequence[Expr], inputs: Mapping[str, Any], shape: tuple[int, ...] = ()) -> np.ndarray:
    """The values of the roots, as (len(roots), *shape). Each input is indexed by position along its first axis."""
    values: dict[Expr, Any] = {}
    nodes = ordered(roots)
    last_use = {arg: node for node in nodes for arg in node.args}
    kept = set(roots)
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.op == "const":
                value = node.value
            elif node.op == "input":
                value = inputs[node.value[0]][node.value[1]]
            else:
                value = OPERATIONS[node.op](*(values[arg] for arg in node.args))
            values[node] = np.asarray(value, dtype=np.float64)
            for arg in node.args:
                if last_use[arg] is node and arg not in kept:
                    values.pop(arg, None)
    result = np.empty((len(roots), *shape))
    for row, root in enumerate(roots):
        result[row] = values[root]
    return result
