"""Fixed points at which the linearised flow does not decide what happens."""

from typing import Literal

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate import Integration

Stability = Literal["stable", "unstable", "neutral", "mixed"]
_ALONG = 0.03  # how far along a line of fixed points the next one is sought, as a share of each value
_PROBE_STEPS = 400


def neighbour(box: Box, x: Tensor) -> Tensor | None:
    """Another root beside a root, in the direction in which its Jacobian is singular, if there is one."""
    unit = box.magnitude(x)
    along = torch.linalg.svd(box.jacobian(x[None])[0] * unit / unit[:, None]).Vh[-1]
    y = x + _ALONG * torch.stack([along, -along]) * unit
    across = box.identity - along[:, None] * along
    for _ in range(6):
        matrix = (box.jacobian(y) * unit / unit[:, None] @ across).nan_to_num_(0, 0, 0)
        y = (
            y
            - (torch.linalg.pinv(matrix, rtol=1e-11) @ (box.drift(y) / unit).nan_to_num(0, 0, 0)[..., None])[..., 0]
            * unit
        )
    rounding = (box.jacobian(y).abs() @ (1e-14 * y.abs() + 1e-16 * unit)[..., None])[..., 0]
    close = ((y - x) / unit).abs().amax(1) < 5 * _ALONG
    inside = y.amin(1) >= -1e-14 * unit.min() if box.nonnegative else close
    return next(iter(y[(box.drift(y).abs() <= rounding).all(1) & close & inside]), None)


def nonlinear_stability(box: Box, x: Tensor, neutral: int, radius: float) -> Stability:
    """What the flow does on all sides of a root, in its neutral directions, within `radius` box widths."""
    values, vectors = torch.linalg.eig(box.jacobian(x[None])[0] * box.scale / box.scale[:, None])
    vectors = vectors[:, values.real.abs().argsort()[: min(neutral, 3)]].mT
    axes = torch.cat([vectors.real, vectors.imag])
    axes = axes[axes.norm(dim=1) > 1e-6]
    if len(axes) > 1:
        axes = torch.cat([axes, axes + axes.roll(1, 0), axes - axes.roll(1, 0)])
        axes = axes[axes.norm(dim=1) > 1e-6]
    axes = radius * box.scale * axes / axes.norm(dim=1, keepdim=True)
    starts = torch.cat([x + axes, x - axes])
    starts = starts[box.admits(starts) & box.drift(starts).isfinite().all(1)]
    if not len(starts):
        return "mixed"
    batch = Integration(box, starts, 1e-8, watch=len(starts))
    rests = batch.finish(_PROBE_STEPS).isfinite().all(1).tolist()
    found = set[Stability]()
    for row in range(len(starts)):
        distance = ((batch.trajectory(row).x - x) / box.scale).norm(dim=1)
        beyond = ((distance < 0.01 * radius) | (distance > 5 * radius)).nonzero()
        if rests[row] and not len(beyond):
            return "neutral"
        distance = distance[: int(beyond[0]) + 1] if len(beyond) else distance
        part = max(1, len(distance) // 4)
        change = float(distance[-part:].max() / distance[:part].max())
        # Only what is still closing in at the end returns: the first steps merely fall onto the slow directions.
        closing = float(distance[-1]) < 0.01 * radius or distance[-part:].max() < 0.995 * distance[-2 * part :].max()
        leaves = float(distance[-1]) > 5 * radius or change > 1.1
        found.add("unstable" if leaves else "stable" if change < 0.98 and closing else "mixed")
    return found.pop() if len(found) == 1 else "mixed"
