"""The field of any torch function, with derivatives by autograd."""

import torch
from torch import Tensor

from torchscape.errors import InputError
from torchscape.kernels.field import Field
from torchscape.model.hamiltonian import hamiltonian_at
from torchscape.model.model import Model


def slope(total: Tensor, x: Tensor, *, keep_graph: bool = False) -> Tensor:
    """The gradient of a sum over points, which is each point's own gradient because points are independent."""
    if not total.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(total, x, retain_graph=True, create_graph=keep_graph, materialize_grads=True)[0]


def _rows(vector: Tensor, x: Tensor) -> Tensor:
    return torch.stack([slope(entry.sum(), x) for entry in vector.unbind(-1)], -2)


class AutogradField(Field):
    def __init__(self, model: Model, device: torch.device) -> None:
        super().__init__(model, device)
        with torch.enable_grad():
            probe = torch.lerp(self.low, self.high, 0.37).requires_grad_()
            rate = model.drift(probe)
            if not rate.requires_grad and not torch.allclose(rate, self.drift(self.low), equal_nan=True):
                raise InputError(
                    "The drift is not differentiable: its result has lost the link to x. Compute it with torch "
                    "operations only, without .detach(), .item(), NumPy or torch.tensor([...])."
                )

    @torch.no_grad()
    def drift(self, x: Tensor) -> Tensor:
        return self.model.drift(x).clone()  # the caller may write to it, and f(x) = x returns its input

    @torch.enable_grad()
    def jacobian(self, x: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        return _rows(self.model.drift(x), x)

    @torch.no_grad()
    def diffusion(self, x: Tensor) -> Tensor:
        return self.model.diffusion_diagonal(x) if self.model.diagonal_noise else self.model.diffusion(x)

    @torch.enable_grad()
    def force(self, x: Tensor, p: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        return slope(hamiltonian_at(self.model, x, p).sum(), x)

    @torch.enable_grad()
    def curvature(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        x, p = x.detach().requires_grad_(), p.detach().requires_grad_()
        force = slope(hamiltonian_at(self.model, x, p).sum(), x, keep_graph=True)
        if not force.requires_grad:
            return x.new_zeros((*x.shape, self.size)), x.new_zeros((*x.shape, self.size))
        rows = [
            torch.autograd.grad(entry.sum(), (p, x), retain_graph=True, materialize_grads=True)
            for entry in force.unbind(-1)
        ]
        return torch.stack([row[0] for row in rows], -1), torch.stack([row[1] for row in rows], -1)
