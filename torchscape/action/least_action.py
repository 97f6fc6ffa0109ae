"""The least action between any two points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchscape.action.boundaries import solve_pairs
from torchscape.action.gradient import with_gradient
from torchscape.action.outcome import Outcome, in_batches
from torchscape.action.pairs import Pairs
from torchscape.action.paper import by_paper_scheme
from torchscape.action.results import CONVERGED, UNCONVERGED, Solver
from torchscape.action.system import System
from torchscape.arguments import Device, as_device, as_eps, as_points, as_seed
from torchscape.dynamics.exact_curl import EXACT, constant_curl
from torchscape.errors import InputError
from torchscape.hooks import ShownAsTable
from torchscape.kernels.select import field_for
from torchscape.model.checks import check_model
from torchscape.model.model import Model
from torchscape.model.noise_drift import noise_drift_model


@dataclass(frozen=True)
class Paths(ShownAsTable):
    """Least actions for B pairs. With `eps`, the tensors are (E, B) and each list holds E lists of B."""

    action: Tensor
    error: Tensor  # an estimate of the absolute error
    status: list[Any]  # "converged" or "unconverged"
    reason: list[Any]  # why a path is unconverged, and what to try
    paths: list[Any]  # a `Path`, or None where no path has a finite action
    eps: tuple[float, ...] | None = None


def _between(system: System, start: Tensor, end: Tensor, solver: Solver, seed: int) -> Outcome:
    outcome = Outcome.blank(len(start), start.device)
    still = (start == system.field.model.wrap(end, start)).all(1)
    outcome.record_rest(still.nonzero()[:, 0], start[still])
    goal = (~still).nonzero()[:, 0]
    solve_pairs(system, Pairs.of(start[goal], end[goal], goal).both_ways(system.field.model), outcome, solver, seed)
    if solver.scheme == "paper" and len(start):
        return by_paper_scheme(system, start, end, solver, outcome)
    return outcome


def least_action(
    model: Model, start: Any, end: Any, *, eps: Any = None, device: Device = "auto", seed: int = 0, **options: Any
) -> Paths:
    """Minimise the action from each start to its end, over all paths and durations.

    Args:
        start: Points (B, N), or one point for all ends. Neither start nor end has to be a fixed point.
        end: Points (B, N), or one point for all starts.
        eps: Noise strengths, zero allowed, for the A-type action, whose drift is f + eps div(D + Q).
        options: Fields of `Solver`, such as `tolerance` and `optimizer`.

    For a torch model with trainable parameters, `action` is differentiable by them where eps is not given.
    """
    if not isinstance(model, Model):
        raise InputError(f"least_action needs a Model, not {type(model).__name__}. Use torchscape.load or Model.")
    solver, seed, place = Solver.of(options), as_seed(seed), as_device(device)
    check_model(model)
    start, end = as_points(start, model.size, place, "start"), as_points(end, model.size, place, "end")
    if len(start) != len(end) and 1 not in (len(start), len(end)):
        raise InputError(f"There are {len(start)} starts and {len(end)} ends. Give as many of each, or just one.")
    start, end = torch.broadcast_tensors(start, end)
    pairs, field = len(start), field_for(model, place)
    levels = None if eps is None else as_eps(eps, allow_zero=True)
    system = System.of(field)
    if levels:
        start, end = start.repeat(len(levels), 1), end.repeat(len(levels), 1)
        if any(levels):
            if not model.has_curl and constant_curl(field)[1] > EXACT:
                raise InputError(
                    f"The finite-noise action needs Q. {model.name} gives only a drift, and no constant Q fits it. "
                    "Declare `potential` and `[curl]` in the model file (or `curl=` in Python), or leave out eps: the "
                    "barrier itself does not depend on it."
                )
            shift = field_for(noise_drift_model(model), place)
            system = System.of(field, shift, start.new_tensor(levels).repeat_interleave(pairs))

    def solve(rows: Tensor) -> Outcome:
        return _between(system[rows], start[rows], end[rows], solver, seed)

    found = in_batches(len(start), model.size * solver.starts, place, solve)
    status = [CONVERGED if converged else UNCONVERGED for converged in found.converged.tolist()]
    if not levels:
        return Paths(with_gradient(model, found.paths, found.value), found.error, status, found.reasons, found.paths)

    def nested(items: list[Any]) -> list[Any]:
        return [items[level * pairs : (level + 1) * pairs] for level in range(len(levels))]

    value, error = found.value.view(len(levels), pairs), found.error.view(len(levels), pairs)
    return Paths(value, error, nested(status), nested(found.reasons), nested(found.paths), levels)
