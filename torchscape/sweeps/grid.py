"""The points of a sweep, and which are neighbours."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torchscape.common.arguments import CPU, as_tensor
from torchscape.errors import InputError
from torchscape.readers.parameter_sets import SET
from torchscape.readers.racipe import ROW

MOST_POINTS = 100_000
NUMBERED = (ROW, SET)  # axes that only number separate models


@dataclass(frozen=True)
class ParameterGrid:
    """Points are numbered row by row: knock-downs outermost with the control first, and the last axis innermost."""

    axes: dict[str, tuple[float, ...]]
    knockdowns: tuple[str, ...]

    @classmethod
    def of(cls, plan: Mapping[str, Any]) -> "ParameterGrid":
        identity = plan["identity"]
        return cls({name: tuple(values) for name, values in identity["grid"]}, tuple(dict(identity["knockdowns"])))

    def __len__(self) -> int:
        return self.block * (1 + len(self.knockdowns))

    @property
    def block(self) -> int:
        """The number of points of the control, or of any one knock-down."""
        return math.prod(map(len, self.axes.values()))

    @property
    def continuous(self) -> list[str]:
        """The axes along which one model turns into the next."""
        return [name for name in self.axes if name not in NUMBERED]

    def values(self, index: int) -> dict[str, float]:
        return {name: values[self._position(index, name)] for name, values in self.axes.items()}

    def knockdown(self, index: int) -> str | None:
        return (None, *self.knockdowns)[index // self.block]

    def neighbours(self, index: int) -> list[int]:
        """The points one step away along an axis, and the control of a knock-down."""
        along = [
            index + step * self._stride(name)
            for name, values in self.axes.items()
            for step in (-1, 1)
            if name not in NUMBERED and 0 <= self._position(index, name) + step < len(values)
        ]
        return along + [index % self.block] * (index >= self.block)

    def lines(self, name: str) -> list[range]:
        """Each run of points that differ only in one parameter."""
        stride, length = self._stride(name), len(self.axes[name])
        return [range(i, i + stride * length, stride) for i in range(len(self)) if not self._position(i, name)]

    def describe(self, index: int) -> str:
        parts = [f"{name} = {value:.6g}" for name, value in self.values(index).items()]
        if self.knockdowns:
            parts.append("control" if index < self.block else f"{self.knockdown(index)} knocked down")
        return ", ".join(parts)

    def _stride(self, name: str) -> int:
        return math.prod(map(len, list(self.axes.values())[list(self.axes).index(name) + 1 :]))

    def _position(self, index: int, name: str) -> int:
        return index // self._stride(name) % len(self.axes[name])


def as_axes(vary: Mapping[str, Any] | None) -> dict[str, tuple[float, ...]]:
    """Each parameter's values, rising and without repeats."""
    if not isinstance(vary, Mapping | None):
        raise InputError('vary must map names to values, as in {"a": numpy.linspace(1, 8, 36)}.')
    axes = {}
    for name, given in (vary or {}).items():
        values = as_tensor(given, CPU, f"The values of {name}")
        if values.ndim > 1 or not values.numel() or not values.isfinite().all():
            raise InputError(f"The values of {name} must be a list of one or more finite numbers.")
        axes[name] = tuple(sorted(set(values.flatten().tolist())))
    return axes
