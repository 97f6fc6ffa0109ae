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
from torchscape.dynamics.continuation import newton, safe_step, separation
from torchscape.expressions.calculus import jacobian
from torchscape.expressions.graph import VARIABLES, apply, parameter, slot, substitute
from torchscape.kernels.program import Output, Program
from torchscape.kernels.select import compile_program
from torchscape.model.model import Model

CELLS = 16
_RESOLUTION, _MOST_STEPS, _SAME = 2.0**-21, 200, 1e-5
_RELAXATION_STEPS, _GROWTH = 48, 1.4
_CHANGE = "change"  # the input that holds, for each point, which parameter is changed and to what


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


class _Rows(NamedTuple):
    """The equations with one change of a parameter for each point."""

    tracer: "BranchTracer"
    change: Tensor

    @property
    def scale(self) -> Tensor:
        return self.tracer.scale

    def drift(self, x: Tensor) -> Tensor:
        return self.tracer.drift(self.tracer.values, x, self.change)[0]

    def jacobian(self, x: Tensor) -> Tensor:
        return self.tracer.jacobian(self.tracer.values, x, self.change)[0]


class BranchTracer:
    def __init__(self, model: Model, varied: Sequence[str], device: torch.device, seed: int) -> None:
        assert model.equations
        self.model, self._seed, self._device = model, seed, device
        self._position = {name: j for j, name in enumerate(model.parameters)}
        self.values = torch.tensor(list(model.parameters.values()), dtype=torch.float64, device=device)
        self.scale, self._low = model.scale.to(device), model.bounds[:, 0].to(device)
        which, value, size = slot(_CHANGE, 0), slot(_CHANGE, 1), model.size
        chosen = {
            parameter(j): apply("where", apply("eq", which, j), value, parameter(j))
            for j in map(self._position.__getitem__, varied)
        }
        drift = substitute(model.equations.drift, chosen)
        species = substitute(list((model.equations.species or {}).values()), chosen)
        outputs = Output.vector(drift, size), Output.matrix(jacobian(drift), size), Output.vector(species, len(species))
        self.drift, self.jacobian, *self._species = (
            compile_program(Program({VARIABLES: size, _CHANGE: 2}, (output,)), device)
            for output in outputs[: 2 + bool(species and model.nonnegative)]
        )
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

    def _rows(self, axis: Tensor, place: Tensor) -> _Rows:
        (which, low, high), share = self._axes[axis].T, place.double() / CELLS
        value = torch.where(low * high > 0, low * (high / low) ** share, torch.lerp(low, high, share))
        return _Rows(self, torch.stack([which, value], 1))

    def _starts(self, axes: Sequence[Axis], known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        places = [(i, place) for i in range(len(axes)) for place in range(CELLS + 1)] * self.starts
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
        leading = _leading(_Rows(self, rows.change[usable]).jacobian(x[usable]))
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

    def _admissible(self, rows: _Rows, x: Tensor) -> Tensor:
        levels = torch.cat([x, *(kernel(self.values, x, rows.change)[0] for kernel in self._species)], 1)
        floor = -1e-9 * (levels.abs().amax(1, keepdim=True) + self.scale.min()) if self.model.nonnegative else -np.inf
        return (levels > floor).all(1)

    def _carried(self, axis: Tensor, place: Tensor, way: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Continue each point for one cell. Returns where it got to, and the share of the cell that it covered."""
        reached, stride = x.new_zeros(len(x)), x.new_ones(len(x))
        for _ in range(_MOST_STEPS):
            live = ((reached < 1) & (stride > _RESOLUTION)).nonzero()[:, 0]
            if not len(live):
                break
            goal = (reached[live] + stride[live]).clamp_max(1)
            before, after = (self._rows(axis[live], place[live] + way[live] * t) for t in (reached[live], goal))
            moved, safe = safe_step(before, after, x[live], torch.zeros_like(live))
            safe &= self._admissible(after, moved)
            stride[live] = (goal - reached[live]) * torch.where(safe, 1.5, 0.4)
            x[live[safe]], reached[live[safe]] = moved[safe], goal[safe]
        return x, reached


def _leading(matrices: Tensor) -> Tensor:
    """The eigenvalue with the largest real part."""
    values = torch.linalg.eigvals(matrices.nan_to_num(0.0, 0.0, 0.0))
    return values.gather(1, values.real.argmax(1, keepdim=True))[:, 0]
