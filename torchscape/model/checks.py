"""What sampling a model's box shows: faults that make it unusable, and whether its equations end at zero."""

import math

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.common.text import listed
from torchscape.errors import InputError
from torchscape.expressions.graph import ZERO, Expr, ordered
from torchscape.expressions.numbers import Numeric
from torchscape.model.model import Model

_POINTS = 256
_MOST_PROBED = 200  # variables, each of which is taken below zero in turn
_DENSE_ENTRIES = 2**22  # numbers held at once when full matrices are tested
_ROUNDING = 1e-10  # how far below zero rounding may take an eigenvalue of D, scaled to a unit diagonal


def check_model(model: Model) -> None:
    """Raise InputError if the drift is not finite, or D not positive semi-definite, inside the box.

    The edge of the box is not tested: noise from reactions vanishes at an extinct state. An estimated box may
    reach beyond where the equations hold, which is no fault of the file.
    """
    with torch.no_grad():
        x = sample(model)
        drift = _values(model, list(model.equations.drift), x) if model.equations else model.drift(x)
        _check_finite(model, x, drift, "drift")
        _check_diffusion(model, x)
        if model.has_curl and not model.equations:
            x = x[: max(2, _DENSE_ENTRIES // model.size**2)]
            curl = model.curl(x)
            _check_finite(model, x, curl.sum(-1), "curl")
            if (curl + curl.mT).abs().max() > 1e-6 * curl.abs().max():
                raise InputError("The curl Q is not antisymmetric. Give a matrix with Q[j, i] = -Q[i, j].")


def check_autonomous(model: Model) -> None:
    """Refuse a model whose clock runs, for work that needs equations that stay the same."""
    if model.clock:
        raise InputError(
            f"{model.name} depends on time, and a landscape needs equations that stay the same. Use `torchscape fates` "
            "to follow it through time, or --at-time T to freeze it. In Python: fates, or the model's at_time."
        )


def _values(model: Model, roots: list[Expr], x: Tensor) -> Tensor:
    return torch.from_numpy(Numeric(roots, model.parameters.values())(x.numpy()))


def sample(model: Model) -> Tensor:
    """Points of the box at which no species is negative. Of an estimated box, those with a finite drift."""
    generator = torch.Generator(CPU).manual_seed(0)
    count = max(16, min(_POINTS, 2**17 // model.size))
    steps = torch.rand((count, model.size), generator=generator, dtype=torch.float64, device=CPU)
    x = torch.lerp(model.bounds[:, 0], model.bounds[:, 1], steps)
    if not model.equations:
        return x
    anchor = model.bounds[:, 0] if model.initial is None else model.initial
    species = list((model.equations.species or {}).values()) if model.nonnegative else []
    drift = list(model.equations.drift) if model.estimated_box else []
    values = Numeric([*species, *drift], model.parameters.values())
    # Conservation laws leave only a corner of the box in which every species is positive.
    for _ in range(24):
        found = torch.from_numpy(values(x.numpy()))
        usable = ~(found[:, : len(species)] < 0).any(-1) & found[:, len(species) :].isfinite().all(-1)
        if usable.all():
            break
        x = torch.where(usable[:, None], x, torch.lerp(anchor, x, 0.5))
    return x[usable] if usable.any() else anchor[None]


def _where(model: Model, point: Tensor) -> str:
    return listed([f"{name} = {value:.4g}" for name, value in zip(model.variables, point.tolist(), strict=True)], 6)


def _check_finite(model: Model, x: Tensor, values: Tensor, what: str) -> None:
    faults = (~values.isfinite()).nonzero()
    if len(faults):
        point, row = faults[0].tolist()
        raise InputError(
            f"The {what} of {model.variables[row]} is {'NaN' if math.isnan(values[point, row]) else 'infinite'} at "
            f"{_where(model, x[point])}. Look for a division by zero, an overflow, or a root, power or logarithm of a "
            "negative number. Mend the equation or its parameters, or narrow the variables' ranges to where it holds."
        )


def _check_diffusion(model: Model, x: Tensor) -> None:
    x = x[:1] if model.constant_noise else x
    if model.equations:
        diagonal = _values(model, [model.equations.diffusion.get((i, i), ZERO) for i in range(model.size)], x)
    else:
        x = x if model.diagonal_noise else x[: max(2, _DENSE_ENTRIES // model.size**2)]
        diagonal = model.diffusion_diagonal(x)
    _check_finite(model, x, diagonal, "diffusion")
    if model.noise in ("reactions", "jumps"):  # it has full rank once conserved quantities are removed
        return
    if (diagonal < 0).any():
        point, row = (diagonal < 0).nonzero()[0].tolist()
        raise InputError(
            f"The diffusion matrix is not positive semi-definite: its entry for {model.variables[row]} is "
            f"{diagonal[point, row]:.4g}{_place(model, x[point])}. An entry is a variance, so it cannot be negative: "
            "mend the diffusion, or narrow the range."
        )
    if not diagonal.any():
        raise InputError("The diffusion matrix is zero, so nothing can leave a state. Give some variable noise.")
    if not model.diagonal_noise and model.noise != "additive":
        _check_full_diffusion(model, x[: max(2, _DENSE_ENTRIES // model.size**2)])


def _place(model: Model, point: Tensor) -> str:
    return "" if model.constant_noise else f" at {_where(model, point)}"


def _check_full_diffusion(model: Model, x: Tensor) -> None:
    matrix = model.diffusion(x)
    _check_finite(model, x, matrix.sum(-1), "diffusion")
    root = matrix.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=1e-150)
    matrix = matrix / root[..., None] / root[..., None, :]
    if (matrix - matrix.mT).abs().max() > 1e-6:
        raise InputError("The diffusion matrix is not symmetric. Give D = G G^T, not the noise amplitude G.")
    matrix.diagonal(dim1=-2, dim2=-1).add_(_ROUNDING)
    failed = torch.linalg.cholesky_ex(matrix).info > 0
    if failed.any():
        raise InputError(
            f"The diffusion matrix is not positive semi-definite{_place(model, x[failed][0])}. Make the entries off "
            "its diagonal smaller: each needs D_xy^2 <= D_xx * D_yy."
        )


def ends_at_zero(model: Model) -> bool:
    """Whether the variables are concentrations in all but name, and the drift breaks down below zero.

    Every range starts at zero, and the flow does not cross it. Beyond lies a pole or an undefined value, which a path
    or a walker would run into.
    """
    if not model.equations or model.bounds[:, 0].any() or model.size > _MOST_PROBED or model.periodic:
        return False
    drift, size = list(model.equations.drift), model.size
    divisors = [node.args[1] for node in ordered(drift) if node.op == "div"]
    values, inside = Numeric([*drift, *divisors], model.parameters.values()), sample(model)[:8].numpy()
    broken = False
    for depth in (0, 1e-3, 0.03, 0.3, 1):
        moved = np.where(np.eye(size, dtype=bool)[:, None], -depth * model.scale.numpy(), inside)
        found = values(moved.reshape(-1, size)).reshape(size, len(inside), -1)
        if not depth and (found[np.arange(size), :, np.arange(size)] < 0).any():
            return False
        broken |= bool(depth and (np.isnan(found).any() or ((found * values(inside))[..., size:] < 0).any()))
    return broken
