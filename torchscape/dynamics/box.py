"""The search box: what is inside it, what is admissible, and how finely each variable must be resolved."""

import torch
from torch import Tensor

from torchscape.kernels.field import Field

# Dense Jacobians are formed in batches of at most this many entries.
MATRIX_ENTRIES = 2**22


class Box:
    def __init__(self, field: Field) -> None:
        self.field, self.size, self.nonnegative = field, field.size, field.model.nonnegative
        self.low, self.high, self.scale = field.low, field.high, field.scale
        self.origin = torch.zeros_like(self.low).clamp(self.low, self.high)
        # Concentrations matter down to tiny values; other variables only pass through zero.
        self.floor = self.scale * (1e-6 if self.nonnegative else 1e-2)
        self.batch = max(1, MATRIX_ENTRIES // self.size**2)
        self.identity = torch.eye(self.size, dtype=torch.float64, device=field.device)

    def magnitude(self, x: Tensor) -> Tensor:
        """The size of each coordinate, against which errors count."""
        return (x - self.origin).abs_().add_(self.floor)

    def length(self, step: Tensor) -> Tensor:
        """The largest component of each step, in box widths."""
        return (step / self.scale).abs_().amax(-1)

    def excess(self, x: Tensor) -> Tensor:
        """How many box widths each point lies outside; negative inside."""
        return (torch.maximum(self.low - x, x - self.high) / self.scale).amax(-1)

    def contains(self, x: Tensor) -> Tensor:
        return self.excess(x) <= 1e-9

    def admits(self, x: Tensor) -> Tensor:
        """Whether no concentration is negative, beyond the rounding of a conservation law."""
        if not self.nonnegative:
            return x.isfinite().all(-1)
        species = self.field.model.expand(x)
        spread = (self.field.model.expand(x * (1 + 1e-11)) - species).abs()
        return (species >= -spread).all(-1)

    def drift(self, x: Tensor) -> Tensor:
        """f, where a concentration that a step took below zero counts as zero."""
        return self.field.drift(x.clamp_min(0) if self.nonnegative else x)

    def jacobian(self, x: Tensor) -> Tensor:
        """The Jacobian, taken a little further into the box where it is not finite, as for sqrt(x) at 0."""
        x = x.clamp_min(0) if self.nonnegative else x
        jacobian = self.field.jacobian(x)
        if not jacobian.sum().isfinite():
            inward = self.field.jacobian(torch.lerp(x, self.low + 0.618 * self.scale, 1e-14))
            jacobian = torch.where(jacobian.isfinite(), jacobian, inward)
        return jacobian


def distances(a: Tensor, b: Tensor) -> Tensor:
    """All Euclidean distances, without the shortcut through products that loses the small ones."""
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def clearance(box: Box, x: Tensor, roots: Tensor) -> Tensor:
    """The distance in box widths from each of the points (M, N) to the nearest root but itself, at most 1."""
    apart = distances(x / box.scale, roots / box.scale)
    return apart.masked_fill(apart == 0, 1).amin(1).clamp_max(1)
