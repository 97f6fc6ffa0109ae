"""The descent of `polylines.py` as one kernel, with a polyline in each SIMD lane or GPU thread."""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscape.action.routes import polylines as lines
from torchscape.action.routes.polylines import HUGE, Polylines, least_share
from torchscape.action.system import System
from torchscape.expressions.calculus import jacobian
from torchscape.expressions.graph import VARIABLES, ZERO, Expr, apply, const, ordered, parameter, slot, substitute
from torchscape.kernels.algebra import inputs, outputs_at, solve
from torchscape.kernels.equation_field import EquationField, program_for
from torchscape.kernels.scan import CARRY, NODES, WORK, Pass, Scan, ScanProgram
from torchscape.kernels.select import TARGETS, backend
from torchscape.model.equations import Equations

_MOST_COUPLED = 64  # variables with correlated noise; the kernel holds the factors of D
_SINGLE_PRECISION_RANGE = 1e3
# By selection, which is far cheaper than a minimum that has to pass on NaN.
_at_least = np.vectorize(lambda x, bound: apply("where", apply("lt", x, bound), bound, x), otypes=[object])
_at_most = np.vectorize(lambda x, bound: apply("where", apply("lt", bound, x), bound, x), otypes=[object])
_SCALARS = 12


def can_compile(system: System) -> bool:
    field = system.field
    simple = field.model.diagonal_noise or field.size <= _MOST_COUPLED
    return simple and isinstance(field, EquationField) and backend(system.device) in TARGETS


def relax_compiled(system: System, x: Tensor, free: Tensor, steps: int, visible: Tensor | None) -> Polylines:
    field, equations, rows = system.field, system.field.model.equations, 0 if visible is None else len(visible)
    assert equations and isinstance(field, EquationField)
    values = list(field.model.parameters.values())
    # Whole Hill coefficients are written in, since products are several times faster than a general power.
    whole = tuple((j, values[j]) for j in _exponents(equations) if float(values[j]).is_integer())
    kernel = _kernel(equations, whole, least_share(field), rows, precision(system), backend(field.device))
    shared = [field.scale * lines.LONGEST_STEP, *([] if visible is None else visible)]
    carry = [x.new_zeros((len(x), _SCALARS + rows + 2 * field.size)), free]
    carry += [values.expand(len(x), -1) for values in shared]
    repeats = 1, 1, 1, steps, 1, lines.SAMPLES
    x, carried = kernel(field.parameters, x, torch.cat([part.to(x) for part in carry], 1), repeats)
    return Polylines(x, carried[:, 0] / lines.SAMPLES, carried[:, 1])


def precision(system: System) -> torch.dtype:
    """Single precision is twice as fast, and enough for plain noise and variables of ordinary size."""
    model = system.field.model
    sizes = torch.cat([model.scale, 1 / model.scale, 10 * model.bounds[:, 0].abs() / model.scale])
    ordinary = model.constant_noise and model.diagonal_noise and sizes.max() < _SINGLE_PRECISION_RANGE
    return torch.float32 if ordinary and model.size > lines.FEW and can_compile(system) else torch.float64


@functools.lru_cache(maxsize=8)
def _exponents(equations: Equations) -> list[int]:
    powers = [node.args[1] for node in ordered(equations.drift) if node.op == "pow"]
    return sorted({power.value[1] for power in powers if power.op == "input" and power.value[0] != VARIABLES})


@functools.lru_cache(maxsize=8)
def _kernel(
    equations: Equations,
    whole: tuple[tuple[int, float], ...],
    least: float | None,
    rows: int,
    dtype: torch.dtype,
    target: str,
) -> Scan:
    known = replace(equations, approximated=None).substituted({parameter(j): const(value) for j, value in whole})
    return TARGETS[target].scan(descent_program(known, least, rows, dtype))


def _segment(equations: Equations, place: np.ndarray, step: np.ndarray) -> tuple:
    """What `polylines.segments` gives after the place, and then the diagonal of D."""
    size, given = len(step), {slot(VARIABLES, i): value for i, value in enumerate(place)}
    values = substitute([*equations.drift, *equations.diffusion.values()], given)
    drift, noise = np.array(values[:size]), dict(zip(equations.diffusion, values[size:], strict=True))
    diagonal = np.array([noise.get((i, i), ZERO) for i in range(size)])
    if all(i == j for i, j in noise):
        inverse = np.array([apply("where", apply("lt", 0, entry), 1 / entry, np.nan) for entry in diagonal])
        weighted_step, weighted_drift = step * inverse, drift * inverse
    else:
        upper = np.array([[noise.get((i, j), ZERO) for j in range(size)] for i in range(size)])
        weighted_step, weighted_drift = solve(upper, np.stack([step, drift], 1)).T
    length = apply("sqrt", _dot(step, weighted_step) + 1 / HUGE)
    duration = length / apply("sqrt", _dot(drift, weighted_drift) + 1 / HUGE)
    momentum = (weighted_step * (1 / duration) - weighted_drift) * 0.5
    return weighted_step, length, duration, momentum, _dot(step - drift * duration, momentum) * 0.5, diagonal


def _dot(a: np.ndarray, b: np.ndarray) -> Expr:
    """In four running sums, which the processor adds side by side."""
    return sum((a[k::4] @ b[k::4] for k in range(min(4, len(a)))), ZERO)


def _pass(over: str, *pairs: tuple) -> Pass:
    both = (zip(*(part.flat for part in np.broadcast_arrays(*map(np.asarray, pair))), strict=True) for pair in pairs)
    updates = {old: ZERO + (new if isinstance(new, Expr) else float(new)) for each in both for old, new in each}
    return Pass(over, updates)  # type: ignore[arg-type]


def descent_program(equations: Equations, least: float | None, rows: int, dtype: torch.dtype) -> ScanProgram:
    size = len(equations.drift)
    (left, right), ((_, ratio, part), (velocity, _, _)) = inputs(NODES, 2, size), inputs(WORK, 2, 3, size)
    carry = inputs(CARRY, _SCALARS + rows + (4 + rows) * size)
    total, before, distance, speeds, links, spacing, speed, rate, kept, count, share, released = carry[:_SCALARS]
    target, vectors = carry[_SCALARS : _SCALARS + rows], carry[_SCALARS + rows :].reshape(-1, size)
    (pivot, load, free, longest), visible = vectors[:4], vectors[4:]

    step = right - left
    _, length, duration, _, cost, _ = _segment(equations, left + step * share, step)
    measure = _pass(
        "forward",
        (total, total + cost),
        (distance, distance + length),
        (speeds, speeds + length / duration),
        (links, links + 1),
    )
    clear = (total, 0), (distance, 0), (speeds, 0), (links, 0)

    middle = (left + right) * 0.5
    weighted_step, length, duration, momentum, cost, diagonal = _segment(equations, middle, step)
    force = outputs_at(program_for(equations, "force"), middle[None], momentum[None])[0][0] * (duration * 0.5)
    excess = apply("min", apply("max", length / spacing - lines.STRETCH, 0), lines.STIFFEST) * speed / length
    momentum = momentum + weighted_step * ((lines.SPRING / duration + excess) * (1 - spacing / length) * 0.5)
    stiffness = (1 / diagonal) * (0.5 / duration + excess)
    slopes, response = jacobian(equations.drift), np.full(size, ZERO)
    given = {slot(VARIABLES, i): value for i, value in enumerate(middle)}
    for (i, j), slope in zip(slopes, substitute(list(slopes.values()), given), strict=True):
        response[j] += slope * slope * (1 / diagonal[i])
    own = stiffness + response * (duration * 0.25)
    inverse = 1 / (pivot + own)
    new_ratio, new_part = stiffness * inverse, (load + force + momentum) * inverse
    eliminate = _pass(
        "forward",
        *((ratio, new_ratio), (part, new_part)),
        *((pivot, own - stiffness * new_ratio), (load, force - momentum + stiffness * new_part)),
        *(
            (total, total + cost),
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
    turn = _pass(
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
    substitute_back = _pass("backward", (velocity, pace), (right, moved), (load, part + ratio * load))
    restart = _pass("last", (pivot, HUGE), (load, 0))

    begin = _pass("last", (share, 0.5), (rate, lines.FIRST_RATE), (before, HUGE), (target, visible @ right))
    stages = (
        (begin, _pass("forward", (velocity, 0))),
        (measure,),
        (_pass("last", (spacing, distance / links), (speed, speeds / links), *clear),),
        (restart, eliminate, turn, substitute_back),
        (measure, _pass("last", (before, total), (share, 0.5 / lines.SAMPLES), *clear)),
        (measure, _pass("last", (share, share + 1 / lines.SAMPLES))),
    )
    return ScanProgram({NODES: size, WORK: 3 * size, CARRY: len(carry)}, stages, dtype)
