"""The contours of a map: even steps up to its cut-off, and closer ones in each well that those would miss."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from torchscape.potential.wording import by_depth
from torchscape.report.plane import Plane
from torchscape.report.routes import summits
from torchscape.report.style import array, round_up

_STEPS, _MOST_WELLS, _BISECTIONS = 24, 24, 16
_IN_A_WELL, _CLOSED = 3, 1  # contours below a state's lowest saddle, and round it alone
_SHALLOWEST = 1e-5  # of the cut-off


@dataclass(frozen=True)
class Levels:
    values: np.ndarray  # rising, and above zero; the last is the cut-off

    @staticmethod
    def rounded(top: float) -> float:
        """The first whole number of even steps that reaches this high."""
        step = round_up(top / _STEPS)
        return step * math.ceil(top / step - 1e-9)

    @classmethod
    def even(cls, top: float) -> "Levels":
        step = round_up(top / _STEPS)
        return cls(np.append(np.arange(step, top - 1e-6 * step, step), top))

    @classmethod
    def of(cls, plane: Plane, across: np.ndarray, upward: np.ndarray, value: np.ndarray, top: float) -> "Levels":
        """For a smoothed map, unless the landscape's options give them."""
        asked = plane.land.figure_options.get("levels")
        if asked:
            given = np.linspace(0, top, asked + 1)[1:] if isinstance(asked, int) else np.array(asked)
            return cls(np.append(given[given < top], top))
        levels = cls.even(top).values
        for floor, rim, count in sorted(_wells(plane, across, upward, value, top), key=lambda well: well[1] - well[0]):
            low, high = floor + 0.15 * (rim - floor), rim - 0.05 * (rim - floor)
            if rim - floor > _SHALLOWEST * top and ((low < levels) & (levels < high)).sum() < count:
                step = round_up((high - low) / count / 2.5)
                wanted = step * np.arange(math.ceil(low / step), high / step)
                levels = np.union1d(levels, wanted[np.abs(wanted[:, None] - levels).min(1) > 0.4 * step])
        return cls(levels)

    @property
    def top(self) -> float:
        return float(self.values[-1])

    @cached_property
    def are_even(self) -> bool:
        return bool(np.allclose(np.diff(self.values, prepend=0), self.values[0]))

    def shade(self, phi: np.ndarray) -> np.ndarray:
        """What is coloured in place of the potential, so that the levels are at even steps from 0 to the cut-off."""
        if self.are_even:
            return phi
        knots = np.append(0, self.values)
        return np.interp(phi, knots, np.linspace(0, self.top, len(knots))) + (phi - self.top).clip(0)


def _wells(
    plane: Plane, across: np.ndarray, upward: np.ndarray, value: np.ndarray, top: float
) -> list[tuple[float, float, int]]:
    """The floor and a rim of each well, with the number of contours that it should hold."""
    land, ticks = plane.land, (across, upward)
    assert land.skeleton
    cycles, pixels = {cycle.id: cycle.x for cycle in land.skeleton.cycles}, {}
    for state in land.states:
        u = plane.project(np.atleast_2d(array(cycles.get(state.id, state.x))))  # type: ignore[arg-type]
        if all(((each[0] <= own) & (own <= each[-1])).all() for each, own in zip(ticks, u.T, strict=True)):
            pixels[state.id] = tuple(
                np.abs(own[:, None] - each).argmin(1) for each, own in zip(ticks, u.T, strict=True)
            )
    # A well may end at a wall, or go on round an angle, but is not closed if it runs out of the picture.
    edge, exits, wells = np.zeros(value.shape, bool), dict[str, float](), []
    for axis in np.flatnonzero(plane.period == 0):
        edge.swapaxes(0, axis)[[-1] if plane.walled and ticks[axis][0] <= 0 else [0, -1]] = True
    for height, barrier in summits(land):
        exits.setdefault(barrier.source, height)
    for state in [state for state in by_depth(land) if state.id in pixels][:_MOST_WELLS]:
        own, others = pixels[state.id], edge.copy()
        for name in pixels.keys() - {state.id}:
            others[pixels[name]] = True
        if not (floor := float(value[own].max())) < top:
            continue
        low, high = floor, top
        for _ in range(_BISECTIONS):
            parts = ndimage.label(value <= (middle := (low + high) / 2), np.ones((3, 3)))[0]
            low, high = (low, middle) if (parts[others] == parts[own][0]).any() else (middle, high)
        wells.append((floor, low, _CLOSED))
        if state.potential is not None and state.id in exits and plane.whole:
            wells.append((state.potential, min(exits[state.id], top), _IN_A_WELL))
        elif 3 * (low - floor) > exits.get(state.id, top) - (state.potential or 0):  # the projection keeps the well
            wells.append((floor, low, _IN_A_WELL))
    return wells
