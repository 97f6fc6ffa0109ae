"""Equations that stand in for a large torch model, whose Jacobian autograd gives only densely, in N passes."""

import torch

from torchscape.errors import InputError
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.model.ode import parts_of

_MOST_BY_AUTOGRAD = 500  # variables


def snapshot(model: Model) -> Model:
    """A large model with diagonal noise, `traced`. Any other comes back as it is."""
    return traced(model) if model.size > _MOST_BY_AUTOGRAD and model.diagonal_noise else model


def traced(model: Model) -> Model:
    """The drift and noise as they are now, where they can be traced. Any other model comes back as it is."""
    if model.equations or model.clock:
        return model
    given = model.diffusion_diagonal if model.diagonal_noise else model.diffusion
    with torch.no_grad():
        noise = given(model.bounds.mean(1)) if model.constant_noise else given
    try:
        equations = parts_of(lambda _, x: model.drift(x), model.bounds, noise, (), 0.0).drift
    except InputError:
        return model
    if not isinstance(equations, Equations):
        return model
    same = model.fields("variables", "nonnegative", "periodic", "noise", "initial", "name", "description")
    return Model(equations, model.bounds).replaced(**same, **model.fields("states", "defaults", "notices", "source"))
