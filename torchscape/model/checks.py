"""Faults that make a model unusable, found by sampling its box."""

import math

import torch
from torch import Tensor

from torchscape.arguments import CPU
from torchscape.errors import InputError
from torchscape.model.graph import PARAMETERS, VARIABLES, ZERO, Expr
from torchscape.model.model import Model
from torchscape.model.numbers import evaluate
from torchscape.model.text import listed

_POINTS = 256
_DENSE_ENTRIES = 2**22  # numbers held at once when full matrices are tested
_SINGULAR = 1e-13  # an eigenvalue of D, scaled to a unit diagonal, that rounding cannot tell from zero


def check_model(model: Model) -> None:
    """Raise InputError if the drift is not finite, or D not positive definite, inside the box.

    The edge of the box is not tested: noise from reactions vanishes at an extinct state.
    """
    with torch.no_grad():
        x = _sample(model)
        drift = _values(model, list(model.equations.drift), x) if model.equations else model.drift(x)
        _check_finite(model, x, drift, "drift")
        _check_diffusion(model, x)
        if model.has_curl and not model.equations:
            x = x[: max(2, _DENSE_ENTRIES // model.size**2)]
            curl = model.curl(x)
            _check_finite(model, x, curl.sum(-1), "curl")
            if (curl + curl.mT).abs().max() > 1e-6 * curl.abs().max():
                raise InputError("The curl Q is not antisymmetric. Give a matrix with Q[j, i] = -Q[i, j].")


def _values(model: Model, roots: list[Expr], x: Tensor) -> Tensor:
    inputs = {VARIABLES: x.T.numpy(), PARAMETERS: list(model.parameters.values())}
    return torch.from_numpy(evaluate(roots, inputs, (len(x),)).T)


def _sample(model: Model) -> Tensor:
    generator = torch.Generator(CPU).manual_seed(0)
    count = max(16, min(_POINTS, 2**17 // model.size))
    steps = torch.rand((count, model.size), generator=generator, dtype=torch.float64, device=CPU)
    x = torch.lerp(model.bounds[:, 0], model.bounds[:, 1], steps)
    if not (model.nonnegative and model.equations and model.equations.species):
        return x
    # Conservation laws leave only a corner of the box in which every species is positive.
    species = list(model.equations.species.values())
    outside = torch.ones(count, dtype=torch.bool, device=CPU)
    for _ in range(12):
        outside = (_values(model, species, x) < 0).any(-1)
        if not outside.any():
            break
        x = torch.where(outside[:, None], torch.lerp(model.bounds[:, 0], x, 0.3), x)
    return x[~outside]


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
    if not len(x):
        return
    x = x[:1] if model.constant_noise else x
    if model.equations:
        diagonal = _values(model, [model.equations.diffusion.get((i, i), ZERO) for i in range(model.size)], x)
    else:
        x = x if model.diagonal_noise else x[: max(2, _DENSE_ENTRIES // model.size**2)]
        diagonal = model.diffusion_diagonal(x)
    _check_finite(model, x, diagonal, "diffusion")
    from_reactions = model.noise == "reactions"
    silent = (diagonal == 0).all(0)
    if from_reactions and silent.any():
        names = listed([model.variables[i] for i in silent.nonzero().flatten().tolist()])
        raise InputError(
            f"No reaction with a rate above zero changes {names}, so the diffusion matrix is singular everywhere. "
            "Use --noise additive."
        )
    if not from_reactions and (diagonal <= 0).any():
        point, row = (diagonal <= 0).nonzero()[0].tolist()
        raise InputError(
            f"The diffusion matrix is not positive definite: its entry for {model.variables[row]} is "
            f"{diagonal[point, row]:.4g}{_place(model, x[point])}. Every variable needs noise above zero throughout "
            "its range: mend the diffusion, or narrow the range."
        )
    if not model.diagonal_noise:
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
    matrix.diagonal(dim1=-2, dim2=-1).sub_(_SINGULAR)
    failed = torch.linalg.cholesky_ex(matrix).info > 0
    if model.noise == "reactions" and failed.all():
        raise InputError(
            "The reactions whose rates are above zero do not move the species in every direction, so the diffusion "
            "matrix is singular everywhere. Use --noise additive."
        )
    if model.noise != "reactions" and failed.any():
        raise InputError(
            f"The diffusion matrix is not positive definite{_place(model, x[failed][0])}. Make the entries off its "
            "diagonal smaller: each needs D_xy^2 < D_xx * D_yy."
        )
