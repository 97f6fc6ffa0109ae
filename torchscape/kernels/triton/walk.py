"""Walker programs as Triton kernels, for CUDA.

A walker of a small model keeps its state in registers throughout. That of a large one stays in memory, so that its
step can be a table of terms.
"""

import math

from torch import Tensor

from torchscape.expressions.graph import PARAMETERS, VARIABLES, ordered, slot
from torchscape.kernels.philox import KEY_STEPS, MULTIPLIERS, ROUNDS
from torchscape.kernels.program import Sets
from torchscape.kernels.triton import source as sources
from torchscape.kernels.triton.source import Source, indented, load, store
from torchscape.kernels.triton.terms import Writes
from torchscape.kernels.walk import CLOCK, GROUPS, MEMORY, MOST_EVENTS, NOISE, Batch, Segment, WalkProgram

_ARRAYS = ("x", "m", "z", "c", "sums", "table")
_NUMBERS = ("columns", "cells", "walker", "seed", "stream", "first_step", "stride", "samples")
_NAMES = {VARIABLES: "x", MEMORY: "m", NOISE: "z", CLOCK: "c", PARAMETERS: "p"}
_SUMS, _CELLS = "sums", "cells"
_SPARE = 2  # rows on either side of the normals, for those of a call that belong to another step

_DRAW = f"""
@triton.jit
def draw(call, number, stream, seed, BLOCK: tl.constexpr):
    zero = tl.zeros([BLOCK], tl.int64)
    a, b = (zero + call).to(tl.uint32), ((zero + call) >> 32).to(tl.uint32)
    c, d = number.to(tl.uint32), (zero + stream).to(tl.uint32)
    first, second = (zero + seed).to(tl.uint32), ((zero + seed) >> 32).to(tl.uint32)
    left, right = tl.full([BLOCK], {MULTIPLIERS[0]}, tl.uint32), tl.full([BLOCK], {MULTIPLIERS[1]}, tl.uint32)
    for _ in tl.static_range({ROUNDS}):
        a, b, c, d = tl.umulhi(c, right) ^ b ^ first, c * right, tl.umulhi(a, left) ^ d ^ second, a * left
        first += tl.full([BLOCK], {KEY_STEPS[0]}, tl.uint32)
        second += tl.full([BLOCK], {KEY_STEPS[1]}, tl.uint32)
    return a, b, c, d


@triton.jit
def pair(size, turn):
    radius = tl.sqrt(-2.0 * tl.log((size.to(tl.float32) + 0.5) * {2**-32!r}))
    angle = turn.to(tl.int32, bitcast=True).to(tl.float32) * {2 * math.pi * 2**-32!r}
    return radius * tl.cos(angle), radius * tl.sin(angle)
"""


class _Printer:
    def __init__(self, program: WalkProgram) -> None:
        assert isinstance(program.step, tuple)
        self.program, self.step = program, program.step
        self.nodes = ordered([*program.step, *program.observables.roots])
        self.in_registers = len(self.nodes) <= sources.LONGEST_GRAPH
        self.source = Source(program.dtype, [*_ARRAYS, "columns", "cells", "walker"])

    def place(self, group: str, position: int | str) -> str:
        return f"{_NAMES[group]} + ({position} + {_SPARE * (group == NOISE)}) * columns.to(tl.int64) + row"

    def fetch(self, group: str, position: int | str) -> str:
        return self.source.parameter(position) if group == PARAMETERS else load(self.place(group, position))

    def read(self, group: str, position: int | str) -> str:
        return f"{_NAMES[group]}{position}" if self.in_registers else self.fetch(group, position)

    def write(self, group: str, position: int | str) -> str:
        if group == _SUMS:
            place = f"sums + {position} * columns.to(tl.int64) + row"
            return store(place).format(f"{load(place)} + {{0}}.to(tl.float64)")
        if group == _CELLS:
            cell = "tl.minimum(tl.maximum({0}.to(tl.int64), 0), cells - 1)"
            place = f"table + (walker + row) % {GROUPS} * cells + {cell}"
            return f'tl.atomic_add({place}, tl.full([BLOCK], 1, tl.int64), mask=live, sem="relaxed")'
        return f"{_NAMES[group]}{position} = {{0}}" if self.in_registers else store(self.place(group, position))

    def compute(self, writes: Writes) -> list[str]:
        return self.source.compute(writes, self.read, self.write, whole=self.in_registers)

    def normals(self) -> list[str]:
        """Where a step starts in the middle of a call, it takes the later words."""
        draws, dtype = self.program.draws, self.source.dtype
        lines, calls = [f"drawn = step * {draws}"], -(-draws // 4)
        if not self.in_registers:
            call = ["w0, w1, w2, w3 = draw((drawn >> 2) + call, number, stream, seed, BLOCK)"]
            call += ["z0, z1 = pair(w0, w1)", "z2, z3 = pair(w2, w3)"]
            call += [store(self.place(NOISE, f"4 * call + {i} - (drawn & 2)")).format(f"z{i}") for i in range(4)]
            return [*lines, f"for call in range({calls}):", *indented(call), "tl.debug_barrier()"]
        for number in range(calls):
            words = ", ".join(f"w{4 * number + i}" for i in range(4))
            lines.append(f"{words} = draw((drawn >> 2) + {number}, number, stream, seed, BLOCK)")
        for i in range(0, draws, 2):
            size, turn = (f"tl.where((drawn & 2) == 0, w{j}, w{j + 2})" if draws % 4 else f"w{j}" for j in (i, i + 1))
            lines.append(f"z{i}, z{i + 1} = pair({size}, {turn})")
        return [*lines, *(f"z{i} = z{i}.to({dtype})" for i in range(draws))]

    def stepping(self) -> list[str]:
        """With events, the step is repeated until the clock of every walker in the block has run out."""
        size, dtype = len(self.step) - self.program.events, self.source.dtype
        places = [slot(VARIABLES, i) for i in range(size)] + [slot(CLOCK, 0)] * self.program.events
        moving = self.compute(dict(zip(places, self.step, strict=True)))
        if not self.program.events:
            return [*self.normals(), *moving]
        uniforms = (f"((w{i}.to(tl.float32) + 0.5) * {2**-32!r}).to({dtype})" for i in range(4))
        turn = ["w0, w1, w2, w3 = draw(turn, number, stream, seed, BLOCK)"]
        turn += [self.write(NOISE, i).format(uniform) for i, uniform in enumerate(uniforms)]
        return [
            self.write(CLOCK, 0).format(f"live.to({dtype})"),
            f"turn = step * {MOST_EVENTS}",
            f"while tl.max(({self.read(CLOCK, 0)} > 0).to(tl.int32), 0) > 0:",
            *indented([*turn, *moving, "turn += 1"]),
        ]

    def looking(self) -> list[str]:
        observables = self.program.observables
        groups = {MEMORY: observables.memory, _SUMS: observables.sums, _CELLS: observables.cells}
        return self.compute({slot(group, i): value for group in groups for i, value in enumerate(groups[group])})

    def body(self) -> list[str]:
        state = [(VARIABLES, i) for i in range(len(self.step) - self.program.events)]
        state += [(MEMORY, i) for i in range(len(self.program.observables.memory))]
        shared = sorted(node.value for node in self.nodes if node.op == "input" and node.value[0] == PARAMETERS)
        steps = ["until = step + stride", "while step < until:", *indented([*self.stepping(), "step += 1"])]
        return [
            "number = walker + row",
            *(f"{self.read(*each)} = {self.fetch(*each)}" for each in shared + state if self.in_registers),
            "step = first_step.to(tl.int64)",
            "taken = step * 0",
            "while taken < samples:",
            *indented([*steps, *self.looking(), "taken += 1"]),
            *(store(self.place(*each)).format(self.read(*each)) for each in state if self.in_registers),
        ]


class TritonWalk:
    def __init__(self, program: WalkProgram) -> None:
        printer = _Printer(program)
        self.source, self._rows = printer.source, (0, 0) if printer.in_registers else (program.draws + 2 * _SPARE, 1)
        self.source.finish(_ARRAYS, _NUMBERS, printer.body(), _DRAW)

    def __call__(self, batch: Batch, parameters: Tensor | Sets, segment: Segment) -> None:
        columns, cells = batch.x.shape[1], batch.table.shape[1]
        noise, clock = (batch.x.new_empty((rows, columns)) for rows in self._rows)
        arrays = batch.x, batch.memory, noise, clock, batch.sums, batch.table
        numbers = batch.first, segment.seed, segment.stream, segment.first_step, segment.stride, segment.samples
        self.source.launch(batch.count, parameters, *arrays, columns, cells, *numbers)
