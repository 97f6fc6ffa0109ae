"""A model's drift, noise and derivatives on one device: all that the solvers see of a model.

Derivatives are those of the model's Hamiltonian, which treats constant noise, state-dependent noise and jumps
alike. Points are float64 tensors (..., N) on `device`; no result carries a gradient.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor

from torchscape.common.devices import moved
from torchscape.model.model import Model


class Field(ABC):
    owner: Tensor | None = None  # in a `BatchField`, the parameter set of each item

    def __init__(self, model: Model, device: torch.device) -> None:
        self.model, self.device, self.size = model, device, model.size
        self.boxes, self.period = moved((model.bounds[None], model.period), device)
        self.low, self.high = self.boxes[0].unbind(1)
        self.scale = self.high - self.low

    def __getitem__(self, items: Tensor | slice) -> Self:
        """For some items of a batch. With one parameter set, all items have the same field."""
        return self

    def alone(self, item: int) -> Field:
        """That of one item, with its own model, for points of any shape."""
        return self

    def species(self, x: Tensor) -> Tensor:
        """The model's `expand`."""
        return self.model.expand(x)

    @abstractmethod
    def drift(self, x: Tensor) -> Tensor:
        """f, as (..., N)."""

    @abstractmethod
    def jacobian(self, x: Tensor) -> Tensor:
        """d f_i / d x_j, as (..., N, N)."""

    def scaled_jacobian(self, x: Tensor) -> Tensor:
        """At points (B, N), with each variable measured by its range."""
        return self.jacobian(x) * self.scale[..., None, :] / self.scale[..., None]

    @abstractmethod
    def diffusion(self, x: Tensor) -> Tensor:
        """D, as (..., N) diagonals if `model.diagonal_noise` and as (..., N, N) otherwise."""

    def dense_diffusion(self, x: Tensor) -> Tensor:
        """D, always as (..., N, N)."""
        diffusion = self.diffusion(x)
        return torch.diag_embed(diffusion) if self.model.diagonal_noise else diffusion

    def diffusion_diagonal(self, x: Tensor) -> Tensor:
        diffusion = self.diffusion(x)
        return diffusion if self.model.diagonal_noise else diffusion.diagonal(dim1=-2, dim2=-1)

    def jumps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Under the master equation: the rate of each jump (..., R), and what it changes (..., R, N)."""
        raise TypeError(f"{self.model.name} has no jumps.")

    @abstractmethod
    def force(self, x: Tensor, p: Tensor) -> Tensor:
        """d H / d x, as (..., N). With constant noise this is J^T p."""

    @abstractmethod
    def curvature(self, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """d2 H / d p_i d x_j and d2 H / d x_i d x_j, each (..., N, N)."""
