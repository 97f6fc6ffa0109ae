"""Actions as the limit of those of nearby problems, which differ from it in proportion to a small parameter."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.diagnosis import UPPER_BOUND, Cause
from torchscape.action.outcome import Outcome
from torchscape.action.results import Path, Solver
from torchscape.common import deadline

_RATIO, _MOST_STEPS = 1 / 6, 10
_GROWING, _UNBOUNDED = 2.0, 5  # steps on end, in each of which the action grew by that factor
_NO_BOUND = "The value is that of an easier problem nearby, and no bound."

# From the small parameter, the goals that are still open, their paths so far, and a solver: an outcome for those goals.
Nearby = Callable[[float, Tensor, list[Path | None], Solver], Outcome]


def limit_of(
    solve: Nearby, goals: int, device: torch.device, solver: Solver, floor: float, unbounded: Cause
) -> Outcome:
    """Shrink the parameter from 1, and extrapolate to zero by Richardson's rule, until that stops changing.

    `unbounded` is the cause to give where the action has no limit.
    """
    found, rows = Outcome.blank(goals, device), torch.arange(goals, device=device)
    finer = replace(solver, tolerance=max(solver.tolerance / 2, 1e-10))
    before, limit = found.value.clone(), found.value.clone()
    doubt, growing = torch.zeros_like(before), torch.zeros_like(rows)
    for step in range(_MOST_STEPS):
        near = solve(_RATIO**step, rows, [found.paths[row] for row in rows.tolist()], finer)
        new = (near.value - _RATIO * before[rows]) / (1 - _RATIO)
        # The next order falls by the square of the ratio. Allowing for the ratio itself leaves room for slower laws.
        error = _RATIO * (new - limit[rows]).abs() + (near.error + _RATIO * doubt[rows]) / (1 - _RATIO)
        growing[rows] = (growing[rows] + 1) * (near.value > _GROWING * before[rows])
        before[rows], limit[rows], doubt[rows] = near.value, new, near.error
        near.value, near.error = new.where(new.isfinite(), near.value), error.nan_to_num(torch.inf, torch.inf)
        solved, near.converged = near.converged, near.converged & (error <= solver.tolerance * new.clamp_min(floor))
        for number, path in enumerate(near.paths):
            if path and path.action[-1] > 0:
                near.paths[number] = replace(path, action=path.action * (near.value[number] / path.action[-1]))
            if solved[number] and not near.converged[number]:
                near.reasons[number] = Cause.UNSETTLED_LIMIT.reason()
            near.reasons[number] = near.reasons[number].replace(UPPER_BOUND, _NO_BOUND)
        near.hits = torch.maximum(near.hits, found.hits[rows])
        found.take(rows, near)
        for row in rows[growing[rows] >= _UNBOUNDED].tolist():
            found.value[row], found.error[row], found.paths[row], found.reasons[row] = (
                torch.nan,
                torch.inf,
                None,
                unbounded.reason(),
            )
        rows = rows[~near.converged & found.value[rows].isfinite() & (solved | (growing[rows] > 0))]
        if not len(rows) or deadline.expired():
            break
    return found
