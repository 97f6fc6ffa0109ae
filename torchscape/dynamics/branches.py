"""The two halves of each saddle's unstable manifold."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.dynamics.basins import follow
from torchscape.dynamics.box import clearance
from torchscape.dynamics.cycles import PeriodicOrbit
from torchscape.dynamics.limit_sets import LimitSets
from torchscape.dynamics.recurrence import Trajectory, extent, filled
from torchscape.dynamics.roots import Root, eigenvector

BARRED = -5  # the label of a branch that would need negative concentrations
_PIECES = 4  # straight pieces for each step of the integrator
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Separatrix:
    """A branch while the search still runs."""

    label: int
    inward: bool  # whether it starts inside the box
    trajectory: Trajectory


def follow_separatrices(sets: LimitSets, saddles: list[Root]) -> list[tuple[Separatrix, Separatrix]]:
    """Follow both branches of each saddle. Only those that start inside the box may add attractors."""
    box, x = sets.box, _departures(sets, saddles)
    # On a face where a concentration is zero, the direction along the face has rounding across it.
    x = torch.where(x > -1e-12 * box.scale, x.abs(), x) if box.nonnegative else x
    allowed = box.admits(x) & box.drift(x).isfinite().all(1)
    inward = allowed & box.contains(x)
    found = [Separatrix(BARRED, False, Trajectory(x.new_zeros(1), point[None])) for point in x]
    for inside, rows in ((True, inward), (False, allowed & ~inward)):
        if rows.any():
            if inside:
                fates = sets.settle(x[rows], tolerance=_TOLERANCE, trace=True)
            else:
                fates = follow(box, x[rows], sets.regions, 600, tolerance=_TOLERANCE, watch=len(x))
            for row, label, trajectory in zip(
                rows.nonzero()[:, 0].tolist(), fates.label.tolist(), fates.trajectories, strict=True
            ):
                found[row] = Separatrix(label, inside, trajectory)
    return list(zip(found[::2], found[1::2], strict=True))


def as_curve(
    sets: LimitSets, saddle: Root, separatrix: Separatrix, attractor: Root | PeriodicOrbit | None
) -> Trajectory:
    """A branch from the saddle itself to a point on its attractor."""
    box = sets.box
    t, x = filled(box, separatrix.trajectory, _PIECES) if len(separatrix.trajectory.t) > 1 else separatrix.trajectory
    if separatrix.label == BARRED:
        return Trajectory(t, saddle.x[None])

    def time_between(place: Tensor, point: Tensor) -> Tensor:
        """About one e-folding time, where the point is fixed."""
        return (box.length(place - point) / box.length(box.drift(place[None]))).nan_to_num(0, 0)

    t, x = torch.cat([t[:1], t + time_between(x[0], saddle.x)]), torch.cat([saddle.x[None], x])
    if attractor:
        end = attractor.x
        if isinstance(attractor, PeriodicOrbit):
            end = end[((end - x[-1]) / extent(box, end)).norm(dim=1).argmin()]
        t, x = torch.cat([t, t[-1:] * (1 + 1e-12) + time_between(x[-1], end)]), torch.cat([x, end[None]])
    rising = t.diff(prepend=t[:1] - 1) > 0
    return Trajectory(t[rising], x[rising])


def _departures(sets: LimitSets, saddles: list[Root]) -> Tensor:
    """Two points for each saddle, just off it along the unstable direction, and far nearer than any other root."""
    box, x = sets.box, torch.stack([saddle.x for saddle in saddles])
    direction = torch.stack([eigenvector(box, saddle, saddle.eigenvalues[0]) for saddle in saddles])
    offset = 1e-3 * clearance(box, x, sets.roots.x).clamp_max(0.3)
    if box.nonnegative:  # a small concentration must not be stepped over
        room = (x / direction.abs()).masked_fill(x == 0, 1).amin(1)
        offset = torch.minimum(offset, (0.1 * room).clamp_min(1e-9))
    step = offset[:, None] * direction
    return torch.stack([x - step, x + step], 1).flatten(0, 1)
