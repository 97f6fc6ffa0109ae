"""A long graph as a table of short terms, of which a model has many in few shapes. Only the shapes are compiled."""

import struct
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torchscape.expressions.graph import ONE, PARAMETERS, ZERO, Expr, apply, ordered, slot
from torchscape.kernels.program import unrolls

# Groups beside the graph's own: values between terms, and constants, whose position is their bits.
SCRATCH, NUMBERS = "scratch", "numbers"
_OPERATIONS = (16, 8, 4, 2, 1)  # of a term: the most whose shapes fit. Longer terms go to memory less often.

Writes = Mapping[Expr, Expr]  # a value for each place, which is named as an input is. All see the old contents.


@dataclass(frozen=True)
class Term:
    """Computes `shape`, and puts it in `group`. An input of the shape names a group, and an entry of `positions`."""

    group: str
    shape: Expr
    positions: list[int]  # of the result, and then of the inputs


def in_order(writes: Writes) -> Iterator[tuple[Expr | None, Expr]]:
    """Each node when it is computed, and again with each place that takes it. What is overwritten is read first."""
    nodes, places = dict.fromkeys(ordered(writes.values())), dict[Expr, list[Expr]]()
    for place, value in writes.items():
        places.setdefault(value, []).append(place)
    yield from ((None, node) for node in nodes if node in writes)
    for node in nodes:
        if node not in writes:
            yield None, node
        yield from ((place, node) for place in places.get(node, ()))


def terms_of(writes: Writes, budget: int) -> list[Term]:
    """In the order in which they must run. Their shapes have at most `budget` nodes together, if that can be done."""
    for most in _OPERATIONS:
        terms = _tabulate(writes, _kept(writes, most))
        if sum(len(ordered([shape])) for _, shape in {(term.group, term.shape) for term in terms}) <= budget:
            break
    return terms


def _kept(writes: Writes, most: int) -> set[Expr]:
    """The nodes that go to scratch memory: a thread's inputs, what is used twice, and what would make a term long."""
    nodes = ordered(writes.values())
    users = Counter(arg for node in nodes for arg in set(node.args)) + Counter(writes.values())
    kept = {node for node in nodes if node.op == "input" and node.value[0] != PARAMETERS}
    length: dict[Expr, int] = {}
    for node in (node for node in nodes if node.args):
        inner = sorted(
            (arg for arg in dict.fromkeys(node.args) if arg.args and arg not in kept), key=length.__getitem__
        )
        while (total := 1 + sum(map(length.__getitem__, inner))) > most:
            kept.add(inner.pop())
        length[node] = total
        if users[node] > 1:
            kept.add(node)
    return kept


def _tabulate(writes: Writes, kept: set[Expr]) -> list[Term]:
    """A place in scratch memory is used again once it is spent, to stay in the cache."""
    steps = [(place, node) for place, node in in_order(writes) if place or node in kept]
    shapes = [_shape(node, kept, opened=not place) for place, node in steps]
    last_use = {leaf: number for number, (_, leaves) in enumerate(shapes) for leaf in leaves}
    held: dict[Expr, int] = {}
    spare: list[int] = []
    terms = []
    for number, ((place, node), (shape, leaves)) in enumerate(zip(steps, shapes, strict=True)):
        positions = [held[leaf] if leaf in held else _position(leaf) for leaf in leaves]
        spare += [held.pop(leaf) for leaf in leaves if leaf in held and last_use[leaf] == number]
        if not place:
            held[node] = spare.pop() if spare else len(held)
        group, position = place.value if place else (SCRATCH, held[node])
        terms.append(Term(group, shape, [position, *positions]))
    return terms


def _shape(top: Expr, kept: set[Expr], *, opened: bool) -> tuple[Expr, list[Expr]]:
    """The term that ends in a node, and its inputs. Unless it is `opened`, a node that is kept is only read."""
    leaves: dict[Expr, Expr] = {}

    def build(node: Expr, *, opened: bool = False) -> Expr:
        stored = node in kept and not opened
        if node in (ZERO, ONE):
            return node
        if stored or not node.args:
            group = SCRATCH if stored else NUMBERS if node.op == "const" else node.value[0]
            return leaves.setdefault(node, slot(group, len(leaves) + 1))
        if node.op == "pow" and unrolls(node.args[1]):
            return build(node.args[0]) ** node.args[1]
        return apply(node.op, *map(build, node.args))

    return build(top, opened=opened), list(leaves)


def _position(leaf: Expr) -> int:
    return struct.unpack("=q", struct.pack("=d", leaf.value))[0] if leaf.op == "const" else leaf.value[1]
