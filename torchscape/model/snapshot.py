"""Equations that stand in for a large torch model, whose Jacobian autograd gives only densely, in N passes."""

import torch

from torchscape.errors import InputError
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.model.ode import parts_of

_MOST_BY_AUTOGRAD = 500  # variables


def snapshot(model: Model) -> Model:
    """The drift and noise as they are now, where they can be traced. Any other model comes back as it is."""
    if model.equations or model.size <= _MOST_BY_AUTOGRAD or not model.diagonal_noise:
        return model
    with torch.no_grad():
        noise = model.diffusion_diagonal(model.bounds.mean(1)) if model.constant_noise else model.diffusion_diagonal
    try:
        equations = parts_of(lambda _, x: model.drift(x), model.bounds, noise, (), 0.0).drift
    except InputError:
        return model
    if not isinstance(equations, Equations):
        return model
    return Model(equations, model.bounds).replaced(
        **model.fields("variables", "nonnegative", "periodic", "noise", "initial")
    )
