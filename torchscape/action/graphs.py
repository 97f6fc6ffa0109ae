"""The discrete action of `lagrangian.py` as expression graphs, from which every kernel of the solver is printed."""

from dataclasses import dataclass

import numpy as np
import torch

from torchscape.action.lagrangian import TINY
from torchscape.action.mesh import DEGREE
from torchscape.expressions.graph import VARIABLES, ZERO, Expr, apply, slot, substitute
from torchscape.kernels.algebra import inputs, outputs_at, solve
from torchscape.kernels.equation_field import program_for
from torchscape.kernels.scan import CARRY, NODES, WORK, Pass, ScanProgram, pass_of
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


@dataclass(frozen=True)
class Element:
    """The inputs of a scan whose chain is an element. Each link is a Gauss point, so the model is printed once for all.

    The carry begins with the nodes and the duration, and ends with `more`.
    """

    point: Point
    values: np.ndarray  # of the basis at the link's point
    slopes: np.ndarray
    weight: Expr
    nodes: np.ndarray
    duration: Expr
    effort: Expr
    more: np.ndarray
    first_stages: tuple[tuple[Pass, ...], ...]  # they sample the element, and choose its duration

    @classmethod
    def of(cls, equations: Equations, more: int) -> "Element":
        size = len(equations.drift)
        rule, sampled = inputs(NODES, 2, RULE_WIDTH)[0], inputs(WORK, 2, 3, size)[0]
        (values, slopes), weight = rule[:-1].reshape(2, -1), rule[-1]
        flat, (duration,), rest, sums = np.split(
            inputs(CARRY, (DEGREE + 1) * size + 3 + more), [-3 - more, -2 - more, -2]
        )
        nodes = flat.reshape(-1, size)
        # Working from the first node keeps short elements clear of rounding.
        new = Point.of(equations, values[1:] @ (nodes[1:] - nodes[0]) + nodes[0], slopes[1:] @ (nodes[1:] - nodes[0]))
        found = (sampled, [new.place, new.slope, new.drift]), (sums, sums + np.array(new.squares()) * weight)
        stages = (
            (pass_of("last", (sums, 0)), pass_of("forward", *found)),
            (pass_of("last", (duration, best_duration(*sums))),),
        )
        effort = effort_of(sums[0], sums[1], duration)
        return cls(Point(equations, *sampled), values, slopes, weight, nodes, duration, effort, rest, stages)

    def gathered(self, on_values: np.ndarray, on_slopes: np.ndarray) -> np.ndarray:
        """(DEGREE + 1, N): the point's part of an integral against the basis and its slope."""
        weights = self.values * (self.weight * self.duration), self.slopes * self.weight
        return np.outer(weights[0], on_values) + np.outer(weights[1], on_slopes)

    def program(self, *stages: tuple[Pass, ...]) -> ScanProgram:
        widths = {NODES: RULE_WIDTH, WORK: 3 * self.nodes.shape[1], CARRY: self.nodes.size + 3 + len(self.more)}
        return ScanProgram(widths, (*self.first_stages, *stages), torch.float64)


def action_program(equations: Equations) -> ScanProgram:
    """Its own stages add up the cost beside the effort, and replace the nodes by the gradient."""
    at = Element.of(equations, 2)
    (cost, effort), point, duration = at.more, at.point, at.duration
    return at.program(
        (
            pass_of("last", (effort, at.effort), (cost, 0), (at.nodes, 0)),
            pass_of("forward", (cost, cost + at.weight * point.cost(duration))),
        ),
        (pass_of("forward", (at.nodes, at.nodes + at.gathered(-point.force(duration), point.momentum(duration)))),),
    )
