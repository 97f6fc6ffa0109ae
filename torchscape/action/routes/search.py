"""The wide search: many coarse candidates for each goal, in rounds, until new ones stop improving on the best."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchscape.action.routes.candidates import FRESH, SEGMENTS, Breeder, Candidates, breed
from torchscape.action.routes.chart import fades
from torchscape.action.routes.compiled import precision
from torchscape.action.routes.kin import leaders_among
from torchscape.action.routes.minima import Minima
from torchscape.action.routes.polylines import each_resampled, halved
from torchscape.action.routes.relax import relax
from torchscape.action.system import System, heavy
from torchscape.common import deadline
from torchscape.common.batches import ranks_within
from torchscape.common.memory import chunk_bytes, in_chunks
from torchscape.model.model import Model

ENOUGH_HITS = 2
STEPS, _POLISHING_STEPS, _PLANAR_STEPS = 50, 80, 30
_MOST_ROUTES = 8
_WORTH_POLISHING = 2.0  # times the best action
_IMPROVEMENT = 0.005
_MOST_ROUNDS = 8  # of a goal whose best route keeps changing, or is met only once
_LARGEST_ROUND = 64  # rare routes grow out of known ones, so more rounds find more than larger ones do
_WORKING_COPIES = 4
_INHERITED, _FOLLOWING = 4, 0.06  # the routes that a goal takes from its leader, and its share of the usual candidates


def usual_candidates(model: Model) -> int:
    """How many a goal gets at least. In a plane a few pass on every side; in many variables each costs more."""
    size = model.size
    return 12 if size <= 2 else max(32, min(size * (24 if fades(model) else 16), 320, 2**15 // size))


class RouteSearch:
    """Routes from the starts (G, S, N) to the ends (G, N), each in its own item of the system.

    S is more than one where a goal starts on a cycle.
    """

    def __init__(
        self, system: System, starts: Tensor, ends: Tensor, effort: float, seed: int, segments: int = SEGMENTS
    ) -> None:
        self.system, self.starts, self.ends = system, starts, ends
        self._coarse = system.langevin()
        self._dtype, self._generator = precision(system), torch.Generator().manual_seed(seed)
        self._least = max(8, math.ceil(effort * usual_candidates(system.field.model)))
        self._plane = system.field.size <= 2
        self._round = min(self._least if self._plane else self._least // 2, _LARGEST_ROUND)
        self.tried = torch.zeros(len(ends), dtype=torch.long, device=ends.device)
        self._improved_at = torch.zeros_like(self.tried)
        lending = segments == SEGMENTS and not self._plane
        self._leader = leaders_among(system.field, starts[:, 0], ends) if lending else None
        self._following = self.tried < 0
        self._along = torch.linspace(0, 1, segments + 1, dtype=ends.dtype, device=ends.device)
        line = torch.lerp(starts[:, :1], ends[:, None], self._along[:, None])
        places = min(_MOST_ROUTES, max(4, self._round // 3))
        unknown = line.new_full((len(line), places), torch.inf)
        x = line[:, None].to(self._dtype).repeat(1, places, 1, 1)
        self.minima = Minima(x, unknown, unknown.clone(), torch.zeros_like(unknown, dtype=torch.long))

    def run(self, *, persist: bool = True) -> None:
        """Search on for each goal until its best route has stood for half of its candidates, and was met again.

        A goal with a like one in a nearby parameter set starts from that one's routes, and searches far less, unless a
        candidate of its own beats them.
        """
        if (leader := self._leader) is not None:
            self._leader, self._following = None, leader != torch.arange(len(leader), device=leader.device)
            self._run(persist)
            self._follow(leader)
        self._run(persist)

    def _run(self, persist: bool) -> None:
        while self.system.field.size > 1 and not deadline.expired():
            settled = (self.tried >= 2 * self._improved_at) & (self.minima.best_hits >= ENOUGH_HITS)
            hopeless = self.minima.action[:, 0].isinf() | (self.tried >= _MOST_ROUNDS * self._least // 2)
            going = ((self.tried < self._least) | ~(settled | hopeless) & persist) & ~self._following
            if not going.any():
                return
            self.play(going.nonzero()[:, 0])

    def _follow(self, leader: Tensor) -> None:
        if deadline.expired() or not len(goals := self._following.nonzero()[:, 0]):
            return
        lent = self.minima[leader[goals]]
        own, theirs = (self.system.field[rows].scale[:, None, None] for rows in (goals, leader[goals]))
        x = self.starts[goals, None, :1] + (lent.x - lent.x[:, :, :1]) * own / theirs
        x += self._along[:, None] * (self.ends[goals, None, None] - x[:, :, -1:])
        x[:, :, -1], taken = self.ends[goals, None], lent.action.isfinite()
        taken[:, _INHERITED:] = False
        found = relax(self._coarse[goals[taken.nonzero()[:, 0]]], x[taken], STEPS)
        lent.x[:], lent.action[~taken], lent.rough[~taken] = x, torch.inf, torch.inf
        lent.x[taken], lent.action[taken], lent.rough[taken] = found.x.to(lent.x), found.action, found.rough
        self.minima[goals] = lent.distinct(x.shape[1], self.system.field[goals])
        self._following[goals] = self.minima.action[goals, 0].isfinite()
        self.tried[goals] += taken.sum(1)
        self.play(goals, max(5, round(_FOLLOWING * self._least)))

    def play(self, goals: Tensor, count: int | None = None) -> None:
        """One round for these goals."""
        each = (self._round + self.minima.x.shape[1]) * self.minima.x[0, 0].nbytes * _WORKING_COPIES
        seed = int(torch.randint(2**62, (), generator=self._generator, device="cpu"))
        in_chunks(goals, chunk_bytes(self.system.device) // each, partial(self._try, seed, count or self._round))

    def offer(self, goals: Tensor, curves: Tensor | Sequence[Tensor]) -> None:
        """Try curves (K, N), each from a start of its goal to the end."""
        if not len(goals) or deadline.expired():
            return
        spaced = each_resampled(self.system.field[goals], list(curves), self._along)
        spaced[:, 0] = self._nearest_start(goals, spaced[:, None, 0])[:, 0]
        rows, row = goals.unique(return_inverse=True)
        column = ranks_within(goals)
        x = self.minima.x.new_full((len(rows), int(column.max()) + 1, *self.minima.x.shape[2:]), torch.nan)
        x[row, column] = spaced.to(x)
        new = Candidates(x, x[:, :, 0] > torch.inf, rows.new_full(x.shape[1:2], FRESH))
        self._keep(rows, *_compete(self._coarse[rows], self.minima[rows], new))

    def begin_with(self, curves: Sequence[Tensor]) -> None:
        """Before the first round: a curve (K, N) for each goal, to be tried in place of the straight line."""
        if curves and not deadline.expired():
            self.minima.x[:] = each_resampled(self.system.field, curves, self._along)[:, None]

    def polished(self, count: int = _MOST_ROUTES, goals: Tensor | slice = slice(None)) -> Minima:
        """The routes on twice the segments, which ranks them more fairly, with their ends exact."""
        x, *columns = (column[goals, :count].clone() for column in self.minima.columns)
        finer = halved(x)
        minima = Minima(finer, *columns)
        taken = minima.action - 2 * minima.doubt < _WORTH_POLISHING * minima.action[:, :1]
        taken[:, 0] = True
        system = self.system[goals]
        found = relax(
            system[taken.nonzero()[:, 0]], finer[taken], _PLANAR_STEPS // 2 if self._plane else _POLISHING_STEPS
        )
        if not deadline.expired():
            minima.x[taken], minima.action[taken], minima.rough[taken] = found.x.to(x), found.action, found.rough
        minima = minima.distinct(x.shape[1], system.field)
        x = minima.x.double()
        x[:, :, 0], x[:, :, -1] = self._nearest_start(goals, x[:, :, 0]), self.ends[goals, None]
        return Minima(x, *minima.columns[1:])

    def _nearest_start(self, goals: Tensor | slice, x: Tensor) -> Tensor:
        """For points (G, C, N), the nearest of their goals' starts."""
        starts, scale = self.starts[goals], self.system.field[goals].scale[..., None, None, :]
        phase = ((x[:, :, None] - starts[:, None]) / scale).norm(dim=3).argmin(2)
        return starts.take_along_dim(phase[..., None], 1)

    def _try(self, seed: int, count: int, goals: Tensor) -> None:
        if deadline.expired():
            return
        starts, ends = (points[goals].to(self._dtype) for points in (self.starts, self.ends))
        known = self.minima.x.shape[1] if self.tried[goals].any() else 0
        self._keep(goals, *_play_round(self._coarse[goals], self.minima[goals], starts, ends, known, count, seed))

    def _keep(self, goals: Tensor, minima: Minima, tried: Tensor) -> None:
        improved = goals[minima.action[:, 0] < (1 - _IMPROVEMENT) * self.minima.action[goals, 0].nan_to_num(posinf=0)]
        self.minima[goals] = minima
        self.tried[goals] += tried
        self._improved_at[improved], self._following[improved] = self.tried[improved], False


@heavy
def _play_round(
    system: System, old: Minima, starts: Tensor, ends: Tensor, known: int, count: int, seed: int
) -> tuple[Minima, Tensor]:
    """Breed about `count` candidates for each goal from its first `known` routes, and let them compete."""
    breeder = Breeder(system.field, starts, ends, torch.Generator().manual_seed(seed), old.x.shape[2])
    return _compete(system, old, breed(breeder, count, old.x[:, :known]))


@heavy
def _compete(system: System, old: Minima, new: Candidates) -> tuple[Minima, Tensor]:
    """Relax candidates, and the known routes further, and keep the best. Also counts each goal's candidates."""
    count = new.x.shape[1]
    # At first every place holds the straight line, which is one more candidate.
    x, held = torch.cat([old.x, new.x], 1), torch.cat([old.x[:, :, 0] > torch.inf, new.held], 1)
    usable = torch.cat([old.action.isfinite(), new.x[:, :, 0, 0].isfinite()], 1)
    usable[:, 0] = True
    live = usable.nonzero(as_tuple=True)
    before = x[live]
    found = relax(system[live[0]], before, _PLANAR_STEPS if system.field.size <= 2 else STEPS, held=held[live])
    if deadline.expired():
        usable[live] = found.action.isfinite()
    action, rough = (torch.nn.functional.pad(v, (0, count), value=torch.inf) for v in (old.action, old.rough))
    lower = found.action < action[live]
    x[live] = torch.where(lower[:, None, None], found.x.to(x), before)
    action[live], rough[live] = found.action.where(lower, action[live]), found.rough.where(lower, rough[live])
    hits = torch.nn.functional.pad(old.hits.clamp_min(1), (0, count), value=1)
    parent = torch.nn.functional.pad(new.parent, (old.x.shape[1], 0), value=FRESH)
    kept = Minima(x, action, rough, hits).distinct(old.x.shape[1], system.field, parent)
    return kept, usable[:, -count:].sum(1)
