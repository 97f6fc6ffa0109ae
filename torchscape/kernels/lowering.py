"""Powers and the rarer functions, from exp, log, sin and cos.

Core Triton has no others, and its interpreter has no libdevice, so this way it runs the code that a GPU would.
The CPU has vector versions of the same four in single precision.
"""

import math
from collections.abc import Callable, Collection, Sequence

from torchscape.expressions.graph import ONE, PARAMETERS, ZERO, Expr, apply, ordered, rewrite
from torchscape.kernels.program import unroll_powers

_BITS = 3  # of the whole exponents that need only products


def lower(roots: Sequence[Expr], kept: Collection[Expr] = ()) -> list[Expr]:
    """The same values, without the operations of `_RULES`. Powers with the `kept` exponents stay."""
    return rewrite(unroll_powers(roots), _RULES | {"pow": lambda x, n: x**n if n in kept else _power(x, n)})


def split_powers(roots: Sequence[Expr]) -> tuple[list[Expr], set[Expr]]:
    """Write x^n as products times x^(n - k), where parameters alone give n, and k is n if that is small and whole.

    A Hill coefficient is then nearly as quick as if its value were written in. Also returns each n - k.
    """
    remainders = set[Expr]()
    exponents = {node.args[1] for node in ordered(roots) if node.op == "pow"}

    def split(base: Expr, n: Expr) -> Expr:
        if {node.value[0] for node in ordered([n]) if node.op == "input"} != {PARAMETERS}:
            return base**n
        if n - 1 in exponents:  # as in its derivative, which then serves both
            return apply("where", base, split(base, n - 1) * base, ZERO**n)
        small = apply("le", 0, n) * apply("lt", n, 2**_BITS)
        left = whole = apply("where", small * apply("eq", n, apply("floor", n)), n, 0)
        product, square = ONE, base
        for _ in range(_BITS):
            half = apply("floor", left * 0.5)
            bit = left - 2 * half
            product, square, left = product * (bit * square + (1 - bit)), square * square, half
        remainders.add(n - whole)
        return product * base ** (n - whole)

    return rewrite(roots, {"pow": split}), remainders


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
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "atan": lambda x: _angle(apply("max", apply("min", x, 1e30), -1e30), ONE),
    "asin": _asin,
    "acos": lambda x: math.pi / 2 - _asin(x),
}
