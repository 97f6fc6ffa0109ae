"""The two halves of each saddle's unstable manifold."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.dynamics.basins import follow
from torchscape.dynamics.box import Box
from torchscape.dynamics.roots import Root, distances, eigenvector
from torchscape.dynamics.steppers import explicit_step, implicit_step
from torchscape.dynamics.traps import Traps

_PIECES = 4  # straight pieces for each step of the integrator


@dataclass(eq=False)
class Descent:
    """A branch while the search still runs."""

    saddle: Root
    label: int
    t: Tensor
    x: Tensor


def departures(box: Box, saddles: list[Root], known: Tensor) -> Tensor:
    """Two points for each saddle, just off it along the unstable direction, and far nearer than any other root."""
    x = torch.stack([saddle.x for saddle in saddles])
    apart = distances(x / box.scale, known / box.scale)
    offset = 1e-3 * apart.masked_fill(apart == 0, 1).amin(1, keepdim=True).clamp_max(0.3)
    step = offset * torch.stack([eigenvector(box, saddle, saddle.eigenvalues[0]) for saddle in saddles])
    return torch.stack([x - step, x + step], 1).flatten(0, 1)


def descend(box: Box, x: Tensor, traps: Traps, steps: int) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """Follow points deep into the traps. Return their fates, and the times and places of each."""
    history: list[tuple[Tensor, Tensor, Tensor]] = []
    fates = follow(box, x, traps, steps, tolerance=1e-6, depth=0.02, history=history)
    trap = traps.find(fates.x)
    rows, t, x = (torch.cat(part) for part in zip(*history, strict=True))
    order = rows.argsort(stable=True)
    rows, t, x = rows[order], t[order], x[order]
    fresh = torch.cat([rows.new_ones(1, dtype=torch.bool), (rows.diff() > 0) | (t[:, 0].diff() > 0)])
    rows, t, x = rows[fresh], t[fresh], x[fresh]
    # Fill each step in with shorter ones from its start.
    h = t.diff(dim=0, append=t[-1:]).clamp_min(0)
    inner = (h[:, 0] > 1e-12 * t[:, 0]).nonzero()[:, 0].repeat_interleave(_PIECES - 1)
    if len(inner):
        part = (
            h[inner] * (torch.arange(len(inner), dtype=h.dtype, device=h.device)[:, None] % (_PIECES - 1) + 1) / _PIECES
        )
        filled = (implicit_step if fates.stiff else explicit_step)(box, x[inner], box.drift(x[inner]), part).x
        finite = filled.isfinite().all(1)
        order = torch.cat([torch.arange(len(x), device=x.device), inner[finite]]).argsort(stable=True)
        pairs = (rows, rows[inner]), (t, t[inner] + part), (x, filled)
        rows, t, x = (torch.cat([old, new[finite]])[order] for old, new in pairs)
    counts = rows.bincount().tolist()
    return torch.where(trap >= 0, trap, fates.label), list(zip(t[:, 0].split(counts), x.split(counts), strict=True))
