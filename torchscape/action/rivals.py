"""Goals that several starts compete for. Polylines pick the winner, so that the exact solver sees little else.

An exact solve costs as much as some hundreds of polylines, and a start that is far behind needs few of either.
"""

import torch
from torch import Tensor

from torchscape.action.boundaries import solve_pairs
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.results import Solver
from torchscape.action.routes.contenders import contending, sharpened
from torchscape.action.routes.polylines import FEW
from torchscape.action.routes.search import RouteSearch, usual_candidates
from torchscape.action.routes.unsearched import is_searched
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.action.trials import least
from torchscape.common import deadline

# Shares of the usual number of candidates: for a leader before routes are lent, after that, and at most.
_OPENING, _LEAST, _MOST = 0.25, 0.5, 2.0
_STOOD = 1.5  # a leader is searched until it has had this many times the candidates that found its route
_WINDING = 2  # radians for each factor e by which the flow nears a start
_LENDERS, _OFFERS_AT_ONCE = 4, 1024
_COARSE = 0.05  # of a polyline's action, which its route may yet lose beyond its doubt
_CONFIRMED = 0.01  # the exact solver may fall this far below what the polylines allowed


def polylines_can_judge(system: System, pairs: Pairs, effort: float) -> bool:
    """They overrate a path that winds, and only approximate other noise. In few variables exact solves are cheap."""
    size = system.field.size
    if size <= FEW or not is_searched(size, effort) or system.singular or system.has_jumps:
        return False
    modes = torch.linalg.eigvals(system.field.jacobian(pairs.start.unique(dim=0)).nan_to_num(0, 0, 0))
    return bool((modes.imag.abs() <= _WINDING * modes.real.abs()).all())


def solve_rivals(
    system: System, pairs: Pairs, bound: Tensor, outcome: Outcome, solver: Solver, seed: int, floor: float
) -> Tensor:
    """Improve on an outcome, in place. Returns the goals that are settled: the exact solve bore out the polylines.

    Args:
        bound: For each pair, a value that it cannot give less than. Each goal needs one at minus infinity.
    """
    race = _Race(system, pairs, bound, solver.effort, seed)
    race.play((bound == -torch.inf).nonzero()[:, 0])
    race.run_to(_OPENING)
    race.lend_between_starts()
    race.lend_between_ends()
    race.run_to(_LEAST)
    best, known = race.best(), race.minima
    close = (bound < best) & (pairs.offset + (1 - _COARSE) * known.action[:, 0] - 2 * known.doubt.amax(1) <= best)
    rows = (close & best.isfinite()).nonzero()[:, 0]
    if not len(rows):
        return torch.zeros_like(outcome.converged)
    pairs = pairs[rows]
    routes = sharpened(system, pairs, race.polished(goals=rows), outcome.to_beat, solver.starts)
    rows = contending(pairs, routes, outcome.to_beat, TOLERANCES.contends_sharp).any(1).nonzero()[:, 0]
    lowest = (routes.action - 2 * routes.doubt).amin(1).clamp_min(0)
    solve_pairs(system, pairs[rows], outcome, solver, seed, routes=routes[rows], floor=floor)
    allowed = pairs.offset + (1 - _CONFIRMED) * lowest - _CONFIRMED * floor
    allowed = torch.full_like(outcome.value, torch.inf).scatter_reduce(0, pairs.goal, allowed, "amin")
    return outcome.converged & (outcome.value + outcome.error >= allowed)


class _Race(RouteSearch):
    """A search in short rounds, which gives each pair more candidates the nearer it is to leading its goal."""

    def __init__(self, system: System, pairs: Pairs, bound: Tensor, effort: float, seed: int) -> None:
        super().__init__(system, pairs.starts(), pairs.end, _OPENING * effort, seed)
        self._pairs, self._bound, self._usual = pairs, bound, effort * usual_candidates(system.field.model)

    def best(self) -> Tensor:
        """For each pair, the least value of its goal so far."""
        value, goal = self._pairs.offset + self.minima.action[:, 0], self._pairs.goal
        return least(value, goal, value.new_full((int(goal.max()) + 1,), torch.inf))

    def closeness(self) -> Tensor:
        """The share of its action with which each pair would lead; zero if it cannot."""
        best, action = self.best(), self.minima.lowest
        share = ((best - self._pairs.offset) / action).where(action.isfinite(), 1).nan_to_num(1).clamp(0, 1)
        return share * (self._bound < best)

    def run_to(self, share: float) -> None:
        for _ in range(1 + int(_MOST * self._usual / self._round)):
            quota = (_STOOD * self._improved_at).clamp(share * self._usual, _MOST * self._usual)
            rows = (self.tried < self.closeness().square() * quota).nonzero()[:, 0]
            if not len(rows) or deadline.expired():
                return
            self.play(rows)

    def lend_between_starts(self) -> None:
        """The pushes that reach an end cheaply from one start often serve another, and chance finds them slowly."""
        pairs = self._pairs
        rows, x = self._borrowed(pairs.goal, (pairs.offset + self.minima.action[:, 0]).expand(len(pairs), -1))
        start = pairs.start[rows, None]
        bent = x + (1 - self._along[:, None]) ** 2 * (start - x[:, :1])
        self._offer_bent(rows.repeat(2), torch.cat([bent, torch.cat([start, x[:, 1:]], 1)]))

    def lend_between_ends(self) -> None:
        ends = self.ends / self.system.field.scale
        self._offer_bent(*self._borrowed(self._pairs.origin, torch.cdist(ends, ends)))

    def _borrowed(self, group: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
        """Pairs that may yet lead, each with the best routes of the nearest others in its group."""
        live = (self.closeness() > 0) & self.minima.action[:, 0].isfinite()
        others = ((group[:, None] == group) & live[:, None] & live).fill_diagonal_(False)
        distance, lender = distance.where(others, torch.inf).topk(min(_LENDERS, len(live)), largest=False)
        rows, ranks = distance.isfinite().nonzero().T
        return rows, self.minima.x[lender[rows, ranks], 0].double()

    def _offer_bent(self, rows: Tensor, x: Tensor) -> None:
        x = x + self._along[:, None] ** 2 * (self.ends[rows, None] - x[:, -1:])
        for part in rows.argsort(stable=True).split(_OFFERS_AT_ONCE):
            self.offer(rows[part], x[part])
