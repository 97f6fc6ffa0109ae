"""Exact, sparse elimination: the combinations of species that no process changes."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any

from torchscape.errors import InputError
from torchscape.expressions import limits

Vector = dict[int, Fraction]


def as_fraction(value: float) -> Fraction:
    """The simple fraction that a file's number stands for, such as 1/3 for 0.333333333333333."""
    simple = Fraction(value).limit_denominator(10**4)
    return simple if abs(simple - value) <= 1e-13 * abs(value) else Fraction(repr(value))


def null_space(changes: Iterable[Vector], size: int, priority: Callable[[int], Any]) -> dict[int, Vector]:
    """A basis of the vectors orthogonal to all changes, each keyed by an entry that is 1 in it and 0 in the others.

    The keys are the positions of lowest priority that will serve.
    """
    work = _Work()
    pivots = list(_echelon(changes, work))
    bound = {pivot for pivot, _ in pivots}
    in_free: dict[int, Vector] = {i: {i: Fraction(1)} for i in range(size) if i not in bound}
    for pivot, row in reversed(pivots):
        in_free[pivot] = {}
        for i, weight in row.items():
            if i != pivot:
                work.subtract(in_free[pivot], weight, in_free[i])
    basis: dict[int, Vector] = defaultdict(dict)
    for i, weights in in_free.items():
        for free, weight in weights.items():
            basis[free][i] = weight
    return _reduced(basis.values(), priority, work)


class _Work:
    def __init__(self) -> None:
        self._left = limits.ELIMINATION

    def subtract(self, row: Vector, factor: Fraction, other: Vector) -> None:
        self._left -= len(other) * (1 + (factor.numerator.bit_length() + factor.denominator.bit_length()) // 64)
        if self._left < 0:
            raise InputError(
                f"Finding the conserved quantities takes more than the limit of {limits.ELIMINATION:,} steps. "
                "Reduce the network, or write it with [drift]."
            )
        for i, value in other.items():
            row[i] = row.get(i, 0) - factor * value
            if not row[i]:
                del row[i]


def _echelon(changes: Iterable[Vector], work: _Work) -> Iterator[tuple[int, Vector]]:
    """Pivots with their rows. Short rows and rare species go first, which keeps the rest sparse."""
    rows = [dict(change) for change in changes]
    holders: dict[int, set[int]] = defaultdict(set)
    for number, row in enumerate(rows):
        for i in row:
            holders[i].add(number)
    queue = sorted((len(row), number) for number, row in enumerate(rows))
    while queue:
        length, number = heapq.heappop(queue)
        if not length or length != len(rows[number]):
            continue
        row, rows[number] = rows[number], {}
        for i in row:
            holders[i].discard(number)
        pivot = min(row, key=lambda i: (len(holders[i]), i))
        row = {i: value / row[pivot] for i, value in row.items()}
        for other in sorted(holders[pivot]):
            work.subtract(rows[other], rows[other][pivot], row)
            for i in row:
                (holders[i].add if i in rows[other] else holders[i].discard)(other)
            heapq.heappush(queue, (len(rows[other]), other))
        yield pivot, row


def _reduced(basis: Iterable[Vector], priority: Callable[[int], Any], work: _Work) -> dict[int, Vector]:
    rows: dict[int, Vector] = {}
    for row in sorted(basis, key=len):
        while (key := min(row, key=priority)) in rows:
            work.subtract(row, row[key], rows[key])
        rows[key] = {i: value / row[key] for i, value in row.items()}
    for key in sorted(rows, key=priority, reverse=True):
        for other in [i for i in rows[key] if i != key and i in rows]:
            work.subtract(rows[key], rows[key][other], rows[other])
    return {key: dict(sorted(rows[key].items())) for key in sorted(rows)}
