"""The two halves of the unstable manifold of each saddle and each saddle cycle."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.common.batches import by_length, padded
from torchscape.dynamics.basins import follow, until_decided
from torchscape.dynamics.box import Box
from torchscape.dynamics.cycles import PeriodicOrbit
from torchscape.dynamics.integrate import Trajectory, filled
from torchscape.dynamics.limit_sets import LimitSets
from torchscape.dynamics.polish import leading_directions
from torchscape.dynamics.recurrence import extent
from torchscape.dynamics.roots import Root

BARRED = -5  # the label of a branch that would need negative concentrations
_PIECES = 4  # straight pieces for each step of the integrator
TOLERANCE = 1e-6
_ENTRIES_AT_ONCE = 2**15
_OFFSETS = (1e-2, 1e-2, 3e-3, 3e-3, 1e-3, 1e-3, 1e-4, 1e-5)  # from a cycle, in its extents, each at another phase


@dataclass(frozen=True)
class Separatrix:
    """A branch while the search still runs."""

    label: int
    inward: bool  # whether it starts inside the box
    start: Tensor  # (N,) the point of the gate that it leaves
    path: Trajectory | None = None  # from just beside that point


Pair = tuple[Separatrix, Separatrix]


def leave_saddles(sets: LimitSets, saddles: list[Root]) -> list[Pair]:
    """Follow both branches of each saddle."""
    box, steps = sets.box, []
    x, values = (torch.stack([getattr(saddle, name) for saddle in saddles]) for name in ("x", "eigenvalues"))
    for part, own in zip(x.split(box.batch), values.split(box.batch), strict=True):
        steps.append(first_steps(box, part, own, box.clearance(part, sets.roots.x)))
    return _leave(sets, x, torch.cat(steps))


def first_steps(box: Box, x: Tensor, eigenvalues: Tensor, clearance: Tensor) -> Tensor:
    """From saddles (M, N) along their unstable directions, to points far nearer to them than any other root."""
    direction, offset = leading_directions(box, x, eigenvalues), 1e-3 * clearance.clamp_max(0.3)
    if box.nonnegative:  # a small concentration must not be stepped over
        room = (x / direction.abs()).masked_fill(x == 0, 1).amin(1)
        offset = torch.minimum(offset, (0.1 * room).clamp_min(1e-9))
    return offset[:, None] * direction


def beside(box: Box, starts: Tensor, step: Tensor) -> Tensor:
    """Each start, given twice (2 M, N), less its step (M, N) and then plus it."""
    x = starts + torch.stack([-step, step], 1).flatten(0, 1)
    # A concentration that is next to nothing must not be stepped below zero.
    return x.where((x <= -1e-12 * box.scale) | (starts == 0), x.abs()) if box.nonnegative else x


def leave_cycle(sets: LimitSets, cycle: PeriodicOrbit) -> Pair | None:
    """Two branches of a saddle cycle that have different fates, if it borders on a basin.

    A fractal boundary holds countless cycles. Only those with one side wholly in one basin can be reached from it.
    """
    assert cycle.unstable
    x, direction = (part[[k * len(part) // len(_OFFSETS) for k in range(len(_OFFSETS))]] for part in cycle.unstable)
    direction = direction.masked_fill((x.abs() + direction.abs() < 1e-10 * sets.box.scale) & sets.box.nonnegative, 0)
    pairs = _leave(sets, x, x.new_tensor(_OFFSETS)[:, None] * direction)
    # The largest offsets may step over a cycle that is close by.
    if not any(len({pair[side].label for pair in pairs[2:]}) == 1 for side in (0, 1)):
        return None
    fates = [tuple(branch.label for branch in pair) for pair in pairs]
    parted = [pair for pair, labels in zip(pairs, fates, strict=True) if labels[0] != labels[1] and labels in fates[2:]]
    return max(parted, key=lambda pair: sum(branch.label >= 0 for branch in pair), default=None)


def _leave(sets: LimitSets, starts: Tensor, step: Tensor) -> list[Pair]:
    """Only branches that start inside the box may add attractors."""
    box, x = sets.box, beside(sets.box, starts.repeat_interleave(2, 0), step)
    allowed = box.admits(x) & box.drift(x).isfinite().all(1)
    inward = allowed & box.contains(x)
    found = [Separatrix(BARRED, False, start) for start in starts.repeat_interleave(2, 0)]
    for inside, rows in ((True, inward), (False, allowed & ~inward)):
        if rows.any():
            if inside:
                fates = sets.settle(x[rows], tolerance=TOLERANCE, trace=True)
            else:
                fates = follow(sets.regions, x[rows], 2048, tolerance=TOLERANCE, watch=len(x), leaving=True)
            for row, label, path in zip(
                rows.nonzero()[:, 0].tolist(), fates.label.tolist(), fates.trajectories, strict=True
            ):
                path = path if inside else until_decided(sets.regions, path, label, 1.0)
                found[row] = Separatrix(label, inside, found[row].start, path)
    return list(zip(found[::2], found[1::2], strict=True))


def as_curves(box: Box, branches: Sequence[Separatrix], ends: Sequence[Tensor | None]) -> list[Trajectory]:
    """Each branch from the gate itself to its attractor, which is a point (N,) or a cycle (K, N) if it is known."""
    curves = [Trajectory(b.start.new_zeros(1), box.model.wrap(b.start)[None]) for b in branches]
    paths = {row: branch.path for row, branch in enumerate(branches) if branch.path}
    for rows in by_length({row: path.x.numel() for row, path in paths.items()}, _ENTRIES_AT_ONCE):
        own, path = (
            box[torch.tensor(rows, device=CPU)],
            Trajectory(*map(padded, zip(*map(paths.get, rows), strict=True))),
        )
        t, x = path = Trajectory(path.t.T, path.x.transpose(0, 1))
        t, x = filled(own, path, _PIECES) if 1 < len(t) < 2**13 else path
        gates = torch.stack([branches[row].start for row in rows])
        start = box.model.wrap(gates)
        x = x + (start - gates)
        end = torch.stack([_arrival(box, last, ends[row]) for row, last in zip(rows, x[-1], strict=True)])
        end = end + own.turns(x[-1] - end)
        # About one e-folding time lies between a fixed point and a place beside it.
        beside_ends = x[[0, -1]]
        waits = own.length(beside_ends - torch.stack([start, end])) / own.length(own.drift(beside_ends))
        first, last = waits.nan_to_num(0, 0)
        t, x = (
            torch.cat([t[:1], t + first, (t[-1:] + first) * (1 + 1e-12) + last]),
            torch.cat([start[None], x, end[None]]),
        )
        rising = t.diff(dim=0, prepend=t[:1] - 1) > 0
        rising[-1] = rising.new_tensor([ends[row] is not None for row in rows])
        counts = rising.sum(0).tolist()
        for row, *curve in zip(
            rows, t.T[rising.T].split(counts), x.transpose(0, 1)[rising.T].split(counts), strict=True
        ):
            curves[row] = Trajectory(*curve)
    return curves


def _arrival(box: Box, last: Tensor, attractor: Tensor | None) -> Tensor:
    if attractor is None or attractor.ndim == 1:
        return last if attractor is None else attractor
    return attractor[box.distances(last[None], attractor, extent(box, attractor)).argmin()]
