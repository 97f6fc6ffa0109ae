"""Features of the drift so thin that one step of the integrator could pass over them, such as a narrow well."""

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate import Trajectory

_CLOSE = 0.05  # box widths between two fixed points, beyond which steps feel what lies between
_AFAR = 8  # times that distance
_MOST_SLABS = 16
_PROBED_ENTRIES, _MOST_PROBES, _MOST_STARTS = 2**16, 8192, 8


def slabs_between(box: Box, roots: Tensor) -> Tensor:
    """(S, 2, N): the centre and the normal, over the thickness, of each slab in which the drift turns sharply.

    Fixed points that are about to merge are close too, but their Jacobians differ less than those further out.
    """
    if len(roots) < 2 or box.sparse:
        return roots.new_empty((0, 2, box.size))
    apart = box.distances(roots, roots).fill_diagonal_(torch.inf)
    gap, other = apart.min(1)
    each = torch.arange(len(roots), device=roots.device)
    rows = each[(gap < _CLOSE) & ((other[other] != each) | (each < other))]
    rows = rows[gap[rows].argsort()][: box.batch // 4]
    half = box.offset(roots[other[rows]], roots[rows]) / 2
    centre = roots[rows] + half
    near, far = (
        (box.jacobian(centre + k * half) - box.jacobian(centre - k * half)) * box.scale / box.scale[:, None]
        for k in (1, 2 * _AFAR)
    )
    # A sharp function of one combination of the variables changes each row of the Jacobian along that combination.
    normal = near.take_along_dim(near.norm(dim=2).argmax(1)[:, None, None], 1)[:, 0] / box.scale
    normal = normal / (2 * half * normal).sum(1, keepdim=True)
    sharp = (near.norm(dim=(1, 2)) > far.norm(dim=(1, 2))) & ((normal * box.scale).norm(dim=1) * gap[rows] < 100)
    return torch.stack([centre, normal], 1)[sharp][:_MOST_SLABS]


def reversals(box: Box, path: Trajectory) -> Tensor:
    """Places (M, N) between the steps of a trajectory where the drift points back, as it does in a well."""
    chords = path.x.diff(dim=0)
    lengths = box.length(chords) * box.contains(path.x[1:])
    if not lengths.sum() > 0:
        return chords[:0]
    count, ends = min(_MOST_PROBES, _PROBED_ENTRIES // box.size + 1), lengths.cumsum(0)
    along = (torch.arange(count, dtype=torch.float64, device=ends.device) + 0.5) * (ends[-1] / count)
    step = torch.searchsorted(ends, along)
    x = path.x[step + 1] - chords[step] * ((ends[step] - along) / lengths[step])[:, None]
    back = (box.drift(x) * chords[step] / box.scale**2).sum(1) < 0
    return x[1:][back[1:] != back[:-1]][:_MOST_STARTS]
