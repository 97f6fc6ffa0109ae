"""The source of a Triton kernel with one point, walker or chain to a thread, and its launch.

Triton takes over a millisecond for each statement, and more in a long function. So only a short graph is written
out. A long one becomes a loop over a table of terms, which pass values through scratch memory.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchscape.expressions.graph import PARAMETERS, Expr, ordered, slot
from torchscape.kernels.lowering import lower
from torchscape.kernels.program import Sets
from torchscape.kernels.triton.printer import load_source, print_node
from torchscape.kernels.triton.terms import NUMBERS, SCRATCH, Writes, in_order, terms_of

BLOCK = 128  # the threads of four warps, so each row stays with one thread and can read back what it has stored
LONGEST_GRAPH = 600  # nodes that are written out
_SHAPE_NODES = 800
_OWN = ("parameters", "owner", "terms", "scratch")
_SIZES = ("count", "width")  # the rows, and the parameters of a set; that is zero where all rows have the first
_START = [
    f"BLOCK: tl.constexpr = {BLOCK}",
    "row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)",
    "live, total = row < count, count.to(tl.int64)",
    "own = parameters + tl.load(owner + row, mask=row < count * tl.minimum(width, 1), other=0) * width",
]

# From a group and a position: the source of an input, or the statement that takes a result, with {0} for its name.
Access = Callable[[str, int | str], str]


def load(place: str) -> str:
    return f"tl.load({place}, mask=live, other=0.0)"


def store(place: str) -> str:
    return f"tl.store({place}, {{0}}, mask=live)"


def indented(lines: Sequence[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _choice(cases: Sequence[list[str]], first: int = 0) -> list[str]:
    """Runs the case whose number is `kind`."""
    if not (half := len(cases) // 2):
        return cases[0]
    below, above = _choice(cases[:half], first), _choice(cases[half:], first + half)
    return [f"if kind < {first + half}:", *indented(below), "else:", *indented(above)]


class Source:
    """Statements see `count`, `parameters` and their thread's `row`, which is `live` if below `total`.

    Those that may become a function of their own see only the names in `shared` besides.
    """

    def __init__(self, dtype: torch.dtype, shared: Sequence[str]) -> None:
        self.dtype, self._dtype, self._shared = str(dtype).replace("torch", "tl"), dtype, shared
        self._functions: list[str] = []
        self._table: list[int] = []
        self._values = self._scratch_rows = 0
        self._table_on = functools.cache(lambda device: torch.tensor(self._table, dtype=torch.int64, device=device))

    def parameter(self, position: int | str) -> str:
        return f"tl.load(own + {position}).to({self.dtype})"

    def compute(self, writes: Writes, read: Access, write: Access, *, whole: bool = False) -> list[str]:
        """Statements that compute and write values. A `whole` graph is written out, and may use any name."""
        lowered = dict(zip(writes, lower(list(writes.values())), strict=True))
        if whole or len(ordered(lowered.values())) + len(writes) <= LONGEST_GRAPH:
            return self._written_out(lowered, read, write)
        first, cases = len(self._table), dict[tuple[str, Expr], tuple[int, list[str]]]()
        for term in terms_of(writes, _SHAPE_NODES):
            if (key := (term.group, term.shape)) not in cases:
                cases[key] = len(cases), [*self._case(*key, read, write), f"at += {1 + len(term.positions)}"]
            self._table += [cases[key][0], *term.positions]
            if term.group == SCRATCH:
                self._scratch_rows = max(self._scratch_rows, term.positions[0] + 1)
        turn = ["kind = tl.load(terms + at)", *_choice([lines for _, lines in cases.values()])]
        loop = [f"at = total * 0 + {first}", f"while at < {len(self._table)}:", *indented(turn)]
        return [self._define(f"terms{first}", "noinline=True", self._shared, loop)]

    def finish(self, arrays: Sequence[str], numbers: Sequence[str], body: Sequence[str], helpers: str = "") -> None:
        """Define the kernel, whose own arguments are the arrays and then the numbers."""
        # Or it would be compiled again for each way in which these happen to be divisible.
        options = f"do_not_specialize={[*_SIZES, *numbers]}, do_not_specialize_on_alignment={[*_OWN, *arrays]}"
        self._define("kernel", options, [*arrays, *numbers], body)
        text = "\n\n".join(["import triton\nimport triton.language as tl", helpers, *self._functions])
        self.function: Any = load_source(text).kernel

    def launch(self, count: int, parameters: Tensor | Sets, *arguments: Tensor | int) -> None:
        values, owner = Sets.of(parameters)
        device, table = values.device, self._table_on(values.device)
        scratch = values.new_empty(self._scratch_rows * count, dtype=self._dtype)
        sets = (0, values, table) if owner is None else (values.shape[1], values, owner)
        given = (*sets, table, scratch, *arguments)
        # An empty tensor has no address to pass, and Triton launches on the current device.
        passed = [a.new_empty(1) if isinstance(a, Tensor) and not a.numel() else a for a in given]
        if count:
            with torch.cuda.device(device) if values.is_cuda else contextlib.nullcontext():
                self.function[(-(-count // BLOCK),)](count, *passed)

    def _written_out(self, writes: Writes, read: Access, write: Access) -> list[str]:
        names: dict[Expr, str] = {}
        lines = []
        for place, node in in_order(writes):
            if place:
                lines.append(write(*place.value).format(names[node]))
            else:
                names[node], self._values = f"v{self._values}", self._values + 1
                lines.append(f"{names[node]} = {print_node(node, [names[a] for a in node.args], read, self.dtype)}")
        return lines

    def _case(self, group: str, shape: Expr, read: Access, write: Access) -> list[str]:
        """Runs the term that starts `at` a place in the table."""

        def position(entry: int | str) -> str:
            return f"tl.load(terms + at + {int(entry) + 1})"

        def scratch(entry: int | str) -> str:
            return f"scratch + {position(entry)} * total + row"

        def fetch(group: str, entry: int | str) -> str:
            if group == NUMBERS:
                return self._broadcast(f"{position(entry)}.to(tl.float64, bitcast=True)")
            if group == PARAMETERS:
                return self.parameter(position(entry))
            return load(scratch(entry)) if group == SCRATCH else read(group, position(entry))

        def put(group: str, entry: int | str) -> str:
            return store(scratch(entry)) if group == SCRATCH else write(group, position(entry))

        return self._written_out({slot(group, 0): lower([shape])[0]}, fetch, put)

    def _broadcast(self, number: str) -> str:
        return f"tl.broadcast_to({number}.to({self.dtype}), [BLOCK])"

    def _define(self, name: str, options: str, arguments: Sequence[str], body: Sequence[str]) -> str:
        call = f"{name}({', '.join([*_SIZES, *_OWN, *arguments])})"
        self._functions.append("\n".join([f"@triton.jit({options})", f"def {call}:", *indented([*_START, *body]), ""]))
        return call
