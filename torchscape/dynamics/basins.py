"""Where the flow takes points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.dynamics.box import LEAST_TRACE, MATRIX_ENTRIES, Box
from torchscape.dynamics.integrate import Integration, Trajectory
from torchscape.dynamics.skeleton import Skeleton
from torchscape.dynamics.trapping import TrappingRegions
from torchscape.dynamics.window import window_of
from torchscape.kernels.field import Field

# The fates of trajectories that reach no known attractor.
MOVING, RESTING, ESCAPED, UNDEFINED = -1, -2, -3, -4
_FAR = 1e6  # box widths outside that count as infinity


@dataclass(frozen=True)
class Fates:
    label: Tensor  # (M,) that of a trapping region, or one of the fates above
    x: Tensor  # (M, N) where each trajectory stopped
    t: Tensor  # (M,) and when
    trajectories: list[Trajectory]


def follow(
    regions: TrappingRegions,
    x: Tensor,
    steps: int,
    *,
    tolerance: float = 1e-4,
    depth: float = 1.0,
    watch: int = 0,
    floor: float | Tensor = 1.0,
    leaving: bool = False,
) -> Fates:
    """Follow each point until its fate is known, for at most `steps` steps. The first `watch` keep their steps.

    Points that are `leaving` a saddle may creep, and are not at rest before they have been much faster.
    """
    box, label, end = regions.box, torch.full((len(x),), MOVING, dtype=torch.long, device=x.device), x.clone()
    batch, watch = Integration(box, x, tolerance, watch=watch, floor=floor), min(watch, len(x))
    before, since, time = x, batch.t, batch.t.clone()
    least = (1e-9 * floor * box.scale).masked_fill(box.traces, LEAST_TRACE)
    for _ in batch.stretches(steps, 24):
        now, excess = batch.x, box.excess(batch.x)
        moved = ((now - before) / (now.abs() + least)).abs_().amax(1)
        still = (moved < 1e-10) & (batch.t > 1.001 * since)
        if leaving:
            still &= box.length(now - before) <= 1e-3 * box.length(now - x[batch.rows])
        if still.any() and not batch.stiff:  # explicit steps may be too short to move anything
            still[still.clone()] = _is_calm(box, now[still], 1e-3)
        fate = torch.where(batch.arrived | still, RESTING, MOVING)
        if (stalled := batch.stalled).any():
            calm = _is_calm(box, now[stalled], 1e-9)
            far = excess[stalled] > torch.where(calm, 1e3, 10)
            fate[stalled] = torch.where(far, ESCAPED, torch.where(calm, RESTING, UNDEFINED))
        held = regions.find(now, depth)
        fate = torch.where(held >= 0, held, torch.where(excess < _FAR, fate, ESCAPED))
        if (resting := fate == RESTING).any():
            held = regions.centre_at(now[resting])
            fate[resting] = torch.where(held >= 0, held, RESTING)
        label[batch.rows], end[batch.rows], time[batch.rows] = fate, now, batch.t
        batch.keep(fate == MOVING)
        before, since = batch.x, batch.t
    return Fates(label, end, time, [batch.trajectory(row) for row in range(watch)])


def _is_calm(box: Box, x: Tensor, share: float) -> Tensor:
    """Whether the drift at each point is no more than a move by this share of its size could make."""
    parts = x.split(box.batch)
    return torch.cat([(box.drift(p).abs() <= share * box.jacobians(p).bound(box.magnitude(p))).all(1) for p in parts])


def until_decided(regions: TrappingRegions, path: Trajectory, label: int, depth: float) -> Trajectory:
    """A trajectory without the steps that it took after its fate was plain."""
    box, stride = regions.box, max(1, len(path.t) // 256)
    x = path.x[::stride]
    if label == ESCAPED:
        over = box.excess(x) > _FAR
    elif label == RESTING:
        over = ((x - path.x[-1]) / box.magnitude(x)).abs().amax(1) < 1e-9
    else:
        over = regions.find(x, depth) >= 0
    return path.part(0, stride * int(over.nonzero()[0]) + 1) if over.any() else path


@torch.no_grad()
def basin_of(field: Field, skeleton: Skeleton, x: Tensor) -> Tensor:
    """The attractor that each of the points (M, N) flows to: its position among stable points then cycles, or -1."""
    box = Box(window_of(field, skeleton), field)
    regions, x = trapping_regions(box, skeleton), x.detach().to("cpu", torch.float64)
    label = regions.find(x)
    for rows in ((label < 0) & x.isfinite().all(1)).nonzero()[:, 0].split(max(1, MATRIX_ENTRIES // 8 // box.size)):
        label[rows] = follow(regions, x[rows], min(8192, box.flow.patience), tolerance=1e-5).label
    return label.clamp_min(-1).to(field.device)


def trapping_regions(box: Box, skeleton: Skeleton) -> TrappingRegions:
    regions, points = TrappingRegions(box), skeleton.points
    x, hyperbolic = points.x.cpu(), points.hyperbolic.tolist()
    if rows := [row for row in points.stable if hyperbolic[row]]:
        regions.add_points(rows, x[rows], x)
    regions.keep_clear_of(x)
    for row in points.stable:
        if not hyperbolic[row]:
            regions.add_ball(row, x[row], 0.1 * min(0.25, float(box.clearance(x[row : row + 1], x))))
    for label, cycle in enumerate(skeleton.cycles, len(points.stable)):
        regions.add_cycle(label, cycle.x.cpu(), cycle.period, x)
    return regions
