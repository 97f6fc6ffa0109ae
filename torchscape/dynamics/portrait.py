"""Which attractors and gates belong in the answer, and how they are joined."""

import itertools

import torch
from torch import Tensor

from torchscape.dynamics.basins import ESCAPED, MOVING, RESTING
from torchscape.dynamics.box import Box
from torchscape.dynamics.branches import Pair, Separatrix, leave_cycle, leave_saddles
from torchscape.dynamics.cycles import PeriodicOrbit
from torchscape.dynamics.edges import EdgeState, track
from torchscape.dynamics.limit_sets import LimitSets
from torchscape.dynamics.recurrence import extent
from torchscape.dynamics.roots import Root
from torchscape.dynamics.thin import reversals

Gate = Root | PeriodicOrbit
_MOST_PROBED = 32  # saddles whose branches are searched for narrow wells at a time


class PhasePortrait(LimitSets):
    def __init__(self, box: Box, seed: int, effort: float = 1.0) -> None:
        super().__init__(box, seed, effort)
        self.most_roots = 2000 if box.size <= 32 else 500
        self.reached: set[int] = set()  # the labels of the attractors that the flow from inside the box leads to
        self.separatrices: dict[Gate, Pair] = {}
        self.saddle_cycles: list[PeriodicOrbit] = []  # those that part nothing included
        self.edges: list[EdgeState] = []
        self.escape: Tensor | None = None  # where a trajectory was when it counted as lost
        self.initial: int | None = None  # the fate of the model's initial values
        self.initial_rest: Root | None = None  # where they come to rest, if that is no attractor
        self._slabs = 0  # how many were known when the branches were followed
        self._starts = box.low.new_empty((0, box.size))
        self._fates = self._starts.new_empty(0, dtype=torch.long)

    @property
    def crowded(self) -> bool:
        return sum(root.inside for root in self.roots.all) > self.most_roots

    def follow_initial(self, x: Tensor) -> None:
        """Follow the initial values as they are, and from beside the point that they reach if that does not attract."""
        fates = self.settle(x[None], tolerance=1e-8, exact=True)
        self.initial, end = int(fates.label), fates.x
        if self.initial in (RESTING, MOVING) and not self.exhausted:
            self.adopt(self.roots.include(end[0]))
            root, gap = self.roots.nearest(end[0])
            self.initial_rest = root if gap < 1e-3 else None
            if not self.irregular and not (self.initial_rest and self.initial_rest in self.lines()):
                fates = self.settle(self.sampler.nudged(end), tolerance=1e-6)
                self.initial, end = int(fates.label), fates.x
        self._note([self.initial], end)

    def classify(self, x: Tensor) -> None:
        """Learn where the flow takes these points."""
        fates = self.settle(x)
        self._starts, self._fates = torch.cat([self._starts, x]), torch.cat([self._fates, fates.label])
        self._note(fates.label.tolist(), fates.x)

    def add_far_fates(self, wider: "PhasePortrait") -> None:
        """Take from a search of wider ranges the starts that led to no attractor."""
        lost = wider._fates == ESCAPED
        self._starts = torch.cat([self._starts, wider._starts[lost]])
        self._fates = torch.cat([self._fates, wider._fates[lost]])
        self.escape = wider.escape if self.escape is None else self.escape
        self.undefined = wider.undefined if self.undefined is None else self.undefined

    def track_edges(self, pairs: Tensor, rounds: int = 24) -> None:
        """Add what lies on the edges that pairs of points (M, 2, N) straddle."""
        known = len(self.saddle_cycles)
        edges = track(self, pairs, self.saddle_cycles, rounds)
        self.edges += edges
        self.reached |= {label for edge in edges for label in edge.labels if label >= 0}
        for cycle in self.saddle_cycles[known:]:
            self.regions.exclude(cycle.x[:: len(cycle.x) // 64])
            if not self.exhausted and (pair := leave_cycle(self, cycle)):
                self._join(cycle, pair)
        self.follow_saddles()

    def follow_saddles(self) -> None:
        """Follow the saddles that are new: those in the box, and those outside that the states may need."""
        while True:
            if len(self.box.slabs) > self._slabs and not self.exhausted:  # a branch may have passed over a new one
                self._slabs, known = len(self.box.slabs), self.separatrices.items()
                self.separatrices = {g: p for g, p in known if not isinstance(g, Root) or not (p[0].path or p[1].path)}
            saddles = [root for root in self.roots.all if root.index == 1 and (root.family or not root.continuum)]
            waiting, on_edges = [r for r in saddles if r not in self.separatrices], {edge.root for edge in self.edges}
            chosen = [root for root in waiting if root.inside or root in on_edges]
            chosen = chosen or (waiting if waiting and (len(self.groups()) > 1 or self._leaks()) else [])
            if not chosen:
                return
            pairs = leave_saddles(self, chosen)
            for saddle, pair in zip(chosen, pairs, strict=True):
                self._join(saddle, pair)
            paths = [branch.path for pair in pairs[:_MOST_PROBED] for branch in pair if branch.path]
            if paths and not self.crowded:
                self.search(torch.cat([reversals(self.box, path) for path in paths]))

    def states(self) -> list[int]:
        """The labels of the attractors that are reported."""
        return [
            label
            for label, attractor in enumerate(self.attractors)
            if label in self.reached or not isinstance(attractor, Root) or attractor.inside
        ]

    def gates(self) -> list[Gate]:
        """Cycles, saddles inside the box, and those outside that join states or lead out of an estimated box."""
        gates, states = [gate for gate in self.separatrices if not isinstance(gate, Root) or gate.inside], self.states()
        group = {label: number for number, labels in enumerate(self._groups(gates)) for label in labels}
        on_edges = {edge.root for edge in self.edges}
        for gate, (a, b) in self.separatrices.items():
            if not isinstance(gate, Root) or gate.inside or a.label == b.label:
                continue
            joins = {a.label, b.label} <= set(states) and (gate in on_edges or group[a.label] != group[b.label])
            if joins or any(x.label in states and self._leaves(y) for x, y in ((a, b), (b, a))) and self._leaks():
                gates.append(gate)
        distinct: dict[object, Gate] = {}
        for gate in gates:
            key: object = gate
            if isinstance(gate, Root) and gate.family:
                key = self._joined(gate), f"{gate.eigenvalues[0].real:.4g}"
            if isinstance(gate, Root) or not any(self._shadows(gate, other) for other in gates):
                distinct.setdefault(key, gate)
        return list(distinct.values())

    def groups(self) -> list[list[int]]:
        """The states, in groups that gates join."""
        return self._groups(self.gates())

    def unjoined(self) -> list[tuple[int, int]]:
        """Pairs of states with nothing known between them: those in different groups first, then the nearest."""
        groups = self.groups()
        apart = len(groups) > 1 and not self.lines() and not self.irregular
        known = set(map(self._joined, self.gates()))
        known |= {frozenset(edge.labels) for edge in self.edges if edge.cycle or edge.root or not apart}
        group = {label: number for number, labels in enumerate(groups) for label in labels}
        place = {label: (self._places(label).mean(0) / self.box.scale).numpy() for label in group}
        pairs = [pair for pair in itertools.combinations(group, 2) if frozenset(pair) not in known]
        pairs.sort(key=lambda p: (group[p[0]] == group[p[1]], ((place[p[0]] - place[p[1]]) ** 2).sum()))
        if (self._fates == ESCAPED).any():
            pairs += [(label, ESCAPED) for label in group if frozenset((label, ESCAPED)) not in known]
        return pairs

    def oscillating(self) -> list[tuple[int, int]]:
        """Each cycle or lightly damped focus, with another fate. An unstable cycle may bound its basin."""
        fates = [*self.states(), *([ESCAPED] if (self._fates == ESCAPED).any() else [])]

        def turns(state: Root | PeriodicOrbit) -> bool:
            return not isinstance(state, Root) or bool(state.eigenvalues[0].imag.abs() > -4 * state.eigenvalues[0].real)

        return [(a, b) for a in self.states() if turns(self.attractors[a]) for b in fates if b != a]

    def unconfirmed_cycles(self) -> list[EdgeState]:
        """Edges that seem periodic, between fates that no gates join."""
        joined, groups = set(map(self._joined, self.gates())), list(map(set, self.groups()))
        edges = {frozenset(edge.labels): edge for edge in self.edges if edge.period}
        return [edge for ends, edge in edges.items() if ends not in joined and not any(ends <= each for each in groups)]

    def lines(self) -> list[Root]:
        """Samples of the continua of fixed points that attract, and so hide states."""
        ends = self.dead_ends()
        return [root for root in self._attracting_lines() if root not in ends]

    def dead_ends(self) -> list[Root]:
        """Samples of the continua on which a network dies out. Beyond a known gate, that is as good as an escape."""
        ends = [root for root in self._attracting_lines() if self._is_dead(root.x)]
        return ends if ends and any(self._dies(b) for pair in self.separatrices.values() for b in pair) else []

    def is_lost(self, branch: Separatrix) -> bool:
        """Whether a branch into the box ends in no known way."""
        return branch.inward and branch.label in (MOVING, RESTING) and not (self._dies(branch) and self.dead_ends())

    def _leaks(self) -> bool:
        """Whether the flow from an estimated box is lost in part, so that a gate beyond the box may lead there."""
        return self.box.model.estimated_box and (self.escape is not None or bool(self._attracting_lines()))

    def _leaves(self, branch: Separatrix) -> bool:
        return branch.label == ESCAPED or self._dies(branch)

    def _dies(self, branch: Separatrix) -> bool:
        return branch.label in (MOVING, RESTING) and branch.path is not None and self._is_dead(branch.path.x[-1])

    def _is_dead(self, x: Tensor) -> bool:
        """Whether the initial values lead to an attractor, and no reaction at a point makes a species that is gone."""
        box = self.box
        if not self.initial_settles or box.model.noise not in ("reactions", "jumps") or not box.on_face(x):
            return False
        alive = self._places(self.initial or 0).amin(0)
        return bool((box.silent(x, alive) & (x < 1e-3 * box.floor) & (alive > 0)).any())

    def _attracting_lines(self) -> list[Root]:
        """Where species are absent, most rates and slopes vanish. A line there counts only if the flow comes to it."""
        lines = [r for r in self.roots.all if r.continuum and not r.index]
        lines = [r for r in lines if r.inside or r is self.initial_rest or self._is_dead(r.x)]
        return [r for r in lines if self.unexplained_rest or r is self.initial_rest or not self.box.on_face(r.x)]

    def explained(self) -> bool:
        """Whether something other than a missed gate is known to part the states."""
        return bool(self.lines() or self.irregular or self.undeclared or self.unconfirmed_cycles() or self.exhausted)

    @property
    def initial_settles(self) -> bool:
        return self.initial is not None and self.initial >= 0

    def doubtful(self) -> bool:
        return len(self.groups()) > 1 and not self.explained()

    def point_in(self, label: int, anywhere: bool) -> Tensor:
        """A point in a basin, off any line of symmetry."""
        members = self._starts[self._fates == label]
        if len(members) and (anywhere or label == ESCAPED):
            return self.sampler.choose(members, 1)[0]
        point = self.sampler.choose(self._places(label), 1)
        for size in (1e-2, 1e-4):
            if self.regions.find(moved := self.sampler.nudged(point, size)) == label:
                return moved[0]
        return point[0]

    def places(self) -> Tensor:
        """Points (M, N) of all that was found, and where the flow does something that has no name."""
        parts = [*(root for root in self.roots.all if root.inside), *map(self.attractors.__getitem__, self.states())]
        branches = [b.path for pair in self.separatrices.values() for b in pair if b.path and b.inward and b.label >= 0]
        places = [*(part.x for part in (*parts, *branches)), *self.irregular.values(), self._starts[:0]]
        return torch.cat([x.view(-1, self.box.size) for x in places])

    def index_sum(self) -> int | None:
        """The sum of (-1)^index inside the box; None where it means nothing."""
        roots = [root for root in self.roots.all if root.inside]
        if any(root.neutral or (root.index and self._leaves_face(root)) for root in roots):
            return None
        return sum((-1) ** root.index for root in roots)

    @property
    def euler_characteristic(self) -> int:
        """What that sum is if the flow points into the box."""
        return 0 if self.box.periodic else 1

    def _leaves_face(self, root: Root) -> bool:
        """Whether a root is on a face of the box and repels across it, so that it counts neither as in nor as out."""
        box = self.box
        face = (torch.minimum(root.x - box.low, box.high - root.x) < 1e-9 * box.scale) & ~box.angles
        if not face.any() or box.sparse:
            return bool(face.any())
        rows = box.jacobian(root.x[None])[0, face]
        coupled = (rows[:, ~face] * box.scale[~face]).abs().sum(1) > 1e-6 * (rows * box.scale).abs().sum(1)
        return bool(coupled.any() or torch.linalg.eigvals(rows[:, face]).real.max() >= 0)

    def _places(self, label: int) -> Tensor:
        return self.attractors[label].x.view(-1, self.box.size)

    def _joined(self, gate: Gate) -> frozenset[int]:
        return frozenset(branch.label for branch in self.separatrices[gate])

    def _shadows(self, cycle: PeriodicOrbit, other: Gate) -> bool:
        """Whether a cycle is made of turns beside a shorter gate, as those of a chaotic saddle are."""
        if isinstance(other, Root) or other.period > 0.7 * cycle.period or self._joined(other) != self._joined(cycle):
            return False
        return bool(self.box.distances(other.x[::8], cycle.x, extent(self.box, other.x)).min() < 0.2)

    def _join(self, gate: Gate, pair: Pair) -> None:
        self.separatrices[gate] = pair
        for branch in pair:
            if branch.inward and branch.path:
                self._note([branch.label], branch.path.x[-1:])

    def _note(self, labels: list[int], ends: Tensor) -> None:
        self.reached |= {label for label in labels if label >= 0}
        if self.escape is None and ESCAPED in labels:
            self.escape = ends[labels.index(ESCAPED)]

    def _groups(self, gates: list[Gate]) -> list[list[int]]:
        group = {label: [label] for label in self.states()}
        for a, b in map(self.separatrices.__getitem__, gates):
            if a.label in group and b.label in group and group[a.label] is not group[b.label]:
                merged = group[a.label] + group[b.label]
                group.update(dict.fromkeys(merged, merged))
        return list({id(labels): labels for labels in group.values()}.values())
