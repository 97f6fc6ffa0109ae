"""Expressions as a shared graph.

Equal subexpressions are one object, so a definition used a thousand times is stored, differentiated and
computed once. Nodes hold no user text: an input is a group and a position. Nothing here recurses.
"""

from __future__ import annotations

import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

# Each operation with its meaning on numbers. Comparisons give 1 or 0; `where` takes any non-zero as true.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "where": np.where,
    **{
        name: getattr(np, name)
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "floor", "ceil")
    },
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
VARIABLES, PARAMETERS = "x", "theta"


class Expr:
    """One node: a number (`const`), an `input`, or an operation on `args`. Compare nodes with `is`."""

    __slots__ = ("__weakref__", "args", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


Operand = Expr | float
_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_adding = threading.RLock()  # two threads must come to the same node


def _shared(op: str, args: tuple[Expr, ...], value: Any = None) -> Expr:
    key = (op, value, *map(id, args))
    node = _nodes.get(key)
    if node is None:
        with _adding:
            node = _nodes.setdefault(key, Expr(op, args, value))
    return node


def const(value: float) -> Expr:
    # Adding zero turns -0.0 into 0.0, and a key with NaN in it matches only that very NaN.
    return _shared("const", (), math.nan if math.isnan(value) else float(value) + 0.0)


def slot(group: str, position: int) -> Expr:
    """An input: entry `position` of the vector named `group`."""
    return _shared("input", (), (group, position))


def variable(position: int) -> Expr:
    return slot(VARIABLES, position)


def parameter(position: int) -> Expr:
    return slot(PARAMETERS, position)


ZERO, ONE, MINUS_ONE = const(0), const(1), const(-1)


def apply(op: str, *operands: Operand) -> Expr:
    """Build a node, folding numbers (an overflow gives infinity) and dropping zeros and ones."""
    args = tuple([item if isinstance(item, Expr) else const(item) for item in operands])
    if args[0].op == args[-1].op == "const" and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return const(OPERATIONS[op](*(np.float64(arg.value) for arg in args)))
    return _shortcut(op, args) or _shared(op, args)


def _shortcut(op: str, args: tuple[Expr, ...]) -> Expr | None:
    first, last = args[0], args[-1]
    if op in ("add", "sub") and last is ZERO or op in ("mul", "div", "pow") and last is ONE:
        return first
    if op == "add" and first is ZERO or op == "mul" and first is ONE:
        return last
    if op == "sub" and first is ZERO or op == "mul" and first is MINUS_ONE:
        return -last
    if op == "mul" and last is MINUS_ONE:
        return -first
    if op == "mul" and ZERO in args or op == "div" and first is ZERO or op == "sub" and first is last:
        return ZERO
    if op == "pow" and last is ZERO:
        return ONE
    if op == "neg" and first.op == "neg":
        return first.args[0]
    if op == "where" and (first.op == "const" or args[1] is last):
        return last if first is ZERO else args[1]
    return None


def total(terms: Iterable[Operand]) -> Expr:
    return sum(terms, ZERO)  # type: ignore[return-value]


def ordered(roots: Iterable[Expr]) -> list[Expr]:
    """Every node under the roots, once, each after its arguments."""
    done: dict[Expr, None] = {}
    for root in roots:
        stack = [root]
        while stack:
            for arg in stack[-1].args:
                if arg not in done:
                    if arg.args:
                        stack.append(arg)
                        break
                    done[arg] = None
            else:
                done[stack.pop()] = None
    return list(done)


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """Rebuild the roots with some nodes replaced, all at once."""
    new: dict[Expr, Expr] = {}
    for node in ordered(roots):
        if node in replacements:
            new[node] = replacements[node]
        else:
            new[node] = _with_args(node, new)
    return [new[root] for root in roots]


def rewrite(roots: Sequence[Expr], rules: Mapping[str, Callable[..., Expr]]) -> list[Expr]:
    """Rebuild the roots, with each operation that has a rule built by that rule from its arguments."""
    new: dict[Expr, Expr] = {}
    for node in ordered(roots):
        new[node] = rules[node.op](*map(new.get, node.args)) if node.op in rules else _with_args(node, new)
    return [new[root] for root in roots]


def _with_args(node: Expr, new: Mapping[Expr, Expr]) -> Expr:
    args = tuple(map(new.__getitem__, node.args))
    return node if args == node.args else apply(node.op, *args)


def flatten(roots: Sequence[Expr]) -> tuple[list[list[Any]], list[int]]:
    """The graph as strict JSON data: one row for each node, and the rows of the roots."""
    position = {node: row for row, node in enumerate(ordered(roots))}
    rows: list[list[Any]] = []
    for node in position:
        if node.op == "const":
            rows.append(["const", repr(node.value)])
        else:
            rows.append([node.op, *(node.value or (position[arg] for arg in node.args))])
    return rows, [position[root] for root in roots]


def unflatten(rows: Sequence[Sequence[Any]]) -> list[Expr]:
    """The node of each row that `flatten` wrote. Rows come from files, so anything else is a ValueError."""
    nodes: list[Expr] = []
    for op, *rest in rows:
        if op == "const":
            nodes.append(const(float(rest[0])))
        elif op == "input" and rest[0] in (VARIABLES, PARAMETERS):
            nodes.append(slot(rest[0], operator.index(rest[1])))
        elif op in OPERATIONS:
            nodes.append(apply(op, *(nodes[row] for row in rest)))
        else:
            raise ValueError(f"unknown operation {op!r}")
    return nodes
