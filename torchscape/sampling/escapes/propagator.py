"""Moves walkers that record only which state they are in."""

import functools
import struct
import zlib
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.kernels.torch_walk import compile_walk
from torchscape.kernels.walk import Batch, Observables, Segment
from torchscape.sampling.observables import LOST, MOVED, PREVIOUS, STATE, transitions_of
from torchscape.sampling.steps import Sampler
from torchscape.sampling.together import launch


@functools.lru_cache(maxsize=64)
def _observables(sampler: Sampler) -> tuple[Observables, list[float]]:
    return transitions_of(sampler.integrator.model, sampler.cores, sampler.extinctions)


def seed_of(*names: float) -> int:
    """A stream of random numbers for each combination of names."""
    return zlib.crc32(struct.pack(f"<{len(names)}d", *names))


class Propagator:
    """Walkers are looked at every `interval`, which is `stride` steps. Each call draws fresh noise."""

    def __init__(
        self, sampler: Sampler, eps: float, interval: float, stride: int, dtype: torch.dtype, names: Sequence[float]
    ) -> None:
        self.sampler, self.interval, self._stride, self._steps = sampler, interval, stride, 0
        observables, numbers = _observables(sampler)
        self._program = sampler.integrator.program(observables, dtype)
        self._walk, self._stream = compile_walk(self._program, sampler.device), seed_of(eps, interval, stride, *names)
        values = [*sampler.integrator.parameters(eps, interval / stride), interval, *numbers]
        self._parameters = torch.tensor(values, dtype=torch.float64, device=sampler.device)
        self._speed = sampler.speed(eps, interval / stride, dtype)
        self.generator = torch.Generator().manual_seed(sampler.seed ^ self._stream)

    def seconds(self, walkers: int, samples: float) -> float:
        """Nominal, as all costs are."""
        return self._speed.seconds(walkers, samples * self._stride)

    def at_attractor(self, state: int, count: int) -> Tensor:
        """(N, count) starts, which spread round a cycle."""
        x = self.sampler.cores[state].orbit
        rows = torch.randint(len(x), (count,), generator=self.generator, device=x.device)
        return x[rows].T.to(self.sampler.device, self._program.dtype)

    def batch(self, x: Tensor, state: int | Tensor) -> Batch:
        """Walkers at x (N, W) that have last been in these states."""
        count, states = x.shape[1], len(self.sampler.cores)
        batch = Batch.blank(self._program, len(x), 1 + (states + 1) ** 2, 0, count, x.device)
        batch.x[:, :count], batch.x[:, count:] = x, x[:, :1]
        batch.memory[STATE, :count], batch.memory[PREVIOUS, :count] = state + 1, x[0]
        return batch

    def advance(self, batch: Batch, samples: int) -> None:
        segment = Segment(self.sampler.seed, self._stream, self._steps, self._stride, samples)
        launch(self._walk, batch, self._parameters, segment)
        self._steps += samples * self._stride

    def exits(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The walkers that have left their state, and the one that each reached first. Those lost get A."""
        moved, lost = batch.memory[MOVED, : batch.count], batch.memory[LOST, : batch.count]
        rows = (moved + lost).nonzero()[:, 0]
        return rows, torch.where(moved[rows] > 0, moved[rows].long() - 1, len(self.sampler.cores))
