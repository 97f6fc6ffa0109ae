"""One step of the master equation, as graphs: Gillespie's direct method, and tau-leaping.

Variables stay concentrations. Each is rounded to its lattice, so that single precision keeps whole molecules.
"""

import itertools
import math
from fractions import Fraction

from torch import Tensor

from torchscape.expressions.graph import ONE, Expr, apply, slot, substitute, total, variable
from torchscape.kernels.walk import CLOCK, MOST_EVENTS, NOISE
from torchscape.model.equations import Jump
from torchscape.model.model import Model
from torchscape.sampling.poles import values_of

_LARGE_MEAN, _INVERTED_TERMS = 6, 22  # below that mean, a Poisson count passes that many once in 1e7


def _jumps(model: Model) -> tuple[Jump, ...]:
    assert model.equations and model.equations.jumps
    return model.equations.jumps


def total_rate(model: Model, x: Tensor) -> Tensor:
    """eps times the number of events in a unit of time, at points (M, N)."""
    return values_of(model, [jump.rate for jump in _jumps(model)], x).nan_to_num(0).sum(1)


def lattice(model: Model) -> list[float]:
    """The spacing of each variable's values, over eps: one molecule, or the largest step that divides all jumps."""
    spacings = []
    for i in range(model.size):
        steps = [jump.change[i] for jump in _jumps(model) if i in jump.change]
        sizes = [size for size in values_of(model, [ONE, *steps], model.bounds.mean(1)).abs().tolist()[1:] if size] or [
            1
        ]
        parts = math.lcm(*(Fraction(size / min(sizes)).limit_denominator(100).denominator for size in sizes))
        spacing = min(sizes) / parts
        spacings.append(1.0 if math.isclose(spacing, round(spacing)) else spacing)
    return spacings


def _rounded(x: list[Expr], spacings: list[Expr]) -> list[Expr]:
    return [apply("floor", value * (1 / unit) + 0.5) * unit for value, unit in zip(x, spacings, strict=True)]


def _fired(model: Model, counts: list[Expr], eps: Expr) -> list[Expr]:
    """The variables after each jump has fired so many times."""
    moved = [variable(i) for i in range(model.size)]
    for jump, count in zip(_jumps(model), counts, strict=True):
        for i, step in jump.change.items():
            moved[i] += count * (eps * step)
    return _rounded(moved, [eps * spacing for spacing in lattice(model)])


def gillespie_step(model: Model, eps: Expr, dt: Expr, *, nonnegative: bool) -> list[Expr]:
    """Two events from four uniform numbers: the new variables, then the share of the step that is left.

    An event that falls after the end of the step is dropped, which is exact, since waiting times have no memory.
    """
    assert model.equations
    x, clock, spacings = [variable(i) for i in range(model.size)], slot(CLOCK, 0), lattice(model)
    derived = [entry for entry in (model.equations.species or {}).values() if entry not in x]
    rates = []
    for jump in _jumps(model):
        rate, after = jump.rate, {x[i]: x[i] + eps * step for i, step in jump.change.items()}
        falling = [x[i] for i, step in jump.change.items() if step.op != "const" or step.value < 0]
        amounts = [*falling, *derived] if nonnegative else []
        # A rate law need not vanish when the molecules run out.
        for old, new in zip(amounts, substitute(amounts, after), strict=True):
            if new is not old:
                least = apply("min", old, -0.25 * eps * min(spacings[i] for i in jump.change))
                rate = apply("where", apply("le", least, new), rate, 0)
        rates.append(rate)
    sums = list(itertools.accumulate(rates))
    events = sums[-1] * (dt / eps)
    tame = apply("lt", events, MOST_EVENTS / 16)
    left = apply("where", tame, clock + apply("log", slot(NOISE, 0)) / events, 0)
    fires = apply("lt", 0, left)
    passed = [fires, *(apply("lt", part, fires * slot(NOISE, 1) * sums[-1]) for part in sums)]
    moved = _fired(model, [a - b for a, b in itertools.pairwise(passed)], eps)
    once = [*(apply("where", tame, value, math.nan) for value in moved), left]
    inputs = [*x, clock, slot(NOISE, 0), slot(NOISE, 1)]
    return substitute(once, dict(zip(inputs, [*once, slot(NOISE, 2), slot(NOISE, 3)], strict=True)))


def leap_step(model: Model, eps: Expr, dt: Expr) -> list[Expr]:
    """Each jump fires a Poisson number of times, at its rate in the middle of the step. Each takes two normals."""
    assert model.equations
    middle = {variable(i): variable(i) + dt / 2 * rate for i, rate in enumerate(model.equations.drift)}
    means = (rate * (dt / eps) for rate in substitute([jump.rate for jump in _jumps(model)], middle))
    return _fired(
        model, [poisson(mean, slot(NOISE, 2 * j), slot(NOISE, 2 * j + 1)) for j, mean in enumerate(means)], eps
    )


def poisson(mean: Expr, z: Expr, other: Expr) -> Expr:
    """By inversion for a small mean, and by the Cornish-Fisher expansion of the quantile for a large one."""
    root, square = apply("sqrt", mean), z * z
    large = apply("floor", mean + root * z + (square + 2) / 6 - z * (square + 2) / (72 * root))
    uniform = 1 - apply("exp", -0.5 * (square + other * other))
    chances = itertools.accumulate(
        range(1, _INVERTED_TERMS), lambda p, k: p * mean * (1 / k), initial=apply("exp", -mean)
    )
    small = total(apply("lt", below, uniform) for below in itertools.accumulate(chances))
    return apply("where", apply("lt", mean, _LARGE_MEAN), small, apply("max", large, 0))
