"""The lines of a disconnectivity graph (Becker and Karplus 1997), which shows barriers without coordinates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from torchscape.action.results import Barrier
from torchscape.potential.result import Landscape
from torchscape.report.markup import number
from torchscape.report.routes import summits

_FLAT = 0.04  # of the whole height: where the usual stem is shorter, long empty stretches are shortened


@dataclass(frozen=True)
class Tree:
    leaves: dict[str, float]  # each state's potential, from left to right at 0, 1, ...
    stems: list[tuple[str | None, float, float, float]]  # the state if it ends in one, the position, bottom and top
    joins: list[tuple[Barrier, float, float, float]]  # the barrier, left, right, and its summit

    @classmethod
    def of(cls, land: Landscape) -> "Tree":
        """States of known potential, joined at the lowest summit that leads from one branch to another."""
        depth = {state.id: state.potential for state in land.states if state.potential is not None}
        members, merges = {name: [name] for name in depth}, []
        for height, barrier in summits(land):
            if barrier.target in depth and barrier.target not in members[barrier.source]:
                first, second = sorted((members[barrier.source], members[barrier.target]), key=lambda m: depth[m[0]])
                merges.append((first[0], second[0], height, barrier))
                members |= dict.fromkeys(first + second, first + second)
        tree = cls({name: depth[name] for names in members.values() for name in names}, [], [])
        tips: dict[str, tuple[str | None, float, float]] = {
            name: (name, position, depth[name]) for position, name in enumerate(tree.leaves)
        }
        for left, right, height, barrier in merges:
            tree.stems.extend((*tips[name], height) for name in (left, right))
            tree.joins.append((barrier, tips[left][1], tips[right][1], height))
            tips[left] = (None, (tips[left][1] + tips[right][1]) / 2, height)
        return tree

    @property
    def longest_gap(self) -> float:
        """The most room that a stretch without a state or a join is given. Infinite where the axis is to scale."""
        usual = float(np.median([top - bottom for name, _, bottom, top in self.stems if name]))
        return 3 * usual if 0 < usual < _FLAT * np.ptp(self._levels) else np.inf

    def y(self, phi: ArrayLike) -> np.ndarray:
        """Where a potential is drawn."""
        rooms = np.diff(self._levels, prepend=0).clip(None, self.longest_gap)
        return np.interp(np.asarray(phi), self._levels, rooms.cumsum())

    def ticks(self) -> tuple[np.ndarray, list[str]] | None:
        """The places and texts of the ticks, unless the axis is to scale."""
        if np.isinf(self.longest_gap):
            return None
        places, shown = self.y(self._levels), [0]
        for row, place in enumerate(places):
            if place - places[shown[-1]] > places[-1] / 14:
                shown.append(row)
        return places[shown], [number(level, 4) for level in self._levels[shown]]

    @property
    def _levels(self) -> np.ndarray:
        return np.unique([*self.leaves.values(), *(join[-1] for join in self.joins)])
