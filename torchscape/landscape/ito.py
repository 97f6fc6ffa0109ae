"""The factor exp(-integral of F dt) that turns an A-type rate into an Ito rate.

F = div f + D : H + 2 (div D) . grad phi. The Hessian H of phi is carried along each path by its Riccati equation.
"""

import torch
from torch import Tensor

from torchscape.action.results import Path
from torchscape.kernels.field import Field

MOST_VARIABLES = 200
# The integral leaves out this share of the path's extent at each end, where F vanishes and the path is noise.
_CLEARANCE = 0.004
_STEPS_FOR_FEW_VARIABLES, _STEPS = 512, 128


def _stations(field: Field, path: Path, count: int) -> Tensor:
    """`count` samples that span the path between its two clearances. Repeats make steps of no length."""
    scaled = path.x / field.scale
    from_start, from_end = (scaled - scaled[0]).norm(dim=1), (scaled - scaled[-1]).norm(dim=1)
    clear = (torch.minimum(from_start, from_end) > _CLEARANCE * from_start.max()).long()
    first, last = clear.argmax(), len(clear) - 1 - clear.flip(0).argmax()
    return first + (last - first) * torch.arange(count, device=field.device) // (count - 1)


def ito_corrections(field: Field, paths: list[Path], hessians: Tensor, rates: Tensor) -> Tensor:
    """-integral of F dt for each path, from the Hessians (B, N, N) of their attractors, in scaled variables.

    It is NaN where F does not die away at the saddle, compared with its unstable rate: phi is not smooth there.
    """
    size, scale = field.size, field.scale
    count = min(max(len(path.t) for path in paths), _STEPS_FOR_FEW_VARIABLES if size <= 8 else _STEPS)
    chosen = [(path, _stations(field, path, count)) for path in paths]
    t, x, p = (torch.stack([getattr(path, name)[at] for path, at in chosen], 1) for name in ("t", "x", "momentum"))
    mixed, second = field.curvature(x, p)
    diffusion = field.dense_diffusion(x)
    velocity = (field.drift(x) + 2 * (diffusion @ p[..., None])[..., 0]) / scale
    pull = -field.force(x, p) * scale
    outer = scale * scale[:, None]
    mixed, second, diffusion = mixed * scale / scale[:, None], second * outer, diffusion / outer
    flow = torch.cat([torch.cat([mixed, 2 * diffusion], -1), torch.cat([-second, -mixed.mT], -1)], -2)
    half = (flow[1:] + flow[:-1]) * (t.diff(dim=0) / 4)[..., None, None]
    identity = torch.eye(2 * size, dtype=t.dtype, device=t.device)
    steps = torch.linalg.solve_ex(identity - half, identity + half).result
    speed = velocity.norm(dim=-1, keepdim=True)
    along, wanted = (velocity / speed)[..., None], (pull / speed)[..., None]
    across = identity[:size, :size] - along * along.mT
    # H x' = p' holds exactly. Imposing it removes the one error that grows as the path nears the saddle.
    known = wanted * along.mT + along * wanted.mT - (along.mT @ wanted) * along * along.mT
    carried = [hessians]
    for step, rest, exact in zip(steps, across[1:], known[1:], strict=True):
        moved = torch.baddbmm(step[..., :size], step[..., size:], carried[-1])
        hessian = torch.linalg.solve_ex(moved[:, :size], moved[:, size:], left=False).result
        carried.append(torch.baddbmm(exact, rest @ hessian, rest))
    # The trace of d2H/dp dx is div f + 2 (div D) . p.
    source = mixed.diagonal(dim1=-2, dim2=-1).sum(-1) + (diffusion * torch.stack(carried)).sum((-2, -1))
    settled = source[-1].abs() <= 0.25 * torch.maximum(rates, source.abs().amax(0))
    return torch.where(settled, -torch.trapezoid(source, t, dim=0), torch.nan)
