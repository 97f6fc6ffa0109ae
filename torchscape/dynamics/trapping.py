"""Regions round attractors that the flow does not leave, so that a trajectory can stop as soon as it enters one."""

import torch
from torch import Tensor

from torchscape.dynamics.box import MATRIX_ENTRIES, Box
from torchscape.dynamics.integrate import Integration, filled
from torchscape.dynamics.lyapunov import lyapunov
from torchscape.dynamics.recurrence import extent
from torchscape.dynamics.starts import RandomPoints
from torchscape.dynamics.thin import slabs_between

_BALL = 1e-4  # of the distance to the nearest other fixed point
_OCTAVES = 42  # of distance from a stable point, over which the flow is sampled
_TUBE = 0.01  # the radius of the region round a cycle, in extents of the cycle


class TrappingRegions:
    """Each region carries the label of its attractor."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self._labels = torch.empty(0, dtype=torch.long, device=box.low.device)
        self._centres = box.low.new_empty((0, 1, box.size))
        self._shapes = box.low.new_empty((0, box.size, box.size))  # each maps its ellipsoid to the unit ball
        self._tubes: list[tuple[int, Tube]] = []

    def add_points(self, labels: list[int], x: Tensor, roots: Tensor) -> None:
        """Add hyperbolic stable points. In a large sparse model, a small ball must do for the ellipsoid."""
        if self.box.sparse:
            for label, point, clearance in zip(labels, x, self.box.clearance(x, roots).tolist(), strict=True):
                self.add_ball(label, point, _BALL * clearance)
            return
        self._labels = torch.cat([self._labels, self._labels.new_tensor(labels)])
        self._centres = torch.cat([self._centres, x[:, None]])
        self._shapes = torch.cat([self._shapes, *(_ellipsoids(self.box, part) for part in x.split(self.box.batch))])

    def keep_clear_of(self, roots: Tensor) -> None:
        """Let no region hold another of all the fixed points (M, N), and no step pass over a narrow well among them."""
        self.box.slabs = slabs_between(self.box, roots)
        self.exclude(roots)

    def exclude(self, x: Tensor) -> None:
        """Shrink the ellipsoids until they are well short of points (M, N) that are known not to flow to them."""
        for part in x.split(max(1, MATRIX_ENTRIES // max(1, self._centres.numel()))) if len(x) else ():
            radius = (self.box.offset(part, self._centres) @ self._shapes).norm(dim=2)
            self._shapes /= (radius.masked_fill(radius == 0, 2).amin(1) / 2).clamp_max(1)[:, None, None]

    def add_ball(self, label: int, x: Tensor, radius: float) -> None:
        """Add a stable point, with a radius in box widths."""
        self._tubes.append((label, Tube(self.box, x[None], self.box.scale, radius)))

    def add_cycle(self, label: int, x: Tensor, period: float, roots: Tensor) -> None:
        """Add a cycle (K, N). Its region keeps well clear of the fixed points."""
        box = self.box
        box.resolve(x)
        # Equal steps of time leave gaps in the fast parts, which is where the integrator takes most of its steps.
        lap = Integration(box, x[:1], 1e-7, until=x.new_tensor([period]), watch=1)
        if lap.finish().isfinite().all():
            x = torch.cat([x, filled(box, lap.trajectory(0), 8).x])
        unit = extent(box, x)
        clearance = box.distances(roots, x, unit).amin(0) if len(roots) else x.new_ones(1)
        self._tubes.append((label, Tube(box, x, unit, (clearance / 4).clamp(1e-6, _TUBE) * (clearance > 4e-6))))
        self.exclude(x[:: len(x) // 64 + 1])

    def find(self, x: Tensor, depth: float = 1.0) -> Tensor:
        """The label of the region that holds each point, or -1. A `depth` below 1 shrinks the ellipsoids."""
        found = torch.full((len(x),), -1, dtype=torch.long, device=x.device)
        if len(self._labels):
            at_once = max(1, MATRIX_ENTRIES // self._centres.numel())
            for part, labels in zip(x.split(at_once), found.split(at_once), strict=True):
                radius, nearest = (self.box.offset(part, self._centres) @ self._shapes).square_().sum(2).min(0)
                labels.copy_(torch.where(radius < depth**2, self._labels[nearest], -1))
        for label, tube in self._tubes:
            found.masked_fill_(tube.holds(x), label)
        return found

    def centre_at(self, x: Tensor) -> Tensor:
        """The label of the stable point that each point is on, or -1. A stiff model has regions too thin to hit."""
        if not len(self._labels):
            return self._labels.new_full((len(x),), -1)
        gap, nearest = (self.box.offset(x, self._centres) / self.box.magnitude(x)).abs().amax(2).min(0)
        return torch.where(gap < 1e-6, self._labels[nearest], -1)


class Tube:
    """The points near a curve (K, N), with each variable measured in its `unit`. `radius` is a number or (K,)."""

    def __init__(self, box: Box, curve: Tensor, unit: Tensor, radius: float | Tensor) -> None:
        self._box, self._unit = box, unit
        curve, radii = box.embedded(curve, unit), radius * curve.new_ones(len(curve))
        self._centre = curve.mean(0)
        steps = curve.diff(dim=0, prepend=curve[:1]).norm(dim=1) / (0.5 * radii)
        stretch = steps.nan_to_num(0).clamp_max(1).cumsum(0).floor()
        kept = stretch.diff(prepend=stretch[:1] - 1) > 0
        self._curve, self._radii = curve[kept] - self._centre, radii[kept]
        self._reach = self._curve.abs().amax(0) + radii.max()

    def holds(self, x: Tensor) -> Tensor:
        x = self._box.embedded(x, self._unit) - self._centre
        held = (x.abs() <= self._reach).all(1)
        for rows in held.nonzero()[:, 0].split(max(1, MATRIX_ENTRIES // len(self._curve))):
            held[rows] = (torch.cdist(x[rows], self._curve) < self._radii).any(1)
        return held


def _ellipsoids(box: Box, x: Tensor) -> Tensor:
    """Half the largest level set of a quadratic Lyapunov function within which every sample of the flow descends.

    Far from a point the flow descends again, towards whatever surrounds it, so the samples go on inwards until the
    drift is linear.
    """
    jacobian = box.jacobian(x)
    form = lyapunov((jacobian * box.scale / box.scale[:, None]).mT, box.identity)
    weights, axes = torch.linalg.eigh(form.where(form.isfinite().all(2).all(1)[:, None, None], box.identity))
    weights = (weights / weights[:, :1]).abs().nan_to_num(1e16).clamp(1, 1e16).sqrt()[:, None]
    shapes, spans = axes * weights / box.scale[:, None], (axes / weights).mT * box.scale
    # Random directions miss the few long axes of a large model, so some lean towards those.
    sampler = RandomPoints(box, 0)
    random = sampler.normal(48, box.size)
    random[::2] /= torch.arange(1, box.size + 1, device=x.device).square()
    directions = torch.cat([box.identity[:16], random / random.norm(dim=1, keepdim=True)])
    # Lengths fill the octave below each radius, or a thin band in which the flow climbs could lie between two.
    count = 2 * len(directions)
    lengths = 2 ** -(sampler.uniform(count).argsort().double() / count)
    directions = torch.cat([directions, -directions]) * lengths[:, None]
    offsets, slopes = directions @ spans, jacobian.mT @ shapes
    radius, rows = x.new_full((len(x),), 0.25), torch.arange(len(x), device=x.device)
    for octave in range(1, _OCTAVES):
        centres, size = x[rows, None], 2.0**-octave
        points = centres + size * offsets[rows]
        points = points.clamp_min(0) if box.nonnegative else points
        place, drift = (points - centres) @ shapes[rows], box.drift(points) @ shapes[rows]
        radius[rows[((place * drift).sum(2) > 0).any(1)]] = size / 4
        linear = (points - centres) @ slopes[rows]
        curved = ((drift - linear).norm(dim=2) > 0.25 * linear.norm(dim=2)).any(1)
        # At a kink it never is linear, and then rounding ends the search.
        curved &= ((points - centres).abs() > 1e-7 * centres.abs()).any(2).any(1)
        rows = rows[curved | (radius[rows] < 4 * size)]
        if not len(rows):
            break
    return shapes / radius[:, None, None]
