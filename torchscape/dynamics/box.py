"""The search box: what is inside it, what is admissible, and how finely each variable must be resolved.

The search is many short steps that each depend on the last, so it runs on the CPU whatever the field's device.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.dynamics.flow import Flow
from torchscape.dynamics.jacobians import DenseJacobians, Jacobians, SparseJacobians
from torchscape.dynamics.poles import pole_guards
from torchscape.expressions.numbers import Numeric
from torchscape.kernels.equation_field import EquationField
from torchscape.kernels.field import Field
from torchscape.kernels.select import backend, field_like

# Dense Jacobians are formed in batches of at most this many entries.
MATRIX_ENTRIES = 2**22
LEAST_TRACE = 1e-280
_MOST_GUARDED, _MOST_DENSE = 500, 250  # variables


class Box:
    """`low`, `high` and `scale` are those of the field, which may be a window on the `whole` box.

    For a batch of sets they are (M, N), and points are (..., M, N), with each row in its own item.
    """

    def __init__(self, field: Field, whole: Field | None = None) -> None:
        self.model, self.size = field.model, field.size
        self._field = field_like(field, self.model, CPU) if self.model.equations and field.device != CPU else field
        self.owner = self._field.owner
        self.low, self.high, self.scale, self.period = (
            v.cpu() for v in (field.low, field.high, field.scale, field.period)
        )
        self._limits = (whole.low.cpu(), whole.high.cpu()) if whole else (self.low, self.high)
        self.slabs = self.low.new_empty((0, 2, self.size))  # that no step may span: see `slabs_between`
        self.angles, self.periodic = self.period > 0, bool(self.model.periodic)
        self.nonnegative = self.model.nonnegative and not self.periodic
        self.origin = torch.zeros_like(self.low).clamp(self.low, self.high)
        # Concentrations matter down to tiny values; other variables only pass through zero.
        self.floor = self.scale * torch.where(
            self.angles, 0.2, self.scale.new_tensor(1e-6 if self.nonnegative else 1e-2)
        )
        self.traces = torch.zeros_like(self.angles)  # the variables that `resolve` has chosen
        self.sparse = self.size > _MOST_DENSE and self.flow.sparse
        self.batch = max(1, MATRIX_ENTRIES // (self.size * (16 if self.sparse else self.size)))

    def __getitem__(self, rows: Tensor | slice) -> Box:
        return self if self.owner is None else Box(self._field[rows])

    @cached_property
    def identity(self) -> Tensor:
        return torch.eye(self.size, dtype=torch.float64, device=CPU)

    @cached_property
    def flow(self) -> Flow:
        if isinstance(self._field, EquationField) and self.model.equations and backend(CPU) == "llvm":
            return Flow(self.size, self.model.equations, self._field.parameters.numpy())
        return Flow(self.size, (self.drift, self.jacobian))

    @cached_property
    def guards(self) -> Numeric | None:
        model = self.model
        if model.initial is None or model.equations is None or self.size > _MOST_GUARDED or self.owner is not None:
            return None
        spread = np.random.default_rng(0).uniform(size=(2, 128, self.size))
        x = self.low.numpy() + 3 * spread[0] * spread[1] ** 2 * self.scale.numpy()
        guards = pole_guards(model.equations.drift, model.parameters.values(), model.initial.cpu().numpy(), x)
        return Numeric(guards, model.parameters.values()) if guards else None

    def magnitude(self, x: Tensor) -> Tensor:
        """The size of each coordinate, against which errors count."""
        size = (x - self.origin).abs_()
        return (size.masked_fill_(self.angles, 0) if self.periodic else size).add_(self.floor)

    def resolution(self, x: Tensor) -> Tensor:
        """The same, but with no floor for the traces."""
        return torch.where(self.traces, x.abs() + LEAST_TRACE, self.magnitude(x))

    def resolve(self, loop: Tensor) -> bool:
        """Make traces of the variables that a loop (K, N) takes to nearly nothing and back. True if any is new.

        The time that one needs to grow again depends on its logarithm, so it is followed however small it gets.
        """
        least, most = loop.abs().aminmax(dim=0)
        dips = (least < 1e-3 * self.floor) & (least < 1e-4 * most) & (loop.sign().diff(dim=0) == 0).all(0)
        dips &= ~self.traces & ~self.angles & (most > self.floor)
        if dips.any():  # and only those that nothing makes while they are gone can linger there
            deepest = loop[loop.abs().argmin(0)[dips]]
            own = self.identity[dips].bool()
            made, usual = self.drift(deepest.masked_fill(own, 0))[own], self.drift(loop).abs().amax(0)[dips]
            dips[dips.clone()] = made.abs() < 1e-3 * usual * (self.floor / most)[dips]
        self.traces |= dips
        return bool(dips.any())

    def length(self, step: Tensor) -> Tensor:
        """The largest component of each step, in box widths."""
        return (step / self.scale).abs_().amax(-1)

    def turns(self, step: Tensor) -> Tensor:
        """The whole turns of the angles that are nearest to each step."""
        return (step / self.scale).round_().mul_(self.period) if self.periodic else torch.zeros_like(step)

    def offset(self, x: Tensor, origin: Tensor) -> Tensor:
        """x - origin, the short way round."""
        step = x - origin
        return step - self.turns(step) if self.periodic else step

    def embedded(self, x: Tensor, unit: Tensor) -> Tensor:
        """Points in units, with each angle laid on a circle, so that plain distances between them hold."""
        if not self.periodic:
            return x / unit
        phase = 2 * math.pi * (x / self.scale)[..., self.angles]
        radius = (self.period / unit)[self.angles] / (2 * math.pi)
        return torch.cat([(x / unit)[..., ~self.angles], radius * phase.cos(), radius * phase.sin()], -1)

    def excess(self, x: Tensor) -> Tensor:
        """How many widths each point lies outside the whole box; negative inside."""
        low, high = self._limits
        beyond = torch.maximum(low - x, x - high) / (high - low)
        return (beyond.masked_fill_(self.angles, -0.5) if self.periodic else beyond).amax(-1)

    def contains(self, x: Tensor) -> Tensor:
        return self.excess(x) <= 1e-9

    def on_face(self, x: Tensor) -> bool:
        """Whether some concentration vanishes at a point."""
        return self.nonnegative and bool((x < 1e-3 * self.floor).any())

    def silent(self, x: Tensor, usual: Tensor) -> Tensor:
        """Which variables have next to no noise at a point, beside what they have at another."""
        here, there = self._field.diffusion_diagonal(torch.stack([x, usual]).to(self._field.device)).cpu()
        return here < 1e-9 * there

    def beyond_pole(self, x: Tensor) -> Tensor:
        if self.guards is None:
            return x.new_zeros(x.shape[:-1], dtype=torch.bool)
        return torch.from_numpy(self.guards(x.reshape(-1, self.size).numpy()) < 0).any(1).view(x.shape[:-1])

    def admits(self, x: Tensor) -> Tensor:
        """Whether no concentration is negative beyond rounding, and no pole parts a point from the initial values."""
        allowed = x.isfinite().all(-1) & ~self.beyond_pole(x)
        if not self.nonnegative:
            return allowed
        species, shifted = self._by_row(self._field.species, torch.stack([x, x * (1 + 1e-11)]))
        return allowed & (species >= -(shifted - species).abs()).all(-1)

    def drift(self, x: Tensor) -> Tensor:
        """f, where a concentration that a step took below zero counts as zero."""
        return self._by_row(self._field.drift, (x.clamp_min(0) if self.nonnegative else x).to(self._field.device)).cpu()

    def _by_row(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return function(x) if self.owner is None or x.ndim == 2 else function(x[..., None, :])[..., 0, :]

    def jacobians(self, x: Tensor) -> Jacobians:
        """Those at the points (M, N), in the form that suits the model's size."""
        if not self.sparse:
            return DenseJacobians(self.jacobian(x), self.scale)
        x = x.clamp_min(0) if self.nonnegative else x
        found = SparseJacobians(self.flow.sparse_jacobians(x.numpy()), self.scale)
        if not found.finite().all():
            inward = self.flow.sparse_jacobians(torch.lerp(x, self.low + 0.618 * self.scale, 1e-14).numpy())
            for matrix, other in zip(found.matrices, inward, strict=True):
                matrix.data = np.where(np.isfinite(matrix.data), matrix.data, other.data)
        return found

    def jacobian(self, x: Tensor) -> Tensor:
        """The Jacobian, taken a little further into the box where it is not finite, as for sqrt(x) at 0."""
        x, field = (x.clamp_min(0) if self.nonnegative else x).to(self._field.device), self._field
        jacobian = field.jacobian(x)
        if not jacobian.sum().isfinite():
            inward = field.jacobian(torch.lerp(x, field.low + 0.618 * field.scale, 1e-14))
            jacobian = torch.where(jacobian.isfinite(), jacobian, inward)
        return jacobian.cpu()

    def distances(self, a: Tensor, b: Tensor, unit: Tensor | None = None) -> Tensor:
        """All distances, by default in box widths, without the shortcut through products that loses the small ones."""
        a, b = (self.embedded(x, self.scale if unit is None else unit) for x in (a, b))
        return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")

    def clearance(self, x: Tensor, roots: Tensor) -> Tensor:
        """The distance in box widths from each of the points (M, N) to the nearest root but itself, at most 1."""
        apart = self.distances(x, roots)
        return apart.masked_fill(apart == 0, 1).amin(1).clamp_max(1)
