"""Batches of trajectories of the noise-free flow, which turn implicit when the model proves stiff."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.dynamics.box import LEAST_TRACE, Box
from torchscape.kernels.llvm.flow import HELD, STEP, TIME, UNTIL

_FOR_EVER = 1e90
_LONGEST_TURN = 0.1  # the share of a period by which one step may move an angle
_WORK_BETWEEN_LOOKS = 3e8  # operations, which bounds the wait for Ctrl-C and the time limit


class Trajectory(NamedTuple):
    t: Tensor  # (K,) rising
    x: Tensor  # (K, N)

    def then(self, later: Trajectory) -> Trajectory:
        """This trajectory and one that starts where it ends."""
        t = later.t[1:] + (self.t[-1] - later.t[0])
        return Trajectory(torch.cat([self.t, t]), torch.cat([self.x, later.x[1:]]))

    def part(self, first: int, end: int | None = None) -> Trajectory:
        return Trajectory(self.t[first:end], self.x[first:end])


class Integration:
    """Trajectories from the points x (M, N). `rows` says which are still followed; `x` and `t` hold only those.

    Args:
        until: (M,) the time at which each stops.
        watch: How many of the first ones keep their steps.
        paired: Whether rows 0 and 1, 2 and 3, ... take the same steps, so that they compare at equal times.
        floor: A factor on the size below which a variable's relative error is no longer controlled.
    """

    def __init__(
        self,
        box: Box,
        x: Tensor,
        tolerance: float,
        *,
        until: Tensor | None = None,
        watch: int = 0,
        paired: bool = False,
        floor: float | Tensor = 1.0,
    ) -> None:
        self.box, self.stiff, self.steps = box, False, 0
        self.rows = torch.arange(len(x), device=x.device)
        self._states = np.zeros((len(x), box.size + 4))
        self._states[:, : box.size], self._clock[:, UNTIL] = x.numpy(), _FOR_EVER if until is None else until.numpy()
        self._records = [[state[None, : box.size + 1].copy()] for state in self._states[:watch]]
        self._owner = np.zeros(len(x), dtype=np.int64) if box.owner is None else box.owner.numpy()
        columns = torch.broadcast_tensors(
            box.origin.masked_fill(box.traces, 0),
            (~box.angles).double(),
            (floor * box.floor).masked_fill(box.traces, LEAST_TRACE),
            box.period.new_tensor(0 if box.nonnegative else -np.inf),
            box.angles / (_LONGEST_TURN * box.scale),
            box.period,
        )
        scales = np.empty((len(box.flow.parameters), box.size, len(columns)))
        scales[0 if box.owner is None else self._owner] = torch.stack(columns, -1).numpy()
        self._options = {"tolerance": np.array([tolerance]), "scales": scales, "paired": int(paired)}
        self._options |= {"slab_count": len(box.slabs), "slabs": box.slabs.mT.numpy().copy()}

    def __len__(self) -> int:
        return len(self._states)

    @property
    def _clock(self) -> np.ndarray:
        return self._states[:, self.box.size :]

    @property
    def x(self) -> Tensor:
        return torch.from_numpy(self._states[:, : self.box.size])

    @property
    def t(self) -> Tensor:
        return torch.from_numpy(self._clock[:, TIME])

    @property
    def arrived(self) -> Tensor:
        """Whether each has reached its time, or is at rest to within rounding."""
        return torch.from_numpy(self._clock[:, TIME] >= self._clock[:, UNTIL])

    @property
    def stalled(self) -> Tensor:
        """Whether its steps have shrunk to nothing, as at a blow-up or where the drift ceases to be defined."""
        return torch.from_numpy(~(self._clock[:, STEP] > 1e-14 * self._clock[:, TIME] + 1e-99)) & ~self.arrived

    def keep(self, mask: Tensor) -> None:
        self.rows, self._states = self.rows[mask], self._states[mask.numpy()]

    def stretches(self, most: int, first: int = 16) -> Iterator[None]:
        """Advance by ever more steps, up to `most` in all, and pause between for the caller to drop trajectories."""
        flow = self.box.flow
        while len(self) and self.steps < most and not deadline.expired():
            self.stiff = self.stiff or (self.steps > 0 and flow.is_stiff(self._clock[:, HELD]))
            affordable = int(_WORK_BETWEEN_LOOKS / flow.work(len(self), self.stiff))
            steps = min(max(first, self.steps // 2), 2048, max(4, affordable), most - self.steps)
            watched = self.rows[self.rows < len(self._records)].tolist() if self._records else []
            owner = self._owner[self.rows.numpy()]
            self._states, record = flow.advance(self._states, steps, len(watched), self.stiff, owner, **self._options)
            for row, taken in zip(watched, record, strict=True):
                self._records[row].append(taken)
            self.steps += steps
            yield

    def trajectory(self, row: int) -> Trajectory:
        """The steps so far of a watched row, without those that failed."""
        record = np.concatenate(self._records[row])
        record = record[~np.isnan(record[:, -1])]
        record = record[np.diff(record[:, -1], prepend=-1) > 0]
        self._records[row] = [record]
        return Trajectory(torch.from_numpy(record[:, -1].copy()), torch.from_numpy(record[:, :-1].copy()))

    def finish(self, most: int | None = None) -> Tensor:
        """Each point at its own time; NaN where the flow blows up, is undefined, or takes too many steps."""
        end = torch.full_like(self.x, torch.nan)
        for _ in self.stretches(most or self.box.flow.patience, 32):
            arrived = self.arrived
            end[self.rows[arrived]] = self.x[arrived]
            over = arrived | self.stalled
            self.keep(~(over.view(-1, 2).all(1).repeat_interleave(2) if self._options["paired"] else over))
        return end


def advance(box: Box, x: Tensor, duration: Tensor, tolerance: float) -> Tensor:
    """Each of the points (M, N) after its own duration (M,), or NaN."""
    return Integration(box, x, tolerance, until=duration).finish()


def sample(box: Box, trajectory: Trajectory, times: Tensor, tolerance: float) -> Tensor:
    """The places (K, N) of an accurate trajectory at some times, each reached from the step before it."""
    before = torch.searchsorted(trajectory.t, times, right=True) - 1
    return advance(box, trajectory.x[before], times - trajectory.t[before], tolerance)


def filled(box: Box, trajectory: Trajectory, pieces: int) -> Trajectory:
    """The same trajectory with each step cut into pieces, by Hermite's cubic. For several, x is (K, M, N)."""
    t, x = trajectory
    h, chord, drift = t.diff(dim=0)[..., None], x.diff(dim=0), box.drift(x)
    early, late = h * drift[:-1] - chord, chord - h * drift[1:]
    # In a stiff model the drift magnifies small errors, and a straight line is then nearer the truth.
    trusted = (torch.maximum(box.length(early), box.length(late)) < box.length(chord))[..., None]
    early, late = early.where(trusted, 0), late.where(trusted, 0)
    shares = [piece / pieces for piece in range(pieces)]
    within = torch.stack([x[:-1] + s * (chord + (1 - s) * torch.lerp(early, late, s)) for s in shares], 1)
    times = torch.stack([t[:-1] + s * h[..., 0] for s in shares], 1)
    return Trajectory(torch.cat([times.flatten(0, 1), t[-1:]]), torch.cat([within.flatten(0, 1), x[-1:]]))


def linearised(box: Box, x: Tensor, duration: Tensor, unit: Tensor) -> Tensor:
    """The derivatives (M, N, N) of the ends of trajectories by their starts, with both measured in `unit`.

    The two sides of each difference take the same steps, so that it is smooth. Unlike the variational equation, it
    also sees what a jump in the drift does.
    """
    delta = 1e-4 * torch.minimum(unit, box.resolution(x))
    below = torch.minimum(delta, x.clamp_min(0)) if box.nonnegative else delta
    starts = torch.stack([x[:, None] - below.diag_embed(), x[:, None] + delta.diag_embed()], 2)
    until = duration.repeat_interleave(2 * box.size)
    ends = Integration(box, starts.flatten(0, 2), 1e-8, until=until, paired=True).finish().view_as(starts)
    return ((ends[:, :, 1] - ends[:, :, 0]) / unit * (unit / (delta + below))[..., None]).mT
