"""Why a path did not converge, and what to try."""

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.mesh import Mesh
from torchscape.action.outcome import Outcome
from torchscape.action.results import Solver
from torchscape.action.system import System
from torchscape.kernels.field import Field

_SINGULAR = 1e-7
_OUTSIDE = 2e-3  # of a species' highest value on the path


def leaves_domain(field: Field, x: Tensor, times: float = 1.0) -> Tensor:
    """Which of the paths (B, K, N) take a concentration below zero, although neither end does."""
    species = field.model.expand(x).nan_to_num(0)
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
    return f"{deadline.cause()} stopped the work. Run it again with more time"


def too_small(value: float, error: float) -> str:
    if error < value:
        return (
            f"It is too small to resolve beside the speed of the flow: rounding leaves a relative error of about "
            f"{error / value:.1g}. Try a looser --tolerance."
        )
    return f"It is too small to resolve beside the speed of the flow. It lies between 0 and about {value + error:.1g}."


def flag_unresolved(outcome: Outcome, tolerance: float, positive: Tensor | bool = True) -> None:
    """A goal that is known to be `positive`, as every barrier is, has not converged if it was settled as zero."""
    for goal in (outcome.converged & positive & ~(outcome.error <= tolerance * outcome.value)).nonzero()[:, 0].tolist():
        outcome.converged[goal] = False
        outcome.reasons[goal] = too_small(float(outcome.value[goal]), float(outcome.error[goal]))


def diagnose(
    system: System, mesh: Mesh, solver: Solver, converged: Tensor, error: Tensor, remainder: Tensor, value: Tensor
) -> list[str]:
    """A reason for each path, empty for those that converged."""
    reasons = [""] * len(converged)
    rows = (~converged).nonzero()[:, 0]
    if not len(rows):
        return reasons
    singular = meets_singular_noise(system[rows], mesh.x[rows])
    columns = rows, singular, (remainder >= error / 2)[rows], (error / value)[rows]
    for row, is_singular, stalled, relative in zip(*(column.tolist() for column in columns), strict=True):
        reached = f"The relative error is about {relative:.1g}" if relative < 1 else "The error is not known"
        if deadline.expired():
            cause = stopped()
        elif is_singular:
            cause = "the noise vanishes in some direction on the path, as at an extinct state. Try --noise additive"
        elif stalled and solver.optimizer in ("lbfgs", "adam"):
            cause = f"{solver.optimizer} stalled, as it does on stiff or rotating models. Try --optimizer auto"
        elif stalled:
            cause = (
                "the optimiser stalled, as it can on a kink or a very stiff drift. "
                "Try more --starts, or a looser --tolerance"
            )
        elif 2 * mesh.elements > solver.max_elements:
            cause = (
                f"{mesh.elements} elements do not resolve the path, as with fast rotation or a jump in the drift. "
                "Try a larger --max-elements, or a looser --tolerance"
            )
        else:
            cause = f"a mesh finer than {mesh.elements} elements does not fit this optimiser. Try a looser --tolerance"
        reasons[row] = f"{reached}: {cause}."
    return reasons
