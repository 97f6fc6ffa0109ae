"""The discrete action of `lagrangian.py` as expression graphs, from which every kernel of the solver is printed."""

from dataclasses import dataclass

import numpy as np
import torch

from torchscape.action.lagrangian import TINY
from torchscape.action.mesh import DEGREE
from torchscape.expressions.graph import VARIABLES, ZERO, Expr, apply, slot, substitute
from torchscape.kernels.algebra import inputs, outputs_at, solve
from torchscape.kernels.equation_field import program_for
from torchscape.kernels.scan import CARRY, NODES, WORK, ScanProgram, pass_of
from torchscape.model.equations import Equations

RULE_WIDTH = 2 * (DEGREE + 1) + 1  # a Gauss point's row: the basis, its slopes, and the weight


def dot(a: np.ndarray, b: np.ndarray) -> Expr:
    """In four running sums, which the processor adds side by side."""
    return sum((a[k::4] @ b[k::4] for k in range(min(4, len(a)))), ZERO)


def at_place(roots: list[Expr], place: np.ndarray) -> np.ndarray:
    return np.array(substitute(roots, {slot(VARIABLES, i): value for i, value in enumerate(place)}), dtype=object)


def best_duration(length: Expr, speed: Expr, tiny: float = TINY) -> Expr:
    """From the means of the two `Point.squares` over a stretch."""
    return apply("sqrt", (length + tiny) / (speed + tiny))


def effort_of(length: Expr, speed: Expr, duration: Expr) -> Expr:
    """From the same means."""
    return ((length + TINY) / duration + (speed + TINY) * duration) / 4


@dataclass(frozen=True)
class Point:
    """A point of a stretch of path. Its slope is the velocity times the duration of the stretch."""

    equations: Equations
    place: np.ndarray
    slope: np.ndarray
    drift: np.ndarray

    @classmethod
    def of(cls, equations: Equations, place: np.ndarray, slope: np.ndarray) -> "Point":
        return cls(equations, place, slope, at_place([*equations.drift], place))

    def noise(self) -> dict[tuple[int, int], Expr]:
        entries = self.equations.diffusion
        return dict(zip(entries, at_place([*entries.values()], self.place), strict=True))

    def weighted(self, vector: np.ndarray) -> np.ndarray:
        """D^-1 times a vector, and NaN where D is not positive definite."""
        noise, indices = self.noise(), range(len(vector))
        if all(i == j for i, j in noise):
            diagonal = (noise.get((i, i), ZERO) for i in indices)
            return vector * [apply("where", apply("lt", 0, entry), 1 / entry, np.nan) for entry in diagonal]
        return solve(np.array([[noise.get((i, j), ZERO) for j in indices] for i in indices]), vector[:, None])[:, 0]

    def squares(self) -> tuple[Expr, Expr]:
        """Of the slope and of the drift, in the metric D^-1."""
        return dot(self.slope, self.weighted(self.slope)), dot(self.drift, self.weighted(self.drift))

    def residual(self, duration: Expr) -> np.ndarray:
        return self.slope * (1 / duration) - self.drift

    def momentum(self, duration: Expr) -> np.ndarray:
        return self.weighted(self.residual(duration)) * 0.5

    def cost(self, duration: Expr) -> Expr:
        return dot(self.residual(duration), self.momentum(duration)) * (0.5 * duration)

    def force(self, duration: Expr) -> np.ndarray:
        force = program_for(self.equations, "force")
        return outputs_at(force, self.place[None], self.momentum(duration)[None])[0][0]


def action_program(equations: Equations) -> ScanProgram:
    """A chain is an element, and each link one of its Gauss points, so the model is printed once for all of them.

    The carry holds the nodes, the duration, the cost and the effort. The stages sample the element, choose its
    duration, add up its cost, and replace its nodes by the gradient.
    """
    size = len(equations.drift)
    rule, sampled = inputs(NODES, 2, RULE_WIDTH)[0], inputs(WORK, 2, 3, size)[0]
    (values, slopes), weight = rule[:-1].reshape(2, -1), rule[-1]
    carry = inputs(CARRY, (DEGREE + 1) * size + 5)
    nodes, (duration, cost, effort, length, speed) = carry[:-5].reshape(-1, size), carry[-5:]
    # Working from the first node keeps short elements clear of rounding.
    offsets = nodes[1:] - nodes[0]
    new, point = Point.of(equations, values[1:] @ offsets + nodes[0], slopes[1:] @ offsets), Point(equations, *sampled)
    sums = np.array([length, speed])
    sample = pass_of(
        "forward", (sampled, [new.place, new.slope, new.drift]), (sums, sums + np.array(new.squares()) * weight)
    )
    pulls = (
        np.outer(slopes * weight, point.momentum(duration)),
        np.outer(values * (weight * duration), point.force(duration)),
    )
    stages = (
        (pass_of("last", (sums, 0), (cost, 0)), sample),
        (pass_of("last", (duration, best_duration(length, speed))),),
        (
            pass_of("last", (effort, effort_of(length, speed, duration)), (nodes, 0)),
            pass_of("forward", (cost, cost + weight * point.cost(duration))),
        ),
        (pass_of("forward", (nodes, nodes + pulls[0] - pulls[1])),),
    )
    return ScanProgram({NODES: RULE_WIDTH, WORK: 3 * size, CARRY: len(carry)}, stages, torch.float64)
