"""What is recorded at each sample, as graphs that the kernels run beside the step."""

import math

from torchscape.expressions.graph import ONE, ZERO, Expr, apply, const, parameter, slot, total, variable
from torchscape.kernels.walk import MEMORY, Observables
from torchscape.sampling.plan import Plan, Schedule

# What a walker remembers: whether it blew up, its state (0 for none yet), whether it has ever changed state, and
# how many samples it took before that.
LOST, STATE, MOVED, WAITED = range(4)
_FAR = 1e6  # ranges from the start that count as infinity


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
    was_lost, before, moved, waited = (slot(MEMORY, i) for i in range(4))
    reach = total(
        apply("abs", offset) * (1 / scale) for offset, scale in zip(offsets, model.scale.tolist(), strict=True)
    )
    lost = apply("where", apply("lt", reach, _FAR), was_lost, ONE)

    cells: list[Expr] = []
    for number, grid in enumerate(protocol.grids):
        cell, inside = ZERO, ONE
        for axis in grid.axes:
            position = apply("floor", (variable(axis) - next(spans)) * next(spans))
            cell, inside = (
                cell * grid.bins + position,
                inside * apply("le", 0, position) * apply("lt", position, grid.bins),
            )
        cells.append(protocol.first_cell(number) + apply("where", inside, cell, math.prod(grid.shape)))

    state = before if len(plan.cores) > 1 else const(len(plan.cores))
    for number, core in enumerate(plan.cores if len(plan.cores) > 1 else ()):
        state = apply("where", core.holds(eps), number + 1, state)
    if plan.cores:
        cells.append(protocol.first_cell(len(protocol.grids)) + before * (len(plan.cores) + 1) + state)
    changed = apply("where", before * (state - before), ONE, moved)
    return Observables(
        memory=(lost, state, changed, waited + (1 - moved)),
        sums=(*offsets, *(offset * offset for offset in offsets)),
        cells=tuple(apply("where", lost, 0, cell) for cell in cells),
    )
