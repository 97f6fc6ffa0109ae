"""Writes loops over SIMD vectors as LLVM IR, with Python's operators for the arithmetic."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

LANES = 8
VECTOR, MASK, INDEX = f"<{LANES} x double>", f"<{LANES} x i1>", "i64"


def _operator(on_vectors: str, on_integers: str, *, swapped: bool = False) -> Callable[[Value, Operand], Value]:
    def method(self: Value, other: Operand) -> Value:
        instruction, pair = on_vectors if self.kind == VECTOR else on_integers, [self, self.like(other)]
        a, b = pair[::-1] if swapped else pair
        kind = self.kind if "cmp" not in instruction else MASK if self.kind == VECTOR else "i1"
        return self.code.emit(kind, f"{instruction} {a}, {b.name}")

    return method


@dataclass(frozen=True)
class Value:
    """A register or a constant. Comparisons with NaN are false."""

    code: Function
    kind: str
    name: str

    __add__, __radd__ = _operator("fadd contract", "add"), _operator("fadd contract", "add")
    __mul__, __rmul__ = _operator("fmul contract", "mul"), _operator("fmul contract", "mul")
    __sub__, __truediv__ = _operator("fsub contract", "sub"), _operator("fdiv", "sdiv")
    __rtruediv__ = _operator("fdiv", "sdiv", swapped=True)
    __lt__, __gt__ = _operator("fcmp olt", "icmp slt"), _operator("fcmp ogt", "icmp sgt")
    __and__, __or__ = _operator("", "and"), _operator("", "or")

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __abs__(self) -> Value:
        return self.code.emit(VECTOR, f"call {VECTOR} @llvm.fabs.v{LANES}f64({self})")

    def like(self, other: Operand) -> Value:
        if isinstance(other, Value):
            return other
        return self.code.number(other) if self.kind == VECTOR else Value(self.code, self.kind, str(other))

    def sqrt(self) -> Value:
        return self.code.emit(VECTOR, f"call {VECTOR} @llvm.sqrt.v{LANES}f64({self})")

    def select(self, yes: Operand, no: Operand) -> Value:
        """Lane by lane, by this mask."""
        a, b = (item if isinstance(item, Value) else self.code.number(item) for item in (yes, no))
        return self.code.emit(VECTOR, f"select {self}, {a}, {b}")

    def max(self, other: Operand) -> Value:
        return (self < other).select(other, self)

    def min(self, other: Operand) -> Value:
        return (self > other).select(other, self)

    def count(self) -> Value:
        """An integer that is zero only if no lane of this mask is set."""
        bits = self.code.emit(f"i{LANES}", f"bitcast {self} to i{LANES}")
        return self.code.emit(INDEX, f"zext {bits} to {INDEX}")

    def shuffled(self, source: Callable[[int], int]) -> Value:
        lanes = ", ".join(f"i32 {source(lane)}" for lane in range(LANES))
        return self.code.emit(VECTOR, f"shufflevector {self}, {VECTOR} poison, <{LANES} x i32> <{lanes}>")


Operand = Value | float


@dataclass(frozen=True)
class Array:
    """Memory that holds items of one kind, `stride` apart. Reading a `double` gives it in every lane,
    and writing one takes the first.
    """

    start: Value
    kind: str = VECTOR
    stride: Value | int = 1

    def moved(self, items: Value | int) -> Array:
        return Array(self._address(items), self.kind, self.stride)

    def column(self, which: Value, of: Value) -> Array:
        """One column of this array as a matrix with `of` columns."""
        return Array(self._address(which), self.kind, of)

    def __getitem__(self, position: Value | int) -> Value:
        code = self.start.code
        item = code.emit(self.kind, f"load {self.kind}, {self._address(position)}, align 8")
        if self.kind != "double":
            return item
        return code.emit(VECTOR, f"insertelement {VECTOR} poison, {item}, i32 0").shuffled(lambda _: 0)

    def __setitem__(self, position: Value | int, item: Value) -> None:
        if self.kind == "double":
            item = self.start.code.emit("double", f"extractelement {item}, i32 0")
        self.start.code.lines.append(f"store {item}, {self._address(position)}, align 8")

    def _address(self, position: Value | int) -> Value:
        offset = position if self.stride == 1 else position * self.stride
        index = offset if isinstance(offset, Value) else f"{INDEX} {offset}"
        return self.start.code.emit("ptr", f"getelementptr {self.kind}, {self.start}, {index}")


class Function:
    """The text of one function, whose arguments are given as name=kind."""

    def __init__(self, name: str, **kinds: str) -> None:
        self.arguments = {argument: Value(self, kind, f"%{argument}") for argument, kind in kinds.items()}
        self.lines: list[str] = []
        self._head = [f"define void @{name}({', '.join(map(str, self.arguments.values()))}) nounwind {{", "entry:"]

    def text(self) -> str:
        declared = [f"declare {VECTOR} @llvm.{name}.v{LANES}f64({VECTOR})" for name in ("fabs", "sqrt")]
        return "\n".join([*declared, *self._head, *self.lines, "ret void", "}"])

    def emit(self, kind: str, instruction: str) -> Value:
        self.lines.append(f"%r{len(self.lines)} = {instruction}")
        return Value(self, kind, f"%r{len(self.lines) - 1}")

    def number(self, value: float) -> Value:
        return Value(self, VECTOR, f"splat (double 0x{struct.pack('>d', value).hex()})")

    def call(self, function: Value, *arguments: Value) -> None:
        self.lines.append(f"call void {function.name}({', '.join(map(str, arguments))})")

    def cell(self, first: Operand) -> Array:
        """A variable, read and written at position 0."""
        value = first if isinstance(first, Value) else self.number(first)
        cell = Array(Value(self, "ptr", f"%cell{len(self._head)}"), value.kind)
        self._head.append(f"{cell.start.name} = alloca {value.kind}, align 8")
        cell[0] = value
        return cell

    @contextlib.contextmanager
    def loop(self, start: Value | int, stop: Value, going: Array | None = None) -> Iterator[Value]:
        """Count from `start` to before `stop`, or until the integer in the cell `going` is zero."""
        counter, top = self.cell(stop.like(start)), f"top{len(self.lines)}"
        self.lines += [f"br label %{top}", f"{top}:"]
        index = counter[0]
        with self.when(index < stop if going is None else (index < stop) & (going[0] > 0), then=top):
            yield index
            counter[0] = index + 1

    @contextlib.contextmanager
    def when(self, condition: Value, then: str | None = None) -> Iterator[None]:
        body, after = f"body{len(self.lines)}", f"after{len(self.lines)}"
        self.lines += [f"br {condition}, label %{body}, label %{after}", f"{body}:"]
        yield
        self.lines += [f"br label %{then or after}", f"{after}:"]
