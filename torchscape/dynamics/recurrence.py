"""Whether a trajectory comes back to where it has been, or is chaotic."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate import Trajectory, advance, filled
from torchscape.dynamics.starts import RandomPoints

_MOST_TURNS = 48  # near returns that one period may hold
_TWINS, _TWIN_GAP = 8, 1e-7


def extent(box: Box, x: Tensor) -> Tensor:
    """How far each variable swings along a curve (K, N), with a floor for those that stay still."""
    swing = x.amax(0) - x.amin(0)
    swing = torch.where(box.angles, swing.minimum(box.scale), swing)
    return swing + (0.05 * box.length(swing)).clamp(1e-9, 0.01) * box.magnitude(x).amax(0)


@dataclass(frozen=True)
class Section:
    """A Poincare section: the plane through a point across its heading, with each variable measured in a unit."""

    x: Tensor  # (N,)
    heading: Tensor
    unit: Tensor

    def crossings(self, box: Box, path: Trajectory) -> tuple[Tensor, Tensor, Tensor]:
        """Where a path crosses near the point: the step before, the time, and the miss in units."""
        offset = box.offset(path.x, self.x) / self.unit
        side = offset @ (self.heading / self.unit)
        before = ((side[:-1] < 0) & (side[1:] >= 0)).nonzero()[:, 0]
        share = side[before] / (side[before] - side[before + 1])
        misses = torch.lerp(offset[before], offset[before + 1], share[:, None]).abs().amax(1)
        wraps = (box.turns(path.x[before] - self.x) != box.turns(path.x[before + 1] - self.x)).any(1)
        near = (misses < 0.5) & ~wraps
        return before[near], torch.lerp(path.t[before], path.t[before + 1], share)[near], misses[near]


@dataclass(frozen=True)
class Recurrence:
    """A trajectory that came back nearly to where it was."""

    section: Section  # through where it came back to, in units of the loop's extent
    period: float
    turns: int  # near returns in that time, the last one included
    gap: float  # by how much it missed, in units
    loop: Trajectory


def last_recurrence(
    box: Box, trajectory: Trajectory, closed: float = 2e-3, turns: int = _MOST_TURNS
) -> Recurrence | None:
    """The shortest late stretch of a trajectory that closes about as well as any, or to within `closed`."""
    count = len(trajectory.t)
    if count < 10:
        return None
    unit = extent(box, trajectory.x[count // 2 :])
    # A step that is long in both time and distance is neither a corner nor a sudden jump.
    late = trajectory.part(count - max(2, count // 5))
    last = count - len(late.t) + int(((late.x.diff(dim=0) / unit).norm(dim=1) * late.t.diff()).argmax()) + 1
    path = filled(box, trajectory.part(0, last + 1), 4 if count * box.size < 2**17 else 1)
    end, heading = path.x[-1], path.x[-1] - path.x[-2]
    before, times, misses = (v.flip(0)[:turns] for v in Section(end, heading, unit).crossings(box, path.part(0, -1)))
    if not len(before):
        return None
    turn = int((misses <= max(3 * float(misses.min()), closed)).to(torch.uint8).argmax())
    loop = path.part(int(before[turn]))
    # A spiral that has shrunk to nothing closes well only beside its earlier, larger turns.
    gap = misses[turn] / ((loop.x.amax(0) - loop.x.amin(0)) / unit).max().clamp_max(1)
    section = Section(end, heading, extent(box, loop.x))
    return Recurrence(section, float(path.t[-1] - times[turn]), turn + 1, float(gap), loop)


def is_chaotic(box: Box, trajectory: Trajectory) -> bool:
    """Whether most close neighbours of a trajectory's late points part from them by far, in half of its time."""
    late = trajectory.x[len(trajectory.x) // 2 :]
    x, unit = late[:: max(1, len(late) // _TWINS)][:_TWINS], extent(box, late)
    twins = x + _TWIN_GAP * unit * RandomPoints(box, 0).uniform(*x.shape)
    duration = ((trajectory.t[-1] - trajectory.t[0]) / 2).expand(2 * len(x))
    ends, twin_ends = advance(box, torch.cat([x, twins]), duration, 1e-7).chunk(2)
    return bool((box.offset(ends, twin_ends) / unit).abs().amax(1).median() > 0.02)
