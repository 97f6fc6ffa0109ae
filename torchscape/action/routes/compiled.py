"""The descent of `polylines.py` as one kernel, with a polyline in each SIMD lane or GPU thread."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscape.action.graphs import Point, at_place, best_duration, dot
from torchscape.action.routes import polylines as lines
from torchscape.action.routes.chart import KNEE, fades
from torchscape.action.routes.polylines import HUGE, Polylines, least_share
from torchscape.action.system import System
from torchscape.expressions.calculus import jacobian
from torchscape.expressions.graph import ONE, ZERO, Expr, apply, variable
from torchscape.kernels.algebra import inputs, solve
from torchscape.kernels.scan import CARRY, NODES, WORK, ScanProgram, pass_of
from torchscape.kernels.select import scan_for
from torchscape.model.equations import Equations

_SINGLE_PRECISION_RANGE = 1e3
# By selection, which is far cheaper than a minimum that has to pass on NaN.
_at_least = np.vectorize(lambda x, bound: apply("where", apply("lt", x, bound), bound, x), otypes=[object])
_at_most = np.vectorize(lambda x, bound: apply("where", apply("lt", bound, x), bound, x), otypes=[object])
_SCALARS = 12


def relax_compiled(system: System, x: Tensor, free: Tensor, steps: int, visible: Tensor | None) -> Polylines:
    found = _relaxed(system, x, free, steps, visible, dtype := precision(system))
    # Noise that fades towards zero can leave the range of single precision.
    narrow = dtype == torch.float32 and not system.field.model.constant_noise
    if narrow and len(rows := (~(found.action + found.rough).isfinite()).nonzero()[:, 0]):
        again = _relaxed(system[rows], x[rows], free[rows], steps, visible, torch.float64)
        for column, new in zip(vars(found).values(), vars(again).values(), strict=True):
            column[rows] = new.to(column)
    return found


def _relaxed(
    system: System, x: Tensor, free: Tensor, steps: int, visible: Tensor | None, dtype: torch.dtype
) -> Polylines:
    field, rows = system.field, 0 if visible is None else len(visible)
    fading = fades(field.model)
    positive = field.model.nonnegative and bool((x[:, [0, -1]] >= 0).all())
    kernel = scan_for(field, x.shape[:1], descent_program, least_share(field), rows, dtype, positive, fading)
    x = x.clamp_min(0) if positive else x
    shared = [field.scale * lines.LONGEST_STEP, *([] if visible is None else visible)]
    carry = [x.new_zeros((len(x), _SCALARS + rows + 2 * field.size)), free]
    carry += [values.expand(len(x), -1) for values in shared]
    repeats = 1, 1, 1, steps, 1, lines.SAMPLES
    x, carried = kernel(x, torch.cat([part.to(x) for part in carry], 1), repeats)
    return Polylines(x, carried[:, 0] / lines.SAMPLES, carried[:, 1])


def precision(system: System) -> torch.dtype:
    """Single precision is twice as fast, and enough for uncorrelated noise and variables of ordinary size."""
    model, (low, high) = system.field.model, system.field.boxes.unbind(2)
    sizes = torch.stack([high - low, 1 / (high - low), 10 * low.abs() / (high - low)])
    ordinary = model.diagonal_noise and sizes.max() < _SINGLE_PRECISION_RANGE ** (1 if model.constant_noise else 2)
    return torch.float32 if ordinary and model.size > lines.FEW and system.compiles else torch.float64


def _above_zero(equations: Equations) -> Equations:
    """Without what rate laws do below zero, which can be half of their cost."""
    known: dict[Expr, Expr] = {}
    for x in map(variable, range(len(equations.drift))):
        known |= {apply("max", x, 0): x, apply("min", x, 0): ZERO, apply("le", 0, x): ONE, apply("abs", x): x}
    return equations.substituted(known)


def descent_program(
    equations: Equations,
    least: float | None,
    rows: int,
    dtype: torch.dtype,
    positive: bool = False,
    fading: bool = False,
) -> ScanProgram:
    """`positive` promises that no node is below zero, and the descent then keeps them so.

    With `fading`, the springs space the nodes evenly in the logarithms of `chart.py`.
    """
    size = len(equations.drift)
    equations = _above_zero(equations) if positive else equations
    (left, right), ((_, ratio, part), (velocity, _, _)) = inputs(NODES, 2, size), inputs(WORK, 2, 3, size)
    carry = inputs(CARRY, _SCALARS + rows + (4 + rows) * size)
    total, before, distance, speeds, links, spacing, speed, rate, kept, count, share, released = carry[:_SCALARS]
    target, vectors = carry[_SCALARS : _SCALARS + rows], carry[_SCALARS + rows :].reshape(-1, size)
    (pivot, load, free, longest), visible = vectors[:4], vectors[4:]

    step = right - left

    def segment(place: np.ndarray) -> tuple[Point, Expr, Expr, Expr]:
        """The point and, if all of the segment were like it, its length, duration, and length for the springs."""
        point = Point.of(equations, place, step)
        square, speed = point.squares()
        sizes = place if positive else np.array([apply("abs", x) for x in place])
        shares = step / (sizes + longest * (KNEE / lines.LONGEST_STEP))
        length, charted = (apply("sqrt", each + 1 / HUGE) for each in (square, dot(shares, shares)))
        return point, length, best_duration(square, speed, 1 / HUGE), charted if fading else length

    point, length, duration, spaced = segment(left + step * share)
    measure = pass_of(
        "forward",
        (total, total + point.cost(duration)),
        (distance, distance + spaced),
        (speeds, speeds + length / duration),
        (links, links + 1),
    )
    clear = (total, 0), (distance, 0), (speeds, 0), (links, 0)

    point, length, duration, spaced = segment((left + right) * 0.5)
    noise = point.noise()
    metric = np.array([1 / noise.get((i, i), ZERO) for i in range(size)])
    excess = apply("min", apply("max", spaced / spacing - lines.STRETCH, 0), lines.STIFFEST) * speed / length
    spring = (lines.SPRING / duration + excess) * (1 - spacing / spaced) * 0.5
    momentum, stiffness = point.momentum(duration) + point.weighted(step) * spring, metric * (0.5 / duration + excess)
    # The response needs each slope of the drift, and with those the drift's part of the force costs little more.
    slopes, response, pull = jacobian(equations.drift), np.full(size, ZERO), point.momentum(duration)
    force = replace(point, equations=replace(equations, drift=(ZERO,) * size)).force(duration)
    for (i, j), slope in zip(slopes, at_place([*slopes.values()], point.place), strict=True):
        response[j] += slope * slope * metric[i]
        force[j] += slope * pull[i]
    force, own = force * (duration * 0.5), stiffness + response * (duration * 0.25)
    inverse = 1 / (pivot + own)
    new_ratio, new_part = stiffness * inverse, (load + force + momentum) * inverse
    eliminate = pass_of(
        "forward",
        *((ratio, new_ratio), (part, new_part)),
        *((pivot, own - stiffness * new_ratio), (load, force - momentum + stiffness * new_part)),
        *(
            (total, total + point.cost(duration)),
            (distance, distance + spaced),
            (speeds, speeds + length / duration),
            (links, links + 1),
        ),
    )
    end = 0 * load
    if rows:
        miss = visible @ (right + load / pivot) - target
        end = (load - solve(visible / pivot @ visible.T, miss[:, None])[:, 0] @ visible) / pivot
    rose = apply("lt", lines.RISE * before, total)
    turn = pass_of(
        "last",
        (load, end),
        (rate, apply("where", rose, lines.BRAKE * rate, apply("min", lines.RECOVERY * rate, 1))),
        (kept, apply("where", rose, 0, lines.MOMENTUM)),
        *((before, total), (spacing, distance / links), (speed, speeds / links), *clear),
        *((count, count + 1), (released, apply("le", lines.HELD_STEPS, count))),
    )
    move = load * (free + (1 - free) * released) * rate
    pace = _at_most(_at_least(velocity * kept + move, -longest), longest)
    moved = right + pace if least is None else _at_least(right + pace, _at_most(right * least, right))
    substitute_back = pass_of("backward", (velocity, pace), (right, moved), (load, part + ratio * load))
    restart = pass_of("last", (pivot, HUGE), (load, 0))

    begin = pass_of("last", (share, 0.5), (rate, lines.FIRST_RATE), (before, HUGE), (target, visible @ right))
    stages = (
        (begin, pass_of("forward", (velocity, 0))),
        (measure,),
        (pass_of("last", (spacing, distance / links), (speed, speeds / links), *clear),),
        (restart, eliminate, turn, substitute_back),
        (measure, pass_of("last", (before, total), (share, 0.5 / lines.SAMPLES), *clear)),
        (measure, pass_of("last", (share, share + 1 / lines.SAMPLES))),
    )
    return ScanProgram({NODES: size, WORK: 3 * size, CARRY: len(carry)}, stages, dtype)
