"""A reaction network as its file gives it, with every species still a variable."""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from torchscape.expressions.graph import ONE, Expr, total
from torchscape.expressions.numbers import values_at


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
