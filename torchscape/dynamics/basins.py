"""Where the flow takes points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.dynamics.box import MATRIX_ENTRIES, Box, clearance
from torchscape.dynamics.integrate.trajectories import Integration
from torchscape.dynamics.recurrence import Trajectory, trajectories_from
from torchscape.dynamics.skeleton import Skeleton
from torchscape.dynamics.trapping import TrappingRegions
from torchscape.kernels.field import Field

# The fates of trajectories that reach no known attractor.
MOVING, RESTING, ESCAPED, UNDEFINED = -1, -2, -3, -4
_FAR = 1e6  # box widths outside that count as infinity
_STRIDE = 4  # steps between looks at the trajectories


@dataclass(frozen=True)
class Fates:
    label: Tensor  # (M,) that of a region, or one of the fates above
    x: Tensor  # (M, N) where each trajectory stopped
    stiff: bool
    trajectories: list[Trajectory]


def follow(
    box: Box,
    x: Tensor,
    regions: TrappingRegions,
    steps: int,
    *,
    tolerance: float = 1e-4,
    depth: float = 1.0,
    stiff: bool = False,
    watch: int = 0,
) -> Fates:
    """Follow each point until its fate is known, for at most `steps` steps. The first `watch` leave trajectories."""
    label, end = torch.full((len(x),), MOVING, dtype=torch.long, device=x.device), x.clone()
    batch, history = Integration(box, x, tolerance, stiff=stiff), []
    if watch and len(x):
        history.append((batch.rows[:watch], batch.t[:watch], batch.x[:watch]))
    while len(batch) and batch.steps < steps:
        before, since, watched = batch.x, batch.t, int((batch.rows < watch).sum()) if watch else 0
        for _ in range(_STRIDE):
            batch.step()
            if watched:
                history.append((batch.rows[:watched], batch.t[:watched], batch.x[:watched].clone()))
        fate = _fate(batch, regions.find(batch.x, depth), before, since)
        label[batch.rows], end[batch.rows] = fate, batch.x
        batch.keep(fate == MOVING)
    return Fates(label, end, batch.stiff, trajectories_from(history))


def _fate(batch: Integration, region: Tensor, before: Tensor, since: Tensor) -> Tensor:
    box = batch.box
    moved = ((batch.x - before) / (batch.x.abs() + 1e-9 * box.scale)).abs_().amax(1)
    excess = box.excess(batch.x)
    if not ((moved < 1e-10) | ~(excess < _FAR)).any():
        return region
    # A trajectory at rest takes long steps; one at the edge of the drift's domain, or at a blow-up, takes none.
    stalled = ~(batch.h > 1e-13 * batch.t)[:, 0] | (batch.h < 1e-100)[:, 0]
    fate = torch.where((moved < 1e-10) & (batch.t > 1.001 * since)[:, 0], RESTING, MOVING)
    fate = torch.where(stalled, torch.where(excess > 10, ESCAPED, UNDEFINED), fate)
    return torch.where(region >= 0, region, torch.where(excess < _FAR, fate, ESCAPED))


def basin_of(field: Field, skeleton: Skeleton, x: Tensor) -> Tensor:
    """The attractor that each of the points (M, N) flows to: its position among stable points then cycles, or -1."""
    box = Box(field)
    regions = _regions_of(box, skeleton)
    x = x.detach().to(field.device, torch.float64)
    label = regions.find(x)
    for rows in ((label < 0) & x.isfinite().all(1)).nonzero()[:, 0].split(max(1, MATRIX_ENTRIES // 64 // box.size)):
        label[rows] = follow(box, x[rows], regions, 4000, tolerance=1e-5).label
    return label.clamp_min(-1)


def _regions_of(box: Box, skeleton: Skeleton) -> TrappingRegions:
    regions, points, device = TrappingRegions(box), skeleton.points, box.low.device
    x, hyperbolic = points.x.to(device), points.hyperbolic.tolist()
    if rows := [row for row in points.stable if hyperbolic[row]]:
        regions.add_points(rows, x[rows], points.eigenvalues[rows].to(device))
    for row in points.stable:
        if not hyperbolic[row]:
            regions.add_ball(row, x[row], 0.1 * min(0.25, float(clearance(box, x[row : row + 1], x))))
    for label, cycle in enumerate(skeleton.cycles, len(points.stable)):
        regions.add_cycle(label, cycle.x.to(device), x)
    return regions
