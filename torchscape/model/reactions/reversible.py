"""Net rate laws taken apart. At equilibrium the net rate is zero, but both directions still make noise."""

from typing import NamedTuple

import numpy as np

from torchscape.expressions.graph import ZERO, Expr, apply, ordered
from torchscape.expressions.numbers import Numeric, dependents, inputs_of, values_at
from torchscape.model.reactions.network import Direction, Network, Reaction

_TRACE = 1e-40  # stands for zero, where a law such as k A (1 - B / (K A)) would give NaN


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
    """Whether the negative part acts as a backward rate does: it needs the products, and not the reactants."""
    if ZERO in parts:
        return False
    counts = {i: count.value for i, count in reaction.change.items() if count.op == "const"}
    reactants, products = ([i for i, count in counts.items() if sign * count > 0] for sign in (-1, 1))
    if reaction.direction is Direction.UNSURE and not (reactants and inputs_of([parts.forward]) & set(reactants)):
        return False
    x = np.tile(point, (3, 1))
    x[1, reactants] *= _TRACE
    x[2, products] *= _TRACE
    usual, no_reactants, no_products = np.abs(Numeric([parts.backward], network.parameters.values())(x)[:, 0])
    if usual == 0:  # switched off by a parameter, which a sweep may change
        return reaction.direction is Direction.BOTH
    return bool(no_reactants > 1e-9 * usual and (not products or no_products < 1e-9 * usual))
