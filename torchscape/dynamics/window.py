"""The part of a box in which things happen. Ranges set every scale, so those that are far too wide are narrowed."""

import torch
from torch import Tensor

from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for

_MARGIN = 2  # the width of a window, in extents of what it holds
_TOO_WIDE = 8  # a range of this many windows is narrowed
_NOTHING = 1e-12  # of a range
_MOST_PLACES = 64  # at which the noise is taken


def window_of(field: Field, skeleton: Skeleton) -> Field:
    """The field in ranges that fit a skeleton. It is the same object if its own ranges do."""
    curves = [cycle.x for cycle in (*skeleton.cycles, *skeleton.unstable_cycles)]
    curves += [branch.x for branch in skeleton.branches if branch.attractor]
    return window_around(field, torch.cat([skeleton.points.x, *curves]))


def window_around(field: Field, x: Tensor) -> Field:
    """The field in ranges that fit the points (M, N). It is the same object if its own ranges do."""
    x = x.to(field.device).clamp(field.low, field.high)
    if not len(x):
        return field
    low, high = x.aminmax(dim=0)
    low = field.low if field.model.nonnegative else low
    if not (_TOO_WIDE * _MARGIN * (high - low) < field.scale).any():
        return field
    # Paths and walkers also move a variable that the flow leaves still, as far as its share of the noise takes it.
    noise = field.diffusion_diagonal(x[:: len(x) // _MOST_PLACES + 1]).nan_to_num(0, 0, 0).amax(0).sqrt()
    reach = ((x.amax(0) - x.amin(0)) / noise).masked_fill(noise <= 1e-12 * noise.max(), 0).max()
    width = _MARGIN * torch.maximum(high - low, reach * noise)
    narrowed = (_TOO_WIDE * width < field.scale) & (width > _NOTHING * field.scale) & (field.period == 0)
    narrowed &= (high - low > _NOTHING * field.scale) | (not field.model.nonnegative)  # an absent species has no size
    if not reach or not narrowed.any():
        return field
    start = ((low + high - width) / 2).clamp(field.low, field.high - width)
    bounds = torch.where(narrowed[:, None].cpu(), torch.stack([start, start + width], 1).cpu(), field.model.bounds)
    return field_for(field.model.replaced(bounds=bounds), field.device)
