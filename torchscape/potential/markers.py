"""States in terms of their variables: which are high or low in each, and the names that marker genes give them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.common.text import listed
from torchscape.dynamics.survey import survey
from torchscape.kernels.select import field_for
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.potential.data import LandscapeData
from torchscape.readers.markers import HIGH, LOW, MID, Markers

_FLOOR = 0.01  # of a species' highest level: on a logarithmic scale, levels below it count as one
_OF_THE_LEVEL, _OF_THE_RANGE, _ROUNDING = 0.2, 0.1, 1e-4  # by which states must differ in a species
_FEWEST_WORDS, _MOST_WORDS = 2, 4
_surveyed: WeakKeyDictionary[Equations, dict[tuple[float, ...], Tensor]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Profiles:
    """The levels of S species in A states."""

    species: Sequence[str]
    levels: np.ndarray  # (A, S)
    grades: np.ndarray  # (A, S) "high", "mid" or "low": among the states where they differ, or else within its range
    differing: list[int]  # the species in which the states differ, the most telling first
    angles: Sequence[str] = ()

    @classmethod
    def of(cls, land: LandscapeData) -> "Profiles":
        x = torch.stack([state.x for state in land.states if state.x is not None])
        if land.model:
            return cls.at(land.model, x)
        assert land.bounds is not None
        ranges = dict(zip(land.variables, land.bounds.tolist(), strict=True))
        return cls._graded(land.variables, x.cpu().numpy(), ranges, {}, ())

    @classmethod
    def at(cls, model: Model, x: Tensor) -> "Profiles":
        """Of states at the points (A, N). Differences are weighed in units of each variable's noise.

        Where markers were given at other parameter values, the states there follow as further rows. So "high" keeps
        its meaning when the highest state vanishes.
        """
        x = torch.cat([x.detach(), _marked_states(model).to(x)])
        noise = model.diffusion_diagonal(x).detach().nan_to_num(0).clamp_min(0).mean(0).sqrt()
        units = dict(zip(model.variables, noise.tolist(), strict=True)) if (noise > 0).all() else {}
        ranges = dict(zip(model.variables, model.bounds.tolist(), strict=True))
        return cls._graded(model.species, model.expand(x).detach().cpu().numpy(), ranges, units, model.periodic)

    @classmethod
    def _graded(
        cls,
        species: Sequence[str],
        levels: np.ndarray,
        ranges: Mapping[str, Sequence[float]],
        units: Mapping[str, float],
        angles: Sequence[str],
    ) -> "Profiles":
        levels = np.nan_to_num(levels, nan=0, posinf=0, neginf=0)
        size, spread = np.abs(levels).max(0), np.ptp(levels, axis=0)
        box = np.array([ranges.get(name, (0, 2 * top or 1)) for name, top in zip(species, size, strict=True)]).T
        width = box[1] - box[0]
        differs = (spread > np.minimum(_OF_THE_LEVEL * size, _OF_THE_RANGE * width)) & (spread > _ROUNDING * width)
        differs = differs if differs.any() else spread > max(0.3 * (spread / width).max(), 1e-9) * width
        low, high = np.where(differs, (levels.min(0), levels.max(0)), box)
        linear = (levels - low) / (high - low)
        # Between 6,000 and 600,000 molecules, 60,000 is a middling level.
        fold = np.where(differs & (low > -_FLOOR * high), (high - low) / (np.abs(low) + _FLOOR * size + 1e-300), 1e-6)
        logarithmic = np.log1p(fold * linear.clip(0)) / np.log1p(fold)
        grades = np.where(linear > 2 / 3, HIGH, np.where(logarithmic < 1 / 3, LOW, MID))
        # A species that is no variable has no noise of its own, and ranks in the middle.
        telling = spread / [units.get(name, np.nan) for name in species] if units else spread / width
        telling = np.where(np.isnan(telling), np.nanmedian([*telling[~np.isnan(telling)]] or [1.0]), telling)
        order = np.argsort(-(telling / (telling.max() or 1)).round(6), kind="stable")
        return cls(species, levels, grades, [int(i) for i in order if differs[i]], angles)

    def ranked(self, markers: Markers) -> list[int]:
        """The markers, then the other species in which the states differ."""
        named = [self.species.index(gene) for own in markers.values() for gene in own if gene in self.species]
        return list(dict.fromkeys([*named, *self.differing]))

    def apart(self, state: int, first: Iterable[str] = ()) -> list[int]:
        """A few species that tell this state from every other, as far as they can. Those named come first."""
        chosen = [self.species.index(name) for name in first if name in self.species]
        unlike = self.grades != self.grades[state]
        while len(chosen) < _MOST_WORDS and (left := [i for i in self.differing if i not in chosen]):
            gains = unlike[~unlike[:, chosen].any(1)][:, left].sum(0)
            if not gains.any() and len(chosen) >= _FEWEST_WORDS:
                break
            fresh = ~np.isin(self.grades[state, left], self.grades[state, chosen])
            chosen.append(left[int((2 * gains + fresh).argmax())])
        return chosen

    def described(self, state: int, first: Sequence[str] = ()) -> str:
        """Such as "NANOG high, GATA6 low". It is empty for a state that is alone."""
        shown = self.apart(state, first)
        return ", ".join(
            f"{name} = {round(self.levels[state, i], 6) + 0:.3g}" if name in self.angles else f"{name} {grade}"
            for i in (shown if first else sorted(shown))
            for name, grade in [(self.species[i], self.grades[state, i])]
        )

    def names(self, ids: Sequence[str], markers: Markers) -> tuple[dict[str, str], list[str]]:
        """The name that the markers give to each id, and notes on those that fit no state, or only loosely."""
        misses = {label: self.misses(own) for label, own in markers.items()}
        best = {label: own.min() for label, own in misses.items()}
        found, notes = {}, []
        for row, id in enumerate(ids):
            fits = {
                label: (own[row], -len(markers[label]))
                for label, own in misses.items()
                if own[row] == best[label] < np.inf
            }
            winners = [label for label, rank in fits.items() if rank == min(fits.values())]
            if len(winners) > 1:
                notes.append(f"{id} is not named, since it fits {listed(map(repr, winners))} alike. Add a marker.")
            elif winners:
                found[id] = winners[0]
                if best[winners[0]]:
                    notes.append(
                        f"{id} is only the nearest to {winners[0]!r}: {self.described(row, [*markers[winners[0]]])}."
                    )
        if unused := [repr(label) for label in markers if np.isinf(best[label])]:
            notes.append(f"No state has the markers of {listed(unused)}.")
        counts, seen = Counter(found.values()), Counter[str]()
        for id, label in found.items():
            seen[label] += 1
            found[id] = f"{label} {seen[label]}" if counts[label] > 1 else label
        return found, notes

    def misses(self, markers: Mapping[str, str]) -> np.ndarray:
        """(A,) how many markers are mid that should be high or low; infinite where any is further off."""
        if not markers.keys() <= set(self.species):
            return np.full(len(self.levels), np.inf)
        grades, wanted = self.grades[:, [*map(self.species.index, markers)]], np.array([*markers.values()])
        return np.where(grades == wanted, 0, np.where(grades == MID, 1, np.inf)).sum(1)


def _marked_states(model: Model) -> Tensor:
    values = {name: v for name, v in model.defaults.get("marked_at", {}).items() if name in model.parameters}
    if not model.equations or (first := model.parameters | values) == model.parameters:
        return model.bounds.new_empty((0, model.size))
    known = _surveyed.setdefault(model.equations, {})
    if (key := tuple(first.values())) not in known:
        points = survey(field_for(model.replaced(tensors={}).with_parameters(values), CPU)).points
        known[key] = points.x[points.stable]
    return known[key]


def with_markers(model: Model, markers: Markers) -> Model:
    """A copy whose states are named by these, as its present parameter values have the levels."""
    values = {name: value for name, value in model.parameters.items() if name != model.clock}
    return model.replaced(defaults=model.defaults | {"markers": markers, "marked_at": values})


def markers_of(land: LandscapeData) -> Markers:
    return vars(land).get("_markers") or (land.model.defaults.get("markers", {}) if land.model else {})


def marker_names(model: Model, places: Mapping[str, Tensor]) -> tuple[dict[str, str], list[str]]:
    """What the model's own markers call the attractors at these places, with notes."""
    if not (places and (markers := model.defaults.get("markers"))):
        return {}, []
    return Profiles.at(model, torch.stack([*places.values()])).names([*places], markers)


def telling_species(land: LandscapeData, most: int) -> list[int]:
    """The columns for a table of states: the markers, however many, then those that differ most."""
    markers = markers_of(land)
    ranked = dict.fromkeys([*Profiles.of(land).ranked(markers), *range(len(land.species))])
    return [*ranked][: max(most, len({gene for own in markers.values() for gene in own}))]


def descriptions(land: LandscapeData) -> dict[str, str]:
    """What sets each state apart, by id. Marker genes come first."""
    if land.skeleton is None or not land.states:
        return {state.id: "" for state in land.states}
    profiles, markers, said = Profiles.of(land), markers_of(land), {}
    periods = {cycle.id: cycle.period for cycle in land.skeleton.cycles}
    common = [profiles.species[i] for i in profiles.ranked(markers)[:_FEWEST_WORDS]] if markers else []
    for row, state in enumerate(land.states):
        own = markers.get(state.label) or markers.get(state.label.rpartition(" ")[0]) or common
        said[state.id] = profiles.described(row, [*own])
        if len(land.states) == 1 and not said[state.id] and len(profiles.species) <= _MOST_WORDS:
            levels = zip(profiles.species, profiles.levels[row].round(12) + 0, strict=True)
            said[state.id] = ", ".join(f"{name} = {level:.3g}" for name, level in levels)
        said[state.id] = said[state.id] or "at rest" * bool(periods and state.id not in periods)
        if state.id in periods:
            words = [
                f"oscillates with period {periods[state.id]:.4g}",
                said[state.id] if periods.keys() - {state.id} else "",
            ]
            said[state.id] = ", on average ".join(filter(None, words))
    return said
