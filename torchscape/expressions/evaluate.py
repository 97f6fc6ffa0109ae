"""Expression graphs evaluated with plain torch operations: the reference for every generated kernel."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchscape.expressions.graph import OPERATIONS, VARIABLES, Expr, ordered

_ARITHMETIC = ("add", "sub", "mul", "neg", "pow")
_TORCH: dict[str, Callable[..., Tensor]] = {
    **{op: getattr(operator if op in _ARITHMETIC else torch, op) for op in OPERATIONS},
    "min": torch.minimum,
    "max": torch.maximum,
    "lt": lambda a, b: (a < b).to(a.dtype),
    "le": lambda a, b: (a <= b).to(a.dtype),
    "eq": lambda a, b: (a == b).to(a.dtype),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
}


class Evaluator:
    """Maps input vectors, by group, to a (..., len(roots)) tensor. Autograd sees through it."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self._roots = list(roots)
        self._nodes = ordered(roots)
        self._numbers = [node for node in self._nodes if node.op == "const"]
        last_use = {arg: node for node in self._nodes for arg in node.args}
        self._spent: dict[Expr, list[Expr]] = {}
        for arg in last_use.keys() - set(roots):
            self._spent.setdefault(last_use[arg], []).append(arg)

    def __call__(self, inputs: Mapping[str, Tensor]) -> Tensor:
        x = inputs[VARIABLES]
        if not self._roots:
            return x.new_zeros((*x.shape[:-1], 0))
        columns = {group: vector.unbind(-1) for group, vector in inputs.items()}
        numbers = x.new_tensor([node.value for node in self._numbers])
        values: dict[Expr, Any] = dict(zip(self._numbers, numbers.unbind(), strict=True))
        for node in self._nodes:
            if node.op == "input":
                values[node] = columns[node.value[0]][node.value[1]]
            elif node.op == "pow" and node.args[1].op == "const":
                values[node] = values[node.args[0]] ** node.args[1].value
            elif node.args:
                values[node] = _TORCH[node.op](*(values[arg] for arg in node.args))
            for arg in self._spent.get(node, ()):
                del values[arg]
        return torch.stack([values[root].expand(x.shape[:-1]) for root in self._roots], -1)
