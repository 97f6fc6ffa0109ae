"""The phase portraits of many parameter sets, as far as all their attractors are hyperbolic points."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchscape.common.batches import ranks_within
from torchscape.dynamics.basins import MOVING
from torchscape.dynamics.box import Box
from torchscape.dynamics.branches import TOLERANCE, Separatrix, beside, first_steps
from torchscape.dynamics.integrate import Integration, Trajectory
from torchscape.dynamics.newton import newton
from torchscape.dynamics.polish import polished, spectra
from torchscape.dynamics.skeleton import FixedPoints
from torchscape.dynamics.starts import RandomPoints

_MOST_ROOTS, _MOST_STEPS = 96, 4096
_ARRIVED = 0.01  # of each coordinate's size, and of the distance to the nearest other fixed point
_SEARCHED_ENDS = 4  # of each set: trajectories on their way to a state that may not be known
_EDGE_ROUNDS, _BISECTIONS, _CUTS, _APART = 20, 4, 8, 0.03


class Portraits:
    """The roots of S sets, in R places each. A place that is not taken holds NaN, and has the index -1."""

    def __init__(self, box: Box, seed: int) -> None:
        self.box, self.sampler, sets = box, RandomPoints(box, seed), len(box.low)
        self.x = box.low.new_empty((sets, 0, box.size))
        self.eigenvalues = self.x.to(torch.complex128)
        self.index = self.x.new_empty((sets, 0), dtype=torch.long)
        self.inside, self.reached, self.followed = (self.index > 0 for _ in range(3))
        self.clearance = self.x[..., 0]
        self.plain, self.initial = self.inside.new_ones(sets), self.index.new_full((sets,), MOVING)
        self.branches: dict[tuple[int, int], list[Separatrix]] = {}  # by set and saddle

    @classmethod
    def of(cls, box: Box, points: Sequence[FixedPoints], seed: int) -> Self:
        """With the fixed points that are known, each in the place of its row."""
        found, counts = cls(box, seed), torch.tensor([*map(len, points)], device=box.low.device)
        x, values, hyperbolic = (
            torch.cat([getattr(p, n) for p in points]).cpu() for n in ("x", "eigenvalues", "hyperbolic")
        )
        found._add(torch.repeat_interleave(counts), x, values, ~hyperbolic[:, None])
        return found

    def explore(self, sets: Tensor, shares: Tensor, count: int) -> None:
        """From points given as shares of each box: Newton's method, the flow, and then starts between the roots."""
        owner = sets.repeat_interleave(len(shares))
        box = self.box[owner]
        x = box.low + shares.repeat(len(sets), 1) * box.scale
        usable = box.admits(x) & box.drift(x).isfinite().all(1)
        self.plain[sets[usable.view(len(sets), -1).sum(1) < count // 4]] = False
        self.search(owner[usable], x[usable])
        usable &= torch.arange(len(x), device=x.device) % len(shares) < count
        self.settle(owner[usable], x[usable])
        while len(sets := sets[self.plain[sets] & ((self.index[sets] >= 0).sum(1) > 1)]):
            known = (self.index[sets] >= 0).sum(1)
            owner = sets.repeat_interleave(count * -(-known // 4))
            sampler, each = self.sampler[owner], (self.index[owner] >= 0).sum(1)
            self.search(owner, sampler.mixtures(*self.x[owner, (sampler.uniform(3, len(owner)) * each).long()]))
            sets = sets[(self.index[sets] >= 0).sum(1) > known]
        # Small cycles surround unstable points, and scattered starts may all miss them.
        owner, place = ((self.index > 1) & self.inside & ~self.followed & self.plain[:, None]).nonzero().T
        self.followed[owner, place] = True
        self.settle(owner, self.sampler[owner].nudged(self.x[owner, place], 1e-2))

    def search(self, owner: Tensor, starts: Tensor, reach: float = 1.0) -> None:
        if not len(owner):
            return
        x, rows = newton(self.box[owner], starts)
        rows, order = rows.sort()
        x, owner, box = x[order], owner[rows], self.box[owner[rows]]
        rows = self._novel(owner, x, 1e-7 * box.magnitude(x), box.excess(x) < reach)
        if not len(owner := owner[rows]):
            return
        x, blur, genuine = polished(self.sampler[owner], x[rows])
        rows = self._novel(owner, x, 16 * blur + 2e-8 * self.box[owner].magnitude(x), genuine)
        if len(rows):
            self._add(owner[rows], x[rows], *spectra(self.sampler[owner[rows]], x[rows], blur[rows]))

    def fates(
        self, owner: Tensor, x: Tensor, *, trace: bool = False, discover: bool = False
    ) -> tuple[Tensor, list[Trajectory]]:
        """The place of the stable point that each point flows to, or MOVING. To `discover` adds those that are new."""
        label = torch.full_like(owner, MOVING)
        batch = Integration(self.box[owner], x, TOLERANCE if trace else 1e-5, watch=len(x) * trace)
        batch.keep(self.plain[owner])
        for _ in batch.stretches(_MOST_STEPS, 32):
            own, held = owner[batch.rows], self._holder(owner[batch.rows], batch.x)
            if discover and len(rows := (held < 0).nonzero()[:, 0]):
                few = rows[ranks_within(own[rows]) < _SEARCHED_ENDS]
                self.search(own[few], batch.x[few], reach=1e3)
                held[rows] = self._holder(own[rows], batch.x[rows])
            label[batch.rows] = held
            batch.keep((held < 0) & self.plain[own] & ~batch.stalled & (self.box[own].excess(batch.x) < 1e3))
        return label, [batch.trajectory(row) for row in range(len(x) * trace)]

    def settle(self, owner: Tensor, x: Tensor, trace: bool = False) -> tuple[Tensor, list[Trajectory]]:
        """The same, where any other fate shows that its set is not plain."""
        label, paths = self.fates(owner, x, trace=trace, discover=True)
        self.plain[owner[label < 0]] = False
        arrived = (label >= 0) & self.box[owner].contains(x)
        self.reached[owner[arrived], label[arrived]] = True
        return label, paths

    def edge_states(self, owner: Tensor, pairs: Tensor) -> Tensor:
        """The place of the saddle to which the edge between each pair of points (M, 2, N) leads, or MOVING."""
        found, rows = torch.full_like(owner, MOVING), torch.arange(len(owner), device=owner.device)
        shares = torch.linspace(0, 1, _CUTS, dtype=pairs.dtype, device=pairs.device)[:, None]
        for turn in range(1, 1 + _EDGE_ROUNDS * _BISECTIONS):
            if not len(rows):
                break
            x = torch.lerp(pairs[:, :1], pairs[:, 1:], shares)
            labels = self.fates(owner[rows].repeat_interleave(_CUTS), x.flatten(0, 1))[0].view(-1, _CUTS)
            beyond = (labels != labels[:, :1]).byte().argmax(1, keepdim=True)
            parted = (beyond[:, 0] > 0) & (labels >= 0).all(1)
            rows, pairs = rows[parted], x.take_along_dim(torch.cat([beyond - 1, beyond], 1)[..., None], 1)[parted]
            if not turn % _BISECTIONS:
                found[rows], pairs = self._along_edges(owner[rows], pairs)
                rows, pairs = rows[found[rows] < 0], pairs[found[rows] < 0]
        return found

    def _along_edges(self, owner: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """Follow close pairs until they part. Returns the saddle that each has come to, if any, and the pairs."""
        found, pairs = torch.full_like(owner, MOVING), pairs.clone()
        batch = Integration(self.box[owner.repeat_interleave(2)], pairs.flatten(0, 1), TOLERANCE, paired=True)
        for _ in batch.stretches(_MOST_STEPS // 4, 2):
            rows = batch.rows[::2] // 2
            pairs[rows], found[rows] = batch.x.view(-1, *pairs.shape[1:]), self._holder(owner[rows], batch.x[::2], 1)
            apart = (pairs[rows].diff(dim=1)[:, 0].abs() > _APART * self.box[owner[rows]].magnitude(batch.x[::2])).any(
                1
            )
            batch.keep(((found[rows] < 0) & ~apart).repeat_interleave(2))
        return found, pairs

    def follow_saddles(self) -> None:
        """Those in the box, and those outside where the states are not yet joined."""
        while True:
            waiting = (self.index == 1) & ~self.followed & self.plain[:, None]
            waiting &= self.inside if (waiting & self.inside).any() else ~self._are_joined(self.inside)[:, None]
            if not waiting.any():
                return
            owner, place = waiting.nonzero().T
            self.followed[owner, place], x, box = True, self.x[owner, place], self.box[owner]
            step = first_steps(box, x, self.eigenvalues[owner, place], self.clearance[owner, place])
            owner, place, x = (each.repeat_interleave(2, 0) for each in (owner, place, x))
            starts, box = beside(self.box[owner], x, step), self.box[owner]
            self.plain[owner[~(box.admits(starts) & (box.contains(starts) == box.contains(x)))]] = False
            labels, paths = self.settle(owner, starts, trace=True)
            for *gate, label, start, path in zip(*(v.tolist() for v in (owner, place, labels)), x, paths, strict=True):
                self.branches.setdefault((gate[0], gate[1]), []).append(Separatrix(label, True, start, path))

    def follow_initial(self) -> None:
        if (initial := self.box.model.initial) is not None:
            owner = self.plain.nonzero()[:, 0]
            self.initial[owner] = self.settle(owner, initial.to(self.x).repeat(len(owner), 1))[0]
            self.follow_saddles()

    @property
    def states(self) -> Tensor:
        return (self.index == 0) & (self.inside | self.reached)

    @property
    def signs(self) -> Tensor:
        return (1 - 2 * (self.index % 2)) * (self.index >= 0)

    @property
    def gates(self) -> Tensor:
        """The saddles in the box, and those outside that join states which these do not."""
        gates, linked, states = (self.index == 1) & self.inside, self._linked(self.inside), self.states
        for (number, place), (a, b) in self.branches.items():
            if not gates[number, place]:
                gates[number, place] = states[number, [a.label, b.label]].all() & ~linked[number, a.label, b.label]
        return gates

    def is_whole(self) -> Tensor:
        """Whether the gates join all states, and the signs sum as they should, with any states outside."""
        wanted, states = int(not self.box.periodic), self.states
        wider = (states & ~self.inside).any(1) & (self.signs.sum(1) == wanted)
        return self._are_joined(self.gates) & states.any(1) & (((self.signs * self.inside).sum(1) == wanted) | wider)

    def _linked(self, gates: Tensor) -> Tensor:
        """(S, R, R): whether a chain of these saddles leads from one stable point to another."""
        linked, chosen = torch.diag_embed((self.index == 0).double()), gates.tolist()
        links = [(n, a.label, b.label) for (n, place), (a, b) in self.branches.items() if chosen[n][place]]
        number, first, second = self.index.new_tensor(links).view(-1, 3).T
        linked[number, first, second] = linked[number, second, first] = 1
        for _ in range(gates.shape[1].bit_length()):
            linked = (linked @ linked).clamp_max(1)
        return linked > 0

    def _are_joined(self, gates: Tensor) -> Tensor:
        return (self._linked(gates) | ~(self.states[:, None] & self.states[..., None])).flatten(1).all(1)

    def _novel(self, owner: Tensor, x: Tensor, tolerance: Tensor, wanted: Tensor) -> Tensor:
        """The rows that are wanted, and repeat neither a root of their set nor an earlier point of it."""
        rows = (wanted & self.plain[owner]).nonzero()[:, 0]
        for place in range(self.x.shape[1]):
            rows = rows[~(self._apart(x[rows], self.x[owner[rows], place]) <= tolerance[rows]).all(1)]
        firsts = [rows[:0]]
        while len(rows) and len(firsts) <= _MOST_ROOTS:
            first = rows[torch.searchsorted(owner[rows], owner[rows])]
            firsts.append(rows[rows == first])
            rows = rows[(self._apart(x[rows], x[first]) > tolerance[rows] + tolerance[first]).any(1)]
        self.plain[owner[rows]] = False
        return torch.cat(firsts).sort().values

    def _apart(self, x: Tensor, origin: Tensor) -> Tensor:
        return (self.box.model.wrap(x, origin) - origin).abs_()

    def _add(self, owner: Tensor, x: Tensor, eigenvalues: Tensor, neutral: Tensor) -> None:
        place = (self.index[owner] >= 0).sum(1) + ranks_within(owner)
        self.plain[owner[neutral.any(1) | (place >= _MOST_ROOTS)]] = False
        owner, place, x, eigenvalues = (each[self.plain[owner]] for each in (owner, place, x, eigenvalues))
        if not len(owner):
            return
        blank = {"x": torch.nan, "eigenvalues": 0, "index": -1, "inside": False, "reached": False, "followed": False}
        for name, value in blank.items():
            old = getattr(self, name)
            more = old.new_full((len(old), max(0, int(place.max()) + 1 - old.shape[1]), *old.shape[2:]), value)
            setattr(self, name, torch.cat([old, more], 1))
        self.x[owner, place], self.eigenvalues[owner, place] = x, eigenvalues
        self.index[owner, place], self.inside[owner, place] = (eigenvalues.real > 0).sum(1), self.box[owner].contains(x)
        gaps = [self.box.length(self._apart(self.x, root[:, None]).transpose(0, 1)).T for root in self.x.unbind(1)]
        self.clearance = torch.stack([gap.where(gap > 0, 1) for gap in gaps]).amin(0).clamp_max(1)

    def _holder(self, owner: Tensor, x: Tensor, index: int = 0) -> Tensor:
        """The place of the stable point, or else the saddle, at which each point has all but arrived."""
        box, held = self.box[owner], torch.full_like(owner, MOVING)
        magnitude, share = box.magnitude(x), 2 * _APART if index else _ARRIVED
        for place in (self.index == index).any(0).nonzero()[:, 0].tolist():
            near = share * magnitude.minimum(self.clearance[owner, place, None] * box.scale)
            held[(self._apart(x, self.x[owner, place]) < near).all(1) & (self.index[owner, place] == index)] = place
        return held
