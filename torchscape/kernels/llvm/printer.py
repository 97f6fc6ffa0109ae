"""Prints expression graphs as LLVM IR on SIMD vectors, one point to a lane.

Values that cross a function boundary live in a scratch array of vectors. Long graphs are cut into short
functions, which keeps compile time linear in the size of the model. Huge ones become a table that one loop works
through, so that next to nothing is compiled.
"""

import functools
import struct
from collections.abc import Sequence

import numpy as np

from torchscape.common import deadline
from torchscape.expressions.graph import PARAMETERS, Expr, ordered, slot
from torchscape.kernels.lowering import lower, split_powers
from torchscape.kernels.program import LARGEST_UNROLLED_POWER, unroll_powers

NODES_PER_FUNCTION = 400
# Beyond either, compiling takes seconds.
_MOST_COMPILED_NODES, _MOST_COMPILED_INPUTS = 20_000, 800
_HOT = 15  # times as much is compiled of a graph that runs without end, since a table is some times slower
# Compiling cannot be stopped, so what might outlast the time limit becomes a table too. This allows for a busy machine.
_SECONDS_PER_NODE, _FEWEST_TABLED_NODES = 3e-4, 3000
_ARRAYS = 4  # the scratch array and three windows
_NUMBER = struct.Struct("=d4x")
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INSTRUCTIONS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}


def _cut(nodes: list[Expr], whole: bool) -> list[list[Expr]]:
    length = len(nodes) + 1 if whole else NODES_PER_FUNCTION
    return [nodes[i : i + length] for i in range(0, len(nodes), length)]


def _operation(node: Expr, varying: set[Expr]) -> str:
    return "shared_pow" if node.op == "pow" and node.args[1] not in varying else node.op


class VectorPrinter:
    """Collects the functions of one module. `scalar` is "double" or "float"; `flags` are LLVM's fast-math flags."""

    def __init__(self, scalar: str, lanes: int, flags: str = "") -> None:
        self.scalar, self.lanes, self.flags = scalar, lanes, flags
        self.vector = f"<{lanes} x {scalar}>"
        self.bytes = 8 if scalar == "double" else 4
        self.suffix = f"v{lanes}f{8 * self.bytes}"
        self.slots: dict[Expr, int] = {}
        self._compiled = 0  # nodes
        self.definitions: dict[str, str] = {}
        self.windows: tuple[str, ...] = ()  # input groups that are read in place, each through a pointer of its name
        self.remainders: set[Expr] = set()  # exponents that are mostly zero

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

    def prepared(self, roots: Sequence[Expr]) -> list[Expr]:
        """The roots of a graph that runs without end, in the operations that are quickest here."""
        roots, remainders = split_powers(roots)
        self.remainders |= remainders
        return lower(roots, self.remainders) if self.scalar == "float" else unroll_powers(roots)

    def print_graph(self, name: str, roots: Sequence[Expr], *, hot: bool = False) -> None:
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
        inputs = sum(not node.args for node in varying)
        tabled = max(len(moving) / _MOST_COMPILED_NODES, inputs / _MOST_COMPILED_INPUTS) > (_HOT if hot else 1)
        total = self._compiled + len(moving)
        tabled |= total > _FEWEST_TABLED_NODES and deadline.overdue(total * _SECONDS_PER_NODE)
        self._compiled += 0 if tabled else len(moving)
        tabled_setup = tabled or len(fixed) > _MOST_COMPILED_INPUTS
        if tabled_setup:  # a table names only slots, so numbers need them too
            fixed = [node for node in nodes if node not in varying and node.op != "input"]
            kept.update(node for node in fixed if node.op == "const" and tabled)
        functions = {f"{name}.setup": (fixed, tabled_setup), name: (moving, tabled)}
        pieces = {function: _cut(part, whole) for function, (part, whole) in functions.items()}
        for piece in (piece for parts in pieces.values() for piece in parts):
            inside = set(piece)
            kept.update(arg for node in piece for arg in node.args if arg not in inside and arg.op != "const")
        for function, parts in pieces.items():
            for number, piece in enumerate(parts):
                label = f"{function}.{number}"
                print_as = functools.partial(self._print_table, label) if functions[function][1] else self._print_piece
                self.define(label, print_as(piece, kept, varying))
            self.define(function, [f"call void @{function}.{n}({self.arguments})" for n in range(len(parts))])

    def read_parameters(self, name: str, positions: Sequence[int]) -> None:
        """Define `@name(ptr scratch, ptr values)`, which spreads these of the doubles `values` over their lanes."""
        pairs = ", ".join(f"i64 {self.slot(slot(PARAMETERS, j))}, i64 {j}" for j in positions)
        loop = f"""br label %loop
            loop:
            %k = phi i64 [0, %entry], [%next, %loop]
            %pair = getelementptr [2 x i64], ptr @{name}.table, i64 %k
            %second = getelementptr i64, ptr %pair, i64 1
            %slot = load i64, ptr %pair
            %position = load i64, ptr %second
            %number.at = getelementptr double, ptr %values, i64 %position
            {self._spread("%spread")}
            %held = getelementptr {self.vector}, ptr %scratch, i64 %slot
            store {self.vector} %spread, ptr %held, align {self.bytes}
            %next = add i64 %k, 1
            %more = icmp slt i64 %next, {len(positions)}
            br i1 %more, label %loop, label %done
            done:"""
        self.definitions[name] = f"""@{name}.table = private constant [{2 * len(positions)} x i64] [{pairs}]
            define internal void @{name}(ptr %scratch, ptr %values) nounwind {{
            entry:
            {loop if positions else ""}
            ret void
            }}"""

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
                op = _operation(node, varying)
                rare = op == "shared_pow" and node.args[1] in self.remainders
                lines += self._rare_power(local[node], args) if rare else self.instruction(local[node], op, args)
            if node in kept:
                lines.append(f"store {self.vector} {value(node)}, {address(node)}")
        return lines

    def _print_table(self, name: str, piece: list[Expr], kept: set[Expr], varying: set[Expr]) -> list[str]:
        """A loop over rows of five words: the kind of operation, the slot of its result, and those of its arguments.

        A number stands in place of the arguments. Slots are used again once they are spent, to stay in the cache.
        """
        last_use = {arg: node for node in piece for arg in node.args}
        kinds: dict[tuple[str, int], int] = {}
        borrowed: dict[Expr, int] = {}
        spare: list[int] = []
        rows = []
        for node in piece:
            operands = [borrowed[arg] if arg in borrowed else self._word(arg) for arg in node.args]
            spare += [borrowed.pop(arg) for arg in node.args if arg in borrowed and last_use[arg] is node]
            if node not in kept:
                borrowed[node] = spare.pop() if spare else self._word(slot("spare", len(borrowed)))
            kind = kinds.setdefault((_operation(node, varying), len(operands)), len(kinds))
            rest = struct.pack("=3i", *operands, *[0] * (3 - len(operands))) if operands else _NUMBER.pack(node.value)
            rows.append(struct.pack("=2i", kind, self._word(node) if node in kept else borrowed[node]) + rest)
        table, data, vector = f"@{name}.table", b"".join(rows), self.vector
        escaped = data.hex(" ").replace(" ", "\\")
        self.definitions[table] = f'{table} = private constant [{len(data)} x i8] c"\\{escaped}", align 4'

        def address(label: str, word: int) -> str:
            lines, array = [f"{label}.cell = getelementptr i32, ptr %row, i64 {word}"], "%scratch"
            lines += [
                f"{label}.word = load i32, ptr {label}.cell",
                f"{label}.which = and i32 {label}.word, {_ARRAYS - 1}",
            ]
            for which, window in enumerate(self.windows, 1):
                lines.append(f"{label}.in{which} = icmp eq i32 {label}.which, {which}")
                lines.append(f"{label}.{window} = select i1 {label}.in{which}, ptr %{window}, ptr {array}")
                array = f"{label}.{window}"
            lines.append(f"{label}.slot = udiv i32 {label}.word, {_ARRAYS}")
            return "\n".join([*lines, f"{label}.at = getelementptr {vector}, ptr {array}, i32 {label}.slot"])

        cases = " ".join(f"i32 {kind}, label %case{kind}" for kind in kinds.values())
        results = ", ".join(f"[%r{kind}, %case{kind}]" for kind in kinds.values())
        lines = [
            f"""entry:
            br label %loop
            loop:
            %k = phi i64 [0, %entry], [%next, %store]
            %row = getelementptr [5 x i32], ptr {table}, i64 %k
            %kind = load i32, ptr %row
            switch i32 %kind, label %never [{cases}]"""
        ]
        for (op, arity), kind in kinds.items():
            result, args = f"%r{kind}", [f"%r{kind}.arg{n}" for n in range(arity)]
            lines.append(f"case{kind}:")
            for word, arg in enumerate(args, 2):
                lines += [address(arg, word), f"{arg} = load {vector}, ptr {arg}.at, align {self.bytes}"]
            number = ["%number.at = getelementptr i32, ptr %row, i64 2", self._spread(result)]
            lines += [*(self.instruction(result, op, args) if args else number), "br label %store"]
        return [
            *lines,
            f"""store:
            %result = phi {vector} {results}
            {address("%result", 1)}
            store {vector} %result, ptr %result.at, align {self.bytes}
            %next = add i64 %k, 1
            %more = icmp slt i64 %next, {len(rows)}
            br i1 %more, label %loop, label %done
            never:
            unreachable
            done:""",
        ]

    def _word(self, node: Expr) -> int:
        """A node's place in a table: its position, and in the low bits which array holds it."""
        if node.op == "input" and node.value[0] in self.windows:
            return _ARRAYS * node.value[1] + 1 + self.windows.index(node.value[0])
        return _ARRAYS * self.slot(node)

    def _spread(self, result: str) -> str:
        """The double at `%number.at`, in every lane."""
        narrowed, vector = "bitcast" if self.scalar == "double" else "fptrunc", self.vector
        return f"""%wide = load double, ptr %number.at, align 4
            %number = {narrowed} double %wide to {self.scalar}
            %one = insertelement {vector} poison, {self.scalar} %number, i32 0
            {result} = shufflevector {vector} %one, {vector} poison, <{self.lanes} x i32> zeroinitializer"""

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

    def _rare_power(self, result: str, args: Sequence[str]) -> list[str]:
        """A call empties the registers, so it stands on a branch of its own, which a zero exponent does not take."""
        label, vector = result[1:], self.vector
        self.definitions["seldom"] = '!0 = !{!"branch_weights", i32 1, i32 2000}'
        return [
            f"""br label %{label}.test
            {label}.test:
            {result}.n = extractelement {vector} {args[1]}, i32 0
            {result}.if = fcmp une {self.scalar} {result}.n, 0.0
            br i1 {result}.if, label %{label}.call, label %{label}.done, !prof !0
            {label}.call:
            {self._call(f"{result}.power", self.function("shared_pow", 2), args)}
            br label %{label}.done
            {label}.done:
            {result} = phi {vector} [{self.number(1)}, %{label}.test], [{result}.power, %{label}.call]"""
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
