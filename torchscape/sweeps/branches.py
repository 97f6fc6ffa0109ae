"""The branches of stable fixed points along each of many parameters, all followed in one batch.

A place on an axis is a number from 0 to CELLS. Stable points are sought at the whole numbers, and each is continued to
both neighbours, where it arrives as a known or a new point, or else ends on the way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.dynamics.continuation import follow, newton, separation
from torchscape.kernels.batch_field import BatchField
from torchscape.kernels.equation_field import EquationField

CELLS = 16
_RESOLUTION, _SAME = 2.0**-21, 1e-5
_RELAXATION_STEPS, _GROWTH = 48, 1.4


class Axis(NamedTuple):
    name: str
    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.low * self.high > 0

    def value(self, place: float) -> float:
        share = place / CELLS
        if share in (0, 1):
            return self.high if share else self.low
        return (
            self.low * (self.high / self.low) ** share
            if self.logarithmic
            else self.low + share * (self.high - self.low)
        )

    def nearest(self, value: float) -> int:
        return min(range(CELLS + 1), key=lambda place: abs(self.value(place) - value))


@dataclass
class Branches:
    """What was found along one axis, in places."""

    spans: list[tuple[float, float]] = field(default_factory=list)  # each holds one stable point
    hopfs: list[float] = field(default_factory=list)  # where one ends in a Hopf bifurcation
    spirals: set[int] = field(default_factory=set)  # where an unstable spiral was met, which a cycle may surround


class BranchTracer:
    def __init__(self, field: EquationField, seed: int) -> None:
        self.field, self.model, self._seed, self._device = field, field.model, seed, field.device
        self._position = {name: j for j, name in enumerate(self.model.parameters)}
        self.values, self.scale, self._low, size = field.parameters, field.scale, field.low, field.size
        self.starts = min(32, max(2, 1600 // size**2))  # at each place

    def trace(self, axes: Sequence[Axis], known: Tensor) -> list[Branches] | None:
        """`known` holds the stable points at the model's own values. None if the time ran out."""
        self._axes = self.values.new_tensor([(self._position[a.name], a.low, a.high) for a in axes])
        found = [Branches() for _ in axes]
        self._points: list[tuple[int, int, Tensor]] = []
        self._at: dict[tuple[int, int], list[int]] = {}
        axis, place, x = self._starts(axes, known)
        self._add(axis, place, self._relaxed(axis, place, x), found)
        links: set[tuple[int, int]] = set()
        ends: dict[tuple[int, int], tuple[float, bool]] = {}
        done = 0
        while rows := [
            (point, way)
            for point in range(done, len(self._points))
            for way in (-1, 1)
            if 0 <= self._points[point][1] + way <= CELLS
        ]:
            if deadline.expired():
                return None
            done = len(self._points)
            axis, place, way = self._integers([(*self._points[point][:2], way) for point, way in rows]).T
            x, reached = self._carried(axis, place, way, torch.stack([self._points[point][2] for point, _ in rows]))
            short = reached < 1
            leading = _leading(self._rows(axis[short], (place + way * reached)[short]).jacobian(x[short]))
            for row, t, rate in zip(
                short.nonzero()[:, 0].tolist(), reached[short].tolist(), leading.tolist(), strict=True
            ):
                ends[rows[row]] = t, abs(rate.real) < 0.01 * abs(rate.imag)
            # From where a branch ends, the flow jumps to another.
            x[short] = self._relaxed(
                axis[short], (place + way)[short], x[short] + 1e-3 * x[short] * self._random(x[short])
            )
            arrivals = self._add(axis, place + way, x, found)
            links |= {
                (point, other) if way > 0 else (other, point)
                for (point, way), other in zip(rows, arrivals, strict=True)
                if other is not None and (point, way) not in ends
            }
        linked = {(lower, 1) for lower, _ in links} | {(upper, -1) for _, upper in links}
        for lower in {lower for lower, _ in links}:
            i, start, _ = self._points[lower]
            found[i].spans.append((start, start + 1))
        for (point, direction), (t, hopf) in ends.items():
            if (point, direction) not in linked:
                i, start, _ = self._points[point]
                end = start + direction * t
                found[i].spans.append((min(start, end), max(start, end)))
                found[i].hopfs += [end] * hopf
        return found

    def _integers(self, values: list) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=self._device)

    def _random(self, like: Tensor) -> Tensor:
        generator = torch.Generator("cpu").manual_seed(self._seed)
        return torch.rand(like.shape, generator=generator, dtype=torch.float64, device="cpu").to(like)

    def _rows(self, axis: Tensor, place: Tensor) -> BatchField:
        """The equations with one change of a parameter for each point."""
        changes, owner = torch.stack([axis, place], 1).double().unique_consecutive(return_inverse=True, dim=0)
        (which, low, high), share = self._axes[changes[:, 0].long()].T, changes[:, 1] / CELLS
        value = torch.where(low * high > 0, low * (high / low) ** share, torch.lerp(low, high, share))
        values = self.values.expand(len(value), -1).scatter(1, which.long()[:, None], value[:, None])
        return BatchField(self.field, values, self.field.boxes.expand(len(values), -1, -1), owner)

    def _starts(self, axes: Sequence[Axis], known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        places = [(i, place) for i in range(len(axes)) for place in range(CELLS + 1) for _ in range(self.starts)]
        shares = self._random(known.new_empty((len(places), self.model.size)))
        if self.model.nonnegative:
            shares[::2] **= 5  # concentrations span orders of magnitude
        places += [(i, a.nearest(self.model.parameters[a.name])) for i, a in enumerate(axes) for _ in known]
        axis, place = self._integers(places).T
        return axis, place, torch.cat([self._low + shares * self.scale, known.repeat(len(axes), 1)])

    def _relaxed(self, axis: Tensor, place: Tensor, x: Tensor) -> Tensor:
        """Implicit Euler steps that grow until they are Newton's, so that most points end at a stable state."""
        rows, identity = self._rows(axis, place), torch.eye(self.model.size, dtype=x.dtype, device=x.device)
        rate = (rows.jacobian(x).abs() @ self.scale / self.scale).amax(1)[:, None, None]
        for count in range(_RELAXATION_STEPS * bool(len(x))):
            matrix = 3 * rate / _GROWTH**count * identity - rows.jacobian(x)
            step = torch.linalg.solve_ex(matrix, rows.drift(x)).result
            step /= (2 * step / (x.abs() + self.scale)).abs().amax(1, keepdim=True).clamp_min(1)
            x = torch.maximum(x + step, 0.01 * x) if self.model.nonnegative else x + step
        return x

    def _add(self, axis: Tensor, place: Tensor, x: Tensor, found: list[Branches]) -> list[int | None]:
        """The number of the stable point at each x, which is recorded if it is new."""
        rows = self._rows(axis, place)
        x, settled = newton(rows, x)
        x = self.model.wrap(x)
        usable = (settled & self._admissible(rows, x)).nonzero()[:, 0]
        leading = _leading(rows[usable].jacobian(x[usable]))
        numbers: list[int | None] = [None] * len(x)
        keys = list(zip(axis.tolist(), place.tolist(), strict=True))
        for row, rate in zip(usable.tolist(), leading.tolist(), strict=True):
            if rate.real >= 0:
                found[keys[row][0]].spirals |= {keys[row][1]} if rate.imag else set()
                continue
            here = self._at.setdefault(keys[row], [])
            if here:
                others = self.model.wrap(torch.stack([self._points[number][2] for number in here]), x[row])
                gap, nearest = separation(others, x[row], self.scale).min(0)
                if gap < _SAME:
                    numbers[row] = here[nearest]
                    continue
            numbers[row] = len(self._points)
            here.append(len(self._points))
            self._points.append((keys[row][0], keys[row][1], x[row]))
        return numbers

    def _admissible(self, rows: BatchField, x: Tensor) -> Tensor:
        levels = torch.cat([x, rows.species(x)], 1)
        floor = -1e-9 * (levels.abs().amax(1, keepdim=True) + self.scale.min()) if self.model.nonnegative else -np.inf
        return (levels > floor).all(1)

    def _carried(self, axis: Tensor, place: Tensor, way: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Continue each point for one cell. Returns where it got to, and the share of the cell that it covered."""

        def change(rows: Tensor, t: Tensor) -> BatchField:
            return self._rows(axis[rows], place[rows] + way[rows] * t)

        x, reached = follow(change, x, torch.zeros_like(axis), _RESOLUTION, self._admissible)
        return x, reached.nan_to_num(0)


def _leading(matrices: Tensor) -> Tensor:
    """The eigenvalue with the largest real part."""
    values = torch.linalg.eigvals(matrices.nan_to_num(0.0, 0.0, 0.0))
    return values.gather(1, values.real.argmax(1, keepdim=True))[:, 0]
