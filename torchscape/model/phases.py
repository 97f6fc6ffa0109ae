"""Angles of which only the differences matter, as in a ring of oscillators.

Each state of such a model is a whole circle of states, or of rotations. Measured from one of the angles, it is a point.
"""

import functools
import math

import torch
from torch import Tensor

from torchscape.common.text import listed
from torchscape.expressions.graph import ZERO, Expr, const, parameter, total, variable
from torchscape.model.checks import sample
from torchscape.model.equations import Equations
from torchscape.model.model import Model

_MOST_ANGLES = 512  # the noise of the differences is a full matrix
_POINTS = 4
_STEP = 1e-3  # of a turn
_UNCHANGED = 1e-5  # relative; it leaves room for a model in single precision
_SHIFTS = (0.13, 0.71)  # of a turn


def without_common_shifts(model: Model) -> Model:
    """The model for the differences, with a notice; or the model itself."""
    if model.equations and model.equations.jumps:
        return model
    while 1 < len(model.periodic) <= _MOST_ANGLES and (found := _shift(model)):
        model = _measured_from(model, *found)
    return model


@torch.no_grad()
def _shift(model: Model) -> tuple[int, Tensor] | None:
    """An angle, and a move (N,) that takes it once round and changes neither the drift nor the noise."""
    angles = model.period.nonzero()[:, 0]
    x, turns = sample(model)[:_POINTS], model.period.diag()[angles]
    size = model.drift(x).abs().amax(0).clamp_min(1e-300)

    def difference(step: float) -> Tensor:
        return (model.drift(x + step * turns[:, None]) - model.drift(x - step * turns[:, None])) / (2 * step * size)

    slopes = ((4 * difference(_STEP) - difference(2 * _STEP)) / 3).flatten(1).nan_to_num(0, 0, 0)
    _, values, vectors = torch.linalg.svd(slopes.T, full_matrices=False)
    free = vectors[values <= 10 * _UNCHANGED * values[0]]
    # In echelon form, separate groups of angles fall apart.
    for row in range(len(free)):
        pivot = free[row] / free[row, free[row].abs().argmax()]
        free = free - free[:, pivot.abs().argmax(), None] * pivot
        free[row] = pivot
    for counts in free:
        least = counts[counts.abs() > 1e-2].abs().min()
        counts = (counts / least).round()
        first = int((counts.abs() == 1).nonzero()[0])
        move = counts[first] * counts @ turns
        # An angle that nothing reads is a cycle's own phase, and its period is worth knowing.
        if counts.count_nonzero() > 1 and _is_symmetry(model, move):
            return int(angles[first]), move
    return None


@torch.no_grad()
def _is_symmetry(model: Model, move: Tensor) -> bool:
    x = sample(model)[:_POINTS]
    for part in (model.drift, model.diffusion_diagonal if model.diagonal_noise else model.diffusion):
        values = part(x)
        slack = (1e-9 if model.equations else _UNCHANGED) * values.abs().amax(0)
        if not all(((part(x + share * move) - values).abs() <= slack).all() for share in _SHIFTS):
            return False
    return True


def _measured_from(model: Model, first: int, move: Tensor) -> Model:
    """The model seen from a frame that turns so as to hold one angle at zero."""
    kept, ratios, identity = (
        [i for i in range(model.size) if i != first],
        move / move[first],
        torch.ones_like(move).diag(),
    )
    into, onto = identity[kept], (identity - ratios[:, None] * identity[first])[kept]
    reference = model.variables[first]
    if model.equations:
        fixed = _breaking(model, move)
        values = tuple((j, value) for j, (name, value) in enumerate(model.parameters.items()) if name in fixed)
        shape = first, tuple(ratios.tolist()), tuple(model.variables), len(model.parameters)
        rest = Model(_differences(model.equations, *shape, values), model.bounds[kept])
        rest = rest.replaced(parameters={name: value for name, value in model.parameters.items() if name not in fixed})
    else:

        def noise(y: Tensor) -> Tensor:
            return onto.to(y) @ model.diffusion(y @ into.to(y)) @ onto.T.to(y)

        diffusion = noise(into @ move).detach() if model.constant_noise else noise
        rest = Model(lambda y: model.drift(y @ into.to(y)) @ onto.T.to(y), model.bounds[kept], diffusion)
    variables, periodic = ([n for n in names if n != reference] for names in (model.variables, model.periodic))
    same = model.fields("name", "description", "nonnegative", "defaults", "source", "noise", "estimated_box", "notices")
    rest = rest.replaced(variables=variables, periodic=periodic, **same)
    turned = dict(zip(model.variables, ratios.tolist(), strict=True))
    states = {
        label: {k: v - turned.get(k, 0) * at.get(reference, 0) for k, v in at.items() if k != reference}
        for label, at in model.states.items()
    }
    moved = listed([name for name, ratio in turned.items() if ratio])
    return rest.replaced(
        states=states, initial=None if model.initial is None else rest.wrap(onto @ model.initial)
    ).noted(
        f"Turning {moved} together changes nothing, so they are measured from {reference}, which is held at 0. Each "
        "state stands for all its turned copies, and may rotate as a whole."
    )


def _breaking(model: Model, move: Tensor) -> set[str]:
    """The parameters that have to keep their values for the move to change nothing, such as a forcing of zero."""
    values = model.parameters.items()
    other = {name: (1 + 0.1 / math.sqrt(j + 2)) * (value or 1) for j, (name, value) in enumerate(values)}
    if _is_symmetry(model.with_parameters(other), move):
        return set()
    return {name for name in other if not _is_symmetry(model.with_parameters({name: other[name]}), move)}


@functools.lru_cache(maxsize=16)  # kernels are compiled once for each object of `Equations`
def _differences(
    equations: Equations,
    first: int,
    ratios: tuple[float, ...],
    names: tuple[str, ...],
    count: int,
    fixed: tuple[tuple[int, float], ...],
) -> Equations:
    kept = [i for i in range(len(names)) if i != first]
    rows = [{i: 1.0, first: -ratios[i]} for i in kept]

    def vector(entries: tuple[Expr, ...]) -> tuple[Expr, ...]:
        return tuple(total(weight * entries[i] for i, weight in row.items()) for row in rows)

    def noise(a: dict[int, float], b: dict[int, float]) -> Expr:
        return total(a[i] * b[j] * equations.diffusion.get((min(i, j), max(i, j)), ZERO) for i in a for j in b)

    diffusion = {(i, j): noise(rows[i], rows[j]) for i in range(len(rows)) for j in range(i, len(rows))}
    free = [j for j in range(count) if j not in dict(fixed)]
    new = {variable(first): ZERO} | {variable(i): variable(position) for position, i in enumerate(kept)}
    new |= {parameter(j): const(value) for j, value in fixed}
    new |= {parameter(j): parameter(position) for position, j in enumerate(free)}
    return Equations(
        vector(equations.drift),
        {place: entry for place, entry in diffusion.items() if entry is not ZERO or place[0] == place[1]},
        species=equations.species or {name: variable(i) for i, name in enumerate(names)},
        stratonovich=equations.stratonovich and vector(equations.stratonovich),
    ).substituted(new)
