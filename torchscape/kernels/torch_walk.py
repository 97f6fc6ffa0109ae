"""Walker programs as a loop of torch calls, for models written in Python, and the choice among the three kinds."""

import functools

import torch
from torch import Tensor

from torchscape.expressions.graph import VARIABLES, slot
from torchscape.kernels.philox import normals, uniforms
from torchscape.kernels.program import Output, Program, Sets
from torchscape.kernels.select import TARGETS, backend, compile_program
from torchscape.kernels.walk import (
    CLOCK,
    GROUPS,
    MEMORY,
    MOST_EVENTS,
    NOISE,
    Batch,
    Observables,
    Segment,
    Walk,
    WalkProgram,
)


def compile_walk(program: WalkProgram, device: torch.device) -> Walk:
    """A call returns when its steps are done. A GPU only queues them, and the caller's clock would run ahead."""
    walk = _compiled(program, device, backend(device))

    def waited(batch: Batch, parameters: Tensor | Sets, segment: Segment) -> None:
        walk(batch, parameters, segment)
        torch.cuda.synchronize(device)

    return waited if device.type == "cuda" else walk


@functools.lru_cache(maxsize=32)
def _compiled(program: WalkProgram, device: torch.device, kind: str) -> Walk:
    target = TARGETS.get(kind)
    return target.walk(program) if target and isinstance(program.step, tuple) else TorchWalk(program, device)


def noise_program(draws: int, dtype: torch.dtype = torch.float64) -> WalkProgram:
    """The walker whose position is its latest normals."""
    return WalkProgram(tuple(slot(NOISE, i) for i in range(draws)), draws, Observables(), dtype)


class TorchWalk:
    """It computes in double precision. Normals and samples still come from generated kernels where there are any."""

    def __init__(self, program: WalkProgram, device: torch.device) -> None:
        self._program, self._device = program, device
        self._noise = noise_program(program.draws)
        self._draw = None if backend(device) == "torch" else _compiled(self._noise, device, backend(device))
        self._kernels = functools.cache(self._compile)

    def _compile(self, size: int) -> tuple:
        program, observables = self._program, self._program.observables
        outputs = tuple(
            Output.vector(part, len(part)) for part in (observables.memory, observables.sums, observables.cells)
        )
        look = compile_program(Program({VARIABLES: size, MEMORY: len(observables.memory)}, outputs), self._device)
        if not isinstance(program.step, tuple):
            return program.step, look
        inputs = {VARIABLES: size, NOISE: program.draws} | ({CLOCK: 1} if program.events else {})
        kernel = compile_program(Program(inputs, (Output.vector(program.step, len(program.step)),)), self._device)
        return lambda *inputs: kernel(*inputs)[0], look

    @torch.no_grad()
    def __call__(self, batch: Batch, parameters: Tensor | Sets, segment: Segment) -> None:
        count, draws = batch.count, self._program.draws
        move, look = self._kernels(len(batch.x))
        x, memory = (array[:, :count].T.double().contiguous() for array in (batch.x, batch.memory))
        walkers = torch.arange(batch.first, batch.first + count, device=self._device)
        rows = (walkers % GROUPS * batch.table.shape[1])[:, None]
        drawn = Batch.blank(self._noise, draws, 0, batch.first, count, self._device)
        seed, stream = segment.seed, segment.stream

        def stepped(x: Tensor, step: int) -> Tensor:
            if self._program.events:
                clock, turn = x.new_ones((count, 1)), step * MOST_EVENTS
                while (clock > 0).any():
                    moved = move(parameters, x, uniforms(seed, stream, walkers, turn).T, clock)
                    x, clock, turn = moved[:, :-1], moved[:, -1:], turn + 1
                return x
            if self._draw:
                self._draw(drawn, parameters, Segment(seed, stream, step, 1, 1))
            z = drawn.x[:, :count] if self._draw else normals(seed, stream, walkers, step * draws, draws)
            return move(parameters, x, z.T)

        for sample in range(segment.samples):
            for step in range(segment.stride):
                x = stepped(x, segment.first_step + sample * segment.stride + step)
            memory, sums, cells = look(parameters, x, memory)
            batch.sums[:, :count] += sums.T
            places = (rows + cells.long().clamp(0, batch.table.shape[1] - 1)).flatten()
            batch.table.view(-1).index_add_(0, places, torch.ones_like(places))
        batch.x[:, :count], batch.memory[:, :count] = x.T, memory.T
