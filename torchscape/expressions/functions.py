"""The functions that expressions may call, each built from the operations of the graph."""

import math
from collections.abc import Callable
from functools import partial, reduce

from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.graph import Expr, Operand, apply

MANY = -1  # in place of a number of arguments: two or more


def power(base: Expr, exponent: Expr) -> Expr:
    if exponent.op == "const" and abs(exponent.value) > limits.EXPONENT:
        raise InputError(f"The power {exponent.value:g} is beyond the limit of {limits.EXPONENT:,}. Rescale the term.")
    return base**exponent


def _hill(x: Expr, threshold: Expr, n: Expr, *, rising: bool) -> Expr:
    # Both forms share one division, and neither loses its tail to a subtraction from 1.
    on, off = power(apply("max", x, 0), n), power(threshold, n)
    return (on if rising else off) * (1 / (off + on))


def _log(x: Operand) -> Expr:
    return apply("log", x)


def _asinh(x: Expr) -> Expr:
    size = apply("abs", x)
    value = _log(size + apply("sqrt", size * size + 1))
    return apply("where", apply("le", 0, x), value, -value)


def atan2(y: Expr, x: Expr) -> Expr:
    # Each branch divides by the larger of the two, so the slope is right on the axes too.
    up = apply("where", apply("le", 0, y), 1, -1)
    flat = apply("atan", y / x) + apply("where", apply("lt", x, 0), math.pi * up, 0)
    steep = math.pi / 2 * up - apply("atan", x / y)
    return apply("where", apply("lt", apply("abs", x), apply("abs", y)), steep, apply("where", x, flat, 0))


_DIRECT = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan")

# Name -> (number of arguments, builder).
FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (1, partial(apply, name)) for name in (*_DIRECT, "abs", "floor", "ceil")},
    "ln": (1, _log),
    "log2": (1, lambda x: _log(x) / math.log(2)),
    "log10": (1, lambda x: _log(x) / math.log(10)),
    "asinh": (1, _asinh),
    "acosh": (1, lambda x: _log(x + apply("sqrt", x * x - 1))),
    "atanh": (1, lambda x: 0.5 * _log((1 + x) / (1 - x))),
    "sign": (1, lambda x: apply("lt", 0, x) - apply("lt", x, 0)),
    "step": (1, partial(apply, "le", 0)),
    "sigmoid": (1, lambda x: 0.5 + 0.5 * apply("tanh", 0.5 * x)),
    "pow": (2, power),
    "atan2": (2, atan2),
    "min": (MANY, lambda *args: reduce(partial(apply, "min"), args)),
    "max": (MANY, lambda *args: reduce(partial(apply, "max"), args)),
    "activation": (3, partial(_hill, rising=True)),
    "inhibition": (3, partial(_hill, rising=False)),
}
FUNCTIONS |= {f"arc{name}": FUNCTIONS[f"a{name}"] for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
