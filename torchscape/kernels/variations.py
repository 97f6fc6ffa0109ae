"""How a model's functions change with its parameters: tensors that are zero, and carry those gradients.

Added to a solved value, one gives it the derivative that theory says it has, and no solver is differentiated.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.expressions.calculus import gradient, jacobian
from torchscape.expressions.graph import PARAMETERS, VARIABLES, Expr, slot, substitute, total, variable
from torchscape.expressions.numbers import Numeric
from torchscape.kernels.autograd_field import slope
from torchscape.model.equations import Equations
from torchscape.model.hamiltonian import MOMENTA, hamiltonian, hamiltonian_at
from torchscape.model.model import Model


class Variations:
    """Points are (M, N). The gradients reach a module's weights, or the `values` (P,) of the parameters."""

    def __init__(self, model: Model, values: Tensor | None = None) -> None:
        self.model, self._values = model, values
        if values is None and (tensors := model.weights | model.tensors):
            own = (
                torch.as_tensor(tensors.get(n, v), dtype=torch.float64, device=CPU) for n, v in model.parameters.items()
            )
            self._values = torch.stack([value.reshape(()) for value in own])

    @functools.cached_property
    def tracked(self) -> bool:
        """Whether there are any gradients to carry."""
        if self.model.equations or not torch.is_grad_enabled():
            return self._values is not None and torch.is_grad_enabled()
        return self.hamiltonian(*self.model.bounds.mean(1).expand(2, 1, -1)).requires_grad

    def hamiltonian(self, x: Tensor, p: Tensor) -> Tensor:
        if self.model.equations:
            return self._of_graph("hamiltonian", torch.cat([x, p], 1))[:, 0]
        return _change(hamiltonian_at(self.model, x, p))

    def drift(self, x: Tensor) -> Tensor:
        return self._of_graph("drift", x) if self.model.equations else _change(self.model.drift(x))

    def linearised(self, x: Tensor, on_jacobian: Tensor, on_diffusion: Tensor) -> Tensor:
        """(M,): that of the entries of J and D, summed with weights (M, N, N). It also follows a change of x."""
        if equations := self.model.equations:
            slopes, noise = (torch.tensor([*each], device=x.device).view(-1, 2).T for each in _places(equations))
            on_diffusion = on_diffusion + on_diffusion.mT - on_diffusion.diagonal(dim1=1, dim2=2).diag_embed()
            weights = torch.cat([on_jacobian[:, slopes[0], slopes[1]], on_diffusion[:, noise[0], noise[1]]], 1)
            return (self._of_graph("linearised", x) * weights).sum(1)
        x = x if x.requires_grad else x.clone().requires_grad_()
        rows = torch.stack([slope(rate.sum(), x, keep_graph=True) for rate in self.model.drift(x).unbind(1)], 1)
        return _change((rows * on_jacobian + self.model.diffusion(x) * on_diffusion).sum((1, 2)))

    def _of_graph(self, task: str, inputs: Tensor) -> Tensor:
        return _Graph.apply(inputs, self._values, (self.model.equations, task))


def _change(value: Tensor) -> Tensor:
    return value - value.detach()


@functools.lru_cache(maxsize=4)
def _places(equations: Equations) -> tuple[dict[tuple[int, int], Expr], dict[tuple[int, int], Expr]]:
    return jacobian(equations.drift), equations.diffusion


@functools.lru_cache(maxsize=8)
def _roots(equations: Equations, task: str) -> list[Expr]:
    size = len(equations.drift)
    if task == "hamiltonian":
        return substitute([hamiltonian(equations)], {slot(MOMENTA, i): variable(size + i) for i in range(size)})
    return [*equations.drift] if task == "drift" else [entry for part in _places(equations) for entry in part.values()]


@functools.lru_cache(maxsize=8)
def _pulled_back(equations: Equations, task: str, width: int, group: str) -> dict[int, Expr]:
    """The derivatives of the roots, summed with weights that follow the `width` inputs."""
    slopes = gradient(total(root * variable(width + k) for k, root in enumerate(_roots(equations, task))), group)
    return {position: entry for position, entry in slopes.items() if group == PARAMETERS or position < width}


class _Graph(torch.autograd.Function):
    """With our own derivatives, since those of autograd are NaN on a branch that is not taken."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, values: Tensor, key: tuple[Equations, str]) -> Tensor:
        context.given = inputs.detach(), values.detach(), key
        return inputs.new_zeros((len(inputs), len(_roots(*key))))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        inputs, values, (equations, task) = context.given
        rows, found = weights.any(1), list[Tensor | None]()
        at = torch.cat([inputs, weights], 1)[rows].cpu().numpy()
        for needed, group, like in zip(
            context.needs_input_grad, (VARIABLES, PARAMETERS), (inputs, values), strict=False
        ):
            slopes = _pulled_back(equations, task, inputs.shape[1], group) if needed else {}
            terms = like.new_zeros((len(at), like.shape[-1]))
            terms[:, list(slopes)] = like.new_tensor(Numeric([*slopes.values()], values.tolist())(at))
            each = terms.sum(0) if group == PARAMETERS else torch.zeros_like(like).index_put_((rows,), terms)
            found.append(each if needed else None)
        return *found, None
