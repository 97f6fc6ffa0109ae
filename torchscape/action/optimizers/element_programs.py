"""The algebra of `functional`, `linearise` and `condensation` for one element, written out as expression graphs.

A system [[H, b], [b^T, c]] is symmetric and kept as its upper triangle. Eliminating every unknown leaves
c - b^T H^-1 b in the corner, or NaN if H is not positive definite.
"""

import math

import numpy as np

from torchscape.action.functional import TINY
from torchscape.action.mesh import DEGREE, INNER_FIRST, WORKING_POINTS, gauss_rule
from torchscape.arguments import CPU
from torchscape.expressions.graph import VARIABLES, ZERO, Expr, apply, slot, substitute
from torchscape.kernels.equation_field import program_for
from torchscape.kernels.program import Output, Program
from torchscape.model.equations import Equations
from torchscape.model.hamiltonian import MOMENTA


def _inputs(group: str, *shape: int) -> np.ndarray:
    return np.array([slot(group, i) for i in range(math.prod(shape))], dtype=object).reshape(shape)


def _output(*parts: np.ndarray | list[Expr]) -> Output:
    entries = [entry for part in parts for entry in np.asarray(part).flat]
    return Output.vector(entries, len(entries))


def _eliminate(system: np.ndarray, count: int) -> np.ndarray:
    """Eliminate the first unknowns in place. Returns R, for which they equal -R @ (the other unknowns, -1)."""
    for k in range(count):
        row = system[k, k + 1 :].copy()
        system[k, k + 1 :] *= apply("where", apply("lt", 0, system[k, k]), 1 / system[k, k], math.nan)
        for i in range(k + 1, len(system)):
            system[i, i:] -= row[i - k - 1 :] * system[k, i]
    recovery = system[:count, count:].copy()
    for k in reversed(range(count - 1)):
        recovery[k] -= system[k, k + 1 : count] @ recovery[k + 1 :]
    return recovery


def _condensed(system: np.ndarray, count: int) -> tuple[Output, Output]:
    recovery = _eliminate(system, count)
    return _output(system[count:, count:][np.triu_indices(len(system) - count)]), _output(recovery)


def _at(program: Program, x: np.ndarray, p: np.ndarray | None = None) -> list[np.ndarray]:
    """The outputs of a program at each of the points x, with momenta p."""
    columns = [[output.entries.get(i, ZERO) for i in range(output.width)] for output in program.outputs]
    given = {VARIABLES: x} if p is None else {VARIABLES: x, MOMENTA: p}
    places = [{slot(group, i): v for group, at in given.items() for i, v in enumerate(at[q])} for q in range(len(x))]
    return [
        np.array([substitute(column, place) for place in places], dtype=object).reshape(len(x), *output.shape)
        for column, output in zip(columns, program.outputs, strict=True)
    ]


def _inverse(matrix: np.ndarray) -> np.ndarray:
    size = len(matrix)
    system = np.full((2 * size, 2 * size), ZERO, dtype=object)
    system[:size] += np.hstack([matrix, np.eye(size)])
    recovery = _eliminate(system, size)
    return np.where(np.tri(size, dtype=bool), recovery, recovery.T)


def _finite_or_zero(value: Expr) -> Expr:
    return apply("where", apply("lt", apply("abs", value), math.inf), value, 0)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def element_program(equations: Equations, task: str) -> Program:
    """From an element's nodes: its cost and effort ("element cost"), or its system with the inner nodes eliminated."""
    size, rule = len(equations.drift), gauss_rule(WORKING_POINTS, CPU)
    weights, (values, slopes) = rule.weights.numpy(), np.split(rule.basis.numpy(), 2)
    nodes = _inputs("nodes", DEGREE + 1, size)
    x, slope = values @ (nodes - nodes[0]) + nodes[0], slopes @ (nodes - nodes[0])
    (drift,), (noise,) = (_at(program_for(equations, part), x) for part in ("drift", "full noise"))
    metric = np.array([_inverse(matrix) for matrix in noise])
    weighted_slope, weighted_drift = _apply(metric, slope), _apply(metric, drift)
    a, c = weights @ (slope * weighted_slope).sum(1) + TINY, weights @ (drift * weighted_drift).sum(1) + TINY
    h = apply("sqrt", a / c)
    rate, effort = 1 / h, (a / h + c * h) / 4
    momentum = (weighted_slope * rate - weighted_drift) * 0.5
    if task == "element cost":
        cost = weights @ ((slope * rate - drift) * momentum).sum(1) * (0.5 * h)
        return Program({"nodes": nodes.size}, (_output([cost, effort]),))

    trust, (values, slopes) = slot("trust", 0), (basis[:, INNER_FIRST] for basis in (values, slopes))
    (force,), (mixed, second) = (_at(program_for(equations, part), x, momentum) for part in ("force", "curvature"))

    def gather(on_values: np.ndarray, on_slopes: np.ndarray) -> np.ndarray:
        return ((values.T * weights) @ (on_values * h) + (slopes.T * weights) @ on_slopes).ravel()

    pull = weighted_slope * (rate / 2)
    timing = gather(_apply(mixed.swapaxes(1, 2), pull) - force, -pull) * (trust / apply("sqrt", effort))
    cross, inertia = metric @ mixed * -0.5, metric * (rate / 2)
    spring = (mixed.swapaxes(1, 2) @ cross + np.vectorize(_finite_or_zero, otypes=[object])(second) * trust) * -h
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
    pair = _inputs("pair", 2, len(upper[0]))
    middle, left, right = np.arange(3 * size).reshape(3, size)
    system = np.full((3 * size + 1, 3 * size + 1), ZERO, dtype=object)
    for link, edges in zip(pair, ((left, middle), (middle, right)), strict=True):
        rows, columns = np.concatenate([*edges, [3 * size]])[np.array(upper)]
        system[np.minimum(rows, columns), np.maximum(rows, columns)] += link
    return Program({"pair": pair.size}, _condensed(system, size))


def recovery_program(size: int, inner: bool) -> Program:
    """From the steps at two edges: the same for each half, or (`inner`) the steps at all nodes but the last."""
    recovery, sides = _inputs("recovery", size * (DEGREE - 1 if inner else 1), 2 * size + 1), _inputs("sides", 2 * size)
    between = recovery[:, -1] - recovery[:, :-1] @ sides
    parts = (sides[:size], between) if inner else (sides[:size], between, between, sides[size:])
    return Program({"recovery": recovery.size, "sides": sides.size}, (_output(*parts),))
