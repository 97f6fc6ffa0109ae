"""The algebra of `linearise` and `condensation` for one element, written out as expression graphs.

A system [[H, b], [b^T, c]] is symmetric and kept as its upper triangle. Eliminating every unknown leaves
c - b^T H^-1 b in the corner, or NaN if H is not positive definite.
"""

import math

import numpy as np

from torchscape.action.graphs import Element, Point, best_duration, effort_of
from torchscape.action.mesh import DEGREE, INNER_FIRST, WORKING_POINTS, gauss_rule
from torchscape.action.optimizers.linearise import LEASH
from torchscape.common.arguments import CPU
from torchscape.expressions.graph import ZERO, Expr, apply
from torchscape.kernels.algebra import eliminate, inputs, outputs_at
from torchscape.kernels.equation_field import program_for
from torchscape.kernels.program import Output, Program
from torchscape.kernels.scan import ScanProgram, pass_of
from torchscape.model.equations import Equations


def _output(*parts: np.ndarray | list[Expr]) -> Output:
    entries = [entry for part in parts for entry in np.asarray(part).flat]
    return Output.vector(entries, len(entries))


def _condensed(system: np.ndarray, count: int) -> tuple[Output, Output]:
    recovery = eliminate(system, count)
    return _output(system[count:, count:][np.triu_indices(len(system) - count)]), _output(recovery)


def _finite_or_zero(value: Expr) -> Expr:
    return apply("where", apply("lt", apply("abs", value), math.inf), value, 0)


def cost_program(equations: Equations, _: str) -> Program:
    """From an element's nodes: its cost and effort."""
    size, rule = len(equations.drift), gauss_rule(WORKING_POINTS, CPU)
    weights, (values, slopes) = rule.weights.numpy(), np.split(rule.basis.numpy(), 2)
    nodes = inputs("nodes", DEGREE + 1, size)
    x, slope = values @ (nodes - nodes[0]) + nodes[0], slopes @ (nodes - nodes[0])
    points = [Point.of(equations, *given) for given in zip(x, slope, strict=True)]
    a, c = weights @ np.array([point.squares() for point in points])
    h = best_duration(a, c)
    return Program(
        {"nodes": nodes.size}, (_output([weights @ [point.cost(h) for point in points], effort_of(a, c, h)]),)
    )


def system_program(equations: Equations) -> ScanProgram:
    """An element's Newton system, with its inner nodes eliminated.

    Its own part of the carry begins with the trust and with whether the duration is free. Then come the condensed
    system and the recovery of the inner nodes, in the places where the whole system is added up.
    """
    size, unknowns = len(equations.drift), (DEGREE + 1) * len(equations.drift)
    upper = np.triu_indices(unknowns + 1)
    at = Element.of(equations, 2 + len(upper[0]) + unknowns)
    (trust, free), sums, timing = np.split(at.more, [2, -unknowns])
    point, h = at.point, at.duration
    metric = np.array([point.weighted(unit + ZERO) for unit in np.eye(size, dtype=object)])
    momentum, force, pull = point.momentum(h), point.force(h), point.weighted(point.slope) * (0.5 / h)
    (mixed,), (second,) = outputs_at(program_for(equations, "curvature"), point.place[None], momentum[None])
    cross, inertia = metric @ mixed * -0.5, metric * (0.5 / h)
    spring = (mixed.T @ cross + np.vectorize(_finite_or_zero, otypes=[object])(second) * trust) * -h
    spring = spring + inertia * (LEASH * (1 / trust - 1))
    values, slopes = at.values[INNER_FIRST], at.slopes[INNER_FIRST]
    system = np.full((unknowns + 1, unknowns + 1), ZERO, dtype=object)
    system[upper] = sums
    system[:-1, -1] += at.gathered(force, -momentum)[INNER_FIRST].ravel()
    for node, (value, rise) in enumerate(zip(values * at.weight, slopes * at.weight, strict=True)):
        on_values, on_slopes = spring * value + cross * rise, cross.T * value + inertia * rise
        for i, row in enumerate(range(node * size, (node + 1) * size)):
            for weights, terms in ((values, on_values), (slopes, on_slopes)):
                system[row, row:-1] += np.outer(weights[node:], terms[i]).ravel()[i:]
    timed = timing + at.gathered(mixed.T @ pull - force, -pull)[INNER_FIRST].ravel()
    add = pass_of("forward", (sums, system[upper]), (timing, timed))

    scaled = np.array([*timing * (free * trust / apply("sqrt", at.effort)), ZERO])
    system[upper] = sums - scaled[upper[0]] * scaled[upper[1]]
    results = [out.entries.get(i, ZERO) for out in _condensed(system, (DEGREE - 1) * size) for i in range(out.width)]
    return at.program((pass_of("last", (at.more[2:], 0)), add, pass_of("last", (sums[: len(results)], results))))


def merge_program(size: int) -> Program:
    """Two neighbouring condensed elements as one, with the edge between them eliminated."""
    upper = np.triu_indices(2 * size + 1)
    pair = inputs("pair", 2, len(upper[0]))
    middle, left, right = np.arange(3 * size).reshape(3, size)
    system = np.full((3 * size + 1, 3 * size + 1), ZERO, dtype=object)
    for link, edges in zip(pair, ((left, middle), (middle, right)), strict=True):
        rows, columns = np.concatenate([*edges, [3 * size]])[np.array(upper)]
        system[np.minimum(rows, columns), np.maximum(rows, columns)] += link
    return Program({"pair": pair.size}, _condensed(system, size))


def recovery_program(size: int, inner: bool) -> Program:
    """From the steps at two edges: the same for each half, or (`inner`) the steps at all nodes but the last."""
    recovery, sides = inputs("recovery", size * (DEGREE - 1 if inner else 1), 2 * size + 1), inputs("sides", 2 * size)
    between = recovery[:, -1] - recovery[:, :-1] @ sides
    parts = (sides[:size], between) if inner else (sides[:size], between, between, sides[size:])
    return Program({"recovery": recovery.size, "sides": sides.size}, (_output(*parts),))
