"""The diffusion matrix of a network, on and above the diagonal, for the species that stay as variables."""

import itertools
from collections import defaultdict
from collections.abc import Iterable

from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.graph import ONE, ZERO, Expr, apply, total
from torchscape.model.reactions.conservation import Law
from torchscape.model.reactions.network import Network
from torchscape.model.reactions.reversible import Parts

Matrix = dict[tuple[int, int], Expr]
Vector = dict[int, Expr]


def reaction_noise(network: Network, parts: list[Parts], kept: list[int]) -> Matrix:
    """D = sum of nu nu^T (|forward| + |backward|) / 2, with each nu divided by its species' volume."""
    pairs = zip(network.reactions, parts, strict=True)
    moves = [
        (reaction.change, apply("abs", forward) + apply("abs", backward)) for reaction, (forward, backward) in pairs
    ]
    return {
        (i, j): entry * (0.5 / (network.volume(kept[i]) * network.volume(kept[j])))
        for (i, j), entry in _outer_products(moves, kept).items()
    }


def projected_noise(laws: list[Law], kept: list[int]) -> Matrix:
    """Unit noise on every species, less the part that would change a conserved total.

    This is the orthogonal projector onto the plane that the laws leave, so it is the same whichever species go.
    """
    normals: list[tuple[Vector, Expr]] = []
    touching: dict[int, list[int]] = defaultdict(list)
    budget = limits.Budget()
    for law in laws:
        normal = dict(law.weights)
        for number in sorted({number for i in law.weights for number in touching[i]}):
            other, factor = normals[number]
            budget.spend(4 * len(other))
            overlap = factor * total(weight * other[i] for i, weight in law.weights.items() if i in other)
            normal |= {i: normal.get(i, ZERO) + overlap * weight for i, weight in other.items()}
        for i in normal:
            touching[i].append(len(normals))
        normals.append((normal, -1 / total(weight * weight for weight in normal.values())))
    matrix = _outer_products(normals, kept)
    return matrix | {(i, i): ONE + matrix.get((i, i), ZERO) for i in range(len(kept))}


def _outer_products(terms: Iterable[tuple[Vector, Expr]], kept: list[int]) -> Matrix:
    position = {species: i for i, species in enumerate(kept)}
    vectors = [({position[i]: entry for i, entry in vector.items() if i in position}, size) for vector, size in terms]
    if sum(len(vector) * (len(vector) + 1) // 2 for vector, _ in vectors) > limits.NOISE_ENTRIES:
        raise InputError(
            f"The diffusion matrix has more than the limit of {limits.NOISE_ENTRIES:,} terms, because one reaction or "
            "one conserved total holds too many species. Try the other kind of --noise, or reduce the model."
        )
    matrix: Matrix = {}
    for vector, size in vectors:
        for i, j in itertools.combinations_with_replacement(sorted(vector), 2):
            matrix[i, j] = matrix.get((i, j), ZERO) + vector[i] * vector[j] * size
    return {place: matrix[place] for place in sorted(matrix) if matrix[place] is not ZERO}
