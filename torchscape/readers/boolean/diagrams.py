"""Rules as binary decision diagrams, which give their multilinear interpolation with no table of corners."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import cast

import numpy as np
from biodivine_aeon import Bdd, BddVariableSet

from torchscape.errors import InputError
from torchscape.expressions.graph import ONE, OPERATIONS, ZERO, Expr, ordered

_MOST_NODES = 50_000  # of one diagram
_MOST_WORK = 5 * 10**8  # pairs of nodes that all operations of one file may have to visit
_OVERHEAD = 500  # the cost of the smallest operation, in such pairs
_MOST_TERMS = 1_000  # of a rule that is written out

Cases = dict[float, Bdd]  # each value that an expression takes, and where


class Diagrams:
    """Builds the diagrams of one file, within a bound on the work."""

    def __init__(self) -> None:
        self._work = _MOST_WORK

    def cases(self, root: Expr) -> tuple[Cases, list[int]]:
        """The cases of an expression, and the node of the table that each variable of their diagrams stands for."""
        nodes = ordered([root])
        # The order in which a rule names its regulators keeps those together that act together.
        leaves = {node: i for i, node in enumerate(node for node in nodes if node.op == "input")}
        variables = BddVariableSet(len(leaves))
        ids, never = variables.variable_ids(), variables.mk_false()
        uses = Counter(arg for node in nodes for arg in node.args)
        found: dict[Expr, Cases] = {}
        for node in nodes:
            args = [found[arg] for arg in node.args]
            if node.op == "const":
                found[node] = {node.value: variables.mk_true()}
            elif node.op == "input":
                found[node] = {float(on): variables.mk_literal(ids[leaves[node]], on) for on in (False, True)}
            elif node.op in ("min", "max"):
                on = self._join(Bdd.l_and if node.op == "min" else Bdd.l_or, *(arg.get(1, never) for arg in args))
                found[node] = {value: at for value, at in ((1.0, on), (0.0, on.l_not())) if not at.is_false()}
            else:
                found[node] = self._combined(node.op, args)
            for arg in node.args:
                uses[arg] -= 1
                if not uses[arg]:
                    del found[arg]
        return found[root], [leaf.value[1] for leaf in leaves]

    def _combined(self, op: str, args: list[Cases]) -> Cases:
        cases: Cases = {}
        for choice in itertools.product(*(arg.items() for arg in args)):
            values, places = zip(*choice, strict=True)
            place = reduce(lambda a, b: self._join(Bdd.l_and, a, b), places)
            if not place.is_false():
                with np.errstate(all="ignore"):
                    value = float(OPERATIONS[op](*map(np.float64, values)))
                cases[value] = self._join(Bdd.l_or, cases[value], place) if value in cases else place
        return cases

    def _join(self, op: Callable[..., Bdd], a: Bdd, b: Bdd) -> Bdd:
        self._work -= _OVERHEAD + len(a) * len(b)
        if self._work > 0:
            with contextlib.suppress(InterruptedError):
                return op(a, b, _MOST_NODES)
        raise InputError(
            f"The rule is too intricate: its decision diagram passes the limit of {_MOST_NODES:,} nodes, or that on "
            "the work for one file. Split it with further nodes, or name together the regulators that act together."
        )


def interpolation(rule: Bdd, levels: Sequence[Expr]) -> Expr:
    """The chance that a rule holds if each regulator is on, independently, with the chance of its level."""
    chance = [ZERO, ONE]
    for pointer in sorted(rule.pointers())[2:]:  # each comes after its children
        low, high = (chance[link] for link in rule.node_links(pointer))
        level = levels[cast(int, rule.node_variable(pointer))]
        chance.append(level * high + (1 - level) * low)
    return chance[rule.root()]


def written(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d]\w*", name) else f"`{name}`"


def as_text(rule: Bdd, names: Sequence[str]) -> str:
    """The rule as `A & !B | C`, or as the negation of such a sum. It is empty where both are too long."""
    if rule.is_true() or rule.is_false():
        return str(int(rule.is_true()))
    names = list(map(written, names))
    for form, diagram in (("{}", rule), ("!({})", rule.l_not())):
        with contextlib.suppress(InterruptedError):
            terms = [sorted(term.items()) for term in diagram.to_dnf(size_limit=_MOST_TERMS)]
            return form.format(" | ".join(" & ".join("!" * (not on) + names[i] for i, on in term) for term in terms))
    return ""
