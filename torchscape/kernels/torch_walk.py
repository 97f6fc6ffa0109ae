"""Walker programs as a loop of torch calls, for models written in Python, and the choice among the three kinds."""

import functools

import torch
from torch import Tensor

from torchscape.expressions.graph import VARIABLES, slot
from torchscape.kernels.philox import normals
from torchscape.kernels.program import Output, Program
from torchscape.kernels.select import backend, compile_program
from torchscape.kernels.walk import GROUPS, MEMORY, NOISE, Batch, Observables, Segment, Walk, WalkProgram


def compile_walk(program: WalkProgram, device: torch.device) -> Walk:
    return _compiled(program, device, backend(device))


@functools.lru_cache(maxsize=32)
def _compiled(program: WalkProgram, device: torch.device, kind: str) -> Walk:
    if kind == "torch" or not isinstance(program.step, tuple):
        return TorchWalk(program, device)
    if kind == "llvm":
        from torchscape.kernels.llvm.walk import CpuWalk

        return CpuWalk(program)
    from torchscape.kernels.triton.walk import TritonWalk

    return TritonWalk(program)


def noise_program(draws: int, dtype: torch.dtype = torch.float64) -> WalkProgram:
    """The walker whose position is its latest normals."""
    return WalkProgram(tuple(slot(NOISE, i) for i in range(draws)), draws, Observables(), dtype)


class TorchWalk:
    """It computes in double precision. Normals and samples still come from generated kernels where there are any."""

    def __init__(self, program: WalkProgram, device: torch.device) -> None:
        self._program, self._device = program, device
        self._noise = noise_program(program.draws)
        self._draw = None if backend(device) == "torch" else compile_walk(self._noise, device)
        self._kernels = functools.cache(self._compile)

    def _compile(self, size: int) -> tuple:
        program, observables = self._program, self._program.observables
        outputs = tuple(
            Output.vector(part, len(part)) for part in (observables.memory, observables.sums, observables.cells)
        )
        look = compile_program(Program({VARIABLES: size, MEMORY: len(observables.memory)}, outputs), self._device)
        if not isinstance(program.step, tuple):
            return program.step, look
        move = Program({VARIABLES: size, NOISE: program.draws}, (Output.vector(program.step, size),))
        kernel = compile_program(move, self._device)
        return lambda *inputs: kernel(*inputs)[0], look

    @torch.no_grad()
    def __call__(self, batch: Batch, parameters: Tensor, segment: Segment) -> None:
        count, draws = batch.count, self._program.draws
        move, look = self._kernels(len(batch.x))
        x, memory = (array[:, :count].T.double().contiguous() for array in (batch.x, batch.memory))
        walkers = torch.arange(batch.first, batch.first + count, device=self._device)
        rows = (walkers % GROUPS * batch.table.shape[1])[:, None]
        drawn = Batch.blank(self._noise, draws, 0, batch.first, count, self._device)
        for sample in range(segment.samples):
            for step in range(
                segment.first_step + sample * segment.stride, segment.first_step + (sample + 1) * segment.stride
            ):
                if self._draw:
                    self._draw(drawn, parameters, Segment(segment.seed, segment.stream, step, 1, 1))
                z = (
                    drawn.x[:, :count]
                    if self._draw
                    else normals(segment.seed, segment.stream, walkers, step * draws, draws)
                )
                x = move(parameters, x, z.T)
            memory, sums, cells = look(parameters, x, memory)
            batch.sums[:, :count] += sums.T
            places = (rows + cells.long().clamp(0, batch.table.shape[1] - 1)).flatten()
            batch.table.view(-1).index_add_(0, places, torch.ones_like(places))
        batch.x[:, :count], batch.memory[:, :count] = x.T, memory.T
