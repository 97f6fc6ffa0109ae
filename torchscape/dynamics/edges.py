"""Edge tracking: bisect between two basins, and follow their common boundary to whatever parts them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.dynamics.basins import ESCAPED, follow
from torchscape.dynamics.box import Box
from torchscape.dynamics.cycles import PeriodicOrbit, saddle_cycle
from torchscape.dynamics.integrate import Integration, Trajectory
from torchscape.dynamics.limit_sets import LimitSets
from torchscape.dynamics.newton import newton
from torchscape.dynamics.recurrence import extent, last_recurrence
from torchscape.dynamics.roots import Root

_TOGETHER, _APART = 3e-5, 0.03  # relative distances between the two trajectories that straddle an edge
_ROUND_STEPS, _MOST_ROUNDS = 1024, 1000
_LONGEST_WAY = 5  # in extents of itself; a circle has 2.8


class EdgeState(NamedTuple):
    """Where the flow along the edge of two basins leads: a fixed point, a cycle, or neither."""

    labels: tuple[int, int]
    x: Tensor
    root: Root | None = None
    cycle: PeriodicOrbit | None = None
    period: float | None = None  # of a cycle, even where shooting could not confirm it


def track(sets: LimitSets, pairs: Tensor, known: list[PeriodicOrbit], rounds: int = 24) -> list[EdgeState]:
    """Follow the edge that each pair of points (M, 2, N) straddles, bisecting again whenever the two part.

    Of several edges between a pair, that of the first point's basin is taken. New saddle cycles join `known`.
    """
    box, edges = sets.box, list[EdgeState]()
    labels = sets.settle(pairs.flatten(0, 1), patient=False).label.view(-1, 2)
    rows = (_is_known(labels).all(1) & (labels[:, 0] != labels[:, 1])).nonzero()[:, 0]
    pairs, labels, paths, loops = pairs.clone(), labels.clone(), dict[int, Trajectory](), dict[int, float]()
    marks: list[list[Tensor]] = [[] for _ in pairs]  # where each round began

    def finish(row: int, x: Tensor, **found: Root | PeriodicOrbit | float | None) -> None:
        edges.append(EdgeState(tuple(labels[row].tolist()), x, **found))  # type: ignore[arg-type]

    for attempt in range(_MOST_ROUNDS):
        if attempt >= rounds:  # a round lasts as long as the edge takes to repel, so a slow lap takes many
            gated = {frozenset(edge.labels) for edge in edges if edge.cycle or edge.root}
            slow = {frozenset(labels[row].tolist()): row for row in rows.tolist() if _moves_on(box, marks[row])}
            going = [row for ends, row in slow.items() if ends not in gated]
            for row in sorted(set(rows.tolist()) - set(going)):
                finish(row, pairs[row, 0])
            rows = rows.new_tensor(going)
        if not len(rows) or sets.exhausted:
            break
        pairs[rows], labels[rows] = _narrowed(sets, pairs[rows], labels[rows], discover=not attempt)
        stretches, pairs[rows] = _until_apart(box, pairs[rows])
        slowest = torch.stack([path.x[box.length(box.drift(path.x)).nan_to_num(1e300).argmin()] for path in stretches])
        near = newton(box, slowest, 12)[0]
        sets.search(sets.roots.unknown(near), reach=1e3)
        open_rows = []
        for row, stretch, point in zip(rows.tolist(), stretches, slowest, strict=True):
            paths[row] = paths[row].then(stretch) if row in paths else stretch
            marks[row].append(stretch.x[0])
            root = _edge_point(sets, point, near)
            if root:
                finish(row, root.x, root=root)
                continue
            if sets.regions.find(pairs[row]).min() >= 0:  # the edge is lost
                finish(row, pairs[row, 0])
                continue
            loop = last_recurrence(box, paths[row], 0.02)
            if (
                loop
                and loop.gap < 0.05
                and _gap(box, *loop.loop.x.aminmax(dim=0)) > 100 * _TOGETHER
                and not sets.exhausted
            ):
                cycle = next((cycle for cycle in known if _passes(box, cycle, loop.loop.x, loop.period, 0.02)), None)
                if cycle is None and (cycle := saddle_cycle(box, loop)):
                    cycle = next((old for old in known if _passes(box, old, cycle.x, cycle.period, 1e-4)), cycle)
                    known += [cycle] * (cycle not in known)
                if cycle or (loop.gap < 0.005 and abs(loops.get(row, 0) / loop.period - 1) < 0.01):
                    finish(row, loop.section.x, cycle=cycle, period=loop.period)
                    continue
                loops[row] = loop.period
            if box.excess(stretch.x[-1]) < 10 and len(stretch.t) > 2:
                open_rows.append(row)
            else:
                finish(row, pairs[row, 0])
        rows = rows.new_tensor(open_rows)
    for row in rows.tolist():
        finish(row, pairs[row, 0])
    return edges


def _moves_on(box: Box, marks: list[Tensor]) -> bool:
    """Whether the later points on an edge neither come to rest nor go round more than once or twice."""
    x = torch.stack(marks[len(marks) // 2 :])
    strides, span = box.length(x.diff(dim=0)), box.length(x.amax(0) - x.amin(0))
    return bool(strides.sum() < _LONGEST_WAY * span and strides[len(x) // 2 :].sum() > 0.2 * strides.sum())


def _is_known(labels: Tensor) -> Tensor:
    return (labels >= 0) | (labels == ESCAPED)


def _gap(box: Box, a: Tensor, b: Tensor) -> Tensor:
    return (box.offset(a, b) / box.magnitude(a)).abs_().amax(-1)


def _edge_point(sets: LimitSets, x: Tensor, near: Tensor) -> Root | None:
    """The gate beside a point, or the sample that stands for it if Newton's method found one of a continuum there."""
    root, gap = sets.roots.nearest(x)
    # On a face, a relative gap never closes.
    beside = root and (gap < 2 * _APART or sets.box.on_face(root.x) and sets.box.length(x - root.x) < 1e-4)
    if root and beside and (root.index == 1 or root.neutral) and not root.attracts:
        return root
    continua = [root for root in sets.roots.all if root.continuum]
    if continua and len(near) and _gap(sets.box, x, near).min() < 2 * _APART:
        return min(continua, key=lambda root: (not root.family, float(_gap(sets.box, x, root.x))))
    return None


def _passes(box: Box, cycle: PeriodicOrbit, x: Tensor, period: float, slack: float) -> bool:
    """Whether a closed curve (K, N) and its period are those of a cycle."""
    if abs(period / cycle.period - 1) > slack:
        return False
    return bool(box.distances(x[:: len(x) // 32 + 1], cycle.x, extent(box, cycle.x)).amin(1).quantile(0.7) < 0.05)


def _narrowed(sets: LimitSets, pairs: Tensor, labels: Tensor, discover: bool) -> tuple[Tensor, Tensor]:
    """Far closer pairs that still straddle the edge of the first basin, with their labels."""
    box, rows = sets.box, torch.arange(len(pairs), device=pairs.device)
    steps = min(box.flow.patience, 1024 if sets.irregular else 8192)
    for level in range(10):
        rows = rows[_gap(box, *pairs[rows].unbind(1)) > _TOGETHER]
        if not len(rows) or sets.exhausted:
            break
        # Few trajectories cost little more than one, so each pair is cut in as many places as are nearly free.
        cuts = min(31, max(3, box.flow.free_rows // len(rows)))
        shares = torch.linspace(0, 1, cuts + 2, dtype=torch.float64, device=rows.device)[:, None]
        x = torch.lerp(pairs[rows, :1], pairs[rows, 1:], shares)
        inner = x[:, 1:-1].flatten(0, 1)
        if discover and not level:
            fates = sets.settle(inner, tolerance=1e-6, patient=False)
        else:
            fates = follow(sets.regions, inner, steps, tolerance=1e-6)
        line = torch.cat([labels[rows, :1], fates.label.view(len(rows), -1), labels[rows, 1:]], 1)
        same, places = line == line[:, :1], torch.arange(cuts + 2, device=rows.device)
        beyond = (_is_known(line) & ~same).to(torch.uint8).argmax(1)
        within = ((same & (places < beyond[:, None])) * places).amax(1)
        ends = torch.stack([within, beyond], 1)
        pairs[rows], labels[rows] = x.take_along_dim(ends[..., None], 1), line.gather(1, ends)
        rows = rows[beyond - within <= 2]  # where several fates stay open, cutting finer would not decide them
    return pairs, labels


def _until_apart(box: Box, pairs: Tensor) -> tuple[list[Trajectory], Tensor]:
    """The trajectory midway between each pair until the two part, and the pairs there."""
    batch = Integration(box, pairs.flatten(0, 1), 1e-6, paired=True, watch=2 * len(pairs))
    for _ in batch.stretches(_ROUND_STEPS, 32):
        over = (batch.arrived | batch.stalled).view(-1, 2).any(1) | ~(_gap(box, batch.x[::2], batch.x[1::2]) < _APART)
        batch.keep(~over.repeat_interleave(2))
    stretches, ends = [], []
    for row in range(len(pairs)):
        (t, a), (_, b) = batch.trajectory(2 * row), batch.trajectory(2 * row + 1)
        count = min(len(a), len(b))
        apart = (_gap(box, a[2:count], b[2:count]) > _APART).nonzero()
        count = int(apart[0]) + 3 if len(apart) else count
        stretches.append(Trajectory(t[:count], (a[:count] + b[:count]) / 2))
        ends.append(torch.stack([a[count - 1], b[count - 1]]))
    return stretches, torch.stack(ends)
