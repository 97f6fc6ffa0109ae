"""What a landscape says, in the sentences that the terminal and the page share."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from torchscape.action.results import RELAYED, UNCONVERGED, Barrier
from torchscape.common.text import counted
from torchscape.dynamics.remarks import gave_initial_values
from torchscape.dynamics.skeleton import INITIAL, SIGNS
from torchscape.potential.data import LandscapeData, State
from torchscape.potential.markers import descriptions
from torchscape.potential.sensitivity import Sensitivities

_MOST_NAMED, _FAINT = 4, 2e-3


def by_depth(land: LandscapeData) -> list[State]:
    """From the lowest up, with those of unknown potential last."""
    return sorted(land.states, key=lambda state: math.inf if state.potential is None else state.potential)


def slack(land: LandscapeData) -> float:
    """Differences below this are within the errors of the barriers."""
    solved = [barrier for barrier in land.barriers if barrier.status != UNCONVERGED]
    return 2 * sum(barrier.error + 1e-12 * barrier.action for barrier in solved)


def ways_out(land: LandscapeData) -> dict[str, list[Barrier]]:
    """For each state that can be left, its lowest barrier, and those to other states that are as low."""
    found: dict[str, list[Barrier]] = {}
    open_ways = (b for b in land.barriers if b.target != b.source and not b.blocked and math.isfinite(b.action))
    for way in sorted(open_ways, key=lambda b: (b.status == RELAYED, b.action)):
        own = found.setdefault(way.source, [way])
        errors = way.error + own[0].error if UNCONVERGED not in (way.status, own[0].status) else 0
        if way.status != RELAYED and way.action - own[0].action <= 2 * errors + 1e-12 * way.action:
            own += [way] * all(way.target != other.target for other in own)
    return found


def initial_state(land: LandscapeData) -> str | None:
    """The id of the state that the model's initial values lead to, if its file gave any."""
    return land.skeleton.initial if land.skeleton and land.model and gave_initial_values(land.model) else None


def plain_notes(land: LandscapeData) -> list[str]:
    """The notes that bear on the results. The evidence for the search, and what a table shows, are left out."""
    shown = land.skeleton and land.skeleton.initial or not (land.model and gave_initial_values(land.model))
    return [note for note in land.notes if SIGNS not in note and not (shown and note.startswith(INITIAL))]


def telling_parameters(land: LandscapeData, slopes: Sensitivities | None) -> list[tuple[str, float]]:
    """The ranking, without the parameters whose effect is no more than the error of a slope."""
    lowest = min((barrier.action for barrier in land.barriers if barrier.action > 0), default=0)
    return [pair for pair in (slopes.ranking() if slopes else ()) if pair[1] > _FAINT * lowest]


def slope_notes(slopes: Sensitivities | None) -> list[str]:
    """Those on the slopes of barriers: ties of routes, and folds that are near."""
    return [note for note in slopes.notes if "Potentials count from" not in note] if slopes else []


@dataclass(frozen=True)
class Wording:
    """`text` is `str`, or a kind of string that escapes what is put in it. `name` writes a state, given its id."""

    land: LandscapeData
    name: Callable[[str | None], str]
    text: Callable[[str], str] = str
    number: Callable[[float], str] = "{:.3g}".format

    def joined(self, items: Sequence[str], joiner: str = "and", most: int = 6) -> str:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"] if len(items) > most else items
        return self.text(f" {joiner} ").join(filter(None, (self.text(", ").join(items[:-1]), *items[-1:])))

    def states(self) -> str:
        land, said = self.land, descriptions(self.land)
        if not land.states:
            return f"The search found no stable point and no limit cycle in {counted(len(land.variables), 'variable')}."
        few, cycles = len(land.states) <= _MOST_NAMED, sum(state.kind == "cycle" for state in land.states)
        names = [
            self.text("{} ({})").format(self.name(state.id), said[state.id])
            if few and said[state.id] and state.label not in said[state.id].split(", ")
            else self.name(state.id)
            for state in land.states
        ]
        kinds = [(len(land.states) - cycles, "stable point" if cycles else "stable state"), (cycles, "limit cycle")]
        found = " and ".join(counted(*kind) for kind in kinds if kind[0])
        opening = f"The search found {found}" if land.skeleton else f"The table names {counted(len(names), 'state')}"
        return self.text("{}: {}.").format(opening, self.joined(names))

    def stability(self) -> str:
        states = by_depth(self.land)
        if len(states) < 2:
            return "It has no rival for the most stable." * len(states)
        if any(state.potential is None for state in states):
            return "The states are not all connected, so it is not known which is the most stable."
        if kept := [s.id for s in states if s.id not in ways_out(self.land) and self._is_shut(s.id)]:
            verb = "is" if len(kept) == 1 else "are"
            names = self.joined([*map(self.name, kept)])
            return self.text("{} {} the most stable: what has died out there cannot come back.").format(names, verb)
        lowest = [self.name(state.id) for state in states if (state.potential or 0) <= slack(self.land)]
        if len(lowest) == len(states):
            return self.text("{} are equally stable at weak noise: their potentials are level.").format(
                self.joined(lowest)
            )
        runner_up = states[len(lowest)]
        return self.text("{} {} the most stable at weak noise, with a potential {} below that of {}.").format(
            self.joined(lowest),
            "is" if len(lowest) == 1 else "are",
            self.number(runner_up.potential or 0),
            self.name(runner_up.id),
        )

    def way_out(self, ways: Sequence[Barrier]) -> tuple[str, str]:
        """Where a state's lowest barriers lead, and their height."""
        ends = [self.name(way.target) if way.target else "no known state" for way in ways]
        doubtful = any(b.status == UNCONVERGED for b in self.land.barriers if b.source == ways[0].source)
        return self.joined(ends, "or", 3), self.number(ways[0].action) + ", in doubt" * doubtful

    def exits(self) -> str:
        ways = ways_out(self.land)
        if not (states := [state.id for state in by_depth(self.land) if state.id in ways]):
            return "No way out to another state was found." * bool(self.land.states)
        shown = states if len(states) <= _MOST_NAMED else states[: _MOST_NAMED - 1]
        parts = [self.text("from {} to {} (barrier {})").format(self.name(id), *self.way_out(ways[id])) for id in shown]
        which = "" if shown is states else f" of the {len(shown)} most stable"
        return self.text("The likeliest way out{} is {}.").format(which, self.joined(parts))

    def sentences(self) -> Iterator[str]:
        """The states, which is the most stable, and the likeliest way out of each."""
        return filter(None, (self.states(), self.stability(), self.exits()))

    def _is_shut(self, state: str) -> bool:
        return any(barrier.blocked for barrier in self.land.barriers if barrier.source == state)
