"""First paths that pull a lever: one variable, pushed over a threshold, that does the work for the others.

Below its threshold such a variable has almost no effect, so no descent finds the route, and a random start only by
luck. A solved path shows where to look. Holding variable i a distance d off it, while the others follow, saves
p . (change of f, less its linear part) in each unit of time, and costs (change of f_i)^2 / (4 D_ii).
"""

import torch
from torch import Tensor

from torchscape.action.outcome import Outcome
from torchscape.action.refine import Trials
from torchscape.action.results import Path, Solver
from torchscape.action.routes.guesses import FIRST_ELEMENTS, along_curve
from torchscape.action.system import System
from torchscape.kernels.field import Field
from torchscape.memory import chunk_bytes, in_chunks

_FEWEST_VARIABLES, _MOST_VARIABLES = 3, 200  # in a plane, the bent lines already pass on every side
_PUSHES = [sign * 0.32 / 2**halvings for halvings in range(8) for sign in (1, -1)]  # shares of a variable's range
_STATIONS, _MOST_LEVERS, _SWEEPS = 12, 3, 3
_WORTH_TRYING = 0.2  # of the action
_WORKING_COPIES = 3


def lever_paths(
    system: System, found: Outcome, rows: list[int], solver: Solver, offsets: Tensor | None = None
) -> list[Trials]:
    """For those of the paths in `rows`, each from a point, that a lever promises to improve.

    `offsets` holds the value that a path starts with, for each label of an origin.
    """
    field = system.field
    paths = {row: path for row in rows if (path := found.paths[row])}
    if not paths or solver.starts == 1 or not _FEWEST_VARIABLES <= field.size <= _MOST_VARIABLES:
        return []
    stations = [torch.stack(column) for column in zip(*map(_stations, paths.values()), strict=True)]
    bytes_each = 8 * _WORKING_COPIES * _STATIONS * len(_PUSHES) * field.size**2
    screened = in_chunks(
        torch.arange(len(paths), device=field.device),
        chunk_bytes(field.device) // bytes_each,
        lambda chunk: _gains(field, *(column[chunk] for column in stations)),
    )
    gain, push = (torch.cat(column) for column in zip(*screened, strict=True))
    gain, variable = gain.topk(_MOST_LEVERS)
    action = torch.stack([path.action[-1] for path in paths.values()])[:, None]
    worth = (action > 0) & (gain > _WORTH_TRYING * action)
    goal = variable.new_tensor(list(paths))[worth.nonzero()[:, 0]]
    levers = zip(goal.tolist(), variable[worth].tolist(), push.gather(1, variable)[worth].tolist(), strict=True)
    first = [along_curve(field, _pulled(field, paths[row], *lever), FIRST_ELEMENTS) for row, *lever in levers]
    if not first:
        return []
    origin = found.origin[goal]
    offset = 0.0 if offsets is None else offsets[origin]
    return [Trials.of(system, torch.stack(first)[None], goal, origin=origin, offset=offset)]


def _stations(path: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Place, momentum and time spent, at equal steps of the action."""
    marks = torch.linspace(0.02, 0.98, 2 * _STATIONS + 1, dtype=path.x.dtype, device=path.x.device)
    at = torch.searchsorted(path.action.cummax(0).values, marks * path.action[-1]).clamp_max(len(path.t) - 1)
    return path.x[at[1::2]], path.momentum[at[1::2]], path.t[at[::2]].diff()


def _gains(field: Field, x: Tensor, p: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    """From the stations (B, K, N) of paths, what each variable's best push saves (B, N), and that push."""
    pushes = x.new_tensor(_PUSHES)[:, None] * field.scale  # (P, N)
    moved = x[:, :, None, None] + torch.diag_embed(pushes)  # (B, K, P, N, N)
    change = field.drift(moved) - field.drift(x)[:, :, None, None]
    linear = (field.force(x, p) - field.force(x, -p))[:, :, None] / 2 * pushes
    own, place = change.diagonal(dim1=-2, dim2=-1), moved.diagonal(dim1=-2, dim2=-1)
    noise = field.dense_diffusion(x).diagonal(dim1=-2, dim2=-1)[:, :, None]
    saving = (change @ p[:, :, None, :, None])[..., 0] - linear - own.square() / (4 * noise)
    saving = torch.where((field.low <= place) & (place <= field.high), saving, 0).nan_to_num(0, 0, 0).clamp_min(0)
    climb = (own * pushes / (2 * noise)).abs().mean(1)  # of getting there
    gain, best = ((saving * time[..., None, None]).sum(1) - climb).nan_to_num(0, 0, 0).max(1)
    return gain, pushes.gather(0, best)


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
