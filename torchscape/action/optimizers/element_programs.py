"""The algebra of `linearise` and `condensation` for one element, written out as expression graphs.

A system [[H, b], [b^T, c]] is symmetric and kept as its upper triangle. Eliminating every unknown leaves
c - b^T H^-1 b in the corner, or NaN if H is not positive definite.
"""

import math

import numpy as np

from torchscape.action.graphs import Point, best_duration, effort_of
from torchscape.action.mesh import DEGREE, INNER_FIRST, WORKING_POINTS, gauss_rule
from torchscape.action.optimizers.linearise import LEASH
from torchscape.common.arguments import CPU
from torchscape.expressions.graph import ZERO, Expr, apply, slot
from torchscape.kernels.algebra import eliminate, inputs, outputs_at
from torchscape.kernels.equation_field import program_for
from torchscape.kernels.program import Output, Program
from torchscape.model.equations import Equations


def _output(*parts: np.ndarray | list[Expr]) -> Output:
    entries = [entry for part in parts for entry in np.asarray(part).flat]
    return Output.vector(entries, len(entries))


def _condensed(system: np.ndarray, count: int) -> tuple[Output, Output]:
    recovery = eliminate(system, count)
    return _output(system[count:, count:][np.triu_indices(len(system) - count)]), _output(recovery)


def _finite_or_zero(value: Expr) -> Expr:
    return apply("where", apply("lt", apply("abs", value), math.inf), value, 0)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def element_program(equations: Equations, task: str) -> Program:
    """From an element's nodes: its cost and effort ("element cost"), or its system with the inner nodes eliminated."""
    size, rule = len(equations.drift), gauss_rule(WORKING_POINTS, CPU)
    weights, (values, slopes) = rule.weights.numpy(), np.split(rule.basis.numpy(), 2)
    nodes = inputs("nodes", DEGREE + 1, size)
    x, slope = values @ (nodes - nodes[0]) + nodes[0], slopes @ (nodes - nodes[0])
    points = [Point.of(equations, *given) for given in zip(x, slope, strict=True)]
    a, c = weights @ np.array([point.squares() for point in points])
    h = best_duration(a, c)
    rate, effort = 1 / h, effort_of(a, c, h)
    if task == "element cost":
        return Program({"nodes": nodes.size}, (_output([weights @ [point.cost(h) for point in points], effort]),))

    metric = np.array([[point.weighted(unit + ZERO) for unit in np.eye(size, dtype=object)] for point in points])
    momentum = np.array([point.momentum(h) for point in points])
    trust, (values, slopes) = slot("trust", 0), (basis[:, INNER_FIRST] for basis in (values, slopes))
    (force,), (mixed, second) = (
        outputs_at(program_for(equations, part), x, momentum) for part in ("force", "curvature")
    )

    def gather(on_values: np.ndarray, on_slopes: np.ndarray) -> np.ndarray:
        return ((values.T * weights) @ (on_values * h) + (slopes.T * weights) @ on_slopes).ravel()

    pull = np.array([point.weighted(point.slope) for point in points]) * (rate / 2)
    timing = gather(_apply(mixed.swapaxes(1, 2), pull) - force, -pull) * (trust / apply("sqrt", effort))
    cross, inertia = metric @ mixed * -0.5, metric * (rate / 2)
    spring = (mixed.swapaxes(1, 2) @ cross + np.vectorize(_finite_or_zero, otypes=[object])(second) * trust) * -h
    spring = spring + inertia * (LEASH * (1 / trust - 1))
    system = np.full((nodes.size + 1, nodes.size + 1), ZERO, dtype=object)
    system[:-1, -1] = gather(force, -momentum)
    for node in range(DEGREE + 1):
        value, rise = ((basis[:, node] * weights)[:, None, None] for basis in (values, slopes))
        on_values, on_slopes = spring * value + cross * rise, cross.swapaxes(1, 2) * value + inertia * rise
        for i in range(size):
            row = node * size + i
            entries = (values.T[node:] @ on_values[:, i] + slopes.T[node:] @ on_slopes[:, i]).ravel()[i:]
            system[row, row:-1] = entries - timing[row:] * timing[row]
    return Program({"nodes": nodes.size, "trust": 1}, _condensed(system, (DEGREE - 1) * size))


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
