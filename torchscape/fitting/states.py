"""The states that the data name, followed as the parameters move."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU, as_tensor
from torchscape.common.text import at, listed
from torchscape.driven.walkers import OutOfTime
from torchscape.dynamics.continuation import follow, newton, separation, straight
from torchscape.errors import InputError
from torchscape.fitting.chains import Chain
from torchscape.fitting.design import Course, Design
from torchscape.model.checks import sample
from torchscape.model.request import unknown
from torchscape.potential.build import Settings
from torchscape.potential.result import Landscape
from torchscape.potential.sets import sets_at_once, solve_sets
from torchscape.sampling.options import points_of

_RESOLUTION, _SAME = 2.0**-7, 1e-3
_CLOSE = 0.15  # of the box: so far from home, a state that could not be followed is still taken to be back
_TRAIT = re.compile(r"(?i)[\s,;]*(?:and\s+)?(\S.*?)[\s_]+(high|low)\b")


@dataclass
class Home:
    """Where a state was seen among the most others. A cycle stays there, since it is not followed."""

    names: list[str]
    vector: np.ndarray
    points: Tensor  # (1, N), or (K, N) round a cycle
    company: int


class Places(NamedTuple):
    x: Tensor  # (A, N); of a state that does not exist, where it was last seen
    exists: np.ndarray


class States:
    """`index` gives the position among the `homes` of each name.

    With `markers`, the states are the places that the model's labels give. Those do not move, and need not attract.
    """

    def __init__(self, design: Design, markers: bool, seed: int) -> None:
        self.design, self.model, self.markers, self.seed = design, design.model, markers, seed
        self.homes, self.index, self._places = list[Home](), dict[str, int](), dict[bytes, Places]()
        self._lands, self._chains = dict[bytes, Landscape | Exception](), dict[bytes, Chain]()
        if markers and (not self.model.states or design.data.readings):
            raise InputError("Cells are classified by nearness to the model's [states], and only in rows of counts.")
        for label, place in self.model.states.items() if markers else ():
            if missing := [name for name in self.model.variables if name not in place]:
                raise InputError(f"To classify by nearness, the state {label!r} must also give {listed(missing)}.")
            x = as_tensor([[place[name] for name in self.model.variables]], CPU)
            self.homes.append(Home([label], np.empty(0), x, 0))

    def between(self) -> Tensor:
        """Points on the lines that join the states, or all over the box if there are not two."""
        if len(self.homes) < 2:
            return sample(self.model)[:64]
        x = torch.stack([home.points.mean(0) for home in self.homes[:8]])
        ends = x[torch.combinations(torch.arange(len(x), device=CPU))]
        return torch.cat([ends[:, 0].lerp(ends[:, 1], share) for share in np.linspace(0.05, 0.95, 10).tolist()])

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        return ((self.model.wrap(a, b) - b) / self.model.scale.to(a.device)).norm(dim=-1)

    def locate(self, vectors: np.ndarray | Sequence[np.ndarray]) -> list[Places]:
        new = {key: vector for vector in vectors if (key := vector.tobytes()) not in self._places}
        if new:
            self._places |= zip(new, self._followed(np.array([*new.values()])), strict=True)
        return [self._places[vector.tobytes()] for vector in vectors]

    def _followed(self, vectors: np.ndarray) -> Iterable[Places]:
        homes, shape = torch.stack([home.points.mean(0) for home in self.homes]), (len(vectors), len(self.homes))
        if self.markers:
            return [Places(homes, np.ones(shape[1], dtype=bool))] * shape[0]
        field, first = self.design.field(vectors.repeat(shape[1], 0)), homes.repeat(shape[0], 1)
        origins = torch.from_numpy(np.array([home.vector for home in self.homes])).repeat(shape[0], 1)
        cycles = torch.tensor([len(home.points) > 1 for home in self.homes] * shape[0], device=CPU)
        x, exists, rows = first.clone(), cycles.clone(), (~cycles).nonzero()[:, 0]
        change = straight(self.design.field(vectors[:1]), origins[rows], field.parameters[rows])
        x[rows], reached = follow(change, first[rows], torch.zeros_like(rows), _RESOLUTION)
        exists[rows] = reached == 1
        if not exists.all():  # it may have vanished only along the way
            root, back = newton(field, first)
            back &= torch.linalg.eigvals(field.jacobian(root).nan_to_num(0, 0, 0)).real.amax(1) < 0
            back &= ~exists & (self.distance(root, first) < _CLOSE)
            x[back], exists = root[back], exists | back
        x, exists, points = x.view(*shape, -1), exists.view(shape), ~cycles.view(shape)
        # Of two that have become one, the one with a name or the shorter journey remains.
        claim = self.distance(x, homes) + x.new_tensor([1e-9 * a + (not h.names) for a, h in enumerate(self.homes)])
        same = separation(self.model.wrap(x[:, None], x[:, :, None]), x[:, :, None], self.model.scale) < _SAME
        exists &= ~(same & (exists & points)[:, None] & (claim[:, None] < claim[..., None])).any(2) | ~points
        return map(Places, x, exists.numpy())

    def matched(self, land: Landscape, vector: np.ndarray) -> list[int]:
        """The home of each state of a landscape, or -1."""
        found = [-1] * len(land.states)
        if not (self.homes and found):
            return found
        (x, exists), here = self.locate(vector[None])[0], land.positions.detach().cpu()
        gaps = self.distance(here[:, None], x).numpy()
        for a in np.flatnonzero(exists):
            cycle = len(self.homes[a].points) > 1
            kin = [k for k, state in enumerate(land.states) if (state.kind == "cycle") == cycle and found[k] < 0]
            if kin and gaps[k := min(kin, key=lambda k: gaps[k, a]), a] < (_CLOSE if cycle else _SAME):
                found[k] = int(a)
        return found

    def _solved(self, vectors: Sequence[np.ndarray]) -> list[Landscape | Exception]:
        new = [*{key: vector for vector in vectors if (key := vector.tobytes()) not in self._lands}.values()]
        settings = Settings.of(self.model.defaults, {}, eps=1, seed=self.seed, device="cpu")
        for first in range(0, len(new), most := sets_at_once(self.model)):
            models = [self.design.model_at(vector) for vector in new[first : first + most]]
            lands = solve_sets([each.replaced(states={}) if self.index else each for each in models], settings)
            if deadline.expired():
                raise OutOfTime
            self._lands |= {vector.tobytes(): land for vector, land in zip(new[first:], lands, strict=False)}
        return [self._lands[vector.tobytes()] for vector in vectors]

    def chain(self, vector: np.ndarray) -> Chain | None:
        if (key := vector.tobytes()) not in self._chains:
            if isinstance(land := self._solved([vector])[0], Exception) or not land.states:
                return None
            self._chains[key] = Chain(land, self.matched(land, vector))
        return self._chains[key]

    def prepare(self, points: Sequence[np.ndarray], solved: Sequence[Course]) -> None:
        """Follow the states to these points, and solve the landscapes of some courses there, in one batch."""
        design = self.design
        self.locate(
            [v for u in points for course in (design.untreated, *design.every) for v in design.vectors(course, u)]
        )
        self._solved([design.vectors(course, u)[-1] for u in points for course in solved])

    def learn(self, points: Sequence[np.ndarray], courses: Sequence[Course]) -> None:
        """Add the states that are new at these points. Ids are those of the first landscape."""
        vectors = [v for u in points for course in courses for v in self.design.vectors(course, u) if not self.markers]
        self._chains.clear()
        for land, vector in zip(self._solved(vectors), vectors, strict=True):
            if isinstance(land, Exception):
                continue
            first = not self.homes
            for state, a in zip(land.states, self.matched(land, vector), strict=True):
                taken = {name for home in self.homes for name in home.names}
                names = [state.label] * (state.label != state.id and state.label not in taken) + [state.id] * first
                home = Home(
                    names + (self.homes[a].names if a >= 0 else []), vector, points_of(land, state), len(land.states)
                )
                if a < 0 or home.company > self.homes[a].company:
                    self.homes[slice(a, a + 1) if a >= 0 else slice(len(self.homes), None)] = [home]
                    self._places.clear()

    def resolve(self, last: bool) -> bool:
        """Find the state that each name of the data means. Unless this is the `last` try, some may yet be unseen."""
        data, index = self.design.data, {}
        for name, place in data.places.items():
            with at(place):
                if isinstance(found := self._meant(name), str) and last:
                    raise InputError(found)
            index[name] = found
        tallies = [tally for replicates in data.samples.values() for tally in replicates]
        twins = [(a, b) for tally in tallies for a in tally for b in tally if a < b and index[a] == index[b]]
        if twins and last:
            raise InputError(f"{twins[0][0]!r} and {twins[0][1]!r} are the same state of the model. Count it once.")
        if twins or not all(isinstance(a, int) for a in index.values()):
            return False
        self.index = {name: int(a) for name, a in index.items()}
        for name, a in reversed(self.index.items()):
            if not any(own in self.model.states for own in self.homes[a].names):
                self.homes[a].names.insert(0, name)
        return True

    def _meant(self, name: str) -> int | str:
        """By a label, an id, or such as "x high". Text says why there is none so far."""
        known = {own: a for a, home in enumerate(self.homes) for own in home.names}
        if alike := [a for own, a in known.items() if own.casefold() == name.casefold()]:
            return known.get(name, alike[0])
        unseen = f"No state {name!r} was found at any first guess. Give one at which it exists."
        columns = {own.casefold(): k for k, own in enumerate(self.model.species)}
        traits = [(columns.get(own.casefold()), level.lower() == "high") for own, level in _TRAIT.findall(name)]
        if name.casefold() in map(str.casefold, self.model.states):
            return unseen
        if self.markers or not traits or _TRAIT.sub("", name).strip() or any(k is None for k, _ in traits):
            example = [f"{self.model.species[0]} {level}" for level in ("high", "low") if not self.markers]
            raise unknown("state", name, list(dict.fromkeys([*self.model.states, *known, *example])))
        if len(self.homes) < 2:
            return unseen
        x = np.array([self.design.model_at(h.vector).expand(h.points.mean(0)).tolist() for h in self.homes])
        x = (x - x.min(0)) / (np.ptp(x, axis=0) + 1e-6 * np.abs(x).max() + 1e-300)
        levels = np.array([x[:, k] if high else 1 - x[:, k] for k, high in traits])
        merit = np.where(levels.min(0) > 0.25, levels.sum(0), 0)
        if merit.any() and len(best := np.flatnonzero(merit > merit.max() - 0.1)) > 1:
            rivals = listed(self.homes[a].names[0] if self.homes[a].names else "one without a name" for a in best)
            raise InputError(f"{name!r} fits several states: {rivals}. Name more variables, or use an id or a label.")
        return int(merit.argmax()) if merit.any() else unseen
