"""First paths that pull a lever: one variable, pushed over a threshold, that does the work for the others.

Below its threshold such a variable has almost no effect, so no descent finds the route, and a random start only by
luck. A solved path shows where to look. Holding variable i a distance d off it, while the others follow, saves
p . (change of f, less its linear part) in each unit of time, and costs (change of f_i)^2 / (4 D_ii).
"""

import torch
from torch import Tensor

from torchscape.action.guesses import FIRST_ELEMENTS, along_curve
from torchscape.action.outcome import Outcome
from torchscape.action.refine import Trials
from torchscape.action.results import Path, Solver
from torchscape.action.system import System
from torchscape.kernels.field import Field

_FEWEST_VARIABLES, _MOST_VARIABLES = 3, 200  # in a plane, the bent lines already pass on every side
_PUSHES = [sign * 0.32 / 2**halvings for halvings in range(8) for sign in (1, -1)]  # shares of a variable's range
_STATIONS, _MOST_LEVERS, _SWEEPS = 12, 3, 3
_WORTH_TRYING = 0.2  # of the action


def lever_paths(system: System, found: Outcome, rows: list[int], solver: Solver) -> list[Trials]:
    """For those of the paths in `rows`, each from a point, that a lever promises to improve."""
    field = system.field
    if solver.starts == 1 or not _FEWEST_VARIABLES <= field.size <= _MOST_VARIABLES:
        return []
    first, goals = [], []
    for row in rows:
        if (path := found.paths[row]) and path.action[-1] > 0:
            for variable, push in _levers(field, path):
                first.append(along_curve(field, _pulled(field, path, variable, push), FIRST_ELEMENTS))
                goals.append(row)
    return [Trials.of(system, torch.stack(first)[None], torch.tensor(goals, device=field.device))] if goals else []


def _levers(field: Field, path: Path) -> list[tuple[int, float]]:
    """The most promising variables, each with its best push."""
    marks = torch.linspace(0.02, 0.98, 2 * _STATIONS + 1, dtype=path.x.dtype, device=field.device)
    at = torch.searchsorted(path.action.cummax(0).values, marks * path.action[-1]).clamp_max(len(path.t) - 1)
    x, p, time = path.x[at[1::2]], path.momentum[at[1::2]], path.t[at[::2]].diff()
    pushes = x.new_tensor(_PUSHES)[:, None] * field.scale  # (P, N)
    moved = x[:, None, None] + torch.diag_embed(pushes)  # (K, P, N, N)
    change = field.drift(moved) - field.drift(x)[:, None, None]
    linear = (field.force(x, p) - field.force(x, -p))[:, None] / 2 * pushes
    own, noise = change.diagonal(dim1=2, dim2=3), field.dense_diffusion(x).diagonal(dim1=1, dim2=2)[:, None]
    saving = (change @ p[:, None, :, None])[..., 0] - linear - own.square() / (4 * noise)
    place = moved.diagonal(dim1=2, dim2=3)
    saving = torch.where((field.low <= place) & (place <= field.high), saving, 0).nan_to_num(0, 0, 0).clamp_min(0)
    climb = (own * pushes / (2 * noise)).abs().mean(0)  # of getting there
    gain, best = ((saving * time[:, None, None]).sum(0) - climb).nan_to_num(0, 0, 0).max(0)
    gain, variables = gain.topk(_MOST_LEVERS)
    chosen = variables[gain > _WORTH_TRYING * path.action[-1]]
    return list(zip(chosen.tolist(), pushes[best[chosen], chosen].tolist(), strict=True))


def _pulled(field: Field, path: Path, variable: int, push: float) -> Tensor:
    """The path with one variable held off it, and the others where that would take them."""
    share = (path.action / path.action[-1]).clamp(0, 1)
    grip = (8 * share * (1 - share)).clamp_max(1).sqrt()[:, None]
    rates = field.jacobian(path.x[0]).diagonal().abs()
    rates = rates.clamp_min(rates.median())
    low, high = torch.minimum(field.low, path.x), torch.maximum(field.high, path.x)
    drift, shift = field.drift(path.x), torch.zeros_like(path.x)
    shift[:, variable] = push
    for _ in range(_SWEEPS):
        shift += ((field.drift(path.x + shift) - drift) / rates).nan_to_num(0, 0, 0)
        shift[:, variable] = push
        shift = (path.x + shift).clamp(low, high) - path.x
    return path.x + grip * shift
