"""The descent of `polylines.py` as one kernel, with a polyline in each SIMD lane or GPU thread."""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscape.action.graphs import Point, at_place, best_duration
from torchscape.action.routes import polylines as lines
from torchscape.action.routes.polylines import HUGE, Polylines, least_share
from torchscape.action.system import System
from torchscape.expressions.calculus import jacobian
from torchscape.expressions.graph import VARIABLES, ZERO, Expr, apply, const, ordered, parameter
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
    field, equations, rows = system.field, system.field.model.equations, 0 if visible is None else len(visible)
    assert equations
    values = list(field.model.parameters.values())
    # Whole Hill coefficients are written in, since products are several times faster than a general power.
    whole = tuple((j, values[j]) for j in _exponents(equations) if float(values[j]).is_integer())
    kernel = scan_for(field, descent_program, least_share(field), rows, precision(system), whole)
    shared = [field.scale * lines.LONGEST_STEP, *([] if visible is None else visible)]
    carry = [x.new_zeros((len(x), _SCALARS + rows + 2 * field.size)), free]
    carry += [values.expand(len(x), -1) for values in shared]
    repeats = 1, 1, 1, steps, 1, lines.SAMPLES
    x, carried = kernel(x, torch.cat([part.to(x) for part in carry], 1), repeats)
    return Polylines(x, carried[:, 0] / lines.SAMPLES, carried[:, 1])


def precision(system: System) -> torch.dtype:
    """Single precision is twice as fast, and enough for plain noise and variables of ordinary size."""
    model = system.field.model
    sizes = torch.cat([model.scale, 1 / model.scale, 10 * model.bounds[:, 0].abs() / model.scale])
    ordinary = model.constant_noise and model.diagonal_noise and sizes.max() < _SINGLE_PRECISION_RANGE
    return torch.float32 if ordinary and model.size > lines.FEW and system.compiles else torch.float64


@functools.lru_cache(maxsize=8)
def _exponents(equations: Equations) -> list[int]:
    powers = [node.args[1] for node in ordered(equations.drift) if node.op == "pow"]
    return sorted({power.value[1] for power in powers if power.op == "input" and power.value[0] != VARIABLES})


def _segment(equations: Equations, place: np.ndarray, step: np.ndarray) -> tuple[Point, Expr, Expr]:
    """The point, and the length and duration of the segment if all of it were like that point."""
    point = Point.of(equations, place, step)
    length, speed = point.squares()
    return point, apply("sqrt", length + 1 / HUGE), best_duration(length, speed, 1 / HUGE)


def descent_program(
    equations: Equations, least: float | None, rows: int, dtype: torch.dtype, known: tuple[tuple[int, float], ...] = ()
) -> ScanProgram:
    """`known` gives the parameters whose values are written in."""
    size = len(equations.drift)
    equations = replace(equations, approximated=None).substituted({parameter(j): const(value) for j, value in known})
    (left, right), ((_, ratio, part), (velocity, _, _)) = inputs(NODES, 2, size), inputs(WORK, 2, 3, size)
    carry = inputs(CARRY, _SCALARS + rows + (4 + rows) * size)
    total, before, distance, speeds, links, spacing, speed, rate, kept, count, share, released = carry[:_SCALARS]
    target, vectors = carry[_SCALARS : _SCALARS + rows], carry[_SCALARS + rows :].reshape(-1, size)
    (pivot, load, free, longest), visible = vectors[:4], vectors[4:]

    step = right - left
    point, length, duration = _segment(equations, left + step * share, step)
    measure = pass_of(
        "forward",
        (total, total + point.cost(duration)),
        (distance, distance + length),
        (speeds, speeds + length / duration),
        (links, links + 1),
    )
    clear = (total, 0), (distance, 0), (speeds, 0), (links, 0)

    point, length, duration = _segment(equations, (left + right) * 0.5, step)
    force, noise = point.force(duration) * (duration * 0.5), point.noise()
    metric = np.array([1 / noise.get((i, i), ZERO) for i in range(size)])
    excess = apply("min", apply("max", length / spacing - lines.STRETCH, 0), lines.STIFFEST) * speed / length
    spring = (lines.SPRING / duration + excess) * (1 - spacing / length) * 0.5
    momentum, stiffness = point.momentum(duration) + point.weighted(step) * spring, metric * (0.5 / duration + excess)
    slopes, response = jacobian(equations.drift), np.full(size, ZERO)
    for (i, j), slope in zip(slopes, at_place([*slopes.values()], point.place), strict=True):
        response[j] += slope * slope * metric[i]
    own = stiffness + response * (duration * 0.25)
    inverse = 1 / (pivot + own)
    new_ratio, new_part = stiffness * inverse, (load + force + momentum) * inverse
    eliminate = pass_of(
        "forward",
        *((ratio, new_ratio), (part, new_part)),
        *((pivot, own - stiffness * new_ratio), (load, force - momentum + stiffness * new_part)),
        *(
            (total, total + point.cost(duration)),
            (distance, distance + length),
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
