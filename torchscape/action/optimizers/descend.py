"""Chooses an optimiser for each path, and feeds it in chunks that fit memory."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.action.functional import Descent
from torchscape.action.mesh import DEGREE
from torchscape.action.optimizers import adam, lbfgs, newton, subspace
from torchscape.action.optimizers.precondition import Whitened, whiten
from torchscape.action.routes.polylines import response
from torchscape.action.system import System, heavy
from torchscape.common import deadline
from torchscape.common.memory import chunk_bytes, in_chunks

# Up to this many variables Newton is still the faster, where one acts this many times more strongly than is usual.
_SOME_VARIABLES, _STIFF = 24, 20
# Above this many, Newton steps in a few directions are tried first, in turn with so many steps of L-BFGS.
_MANY_VARIABLES, _LBFGS_TURNS = 96, (30, 300, 1000)
_PATIENT_VARIABLES = 32  # above this many, L-BFGS gets a new try on each mesh
_MOST_BYTES_FOR_A_PATH = 2**30
_MOST_OPERATIONS = 2**26  # of one Newton step, roughly: beyond this a path takes minutes
_MOST_FIRST_ORDER_ELEMENTS = 256
_LBFGS_ALONE = 1500
_LEEWAY = 5  # on the slack, where the last digits are dear. The estimates of the remainder are cautious.


class Method(NamedTuple):
    minimise: Callable[[System, Tensor, Tensor], Descent]  # from the nodes and the slack
    bytes_per_path: Callable[[System, int], int]  # for so many elements
    fits: Callable[[System, int], bool]


def _first_order(minimise: Callable[[Whitened, Tensor], Descent]) -> Method:
    return Method(
        lambda system, x, slack: minimise(whiten(system, x), slack),
        lambda system, elements: elements * (lbfgs.bytes_per_element(system.field.size) + 32 * DEGREE**2 * elements),
        lambda system, elements: elements <= _MOST_FIRST_ORDER_ELEMENTS,
    )


def _lbfgs(iterations: int, thrifty: bool = False) -> Method:
    return _first_order(
        lambda problem, slack: lbfgs.minimise(problem, _LEEWAY * slack, iterations, on_mesh=True, thrifty=thrifty)
    )


def _newton(system: System, x: Tensor, slack: Tensor) -> Descent:
    return newton.minimise(system, x, slack * (_LEEWAY if x.shape[2] > newton.FEW_VARIABLES else 1))


def _newton_fits(system: System, elements: int) -> bool:
    quick = elements <= 64 or elements * system.field.size**3 <= _MOST_OPERATIONS
    return quick and elements * newton.bytes_per_element(system) <= _MOST_BYTES_FOR_A_PATH


METHODS = {
    "newton": Method(_newton, lambda system, count: count * newton.bytes_per_element(system), _newton_fits),
    "lbfgs": _lbfgs(_LBFGS_ALONE),
    "adam": _first_order(adam.minimise),
}
_SUBSPACE = METHODS["lbfgs"]._replace(minimise=subspace.minimise)


def can_descend(optimizer: str, elements: int, system: System) -> bool:
    names = ("newton", "lbfgs") if optimizer == "auto" else (optimizer,)
    return any(METHODS[name].fits(system, elements) for name in names)


def _needs_newton(system: System, x: Tensor) -> Tensor | bool:
    size = x.shape[2]
    if size <= newton.FEW_VARIABLES or not METHODS["lbfgs"].fits(system, x.shape[1] // DEGREE):
        return True
    if size > _SOME_VARIABLES:
        return False
    rates = response(system.field, x, 0) * system.field.diffusion_diagonal(x)
    return rates.amax((1, 2)) > _STIFF**2 * rates.flatten(1).median(1).values


def descend(system: System, x: Tensor, slack: Tensor, stalled: Tensor, optimizer: str) -> tuple[Descent, Tensor]:
    """Minimise on one mesh. `stalled` (B,) marks the paths that `auto` has given to Newton, and comes back updated."""
    elements = x.shape[1] // DEGREE
    result = Descent(x.clone(), torch.full_like(slack, torch.inf), slack < 0)

    def run(method: Method, chosen: Tensor) -> None:
        def work(rows: Tensor) -> None:
            if deadline.expired():
                return
            part = heavy(method.minimise)(system[rows], result.x[rows], slack[rows])
            result.x[rows], result.remainder[rows], result.settled[rows] = part.x, part.remainder, part.settled

        if len(rows := chosen.nonzero()[:, 0]):
            in_chunks(rows, chunk_bytes(system.device) // method.bytes_per_path(system, elements), work)

    size, many = x.shape[2], optimizer == "auto" and x.shape[2] > _MANY_VARIABLES and not system.has_jumps
    if many and _SUBSPACE.fits(system, elements):
        for turn, iterations in enumerate(_LBFGS_TURNS):
            run(_lbfgs(iterations), ~result.settled if turn else ~stalled)
            stalled = stalled | ~result.settled
            run(_SUBSPACE, ~result.settled)
        run(METHODS["newton"], ~result.settled & _newton_fits(system, elements))
        return result, stalled
    if optimizer != "auto" or not _newton_fits(system, elements):
        run(METHODS["lbfgs" if optimizer == "auto" else optimizer], torch.ones_like(stalled))
        return result, stalled
    # A step of Newton costs more with many variables, and one of L-BFGS with many elements.
    patient, iterations = size > _PATIENT_VARIABLES, min(size**2 // 2, _LBFGS_ALONE)
    stalled = stalled & (not patient) | (deadline.expired() or _needs_newton(system, x))
    if system.device.type == "cuda" and not patient and len(x) * elements * size**3 < _MOST_OPERATIONS:
        stalled = stalled | stalled.any()  # a small batch costs a GPU its launches, which Newton's paths pay anyway
    run(_lbfgs(iterations) if patient else _lbfgs(iterations // max(1, elements // 32), thrifty=True), ~stalled)
    stalled = stalled | ~result.settled
    run(METHODS["newton"], stalled)
    return result, stalled
