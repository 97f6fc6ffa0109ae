"""The factor before exp(-barrier / eps) in an Ito rate, as the flux through a section of the least-action path.

The flux is that of the density, weighted by the chance of going on over the saddle. Near the path both are Gaussian.
The density's covariance is carried from the attractor, and the chance's Hessian back from the saddle: the directions in
which their Riccati equations are stable. No Hessian of phi at the saddle is needed. There often is none, as where a
stable direction is slower than the unstable one.

Matrices are in variables scaled by their ranges.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchscape.action.lagrangian import TINY, dot
from torchscape.action.results import Path
from torchscape.common import deadline
from torchscape.kernels.field import Field
from torchscape.potential.rates.riccati import Step

_SECTIONS, _LEEWAY = (0.3, 0.5, 0.7), 0.08  # shares of the action
_ENTRIES_AT_ONCE = 2**17


def _noise(field: Field, x: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
    """Half of d2H/dp2, and the Lagrangian over its quadratic form in p. For a diffusion these are D and 1."""
    outer = field.scale * field.scale[:, None]
    if not (field.model.equations and field.model.equations.jumps):
        return field.dense_diffusion(x) / outer, torch.ones_like(x[..., 0])
    rates, changes = field.jumps(x)
    work = dot(changes, p[..., None, :])
    tilted = rates * work.exp()
    lagrangian = (tilted * work - rates * work.expm1()).sum(-1)
    return changes.mT @ (changes * tilted[..., None]) / (2 * outer), 2 * lagrangian / (tilted * work**2).sum(-1)


def _steps(field: Field, x: Tensor, p: Tensor, time: Tensor) -> Step:
    scale = field.scale
    mixed, second = field.curvature(x, p)
    a = secant = mixed * scale / scale[:, None]
    if not field.model.constant_noise:
        # dH/dx = A^T p but for terms of the second order in p, which one more rank takes up.
        rest = (field.force(x, p) - (p[:, None] @ mixed)[:, 0]) * scale
        push = (field.dense_diffusion(x) @ p[..., None])[..., 0]
        secant = a + (push / scale / (dot(push, p)[:, None] + TINY))[..., None] * rest[:, None]
    return Step.of(a, second * scale * scale[:, None], _noise(field, x, p)[0], secant, time)


def _carry(field: Field, paths: list[Path], cuts: Tensor, matrix: Tensor, normal: Tensor | None = None) -> list[Tensor]:
    """Carry covariances from the starts to just after the samples `cuts` (M, B), or Hessians and normals back to there.

    Returns, each (M, B, ...), the matrix, -2 ln of the weight, and the unit normal, whose length is in the weight.
    """
    backwards, ends = normal is not None, cuts.new_tensor([len(path.t) - 1 for path in paths])
    counts = ends - cuts if backwards else cuts + 1
    order = torch.arange(int(counts.max()), device=cuts.device)[:, None]
    used = order < counts.amax(0)
    rows = (ends - order if backwards else order) * used
    x, p, time = (
        pad_sequence([getattr(path, name) for path in paths])[rows, torch.arange(len(paths), device=cuts.device)]
        for name in ("x", "momentum", "weight")
    )
    state = [matrix, torch.zeros_like(time[0]), matrix[:, 0] if normal is None else normal]
    found = [part.new_full((len(cuts), *part.shape), torch.nan) for part in state]
    wanted = set(counts.flatten().tolist())
    for block in order[:, 0].split(max(1, _ENTRIES_AT_ONCE // matrix.numel())):
        if deadline.expired():
            break
        steps = _steps(field, *(part[block].flatten(0, 1) for part in (x, p, time * used)))
        steps = steps.transposed() if backwards else steps
        for place, done in enumerate((block + 1).tolist()):
            step = steps.rows(slice(place * len(paths), (place + 1) * len(paths)))
            state[0], loss = step(state[0])
            if backwards:
                longer = (step.back @ state[2][..., None])[..., 0]
                length = longer.norm(dim=1)
                state[2], loss = longer / length[:, None], loss - 2 * length.log()
            state[1] = state[1] + loss
            if done in wanted:
                section, path = (counts == done).nonzero().T
                for kept, part in zip(found, state, strict=True):
                    kept[section, path] = part[path]
    return found


class Fluxes(NamedTuple):
    value: Tensor  # (B,) ln of the prefactor
    spread: Tensor  # (B,) between the sections, which all give the same on an exact path
    # How many times the variance of the escapes across the path exceeds that of the density, at most, and the direction
    # (B, N) of that. It diverges where the path is about to split in two, and the prefactor with it.
    softness: Tensor
    softest: Tensor


def fluxes(field: Field, paths: list[Path], covariances: Tensor) -> Fluxes:
    """From the covariances (B, N, N) of the paths' attractors."""
    scale, saddles = field.scale, torch.stack([path.x[-1] for path in paths])
    values, vectors = torch.linalg.eig((field.jacobian(saddles) * scale / scale[:, None]).mT)
    rate, leading = values.real.max(1)
    normal = vectors.take_along_dim(leading[:, None, None], 2).real
    # In the unstable coordinate alone, the chance of going on is an error function of this curvature.
    curvature = rate / (normal.mT @ _noise(field, saddles, 0 * saddles)[0] @ normal)[:, 0, 0]
    cuts = [_sections(path) for path in paths]
    edges = [_between(path, cut) for path, cut in zip(paths, cuts, strict=True)]
    noise, ratio = _noise(field, *torch.stack(edges, 2))
    covariance, before, _ = _carry(field, paths, torch.stack(cuts, 1), covariances)
    hessian, after, normal = _carry(
        field, paths, torch.stack(cuts, 1), curvature[:, None, None] * normal * normal.mT, normal[..., 0]
    )
    # Laplace's integral over the section, by a bordered determinant.
    normal, identity = normal[..., None], torch.eye(field.size, dtype=scale.dtype, device=scale.device)
    top = torch.cat([identity + covariance @ hessian, covariance @ normal], -1)
    bordered = torch.cat([top, torch.nn.functional.pad(-normal.mT, (0, 1))], -2)
    width, speed = torch.linalg.slogdet(bordered).logabsdet, ratio * (normal.mT @ noise @ normal)[..., 0, 0]
    logs = (speed / (2 * math.pi)).log() + (curvature.log() - before - after - width) / 2
    values, vectors = torch.linalg.eig(torch.linalg.inv_ex(bordered[1]).inverse[:, :-1, :-1].nan_to_num(0, 0, 0))
    softness, leading = values.abs().max(1)
    softest = vectors.take_along_dim(leading[:, None, None], 2).real[..., 0]
    return Fluxes(logs.mean(0), logs.amax(0) - logs.amin(0), softness.clamp_min(1), softest)


def _sections(path: Path) -> Tensor:
    """Near each share of the action, the sample where it rises fastest, so that the path crosses its section."""
    away = (path.action[1:-2] / path.action[-1] - path.t.new_tensor(_SECTIONS)[:, None]).abs()
    rise = (path.action.diff() / path.t.diff()).nan_to_num(0, 0, 0)[1:-1]
    return rise.where(away <= away.amin(1, keepdim=True) + _LEEWAY, -torch.inf).argmax(1) + 1


def _between(path: Path, cuts: Tensor) -> Tensor:
    """x and the momentum, (2, M, N), where the time that each of these samples stands for ends."""
    share = (path.weight.cumsum(0)[cuts] - path.t[cuts]) / (path.t[cuts + 1] - path.t[cuts])
    both = torch.stack([path.x, path.momentum])
    return torch.lerp(both[:, cuts], both[:, cuts + 1], share.nan_to_num(0).clamp(0, 1)[:, None])
