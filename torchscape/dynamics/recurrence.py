"""One trajectory as the integrator stepped through it, and the loops in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.dynamics.box import Box

_MOST_TURNS = 12  # near returns that one period may hold


class Trajectory(NamedTuple):
    t: Tensor  # (K,) rising
    x: Tensor  # (K, N)

    def then(self, later: Trajectory) -> Trajectory:
        """This trajectory and one that starts where it ends."""
        return Trajectory(
            torch.cat([self.t, later.t[1:] + (self.t[-1] - later.t[0])]), torch.cat([self.x, later.x[1:]])
        )

    def since(self, first: int) -> Trajectory:
        return Trajectory(self.t[first:], self.x[first:])


def trajectories_from(history: list[tuple[Tensor, Tensor, Tensor]]) -> list[Trajectory]:
    """Sort the (rows, t, x) of a batch's steps by row, leaving out the steps that failed."""
    if not history:
        return []
    rows, t, x = (torch.cat(part) for part in zip(*history, strict=True))
    order = rows.argsort(stable=True)
    rows, t = rows[order], t[order, 0]
    fresh = torch.cat([rows.new_ones(1, dtype=torch.bool), (rows.diff() > 0) | (t.diff() > 0)])
    counts = rows[fresh].bincount().tolist()
    return [Trajectory(*pair) for pair in zip(t[fresh].split(counts), x[order[fresh]].split(counts), strict=True)]


def within_steps(box: Box, trajectory: Trajectory, shares: Tensor) -> Tensor:
    """The places (K - 1, S, N) at these shares of each step, by Hermite's cubic."""
    h, chord, drift = trajectory.t.diff()[:, None], trajectory.x.diff(dim=0), box.drift(trajectory.x)
    early, late = h * drift[:-1] - chord, chord - h * drift[1:]
    # In a stiff model the drift magnifies small errors, and a straight line is then nearer the truth.
    trusted = (torch.maximum(box.length(early), box.length(late)) < box.length(chord))[:, None]
    early, late, s = early.where(trusted, 0)[:, None], late.where(trusted, 0)[:, None], shares[:, None]
    return trajectory.x[:-1, None] + s * (chord[:, None] + (1 - s) * torch.lerp(early, late, s))


def filled(box: Box, trajectory: Trajectory, pieces: int) -> Trajectory:
    """The same trajectory with each step cut into pieces."""
    shares = torch.arange(pieces, dtype=torch.float64, device=trajectory.t.device) / pieces
    t = trajectory.t[:-1, None] + trajectory.t.diff()[:, None] * shares
    x = within_steps(box, trajectory, shares)
    return Trajectory(torch.cat([t.flatten(), trajectory.t[-1:]]), torch.cat([x.flatten(0, 1), trajectory.x[-1:]]))


def extent(box: Box, x: Tensor) -> Tensor:
    """How far each variable swings along a curve (K, N), with a floor for those that stay still."""
    swing = x.amax(0) - x.amin(0)
    return swing + (0.05 * box.length(swing)).clamp(1e-9, 0.01) * box.magnitude(x).amax(0)


@dataclass(frozen=True)
class Recurrence:
    """A trajectory that came back nearly to where it was."""

    x: Tensor  # (N,) where it came back to
    heading: Tensor  # (N,) its direction there
    unit: Tensor  # (N,) the loop's extent
    period: float
    turns: int  # near returns in that time, the last one included
    gap: float  # by how much it missed, in units


def last_recurrence(box: Box, trajectory: Trajectory, closed: float = 2e-3) -> Recurrence | None:
    """The shortest late stretch of a trajectory that closes about as well as any, or to within `closed`."""
    count = len(trajectory.t)
    if count < 10:
        return None
    unit = extent(box, trajectory.x[count // 2 :])
    # A step that is long in both time and distance is neither a corner nor a sudden jump.
    late = trajectory.since(count - max(2, count // 5))
    last = count - len(late.t) + int(((late.x.diff(dim=0) / unit).norm(dim=1) * late.t.diff()).argmax()) + 1
    t, x = filled(
        box, Trajectory(trajectory.t[: last + 1], trajectory.x[: last + 1]), 4 if count * box.size < 2**20 else 1
    )
    heading, offset = x[-1] - x[-2], (x - x[-1]) / unit
    side = offset @ (heading / unit)
    before = ((side[:-2] < 0) & (side[1:-1] >= 0)).nonzero()[:, 0].flip(0)
    share = side[before] / (side[before] - side[before + 1])
    misses = torch.lerp(offset[before], offset[before + 1], share[:, None]).abs().amax(1)
    near = (misses < 0.5).nonzero()[:_MOST_TURNS, 0]
    if not len(near):
        return None
    turn = int((misses[near] <= max(3 * float(misses[near].min()), closed)).to(torch.uint8).argmax())
    chosen = near[turn]
    first = int(before[chosen])
    period = t[-1] - torch.lerp(t[first], t[first + 1], share[chosen])
    own = extent(box, x[first:])
    # A spiral that has shrunk to nothing closes well only beside its earlier, larger turns.
    gap = misses[chosen] / ((x[first:].amax(0) - x[first:].amin(0)) / unit).max()
    return Recurrence(x[-1], heading, own, float(period), turn + 1, float(gap))
