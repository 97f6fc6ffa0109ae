"""The shares that are known along a sweep."""

from collections.abc import Sequence

import numpy as np

from torchscape.common.arguments import CPU
from torchscape.report.style import interpretation_name, process_name
from torchscape.sampling.answers import BOUND, answers
from torchscape.sweeps.result import DONE, Sweep


def shares_caption(sweep: Sweep, eps: Sequence[float]) -> str:
    if is_measured(sweep, eps):
        return "The shares are measured by walkers."
    return (
        "A share is drawn only where the small-noise formula should be right to a factor of 2. The sweep measures the "
        "others with --measure."
    )


def is_measured(sweep: Sweep, eps: Sequence[float]) -> bool:
    return bool(sweep.walkers) and set(eps) <= set(sweep.eps)


def measured(sweep: Sweep, column: str, positions: Sequence[int], eps: Sequence[float]) -> np.ndarray:
    """(points, E, states) of one measured number; NaN where a state does not exist."""
    order, levels = list(sweep.states), [*map(sweep.eps.index, eps)]
    values = np.full((len(positions), len(eps), len(order)), np.nan)
    for row, position in enumerate(positions):
        for state in sweep.points[position].states:
            values[row, :, order.index(state["id"])] = np.array(state[column], float)[levels]
    return values


def sweep_shares(sweep: Sweep, positions: Sequence[int], eps: Sequence[float]) -> tuple[str, np.ndarray]:
    """A title, and the shares (points, E, states): NaN where unknown, and 0 where negligible.

    The title is empty if no share is known, but that of a state that is alone.
    """
    if is_measured(sweep, eps):
        return f"Share of time ({interpretation_name(sweep.walkers)}, measured)", measured(
            sweep, "share", positions, eps
        )
    order, title = list(sweep.states), ""
    shares, opened = np.full((len(positions), len(eps), len(order)), np.nan), vars(sweep).setdefault("_opened", {})
    for row, position in enumerate(positions):
        if (point := sweep.points[position]).status == DONE and point.states:
            # Kept, because each landscape keeps the prefactors that it has computed.
            land = opened[position] = opened.get(position) or sweep.landscape(position, CPU)
            found = answers(land, eps=eps, quick=True)
            values = [[0 if each.basis == BOUND else each.value for each in own] for own in found.shares]
            shares[row][:, [order.index(state["id"]) for state in point.states]] = values
            if len(point.states) > 1 and np.isfinite(values).any():
                title = f"Share of time ({process_name(found.process)}, formula)"
    return title, shares
