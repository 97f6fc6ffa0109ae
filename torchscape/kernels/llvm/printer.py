"""Prints expression graphs as LLVM IR on SIMD vectors, one point to a lane.

Values that cross a function boundary live in a scratch array of vectors. Long graphs are cut into short
functions, which keeps compile time linear in the size of the model.
"""

import struct
from collections.abc import Sequence

import numpy as np

from torchscape.expressions.graph import PARAMETERS, Expr, ordered
from torchscape.kernels.program import LARGEST_UNROLLED_POWER

NODES_PER_FUNCTION = 400
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INSTRUCTIONS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}


class VectorPrinter:
    """Collects the functions of one module. `scalar` is "double" or "float"; `flags` are LLVM's fast-math flags."""

    def __init__(self, scalar: str, lanes: int, flags: str = "") -> None:
        self.scalar, self.lanes, self.flags = scalar, lanes, flags
        self.vector = f"<{lanes} x {scalar}>"
        self.bytes = 8 if scalar == "double" else 4
        self.suffix = f"v{lanes}f{8 * self.bytes}"
        self.slots: dict[Expr, int] = {}
        self.definitions: dict[str, str] = {}
        self.windows: tuple[str, ...] = ()  # input groups that are read in place, each through a pointer of its name

    @property
    def arguments(self) -> str:
        return ", ".join(f"ptr noalias %{name}" for name in ("scratch", *self.windows))

    def place(self, node: Expr) -> str:
        """The instruction that gives a node's address."""
        array, position = node.value if node.op == "input" and node.value[0] in self.windows else ("scratch", None)
        return f"getelementptr {self.vector}, ptr %{array}, i64 {self.slot(node) if position is None else position}"

    def text(self) -> str:
        return "\n".join(self.definitions.values())

    def slot(self, node: Expr) -> int:
        """The position of a node in the scratch array. Slots are handed out in the order of first request."""
        return self.slots.setdefault(node, len(self.slots))

    def number(self, value: float) -> str:
        """A vector constant."""
        with np.errstate(over="ignore"):
            exact = value if self.scalar == "double" else float(np.float32(value))
        return f"splat ({self.scalar} 0x{struct.pack('>d', exact).hex()})"

    def print_graph(self, name: str, roots: Sequence[Expr]) -> None:
        """Define `@name.setup(ptr scratch)` and `@name(ptr scratch)`.

        The first computes what depends on parameters alone, and is called once. The second computes the
        rest. Both read inputs from their slots, and leave each root in its slot.
        """
        nodes = ordered(roots)
        varying: set[Expr] = set()
        for node in nodes:
            if node.op == "input" and node.value[0] != PARAMETERS or any(arg in varying for arg in node.args):
                varying.add(node)
        kept = set(roots)
        fixed = [node for node in nodes if node not in varying and (node.args or node.op == "const" and node in kept)]
        moving = [node for node in nodes if node in varying and node.args]
        pieces = {
            function: [part[i : i + NODES_PER_FUNCTION] for i in range(0, len(part), NODES_PER_FUNCTION)]
            for function, part in ((f"{name}.setup", fixed), (name, moving))
        }
        for piece in (piece for parts in pieces.values() for piece in parts):
            inside = set(piece)
            kept.update(arg for node in piece for arg in node.args if arg not in inside and arg.op != "const")
        for function, parts in pieces.items():
            for number, piece in enumerate(parts):
                self.define(f"{function}.{number}", self._print_piece(piece, kept, varying))
            self.define(function, [f"call void @{function}.{n}({self.arguments})" for n in range(len(parts))])

    def define(self, name: str, body: list[str]) -> None:
        head = f"define internal void @{name}({self.arguments}) nounwind {{"
        self.definitions[name] = "\n".join([head, *body, "ret void\n}"])

    def _print_piece(self, piece: list[Expr], kept: set[Expr], varying: set[Expr]) -> list[str]:
        lines: list[str] = []
        local: dict[Expr, str] = {}

        def address(node: Expr) -> str:
            lines.append(f"%at{len(lines)} = {self.place(node)}")
            return f"ptr %at{len(lines) - 1}, align {self.bytes}"

        def value(node: Expr) -> str:
            if node.op == "const":
                return self.number(node.value)
            if node not in local:
                local[node] = f"%v{len(local)}"
                lines.append(f"{local[node]} = load {self.vector}, {address(node)}")
            return local[node]

        for node in piece:
            if node.args:
                args = [value(arg) for arg in node.args]
                local[node] = f"%v{len(local)}"
                op = "shared_pow" if node.op == "pow" and node.args[1] not in varying else node.op
                lines.extend(self.instruction(local[node], op, args))
            if node in kept:
                lines.append(f"store {self.vector} {value(node)}, {address(node)}")
        return lines

    def instruction(self, result: str, op: str, args: Sequence[str]) -> list[str]:
        """The lines that compute one operation."""
        vector, mask = self.vector, f"<{self.lanes} x i1> {result}.if"
        if op in _ARITHMETIC:
            return [f"{result} = {_ARITHMETIC[op]} {self.flags} {vector} {args[0]}, {args[1]}"]
        if op == "neg":
            return [f"{result} = fneg {vector} {args[0]}"]
        if op in _COMPARISONS:
            test, branches = f"{_COMPARISONS[op]} {vector} {args[0]}, {args[1]}", [self.number(1), self.number(0)]
        elif op == "where":
            test, branches = f"une {vector} {args[0]}, zeroinitializer", list(args[1:])
        elif op in ("min", "max"):
            # An unordered comparison picks its first branch, so a NaN there survives; numbers go second.
            branches = list(args[::-1] if args[0].startswith("splat") else args)
            if not branches[1].startswith("splat"):
                return [self._call(result, self.intrinsic(f"{op}imum", 2), args)]
            test = f"{'ult' if op == 'min' else 'ugt'} {vector} {branches[0]}, {branches[1]}"
        else:
            return [self._call(result, self.function(op, len(args)), args)]
        return [
            f"{result}.if = fcmp {test}",
            f"{result} = select {mask}, {vector} {branches[0]}, {vector} {branches[1]}",
        ]

    def _call(self, result: str, function: str, args: Sequence[str]) -> str:
        return f"{result} = call {self.vector} @{function}({', '.join(f'{self.vector} {arg}' for arg in args)})"

    def intrinsic(self, name: str, arity: int) -> str:
        full = f"llvm.{name}.{self.suffix}"
        self.definitions[full] = f"declare {self.vector} @{full}({', '.join([self.vector] * arity)})"
        return full

    def function(self, op: str, arity: int) -> str:
        """The name of the vector function for an operation. Those from the C library run lane by lane."""
        if op in _INSTRUCTIONS:
            return self.intrinsic(_INSTRUCTIONS[op], arity)
        name = f"lanes.{op}"
        if name not in self.definitions:
            args = ["%a", "%b"][:arity]
            if op == "shared_pow":
                body = self._shared_power()
            else:
                body = f"{self._call('%r', self.intrinsic(op, arity), args)}\nret {self.vector} %r"
            head = ", ".join(f"{self.vector} {arg}" for arg in args)
            self.definitions[name] = f"define internal {self.vector} @{name}({head}) noinline nounwind {{\n{body}\n}}"
        return name

    def _shared_power(self) -> str:
        """a^b where all lanes share b. Hill coefficients are mostly whole numbers, which need only products."""
        vector, scalar = self.vector, self.scalar
        return f"""entry:
            %n = extractelement {vector} %b, i32 0
            %above = fcmp oge {scalar} %n, 0.0
            %below = fcmp ole {scalar} %n, {LARGEST_UNROLLED_POWER}.0
            %small = and i1 %above, %below
            br i1 %small, label %check, label %general
            check:
            %whole = fptosi {scalar} %n to i32
            %back = sitofp i32 %whole to {scalar}
            %exact = fcmp oeq {scalar} %back, %n
            br i1 %exact, label %square, label %general
            square:
            %bits = phi i32 [%whole, %check], [%rest, %square]
            %base = phi {vector} [%a, %check], [%squared, %square]
            %product = phi {vector} [{self.number(1)}, %check], [%next, %square]
            %odd = trunc i32 %bits to i1
            %times = fmul {vector} %product, %base
            %next = select i1 %odd, {vector} %times, {vector} %product
            %squared = fmul {vector} %base, %base
            %rest = lshr i32 %bits, 1
            %more = icmp ne i32 %rest, 0
            br i1 %more, label %square, label %done
            done:
            ret {vector} %next
            general:
            {self._call("%r", self.function("pow", 2), ["%a", "%b"])}
            ret {vector} %r"""
