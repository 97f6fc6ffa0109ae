"""Paths as rays: Hamilton's equations, collocated at the Radau points of each element.

Where a path hardly strays from the flow, as near a weak cycle or beside a stiff variable, its action lies in a narrow,
curved valley. A polynomial cannot follow the flow between its nodes, and a straight step leaves the valley at once. So
here the action is taken only at as many points as an element can satisfy, and each step is bent back into the valley
before it is judged.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchscape.action.collocation import Collocated, NewtonSystem, Step, collocated, radau_rule
from torchscape.action.estimate import Estimate, path_columns, tail_errors
from torchscape.action.functional import Descent, sample
from torchscape.action.lagrangian import dot
from torchscape.action.mesh import CHECKING_POINTS, DEGREE, Mesh, contract, interpolate
from torchscape.action.results import Path
from torchscape.action.spacing import respaced
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.common import deadline

_ROUNDS, _ITERATIONS, _CORRECTIONS, _SHORTENINGS = 3, 25, 10, 3
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e5
_SOFTEST = 1e-3  # the least curvature, relative to Gauss-Newton, that the estimate of the remainder allows for
_MOST_ENTRIES = 2**26  # of the matrices of one path's elements


def can_descend(optimizer: str, elements: int, system: System) -> bool:
    return optimizer in ("auto", "newton") and elements * (2 * DEGREE * system.field.size) ** 2 <= _MOST_ENTRIES


def descend_rays(system: System, mesh: Mesh, slack: Tensor, resting: Tensor) -> tuple[Descent, Tensor]:
    """Minimise each path, and give its durations too. `resting` (B,) says which of them end on a fixed point."""
    x, h, remainder, settled = mesh.x.clone(), mesh.h.clone(), slack.clone(), resting.clone()
    for row in range(len(x)):
        one = slice(row, row + 1)
        found, remainder[row] = _minimise(system.alone(row), mesh[one], float(slack[row]), bool(resting[row]))
        x[one], h[one], settled[row] = found.mesh.x, found.mesh.h, remainder[row] <= slack[row] * found.action
    return Descent(x, remainder, settled), h


def _minimise(system: System, mesh: Mesh, slack: float, resting: bool) -> tuple[Collocated, float]:
    """Steps crowd the elements in some places and starve others, so a descent that lasts is spaced afresh."""
    found, remainder = _newton(system, mesh, slack, resting)
    for _ in range(_ROUNDS - 1):
        if not slack * found.action + found.rounding < remainder < math.inf or deadline.expired():
            break
        if _local_errors(system, found).sum() > TOLERANCES.resolved * found.action:
            break
        found, remainder = _newton(system, respaced(system, found.mesh, mesh.elements), slack, resting)
    return found, remainder


def _newton(system: System, mesh: Mesh, slack: float, resting: bool) -> tuple[Collocated, float]:
    """Damped Newton. The Hessian takes the momentum that the last step aimed at, which the path's own only nears."""
    here, remainder = collocated(system, mesh), math.inf
    aimed, damping, easing, positive = torch.zeros_like(here.x), 1.0, 8, None
    for _ in range(_ITERATIONS):
        if not here.rounding < here.action < math.inf or damping > _MOST_DAMPING or deadline.expired():
            break
        linear = NewtonSystem(system, here, aimed / (1 + damping), damping, resting)
        # The first Hessian is that of Gauss-Newton, so its determinant has the sign of a minimum.
        step, positive = linear.step(), linear.sign if positive is None else positive
        if linear.sign != positive or not step.promise > 0:
            damping = max(4 * damping, 1e-4)
            continue
        remainder = step.promise * max(1, damping / _SOFTEST)
        if remainder <= slack * here.action + here.rounding:
            break
        if step.promise <= 0.1 * slack * here.action + here.rounding:  # less damping may yet find a softer direction
            aimed, damping = here.at.momentum + step.momentum, max(damping / 64, _SOFTEST)
            continue
        for shortening in range(_SHORTENINGS):
            there, momentum = _bent(system, linear, here, step, share := 0.3**shortening)
            if there.action < here.action - 0.1 * share * step.promise:
                break
        if there.action < here.action:
            here, aimed = there, momentum
        if shortening:
            damping, easing = damping * 3**shortening, 2
        else:
            damping, easing = max(damping / easing, _LEAST_DAMPING), min(2 * easing, 16)
    return here, min(remainder, here.action)


def _bent(
    system: System, linear: NewtonSystem, here: Collocated, step: Step, share: float
) -> tuple[Collocated, Tensor]:
    """A share of the step, corrected until the path has the momentum that it aimed at. Also that momentum."""
    there, aimed = collocated(system, step.taken(here.mesh, share)), here.at.momentum + share * step.momentum
    best, before = (there, aimed), math.inf
    harmless = 1e-4 * share * step.promise * min(1, step.promise / here.action)
    for _ in range(_CORRECTIONS):
        excess = there.at.momentum - aimed
        if not harmless < (miss := linear.cost(excess)) < before:
            break
        correction, before = linear.correction(excess), miss
        there, aimed = collocated(system, correction.taken(there.mesh, 1)), aimed + correction.momentum
        if there.action < best[0].action:
            best = there, aimed
    return best


def _local_errors(system: System, here: Collocated) -> Tensor:
    """(B, E): the change in each element's integral of p . x' - H, from its own rule to a finer one."""
    mesh, rule, p = here.mesh, radau_rule(here.x.device), here.at.momentum
    fine = sample(system, mesh.x, mesh.h, CHECKING_POINTS)

    def integral(weights: Tensor, x: Tensor, residual: Tensor, p: Tensor) -> Tensor:
        noise = system.field.diffusion(x)
        push = noise * p if system.field.model.diagonal_noise else (noise @ p[..., None])[..., 0]
        return contract(weights, dot(p, residual - push)) * mesh.h

    finer = integral(fine.rule.weights, fine.x, fine.residual, contract(rule.to_checks, p))
    return (finer - integral(rule.weights, here.x, here.at.residual, p)).abs()


def estimate_rays(system: System, mesh: Mesh, slowest: Tensor) -> Estimate:
    here = collocated(system, mesh)
    action, effort = here.cost.sum(1).nan_to_num(torch.inf, torch.inf), here.at.effort.sum(1)
    # Where the flow turns, the cost at an end depends on its phase. The last turn shows what the next ones would cost.
    time, spent = (pad(values.cumsum(1), (1, 0)) for values in (mesh.h, here.cost))
    turn = (2 * math.pi / slowest.imag.abs()).minimum(time[:, -1:] / 2)
    first, last = interpolate(time, spent[..., None], torch.stack([turn[:, 0], time[:, -1] - turn[:, 1]], 1))[..., 0].T
    further = torch.stack([first, spent[:, -1] - last], 1) / (2 * turn * slowest.real.abs()).expm1().clamp_min(2e-3)
    tails = tail_errors(here.at.lagrangian, mesh.h, slowest).maximum(further * (slowest.imag != 0))
    return Estimate(mesh.h, action, _local_errors(system, here), tails, effort, here.roundings)


def sampled_rays(system: System, mesh: Mesh) -> list[Path]:
    """Between its Radau points a ray's momentum is interpolated, since its slope there would not give it."""
    here, fine = collocated(system, mesh), sample(system, mesh.x, mesh.h, CHECKING_POINTS)
    rule = radau_rule(mesh.x.device)
    p, rate = (contract(rule.to_checks, values) for values in (here.at.momentum, here.at.lagrangian))
    ends = contract(rule.to_start, here.at.momentum)[:, 0], here.at.momentum[-1, :, -1]
    return [Path(*fields) for fields in zip(*path_columns(mesh, fine.x, p, rate, ends), strict=True)]
