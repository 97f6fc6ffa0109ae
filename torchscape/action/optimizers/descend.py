"""Chooses an optimiser for each path, and feeds it in chunks that fit memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchscape.action.functional import Descent
from torchscape.action.mesh import DEGREE
from torchscape.action.optimizers import adam, lbfgs, newton
from torchscape.action.optimizers.precondition import whiten
from torchscape.action.routes.polylines import response
from torchscape.action.system import System
from torchscape.memory import chunk_bytes, in_chunks

# Up to here a Newton step costs about as much as the L-BFGS steps that it replaces.
_FEW_VARIABLES = 8
# Up to this many it is still the faster, where some variable acts this many times more strongly than is usual.
_SOME_VARIABLES, _STIFF = 24, 20
_MOST_BYTES_FOR_A_PATH = 2**30
_MOST_OPERATIONS = 2**24  # of one Newton step, roughly: beyond this a path takes minutes
_MOST_FIRST_ORDER_ELEMENTS = 256
_LBFGS_BEFORE_NEWTON, _LBFGS_ALONE = 400, 1500
_LBFGS_LEEWAY = 5  # its estimate of the remainder is cautious, and its last digits are dear


def _newton_fits(elements: int, system: System) -> bool:
    quick = elements <= 64 or elements * system.field.size**3 <= _MOST_OPERATIONS
    return quick and elements * newton.bytes_per_element(system) <= _MOST_BYTES_FOR_A_PATH


def can_descend(optimizer: str, elements: int, system: System) -> bool:
    by_newton = optimizer in ("auto", "newton") and _newton_fits(elements, system)
    return by_newton or optimizer != "newton" and elements <= _MOST_FIRST_ORDER_ELEMENTS


def descend(system: System, x: Tensor, slack: Tensor, stalled: Tensor, optimizer: str) -> tuple[Descent, Tensor]:
    """Minimise on one mesh. `stalled` (B,) marks the paths on which L-BFGS has stalled, and comes back updated."""
    elements, size = x.shape[1] // DEGREE, x.shape[2]
    result = Descent(x.clone(), torch.full_like(slack, torch.inf), slack < 0)

    def run(chosen: Tensor, bytes_per_path: int, minimise: Callable[[System, Tensor, Tensor], Descent]) -> None:
        def work(rows: Tensor) -> None:
            part = minimise(system[rows], result.x[rows], slack[rows])
            result.x[rows], result.remainder[rows], result.settled[rows] = part.x, part.remainder, part.settled

        if len(rows := chosen.nonzero()[:, 0]):
            in_chunks(rows, chunk_bytes(x.device) // bytes_per_path, work)

    def first_order(system: System, x: Tensor, slack: Tensor) -> Descent:
        if optimizer == "adam":
            return adam.minimise(whiten(system, x), slack)
        # Newton's cost grows faster with the size, so it is worth waiting longer before turning to it.
        patience = min(max(_LBFGS_BEFORE_NEWTON, size**2 // 5), _LBFGS_ALONE)
        return lbfgs.minimise(whiten(system, x), _LBFGS_LEEWAY * slack, patience if fallback else _LBFGS_ALONE)

    fallback = optimizer == "auto" and _newton_fits(elements, system)
    if optimizer == "newton" or fallback and (size <= _FEW_VARIABLES or elements > _MOST_FIRST_ORDER_ELEMENTS):
        stalled = torch.ones_like(stalled)
    elif not fallback:
        stalled = torch.zeros_like(stalled)
    elif size <= _SOME_VARIABLES:
        rates = response(system.field, x, 0) * system.field.diffusion_diagonal(x)
        stalled = stalled | (rates.amax((1, 2)) > _STIFF**2 * rates.flatten(1).median(1).values)
    run(~stalled, elements * lbfgs.bytes_per_element(size) + 32 * x.shape[1] ** 2, first_order)
    if fallback:
        stalled = stalled | ~result.settled
    run(stalled, elements * newton.bytes_per_element(system), newton.minimise)
    return result, stalled
