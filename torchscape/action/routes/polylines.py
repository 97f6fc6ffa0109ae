"""Polylines under the geometric action, which needs no duration: the coarse paths of the search for routes.

A segment d costs (|d| |f| - d . f) / 2 in the metric D^-1, with f at its middle. Descent is by a heavy ball, with
the gradient smoothed by the tridiagonal part of the Hessian, so that some tens of steps are enough at any size.
Springs keep the nodes evenly spaced. `compiled.py` is the same algorithm as one kernel.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchscape.action.lagrangian import dot, stretches
from torchscape.action.mesh import interpolate
from torchscape.action.routes.chart import KNEE, charted, fades
from torchscape.action.system import System
from torchscape.common.batches import by_length, padded
from torchscape.kernels.field import Field

MOMENTUM, SPRING, FIRST_RATE = 0.9, 0.15, 0.5
RISE, BRAKE, RECOVERY = 1.002, 0.7, 1.05  # a step that raises the action stops the ball and lowers its rate
# A long segment with its middle on a saddle would cross the ridge for free. So from this many spacings on, its spring
# stiffens, up to a limit, in proportion to the usual speed of the flow on the polyline.
STRETCH, STIFFEST = 1.3, 4.0
LONGEST_STEP = 0.05  # of a variable's range
HELD_STEPS = 10
SAMPLES = 3  # on each segment, for the action that ranks
HUGE = 1e30
_ENTRIES_AT_ONCE = 2**17
_LAST = (0, 0, 0, 1)  # pads one node at the end
FEW = 3  # variables, up to which no shortcut is worth taking


@dataclass(frozen=True)
class Polylines:
    x: Tensor  # (..., K, N)
    action: Tensor  # (...) of the polyline itself, so an upper bound for its route; infinite where it is undefined
    rough: Tensor  # (...) by the middles alone, which may fall below that route's action


def arc_length(field: Field, x: Tensor) -> Tensor:
    """The distance so far along curves (..., K, N), in the chart."""
    steps = torch.linalg.vector_norm(charted(field, x).diff(dim=-2), dim=-1)
    return pad(steps.cumsum(-1), (1, 0))


def resampled(field: Field, curves: Tensor, shares: Tensor) -> Tensor:
    """The points at shares from 0 to 1 of the length of each of the curves (B, K, N)."""
    distance = arc_length(field, curves)
    points = interpolate(distance, curves, distance[:, -1:] * shares.to(curves))
    points[:, 0], points[:, -1] = curves[:, 0], curves[:, -1]
    return points


def each_resampled(field: Field, curves: Sequence[Tensor], shares: Tensor) -> Tensor:
    """The same for curves (K, N) of different lengths."""
    points = curves[0].new_empty((len(curves), len(shares), field.size))
    for group in by_length(dict(enumerate(map(torch.numel, curves))), _ENTRIES_AT_ONCE):
        rows = torch.tensor(group, device=points.device)
        points[rows] = resampled(field[rows], padded([curves[row] for row in group]), shares)
    return points


def halved(x: Tensor) -> Tensor:
    """The polylines (..., K, N) with a node in the middle of each segment."""
    return torch.stack([x, (x + x.roll(-1, -2)) / 2], -2).flatten(-3, -2)[..., :-1, :]


def least_share(field: Field) -> float | None:
    """How much of a concentration one step must leave: some, where its noise vanishes at zero."""
    return None if not field.model.nonnegative else 0.0 if field.model.constant_noise else 0.25


def segments(system: System, x: Tensor, share: float = 0.5) -> tuple[Tensor, ...]:
    """For each segment: the point at that share of it, D^-1 d, |d|, the duration, the momentum and the cost."""
    step = x.diff(dim=1)
    place = x[:, :-1] + share * step
    drift, metric = system.field.drift(place), system.metric(place)
    weighted_step, weighted_drift = metric.times(step), metric.times(drift)
    length = (dot(step, weighted_step)[..., None] + 1 / HUGE).sqrt()
    duration = length / (dot(drift, weighted_drift)[..., None] + 1 / HUGE).sqrt()
    momentum = (weighted_step / duration - weighted_drift) / 2
    cost = dot(step - duration * drift, momentum)[..., None] / 2
    if system.has_jumps:
        at = stretches(system, place[None], step[None], step.new_ones(1), None)
        duration, momentum, cost = at.h[..., None], at.momentum[0], (at.lagrangian[0] * at.h)[..., None]
    return place, weighted_step, length, duration, momentum, cost


def response(field: Field, x: Tensor, seed: int) -> Tensor:
    """The diagonal of J^T D^-1 J at points (B, K, N). For many variables it is so on average over seeds."""
    if field.size <= FEW:
        rows = (field.jacobian(x).square() / field.diffusion_diagonal(x)[..., None]).unbind(-2)
        return sum(rows[1:], rows[0])
    signs = torch.randint(2, x.shape[1:], generator=torch.Generator().manual_seed(seed), device="cpu") * 2 - 1
    probe = signs.to(x, non_blocking=True) * field.diffusion_diagonal(x).rsqrt()
    pulled = field.force(x, probe)
    pulled = pulled if field.model.constant_noise else (pulled - field.force(x, -probe)) / 2
    return pulled.nan_to_num(0, 0, 0).square()


def solve_tridiagonal(diagonal: Tensor, coupling: Tensor, load: Tensor) -> Tensor:
    """By cyclic reduction along the second last axis. Row k is tied to the one before by -coupling[k]."""
    count = diagonal.shape[-2]
    if count == 1:
        return load / diagonal
    if count % 2:
        return solve_tridiagonal(pad(diagonal, _LAST, value=1), pad(coupling, _LAST), pad(load, _LAST))[..., :-1, :]
    (even, odd), (before, after), (given, kept) = (
        v.unflatten(-2, (-1, 2)).unbind(-2) for v in (diagonal, coupling, load)
    )
    back, forth = before / even, after / even
    reduced = odd - after * forth - pad((before * back)[..., 1:, :], _LAST)
    odds = solve_tridiagonal(reduced, before * forth, kept + forth * given + pad((back * given)[..., 1:, :], _LAST))
    evens = given / even + forth * odds + back * pad(odds[..., :-1, :], (0, 0, 1, 0))
    return torch.stack([evens, odds], -2).flatten(-3, -2)


def _spaced(field: Field, x: Tensor, middles: Tensor, length: Tensor) -> Tensor:
    """The lengths that the springs keep equal: those in the metric, or in the chart where that is logarithmic."""
    if not fades(field.model):
        return length
    shares = x.diff(dim=1) / (middles.abs() + KNEE * field.scale[..., None, :])
    return (dot(shares, shares)[..., None] + 1 / HUGE).sqrt()


def relax_in_torch(system: System, x: Tensor, free: Tensor, steps: int, visible: Tensor | None) -> Polylines:
    field, least, x = system.field, least_share(system.field), x.double()
    last, longest = x[:, -1], LONGEST_STEP * field.scale[..., None, :]
    velocity, rate, before = torch.zeros_like(x), x.new_full((len(x), 1, 1), FIRST_RATE), x.new_full((1, 1, 1), HUGE)
    place, _, length, duration, *_ = segments(system, x)
    spaced = _spaced(field, x, place, length)
    answer = x[:, 1:]
    for count in range(steps):
        spacing, speed = spaced.mean(1, keepdim=True), (length / duration).mean(1, keepdim=True)
        place, weighted_step, length, duration, momentum, cost = segments(system, x)
        force = field.force(place, momentum) * (duration / 2)
        spaced = _spaced(field, x, place, length)
        excess = (spaced / spacing - STRETCH).clamp(0, STIFFEST) * speed / length
        momentum = momentum + (SPRING / duration + excess) * (1 - spacing / spaced) / 2 * weighted_step
        probed = response(field, place, count)
        answer = torch.maximum(probed, answer.lerp(probed, 0.2) if count and field.size > FEW else probed)
        stiffness = (1 / duration + 2 * excess) / (2 * field.diffusion_diagonal(place))
        own = stiffness + answer * (duration / 4)
        # The unknowns are all nodes but the first. The second load gives the response to a pull on the last.
        diagonal, load = own + pad(own[:, 1:], _LAST), force - momentum + pad((force + momentum)[:, 1:], _LAST)
        if visible is None:
            diagonal[:, -1] = HUGE
            move = solve_tridiagonal(diagonal, stiffness, load)
            move[:, -1] = 0
        else:
            unit = pad(torch.ones_like(load[:, :1]), (0, 0, load.shape[1] - 1, 0))
            move, give = solve_tridiagonal(diagonal, stiffness, torch.stack([load, unit]))
            miss = (x[:, -1] + move[:, -1] - last) @ visible.T
            pull = torch.linalg.solve_ex(visible * give[:, -1:] @ visible.T, miss).result @ visible
            move = move - give * pull[:, None]
        move = pad(move * free[:, None] if count < HELD_STEPS else move, (0, 0, 1, 0))
        total = cost.sum(1, keepdim=True)
        rose, before = total > RISE * before, total
        rate = torch.where(rose, BRAKE * rate, (RECOVERY * rate).clamp_max(1))
        velocity = torch.where(rose, 0, MOMENTUM * velocity) + rate * move
        velocity = velocity.clamp(-longest, longest)
        x = x + velocity if least is None else torch.maximum(x + velocity, torch.minimum(x, least * x))
    costs = torch.stack([segments(system, x, (k + 0.5) / SAMPLES)[-1].sum((1, 2)) for k in range(SAMPLES)])
    return Polylines(x, costs.mean(0), segments(system, x)[-1].sum((1, 2)))
