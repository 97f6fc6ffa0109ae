"""The least action between any two points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.boundaries import solve_pairs
from torchscape.action.cost import host_for, search_device
from torchscape.action.gradient import with_gradient
from torchscape.action.outcome import Outcome, in_batches
from torchscape.action.pairs import Pairs
from torchscape.action.paper import by_paper_scheme, check_steps
from torchscape.action.results import CONVERGED, UNCONVERGED, Solver, SolverOptions
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.arguments import Device, as_device, as_eps, as_points, as_seed, takes
from torchscape.common.devices import moved
from torchscape.common.display import Row, ShownAsTable, grid_rows
from torchscape.common.text import listed
from torchscape.dynamics.exact_curl import EXACT, constant_curl
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.kernels.variations import Variations
from torchscape.model.checks import check_autonomous, check_model
from torchscape.model.model import Model
from torchscape.model.noise_drift import noise_drift_model
from torchscape.model.snapshot import snapshot


@dataclass(frozen=True)
class Paths(ShownAsTable):
    """Least actions for B pairs. With `eps`, the tensors are (E, B) and each list holds E lists of B."""

    action: Tensor
    error: Tensor  # an estimate of the absolute error
    status: list[Any]  # each a `Status`: "converged" or "unconverged"
    reason: list[Any]  # why a path is unconverged, and what to try
    paths: list[Any]  # a `Path`, or None where no path has a finite action
    eps: tuple[float, ...] | None = None
    hits: Tensor | None = None  # how many independent starts reached each path

    def __repr__(self) -> str:
        actions = listed(f"{action:.6g}" for action in self.action.flatten().tolist())
        failed = sum(row["status"] == UNCONVERGED for row in self.table())
        return f"Paths(action=[{actions}]{f', {failed} unconverged' * bool(failed)})"

    def table(self) -> list[Row]:
        """A row for each pair, at each eps if there are any."""
        axes: list[Any] = [{"eps": self.eps}] * bool(self.eps) + [{"pair": range(self.action.shape[-1])}]
        rows = grid_rows(axes, action=self.action, error=self.error, status=self.status, reason=self.reason)
        return [row | {"status": str(row["status"])} for row in rows]


def _between(system: System, start: Tensor, end: Tensor, solver: Solver, seed: int) -> Outcome:
    outcome = Outcome.blank(len(start), start.device)
    still = (start == system.field.model.wrap(end, start)).all(1)
    outcome.record_rest(still.nonzero()[:, 0], start[still])
    goal = (~still).nonzero()[:, 0]
    solve_pairs(system, Pairs.of(start[goal], end[goal], goal).both_ways(system.field.model), outcome, solver, seed)
    if solver.scheme == "paper" and len(start):
        return by_paper_scheme(system, start, end, solver, outcome)
    return outcome


@takes(SolverOptions)
def least_action(
    model: Model,
    start: ArrayLike,
    end: ArrayLike,
    *,
    eps: ArrayLike | None = None,
    device: Device = "auto",
    seed: int = 0,
    time_limit: float | None = None,
    **options: Unpack[SolverOptions],
) -> Paths:
    """Minimise the action from each start to its end, over all paths and durations.

    Args:
        start: Points (B, N), or one point for all ends. Neither start nor end has to be a fixed point.
        end: Points (B, N), or one point for all starts.
        eps: Noise strengths, zero allowed, for the A-type action, whose drift is f + eps div(D + Q).
        time_limit: Seconds after which the paths that are not done are returned as unconverged.

    Where eps is not given, `action` carries gradients in a module's weights, and in parameters that are tensors.

    >>> paths = ts.least_action(ts.Model(lambda x: -x, [(-3, 3)]), start=[0], end=[1, 2])
    >>> paths.action.round(decimals=3).tolist(), paths.status
    ([0.5, 2.0], ['converged', 'converged'])
    """
    if not isinstance(model, Model):
        raise InputError(f"least_action needs a Model, not {type(model).__name__}. Use torchscape.load or Model.")
    solver, seed, home = Solver.of(options), as_seed(seed), as_device(device)
    check_autonomous(model)
    check_model(model)
    check_steps(solver, model.size)
    host = host_for(model, home)
    first, ends = as_points(start, model.size, host, "start"), as_points(end, model.size, host, "end")
    if len(first) != len(ends) and 1 not in (len(first), len(ends)):
        raise InputError(f"There are {len(first)} starts and {len(ends)} ends. Give as many of each, or just one.")
    first, ends = torch.broadcast_tensors(first, ends)
    pairs, levels = len(first), None if eps is None else as_eps(eps, allow_zero=True)
    place = search_device(device, model, pairs * len(levels or [0]), solver.effort)
    field = field_for(snapshot(model), host)
    system = System.of(field, device=place)
    if levels:
        first, ends = first.repeat(len(levels), 1), ends.repeat(len(levels), 1)
        if any(levels):
            if not model.has_curl and constant_curl(field)[1] > EXACT:
                raise InputError(
                    f"The finite-noise action needs Q. {model.name} gives only a drift, and no constant Q fits it. "
                    "Declare `potential` and `[curl]` in the model file (or `curl=` in Python), or leave out eps: the "
                    "barrier itself does not depend on it."
                )
            if system.has_jumps:
                raise InputError("Jumps have no A-type action. Leave out eps, or use --noise reactions.")
            shift = field_for(noise_drift_model(model), host)
            system = System.of(field, shift, field.low.new_tensor(levels).repeat_interleave(pairs), device=place)

    def batch(rows: Tensor) -> Outcome:
        return _between(system[rows], first[rows], ends[rows], solver, seed)

    with deadline.within(time_limit):
        found = in_batches(len(first), model.size * solver.starts, system, batch)
    status = [CONVERGED if converged else UNCONVERGED for converged in found.converged.tolist()]
    found = moved(found, home)
    if not levels:
        action = with_gradient(Variations(model.replaced(weights={})), found.paths, found.value)
        return Paths(action, found.error, status, found.reasons, found.paths, hits=found.hits)

    def nested(items: list[Any]) -> list[Any]:
        return [items[level * pairs : (level + 1) * pairs] for level in range(len(levels))]

    value, error, hits = (column.view(len(levels), pairs) for column in (found.value, found.error, found.hits))
    return Paths(value, error, nested(status), nested(found.reasons), nested(found.paths), levels, hits)
