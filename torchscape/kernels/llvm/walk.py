"""Walker programs as vectorised, threaded CPU kernels.

A block of walkers, one to a lane, runs a whole segment before the next block starts, so its state stays in the cache.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscape.common.cores import cores
from torchscape.expressions.graph import PARAMETERS, VARIABLES, Expr, ordered, slot
from torchscape.kernels.llvm.math import SinglePrinter, print_draw
from torchscape.kernels.llvm.printer import VectorPrinter
from torchscape.kernels.llvm.runtime import aligned_bytes, in_threads, set_function
from torchscape.kernels.philox import round_keys
from torchscape.kernels.program import Sets
from torchscape.kernels.walk import CLOCK, GROUPS, MEMORY, MOST_EVENTS, NOISE, WIDEST_BLOCK, Batch, Segment, WalkProgram

# Wide blocks hide latency, until their scratch array outgrows the first cache.
_MOST_NODES_FOR_WIDE_BLOCKS = 400
_OPERATIONS_PER_THREAD = 2_000_000
_USUAL_TURNS = 50  # of a step of events
_NUMBERS = ("columns", "cells", "walker", "stream", "first_step", "stride", "samples")
_ARRAYS = ("scratch", "keys", "x", "memory", "sums", "table")
_ARGUMENTS = [*(f"ptr %{name}" for name in _ARRAYS), *(f"i64 %{name}" for name in _NUMBERS)]


class _Moves:
    """Straight-line moves between the scratch array and the rows of a batch, at the block that starts at `%first`."""

    def __init__(self, printer: VectorPrinter) -> None:
        self.printer, self.lines, self._names = printer, list[str](), 0

    def emit(self, instruction: str) -> str:
        self._names += 1
        self.lines.append(f"%m{self._names} = {instruction}")
        return f"%m{self._names}"

    def take(self) -> str:
        text, self.lines = "\n".join(self.lines), []
        return text

    def held(self, node: Expr) -> str:
        return self.emit(f"getelementptr {self.printer.vector}, ptr %scratch, i64 {self.printer.slot(node)}")

    def row(self, array: str, number: int, scalar: str) -> str:
        position = self.emit(f"add i64 %first, {self.emit(f'mul i64 %columns, {number}')}")
        return self.emit(f"getelementptr {scalar}, ptr %{array}, i64 {position}")

    def load(self, place: str) -> str:
        return self.emit(f"load {self.printer.vector}, ptr {place}, align 4")

    def store(self, value: str, place: str) -> None:
        self.lines.append(f"store {self.printer.vector} {value}, ptr {place}, align 4")

    def assign(self, targets: Sequence[Expr], sources: Sequence[Expr]) -> str:
        # A source that is itself a target must be read before anything is written.
        early = {source: self.load(self.held(source)) for source in sources if source in targets}
        for target, source in zip(targets, sources, strict=True):
            self.store(early.get(source) or self.load(self.held(source)), self.held(target))
        return self.take()

    def exchange(self, array: str, nodes: Sequence[Expr], *, inwards: bool) -> str:
        for number, node in enumerate(nodes):
            places = self.row(array, number, self.printer.scalar), self.held(node)
            self.store(self.load(places[not inwards]), places[inwards])
        return self.take()

    def accumulate(self, nodes: Sequence[Expr]) -> str:
        wide = f"<{self.printer.lanes} x double>"
        for number, node in enumerate(nodes):
            value, place = self.load(self.held(node)), self.row("sums", number, "double")
            value = (
                value
                if self.printer.scalar == "double"
                else self.emit(f"fpext {self.printer.vector} {value} to {wide}")
            )
            total = self.emit(f"fadd {wide} {value}, {self.emit(f'load {wide}, ptr {place}, align 8')}")
            self.lines.append(f"store {wide} {total}, ptr {place}, align 8")
        return self.take()

    def count(self, nodes: Sequence[Expr]) -> str:
        """Add one to the table for the walker in `%lane`. A cell out of range counts as the last."""
        scalar = self.printer.scalar
        for node in nodes:
            value = self.emit(
                f"load {scalar}, ptr {self.emit(f'getelementptr {scalar}, ptr {self.held(node)}, i64 %lane')}"
            )
            cell = self.emit(f"freeze i64 {self.emit(f'fptosi {scalar} {value} to i64')}")
            cell = self.emit(f"call i64 @llvm.umin.i64(i64 {cell}, i64 %last_cell)")
            place = self.emit(f"getelementptr i64, ptr %counts, i64 {cell}")
            self.lines.append(
                f"store i64 {self.emit('add i64 1, ' + self.emit(f'load i64, ptr {place}'))}, ptr {place}"
            )
        return self.take()


def _fixed_step(moves: _Moves, x: list[Expr], step: list[Expr], noise: list[Expr]) -> str:
    """The blocks from `refill` to `move`, which take one step."""
    draws, vector = len(noise) - 2, moves.printer.vector
    return f"""
    refill:
      {moves.assign(noise[:2], noise[draws:]) if draws % 4 else ""}
      %spare = and i64 %drawn, 2
      %fresh = add i64 %drawn, %spare
      br label %calls
    calls:
      %position = phi i64 [%fresh, %refill], [%next_position, %call]
      %short = icmp ult i64 %position, %needed
      br i1 %short, label %call, label %move
    call:
      %offset = sub i64 %position, %drawn
      %out = getelementptr {vector}, ptr %scratch, i64 %offset
      %counter = lshr i64 %position, 2
      call void @draw(ptr %out, ptr %keys, i64 %counter, i64 %number, i64 %stream)
      %next_position = add i64 %position, 4
      br label %calls
    move:
      call void @step(ptr %scratch)
      {moves.assign(x, step)}
      br label %steps"""


def _event_loop(moves: _Moves, x: list[Expr], step: list[Expr]) -> str:
    """The same blocks, for a step that is repeated until every lane's clock has run out."""
    clock, vector, lanes = slot(CLOCK, 0), moves.printer.vector, moves.printer.lanes
    place = moves.held(clock)
    moves.store(moves.printer.number(1), place)
    return f"""
    refill:
      {moves.take()}
      %first_turn = mul i64 %drawn, {MOST_EVENTS // 4}
      br label %event
    event:
      %turn = phi i64 [%first_turn, %refill], [%next_turn, %event]
      call void @draw(ptr %scratch, ptr %keys, i64 %turn, i64 %number, i64 %stream)
      call void @step(ptr %scratch)
      {moves.assign([*x, clock], step)}
      %clocks = load {vector}, ptr {place}, align 4
      %running = fcmp ogt {vector} %clocks, zeroinitializer
      %bits = bitcast <{lanes} x i1> %running to i{lanes}
      %again = icmp ne i{lanes} %bits, 0
      %next_turn = add i64 %turn, 1
      br i1 %again, label %event, label %move
    move:
      br label %steps"""


def _print_module(program: WalkProgram) -> tuple[str, VectorPrinter, int]:
    """The IR of `@walk`, its printer, and about how many operations a step takes."""
    assert isinstance(program.step, tuple)
    single, draws = program.dtype == torch.float32, program.draws
    operations = len(ordered(program.step))
    lanes = (WIDEST_BLOCK if operations < _MOST_NODES_FOR_WIDE_BLOCKS else WIDEST_BLOCK // 2) // (1 if single else 2)
    printer = SinglePrinter(lanes) if single else VectorPrinter("double", lanes, "contract")
    step, observables = map(printer.prepared, (program.step, program.observables.roots))
    # The normals come first in the scratch array, with room for two that a call makes ahead of the next step.
    noise = [slot(NOISE, i) for i in range(draws + 2)]
    for node in noise:
        printer.slot(node)
    printer.print_graph("step", step, hot=True)
    printer.print_graph("observables", observables)
    print_draw(printer, uniform=program.events)
    x = [slot(VARIABLES, i) for i in range(len(step) - program.events)]
    memory = [slot(MEMORY, i) for i in range(len(program.observables.memory))]
    sums_end = len(memory) + len(program.observables.sums)
    moves, vector = _Moves(printer), printer.vector
    inputs = (node.value for node in ordered([*step, *observables]) if node.op == "input")
    printer.read_parameters("parameters", [position for group, position in inputs if group == PARAMETERS])
    driver = f"""
    declare i64 @llvm.umin.i64(i64, i64)
    define void @walk(i64 %begin, i64 %end, ptr %parameters, {", ".join(_ARGUMENTS)}) nounwind {{
    entry:
      call void @parameters(ptr %scratch, ptr %parameters)
      call void @step.setup(ptr %scratch)
      call void @observables.setup(ptr %scratch)
      %last_cell = sub i64 %cells, 1
      %first_draw = mul i64 %first_step, {draws}
      %segment_draws = mul i64 %stride, {draws}
      br label %block
    block:
      %first = phi i64 [%begin, %entry], [%next_block, %leave]
      %number = add i64 %walker, %first
      %first_group = urem i64 %number, {GROUPS}
      %left = sub i64 %end, %first
      %live = call i64 @llvm.umin.i64(i64 %left, i64 {lanes})
      {moves.exchange("x", x, inwards=True)}
      {moves.exchange("memory", memory, inwards=True)}
      %first_call = lshr i64 %first_draw, 2
      %ahead = getelementptr {vector}, ptr %scratch, i64 {draws - 2}
      {"call void @draw(ptr %ahead, ptr %keys, i64 %first_call, i64 %number, i64 %stream)" if draws % 4 else ""}
      br label %sample
    sample:
      %taken = phi i64 [0, %block], [%next_sample, %sampled]
      %from = phi i64 [%first_draw, %block], [%until, %sampled]
      %until = add i64 %from, %segment_draws
      br label %steps
    steps:
      %drawn = phi i64 [%from, %sample], [%needed, %move]
      %needed = add i64 %drawn, {draws}
      %moving = icmp ult i64 %drawn, %until
      br i1 %moving, label %refill, label %look
    {_event_loop(moves, x, step) if program.events else _fixed_step(moves, x, step, noise)}
    look:
      call void @observables(ptr %scratch)
      {moves.accumulate(observables[len(memory) : sums_end])}
      br label %tally
    tally:
      %lane = phi i64 [0, %look], [%next_lane, %tally]
      %group = phi i64 [%first_group, %look], [%next_group, %tally]
      %group_start = mul i64 %group, %cells
      %counts = getelementptr i64, ptr %table, i64 %group_start
      {moves.count(observables[sums_end:])}
      %following = add i64 %group, 1
      %wraps = icmp eq i64 %following, {GROUPS}
      %next_group = select i1 %wraps, i64 0, i64 %following
      %next_lane = add i64 %lane, 1
      %more_lanes = icmp ult i64 %next_lane, %live
      br i1 %more_lanes, label %tally, label %sampled
    sampled:
      {moves.assign(memory, observables[: len(memory)])}
      %next_sample = add i64 %taken, 1
      %more_samples = icmp ult i64 %next_sample, %samples
      br i1 %more_samples, label %sample, label %leave
    leave:
      {moves.exchange("x", x, inwards=False)}
      {moves.exchange("memory", memory, inwards=False)}
      %next_block = add i64 %first, {lanes}
      %more_blocks = icmp ult i64 %next_block, %end
      br i1 %more_blocks, label %block, label %done
    done:
      ret void
    }}"""
    return printer.text() + driver, printer, (operations + 40 * draws) * (_USUAL_TURNS if program.events else 1)


class CpuWalk:
    def __init__(self, program: WalkProgram) -> None:
        ir, printer, self._operations = _print_module(program)
        self._bytes = printer.bytes * printer.lanes * len(printer.slots)
        self._run = set_function(ir, "walk", _ARGUMENTS)

    def __call__(self, batch: Batch, parameters: Tensor | Sets, segment: Segment) -> None:
        keys = np.array(round_keys(segment.seed), dtype=np.int64)
        shape = batch.x.shape[1], batch.table.shape[1]
        schedule, tables = (segment.stream, segment.first_step, segment.stride, segment.samples), []

        def work(begin: int, end: int) -> None:
            scratch = aligned_bytes(self._bytes)
            table = np.zeros(batch.table.shape, dtype=np.int64) if begin else batch.table.numpy()
            arrays = [array.data_ptr() for array in (batch.x, batch.memory, batch.sums)]
            arrays = [scratch.ctypes.data, keys.ctypes.data, *arrays, table.ctypes.data]
            self._run(begin, end, Sets.of(parameters), *arrays, *shape, batch.first, *schedule)
            tables.extend([table] if begin else [])

        if batch.count and segment.samples:
            operations = batch.count * segment.stride * segment.samples * self._operations
            in_threads(work, batch.count, min(cores(), operations // _OPERATIONS_PER_THREAD), WIDEST_BLOCK)
        for table in tables:
            batch.table.numpy()[:] += table
