"""Powers and the rarer functions, from exp, log, sin and cos.

Core Triton has no others, and its interpreter has no libdevice, so this way it runs the code that a GPU would.
The CPU has vector versions of the same four in single precision.
"""

import math
from collections.abc import Callable, Sequence

from torchscape.expressions.graph import ONE, Expr, apply, rewrite
from torchscape.kernels.program import unroll_powers


def lower(roots: Sequence[Expr]) -> list[Expr]:
    """The same values, without the operations of `_RULES`."""
    return rewrite(unroll_powers(roots), _RULES)


def _power(base: Expr, exponent: Expr) -> Expr:
    size = apply("exp", exponent * apply("log", apply("abs", base)))
    remainder = exponent - 2 * apply("floor", exponent / 2)
    of_negative = apply("where", remainder, apply("where", apply("eq", remainder, 1), -size, math.nan), size)
    return apply("where", exponent, apply("where", apply("lt", base, 0), of_negative, size), 1)


def _sinh(x: Expr) -> Expr:
    square = x * x
    series = x * (1 + square / 6 * (1 + square / 20 * (1 + square / 42 * (1 + square / 72))))
    return apply("where", apply("lt", square, 0.01), series, (apply("exp", x) - apply("exp", -x)) / 2)


def _cosh(x: Expr) -> Expr:
    return (apply("exp", x) + apply("exp", -x)) / 2


def _tanh(x: Expr) -> Expr:
    clamped = apply("max", apply("min", x, 20), -20)
    return _sinh(clamped) / _cosh(clamped)


def _angle(rise: Expr, run: Expr) -> Expr:
    """atan2 for run >= 0. Each step adds the tangent of the remaining error, which cubes it."""
    angle = (math.pi / 2) * rise / (apply("abs", rise) + run)
    for _ in range(3):
        sine, cosine = apply("sin", angle), apply("cos", angle)
        angle = angle + (rise * cosine - run * sine) / (run * cosine + rise * sine)
    return angle


def _asin(x: Expr) -> Expr:
    return _angle(x, apply("sqrt", (1 - x) * (1 + x)))


_RULES: dict[str, Callable[..., Expr]] = {
    "pow": _power,
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "atan": lambda x: _angle(apply("max", apply("min", x, 1e30), -1e30), ONE),
    "asin": _asin,
    "acos": lambda x: math.pi / 2 - _asin(x),
}
