"""Conserved quantities: finding them, and the species that follow from the others."""

from collections import defaultdict
from collections.abc import Container, Hashable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from torchscape.common.text import listed
from torchscape.expressions.graph import ONE, Expr, substitute, total, variable
from torchscape.expressions.numbers import inputs_of, values_at
from torchscape.model.reactions.network import Network
from torchscape.model.reactions.null_space import Vector, as_fraction, null_space
from torchscape.model.reactions.terms import sums_of_products


@dataclass(frozen=True)
class Law:
    """The sum of weight * concentration stays at `total`. The weight of the species `removed` is 1."""

    removed: int
    weights: dict[int, Expr]
    total: Expr  # in the initial values, so that it follows them

    def solved(self) -> Expr:
        return self.total - total(weight * variable(i) for i, weight in self.weights.items() if i != self.removed)


def find_laws(network: Network, wanted: Container[str] = ()) -> list[Law]:
    """The laws, each solved for a species that is not `wanted` as a variable, where there is a choice.

    A species that no rate reads goes first. Then the most plentiful does: it loses least to the subtraction.
    """
    start = network.start()
    read = inputs_of(network.drift())
    vectors = null_space(
        _changes(network), len(network.names), lambda i: (i in read, network.names[i] in wanted, -abs(start[i]), i)
    )
    at_start = {variable(i): value for i, value in enumerate(network.initial)}
    first = dict(zip(network.volumes, substitute(list(network.volumes.values()), at_start), strict=True))

    def ratio(volume: Expr, species: int) -> Expr:
        return ONE if volume is network.volume(species) else volume / network.volume(species)

    return [
        Law(
            removed,
            {i: float(count) * ratio(network.volume(i), removed) for i, count in vector.items()},
            total(float(count) * ratio(first.get(i, ONE), removed) * network.initial[i] for i, count in vector.items()),
        )
        for removed, vector in vectors.items()
    ]


def _changes(network: Network) -> list[Vector]:
    """How each independent process moves the amounts: a reaction, or a term that rate rules share."""
    changes: dict[Hashable, Vector] = defaultdict(dict)
    for number, reaction in enumerate(network.reactions):
        for i, count in reaction.change.items():
            if count.op == "const":
                changes[number][i] = as_fraction(count.value)
            else:
                changes[number, count.args[0] if count.op == "neg" else count][i] = Fraction(
                    (-1) ** (count.op == "neg")
                )
    for i, terms in zip(network.rules, sums_of_products(list(network.rules.values())), strict=True):
        for product, weight in terms.items():
            changes[product][i] = weight
    # The laws are written with the volumes, so whatever sets a volume stays a variable. A sum of angles has no value.
    free = inputs_of(network.volumes.values()) | network.angles
    return [*changes.values(), *({i: Fraction(1)} for i in sorted(free))]


def evaluated(network: Network, laws: list[Law]) -> list[tuple[dict[int, float], float]]:
    """The weights and the total of each law, as numbers at the start."""
    roots = [root for law in laws for root in (*law.weights.values(), law.total)]
    values = iter(values_at(roots, network.parameters.values(), network.start()).tolist())
    return [({i: next(values) for i in law.weights}, next(values)) for law in laws]


def ceilings(network: Network, laws: list[Law]) -> np.ndarray:
    """The most of each species that the laws allow, if none is negative."""
    most = np.full(len(network.names), np.inf)
    for weights, amount in evaluated(network, laws):
        if min(weights.values()) > 0 and amount >= 0:
            for i, weight in weights.items():
                most[i] = min(most[i], amount / weight)
    return most


def described(network: Network, laws: list[Law]) -> list[str]:
    """A notice that writes the laws out."""
    sums = []
    for weights, amount in evaluated(network, laws[:9]):
        terms = [
            f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g} '}{network.names[i]}"
            for i, weight in weights.items()
        ]
        sums.append(f"{' '.join(terms[:10]).removeprefix('+ ')}{' + ...' * (len(terms) > 10)} = {amount:.8g}")
    removed = listed([network.names[law.removed] for law in laws])
    notice = (
        f"Conserved, with totals from the initial values as read: {listed(sums + [''] * len(laws[9:]))}. "
        f"The other species fix {removed}."
    )
    if any(network.guessed.intersection(law.weights) for law in laws):
        notice += " The file has no [initial] section, so species start in the middle of their ranges. Add one."
    return [notice] if laws else []
