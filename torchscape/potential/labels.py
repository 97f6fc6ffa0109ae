"""Gives the user's labels to attractors.

A label describes the model as its file has it. At other parameter values it stays with the state that continues from
there, wherever that has moved to.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.dynamics.continuation import follow, separation, straight
from torchscape.dynamics.skeleton import Skeleton
from torchscape.dynamics.survey import survey
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.model.model import Model
from torchscape.potential.markers import marker_names

_RESOLUTION, _SAME = 2.0**-7, 1e-4


class Labels(NamedTuple):
    names: dict[str, str]  # by id
    notes: list[str]


def centres(model: Model, skeleton: Skeleton) -> dict[str, Tensor]:
    """Each attractor's place (N,), which for a cycle is the mean over time."""
    points = skeleton.points
    stable = {points.ids[row]: points.x[row] for row in points.stable}
    return stable | {cycle.id: model.wrap(cycle.x.mean(0)) for cycle in skeleton.cycles}


def labels_of(models: Sequence[Model], skeletons: Sequence[Skeleton], seed: int) -> list[Labels]:
    """For models that differ only in their parameter values. Markers judge each afresh, and come before places."""
    placed = _by_place(models, skeletons, seed)
    if "markers" not in models[0].defaults:
        return placed
    marked = (marker_names(model, centres(model, own)) for model, own in zip(models, skeletons, strict=True))
    return [overruled(old, *new) for old, new in zip(placed, marked, strict=True)]


def overruled(labels: Labels, names: dict[str, str], notes: list[str]) -> Labels:
    kept = {id: label for id, label in labels.names.items() if label not in names.values()}
    return Labels(kept | names, labels.notes + notes)


def _by_place(models: Sequence[Model], skeletons: Sequence[Skeleton], seed: int) -> list[Labels]:
    if not models[0].states:
        return [Labels({}, [])] * len(models)
    if unknown := [
        (label, name) for label, at in models[0].states.items() for name in at.keys() - {*models[0].species}
    ]:
        raise InputError(f"The state {unknown[0][0]!r} names {unknown[0][1]!r}, which is not one of the variables.")
    places = [{id: x.cpu() for id, x in centres(*each).items()} for each in zip(models, skeletons, strict=True)]
    return [_by_nearness(*each) for each in zip(models, places, _continued(models, places, seed), strict=True)]


def _continued(models: Sequence[Model], places: list[dict[str, Tensor]], seed: int) -> list[dict[str, str] | None]:
    """The label that each stable point bears at the file's values, or its own id if it has none there."""
    found: list[dict[str, str] | None] = [{} if model.nominal and model.equations else None for model in models]
    changed = [number for number, own in enumerate(found) if own is not None and places[number]]
    if not changed or deadline.overdue():
        return found
    first = models[changed[0]].with_parameters(models[changed[0]].nominal)
    names, x = _first_states(_Keyed(first), seed)
    if not names:
        return found
    ends = torch.tensor([[*models[n].parameters.values()] for n in changed], dtype=torch.float64, device=CPU)
    ends = ends.repeat_interleave(len(x), 0)
    change = straight(field_for(first, CPU), ends.new_tensor([*first.parameters.values()]).expand_as(ends), ends)
    moved, reached = follow(change, x.repeat(len(changed), 1), ends.new_zeros(len(ends), dtype=torch.long), _RESOLUTION)
    moved = moved.where(reached[:, None] == 1, torch.nan).view(len(changed), *x.shape)
    for number, there in zip(changed, moved, strict=True):
        ids, here = list(places[number]), torch.stack([*places[number].values()])
        same = separation(first.wrap(there[:, None], here), here, first.scale) < _SAME
        found[number] = {ids[j]: names[i] or ids[j] for i, j in same.nonzero().tolist()}
    return found


class _Keyed:
    """A model that equals any other with the same states."""

    def __init__(self, model: Model) -> None:
        self.model, self._key = model, (model.equations, repr((model.parameters, model.states, model.bounds.tolist())))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self._key == other._key


@functools.lru_cache(maxsize=4)
def _first_states(keyed: _Keyed, seed: int) -> tuple[list[str | None], Tensor]:
    """The label and the place of each stable point."""
    skeleton = survey(field_for(keyed.model, CPU), seed=seed)
    names, points = _by_nearness(keyed.model, centres(keyed.model, skeleton), None).names, skeleton.points
    return [names.get(points.ids[row]) for row in points.stable], points.x[points.stable]


def _by_nearness(model: Model, places: dict[str, Tensor], continued: dict[str, str] | None) -> Labels:
    """Give each label that is left to the nearest attractor. Of two labels for one the nearer wins, with a note.

    Away from the file's values, a label goes only to a state that nothing continues into, and that is nearest to it.
    """
    names = dict(continued or {})
    if len(names) == len(places):
        return Labels(names, [])
    species = model.expand(torch.stack([*places.values()])).detach().numpy()
    ranges, ids = dict(zip(model.variables, model.scale.tolist(), strict=True)), list(places)
    distance = np.zeros((len(model.states), len(ids)))
    for row, place in enumerate(model.states.values()):
        for name, value in place.items():
            column = species[:, model.species.index(name)]
            distance[row] += ((column - value) / (ranges.get(name) or np.abs(column).max() or 1)) ** 2
    clashes = []
    for _, label, row in sorted(zip(distance.min(1), model.states, range(len(distance)), strict=True)):
        id = ids[nearest := distance[row].argmin()]
        if continued is None and names.setdefault(id, label) != label:
            clashes.append(f"The label {label!r} is unused: its nearest attractor, {id}, is nearer to {names[id]!r}.")
        elif label not in names.values() and distance[row, nearest] == distance[:, nearest].min():
            names.setdefault(id, label)
    return Labels(names, clashes)
