"""The work of a sweep. A piece is one landscape, and what becomes of its fixed points toward each neighbour."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchscape.common.arguments import CPU, Device
from torchscape.dynamics.continuation import VectorField, follow
from torchscape.jobs.pieces import out_of_memory
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for, joined
from torchscape.model.accumulators import without_accumulators
from torchscape.potential.build import Settings
from torchscape.potential.result import Landscape
from torchscape.potential.sets import solve_sets
from torchscape.storage.codec import Arrays, finite
from torchscape.storage.landscape_data import landscape_to_data
from torchscape.sweeps.family import Family
from torchscape.sweeps.grid import ParameterGrid
from torchscape.sweeps.measured import measure_sets

Piece = tuple[Any, Arrays]
Step = tuple[int, int]  # from a point of the grid to a neighbour


@dataclass
class Points:
    """All points of a chain are solved when the first is asked for, so that a resumed chain gives the same results."""

    family: Family
    grid: ParameterGrid
    chains: list[list[int]]
    options: dict[str, Any]
    measuring: dict[str, Any] | None  # the keywords of `measure_sets`
    automatic: bool = False  # large stages go to a GPU. A Slurm task may use only those that it asked for.
    _ready: dict[int, Piece | Exception] = field(default_factory=dict)

    def compute(self, index: int, device: torch.device) -> Piece:
        if index not in self._ready:
            chain = next(chain for chain in self.chains if index in chain)
            self._ready = self._pieces(chain, "auto" if self.automatic and device == CPU else device)
        if isinstance(piece := self._ready.pop(index), Exception):
            raise piece
        return piece

    def _pieces(self, chain: list[int], device: Device) -> dict[int, Piece | Exception]:
        results = self._solved(chain, device)
        starved = [index for index, each in results.items() if isinstance(each, Exception) and out_of_memory(each)]
        if starved and (device != "auto" and device != CPU or device == "auto" and torch.cuda.is_initialized()):
            torch.cuda.empty_cache()
            results |= self._solved(starved, CPU)
            for land in (land for index in starved if isinstance(land := results[index], Landscape)):
                land.notes.append("The GPU ran out of memory, so this was solved on the CPU.")
        lands = {index: land for index, land in results.items() if isinstance(land, Landscape)}
        pieces = {index: _as_piece(land) for index, land in lands.items()}
        for (index, other), onward in self._onward(lands):
            pieces[index][0]["onward"][str(other)] = onward
        measured = measure_sets([*lands.values()], **self.measuring) if self.measuring else ()
        for (data, _), found in zip(pieces.values(), measured, strict=False):
            data["states"] = [state | own for state, own in zip(data["states"], found.states, strict=True)]
            data["problems"] += found.problems
        return {index: each if isinstance(each, Exception) else pieces[index] for index, each in results.items()}

    def _solved(self, indices: list[int], device: Device) -> dict[int, Landscape | Exception]:
        models, results = {}, dict[int, Landscape | Exception]()
        for index in indices:
            try:
                models[index] = self.family.at(self.grid.values(index), self.grid.knockdown(index))
            except Exception as error:
                results[index] = error
        if models:
            settings = Settings.of(next(iter(models.values())).defaults, self.options, device=device)
            results |= zip(models, solve_sets([*models.values()], settings), strict=True)
        return results

    def _onward(self, lands: dict[int, Landscape]) -> Iterator[tuple[Step, dict[str, list[Any]]]]:
        """Where each fixed point gets to. A step is left out where a user's function refuses the values on the way."""
        steps = [(index, other) for index in lands for other in self.grid.neighbours(index)]
        for group in [steps] if self.family.shares_equations and steps else [[step] for step in steps]:
            with contextlib.suppress(Exception) if not self.family.shares_equations else contextlib.nullcontext():
                yield from self._followed(group, lands)

    def _followed(self, steps: list[Step], lands: dict[int, Landscape]) -> Iterator[tuple[Step, dict[str, list[Any]]]]:
        first = lands[steps[0][0]]
        points = [skeleton.points for index, _ in steps if (skeleton := lands[index].skeleton)]
        counts = [*map(len, points)]
        step_of = [step for step, count in zip(steps, counts, strict=True) for _ in range(count)]

        @functools.cache
        def field_at(values: tuple[float, ...], knockdown: str | None, extent: float) -> Field:
            model = self.family.at(dict(zip(self.grid.axes, values, strict=True)), knockdown, extent)
            if not self.family.shares_equations and (model := without_accumulators(model)).variables != first.variables:
                raise ValueError("a symmetry is broken or restored on the way")
            return field_for(model, first.device)

        @functools.cache
        def between(index: int, other: int, t: float) -> Field:
            here, there, knockdown = self.grid.values(index), self.grid.values(other), self.grid.knockdown(index)
            values = tuple(there[name] if t == 1 else here[name] + t * (there[name] - here[name]) for name in here)
            return field_at(values, knockdown, 1 - t * (self.grid.knockdown(other) != knockdown))

        def change(rows: Tensor, t: Tensor) -> VectorField:
            fields = [between(*step_of[row], share) for row, share in zip(rows.tolist(), t.tolist(), strict=True)]
            return joined(fields) if self.family.shares_equations else _OneByOne(fields)

        x, reached = follow(change, torch.cat([p.x for p in points]), torch.cat([p.index for p in points]))
        assert first.model
        for step, own, far in zip(steps, first.model.wrap(x).split(counts), reached.split(counts), strict=True):
            yield step, {"x": own.tolist(), "reached": [*map(finite, far.tolist())]}


class _OneByOne:
    """For models that share no equations: a field for each row."""

    def __init__(self, fields: list[Field]) -> None:
        self.scale, self._rows = fields[0].scale, dict[Field, list[int]]()
        for row, each in enumerate(fields):
            self._rows.setdefault(each, []).append(row)

    def _each(self, name: str, x: Tensor) -> Tensor:
        values = torch.cat([getattr(each, name)(x[rows]) for each, rows in self._rows.items()])
        return values[x.new_tensor([row for rows in self._rows.values() for row in rows]).argsort()]

    def drift(self, x: Tensor) -> Tensor:
        return self._each("drift", x)

    def jacobian(self, x: Tensor) -> Tensor:
        return self._each("jacobian", x)


def _as_piece(land: Landscape) -> Piece:
    data, arrays = landscape_to_data(land)
    for row, cycle in zip(data["cycles"], land.skeleton.cycles if land.skeleton else (), strict=True):
        orbit = land.expand(cycle.x)
        for name, values in (("x", orbit.mean(0)), ("low", orbit.amin(0)), ("high", orbit.amax(0))):
            row[name] = dict(zip(land.species, map(finite, values.tolist()), strict=True))
    return data | {"onward": {}}, arrays
