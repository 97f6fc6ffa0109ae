"""The source of a Triton kernel with one point, walker or chain to a thread, and its launch.

Triton's passes take a time that grows with the square of a function's length. So a long graph is cut into stages,
each a function of its own that is not inlined, and values pass between them through scratch memory. It is one launch.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchscape.expressions.graph import Expr, ordered
from torchscape.kernels.lowering import lower
from torchscape.kernels.triton.printer import load_source, print_node

BLOCK = 128
STAGE = 600  # statements
_START = [
    f"BLOCK: tl.constexpr = {BLOCK}",
    "row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)",
    "live, total = row < count, count.to(tl.int64)",
]

Write = tuple[Expr, str]  # a value, and the statement that takes it, with {0} for its name


def load(place: str) -> str:
    return f"tl.load({place}, mask=live, other=0.0)"


def store(place: str) -> str:
    return f"tl.store({place}, {{0}}, mask=live)"


def indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]


class Source:
    """Statements see `count`, `parameters`, `scratch` and their thread's `row`, which is `live` if below `total`.

    Those that may become a function of their own see only the names in `shared` besides.
    """

    def __init__(self, dtype: torch.dtype, shared: Sequence[str]) -> None:
        self.dtype, self._shared = str(dtype).replace("torch", "tl"), shared
        self.passed = 0  # values of scratch memory that each thread needs
        self._functions: list[str] = []
        self._values = 0

    def parameter(self, position: int) -> str:
        return f"tl.broadcast_to(tl.load(parameters + {position}).to({self.dtype}), [BLOCK])"

    def compute(
        self, writes: Sequence[Write], read: Callable[[str, int], str], *, in_place: bool = False, whole: bool = False
    ) -> list[str]:
        """Statements that compute and write values. `read(group, position)` gives the source of an input.

        Args:
            in_place: Nothing is written until all is computed.
            whole: The graph is not cut into stages, so it may use any of the kernel's names.
        """
        roots, first = lower([value for value, _ in writes]), self._values
        statements: dict[Expr, list[str]] = {}
        for root, (_, statement) in zip(roots, writes, strict=True):
            statements.setdefault(root, []).append(statement)
        stages: list[list[str]] = [[]]
        home: dict[Expr, tuple[list[str], str]] = {}  # where each value is computed, and its name there
        passed: dict[Expr, str] = {}
        names: dict[Expr, str] = {}

        def current() -> list[str]:
            if len(stages[-1]) >= STAGE and not whole:
                stages.append([])
                names.clear()
            return stages[-1]

        def name(node: Expr) -> str:
            if node not in names:
                if node in home and node not in passed:
                    passed[node] = f"scratch + {len(passed)} * total + row"
                    home[node][0].append(store(passed[node]).format(home[node][1]))
                if node in passed:
                    source = load(passed[node])
                else:
                    source = print_node(node, [name(arg) for arg in node.args], read, self.dtype)
                names[node], self._values = f"v{self._values}", self._values + 1
                stages[-1].append(f"{names[node]} = {source}")
            return names[node]

        def write(node: Expr) -> None:
            for statement in statements.get(node, ()):
                current().append(statement.format(name(node)))

        for node in ordered(roots):
            if node.args or node.op == "input" and node in statements:
                home[node] = current(), name(node)
            if not in_place:
                write(node)
        for node in statements if in_place else ():
            write(node)
        self.passed = max(self.passed, len(passed))
        if len(stages) == 1:
            return stages[0]
        calls = (self._define(f"stage{first}_{i}", "noinline=True", self._shared, s) for i, s in enumerate(stages))
        return [line for call in calls for line in (call, "tl.debug_barrier()")]

    def kernel(self, arrays: Sequence[str], numbers: Sequence[str], body: Sequence[str], helpers: str = "") -> Any:
        self._define("kernel", f"do_not_specialize={['count', *numbers]}", [*arrays, *numbers], body)
        return load_source(
            "\n\n".join(["import triton\nimport triton.language as tl", helpers, *self._functions])
        ).kernel

    def _define(self, name: str, options: str, arguments: Sequence[str], body: Sequence[str]) -> str:
        call = f"{name}({', '.join(['count', 'parameters', 'scratch', *arguments])})"
        self._functions.append("\n".join([f"@triton.jit({options})", f"def {call}:", *indented([*_START, *body]), ""]))
        return call


def launch(function: Any, count: int, parameters: Tensor, scratch: Tensor, *arguments: Tensor | int) -> None:
    # An empty tensor has no address to pass, and Triton launches on the current device.
    given = (parameters.contiguous(), scratch, *arguments)
    passed = [a.new_empty(1) if isinstance(a, Tensor) and not a.numel() else a for a in given]
    if count:
        with torch.cuda.device(scratch.device) if scratch.is_cuda else contextlib.nullcontext():
            function[(-(-count // BLOCK),)](count, *passed)
