"""Lowers the action of a batch of polylines, by whichever means is fastest for the model."""

import torch
from torch import Tensor

from torchscape.action.routes.compiled import can_compile, relax_compiled
from torchscape.action.routes.polylines import Polylines, relax_in_torch
from torchscape.action.system import System
from torchscape.kernels.equation_field import EquationField


def relax(
    system: System,
    x: Tensor,
    steps: int,
    *,
    rates: Tensor | None = None,
    held: Tensor | None = None,
    visible: Tensor | None = None,
) -> Polylines:
    """Descend from the polylines x (B, K, N). The result may be in single precision.

    Args:
        rates: (B, N) what `response_rates` gives, if it is at hand.
        held: (B, N) variables that keep their course for the first steps, while the others adapt to them.
        visible: (R, N) lets the last node move, as long as these combinations of its coordinates keep their values.
    """
    rates = response_rates(system, x) if rates is None else rates
    free = torch.ones_like(x[:, 0]) if held is None else (~held).to(x)
    if can_compile(system.field):
        assert isinstance(system.field, EquationField)
        found = relax_compiled(system.field, x, rates, free, steps, visible)
    else:
        found = relax_in_torch(system, x, rates, free, steps, visible)
    defined = (found.action + found.rough).isfinite()
    return Polylines(
        found.x, *(torch.where(defined, value.double(), torch.inf) for value in (found.action, found.rough))
    )


def response_rates(system: System, x: Tensor) -> Tensor:
    """(B, N): how strongly the drift answers each variable along paths, as a rate. It sets the size of a step.

    This is the diagonal of J^T D^-1 J, from products with fixed random signs, so that no Jacobian is formed.
    """
    field, at = system.field, x[:, 1 : -1 : max(1, x.shape[1] // 16)].double()
    spread = field.diffusion_diagonal(at).sqrt()
    signs = torch.randint(2, at.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu") * 2 - 1
    probe = signs.to(at) / spread
    pulled = (field.force(at, probe) - field.force(at, -probe)) / 2 * spread
    return (2 * pulled.nan_to_num(0, 0, 0).square().mean(1)).sqrt()
