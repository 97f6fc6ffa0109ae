"""The wide search: many coarse candidates for each goal, in rounds, until new ones stop improving on the best."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.routes.candidates import FRESH, SEGMENTS, Breeder, Candidates, breed
from torchscape.action.routes.compiled import precision
from torchscape.action.routes.polylines import resampled
from torchscape.action.routes.pool import Pool
from torchscape.action.routes.relax import relax, response_rates
from torchscape.action.system import System
from torchscape.memory import chunk_bytes, in_chunks

ENOUGH_HITS = 2
_STEPS, _POLISHING_STEPS = 50, 80
_MOST_ROUTES = 8
_IMPROVEMENT = 0.005
_MOST_ROUNDS = 8  # of a goal whose best route keeps changing, or is met only once
_LARGEST_ROUND = 256
_WORKING_COPIES = 4


def usual_candidates(size: int) -> int:
    """How many a goal gets at least. In a plane a few pass on every side; in many variables each costs more."""
    return 16 if size <= 2 else max(32, min(16 * size, 512, 2**15 // size))


class RouteSearch:
    """Routes from the starts (G, S, N) to the ends (G, N). S is more than one where a goal starts on a cycle."""

    def __init__(self, system: System, starts: Tensor, ends: Tensor, effort: float, seed: int) -> None:
        self.system, self.starts, self.ends = system, starts, ends
        self._dtype, self._generator = precision(system.field), torch.Generator().manual_seed(seed)
        self._least = max(4, math.ceil(effort * usual_candidates(system.field.size)))
        self._round = min(self._least // 2, _LARGEST_ROUND)
        self.tried = torch.zeros(len(ends), dtype=torch.long, device=ends.device)
        self._improved_at = torch.zeros_like(self.tried)
        self._along = torch.linspace(0, 1, SEGMENTS + 1, dtype=ends.dtype, device=ends.device)
        line = torch.lerp(starts[:, :1], ends[:, None], self._along[:, None])
        self._rates = response_rates(system, line)
        places = min(_MOST_ROUTES, max(4, self._round // 2))
        unknown = line.new_full((len(line), places), torch.inf)
        x = line[:, None].to(self._dtype).repeat(1, places, 1, 1)
        self.pool = Pool(x, unknown, unknown.clone(), torch.zeros_like(unknown, dtype=torch.long))

    def run(self) -> None:
        """Search on for each goal until its best route has stood for half of its candidates, and was met again."""
        while not deadline.expired():
            settled = (self.tried >= 2 * self._improved_at) & (self.pool.best_hits >= ENOUGH_HITS)
            hopeless = self.pool.action[:, 0].isinf() | (self.tried >= _MOST_ROUNDS * self._least // 2)
            going = (self.tried < self._least) | ~(settled | hopeless)
            if not going.any():
                return
            each = (self._round + self.pool.x.shape[1]) * self.pool.x[0, 0].nbytes * _WORKING_COPIES
            seed = int(torch.randint(2**62, (), generator=self._generator, device="cpu"))
            in_chunks(going.nonzero()[:, 0], chunk_bytes(going.device) // each, lambda goals: self._try(goals, seed))  # noqa: B023

    def offer(self, curves: Sequence[Sequence[Tensor]]) -> None:
        """Try some curves (K, N) for each goal, from one of its starts to its end."""
        goals = [goal for goal, own in enumerate(curves) if own]
        if not goals:
            return
        rows, count = self.tried.new_tensor(goals), max(map(len, curves))
        x = self.pool.x.new_full((len(goals), count, *self.pool.x.shape[2:]), torch.nan)
        for row, goal in enumerate(goals):
            for column, curve in enumerate(curves[goal]):
                x[row, column] = resampled(self.system.field, curve[None], self._along)[0]
        self._compete(rows, Candidates(x, x[:, :, 0] > torch.inf, rows.new_full((count,), FRESH)))

    def polished(self) -> Pool:
        """The routes on twice the segments, which ranks them more fairly, with their ends exact."""
        x, shape = self.pool.x, self.pool.action.shape
        finer = torch.stack([x, (x + x.roll(-1, 2)) / 2], 3).flatten(2, 3)[:, :, :-1]
        taken = self.pool.action.isfinite()
        pool = Pool(finer, *(column.clone() for column in self.pool.columns[1:]))
        found = relax(self.system, finer[taken], _POLISHING_STEPS, rates=self._rates[taken.nonzero()[:, 0]])
        pool.x[taken], pool.action[taken], pool.rough[taken] = found.x.to(x), found.action, found.rough
        pool = pool.distinct(shape[1], self.system.field.scale)
        x = pool.x.double()
        phase = ((x[:, :, :1] - self.starts[:, None]) / self.system.field.scale).norm(dim=3).argmin(2)
        x[:, :, 0], x[:, :, -1] = self.starts.take_along_dim(phase[..., None], 1), self.ends[:, None]
        return Pool(x, *pool.columns[1:])

    def _try(self, goals: Tensor, seed: int) -> None:
        if deadline.expired():
            return
        starts, ends, rates = (points[goals].to(self._dtype) for points in (self.starts, self.ends, self._rates))
        breeder = Breeder(self.system.field, starts, ends, rates, torch.Generator().manual_seed(seed))
        known = self.pool.x[goals, : None if self.tried[goals].any() else 0]
        self._compete(goals, breed(breeder, self._round, known))

    def _compete(self, goals: Tensor, new: Candidates) -> None:
        """Relax candidates, and the known routes further, and keep the best."""
        old, count = self.pool[goals], new.x.shape[1]
        # At first every place holds the straight line, which is one more candidate.
        x, held = torch.cat([old.x, new.x], 1), torch.cat([old.x[:, :, 0] > torch.inf, new.held], 1)
        live = torch.cat([old.action.isfinite(), new.x[:, :, 0, 0].isfinite()], 1)
        live[:, 0] = True
        rates = self._rates[goals[live.nonzero()[:, 0]]]
        found = relax(self.system, x[live], _STEPS, rates=rates, held=held[live])
        action, rough = (torch.nn.functional.pad(v, (0, count), value=torch.inf) for v in (old.action, old.rough))
        lower = found.action < action[live]
        better = live.masked_scatter(live, lower)
        x[better], action[better], rough[better] = found.x[lower].to(x), found.action[lower], found.rough[lower]
        hits = torch.nn.functional.pad(old.hits.clamp_min(1), (0, count), value=1)
        parent = torch.nn.functional.pad(new.parent, (old.x.shape[1], 0), value=FRESH)
        pool = Pool(x, action, rough, hits).distinct(old.x.shape[1], self.system.field.scale, parent)
        self.pool[goals] = pool
        self.tried[goals] += live[:, -count:].sum(1)
        improved = goals[pool.action[:, 0] < (1 - _IMPROVEMENT) * old.action[:, 0]]
        self._improved_at[improved] = self.tried[improved]
