"""The variables that are left when conserved quantities are removed, and the box to search them in."""

from collections.abc import Sequence

import numpy as np

from torchscape.expressions.graph import Expr, substitute, variable
from torchscape.expressions.numbers import Numeric, inputs_of
from torchscape.model.reactions.conservation import Law, ceilings
from torchscape.model.reactions.network import Network
from torchscape.model.reactions.search_box import Survey, survey, typical_sizes


class Coordinates:
    """`kept` are the species that stay as variables. Those in `left_out` go, with the laws that hold them."""

    def __init__(self, network: Network, laws: list[Law], left_out: frozenset[int] = frozenset()) -> None:
        gone = left_out | {law.removed for law in laws}
        self.network = network
        self.laws = [law for law in laws if left_out.isdisjoint(law.weights)]
        self.kept = [i for i in range(len(network.names)) if i not in gone]
        self._new = {variable(i): variable(position) for position, i in enumerate(self.kept)}
        solved = substitute([law.solved() for law in self.laws], self._new)
        self._new |= {variable(law.removed): entry for law, entry in zip(self.laws, solved, strict=True)}
        self.species = {i: self._new[variable(i)] for i in range(len(network.names)) if variable(i) in self._new}
        self.full_drift = network.drift()
        self.drift = self.rewrite([self.full_drift[i] for i in self.kept])

    def rewrite(self, roots: Sequence[Expr]) -> list[Expr]:
        return substitute(roots, self._new)

    def evaluate(self, roots: Sequence[Expr], x: np.ndarray) -> np.ndarray:
        """Formulas in all species, at points in the kept ones."""
        return Numeric(self.rewrite(roots), self.network.parameters.values())(x)

    def unread(self) -> frozenset[int]:
        """The variables that no drift depends on."""
        read = inputs_of(self.drift)
        return frozenset(i for position, i in enumerate(self.kept) if position not in read)

    def survey(self, signed: np.ndarray) -> Survey:
        network = self.network
        laws = [law for law in self.laws if not signed[list(law.weights)].any()]
        return survey(
            self.drift,
            [self.species[law.removed] for law in laws],
            list(network.parameters.values()),
            network.start()[self.kept],
            ceilings(network, laws)[self.kept],
            signed[self.kept],
        )


def signed_species(network: Network, laws: list[Law]) -> np.ndarray:
    """Which variables may be negative: those that start so, and those whose rate rule can take them through zero."""
    start = network.start()
    if network.bounds is not None:
        return np.array(network.bounds)[:, 0] < 0
    signed = start < 0
    if not network.rules:
        return signed
    random = np.random.default_rng(0)
    typical = typical_sizes(start, ceilings(network, laws))
    for _ in range(4):  # one that changes sign can take others with it
        # Nearby values only: far away a fraction passes 1, and k (1 - x) turns negative for no real reason.
        x = np.where(start == 0, 1e-3, 1) * typical * random.uniform(0, 1, (16, len(start)))
        x = np.where(signed, typical * random.uniform(-2, 2, x.shape), x)
        falling = _falling_at_zero(network, x, [i for i in network.rules if not signed[i]], random)
        if not falling:
            break
        signed[falling] = True
    return signed


def _falling_at_zero(network: Network, x: np.ndarray, suspects: list[int], random: np.random.Generator) -> list[int]:
    rules = Numeric([network.rules[i] for i in suspects], network.parameters.values())
    # Variables are set to zero in groups, so that the cost does not grow with the square of their number.
    groups = random.permutation(len(suspects)) % 32
    falling = []
    for group in np.unique(groups):
        members = np.array(suspects)[groups == group]
        points = x.copy()
        points[:, members] = 0
        falling += members[(rules(points)[:, groups == group] < 0).any(0)].tolist()
    return falling
