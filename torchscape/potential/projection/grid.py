"""The projection on a grid: coarse to fine, with each cell continued from its neighbours until none gains."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchscape.action.free_ends import BestPaths, FreeEnd
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.arguments import Progress, quiet
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.potential.data import LandscapeData
from torchscape.potential.projection.known_paths import heights, known_paths, winding
from torchscape.potential.rates.hessians import at_attractor

_SEGMENTS = {3: 128, 12: 64, math.inf: 32}  # up to each number of variables
_SEGMENTS_IN_A_TURN = 80
_SPARE_TURNS = 0.28  # of those that a known path has
_FEWEST_TICKS = 9
_FLOOR = 0.05  # of the highest attractor or gate
_PUSHED_TICKS, _PUSHES, _MOST_BATCHES = 33, 16, 12  # the finest level; per variable in a batch; batches on a level
_CALM = 0.004  # a mean gain that is worth no more work
_MOST_PATIENCE = 9
_GROWTH = 5  # about what the next level and its refinement cost, over this one


class Grid:
    """The best paths to all combinations of the ticks, of which each axis has 2^k + 1."""

    def __init__(self, land: LandscapeData, visible: Tensor, ticks: Sequence[Tensor], tolerance: float) -> None:
        assert land.model and land.skeleton
        field = field_for(land.model, land.device)
        potentials = visible.new_tensor(list(heights(land).values()))
        turns = max((winding(cycle, tolerance)[0] for cycle in land.skeleton.cycles), default=0)
        usual = next(count for size, count in _SEGMENTS.items() if field.size <= size)
        usual = min(usual, _SEGMENTS[math.inf]) if land.model.noise == "jumps" else usual  # their action is dear
        nodes = 1 + max(usual, round(_SEGMENTS_IN_A_TURN * turns))
        lead_in = {cycle.id: 1e-9 * cycle.period for cycle in land.skeleton.unstable_cycles}
        lead_in |= {c.id: (winding(c, tolerance)[0] - _SPARE_TURNS) * c.period for c in land.skeleton.cycles}
        durations = potentials.new_tensor([lead_in.get(name, 0) for name in heights(land)])
        problem = FreeEnd(System.of(field), visible, potentials, _covariance(land, field), durations)
        places = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
        self.best = BestPaths(problem, places.flatten(0, -2), nodes, _FLOOR * float(potentials.max()))
        self.known = known_paths(land, field, visible, nodes, tolerance)
        self._numbers = torch.arange(len(self.best.places), device=land.device).view(places.shape[:-1])
        self._generator, self._effort = torch.Generator().manual_seed(land.seed), land.solver.effort
        self.stride = max(1, (len(ticks[0]) - 1) // (_FEWEST_TICKS - 1))

    @property
    def cells(self) -> Tensor:
        """The numbers of the places that are solved, in the shape of their grid."""
        return self._numbers[(slice(None, None, self.stride),) * self._numbers.ndim]

    def solve(self, seconds: float = math.inf, progress: Progress = quiet) -> None:
        """Halve the stride down to one, or while the next level is likely to end within these counted seconds."""
        best = self.best
        self._begin()
        while True:
            cells, before = self.cells, best.seconds
            progress(f"Projecting the potential on {' x '.join(map(str, cells.shape))} points")
            best.try_known(self.known, cells.flatten(), everywhere=False)
            self._sweep()
            if deadline.expired() and len(cells) > _FEWEST_TICKS:
                self.stride *= 2  # the level before is whole
                return
            ahead = _GROWTH * (best.seconds - before)
            if len(cells) <= _PUSHED_TICKS and best.field.size > 2:
                self._push(lambda: best.seconds > seconds / 2)
            if (
                self.stride == 1
                or ahead > deadline.remaining()
                or len(cells) > _FEWEST_TICKS
                and ahead > seconds - best.seconds
            ):
                return
            self.stride //= 2
            best.improved[cells] = True

    def _begin(self) -> None:
        """Try every known path at every place, with longer descents for as long as they help, as in a stiff model."""
        best, cells = self.best, self.cells.flatten()
        best.try_known(self.known, cells, everywhere=True)
        best.floor = best.floor or _FLOOR * float(best.value[best.value.isfinite()].nanmedian())
        best.continue_from(cells, best, cells)
        while best.patience < _MOST_PATIENCE:
            before, best.patience = best.value[cells], 3 * best.patience
            best.continue_from(cells, best, cells)
            if not self._gain(before) > _CALM:
                best.patience //= 3
                break
        if best.patience > 1:
            best.try_known(self.known, cells, everywhere=True)

    def _gain(self, before: Tensor) -> float:
        """The mean share by which the values have fallen."""
        return float(((before - self.best.value[self.cells.flatten()]) / before.clamp_min(self.best.floor)).nanmean())

    def _sweep(self) -> None:
        best, cells = self.best, self.cells
        pairs = [(cells.narrow(axis, 0, n - 1), cells.narrow(axis, 1, n - 1)) for axis, n in enumerate(cells.shape)]
        links = [link for pair in pairs for link in itertools.permutations(pair)]
        sources, targets = (torch.cat([side.flatten() for side in sides]) for sides in zip(*links, strict=True))
        for _ in range(2 * len(cells)):
            active = best.improved[sources]
            if not active.any() or deadline.expired():
                return
            best.improved.zero_()
            best.continue_from(targets[active], best, sources[active])

    def _push(self, late: Callable[[], bool]) -> None:
        best, cells, calm = self.best, self.cells.flatten(), 0
        count = math.ceil(self._effort * _PUSHES * min(best.field.size, 64) / best.patience)
        for _ in range(_MOST_BATCHES):
            before = best.value[cells]
            picks = torch.randint(len(cells), (count,), generator=self._generator, device="cpu")
            best.push(cells[picks.to(cells.device)], self._generator)
            self._sweep()
            calm = 0 if self._gain(before) > _CALM else calm + 1
            if calm == 2 or late() or deadline.expired():
                return


def _covariance(land: LandscapeData, field: Field) -> Tensor:
    """Reactions tie species together, so that an end must move along the slow directions, as walkers in a well do."""
    points = [] if field.model.diagonal_noise else [s.x for s in land.states if s.kind == "point" and s.x is not None]
    wells = [field.scale.new_tensor(c) for x in points if (c := at_attractor(field, x.to(field.device))) is not None]
    return torch.stack(wells).mean(0) * field.scale * field.scale[:, None] if wells else field.scale.square().diag()
