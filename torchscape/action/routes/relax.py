"""Lowers the action of a batch of polylines, by whichever means is fastest for the model."""

import torch
from torch import Tensor

from torchscape.action.routes.compiled import relax_compiled
from torchscape.action.routes.polylines import Polylines, relax_in_torch
from torchscape.action.system import System, heavy
from torchscape.common import deadline

_EXACT_STEPS = 20  # under the master equation. Steps before them take its Langevin approximation, which is far cheaper.
_FEWEST_AT_ONCE = 32


@heavy
def relax(
    system: System,
    x: Tensor,
    steps: int,
    *,
    held: Tensor | None = None,
    visible: Tensor | None = None,
) -> Polylines:
    """Descend from the polylines x (B, K, N). The result may be in single precision.

    Those that the time limit leaves out stay as they are, with an infinite action.

    Args:
        held: (B, N) variables that keep their course for the first steps, while the others adapt to them.
        visible: (R, N) lets the last node move, as long as these combinations of its coordinates keep their values.
    """
    if system.has_jumps and steps > _EXACT_STEPS:
        x, steps, held = relax(system.langevin(), x, steps, held=held, visible=visible).x, _EXACT_STEPS, None
    free = torch.ones_like(x[:, 0]) if held is None else (~held).to(x)
    descend = relax_compiled if system.compiles and not system.has_jumps else relax_in_torch
    parts = [
        Polylines(x[rows], *x.new_full((2, len(x[rows])), torch.inf))
        if steps and deadline.expired()
        else descend(system[rows], x[rows], free[rows], steps, visible)
        for rows in deadline.paced(max(1, len(x)), _FEWEST_AT_ONCE)
    ]
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    found = parts[0] if len(parts) == 1 else Polylines(*map(torch.cat, columns))
    action, rough = found.action.double(), found.rough.double()
    # Where the two rules are this far apart a segment steps over a ridge, and the finer one may miss some of it too.
    action = torch.where(rough < action / 2, 2 * action - rough, action)
    defined = (action + rough).isfinite()
    return Polylines(found.x, action.where(defined, torch.inf), rough.where(defined, torch.inf))
