"""Points near fixed points, made exact to rounding, and the linearised flow there. Each row stands alone."""

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.newton import newton_step
from torchscape.dynamics.starts import RandomPoints


def polished(sampler: RandomPoints, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Iterate until rounding stops the progress. Returns the points, how far off each may be, and which are roots."""
    box, x = sampler.box, sampler.box.model.wrap(x)
    previous = x.new_full((len(x),), 1e-2)
    for _ in range(200):  # A multiple root converges only linearly.
        jacobians, drift = box.jacobians(x), box.drift(x)
        step, solve = newton_step(box, jacobians, drift)
        length = box.length(step)
        moving = (length < 0.97 * previous) & ((step.abs() > 1e-15 * x.abs() + 1e-22 * box.scale).any(1))
        if not moving.any():
            break
        x, previous = torch.where(moving[:, None], x + step, x), torch.where(moving, length, 0)
        x = x.clamp_min(0) if box.nonnegative else x
    # Over so short a distance, all that the Jacobian fails to predict is rounding.
    nearby = x * (1 + 1e-11 * sampler.normal(6, 1, box.size))
    noise = box.drift(nearby) - drift - jacobians.times((nearby - x).permute(1, 2, 0)).permute(2, 0, 1)
    noise = noise.nan_to_num_(0, 0, 0)
    blur = solve(noise.permute(1, 2, 0)).abs().amax(2) + step.abs()
    snapped, blur = _snapped(box, x, torch.minimum(blur.nan_to_num_(0), 1e-3 * box.scale))
    rounding = 8 * noise.abs().amax(0) + jacobians.bound(1e-13 * x.abs())

    def within(drift: Tensor, unsure: Tensor) -> Tensor:
        # Where the slope is nearly infinite, as for a ratio of absent species, it must not excuse any drift at all.
        slack = torch.minimum(jacobians.bound(1e-15 * unsure), 1e-6 * sampler.usual_drift)
        return (drift.abs() <= rounding + slack).all(1)

    # A species that is gone excuses nothing, however strongly a trace of it would act.
    exact = (snapped == 0) & (box.drift(snapped) == 0) & box.nonnegative
    genuine = within(drift, box.scale) & within(box.drift(snapped), box.scale * ~exact) & jacobians.finite()
    x = box.model.wrap(snapped)
    x = torch.where(box.angles & (box.high - x < 1e-12 * box.scale), box.low, x)
    return x, blur, genuine & box.admits(x)


def _snapped(box: Box, x: Tensor, blur: Tensor) -> tuple[Tensor, Tensor]:
    """Set to zero the coordinates that cannot be told from it, where their drift is then exactly zero."""
    zero = x.abs() <= 8 * blur + 1e-15 * box.scale
    while zero.any():
        holds = zero & (box.drift(x.masked_fill(zero, 0)) == 0)
        if holds.equal(zero):
            break
        zero = holds
    return x.masked_fill(zero, 0), blur.masked_fill(zero, 0)


def spectra(sampler: RandomPoints, x: Tensor, blur: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues by falling real part, and which of them have no real part that rounding leaves sure."""
    box = sampler.box
    jacobians = box.jacobians(x)
    values = jacobians.eigenvalues()
    values = values.gather(1, values.imag.argsort(dim=1, descending=True, stable=True))
    values = values.gather(1, values.real.nan_to_num(-torch.inf).argsort(dim=1, descending=True, stable=True))
    size = values.abs().nan_to_num(0)
    fastest = size.amax(1, keepdim=True)
    if box.nonnegative and (x == 0).any():
        # The rate at which an absent species would die out is an eigenvalue apart, which rounds no other.
        rates = jacobians.diagonal().where(x == 0, torch.inf).sort(1).values
        apart = rates.gather(1, torch.searchsorted(rates, values.real.contiguous()).clamp_max(box.size - 1))
        rest = size.masked_fill(apart == values.real, 0).amax(1, keepdim=True)
        fastest = rest.where(rest > 0, fastest)
    neutral = values.real.abs() <= 1e-10 * size + 2e-14 * fastest
    # Zeros that repeat are the less sure for it.
    neutral |= neutral.any(1, keepdim=True) & (values.abs() <= 1e-10 * fastest)
    # At a multiple root the determinant changes by its own size within the blur.
    shift = 8 * blur * sampler.normal(1, box.size).sign()
    here, there = jacobians.factored()[1], box.jacobians(x + shift).factored()[1]
    unsure = here.sign().prod(1) != there.sign().prod(1)
    unsure |= (here.abs().log().sum(1) - there.abs().log().sum(1)).abs() > 0.3
    unsure &= box.length(blur) > 1e-14
    least = values.abs().nan_to_num(1e300).amin(1, keepdim=True)
    return values, neutral | (unsure[:, None] & (values.abs() <= 10 * least))


def leading_directions(box: Box, x: Tensor, eigenvalues: Tensor) -> Tensor:
    """The eigenvector of each leading eigenvalue, one box width long, with its first large component positive."""
    shift = eigenvalues[:, 0].real * (1 + 1e-9) + 1e-14 * eigenvalues.abs().nan_to_num().amax(1) + 1e-100
    jacobians = box.jacobians(x)
    solve, _ = jacobians.factored(shift)
    vector = torch.arange(1, box.size + 1, dtype=x.dtype, device=x.device).sqrt().sin().expand_as(x)
    for _ in range(6):
        vector = solve((vector * box.scale)[..., None])[..., 0] / box.scale
        vector = vector / vector.abs().amax(1, keepdim=True)
    # Beside the others, absent species that invade may be as small as rounding. But they alone grow by themselves.
    while (traces := (x == 0) & (vector != 0) & (vector.abs() < 1e-9) & box.nonnegative).any():
        absent = vector * box.scale * (x == 0)
        rate = jacobians.times(absent[..., None])[..., 0] / (absent * shift[:, None])
        if not (rounding := traces & ~((rate - 1).abs() < 0.01)).any():
            break
        vector = vector.masked_fill(rounding, 0)
    return vector * vector.gather(1, (vector.abs() > 0.1).to(torch.uint8).argmax(1, keepdim=True)).sign() * box.scale
