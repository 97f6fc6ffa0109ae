"""The search between basins: find where two meet, then follow their common edge to whatever parts them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.dynamics.basins import ESCAPED, follow
from torchscape.dynamics.integrate.trajectories import Integration
from torchscape.dynamics.limit_sets import LimitSets
from torchscape.dynamics.recurrence import Trajectory, last_recurrence, trajectories_from
from torchscape.dynamics.roots import Root

_LEVELS, _CUTS = 3, 8  # of the first, coarse bisection
_TOGETHER, _APART = 3e-5, 0.03  # relative distances between the two trajectories that straddle an edge
_MOST_ROUNDS, _ROUND_STEPS = 24, 400


class Straddle(NamedTuple):
    """Two points in different basins."""

    labels: tuple[int, int]
    x: Tensor  # (2, N)


class Edge(NamedTuple):
    """Where the flow along the edge of two basins leads: a fixed point, a cycle with its period, or neither."""

    labels: tuple[int, int]
    x: Tensor
    root: Root | None = None
    period: float | None = None


def basin_boundaries(sets: LimitSets, segments: Tensor, wanted: Callable[[int, int], bool]) -> list[Straddle]:
    """Places on the segments (S, 2, N) where two basins touch: one for each pair of labels that is wanted."""
    shares = torch.linspace(0, 1, _CUTS + 1, dtype=torch.float64, device=segments.device)[:, None]
    found: dict[frozenset[int], Straddle] = {}
    for level in range(_LEVELS):
        x = torch.lerp(segments[:, :1], segments[:, 1:], shares)
        labels = sets.settle(x.flatten(0, 1), patient=False).label.view(len(x), -1).tolist()
        changes = [
            Straddle(pair, x[row, ends])
            for row, line in enumerate(labels)
            for pair, ends in _changes(line)
            if wanted(*pair)
        ]
        found = {frozenset(straddle.labels): straddle for straddle in reversed(changes)}
        # A third basin may hide the meeting on one segment, so a pair keeps a second one at first.
        spare = {frozenset(straddle.labels): straddle for straddle in changes if level < _LEVELS - 1}
        kept = [*found.values(), *(straddle for pair, straddle in spare.items() if straddle is not found[pair])]
        if not kept:
            break
        segments = torch.stack([straddle.x for straddle in kept])
    return list(found.values())


def track(sets: LimitSets, straddle: Straddle, rounds: int = _MOST_ROUNDS) -> Edge:
    """Follow two points on either side of an edge, bisecting between them again whenever they part."""
    box, trajectory = sets.box, None
    for _ in range(rounds):
        narrowed = _narrowed(sets, straddle)
        if narrowed is None:
            break
        batch = Integration(box, narrowed.x, 1e-6, lockstep=True)
        history = [(batch.rows[:1], batch.t[:1], batch.x[:1])]
        while batch.steps < _ROUND_STEPS and (batch.steps < 2 or _gap(sets, batch.x) < _APART):
            batch.step()
            history.append((batch.rows[:1], batch.t[:1], batch.x.mean(0, keepdim=True)))
        stretch: Trajectory = trajectories_from(history)[0]
        straddle, trajectory = Straddle(narrowed.labels, batch.x), trajectory.then(stretch) if trajectory else stretch
        slowest = stretch.x[box.length(box.drift(stretch.x)).argmin()]
        sets.search(torch.stack([slowest, stretch.x[-1]]), reach=1e3)
        root, gap = sets.roots.nearest(slowest)
        if root and not root.attracts and gap < 2 * _APART:
            return Edge(straddle.labels, root.x, root)
        loop = last_recurrence(box, trajectory, 0.02)
        if loop and loop.gap < 0.02:
            return Edge(straddle.labels, loop.x, period=loop.period)
        if box.excess(stretch.x[-1]) > 10:
            break
    return Edge(straddle.labels, straddle.x[0])


def _changes(line: list[int]) -> list[tuple[tuple[int, int], list[int]]]:
    """The neighbours along a line whose fates differ, passing over those whose fate is not known."""
    known = [(place, label) for place, label in enumerate(line) if label >= 0 or label == ESCAPED]
    return [((a, b), [i, j]) for (i, a), (j, b) in zip(known, known[1:], strict=False) if a != b]


def _gap(sets: LimitSets, pair: Tensor) -> float:
    return float(((pair[0] - pair[1]) / sets.box.magnitude(pair[0])).abs().max())


def _narrowed(sets: LimitSets, straddle: Straddle) -> Straddle | None:
    """A far closer pair that still straddles the edge of the first basin; None if the edge is lost."""
    count = 40 if sets.box.size < 100 else 12
    shares = torch.linspace(0, 1, count, dtype=torch.float64, device=straddle.x.device)[:, None]
    for _ in range(6):
        x = torch.lerp(straddle.x[0], straddle.x[1], shares)
        labels = follow(sets.box, x, sets.regions, 1000, tolerance=1e-6).label.tolist()
        changes = _changes(labels)
        if not changes:
            return None
        pair, ends = next((change for change in changes if change[0] == straddle.labels), changes[0])
        straddle = Straddle(pair, x[ends])
        if _gap(sets, straddle.x) < _TOGETHER or ends[1] - ends[0] > 2:
            break
    return straddle
