"""What is recorded at each sample, as graphs that the kernels run beside the step."""

import math

from torchscape.expressions.graph import ONE, ZERO, Expr, apply, const, parameter, slot, total, variable
from torchscape.kernels.walk import MEMORY, Watch
from torchscape.sampling.plan import Level, Plan

# What a walker remembers: whether it blew up, its state (0 for none yet), whether it has ever changed state, and
# how many samples it took before that.
LOST, STATE, MOVED, WAITED = range(4)
_FAR = 1e6  # ranges from the start that count as infinity


def parameters_of(plan: Plan, level: Level) -> list[float]:
    """Whatever differs between runs of one model is an argument, so that they share a kernel."""
    design = plan.design
    spans = [
        (low, grid.bins / (high - low)) for grid in design.grids for low, high in zip(grid.low, grid.high, strict=True)
    ]
    return [*plan.motion.parameters(level.eps, level.dt), *design.centre, *(value for span in spans for value in span)]


def watch_of(plan: Plan) -> Watch:
    design, model = plan.design, plan.motion.model
    eps, *_ = arguments = [
        parameter(i) for i in range(len(model.parameters), len(parameters_of(plan, design.levels[0])))
    ]
    offsets = [variable(i) - centre for i, centre in enumerate(arguments[2 : 2 + model.size])]
    spans = iter(arguments[2 + model.size :])
    was_lost, before, moved, waited = (slot(MEMORY, i) for i in range(4))
    reach = total(
        apply("abs", offset) * (1 / scale) for offset, scale in zip(offsets, model.scale.tolist(), strict=True)
    )
    lost = apply("where", apply("lt", reach, _FAR), was_lost, ONE)

    cells: list[Expr] = []
    for number, grid in enumerate(design.grids):
        cell, inside = ZERO, ONE
        for axis in grid.axes:
            position = apply("floor", (variable(axis) - next(spans)) * next(spans))
            cell, inside = (
                cell * grid.bins + position,
                inside * apply("le", 0, position) * apply("lt", position, grid.bins),
            )
        cells.append(design.first_cell(number) + apply("where", inside, cell, math.prod(grid.shape)))

    state = before if len(plan.wells) > 1 else const(len(plan.wells))
    for number, well in enumerate(plan.wells if len(plan.wells) > 1 else ()):
        state = apply("where", well.holds(eps), number + 1, state)
    if plan.wells:
        cells.append(design.first_cell(len(design.grids)) + before * (len(plan.wells) + 1) + state)
    changed = apply("where", before * (state - before), ONE, moved)
    return Watch(
        memory=(lost, state, changed, waited + (1 - moved)),
        sums=(*offsets, *(offset * offset for offset in offsets)),
        cells=tuple(apply("where", lost, 0, cell) for cell in cells),
    )
