"""The fixed points found so far: polished, told apart and classified."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.degenerate import neighbour, nonlinear_stability
from torchscape.dynamics.newton import newton
from torchscape.dynamics.polish import polished, spectra
from torchscape.dynamics.starts import RandomPoints

_MOST_DEGENERATE = 64  # more roots than this that are not hyperbolic are no coincidence
_SAMPLES = 12  # of a family of saddles. Mirror images of it have the same eigenvalues, but join other states.


@dataclass(eq=False)
class Root:
    x: Tensor
    blur: Tensor  # (N,) how far rounding may have moved it
    eigenvalues: Tensor
    index: int
    neutral: int  # eigenvalues with no real part
    attracts: bool
    inside: bool
    continuum: bool = False  # it stands for a line or surface of fixed points
    family: bool = False  # a symmetry makes that continuum, so its points are all alike
    reach: float = 0.0  # if it is not hyperbolic: the distance, in box widths, at which the flow was examined


class Roots:
    def __init__(self, box: Box, sampler: RandomPoints) -> None:
        self.box, self.sampler = box, sampler
        self.all: list[Root] = []
        self.x = self._blur = box.low.new_empty((0, box.size))

    def search(self, starts: Tensor, reach: float = 1.0) -> list[Root]:
        """Run Newton's method from the starts, and return the new roots up to `reach` box widths outside."""
        x = newton(self.box, starts)[0] if len(starts) else starts
        x = self.unknown(x[self.box.excess(x) < reach])
        return [root for part in x.split(self.box.batch) if len(part) for root in self._add(part)]

    def unknown(self, x: Tensor) -> Tensor:
        """The points, once each, that are not among the roots."""
        return x[self._novel(x, 1e-7 * self.box.magnitude(x))]

    def include(self, x: Tensor) -> list[Root]:
        """Add the root at a point, if there is one, even where another of the same continuum is known."""
        return self._add(x[None], always=True)

    def extend(self, new: list[Root]) -> None:
        self.all += new
        self.x = torch.cat([self.x, *(root.x[None] for root in new)])
        self._blur = torch.cat([self._blur, *(root.blur[None] for root in new)])

    def nearest(self, x: Tensor) -> tuple[Root | None, float]:
        """The root nearest to a point, and the largest relative difference between their coordinates."""
        if not self.all:
            return None, float("inf")
        gap, row = (self.box.offset(self.x, x) / self.box.magnitude(x)).abs().amax(1).min(0)
        return self.all[int(row)], float(gap)

    def _examine(self, root: Root, others: Tensor) -> None:
        """Let the flow say whether a root that is not hyperbolic attracts, parts two basins, or is one of a line."""
        for radius in (0.05, 0.005):
            root.reach = min(radius, 4 * radius * float(self.box.clearance(root.x[None], others)))
            stability = nonlinear_stability(self.box, root.x, root.neutral, root.reach)
            if stability != "mixed":
                root.attracts, root.continuum = stability == "stable", stability == "neutral" and root.reach > 1e-6
                root.index = root.neutral * (stability == "unstable")
                return

    def _add(self, x: Tensor, always: bool = False) -> list[Root]:
        box = self.box
        x, blur, genuine = polished(self.sampler, x)
        kept = genuine.nonzero()[:, 0]
        kept = kept[self._novel(x[kept], 8 * blur[kept] + 1e-8 * box.magnitude(x[kept]))]
        if not len(kept):
            return []
        x, blur = x[kept], blur[kept]
        eigenvalues, neutral = spectra(self.sampler, x, blur)
        index = ((eigenvalues.real > 0) & ~neutral).sum(1).tolist()
        counts, inside = neutral.sum(1).tolist(), box.contains(x).tolist()
        new = [
            Root(x[i], blur[i], eigenvalues[i], index[i], counts[i], index[i] + counts[i] == 0, inside[i])
            for i in range(len(x))
        ]
        for row in self._joined_on_faces(x):
            new[row].continuum, new[row].attracts, new[row].neutral = True, False, max(1, new[row].neutral)
        kept_roots = [root for root in new if not root.neutral]
        flat = [root for root in self.all if root.neutral]
        for root in sorted((root for root in new if root.neutral), key=lambda root: not root.inside):
            if self._stands_alone(root, flat) or always:
                if not root.index and not root.continuum:
                    self._examine(root, torch.cat([self.x, x]))
                flat.append(root)
                kept_roots.append(root)
        self.extend(kept_roots)
        return kept_roots

    def _joined_on_faces(self, x: Tensor) -> list[int]:
        """The roots that a straight line of roots joins to another. A ratio of absent species hides it from J."""
        box, every = self.box, torch.cat([x, self.x])
        rows = [row for row, point in enumerate(x) if box.on_face(point)] if len(every) > 1 else []
        if not rows:
            return []
        apart = box.distances(x[rows], every)
        between = torch.lerp(x[rows], every[apart.masked_fill(apart < 1e-6, torch.inf).argmin(1)], 0.38)
        rounding = box.jacobians(x[rows]).bound(1e-13 * box.magnitude(x[rows]))
        joined = (box.drift(between).abs() <= rounding).all(1) & (box.length(between - x[rows]) > 1e-7)
        return [row for row, yes in zip(rows, joined.tolist(), strict=True) if yes]

    def _stands_alone(self, root: Root, flat: list[Root]) -> bool:
        """Learn whether a root that is not hyperbolic is on a continuum, and whether that needs another sample."""
        alike = [old for old in flat if old.continuum and old.index == root.index and old.inside >= root.inside]
        copies = [old for old in alike if old.family and _same_spectrum(old.eigenvalues, root.eigenvalues)]
        if copies or any(not old.family for old in alike):
            root.continuum, root.family = True, bool(copies)
            return root.family and root.index == 1 and len(copies) < _SAMPLES
        other = neighbour(self.box, root.x)
        if other is not None and root.index and not self.box.on_face(root.x):
            root.family = _same_spectrum(root.eigenvalues, spectra(self.sampler, other[None], root.blur[None])[0][0])
        # Where a line crosses another or ends, its roots pass for isolated ones.
        lines = any(old.continuum and not old.family for old in flat)
        root.continuum |= other is not None or lines or len(flat) >= _MOST_DEGENERATE
        return True

    def _novel(self, x: Tensor, tolerance: Tensor) -> Tensor:
        """The positions of the points that repeat neither a known root nor an earlier point."""
        rows = torch.arange(len(x), device=x.device)
        if len(self.x) and len(x):
            nearest = self.box.distances(x, self.x).argmin(1)
            rows = rows[(self.box.offset(x, self.x[nearest]).abs() > tolerance + 8 * self._blur[nearest]).any(1)]
        firsts = [rows[:0]]
        while len(rows):
            firsts.append(rows[:1])
            rows = rows[(self.box.offset(x[rows], x[rows[0]]).abs() > tolerance[rows] + tolerance[rows[0]]).any(1)]
        return torch.cat(firsts)


def _same_spectrum(a: Tensor, b: Tensor) -> bool:
    return bool(((a.real - b.real).abs() <= 1e-6 * a.real.abs() + 1e-11 * a.abs().max()).all())


def by_position(box: Box, x: Tensor) -> Tensor:
    """The order along the first axis of points (R, ..., N): by first coordinate, then second; near ties are ties."""
    values, order = x.sort(0)
    gaps = values.diff(dim=0, prepend=values[:1]) > 1e-6 * box.magnitude(values).nan_to_num(posinf=0)
    ranks = torch.empty_like(order).scatter_(0, order, gaps.cumsum(0))
    return torch.from_numpy(np.lexsort(torch.cat([ranks, x], -1).flip(-1).movedim(-1, 0).numpy(), axis=0))
