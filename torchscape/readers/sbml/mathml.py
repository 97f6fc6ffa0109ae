"""MathML trees of libsbml, turned into expression graphs. Nothing here recurses."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import libsbml

from torchscape.common.text import at
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.functions import FUNCTIONS, power
from torchscape.expressions.graph import ONE, ZERO, Expr, apply, const, ordered, slot, substitute, total
from torchscape.expressions.parser import dependency_order
from torchscape.model.request import unknown

TIME = slot("time", 0)
Lookup = Callable[[str], Expr]
_ARGUMENT = "argument"


def _call(name: str, *args: Expr) -> Expr:
    return FUNCTIONS[name][1](*args)


def _false(x: Expr) -> Expr:
    return apply("eq", x, 0)


def _true(x: Expr) -> Expr:
    return x if x.op in ("lt", "le", "eq") else _false(_false(x))


def _all(*args: Expr) -> Expr:
    return reduce(operator.mul, map(_true, args), ONE)


def _chain(op: str, *args: Expr) -> Expr:
    return _all(*(apply(op, a, b) for a, b in itertools.pairwise(args)))


def _piecewise(*args: Expr) -> Expr:
    result = args[-1] if len(args) % 2 else const(math.nan)
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = apply("where", condition, value, result)
    return result


def _quotient(a: Expr, b: Expr) -> Expr:
    return apply("where", apply("lt", a / b, 0), apply("ceil", a / b), apply("floor", a / b))


def _factorial(n: Expr) -> Expr:
    return _piecewise(*(part for k in range(171) for part in (const(math.factorial(k)), apply("eq", n, k))))


def _root(*args: Expr) -> Expr:
    return apply("sqrt", args[-1]) if len(args) == 1 or args[0] is const(2) else power(args[1], 1 / args[0])


def _log(*args: Expr) -> Expr:
    return _call("log", args[-1]) / _call("log", args[0] if len(args) > 1 else const(10))


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_SAME = ("abs", "exp", "ln", "floor", *_RECIPROCALS.values(), *(f"arc{name}" for name in _RECIPROCALS.values()))
_ANY = range(limits.XML_TERMS + 1)
# libsbml's name for a node -> (the numbers of arguments that it may have, its builder).
_NAMED: dict[str, tuple[Any, Callable[..., Expr]]] = {
    "PLUS": (_ANY, lambda *args: total(args)),
    "TIMES": (_ANY, lambda *args: reduce(operator.mul, args, ONE)),
    "MINUS": ((1, 2), lambda a, b=None: -a if b is None else a - b),
    "DIVIDE": ((2,), operator.truediv),
    "POWER": ((2,), power),
    "FUNCTION_POWER": ((2,), power),
    "FUNCTION_ROOT": ((1, 2), _root),
    "FUNCTION_LOG": ((1, 2), _log),
    "FUNCTION_CEILING": ((1,), partial(apply, "ceil")),
    "FUNCTION_FACTORIAL": ((1,), _factorial),
    "FUNCTION_PIECEWISE": (_ANY[1:], _piecewise),
    "FUNCTION_MIN": (_ANY[1:], partial(_call, "min")),
    "FUNCTION_MAX": (_ANY[1:], partial(_call, "max")),
    "FUNCTION_QUOTIENT": ((2,), _quotient),
    "FUNCTION_REM": ((2,), lambda a, b: a - b * _quotient(a, b)),
    **{f"FUNCTION_{name.upper()}": ((1,), partial(_call, name)) for name in _SAME},
    **{f"FUNCTION_{k.upper()}": ((1,), lambda x, f=f: 1 / _call(f, x)) for k, f in _RECIPROCALS.items()},
    **{f"FUNCTION_ARC{k.upper()}": ((1,), lambda x, f=f: _call(f"arc{f}", 1 / x)) for k, f in _RECIPROCALS.items()},
    "LOGICAL_AND": (_ANY, _all),
    "LOGICAL_OR": (_ANY, lambda *args: _false(_all(*map(_false, args)))),
    "LOGICAL_XOR": (_ANY, lambda *args: reduce(lambda a, b: apply("eq", a, _false(b)), args, ZERO)),
    "LOGICAL_NOT": ((1,), _false),
    "LOGICAL_IMPLIES": ((2,), lambda a, b: _false(_all(a, _false(b)))),
    "RELATIONAL_EQ": (_ANY, partial(_chain, "eq")),
    "RELATIONAL_NEQ": ((2,), lambda a, b: _false(apply("eq", a, b))),
    "RELATIONAL_LT": (_ANY, partial(_chain, "lt")),
    "RELATIONAL_LEQ": (_ANY, partial(_chain, "le")),
    "RELATIONAL_GT": (_ANY, lambda *args: _chain("lt", *args[::-1])),
    "RELATIONAL_GEQ": (_ANY, lambda *args: _chain("le", *args[::-1])),
    "CONSTANT_E": ((0,), partial(const, math.e)),
    "CONSTANT_PI": ((0,), partial(const, math.pi)),
    "CONSTANT_TRUE": ((0,), lambda: ONE),
    "CONSTANT_FALSE": ((0,), lambda: ZERO),
    "NAME_AVOGADRO": ((0,), partial(const, 6.02214179e23)),  # the value that SBML level 3 fixes
    "NAME_TIME": ((0,), lambda: TIME),
}
_BUILDERS = {getattr(libsbml, f"AST_{name}"): entry for name, entry in _NAMED.items()}


class Reader:
    """Reads the formulas of one model. Calls of its functions are written out."""

    def __init__(self, model: Any, lookup: Lookup, rate_of: Callable[[Expr], Expr]) -> None:
        self._rate_of, self._budget = rate_of, limits.Budget()
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._functions: dict[str, tuple[Expr, int] | InputError] = {}
        calls = {
            name: [node.getName() for node, _ in _walk(each.getBody()) if node.getType() == libsbml.AST_FUNCTION]
            for name, each in self._definitions.items()
        }
        for name in dependency_order(calls, "functions"):
            try:
                with at(f"function {name}"):
                    self._functions[name] = self._function(self._definitions[name], lookup)
            except InputError as error:  # it matters only if the function is called
                self._functions[name] = error

    def read(self, tree: Any, lookup: Lookup) -> Expr:
        values: list[Expr] = []
        for node, count in reversed(list(_walk(tree))):
            args = values[len(values) - count :]
            values[len(values) - count :] = [self._build(node, args, lookup)]
            self._budget.spend(count > 0)
        return values[0]

    def _function(self, definition: Any, lookup: Lookup) -> tuple[Expr, int]:
        if definition.getBody() is None:
            raise InputError("It has no formula. Give it one.")
        if "sbml.org/annotations/distribution" in definition.getAnnotationString():
            raise InputError("It draws random numbers, which is not supported. Replace it by its mean.")
        count = definition.getNumArguments()
        own = {definition.getArgument(k).getName(): slot(_ARGUMENT, k) for k in range(count)}
        body = self.read(definition.getBody(), lambda name: own.get(name) or lookup(name))
        size = len(ordered([body]))
        if size > limits.FUNCTION_OPERATIONS:
            raise InputError(f"Written out, it passes the limit of {limits.FUNCTION_OPERATIONS:,} operations.")
        return body, size

    def _build(self, node: Any, args: list[Expr], lookup: Lookup) -> Expr:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return lookup(node.getName())
        if kind == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
            return const(float(f"{node.getMantissa():.17f}e{node.getExponent()}"))
        if node.isNumber():
            return const(node.getValue())
        if kind == libsbml.AST_FUNCTION:
            return self._written_out(node.getName(), args)
        if kind == libsbml.AST_FUNCTION_RATE_OF and len(args) == 1:
            return self._rate_of(args[0])
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise InputError("It has a delay, and a landscape needs rates that depend on the present state only.")
        name = node.getName() or node.getOperatorName()
        if kind not in _BUILDERS:
            raise InputError(f"The MathML element {name!r} is not supported. Write the formula without it.")
        counts, builder = _BUILDERS[kind]
        if len(args) not in counts:
            raise InputError(f"{name} cannot take {len(args)} arguments. Mend the formula.")
        return builder(*args)

    def _written_out(self, name: str, args: list[Expr]) -> Expr:
        if name not in self._functions:
            raise unknown("function", name, list(self._definitions))
        function, wanted = self._functions[name], self._definitions[name].getNumArguments()
        if isinstance(function, InputError):
            raise InputError(str(function)[-400:])
        if len(args) != wanted:
            raise InputError(f"The function {name} takes {wanted} arguments, not {len(args)}. Mend the call.")
        self._budget.spend(function[1])
        return substitute([function[0]], {slot(_ARGUMENT, k): arg for k, arg in enumerate(args)})[0]


def _walk(tree: Any) -> Iterator[tuple[Any, int]]:
    """Each node with its number of children. In reverse, children come from left to right before their parent."""
    stack = [] if tree is None else [tree]
    while stack:
        node = stack.pop()
        count = node.getNumChildren()
        yield node, count
        stack += [node.getChild(k) for k in range(count)]
