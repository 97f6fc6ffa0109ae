"""The least action for pairs of ends: a wide, coarse search for routes, and then the exact solve of the few best.

Each way of proposing paths sees what those before it have left open, and hands its paths to the same loop.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchscape.action.bounds import beating, keep_polylines
from torchscape.action.coils import coil
from torchscape.action.first_paths import FIRST_ELEMENTS, bent_lines, first_trials, resumed
from torchscape.action.optimizers.descend import can_descend
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.refine import refine
from torchscape.action.results import Path, Solver
from torchscape.action.routes.candidates import SEGMENTS
from torchscape.action.routes.contenders import contending, sharpened
from torchscape.action.routes.minima import Minima
from torchscape.action.routes.polylines import FEW
from torchscape.action.routes.relax import relax
from torchscape.action.routes.search import RouteSearch
from torchscape.action.routes.spirals import spirals
from torchscape.action.routes.unsearched import Unsearched, is_searched
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.action.trials import Trials
from torchscape.common import deadline
from torchscape.common.arguments import Progress, quiet

_DOUBTS = (0.004, 0.02)  # shares of the action from which the first mesh is doubled, and doubled again
_SHARP_DOUBTS = (0.004, 0.05)  # the same for a route that finer polylines have settled
_FINER_STARTS = (32, 128)  # elements


def search_routes(system: System, pairs: Pairs, effort: float, seed: int, hints: Sequence[Tensor] = ()) -> RouteSearch:
    kind = RouteSearch if is_searched(system.field.size, effort) else Unsearched
    system = system[pairs.goal]
    search = kind(system, pairs.starts(), pairs.end, effort, seed)
    search.begin_with(hints)
    search.run()
    return search


def solve_regular(
    system: System,
    pairs: Pairs,
    outcome: Outcome,
    solver: Solver,
    seed: int,
    *,
    routes: Minima | None = None,
    hints: Sequence[Tensor] = (),
    near: Sequence[Path | None] = (),
    floor: float = 0.0,
    progress: Progress = quiet,
) -> Outcome:
    """Improve on an outcome, in place, where the noise is regular and the paths may go anywhere.

    Args:
        routes: The result of the search, if the caller has run it.
        hints: A curve for each pair, to start from where polylines are too coarse.
        near: The path of each pair in a nearby problem.
        floor: Values below it get the absolute error that it has.
    """
    if not len(pairs):
        return outcome
    seen = routes = routes or search_routes(system, pairs, solver.effort, seed).polished()
    if system.field.size > FEW and routes.action.isfinite().any():
        routes = sharpened(system, pairs, routes, outcome.to_beat, solver.starts)
    source = _Proposals(system, pairs, routes, outcome, solver, floor)
    polylines = source.best_of(routes)
    for propose in (
        partial(source.first_choices, hints, near),
        partial(source.best_routes, source.coiled),
        *(partial(source.lost_routes, elements) for elements in _FINER_STARTS),
        partial(source.plain_curves, seen, hints, any(near), seed),
    ):
        if not deadline.expired() and (trials := propose()):
            refine(system, trials, outcome, solver, floor=floor, polylines=polylines, progress=progress)
    keep_polylines(system, pairs, routes, outcome, floor)
    return outcome


@dataclass
class _Proposals:
    """The rounds of first paths."""

    system: System
    pairs: Pairs
    routes: Minima
    outcome: Outcome
    solver: Solver
    floor: float

    def __post_init__(self) -> None:
        self.coiled = torch.zeros_like(self.pairs.goal, dtype=torch.bool)
        self.outclassed = self.coiled.clone()  # no polyline of the pair was worth a solve

    def best_of(self, routes: Minima) -> Tensor:
        """The value of each goal's best polyline."""
        unknown = torch.full_like(self.outcome.value, torch.inf)
        return unknown.scatter_reduce(0, self.pairs.goal, self.pairs.offset + routes.action[:, 0], "amin")

    def contends(self) -> Tensor:
        """(G, P): the polylines that are worth an exact solve, beside what is known."""
        pairs, routes = self.pairs, self.routes
        contends = contending(pairs, routes, self.outcome.to_beat)
        # The phase at which a route leaves or joins a cycle is for the exact solver to settle.
        on_cycle = contends.new_tensor([any(ends) for ends in zip(pairs.source, pairs.gate, strict=True)])
        contends &= ~(routes.variants(self.system.field[pairs.goal]) & on_cycle[:, None])
        return contends & (contends.cumsum(1) <= self.solver.starts)

    def first_choices(self, hints: Sequence[Tensor], near: Sequence[Path | None]) -> list[Trials]:
        """The polylines of a pair that has a coil wait for its result, which most of them cannot approach."""
        system, pairs, trials = self.system, self.pairs, resumed(self.system, self.pairs, near)
        for row, hint in enumerate(hints):
            if pairs.gate[row]:
                found = coil(system, pairs[pairs.goal.new_tensor([row])], hint, self.solver.optimizer)
                trials, self.coiled[row] = trials + found, bool(found)
        trials += self.best_routes(~self.coiled)
        # Polylines overrate a route by more, the more it turns, so they cannot be left to choose the number of turns.
        if system.field.size <= FEW and not any(near) and not self.coiled.all():
            trials += _spiral_trials(system, pairs[(~self.coiled).nonzero()[:, 0]])
        return trials

    def best_routes(self, chosen: Tensor) -> list[Trials]:
        if not chosen.any():
            return []
        system, pairs, routes = self.system, self.pairs, self.routes
        contends, trials = self.contends() & chosen[:, None], []
        self.outclassed[chosen] = ~contends[chosen, 0]
        doublings = self._doublings(contends)
        for number in doublings.unique().tolist():
            rows, ranks = contends.nonzero()[doublings == number].T
            elements = min(FIRST_ELEMENTS << number, 2 ** int(math.log2(self.solver.max_elements / 2)))
            trials += first_trials(system, pairs[rows], routes.x[rows, ranks], elements, routes.hits[rows, ranks])
        return trials

    def _doublings(self, chosen: Tensor) -> Tensor:
        """Of the first mesh. A long or winding route would be lost on one that is too coarse for it."""
        routes, stride = self.routes, self.routes.x.shape[2] // (2 * SEGMENTS)
        action, doubt = routes.action[chosen], routes.doubt[chosen]
        if stride > 1 and chosen.any():
            found = relax(self.system[self.pairs.goal[chosen.nonzero()[:, 0]]], routes.x[:, :, ::stride][chosen], 0)
            doubt = (found.action - found.rough).abs().nan_to_num(torch.inf)
        return torch.bucketize(doubt / action, action.new_tensor(_SHARP_DOUBTS if stride > 1 else _DOUBTS))

    def plain_curves(self, seen: Minima, hints: Sequence[Tensor], trusted: bool, seed: int) -> list[Trials]:
        """Where the search has `seen` a route only roughly it proves little, and the exact solver needs more starts."""
        system, outcome, field, goal = self.system, self.outcome, self.system.field, self.pairs.goal
        own, share = outcome.value[goal] - self.pairs.offset, TOLERANCES.confirmed
        action, doubt, best = seen.action[:, 0], seen.doubt[:, 0], self.best_of(seen)
        slack = share * own.clamp_min(self.floor) + torch.minimum(2 * doubt, 2 * share * own)
        confirmed = (best - outcome.value)[goal].abs() <= slack
        beaten = self.outclassed & (doubt <= share * action) & action.isfinite()
        coiled = self.coiled & (outcome.value < best)[goal]
        rows = (~(coiled | outcome.converged[goal] & (confirmed | beaten | trusted))).nonzero()[:, 0]
        if not len(rows) or field.size == 1:
            return []
        pairs, searched = self.pairs[rows], is_searched(field.size, self.solver.effort)
        count = self.solver.starts if searched else -(-self.solver.starts // 2)  # where that was too dear, so are these
        starts, trials = pairs.starts(), []
        for number in range(count):
            start = starts[:, number * starts.shape[1] // count]
            trials += first_trials(system, pairs, bent_lines(field[pairs.goal], start, pairs.end, number, seed))
        trials += _spiral_trials(system, pairs)[: None if searched else 1] if field.size > FEW else []
        if hints and not deadline.expired():
            trials += first_trials(system, pairs, [hints[row] for row in rows.tolist()])
        return trials

    def lost_routes(self, elements: int) -> list[Trials]:
        """On a coarse mesh a path can slide off its route. A polyline that beats the result shows that it has."""
        system, solver, routes = self.system, self.solver, self.routes
        if 2 * elements > solver.max_elements or not can_descend(solver.optimizer, elements, system):
            return []
        rows = beating(system, self.pairs, routes, self.outcome, self.floor)[0]
        return first_trials(system, self.pairs[rows], routes.x[rows, 0], elements, routes.hits[rows, 0])


def _spiral_trials(system: System, pairs: Pairs) -> list[Trials]:
    found = enumerate(spirals(system.field[pairs.goal], pairs.start, pairs.end), 1)
    return [t for turns, (rows, x) in found for t in first_trials(system, pairs[rows], x, turns * FIRST_ELEMENTS)]
