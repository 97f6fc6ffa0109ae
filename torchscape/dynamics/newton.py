"""Damped Newton's method from many starts at once."""

import math

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.dynamics.box import Box
from torchscape.dynamics.jacobians import Jacobians, Solve

_FRACTIONS = (1.0, 0.5, 0.2, 0.05)
_SINGULAR = math.log(1e-14)  # of a pivot over its diagonal entry
_REACH = 1e3  # box widths outside at which a start is given up
_MOST_AT_ONCE = 8192  # starts, which stay near the cache


def newton(box: Box, starts: Tensor, iterations: int = 40) -> tuple[Tensor, Tensor]:
    """The points near a root that the starts led to, repeats included, and the row of the start of each."""
    parts = torch.arange(len(starts), device=starts.device).split(min(box.batch, _MOST_AT_ONCE))
    x, rows = zip(*(_iterate(box[rows], starts[rows], rows, iterations) for rows in parts), strict=True)
    return torch.cat(x), torch.cat(rows)


def newton_step(box: Box, jacobians: Jacobians, drift: Tensor) -> tuple[Tensor, Solve]:
    """-J^-1 f and a solver for J, which is shifted a little where it is singular, as on a line of fixed points."""
    solve, pivots = jacobians.factored()
    step = solve(-drift[..., None])[..., 0]
    # Exchanges of rows make single pivots depend on the units, but not their product.
    shares = (pivots / jacobians.diagonal()).abs_().log_()
    singular = ~((shares > _SINGULAR).all(1) | (shares.sum(1) > _SINGULAR)) | ~(box.length(step) < 1e12)
    if singular.any():
        rate = box.length(jacobians.bound(box.scale)).clamp_min(1e-100)
        solve, _ = jacobians.factored(torch.where(singular, 1e-8 * rate, 0))
        step = solve(-drift[..., None])[..., 0]
    return step, solve


def _iterate(box: Box, x: Tensor, origin: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    fractions = x.new_tensor(_FRACTIONS)[:, None]
    drift, failures, found = box.drift(x), x.new_zeros(len(x)), [(x[:0], origin[:0])]
    for iteration in range(iterations):
        if not len(x) or deadline.expired():
            break
        jacobians = box.jacobians(x)
        step, solve = newton_step(box, jacobians, drift)
        magnitude = box.magnitude(x)
        relative = (step / magnitude).abs_().amax(1)
        # Judge trials by the Newton step that would remain, which does not depend on the units of the equations.
        weight = torch.maximum(magnitude, box.scale)
        length = (step / weight).abs_().amax(1)
        taken = fractions * (0.5 / length).clamp_max_(1)
        trials = torch.addcmul(x, taken[..., None], step)
        if box.nonnegative:
            trials = torch.maximum(trials, 0.01 * x)
        drifts = box.drift(trials)
        remaining = solve(drifts.permute(1, 2, 0)).permute(2, 0, 1)
        progress = ((remaining / weight).norm(dim=2) / (step / weight).norm(dim=1)).nan_to_num_(1e9, 1e9)
        better = progress < 1 - 0.1 * taken
        stuck = ~better.any(0)
        # With no better trial, jump: that often crosses the fold that holds the iteration back.
        choice = torch.where(stuck, 1, better.to(torch.uint8).argmax(0))
        failures += stuck
        last = (failures > 3) | (iteration == iterations - 1)
        # On a line of fixed points the step never gets small, though the drift does.
        rounding = (drift.abs() <= jacobians.bound(2e-15 * x.abs())).all(1)
        done = rounding | (relative < 1e-9) | (stuck & (relative < 1e-6)) | (last & (length < 1e-3))
        found.append((x[done], origin[done]))
        rows = (~(done | last) & (box.excess(x) < _REACH) & length.isfinite()).nonzero()[:, 0]
        choice = choice[rows]
        x, drift, failures = trials[choice, rows], drifts[choice, rows], failures[rows]
        box, origin = box[rows], origin[rows]
    return torch.cat([x for x, _ in found]), torch.cat([rows for _, rows in found])
