"""Goals that are alike in nearby parameter sets, so that the routes of one are good proposals for the others."""

import math

import torch
from torch import Tensor

from torchscape.kernels.batch_field import BatchField
from torchscape.kernels.field import Field

_NEAR_VALUES = math.log(1.5)  # the largest ratio between the values of any parameter
_NEAR_ENDS = 0.15  # of the distance between a goal's ends, in any variable


def leaders_among(field: Field, starts: Tensor, ends: Tensor) -> Tensor | None:
    """For each goal (G, N), the row of the goal in another set that it follows, or its own. None if all lead."""
    if not isinstance(field, BatchField):
        return None
    owner, values = field.owner, field.parameters[:, (field.parameters != field.parameters[0]).any(0)]
    # Values of opposite signs, or zero and another, are far apart.
    logs = torch.nn.functional.pad(torch.cat([values.abs().clamp_min(1e-300).log(), values.sign()], 1), (0, 1))
    near = torch.cdist(logs, logs, torch.inf) < _NEAR_VALUES
    if near.fill_diagonal_(False).sum() == 0:
        return None
    places = torch.cat([(x - field.low) / field.scale for x in (starts, ends)], 1).float()
    reach = _NEAR_ENDS * ((ends - starts) / field.scale).abs().amax(1)
    alike = (torch.cdist(places, places, torch.inf) < reach[:, None].minimum(reach)) & near[owner][:, owner]
    leader = torch.arange(len(owner), device=owner.device)
    counts = alike.sum(1)
    while counts.max() > 0:
        first = counts.argmax()
        family = alike[first].index_fill(0, first, True)
        leader[family], counts = first, (counts - alike[:, family].sum(1)).masked_fill(family, 0)
        alike[:, family] = False
    return leader
