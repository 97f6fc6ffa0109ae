"""Net rate laws taken apart. At equilibrium the net rate is zero, but both directions still make noise."""

from typing import NamedTuple

import numpy as np

from torchscape.expressions.graph import ZERO, Expr, apply, ordered
from torchscape.expressions.numbers import Numeric, dependents, inputs_of, values_at
from torchscape.model.reactions.network import Direction, Network, Reaction

_TRACE = 1e-40  # stands for zero, where a law such as k A (1 - B / (K A)) would give NaN
_VANISHED = 1e-9  # of a rate's usual size


class Parts(NamedTuple):
    forward: Expr
    backward: Expr


def split_rates(network: Network) -> list[Parts]:
    """Each rate as forward minus backward. The backward part is zero where the law has none, or shows none."""
    candidates = [reaction.rate for reaction in network.reactions if reaction.direction is not Direction.FORWARD]
    parts = _by_sign(candidates, network)
    start = network.start()
    point = np.where(start > 0, start, start[start > 0].mean() if (start > 0).any() else 1.0)
    return [
        parts[reaction.rate]
        if reaction.direction is not Direction.FORWARD and _runs_back(reaction, parts[reaction.rate], network, point)
        else Parts(reaction.rate, ZERO)
        for reaction in network.reactions
    ]


def _by_sign(rates: list[Expr], network: Network) -> dict[Expr, Parts]:
    """The terms with a plus and those with a minus. A factor without variables, such as 1 - f, stays whole."""
    nodes = ordered(rates)
    moving = dependents(rates)
    steady = [node for node in nodes if node not in moving]
    negative = {
        node for node, value in zip(steady, values_at(steady, network.parameters.values()), strict=True) if value < 0
    }
    parts: dict[Expr, Parts] = {}
    for node in nodes:
        if node in negative:
            parts[node] = Parts(ZERO, -node)
        elif node in moving and node not in network.pools:
            parts[node] = _combined(node, [parts[arg] for arg in node.args])
        else:
            parts[node] = Parts(node, ZERO)
    return parts


def _combined(node: Expr, args: list[Parts]) -> Parts:
    if node.op not in ("sub", "neg") and all(arg.backward is ZERO for arg in args):
        return Parts(node, ZERO)
    a, b = args[0], args[-1]
    match node.op:
        case "add":
            return Parts(a.forward + b.forward, a.backward + b.backward)
        case "sub":
            return Parts(a.forward + b.backward, a.backward + b.forward)
        case "neg":
            return Parts(a.backward, a.forward)
        case "mul":
            return Parts(
                a.forward * b.forward + a.backward * b.backward, a.forward * b.backward + a.backward * b.forward
            )
        case "div" if b.backward is ZERO:  # a difference below the line marks a pool, as in (1 - x) / (K + 1 - x)
            return Parts(a.forward / node.args[1], a.backward / node.args[1])
        case "where":
            return Parts(*(apply("where", node.args[0], yes, no) for yes, no in zip(args[1], b, strict=True)))
    return Parts(node, ZERO)


def _runs_back(reaction: Reaction, parts: Parts, network: Network, point: np.ndarray) -> bool:
    """Whether the negative part is a backward rate, and not half of a factor such as the free share 1 - B."""
    if ZERO in parts:
        return False
    counts = {i: count.value for i, count in reaction.change.items() if count.op == "const"}
    reactants, products = ([i for i, count in counts.items() if sign * count > 0] for sign in (-1, 1))
    reversible = reaction.direction is Direction.BOTH
    if not reversible and not (reactants and inputs_of([parts.forward]) & set(reactants)):
        return False
    x = np.tile(point, (3, 1))
    x[1, reactants] *= _TRACE
    x[2, products] *= _TRACE
    usual, no_reactants, no_products = np.abs(Numeric(parts, network.parameters.values())(x))
    if usual[1] == 0:  # switched off by a parameter, which a sweep may change
        return reversible
    if products and not no_products[1] < _VANISHED * usual[1]:
        return False
    # A reactant may catalyse both directions, as in 3 X -> 2 X. As it runs out, the forward one still stops first.
    outlasts = no_reactants[0] * usual[1] < _VANISHED * no_reactants[1] * usual[0]
    return bool(no_reactants[1] > _VANISHED * usual[1] or outlasts or reversible and _is_sum(reaction.rate))


def _is_sum(rate: Expr) -> bool:
    """Whether a law is written as separate terms, but for a constant factor such as a volume."""
    moving = dependents([rate])
    while rate.op in ("mul", "div", "neg") and len(inner := [arg for arg in rate.args if arg in moving]) == 1:
        rate = inner[0]
    return rate.op in ("add", "sub")
