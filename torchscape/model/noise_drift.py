"""The drift div(D + Q) that the A-type interpretation adds, as a model of its own."""

import weakref
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.model.equations import Equations
from torchscape.model.model import Model

# Kernels are compiled once for each `Equations` object, so the derived one is kept as long as its source.
_derived: weakref.WeakKeyDictionary[Equations, Equations] = weakref.WeakKeyDictionary()


def noise_drift_model(model: Model) -> Model:
    """A noise-free model whose drift is div(D + Q). A Q that is not declared is taken to be constant."""
    if model.equations:
        if model.equations not in _derived:
            known = replace(model.equations, curl=model.equations.curl or {})
            _derived[model.equations] = Equations(tuple(known.noise_drift()), {})
        return Model(_derived[model.equations], model.bounds).replaced(parameters=model.parameters)

    @torch.enable_grad()
    def divergence(x: Tensor) -> Tensor:
        x = x if x.requires_grad else x.detach().requires_grad_()
        matrix = model.diffusion(x) + (model.curl(x) if model.has_curl else 0)
        if not matrix.requires_grad:
            return 0 * x

        def slope(i: int, j: int) -> Tensor:
            return torch.autograd.grad(matrix[..., i, j].sum(), x, create_graph=True, materialize_grads=True)[0][..., j]

        axes = range(model.size)
        return 0 * x + torch.stack([torch.stack([slope(i, j) for j in axes]).sum(0) for i in axes], -1)

    return Model(divergence, model.bounds, diffusion=0.0)
