"""A simulation with every choice made, so that any range of its walkers can run anywhere."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.sampling.cores import Core
from torchscape.sampling.integrator import Integrator

_MOST_SAMPLES = 2**23  # a walker counts its samples in single precision


@dataclass(frozen=True)
class Schedule:
    """The schedule at one noise strength: `lead` steps, then `samples` times `stride` steps and a sample."""

    eps: float
    dt: float
    lead: int
    stride: int
    samples: int
    skipped: int  # how many of the samples fall in the burn-in
    step_bias: float = math.nan
    step_bias_error: float = math.nan

    @classmethod
    def of(cls, eps: float, dt: float, time: float, burn_in: float, interval: float) -> Schedule:
        """The step shrinks just enough to divide the time. Samples are about `interval` apart."""
        steps = max(1, math.ceil(time / dt * (1 - 1e-9)))
        dt = dt if math.isclose(steps * dt, time, rel_tol=1e-9) else time / steps
        stride = max(1, min(round(interval / dt), steps // 16), -(-steps // _MOST_SAMPLES))
        samples, lead = divmod(steps, stride)
        skipped = min(samples - 1, max(0, math.ceil((burn_in / dt - lead) / stride - 1e-9)))
        return cls(eps, dt, lead, stride, samples, skipped)

    def halved(self) -> Schedule:
        """The same samples, with twice the steps between them."""
        return Schedule(self.eps, self.dt / 2, 2 * self.lead, 2 * self.stride, self.samples, self.skipped)

    @property
    def steps(self) -> int:
        return self.lead + self.stride * self.samples

    @property
    def burn_in(self) -> float:
        return (self.lead + self.stride * self.skipped) * self.dt


@dataclass(frozen=True)
class Binning:
    """The bins of a histogram."""

    axes: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    bins: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.bins,) * len(self.axes)

    def edges(self, device: torch.device) -> Tensor:
        spans = zip(self.low, self.high, strict=True)
        return torch.stack([torch.linspace(*span, self.bins + 1, dtype=torch.float64, device=device) for span in spans])


@dataclass(frozen=True)
class Protocol:
    """All that is needed to read a tally. It holds no code.

    A row of the table of counts starts with a cell for lost walkers. Then each grid has its bins and a cell for
    samples beyond them. Last come the pairs (state at the previous sample, state now), with 0 for none yet.
    """

    interpretation: str
    scheme: str
    variables: tuple[str, ...]
    walkers: int
    seed: int
    levels: tuple[Schedule, ...]
    centre: tuple[float, ...]  # moments are summed about it
    grids: tuple[Binning, ...] = ()
    states: tuple[str, ...] = ()
    curl: str = ""
    notes: tuple[str, ...] = ()
    floored: tuple[int, ...] = ()  # the variables whose range starts at zero, though walkers may pass it

    def first_cell(self, grid: int) -> int:
        return 1 + sum(math.prod(each.shape) + 1 for each in self.grids[:grid])

    @property
    def cells(self) -> int:
        return self.first_cell(len(self.grids)) + (len(self.states) + 1) ** 2

    def bins(self, counts: Tensor, grid: int) -> Tensor:
        """A grid's part of rows (..., cells), as (..., *shape)."""
        return counts[..., self.first_cell(grid) : self.first_cell(grid + 1) - 1].unflatten(-1, self.grids[grid].shape)

    def pairs(self, counts: Tensor) -> Tensor:
        """(..., A, A): how often a walker in state i was in state j at the next sample."""
        return counts[..., self.first_cell(len(self.grids)) :].unflatten(-1, (len(self.states) + 1,) * 2)[..., 1:, 1:]


@dataclass(frozen=True, eq=False)
class Plan:
    protocol: Protocol
    integrator: Integrator
    start: Tensor  # (P, N) on the CPU; walker w starts at row w % P
    dtype: torch.dtype
    device: torch.device  # where it runs unless told otherwise
    cores: tuple[Core, ...] = ()  # those of `protocol.states`
    stream: int = 0  # plans with different streams have independent noise
    doubled: bool = False  # each step uses the normals of two
    home: torch.device = CPU  # where `simulate` returns its results

    @property
    def walkers(self) -> int:
        return self.protocol.walkers
