"""The projection on a grid: coarse to fine, with each cell continued from its neighbours until none gains."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.system import System
from torchscape.arguments import Progress, quiet
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.potential.data import LandscapeData
from torchscape.potential.projection.front import Front, View
from torchscape.potential.projection.seeds import heights, seeds_of, winding
from torchscape.potential.rates.hessians import at_attractor

_SEGMENTS = {3: 128, 12: 64, math.inf: 32}  # up to each number of variables
_SEGMENTS_IN_A_TURN = 80
_SPARE_TURNS = 0.28  # of those that a seed has
_FEWEST_TICKS = 9
_FLOOR = 0.05  # of the highest attractor or gate
_MUTATED_TICKS, _MUTATIONS, _MOST_BATCHES = 33, 16, 12  # the finest level; per variable in a batch; batches on a level
_CALM = 0.004  # a mean gain that is worth no more work
_MOST_PATIENCE = 9
_GROWTH = 5  # about what the next level and its refinement cost, over this one


class Lattice:
    """A front over all combinations of the ticks, of which each axis has 2^k + 1."""

    def __init__(self, land: LandscapeData, visible: Tensor, ticks: Sequence[Tensor], tolerance: float) -> None:
        assert land.model and land.skeleton
        field = field_for(land.model, land.device)
        known = visible.new_tensor(list(heights(land).values()))
        turns = max((winding(cycle, tolerance)[0] for cycle in land.skeleton.cycles), default=0)
        usual = next(count for size, count in _SEGMENTS.items() if field.size <= size)
        usual = min(usual, _SEGMENTS[math.inf]) if land.model.noise == "jumps" else usual  # their action is dear
        nodes = 1 + max(usual, round(_SEGMENTS_IN_A_TURN * turns))
        lead_in = {cycle.id: 1e-9 * cycle.period for cycle in land.skeleton.unstable_cycles}
        lead_in |= {c.id: (winding(c, tolerance)[0] - _SPARE_TURNS) * c.period for c in land.skeleton.cycles}
        durations = known.new_tensor([lead_in.get(name, 0) for name in heights(land)])
        view = View(System.of(field), visible, known, _spread(land, field), durations)
        places = torch.stack(torch.meshgrid(*ticks, indexing="ij"), -1)
        self.front = Front(view, places.flatten(0, -2), nodes, _FLOOR * float(known.max()))
        self.seeds = seeds_of(land, field, visible, nodes, tolerance)
        self._numbers = torch.arange(len(self.front.places), device=land.device).view(places.shape[:-1])
        self._generator, self._effort = torch.Generator().manual_seed(land.seed), land.solver.effort
        self.stride = max(1, (len(ticks[0]) - 1) // (_FEWEST_TICKS - 1))

    @property
    def cells(self) -> Tensor:
        """The numbers of the places that are solved, in the shape of their grid."""
        return self._numbers[(slice(None, None, self.stride),) * self._numbers.ndim]

    def solve(self, seconds: float = math.inf, progress: Progress = quiet) -> None:
        """Halve the stride down to one, or while the next level is likely to end within these counted seconds."""
        front = self.front
        self._begin()
        while True:
            cells, before = self.cells, front.seconds
            progress(f"Projecting the potential on {' x '.join(map(str, cells.shape))} points")
            front.sow(self.seeds, cells.flatten(), everywhere=False)
            self._spread()
            if deadline.expired() and len(cells) > _FEWEST_TICKS:
                self.stride *= 2  # the level before is whole
                return
            ahead = _GROWTH * (front.seconds - before)
            if len(cells) <= _MUTATED_TICKS and front.field.size > 2:
                self._mutate(lambda: front.seconds > seconds / 2)
            if (
                self.stride == 1
                or ahead > deadline.remaining()
                or len(cells) > _FEWEST_TICKS
                and ahead > seconds - front.seconds
            ):
                return
            self.stride //= 2
            front.news[cells] = True

    def _begin(self) -> None:
        """Try every seed at every place, with longer descents for as long as they help, as in a stiff model."""
        front, cells = self.front, self.cells.flatten()
        front.sow(self.seeds, cells, everywhere=True)
        front.floor = front.floor or _FLOOR * float(front.value[front.value.isfinite()].nanmedian())
        front.learn(cells, front, cells)
        while front.patience < _MOST_PATIENCE:
            before, front.patience = front.value[cells], 3 * front.patience
            front.learn(cells, front, cells)
            if not self._gain(before) > _CALM:
                front.patience //= 3
                break
        if front.patience > 1:
            front.sow(self.seeds, cells, everywhere=True)

    def _gain(self, before: Tensor) -> float:
        """The mean share by which the values have fallen."""
        return float(((before - self.front.value[self.cells.flatten()]) / before.clamp_min(self.front.floor)).nanmean())

    def _spread(self) -> None:
        front, cells = self.front, self.cells
        pairs = [(cells.narrow(axis, 0, n - 1), cells.narrow(axis, 1, n - 1)) for axis, n in enumerate(cells.shape)]
        links = [link for pair in pairs for link in itertools.permutations(pair)]
        teachers, pupils = (torch.cat([side.flatten() for side in sides]) for sides in zip(*links, strict=True))
        for _ in range(2 * len(cells)):
            active = front.news[teachers]
            if not active.any() or deadline.expired():
                return
            front.news.zero_()
            front.learn(pupils[active], front, teachers[active])

    def _mutate(self, late: Callable[[], bool]) -> None:
        front, cells, calm = self.front, self.cells.flatten(), 0
        count = math.ceil(self._effort * _MUTATIONS * min(front.field.size, 64) / front.patience)
        for _ in range(_MOST_BATCHES):
            before = front.value[cells]
            picks = torch.randint(len(cells), (count,), generator=self._generator, device="cpu")
            front.mutate(cells[picks.to(cells.device)], self._generator)
            self._spread()
            calm = 0 if self._gain(before) > _CALM else calm + 1
            if calm == 2 or late() or deadline.expired():
                return


def _spread(land: LandscapeData, field: Field) -> Tensor:
    """Reactions tie species together, so that an end must move along the slow directions, as walkers in a well do."""
    points = [] if field.model.diagonal_noise else [s.x for s in land.states if s.kind == "point" and s.x is not None]
    wells = [field.scale.new_tensor(c) for x in points if (c := at_attractor(field, x.to(field.device))) is not None]
    return torch.stack(wells).mean(0) * field.scale * field.scale[:, None] if wells else field.scale.square().diag()
