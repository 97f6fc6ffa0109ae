"""Least action to ends that are fixed in some directions and free in the rest, for many ends at once.

Each keeps only its cheapest polyline, which is continued to its neighbours. That takes a few descents for each end,
where a search of its own would take hundreds.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscape.action.routes.candidates import Breeder
from torchscape.action.routes.compiled import precision
from torchscape.action.routes.polylines import halved, least_share
from torchscape.action.routes.relax import relax
from torchscape.action.system import System
from torchscape.action.trials import leaders
from torchscape.common import deadline
from torchscape.common.memory import chunk_bytes, in_chunks
from torchscape.expressions.graph import ordered

_STEPS, _FIRST_STEPS = 25, 50  # from a neighbour's path, and from a crude one
_NOTABLE = 0.01  # a place tells its neighbours of a gain of this share
_MOST_HALVINGS = 4
_CHORDS = 0.03  # how much the ends of a segment count on a path that winds round a cycle
_LEAK = 0.25
_EXACT_PATHS = 47  # that show what the Langevin approximation costs the others
_WORKING_COPIES = 16
_REACHED = 1e-5  # of the extent of the box in the picture


@dataclass(frozen=True)
class FreeEnd:
    """Only `visible @ x` is fixed at the end. A path's value is its action plus the height of its origin."""

    system: System
    visible: Tensor  # (V, N)
    heights: Tensor  # of the origins
    spread: Tensor  # (N, N) a covariance, which says how an end is best moved
    lead_in: Tensor  # the least duration of a path from each origin, which is zero unless that is a cycle

    @property
    def free(self) -> Tensor | None:
        """`visible`, or None where it leaves the end no freedom."""
        return self.visible if len(self.visible) < self.system.field.size else None

    def action(self, x: Tensor, origin: Tensor) -> Tensor:
        """The action of polylines (B, K, N)."""
        found = relax(self.system, x, 0)
        action, field = found.action, self.system.field
        if (rows := self.lead_in[origin] > 0).any():
            # Chords of a cycle cost something and the cycle nothing, so the middles count most. Even so a path would
            # rather wind too little, and continuation against the flow would let it.
            smooth, x = (found.rough + _CHORDS * (action - found.rough).abs())[rows], x[rows].double()
            speed = (field.drift((x[:, 1:] + x[:, :-1]) / 2) / field.scale).norm(dim=2)
            long_enough = ((x.diff(dim=1) / field.scale).norm(dim=2) / speed).sum(1) >= self.lead_in[origin[rows]]
            action[rows] = torch.where(long_enough & smooth.isfinite(), smooth, torch.inf)
        return action


def _seconds_for_a_node(system: System) -> float:
    """For one step of a descent, to about a factor of two."""
    model, size = system.field.model, system.field.size
    if not (model.equations and system.compiles):
        return 2e-7 * size
    work = 15 + 2 * size + size**2 / 25 + 0.15 * len(ordered(model.equations.roots))
    return 5e-10 * work * (1 if model.diagonal_noise else 2 + size / 4)


class BestPaths:
    """Places (M, V) are values of `visible @ x`. Values below `floor` are held to the absolute error that it has."""

    def __init__(self, problem: FreeEnd, places: Tensor, nodes: int, floor: float, patience: int = 1) -> None:
        self.patience = patience  # how many times the usual steps a descent takes
        self.problem, self.field, self.places, self.floor = problem, problem.system.field, places, floor
        self.guide = problem.system.langevin()  # what descents follow. Under jumps, exact steps are dear.
        self.extent = problem.visible.abs() @ self.field.scale
        self.x = places.new_zeros((len(places), nodes, self.field.size), dtype=precision(problem.system))
        self.value = torch.full_like(places[:, 0], torch.inf)
        self.origin = torch.zeros_like(self.value, dtype=torch.long)
        self.improved = torch.zeros_like(self.value, dtype=torch.bool)  # gains that the neighbours have not heard of
        self.missed = torch.zeros_like(self.improved)  # the domain has kept a path from reaching the place
        self.seconds = 0.0  # of two cores, counted and not timed, so that a busy machine gives the same picture
        self._along = torch.linspace(0, 1, nodes, dtype=self.x.dtype, device=places.device)[:, None]

    def try_known(self, known: Sequence[tuple[int, Tensor]], cells: Tensor, *, everywhere: bool) -> None:
        """Try each polyline at the places nearest to its end, or else the nearest of each group at every place.

        A group is an origin and polylines (S, K, N) from it.
        """
        x = torch.cat([group for _, group in known]).to(self.x)
        origin = cells.new_tensor([origin for origin, group in known for _ in group])
        apart = torch.cdist(x[:, -1].double() @ self.problem.visible.T / self.extent, self.places[cells] / self.extent)
        if everywhere:
            parts = torch.arange(len(x), device=x.device).split([len(group) for _, group in known])
            rows, to = torch.cat([part[apart[part].argmin(0)] for part in parts]), cells.repeat(len(known))
        else:
            nearest = apart.topk(min(len(cells), 2 ** len(self.problem.visible)), largest=False).indices
            rows = torch.arange(len(x), device=x.device).repeat_interleave(nearest.shape[1])
            to = cells[nearest.flatten()]
        self.offer(to, x, origin, rows, _FIRST_STEPS)

    def continue_from(self, cells: Tensor, other: "BestPaths", rows: Tensor) -> None:
        """Continue the paths in these rows of another set, or of this one, to the cells."""
        known = other.value[rows].isfinite()
        self.offer(cells[known], other.x, other.origin, rows[known], _STEPS)

    def push(self, cells: Tensor, generator: torch.Generator) -> None:
        """Try each path with one or two variables pushed, as the search for routes does."""
        cells = cells[self.value[cells].isfinite()]
        x, rows = self.x[cells], torch.arange(len(cells), device=cells.device)
        breeder = Breeder(self.field, x[:, :1], x[:, -1], generator, len(self._along))
        pushed = breeder.pushed(x[None], rows, 2)
        self.offer(cells, pushed.x[0], self.origin[cells], rows, _FIRST_STEPS, pushed.held[0])

    def refined(self, cells: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """The values of cells, and their errors, from halving the segments until that changes little."""
        value, error = self._settled(cells, tolerance)
        if self.problem.system.has_jumps and len(solved := cells[value.isfinite()]):
            sample = solved[:: -(-len(solved) // _EXACT_PATHS)]
            before = self.value[sample]
            self.descend_exactly(sample)
            gain = (before - self.value[sample]) / before.clamp_min(self.floor)
            nearest = torch.cdist(self.places[cells] / self.extent, self.places[sample] / self.extent).argmin(1)
            error = error + gain[nearest] * value.clamp_min(self.floor)
        if not self.problem.system.singular:
            return value, error
        # Polylines need some noise in every variable, and their action falls short in proportion to that leak.
        tighter = copy.copy(self)
        tighter.problem = replace(self.problem, system=self.problem.system.leaking(_LEAK))
        closer, further = tighter._settled(cells, tolerance)
        shortfall = ((closer - value) * _LEAK / (1 - _LEAK)).nan_to_num(0, 0, 0)
        return closer + shortfall, error.maximum(further) + shortfall.abs() / 2

    def descend_exactly(self, cells: Tensor) -> None:
        """Relax paths under the jumps themselves."""
        usual = self.guide, self.patience
        self.guide, self.patience = self.problem.system, 1
        for part in cells.split(_EXACT_PATHS):
            self.continue_from(part, self, part)
        self.guide, self.patience = usual

    def _settled(self, cells: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        value, error = self.value[cells], torch.full_like(self.value[cells], torch.inf)

        def refine(rows: Tensor) -> None:
            finer, own = self, cells[rows]
            for _ in range(_MOST_HALVINGS):
                if not len(rows) or deadline.expired():
                    return
                finer = finer._halved(own)
                solved = finer.value.isfinite()
                error[rows[solved]] = (value[rows] - finer.value)[solved].abs()
                value[rows[solved]] = finer.value[solved]
                own = (solved & (error[rows] > tolerance * value[rows].clamp_min(self.floor))).nonzero()[:, 0]
                rows = rows[own]

        in_chunks(value.isfinite().nonzero()[:, 0], chunk_bytes(cells.device) // (8 * self.x[0].nbytes), refine)
        return value, error

    def _halved(self, cells: Tensor) -> "BestPaths":
        finer = BestPaths(self.problem, self.places[cells], 2 * self.x.shape[1] - 1, self.floor, self.patience)
        x, rows = halved(self.x[cells]), torch.arange(len(cells), device=cells.device)
        finer.offer(rows, x, self.origin[cells], rows, _STEPS if self.patience > 1 else _FIRST_STEPS)
        return finer

    def offer(
        self, cells: Tensor, x: Tensor, origin: Tensor, rows: Tensor, steps: int, held: Tensor | None = None
    ) -> None:
        """Bend the polylines x[rows] to end at the cells, relax them, and keep those that are cheaper."""

        def attempt(chunk: Tensor) -> None:
            chunk = chunk[self.problem.heights[origin[rows[chunk]]] < self.value[cells[chunk]]]
            if not len(chunk) or deadline.expired():
                return
            to, source = cells[chunk], rows[chunk]
            starts, fixed = origin[source], None if held is None else held[source]
            paths = self._aimed(x[source], to, starts)
            relaxed = relax(self.guide, paths, steps * self.patience, held=fixed, visible=self.problem.free)
            self.seconds += len(paths) * paths.shape[1] * steps * self.patience * _seconds_for_a_node(self.guide)
            if deadline.expired():  # a path that was not relaxed would pass for one that has settled
                return
            paths = self._aimed(relaxed.x.to(paths), to, starts)  # the end drifts a little
            value = self.problem.heights[starts] + self.problem.action(paths, starts)
            miss = (paths[:, -1].double() @ self.problem.visible.T - self.places[to]).abs() / self.extent
            reached, model = miss.amax(1) < _REACHED, self.field.model
            if model.nonnegative and len(model.species) > model.size:  # conservation laws bound the domain too
                levels = model.expand(paths[:, -1].double())
                reached &= levels.amin(1) >= -_REACHED * levels.amax(1)
            self.missed[to[~reached]] = True
            value = torch.where(reached, value, torch.inf)
            leads = leaders(value, to, len(self.value)) == torch.arange(len(to), device=to.device)
            best = (leads & (value < self.value[to])).nonzero()[:, 0]
            to, value = to[best], value[best]
            self.improved[to] |= self.value[to] - value > _NOTABLE * value.clamp_min(self.floor)
            self.x[to], self.value[to], self.origin[to] = paths[best], value, starts[best]

        at_once = chunk_bytes(x.device) // (_WORKING_COPIES * x[:1].nbytes or 1)
        in_chunks(torch.arange(len(cells), device=cells.device), at_once, attempt)

    def _aimed(self, x: Tensor, cells: Tensor, origin: Tensor) -> Tensor:
        """The polylines, bent so that they end at the cells where the domain allows it."""
        least = least_share(self.field)
        end = x[:, -1].double()
        lowest, movable = end.clamp_max((least or 0) ** 3 * end), torch.ones_like(end)
        for _ in range(1 if least is None else 6):
            reach = (movable[:, None] * self.problem.visible) @ self.problem.spread * movable[:, None]
            miss = self.places[cells] - end @ self.problem.visible.T
            end = end + (torch.linalg.solve_ex(reach @ self.problem.visible.T, miss).result[:, None] @ reach)[:, 0]
            if least is None or not (below := end < lowest).any():
                break
            end, movable = end.maximum(lowest), torch.where(below, 1e-5 * movable, movable)
        ramp = torch.where(self.problem.lead_in[origin, None, None] > 0, self._along**6, self._along**2)
        bent = torch.addcmul(x, ramp, (end.to(x) - x[:, -1])[:, None])
        return bent if least is None else bent.maximum(x.clamp_max(least**3 * x))
