"""What is recorded at each sample, as graphs that the kernels run beside the step."""

import math
from collections.abc import Sequence

from torchscape.expressions.graph import ONE, ZERO, Expr, apply, const, parameter, slot, substitute, total, variable
from torchscape.kernels.walk import MEMORY, Observables
from torchscape.model.model import Model
from torchscape.sampling.cores import Core, Number, offsets_from
from torchscape.sampling.plan import Plan, Schedule

# What a walker remembers: whether it blew up, its state (0 for none yet), the state that it first changed to, and
# how many samples it took until then. For transitions alone, also its first variable at the previous sample.
LOST, STATE, MOVED, WAITED, PREVIOUS = range(5)
_FAR = 1e6  # ranges from the start that count as infinity
_GONE = 30  # and that count as having left every basin
# A level that is watched at intervals acts as one this many standard deviations of the interval's noise farther off
# (Broadie, Glasserman and Kou, Math Finance 7:325, 1997).
_OVERSHOOT = 0.5826


def parameters_of(plan: Plan, level: Schedule) -> list[float]:
    """Whatever differs between runs of one model is an argument, so that they share a kernel."""
    protocol = plan.protocol
    spans = [
        (low, grid.bins / (high - low))
        for grid in protocol.grids
        for low, high in zip(grid.low, grid.high, strict=True)
    ]
    return [
        *plan.integrator.parameters(level.eps, level.dt),
        *protocol.centre,
        *(value for span in spans for value in span),
    ]


def observables_of(plan: Plan) -> Observables:
    protocol, model = plan.protocol, plan.integrator.model
    eps, *_ = arguments = [
        parameter(i) for i in range(len(model.parameters), len(parameters_of(plan, protocol.levels[0])))
    ]
    offsets = [variable(i) - centre for i, centre in enumerate(arguments[2 : 2 + model.size])]
    spans = iter(arguments[2 + model.size :])
    inside = [core.holds(eps, model.period) for core in plan.cores] if len(plan.cores) > 1 else [ONE] * len(plan.cores)
    memory, pair = _remembered(_within(model, offsets, _FAR), inside)

    cells: list[Expr] = []
    for number, grid in enumerate(protocol.grids):
        cell, binned = ZERO, ONE
        for axis in grid.axes:
            position = apply("floor", (variable(axis) - next(spans)) * next(spans))
            cell = cell * grid.bins + position
            binned *= apply("le", 0, position) * apply("lt", position, grid.bins)
        cells.append(protocol.first_cell(number) + apply("where", binned, cell, math.prod(grid.shape)))
    cells += [protocol.first_cell(len(protocol.grids)) + pair] * bool(plan.cores)
    sums = (*offsets, *(offset * offset for offset in offsets))
    return Observables(memory, sums, tuple(apply("where", memory[LOST], 0, cell) for cell in cells))


def transitions_of(
    model: Model, cores: Sequence[Core], extinctions: Sequence[Sequence[int]]
) -> tuple[Observables, list[float]]:
    """Only the walkers' states. Also the numbers that describe them, which are arguments so that sets share a kernel.

    After eps and dt, the parameters are the time between samples, those numbers, and the first cell of the table. That
    is for lost walkers, and the pairs of states follow. A walker is also lost when all the variables of one of the
    `extinctions` are below half a molecule.
    """
    (eps, _, interval), numbers = (parameter(len(model.parameters) + i) for i in range(3)), list[float]()

    def number(value: float) -> Expr:
        numbers.append(value)
        return parameter(len(model.parameters) + 2 + len(numbers))

    offsets = [variable(i) - number(centre) for i, centre in enumerate(model.bounds.mean(1).tolist())]
    alive = _within(model, offsets, _GONE * model.size, number)
    for group in extinctions:
        alive *= 1 - math.prod(apply("lt", variable(i), eps / 2) for i in group)
    inside = [_reached(model, core, eps, interval, number) for core in cores]
    memory, pair = _remembered(alive, inside)
    return Observables((*memory, variable(0)), (), (number(0) + apply("where", memory[LOST], 0, 1 + pair),)), numbers


def _reached(model: Model, core: Core, eps: Expr, interval: Expr, number: Number) -> Expr:
    """On a line a walker can pass the attractor itself, so escape times there need no core."""
    if model.size > 1 or len(core.x) > 1 or not (noise := float(model.diffusion(core.x))) > 0:
        return core.holds(eps, model.period, number)
    (now,) = offsets_from(core.x[0], model.period, number)
    (before,) = substitute([now], {variable(0): slot(MEMORY, PREVIOUS)})
    passed = apply("lt", now * before, 0) * apply("lt", apply("abs", now - before), float(model.period) / 2 or math.inf)
    return apply("where", passed, ONE, apply("le", now * now, number(_OVERSHOOT**2 * 2 * noise) * eps * interval))


def _within(model: Model, offsets: list[Expr], ranges: float, number: Number = const) -> Expr:
    sizes = (
        apply("abs", offset) * number(1 / scale) for offset, scale in zip(offsets, model.scale.tolist(), strict=True)
    )
    return apply("lt", total(sizes), ranges)


def _remembered(alive: Expr, inside: list[Expr]) -> tuple[tuple[Expr, ...], Expr]:
    """The new memory, and the number of the pair (state before, state now)."""
    was_lost, before, moved, waited = (slot(MEMORY, i) for i in range(4))
    state = before
    for number, test in enumerate(inside, 1):
        state = apply("where", test, number, state)
    first = apply("where", moved, moved, apply("where", before * (state - before), state, 0))
    memory = apply("where", alive, was_lost, ONE), state, first, waited + apply("eq", moved, 0)
    return memory, before * (len(inside) + 1) + state
