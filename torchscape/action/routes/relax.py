"""Lowers the action of a batch of polylines, by whichever means is fastest for the model."""

import torch
from torch import Tensor

from torchscape.action.routes.compiled import can_compile, relax_compiled
from torchscape.action.routes.polylines import Polylines, relax_in_torch
from torchscape.action.system import System, heavy

_EXACT_STEPS = 20  # under the master equation. Steps before them take its Langevin approximation, which is far cheaper.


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

    Args:
        held: (B, N) variables that keep their course for the first steps, while the others adapt to them.
        visible: (R, N) lets the last node move, as long as these combinations of its coordinates keep their values.
    """
    if system.has_jumps and steps > _EXACT_STEPS:
        x, steps, held = relax(system.langevin(), x, steps, held=held, visible=visible).x, _EXACT_STEPS, None
    free = torch.ones_like(x[:, 0]) if held is None else (~held).to(x)
    if can_compile(system) and not system.has_jumps:
        found = relax_compiled(system, x, free, steps, visible)
    else:
        found = relax_in_torch(system, x, free, steps, visible)
    action, rough = found.action.double(), found.rough.double()
    # Where the two rules are this far apart a segment steps over a ridge, and the finer one may miss some of it too.
    action = torch.where(rough < action / 2, 2 * action - rough, action)
    defined = (action + rough).isfinite()
    return Polylines(found.x, action.where(defined, torch.inf), rough.where(defined, torch.inf))
