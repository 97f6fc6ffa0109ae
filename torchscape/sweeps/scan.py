"""For each parameter in turn, the ranges in which a model has more than one attractor."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, as_seed, quiet
from torchscape.common.text import at, listed
from torchscape.dynamics.survey import survey
from torchscape.errors import InputError
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.select import field_for
from torchscape.model.accumulators import without_accumulators
from torchscape.model.model import Model
from torchscape.model.request import as_range
from torchscape.potential.labels import labels_of
from torchscape.potential.weights import with_named_parameters
from torchscape.sweeps.branches import CELLS, Axis, Branches
from torchscape.sweeps.family import named_parameters
from torchscape.sweeps.folds import FoldTracer
from torchscape.sweeps.scan_result import Fold, Scan, Stretch

_FOLD = 10
_SLIVER = 1e-4  # of a cell. Branches that meet, as at a pitchfork, end this near to one another.
_INSIDE = 0.01  # of a cell: how far from a bifurcation cycles are looked for
_BISECTIONS = 8
_ENTRIES = 2**21  # of Jacobians in one batch


@torch.no_grad()
def scan(
    model: Model,
    vary: Mapping[str, Sequence[float] | None] | Sequence[str] | None = None,
    *,
    device: Device = None,
    seed: int | None = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
) -> Scan:
    """Find where the model has several attractors, changing one parameter at a time.

    Args:
        model: A model with named parameters, or a torch module, whose weights are those.
        vary: Names, or (low, high) by name. By default every parameter runs from a tenth to ten times its value.
        time_limit: Seconds after which the parameters that are left are named in `problems`.

    >>> [round(end, 2) for end in ts.scan(ts.load("toggle", {"a": 1.5}), ["a"]).ranges["a"][0]]
    [3.68, 8.71]
    """
    axes, notes = _axes(model := with_named_parameters(model, "scan"), vary)
    solved = without_accumulators(model)
    model = solved if all(axis.name in solved.parameters for axis in axes) else model
    place = as_device(device or model.defaults.get("device"))
    seed = as_seed(model.defaults.get("seed", 0) if seed is None else seed)
    stretches: dict[str, list[Stretch]] = {}
    folds: list[Fold] = []
    with deadline.within(time_limit):
        field = field_for(model, place)
        assert isinstance(field, EquationField)
        own, tracer = survey(field, seed=seed, progress=progress), FoldTracer(field, seed)
        names = labels_of([model], [own], seed)[0].names
        states = {names.get(own.points.ids[row], ""): own.points.x[row] for row in own.points.stable}
        states = {name: x for name, x in states.items() if name and name not in own.points.ids}
        together = max(1, _ENTRIES // (model.size**2 * (CELLS + 1) * tracer.starts))
        for first in range(0, len(axes), together):
            progress(f"Following the states along {listed([axis.name for axis in axes[first:][:together]], 3)}")
            group = axes[first : first + together]
            found = None if deadline.expired() else tracer.trace(group, own.points.x[own.points.stable])
            for number, (axis, branches) in enumerate(zip(group, found or (), strict=False)):

                @functools.cache
                def cycles(where: float, axis: Axis = axis) -> int:
                    if deadline.expired():
                        raise TimeoutError
                    progress(f"Looking for cycles at {axis.name} = {axis.value(where):.4g}")
                    changed = model.with_parameters({axis.name: axis.value(where)})
                    return len(survey(field_for(changed, place), seed=seed, starts=32, near=own).cycles)

                branches.spirals |= {axis.nearest(model.parameters[axis.name])} if own.cycles else set()
                try:
                    rings = list(_cycle_spans(branches, cycles, len(own.cycles)))
                except TimeoutError:
                    continue
                if not (cycles.cache_info().misses and deadline.expired()):
                    stretches[axis.name] = list(_stretches(axis, branches, rings))
                    folds += tracer.folds(number, axis, branches, states)
    left = [axis.name for axis in axes if axis.name not in stretches]
    return Scan(
        name=model.name,
        values={name: model.parameters[name] for name in stretches},
        attractors=len(own.points.stable) + len(own.cycles),
        stretches=stretches,
        problems=[f"The time limit came before these were scanned: {listed(left)}."] * bool(left),
        notes=[*model.notices, *notes],
        folds=folds,
    )


def _axes(
    model: Model, vary: Mapping[str, Sequence[float] | None] | Sequence[str] | None
) -> tuple[list[Axis], list[str]]:
    asked = named_parameters(model, list(vary) if isinstance(vary, Mapping) else vary)
    axes, zeros = [], []
    for name, pattern in asked.items():
        given, value = vary[pattern] if isinstance(vary, Mapping) and vary else None, model.parameters[name]
        if given is not None:
            with at(f"the range of {name}"):
                axes.append(Axis(name, *as_range(given)))
        elif value:
            axes.append(Axis(name, *sorted((value / _FOLD, value * _FOLD))))
        else:
            zeros.append(name)
    note = f"Not scanned, because zero has no multiples: {listed(zeros)}. Give a range with --vary NAME=LOW:HIGH."
    if not axes:
        raise InputError(note)
    return axes, [note] * bool(zeros)


def _counts(spans: list[tuple[float, float]]) -> list[tuple[float, float, int]]:
    """The axis in pieces, each with the number of spans that cover it."""
    pieces: list[tuple[float, float, int]] = []
    for low, high in itertools.pairwise(sorted({0, CELLS, *itertools.chain(*spans)})):
        count = sum(first <= low and high <= last for first, last in spans)
        if pieces and (count == pieces[-1][2] or high - low < _SLIVER):
            pieces[-1] = pieces[-1][0], high, pieces[-1][2]
        elif high - low >= _SLIVER:
            pieces.append((low if pieces else 0, high, count))
    return pieces


def _cycle_spans(branches: Branches, cycles: Callable[[float], int], own: int) -> Iterator[tuple[float, float]]:
    """Where cycles make up a second attractor. Each look is a whole search, so it starts only from a hint."""
    pieces = _counts(branches.spans)
    for i, (low, high, count) in enumerate(pieces):
        if count > 1 or count == 0 and own < 2:
            continue
        step = min(_INSIDE, (high - low) / 3)
        places = [low + step, *(place for place in range(CELLS + 1) if low + step < place < high - step), high - step]
        hints = [k for k, place in enumerate(places) if round(place) in branches.spirals]
        for k, end, other in ((0, low, i - 1), (len(places) - 1, high, i + 1)):
            bare = 0 <= other < len(pieces) and pieces[other][2] == 0
            hints += [k] * (bare or any(abs(hopf - end) < _INSIDE for hopf in branches.hopfs))

        def enough(place: float, count: int = count) -> bool:
            return cycles(place) + count > 1

        covered = -1
        for first in sorted(set(hints)):
            if first > covered and enough(places[first]):
                covered = first
                while first > 0 and enough(places[first - 1]):
                    first -= 1
                while covered + 1 < len(places) and enough(places[covered + 1]):
                    covered += 1
                start = _edge(places[first], places[first - 1], enough) if first else low
                stop = _edge(places[covered], places[covered + 1], enough) if covered + 1 < len(places) else high
                yield from [(start, stop)] * (2 - count)


def _edge(inside: float, outside: float, holds: Callable[[float], bool]) -> float:
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return (inside + outside) / 2


def _stretches(axis: Axis, branches: Branches, rings: list[tuple[float, float]]) -> Iterator[Stretch]:
    for low, high, count in _counts(branches.spans + rings):
        with_cycle = any(first < (low + high) / 2 < last for first, last in rings)
        yield Stretch(axis.value(low), axis.value(high), count, with_cycle)
