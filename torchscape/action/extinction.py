"""Barriers out of a state where the noise vanishes, as the limit of those from points beside it.

With noise from reactions, phi is linear near an extinct state. So the action from a small distance falls short of
the limit in proportion to that distance, and can be extrapolated.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.diagnosis import meets_singular_noise
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.results import Path, Solver
from torchscape.action.solve import solve_pairs
from torchscape.action.system import System

_OFFSETS = (2e-3, 1e-3, 5e-4)  # shares of the way to the saddle


def solve_from_beside(system: System, found: Outcome, solver: Solver, seed: int) -> None:
    """Replace, in place, each unconverged path from such a state whose limit is reached within the tolerance."""
    for row in (~found.converged).nonzero()[:, 0].tolist():
        path = found.paths[row]
        if path is None or not meets_singular_noise(system, path.x[None, [0, -1]]):
            continue
        state, goal = path.x[0], torch.arange(len(_OFFSETS), device=path.x.device)
        end = path.x[-1].expand(len(goal), -1)
        start = torch.lerp(state, end, state.new_tensor(_OFFSETS)[:, None])
        finer = replace(solver, tolerance=max(solver.tolerance / 8, 1e-10))
        beside = solve_pairs(system, Pairs.of(start, end), Outcome.blank(len(goal), state.device), finer, seed)
        rough, limit = 2 * beside.value[1:] - beside.value[:-1]
        error = (limit - rough).abs() + 2 * beside.error[2] + beside.error[1]
        nearest = beside.paths[-1]
        # The path from the state itself is an upper bound, however rough.
        lowest = limit - error <= found.value[row] * (1 + solver.tolerance)
        if nearest and beside.converged.all() and lowest and error <= solver.tolerance * limit:
            found.value[row], found.error[row], found.converged[row], found.routes[row] = limit, error, True, 1
            found.paths[row], found.reasons[row] = _from(state, nearest, limit), ""


def _from(state: Tensor, path: Path, action: Tensor) -> Path:
    spent = path.action + (action - path.action[-1])
    return replace(path, x=torch.cat([state[None], path.x[1:]]), action=torch.cat([0 * spent[:1], spent[1:]]))
