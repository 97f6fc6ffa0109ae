"""The ends between which paths are wanted."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchscape.dynamics.skeleton import Cycle
from torchscape.model.model import Model

_PHASES = 16
_MOST_ANGLES_TURNED = 3


@dataclass(frozen=True)
class Pairs:
    """Several pairs may serve one goal, whose value is the least of offset + action over them."""

    start: Tensor  # (G, N)
    end: Tensor  # (G, N)
    goal: Tensor  # (G,)
    origin: Tensor  # (G,) the caller's label for the start
    offset: Tensor  # (G,)
    source: list[Cycle | None]  # the cycle that the start lies on. A path may leave it at any phase.
    gate: list[Cycle | None]  # likewise for the end

    @classmethod
    def of(
        cls,
        start: Tensor,
        end: Tensor,
        goal: Tensor | None = None,
        *,
        origin: int = 0,
        offset: float = 0.0,
        source: Cycle | None = None,
        gate: Cycle | None = None,
    ) -> Pairs:
        """From points (G, N), of which either may be a single one."""
        start, end = torch.broadcast_tensors(torch.atleast_2d(start), torch.atleast_2d(end))
        goal = torch.arange(len(end), device=end.device) if goal is None else goal
        labels = torch.full_like(goal, origin), end.new_full(goal.shape, offset)
        return cls(start, end, goal, *labels, [source] * len(goal), [gate] * len(goal))

    @classmethod
    def joined(cls, parts: Sequence[Pairs]) -> Pairs:
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(torch.cat(c) if isinstance(c[0], Tensor) else [*itertools.chain(*c)] for c in columns))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.goal)

    def __getitem__(self, rows: Tensor) -> Pairs:
        source, gate = ([column[row] for row in rows.tolist()] for column in (self.source, self.gate))
        return Pairs(
            self.start[rows], self.end[rows], self.goal[rows], self.origin[rows], self.offset[rows], source, gate
        )

    def starts(self) -> Tensor:
        """(G, S, N): the places where a path may start. Of a rotating cycle, these are the turn before the end."""
        starts = self.start[:, None].repeat(1, _PHASES if any(self.source) else 1, 1)
        for row, cycle in enumerate(self.source):
            if cycle:
                x = cycle.x[torch.arange(_PHASES, device=starts.device) * len(cycle.x) // _PHASES]
                if (shift := cycle.shift) is not None:
                    x = x + shift * ((self.end[row] - x) @ shift / (shift @ shift) - 0.25).floor()[:, None]
                starts[row] = x
        return starts

    def both_ways(self, model: Model) -> Pairs:
        """With the copies of each end that lie within a turn of the start: an angle can be reached either way round."""
        if not model.periodic:
            return self
        nearest, period = model.wrap(self.end, self.start), model.period.to(self.end)
        back = period * (self.start - nearest).sign()
        # With many angles, those that are furthest from the start have the most to gain.
        chosen = ((nearest - self.start) * back / period**2).nan_to_num(1, 1, 1).argsort(1)
        chosen = chosen[:, : min(len(model.periodic), _MOST_ANGLES_TURNED)]
        ways = self.end.new_tensor([*itertools.product((0, 1), repeat=chosen.shape[1])])
        turned = (torch.zeros_like(back).scatter(1, chosen, way.expand_as(chosen)) for way in ways)
        return Pairs.joined([replace(self, end=nearest + back * mask) for mask in turned])
