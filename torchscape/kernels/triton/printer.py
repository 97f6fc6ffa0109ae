"""Prints expression graphs as Triton source, one point to a thread."""

import importlib.util
import math
import os
import sys
from collections.abc import Callable, Sequence
from types import ModuleType

from torchscape.expressions.graph import ONE, Expr, apply, ordered
from torchscape.files import write_atomically
from torchscape.kernels.cache import cache_folder, entry_name
from torchscape.kernels.program import unroll_powers

_TEMPLATES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "min": "tl.minimum({0}, {1}, propagate_nan=tl.PropagateNan.ALL)",
    "max": "tl.maximum({0}, {1}, propagate_nan=tl.PropagateNan.ALL)",
    "lt": "({0} < {1}).to({dtype})",
    "le": "({0} <= {1}).to({dtype})",
    "eq": "({0} == {1}).to({dtype})",
    "where": "tl.where({0} == 0, {2}, {1})",
    **{op: f"tl.{op}({{0}})" for op in ("exp", "log", "sqrt", "sin", "cos", "abs", "floor", "ceil")},
}


def printable(roots: Sequence[Expr]) -> list[Expr]:
    """The same values, from operations that Triton has."""
    return _lower(unroll_powers(roots))


def print_node(node: Expr, args: Sequence[str], read: Callable[[str, int], str], dtype: str) -> str:
    if node.op == "const":
        literal = repr(node.value) if math.isfinite(node.value) else f'float("{node.value}")'
        return f"tl.full([BLOCK], {literal}, {dtype})"
    return read(*node.value) if node.op == "input" else _TEMPLATES[node.op].format(*args, dtype=dtype)


def load_source(source: str) -> ModuleType:
    """Import generated source from the cache folder: Triton reads a kernel's text from its file."""
    os.environ.setdefault("TRITON_CACHE_DIR", str(cache_folder() / "triton"))
    name = f"torchscape_kernel_{entry_name(source)}"
    if name not in sys.modules:
        path = cache_folder() / f"{name}.py"
        if not path.is_file() or path.read_bytes() != source.encode():
            write_atomically(path, source)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        sys.modules[name] = module
    return sys.modules[name]


def _lower(roots: Sequence[Expr]) -> list[Expr]:
    """Rewrite what core Triton lacks. Its interpreter has no libdevice, so this way it runs the code a GPU would."""
    new: dict[Expr, Expr] = {}
    for node in ordered(roots):
        args = [new[arg] for arg in node.args]
        new[node] = REWRITES[node.op](*args) if node.op in REWRITES else apply(node.op, *args) if args else node
    return [new[root] for root in roots]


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


REWRITES: dict[str, Callable[..., Expr]] = {
    "pow": _power,
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "atan": lambda x: _angle(apply("max", apply("min", x, 1e30), -1e30), ONE),
    "asin": _asin,
    "acos": lambda x: math.pi / 2 - _asin(x),
}
