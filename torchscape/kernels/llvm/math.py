"""Single-precision exp, log, sin and cos as vector polynomials, and normals from Philox, in LLVM IR.

The C library works one lane at a time, which would cost more than the rest of a walker's step.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from torchscape.kernels.llvm.printer import VectorPrinter
from torchscape.kernels.philox import MULTIPLIERS, ROUNDS, WORD

_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the low bits
_ROOT_HALF_BITS = 0x3F3504F3


def _series(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int) -> list[float]:
    return list(map(float, Chebyshev.interpolate(function, degree, (low, high)).convert(kind=Polynomial).coef))


_LOG = _series(lambda t: np.log1p(t) / t, 0.5**0.5 - 1, 2**0.5 - 1, 8)
_EXP = _series(np.exp, -math.log(2) / 2, math.log(2) / 2, 6)
_SIN = _series(lambda square: np.sin(np.pi * square**0.5) / square**0.5, 0, 0.25, 4)
_COS = _series(lambda square: np.cos(np.pi * square**0.5), 0, 0.25, 4)


class _Body:
    """The lines of one function on float vectors. Each method returns the name of its result."""

    def __init__(self, printer: VectorPrinter) -> None:
        self.printer, self.lines = printer, list[str]()
        self.real, self.whole = printer.vector, f"<{printer.lanes} x i32>"

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%t{len(self.lines)} = {instruction}")
        return f"%t{len(self.lines) - 1}"

    def _value(self, item: str | float) -> str:
        return item if isinstance(item, str) else self.printer.number(item)

    def op(self, name: str, a: str | float, b: str | float) -> str:
        return self.emit(f"{name} {self.real} {self._value(a)}, {self._value(b)}")

    def call(self, name: str, *args: str | float) -> str:
        values = ", ".join(f"{self.real} {self._value(arg)}" for arg in args)
        return self.emit(f"call {self.real} @{self.printer.intrinsic(name, len(args))}({values})")

    def where(self, test: str, x: str, bound: float, then: str | float, otherwise: str) -> str:
        mask = f"<{self.printer.lanes} x i1> {self.op(f'fcmp {test}', x, bound)}"
        return self.emit(f"select {mask}, {self.real} {self._value(then)}, {self.real} {otherwise}")

    def polynomial(self, coefficients: list[float], x: str) -> str:
        result = self._value(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = self.call("fmuladd", result, x, coefficient)
        return result

    def ordinary_log(self, x: str) -> str:
        """The logarithm of a positive, finite number."""
        whole, bits = self.whole, self.emit(f"bitcast {self.real} {x} to {self.whole}")
        shifted = self.emit(f"sub {whole} {bits}, splat (i32 {_ROOT_HALF_BITS})")
        exponent = self.emit(f"ashr {whole} {shifted}, splat (i32 23)")
        mantissa = self.emit(f"sub {whole} {bits}, {self.emit(f'shl {whole} {exponent}, splat (i32 23)')}")
        t = self.op("fsub", self.emit(f"bitcast {whole} {mantissa} to {self.real}"), 1)
        rest = self.op("fmul", t, self.polynomial(_LOG, t))
        return self.call("fmuladd", self.emit(f"sitofp {whole} {exponent} to {self.real}"), math.log(2), rest)

    def turn(self, share: str) -> tuple[str, str]:
        """The cosine and sine of a share of a turn between -1/2 and 1/2, by doubling the half angle."""
        square = self.op("fmul", share, share)
        sine, cosine = self.op("fmul", share, self.polynomial(_SIN, square)), self.polynomial(_COS, square)
        twice = self.op("fadd", sine, sine)
        return self.op("fsub contract", 1, self.op("fmul contract", twice, sine)), self.op("fmul", twice, cosine)

    def log(self, x: str) -> str:
        result = self.where("olt", x, float(np.finfo(np.float32).tiny), -math.inf, self.ordinary_log(x))
        return self.where("ueq", x, math.inf, x, self.where("olt", x, 0, math.nan, result))

    def exp(self, x: str) -> str:
        rounded = self.call("fmuladd", x, 1 / math.log(2), _ROUNDER + 127)
        count = self.op("fsub", rounded, _ROUNDER + 127)
        rest = self.call("fmuladd", count, 0.693359375 - math.log(2), self.call("fmuladd", count, -0.693359375, x))
        bits = self.emit(
            f"shl {self.whole} {self.emit(f'bitcast {self.real} {rounded} to {self.whole}')}, splat (i32 23)"
        )
        result = self.op("fmul", self.polynomial(_EXP, rest), self.emit(f"bitcast {self.whole} {bits} to {self.real}"))
        return self.where("ogt", x, 88.3, math.inf, self.where("olt", x, -87, 0, result))

    def pow(self, x: str, y: str) -> str:
        """For an exponent other than zero."""
        size, half = self.exp(self.op("fmul", y, self.log(self.call("fabs", x)))), self.op("fmul", y, 0.5)
        parity = self.op("fsub", half, self.call("floor", half))
        signed = self.where("oeq", parity, 0.5, self.op("fmul", size, -1), self.printer.number(math.nan))
        return self.where("olt", x, 0, self.where("oeq", parity, 0, size, signed), size)

    def _wave(self, x: str) -> tuple[str, str]:
        turns = self.op("fmul", x, 1 / (2 * math.pi))
        return self.turn(self.op("fsub", turns, self.call("rint", turns)))

    def cos(self, x: str) -> str:
        return self._wave(x)[0]

    def sin(self, x: str) -> str:
        return self._wave(x)[1]


class SinglePrinter(VectorPrinter):
    def __init__(self, lanes: int) -> None:
        super().__init__("float", lanes, "contract")

    def function(self, op: str, arity: int) -> str:
        if op not in ("exp", "log", "sin", "cos", "pow"):
            return super().function(op, arity)
        body = _Body(self)
        result = getattr(body, op)(*(args := ["%x", "%y"][:arity]))
        typed = ", ".join(f"{self.vector} {arg}" for arg in args)
        head = f"define internal {self.vector} @single.{op}({typed}) nounwind {{"
        self.definitions[f"single.{op}"] = "\n".join([head, *body.lines, f"ret {self.vector} {result}\n}}"])
        return f"single.{op}"


def print_draw(printer: VectorPrinter, *, uniform: bool) -> None:
    """Define `@draw(ptr out, ptr keys, i64 call, i64 walker, i64 stream)`: four numbers for each lane's walker.

    `keys` holds the round keys as i64. Words sit in 64-bit lanes, whose upper halves the products ignore.
    """
    lanes = printer.lanes
    single = printer if printer.scalar == "float" else VectorPrinter("float", lanes)
    body, wide = _Body(single), f"<{lanes} x i64>"
    emit = body.emit

    def spread(value: str) -> str:
        first = emit(f"insertelement {wide} poison, i64 {value}, i32 0")
        return emit(f"shufflevector {wide} {first}, {wide} poison, <{lanes} x i32> zeroinitializer")

    def product(word: str, multiplier: int) -> str:
        return emit(f"mul {wide} {emit(f'and {wide} {word}, splat (i64 {WORD})')}, splat (i64 {multiplier})")

    def mixed(top: str, word: str, key: int) -> str:
        keys = spread(emit(f"load i64, ptr {emit(f'getelementptr i64, ptr %keys, i64 {key}')}"))
        return emit(f"xor {wide} {emit(f'lshr {wide} {top}, splat (i64 32)')}, {emit(f'xor {wide} {word}, {keys}')}")

    walkers = emit(f"add {wide} {spread('%walker')}, <{', '.join(f'i64 {lane}' for lane in range(lanes))}>")
    a, b, c, d = spread("%call"), spread(emit("lshr i64 %call, 32")), walkers, spread("%stream")
    for number in range(ROUNDS):
        left, right = product(a, MULTIPLIERS[0]), product(c, MULTIPLIERS[1])
        a, b, c, d = mixed(right, b, 2 * number), right, mixed(left, d, 2 * number + 1), left
    words = [emit(f"trunc {wide} {word} to {body.whole}") for word in (a, b, c, d)]

    def share_of(word: str) -> str:
        return body.call("fmuladd", emit(f"uitofp {body.whole} {word} to {body.real}"), 2**-32, 2**-33)

    def normals(size: str, angle: str) -> list[str]:
        radius = body.call("sqrt", body.op("fmul", body.ordinary_log(share_of(size)), -2))
        waves = body.turn(body.op("fmul", emit(f"sitofp {body.whole} {angle} to {body.real}"), 2**-32))
        return [body.op("fmul", radius, wave) for wave in waves]

    for offset, value in enumerate(map(share_of, words) if uniform else normals(*words[:2]) + normals(*words[2:])):
        if single is not printer:
            value = emit(f"fpext {body.real} {value} to {printer.vector}")
        place = emit(f"getelementptr {printer.vector}, ptr %out, i64 {offset}")
        body.lines.append(f"store {printer.vector} {value}, ptr {place}, align 4")
    arguments = "ptr noalias %out, ptr noalias %keys, i64 %call, i64 %walker, i64 %stream"
    head = f"define internal void @draw({arguments}) nounwind {{"
    printer.definitions |= single.definitions | {"draw": "\n".join([head, *body.lines, "ret void\n}"])}
