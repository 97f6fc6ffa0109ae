"""What a solved mesh says about its own error, and the paths that it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from torchscape.action.functional import checked, gradient, sample
from torchscape.action.mesh import CHECKING_POINTS, DEGREE, Mesh, contract, gauss_rule, node_positions
from torchscape.action.results import Path
from torchscape.action.routes.polylines import response
from torchscape.action.system import System, heavy
from torchscape.action.tolerances import TOLERANCES
from torchscape.dynamics.box import Box
from torchscape.dynamics.skeleton import Cycle
from torchscape.kernels.field import Field

_REST = 1e-6
_MOST_VARIABLES_FOR_EIGENVALUES = 256
_INVERSE_STEPS, _MARGIN = 8, 10


@dataclass(frozen=True)
class Estimate:
    h: Tensor  # (B, E)
    action: Tensor  # (B,) on the finer rule, so an upper bound of the minimum up to that rule's error
    local: Tensor  # (B, E) the error of each element
    tails: Tensor  # (B, 2) what a longer stay near each end would save
    effort: Tensor  # (B,)
    rounding: Tensor  # (B,)

    def __getitem__(self, rows: Tensor) -> "Estimate":
        return Estimate(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def indicated(self) -> Tensor:
        return (self.local.sum(1) + self.tails.sum(1)).nan_to_num(torch.inf, torch.inf)


def _eigenvalues(field: Field, x: Tensor, speed: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the points are at rest, and the eigenvalues at those."""
    jacobian = field.scaled_jacobian(x).nan_to_num(0, 0, 0)
    resting = speed <= _REST * jacobian.abs().amax((1, 2))
    return resting, torch.linalg.eigvals(jacobian[resting])


def _guessed_eigenvalues(field: Field, x: Tensor, speed: Tensor) -> tuple[Tensor, Tensor]:
    """The same with a margin, at a linear cost: the diagonal, and the size of the least by inverse iteration."""
    box = Box(field)
    jacobians = box.jacobians(x.cpu())
    resting = speed <= _REST * box.length(jacobians.bound(box.scale)).to(speed)
    solve, vector = jacobians.factored()[0], box.scale.expand(len(x), -1)
    for _ in range(_INVERSE_STEPS):
        vector = solve((vector / box.length(vector)[:, None])[..., None])[..., 0]
    values = torch.cat([jacobians.diagonal(), 1 / box.length(vector)[:, None]], 1).nan_to_num(0, 0, 0) / _MARGIN
    return resting, values.to(x.device, torch.complex128)[resting]


def _spectra(system: System, x: Tensor, summary: Callable[[Tensor, Tensor], Tensor], moving: Tensor) -> Tensor:
    """For each of the points (B, N): a summary of its eigenvalues if it is at rest, and else `moving`."""
    field, rows = system.field, torch.arange(len(x), device=x.device)
    keys = x if field.owner is None else torch.cat([field.owner[:, None], x], 1)
    distinct, position = keys.unique(dim=0, return_inverse=True)
    firsts, found = rows.new_empty(len(distinct)).scatter_(0, position, rows), moving.repeat(len(x))
    spectra = _eigenvalues if field.size <= _MOST_VARIABLES_FOR_EIGENVALUES else _guessed_eigenvalues
    for part in firsts.split(max(1, 2**22 // field.size**2)):
        own = field[part]
        resting, values = spectra(own, x[part], (own.drift(x[part]) / own.scale).abs().amax(1))
        found[part[resting]] = summary(x[part[resting]], values)
    found = found[firsts[position]]
    return found if system.eps is None else found.where(system.eps.flatten() == 0, moving)


def is_stable(system: System, x: Tensor) -> Tensor:
    """Which of the points (B, N) are stable fixed points. In very many variables none is known to be."""
    unknown = x.new_zeros(len(x), dtype=torch.bool)
    if system.field.size > _MOST_VARIABLES_FOR_EIGENVALUES:
        return unknown
    return _spectra(system, x, lambda _, values: (values.real < 0).all(1), unknown[0])


def slowest_modes(system: System, ends: Tensor) -> Tensor:
    """The eigenvalue nearest the imaginary axis at each end (B, N) that is a fixed point; infinity at any other."""

    def slowest(x: Tensor, values: Tensor) -> Tensor:
        slides = x.new_zeros(len(x), dtype=torch.long)
        if system.families is not None:
            slides = (system.field.model.wrap(x)[:, None] - system.families).abs().amax(2).amin(1).lt(1e-9).long()
        return values.gather(1, values.real.abs().argsort(1).gather(1, slides[:, None]))[:, 0]

    return _spectra(system, ends, slowest, ends.new_full((), torch.inf, dtype=torch.complex128))


def settling_time(cycle: Cycle) -> float:
    """The longest time in which a small departure from a cycle shrinks or grows by a factor of e."""
    exponents = cycle.multipliers.abs().clamp(1e-8, 1e8).log().abs().sort().values  # the first is that of the phase
    return cycle.period / max(float(exponents[1]), 1e-8) if len(exponents) > 1 else 0.0


@heavy
def estimate(system: System, x: Tensor, slowest: Tensor) -> Estimate:
    """Evaluate on a finer rule. Three things count as error:

    the change of quadrature; the part of the residual that the polynomials cannot follow; and, at an end
    that takes infinite time to leave or reach (`slowest` (B, 2) is finite), what a longer tail would save.
    """
    fine, local = checked(system, x)
    tails, effort = tail_errors(fine.lagrangian, fine.h, slowest), fine.effort.sum(1)
    return Estimate(fine.h, fine.action, local, tails, effort, TOLERANCES.rounding * effort)


@heavy
def proven_action(system: System, mesh: Mesh) -> Tensor:
    """(B,): the action of the paths as they are, erring upwards by the change from one rule to a finer."""
    coarse, fine = (sample(system, mesh.x, mesh.h, points).action for points in (CHECKING_POINTS, 2 * CHECKING_POINTS))
    return torch.where(fine.isfinite() & coarse.isfinite(), fine + (fine - coarse).abs(), coarse)


def stiffness(system: System, x: Tensor, h: Tensor) -> Tensor:
    """(B,): how many relaxation times of its fastest variable each path lasts."""
    middles = x[:, DEGREE // 2 :: DEGREE]
    rates = response(system.field, middles, 0) * system.field.diffusion_diagonal(middles)
    return (rates.nan_to_num(0).amax(2).sqrt() * h).sum(1)


def tail_errors(lagrangian: Tensor, h: Tensor, slowest: Tensor) -> Tensor:
    horizon = torch.minimum(1 / slowest.real.abs(), 1e3 * h.sum(1, keepdim=True))
    return torch.stack([lagrangian[end, :, end] for end in (0, -1)], 1) / 2 * horizon


def sampled_paths(system: System, mesh: Mesh) -> list[Path]:
    return [Path(*fields) for fields in zip(*_mesh_columns(system, mesh), strict=True)]


@heavy
def _mesh_columns(system: System, mesh: Mesh) -> tuple[Tensor, ...]:
    at = sample(system, mesh.x, mesh.h, CHECKING_POINTS)
    # The derivative of the action by an end is the momentum there, to twice the order of the path's own slope.
    # The nodes near it move along, since an element that has collapsed would magnify what the optimiser has left.
    slope, reach = gradient(system, at), mesh.h.median(1, keepdim=True).values
    t = node_positions(torch.nn.functional.pad(mesh.h.cumsum(1), (1, 0)))
    first, last = (((1 - away / reach).clamp_min(0)[..., None] * slope).sum(1) for away in (t, t[:, -1:] - t))
    return path_columns(mesh, at.x, at.momentum, at.lagrangian, (-first, last))


def path_columns(
    mesh: Mesh, x: Tensor, momentum: Tensor, lagrangian: Tensor, end_momenta: tuple[Tensor, Tensor]
) -> tuple[Tensor, ...]:
    """The fields of each `Path`, from values at the points of the checking rule."""
    rule, h, zero = gauss_rule(CHECKING_POINTS, x.device), mesh.h, torch.zeros_like(mesh.h[:, 0])

    def in_order(values: Tensor, first: Tensor, last: Tensor) -> Tensor:
        return torch.cat([first[:, None], values.movedim(0, 2).flatten(1, 2), last[:, None]], 1)

    cost = contract(rule.weights, lagrangian) * h
    return (
        in_order(h.cumsum(1) - h * (1 - rule.points[:, None, None]), zero, h.sum(1)),
        in_order(x, mesh.x[:, 0], mesh.x[:, -1]),
        in_order(momentum, *end_momenta),
        in_order(cost.cumsum(1) - cost + contract(rule.running, lagrangian) * h, zero, cost.sum(1)),
        in_order(rule.weights[:, None, None] * h, zero, zero),
    )
