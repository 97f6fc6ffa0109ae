"""A reaction network as its file gives it, with every species still a variable."""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from torchscape.expressions.graph import ONE, Expr, total
from torchscape.expressions.numbers import values_at
from torchscape.model.events import Event

_MOMENTS = np.geomspace(1e-2, 1e4, 24)


class Direction(Enum):
    FORWARD = auto()  # the rate counts events of one kind
    BOTH = auto()  # the rate is forward minus backward
    UNSURE = auto()  # marked as irreversible in SBML, where that mark is often wrong


@dataclass(frozen=True)
class Reaction:
    name: str
    change: dict[int, Expr]  # the net stoichiometry, by species
    rate: Expr
    direction: Direction = Direction.FORWARD


@dataclass
class Network:
    """x_i' = sum of change_i * rate / volume_i + rule_i, in graphs over `variable(i)` and `parameter(j)`."""

    names: list[str]
    parameters: dict[str, float]
    initial: list[Expr]  # of parameters only
    reactions: list[Reaction]
    volumes: dict[int, Expr] = field(default_factory=dict)  # 1 where missing
    rules: dict[int, Expr] = field(default_factory=dict)  # rates of change that are given directly
    dilution: dict[int, Expr] = field(default_factory=dict)  # what a changing volume adds to x'
    derived: dict[str, Expr] = field(default_factory=dict)  # species that are formulas of the others
    pools: set[Expr] = field(default_factory=set)  # formulas that stand for a species, and so are not negative
    bounds: list[tuple[float, float]] | None = None
    guessed: set[int] = field(default_factory=set)  # species whose initial value is the middle of their range
    unset: set[int] = field(default_factory=set)  # parameters that the file gives no value
    fixed: set[int] = field(default_factory=set)  # parameters whose values shaped the equations
    angles: set[int] = field(default_factory=set)  # variables that are known only up to whole turns
    notices: list[str] = field(default_factory=list)
    clock: str | None = None  # the parameter that stands for the time
    events: list[Event] = field(default_factory=list)

    @property
    def varying(self) -> set[int]:
        """The parameters that time changes."""
        assigned = {target.value[1] for event in self.events for target in event.assignments}
        return assigned | {j for j, name in enumerate(self.parameters) if name == self.clock}

    def moments(self) -> list[np.ndarray]:
        """Values that the parameters take: at the start, at a spread of later times, and after each event."""
        found = [np.array(list(self.parameters.values()), dtype=float)]
        is_clock = np.array([name == self.clock for name in self.parameters])
        found += [np.where(is_clock, time, found[0]) for time in _MOMENTS if self.clock]
        for event in self.events:
            found.append(found[0].copy())
            found[-1][[at.value[1] for at in event.assignments]] = values_at([*event.assignments.values()], found[0])
        return found

    def volume(self, species: int) -> Expr:
        return self.volumes.get(species, ONE)

    def start(self) -> np.ndarray:
        return values_at(self.initial, self.parameters.values())

    def drift(self) -> list[Expr]:
        terms: list[list[Expr]] = [[] for _ in self.names]
        for reaction in self.reactions:
            for i, count in reaction.change.items():
                terms[i].append(count * reaction.rate)
        return [
            total(row) / self.volume(i) + self.rules.get(i, 0) + self.dilution.get(i, 0) for i, row in enumerate(terms)
        ]
