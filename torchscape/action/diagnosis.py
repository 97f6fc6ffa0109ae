"""Why a path did not converge, and what to try."""

import math
from enum import Enum

import torch
from torch import Tensor

from torchscape.action.mesh import Mesh
from torchscape.action.results import Solver
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.kernels.field import Field

_SINGULAR = 1e-7
_OUTSIDE = 2e-3  # of a species' highest value on the path
UPPER_BOUND = "The value is an upper bound: the action of the best path that was found."


class Cause(Enum):
    """What kept a path from converging, and the remedy."""

    STOPPED = "{limit} stopped the work", "Run it again with more time"
    NO_PATH = (
        "no path with a finite action was found, as the drift is undefined or the diffusion matrix is singular on "
        "every route tried",
        "Check both between the two ends. For a reaction network, try --noise additive",
    )
    SINGULAR_NOISE = "the noise vanishes in some direction on the path, as at an extinct state", "Try --noise additive"
    UNREACHABLE = (
        "the noise cannot reach it, since the action grows without bound as that on the other variables is taken away",
        "Give noise to a variable that drives the ones that must change",
    )
    BELOW_ZERO = "no path stays above zero", "Check the rates at which each species is made"
    UNSETTLED_LIMIT = "it is the limit of nearby problems, whose actions have not settled", "Try a looser --tolerance"
    TOO_SMALL = "it is too small to resolve beside the speed of the flow", "Try a looser --tolerance"
    FIRST_ORDER = "{optimizer} stalled, as it does on stiff or rotating models", "Try --optimizer auto"
    STALLED = (
        "the optimiser stalled, as it can on a kink or a very stiff drift",
        "Try more --starts, or a looser --tolerance",
    )
    COARSE_MESH = (
        "{elements} elements do not resolve the path, as with fast rotation or a jump in the drift",
        "Try a larger --max-elements, or a looser --tolerance",
    )
    LARGE_MESH = "a mesh finer than {elements} elements does not fit this optimiser", "Try a looser --tolerance"
    LOST_ROUTE = (
        "the search found a cheaper route than any that was solved",
        "Try another --seed, or a higher --max-elements",
    )

    def __init__(self, account: str, remedy: str) -> None:
        self.account, self.remedy = account, remedy

    def words(self, **details: object) -> str:
        return f"{self.account.format(limit=deadline.cause(), **details)}. {self.remedy}"

    def reason(self, relative: float = math.inf, **details: object) -> str:
        reached = f"The relative error is about {relative:.1g}" if 0 <= relative < 1 else "The error is not known"
        return f"{reached}: {self.words(**details)}."


def leaves_domain(field: Field, x: Tensor, times: float = 1.0) -> Tensor:
    """Which of the paths (B, K, N) take a concentration below zero, although neither end does."""
    species = field.species(x).nan_to_num(0)
    height = species.abs().amax(1)
    height = height.maximum(1e-3 * height.amax(1, keepdim=True))
    ends = species[:, [0, -1]].amin(1)
    return ((-species.amin(1) > times * _OUTSIDE * height) & (ends > -_OUTSIDE * height)).any(1)


def meets_singular_noise(system: System, x: Tensor) -> Tensor:
    field = system.field
    if field.model.constant_noise:
        return torch.zeros(len(x), dtype=torch.bool, device=x.device)
    # The largest variance along the path sets each variable's scale.
    diffusion = field.diffusion(x)
    variance = diffusion if field.model.diagonal_noise else diffusion.diagonal(dim1=-2, dim2=-1)
    spread = system.metric(x).entries() * variance.amax(1, keepdim=True)
    return ~(spread < 1 / _SINGULAR).flatten(1).all(1)


def stopped() -> str:
    return Cause.STOPPED.words()


def diagnose(
    system: System, mesh: Mesh, solver: Solver, error: Tensor, remainder: Tensor, rounding: Tensor, value: Tensor
) -> list[str]:
    """A reason for each of these unconverged paths."""
    reasons = []
    columns = meets_singular_noise(system, mesh.x), remainder >= error / 2, rounding >= error / 2, error / value
    for singular, stalled, rounded, relative in zip(*(column.tolist() for column in columns), strict=True):
        if rounded:
            cause = Cause.TOO_SMALL
        elif deadline.expired():
            cause = Cause.STOPPED
        elif singular:
            cause = Cause.SINGULAR_NOISE
        elif stalled:
            cause = Cause.FIRST_ORDER if solver.optimizer in ("lbfgs", "adam") else Cause.STALLED
        else:
            cause = Cause.COARSE_MESH if 2 * mesh.elements > solver.max_elements else Cause.LARGE_MESH
        reasons.append(f"{cause.reason(relative, optimizer=solver.optimizer, elements=mesh.elements)} {UPPER_BOUND}")
    return reasons
