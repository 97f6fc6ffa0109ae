"""The action in coordinates where x'^2 + c x^2 is the identity, for the first-order optimisers.

In them the number of iterations depends on neither the mesh nor the number of variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.action.functional import evaluate, sample
from torchscape.action.mesh import DEGREE, LOBATTO_WEIGHTS, WORKING_POINTS, assemble, gauss_rule
from torchscape.action.system import System
from torchscape.common.devices import eigh

# Rotation and correlated noise make some directions softer than the preconditioner knows.
_SAFETY = 30
_SINGLE_PRECISION_RANGE = 1e6


@dataclass(frozen=True)
class Whitened:
    """A function of y (B, free nodes * N), which is zero at the paths `origin`.

    Only the move from there is held, so in units of ordinary size single precision is enough for it.
    """

    evaluate: Callable[[System, Tensor], tuple[Tensor, Tensor]]  # the action and its gradient by the nodes
    system: System
    origin: Tensor  # (B, nodes, N)
    modes: Tensor  # (B, nodes, free nodes)
    gain: Tensor  # (B, free nodes, N)
    softness: Tensor  # (B, free nodes * N) the fall that a unit of squared slope could hide in each direction

    @classmethod
    def of(
        cls,
        evaluate: Callable[[System, Tensor], tuple[Tensor, Tensor]],
        system: System,
        x: Tensor,
        stiffness: Tensor,
        mass: Tensor,
    ) -> Whitened:
        """`stiffness` (B, nodes, nodes) integrates x'^2, and `mass` (B, nodes) integrates x^2."""
        root = mass[:, 1:-1].rsqrt()
        scaled = (stiffness[:, 1:-1, 1:-1] * root[:, :, None] * root[:, None, :]).nan_to_num(0, 0, 0)
        frequencies, modes = eigh(scaled)
        frequencies = frequencies.clamp_min(0)[..., None]
        slowest = (torch.pi / mass.sum(1))[:, None, None].square()
        inertia, spring = _coefficients(system, x)
        curvature = inertia * (frequencies + slowest) + spring
        softness = (curvature / (inertia * (frequencies + slowest))).flatten(1) * (_SAFETY / 2)
        modes = torch.nn.functional.pad(modes * root[:, :, None], (0, 0, 1, 1))
        gain = curvature.rsqrt()
        sizes = torch.cat(
            [part.flatten() for part in (gain, gain / system.field.scale[..., None, :], root, softness.sqrt())]
        )
        dtype = torch.float32 if sizes.log().abs().max() < math.log(_SINGLE_PRECISION_RANGE) else x.dtype
        return cls(evaluate, system, x, modes.to(dtype), gain.to(dtype), softness.to(dtype))

    def __getitem__(self, rows: Tensor) -> Whitened:
        tensors = (self.origin, self.modes, self.gain, self.softness)
        return Whitened(self.evaluate, self.system[rows], *(tensor[rows] for tensor in tensors))

    def nodes(self, y: Tensor) -> Tensor:
        return self.origin + self.modes @ (y.view_as(self.gain) * self.gain)

    def whitened(self, slope: Tensor) -> Tensor:
        """A gradient by the nodes as one by y."""
        return (self.modes.mT @ slope.to(self.modes.dtype)).mul_(self.gain).flatten(1)

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        action, slope = self.evaluate(self.system, self.nodes(y))
        slope = self.whitened(slope)
        # Zero times the sum is NaN where any part of the slope is undefined.
        return action.add(slope.sum(1), alpha=0), slope.nan_to_num_(0, 0, 0)

    def remainder(self, slope: Tensor) -> Tensor:
        """How much further the action could fall. Stiff models keep this high, so a stall never looks converged."""
        return (slope * self.softness).mul_(slope).sum(1)


def _coefficients(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonals of D^-1 / 2 and of J^T D^-1 J / 2, averaged over each path, as (B, 1, N).

    The second comes from products with fixed random signs, so that no Jacobian is formed.
    """
    at = x[None, :, 1:-1]
    inverse = system.metric(at).entries().expand_as(at)
    signs = torch.randint(2, at.shape[2:], generator=torch.Generator().manual_seed(0), device="cpu") * 2 - 1
    probe = inverse.sqrt() * signs.to(x.device)
    pulled = (system.force(at, probe) - system.force(at, -probe)) / 2
    inertia, spring = (values[0].nan_to_num(0, 0, 0).mean(1, keepdim=True) / 2 for values in (inverse, pulled**2))
    return inertia, spring


def _spectral_action(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
    action, _, slope = evaluate(system, x, slope=True)
    assert slope is not None
    return action, slope


def whiten(system: System, x: Tensor) -> Whitened:
    """The spectral-element action around the paths x."""
    h = sample(system, x).h
    rule = gauss_rule(WORKING_POINTS, x.device)
    element = rule.weighted[:, WORKING_POINTS:] @ rule.basis[WORKING_POINTS:]
    count = x.shape[1]
    index = torch.arange(count, device=x.device).unfold(0, DEGREE + 1, DEGREE)
    places = (index[:, :, None] * count + index[:, None, :]).flatten()
    stiffness = x.new_zeros((len(x), count**2)).index_add_(1, places, (element / h[..., None, None]).flatten(1))
    mass = assemble((h.new_tensor(LOBATTO_WEIGHTS)[:, None, None] * h)[..., None])[..., 0]
    return Whitened.of(_spectral_action, system, x, stiffness.view(-1, count, count), mass)
