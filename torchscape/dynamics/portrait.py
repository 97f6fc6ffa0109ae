"""Which attractors and saddles belong in the answer, and how they are joined."""

import itertools

import torch
from torch import Tensor

from torchscape.dynamics.basins import ESCAPED
from torchscape.dynamics.box import Box
from torchscape.dynamics.branches import Separatrix, follow_separatrices
from torchscape.dynamics.edges import Edge
from torchscape.dynamics.limit_sets import LimitSets
from torchscape.dynamics.roots import Root
from torchscape.dynamics.starts import Sampler


class PhasePortrait(LimitSets):
    def __init__(self, box: Box, seed: int) -> None:
        super().__init__(box, Sampler(box, seed))
        self.most_roots = 2000 if box.size <= 32 else 500
        self.reached: set[int] = set()  # the labels of the attractors that the flow from inside the box leads to
        self.separatrices: dict[Root, tuple[Separatrix, Separatrix]] = {}
        self.edges: list[Edge] = []
        self.escapes = False
        self._starts = box.low.new_empty((0, box.size))
        self._fates = self._starts.new_empty(0, dtype=torch.long)

    @property
    def crowded(self) -> bool:
        return sum(root.inside for root in self.roots.all) > self.most_roots

    def classify(self, x: Tensor) -> None:
        """Learn where the flow takes these points."""
        label = self.settle(x).label
        self._starts, self._fates = torch.cat([self._starts, x]), torch.cat([self._fates, label])
        self._note(label.unique().tolist())

    def follow_saddles(self) -> None:
        """Follow the saddles that are new: those in the box, and those outside that the states may need."""
        while True:
            waiting = [r for r in self.roots.all if r.index == 1 and not r.continuum and r not in self.separatrices]
            chosen = [root for root in waiting if root.inside or any(root is edge.root for edge in self.edges)]
            chosen = chosen or (waiting if waiting and len(self.groups()) > 1 else [])
            if not chosen:
                return
            for saddle, pair in zip(chosen, follow_separatrices(self, chosen), strict=True):
                self.separatrices[saddle] = pair
                self._note([separatrix.label for separatrix in pair if separatrix.inward])

    def states(self) -> list[int]:
        """The labels of the attractors that are reported."""
        return [
            label
            for label, attractor in enumerate(self.attractors)
            if label in self.reached or not isinstance(attractor, Root) or attractor.inside
        ]

    def saddles(self) -> list[Root]:
        """Those inside the box, and those outside that join states which would otherwise be apart."""
        inside, states = [saddle for saddle in self.separatrices if saddle.inside], set(self.states())
        group = {label: number for number, labels in enumerate(self._groups(inside)) for label in labels}
        outside = []
        for saddle, (a, b) in self.separatrices.items():
            on_edge = any(saddle is edge.root for edge in self.edges)
            if saddle.inside or a.label == b.label:
                continue
            if {a.label, b.label} <= states and (on_edge or group[a.label] != group[b.label]):
                outside.append(saddle)
        return inside + outside

    def groups(self) -> list[list[int]]:
        """The states, in groups that saddles join."""
        return self._groups(self.saddles())

    def unjoined(self) -> list[tuple[int, int]]:
        """Pairs of states with nothing known between them: those in different groups first, then the nearest."""
        groups, known = self.groups(), self._known_pairs()
        group = {label: number for number, labels in enumerate(groups) for label in labels}
        place = {label: (self._places(label).mean(0) / self.box.scale).cpu().numpy() for label in group}
        pairs = [pair for pair in itertools.combinations(group, 2) if frozenset(pair) not in known]
        pairs.sort(key=lambda p: (group[p[0]] == group[p[1]], ((place[p[0]] - place[p[1]]) ** 2).sum()))
        if (self._fates == ESCAPED).any():
            pairs += [(label, ESCAPED) for label in group if frozenset((label, ESCAPED)) not in known]
        return pairs

    def is_unexplained(self, a: int, b: int) -> bool:
        return frozenset((a, b)) not in self._known_pairs()

    def explained(self) -> bool:
        """Whether something other than a missed fixed point is known to part the states."""
        lines = any(root.continuum for root in self.roots.all)
        return lines or bool(self.irregular) or any(edge.period for edge in self.edges)

    def doubtful(self) -> bool:
        return len(self.groups()) > 1 and not self.explained()

    def point_in(self, label: int, attempt: int) -> Tensor:
        """A point in a basin, off any line of symmetry: at first near the attractor, later anywhere."""
        members = self._starts[self._fates == label]
        if len(members) and (attempt or label == ESCAPED):
            return self.sampler.choose(members, 1)[0]
        point = self.sampler.choose(self._places(label), 1)
        for size in (1e-2, 1e-4):
            if self.regions.find(moved := self.sampler.nudged(point, size)) == label:
                return moved[0]
        return point[0]

    def index_sum(self) -> int | None:
        """The sum of (-1)^index inside the box; None where it means nothing."""
        roots = [root for root in self.roots.all if root.inside]
        if any(root.neutral or (root.index and self.box.excess(root.x) > -1e-9) for root in roots):
            return None
        return sum((-1) ** root.index for root in roots)

    def _places(self, label: int) -> Tensor:
        return self.attractors[label].x.view(-1, self.box.size)

    def _note(self, labels: list[int]) -> None:
        self.reached |= {label for label in labels if label >= 0}
        self.escapes |= ESCAPED in labels

    def _known_pairs(self) -> set[frozenset[int]]:
        pairs = [(a.label, b.label) for saddle, (a, b) in self.separatrices.items() if saddle.inside]
        pairs += [edge.labels for edge in self.edges if edge.period or edge.root or not self.doubtful()]
        pairs += [(a.label, b.label) for a, b in map(self.separatrices.__getitem__, self.saddles())]
        return set(map(frozenset, pairs))

    def _groups(self, saddles: list[Root]) -> list[list[int]]:
        group = {label: [label] for label in self.states()}
        for a, b in map(self.separatrices.__getitem__, saddles):
            if a.label in group and b.label in group and group[a.label] is not group[b.label]:
                merged = group[a.label] + group[b.label]
                group.update(dict.fromkeys(merged, merged))
        return list({id(labels): labels for labels in group.values()}.values())
