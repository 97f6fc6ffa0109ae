"""Walker programs as Triton kernels, for CUDA: one walker to a thread, with its state in registers throughout."""

import contextlib
import math

import torch
from torch import Tensor

from torchscape.expressions.graph import PARAMETERS, VARIABLES, ordered
from torchscape.kernels.philox import KEY_STEPS, MULTIPLIERS, ROUNDS
from torchscape.kernels.triton.printer import load_source, print_graph
from torchscape.kernels.walk import CLOCK, GROUPS, MEMORY, MOST_EVENTS, NOISE, Batch, Segment, WalkProgram

BLOCK = 128
_NUMBERS = ("count", "columns", "cells", "walker", "seed", "stream", "first_step", "stride", "samples")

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


def _noise(draws: int, dtype: str) -> list[str]:
    """Statements that set z0, z1, ... Where a step starts in the middle of a call, it takes the later words."""
    lines = [f"drawn = step * {draws}"]
    for call in range(-(-draws // 4)):
        words = ", ".join(f"w{4 * call + i}" for i in range(4))
        lines.append(f"{words} = draw((drawn >> 2) + {call}, number, stream, seed, BLOCK)")
    for i in range(0, draws, 2):
        size, turn = (f"tl.where((drawn & 2) == 0, w{j}, w{j + 2})" if draws % 4 else f"w{j}" for j in (i, i + 1))
        lines.append(f"z{i}, z{i + 1} = pair({size}, {turn})")
    return [*lines, *(f"z{i} = z{i}.to({dtype})" for i in range(draws))]


def _events(moving: list[str], clock: str, dtype: str) -> list[str]:
    """Statements that repeat a step until the clock of every walker in the block has run out."""
    turn = [
        "w0, w1, w2, w3 = draw(turn, number, stream, seed, BLOCK)",
        *(f"z{i} = ((w{i}.to(tl.float32) + 0.5) * {2**-32!r}).to({dtype})" for i in range(4)),
        *moving,
        f"c0 = {clock}",
        "turn += 1",
    ]
    return [
        f"c0 = live.to({dtype})",
        f"turn = step * {MOST_EVENTS}",
        "while tl.max((c0 > 0).to(tl.int32), 0) > 0:",
        *(f"    {line}" for line in turn),
    ]


def _source(program: WalkProgram) -> str:
    assert isinstance(program.step, tuple)
    dtype, observables = "tl.float32" if program.dtype == torch.float32 else "tl.float64", program.observables
    prefixes = {VARIABLES: "x", MEMORY: "m", NOISE: "z", PARAMETERS: "p", CLOCK: "c"}

    def read(group: str, position: int) -> str:
        return f"{prefixes[group]}{position}"

    inputs = sorted(node.value for node in ordered([*program.step, *observables.roots]) if node.op == "input")
    state = [(f"x{i}", f"x + {i} * columns + column") for i in range(len(program.step) - program.events)]
    state += [(f"m{i}", f"memory + {i} * columns + column") for i in range(len(observables.memory))]
    moving, moved = print_graph(program.step, read, dtype)
    # Names of the two graphs must differ, or Triton would carry them round the inner loop.
    looking, seen = ([line.replace("v", "u") for line in part] for part in print_graph(observables.roots, read, dtype))
    sums, cells = seen[len(observables.memory) :][: len(observables.sums)], seen[len(seen) - len(observables.cells) :]
    for i, name in enumerate(sums):
        place = f"sums + {i} * columns + column"
        looking.append(f"tl.store({place}, tl.load({place}, mask=live) + {name}.to(tl.float64), mask=live)")
    for name in cells:
        cell = f"tl.minimum(tl.maximum({name}.to(tl.int64), 0), cells - 1)"
        looking.append(f'tl.atomic_add(counts + {cell}, tl.full([BLOCK], 1, tl.int64), mask=live, sem="relaxed")')
    moving += [f"x{i} = {name}" for i, name in enumerate(moved[: len(moved) - program.events])]
    stepping = _events(moving, moved[-1], dtype) if program.events else [*_noise(program.draws, dtype), *moving]
    body = [
        "column = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)",
        "live = column < count",
        "columns = columns.to(tl.int64)",
        "number = walker + column",
        f"counts = table + number % {GROUPS} * cells",
        *(
            f"p{i} = tl.broadcast_to(tl.load(parameters + {i}).to({dtype}), [BLOCK])"
            for group, i in inputs
            if group == PARAMETERS
        ),
        *(f"{name} = tl.load({place}, mask=live, other=0.0)" for name, place in state),
        "step = first_step.to(tl.int64)",
        "taken = step * 0",
        "while taken < samples:",
        "    until = step + stride",
        "    while step < until:",
        *(f"        {line}" for line in stepping),
        "        step += 1",
        *(f"    {line}" for line in looking),
        *(f"    m{i} = {name}" for i, name in enumerate(seen[: len(observables.memory)])),
        "    taken += 1",
        *(f"tl.store({place}, {name}, mask=live)" for name, place in state),
    ]
    return (
        f"import triton\nimport triton.language as tl\n\n{_DRAW}\n\n@triton.jit(do_not_specialize={list(_NUMBERS)})\n"
        f"def kernel(parameters, x, memory, sums, table, {', '.join(_NUMBERS)}, BLOCK: tl.constexpr):\n"
        + "".join(f"    {line}\n" for line in body)
    )


class TritonWalk:
    def __init__(self, program: WalkProgram) -> None:
        self.function = load_source(_source(program)).kernel

    def __call__(self, batch: Batch, parameters: Tensor, segment: Segment) -> None:
        # An empty tensor has no address to pass, and Triton launches on the current device.
        arrays = [
            array if array.numel() else array.new_zeros(1)
            for array in (parameters, batch.x, batch.memory, batch.sums, batch.table)
        ]
        shape = batch.count, batch.x.shape[1], batch.table.shape[1]
        numbers = *shape, batch.first, segment.seed, segment.stream, segment.first_step, segment.stride, segment.samples
        if batch.count:
            with torch.cuda.device(batch.x.device) if batch.x.is_cuda else contextlib.nullcontext():
                self.function[(-(-batch.count // BLOCK),)](*arrays, *numbers, BLOCK=BLOCK)
