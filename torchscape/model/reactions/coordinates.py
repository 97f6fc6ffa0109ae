"""The variables that are left when conserved quantities are removed, and the box to search them in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchscape.expressions.graph import Expr, substitute, variable
from torchscape.expressions.numbers import Numeric
from torchscape.model.reactions.conservation import Law, ceilings
from torchscape.model.reactions.network import Network


@dataclass(frozen=True)
class ReducedSystem:
    """What the estimate of a search box needs, for N variables."""

    drift: list[Expr]
    removed: list[Expr]  # the species that conservation laws give, and that may not be negative
    parameters: dict[str, float]
    start: np.ndarray  # (N,)
    ceiling: np.ndarray  # (N,) the most of each that the laws allow
    signed: np.ndarray  # (N,) which may be negative


class Ranges(NamedTuple):
    bounds: np.ndarray  # (N, 2)
    own: np.ndarray  # (K, N) the run from the file's initial values
    growing: np.ndarray  # (N,) which variables grow for ever in it


Estimator = Callable[[ReducedSystem], Ranges]


def typical_sizes(start: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    sizes = np.abs(start)
    usual = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    return np.where(np.isfinite(ceiling) & (ceiling > 0), ceiling, np.where(sizes > 0, sizes, usual))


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
        return list(roots) if len(self.kept) == len(self.network.names) else substitute(roots, self._new)

    def evaluate(self, roots: Sequence[Expr], x: np.ndarray) -> np.ndarray:
        """Formulas in all species, at points in the kept ones. In a model with a clock, at several times in turn."""
        roots = self.rewrite(roots)
        return np.concatenate([Numeric(roots, values)(x) for values in self.network.moments()])

    def reduced(self, signed: np.ndarray) -> ReducedSystem:
        network = self.network
        laws = [law for law in self.laws if not signed[list(law.weights)].any()]
        removed = [self.species[law.removed] for law in self.laws if not signed[law.removed]]
        start, ceiling = network.start()[self.kept], ceilings(network, laws)[self.kept]
        return ReducedSystem(self.drift, removed, network.parameters, start, ceiling, signed[self.kept])

    def negative_in(self, run: np.ndarray) -> list[int]:
        """The species that a run (K, N) takes well below zero, or leaves there."""
        species = Numeric(list(self.species.values()), self.network.parameters.values())
        values = species(run)
        slack = np.abs(species(run * (1 + 1e-5)) - values).max(0) + 1e-9 * np.abs(run).max()
        below = (values[-1] < -slack) | (values.min(0) < -1e3 * slack)
        return [i for i, negative in zip(self.species, below, strict=True) if negative]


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
    rules = [Numeric([network.rules[i] for i in suspects], values) for values in network.moments()]
    # Variables are set to zero in groups, so that the cost does not grow with the square of their number.
    groups = random.permutation(len(suspects)) % 32
    falling = []
    for group in np.unique(groups):
        members = np.array(suspects)[groups == group]
        points = x.copy()
        points[:, members] = 0
        rates = np.concatenate([each(points) for each in rules])
        falling += members[(rates[:, groups == group] < 0).any(0)].tolist()
    return falling
