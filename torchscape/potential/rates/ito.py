"""The factor exp(-integral of F dt) that turns an A-type rate into an Ito rate.

F = div f + D : H + 2 (div D) . grad phi. The Hessian H of phi is carried along each path by its Riccati equation.
In a stiff model the terms of F are huge and nearly cancel, so no quadrature rule will do: each step carries its
own integral.
"""

import torch
from torch import Tensor

from torchscape.action.mesh import CHECKING_POINTS
from torchscape.action.results import Path
from torchscape.kernels.field import Field
from torchscape.model.variants import leak_of
from torchscape.potential.rates.riccati import Step

MOST_VARIABLES = 200
# The integral leaves out this share of the path's extent at each end, where F vanishes and the path is noise.
_CLEARANCE = 0.002
# The share of the climb before H x' = p' is imposed: near the attractor it is not needed, and p is noise.
_FREE_SHARE = 0.5
# F has died away at the saddle if the path's last few clearances add no more than this.
_TAIL, _SETTLED = 4 * _CLEARANCE, 0.5
_ENTRIES_AT_ONCE = 2**19


def _stations(field: Field, paths: list[Path]) -> list[Tensor]:
    """x, momentum, weight and whether it is late in the climb, (K, B, ...), between the clearances.

    Short paths repeat their last sample with no weight.
    """
    spans = []
    for path in paths:
        scaled = path.x / field.scale
        from_start, from_end = (scaled - scaled[0]).norm(dim=1), (scaled - scaled[-1]).norm(dim=1)
        clear = (torch.minimum(from_start, from_end) > _CLEARANCE * from_start.max()).long()
        clear[-CHECKING_POINTS - 1 :] = 0  # the last element arrives in a finite time, as no true path does
        spans.append(torch.stack([clear.argmax(), len(clear) - 1 - clear.flip(0).argmax()]))
    first, last = torch.stack(spans).T
    rows = first + torch.arange(int((last - first).max()) + 1, device=field.device)[:, None]
    x, p, weight, spent = (
        torch.stack([getattr(path, name)[at] for path, at in zip(paths, rows.minimum(last).T, strict=True)], 1)
        for name in ("x", "momentum", "weight", "action")
    )
    return [x, p, weight * (rows <= last), spent > _FREE_SHARE * spent[-1]]


def _carry(
    field: Field, x: Tensor, p: Tensor, weight: Tensor, late: Tensor, hessian: Tensor, *, singular: bool
) -> tuple[Tensor, Tensor]:
    """The integral of F from each sample to the next (K - 1, B), and the Hessian at the last."""
    scale, outer = field.scale, field.scale * field.scale[:, None]
    mixed, second = field.curvature(x, p)
    diffusion = field.dense_diffusion(x)
    velocity = ((field.drift(x) + 2 * (diffusion @ p[..., None])[..., 0]) / scale)[..., None]
    pull, slow = (-field.force(x, p) * scale)[..., None], (p * scale)[..., None]
    halves = Step.of(mixed * scale / scale[:, None], second * outer, diffusion / outer, weight / 2)
    steps = halves.rows(slice(-1)).then(halves.rows(slice(1, None)))
    # H x' = p' holds exactly. Imposing it removes the one error that grows as the path nears the saddle, and
    # doing so along p leaves the fast directions alone.
    slow = velocity if singular else slow  # with singular noise, p . x' passes through zero
    slow = torch.where(late[..., None, None], slow / (slow.mT @ velocity), 0)
    across = torch.eye(field.size, dtype=x.dtype, device=x.device) - velocity * slow.mT
    known = pull * slow.mT + slow * pull.mT - (velocity.mT @ pull) * slow * slow.mT
    before, after = [], []
    for row in range(len(x) - 1):
        before.append(hessian)
        after.append(steps.rows(row)(hessian))
        hessian = torch.baddbmm(known[row + 1], across[row + 1].mT @ after[-1], across[row + 1])
    # The trace of d2H/dp dx is div f + 2 (div D) . p.
    return steps.growth(torch.stack(before), torch.stack(after)), hessian


def ito_corrections(field: Field, paths: list[Path], hessians: Tensor) -> Tensor:
    """-integral of F dt for each path, from the Hessians (B, N, N) of their attractors, in scaled variables.

    It is NaN where F does not die away at the saddle: phi is not smooth there.
    """
    x, p, weight, late = _stations(field, paths)
    block, parts = max(1, _ENTRIES_AT_ONCE // hessians.numel()), []
    singular = leak_of(field.model) is not None
    for first in range(0, len(x) - 1, block):
        rows = slice(first, first + block + 1)
        part, hessians = _carry(field, x[rows], p[rows], weight[rows], late[rows], hessians, singular=singular)
        parts.append(part)
    if not parts:
        return x.new_full((len(paths),), torch.nan)
    shares = torch.cat(parts)
    start, end = (torch.stack([path.x[side] for path in paths]) for side in (0, -1))
    near = ((x[1:] - end) / field.scale).norm(dim=-1) < _TAIL * ((start - end) / field.scale).norm(dim=-1)
    return torch.where((shares * near).sum(0).abs() <= _SETTLED, -shares.sum(0), torch.nan)
