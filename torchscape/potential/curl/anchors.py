"""What least action says about Q: grad phi where walkers go, and the work that div Q does on each barrier's path."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.noise_drift import noise_drift_model
from torchscape.potential.anywhere import paths_to
from torchscape.potential.result import Landscape

_SAMPLES_ON_A_PATH = 16
_OPTIONS = {"tolerance": 1e-2, "starts": 2, "max_elements": 64}


class Anchors(NamedTuple):
    x: Tensor  # (M, N)
    slope: Tensor  # (M, N) grad phi
    height: Tensor  # (M,) phi above the attractor that the path starts from
    along: Tensor  # (M,) the share of its path that lies behind

    def joined(self, *others: Anchors) -> Anchors:
        return Anchors(*map(torch.cat, zip(self, *others, strict=True)))


def anchors_to(land: Landscape, field: Field, ends: Tensor) -> Anchors | None:
    """None if most of the paths do not converge."""
    found = []
    along = torch.linspace(0, 1, _SAMPLES_ON_A_PATH + 1, dtype=ends.dtype, device=field.device)[1:]
    for path in paths_to(land, ends, _OPTIONS):
        rows, x = spaced(field, path.x)
        found.append(Anchors(x, path.momentum.to(x)[rows], path.action.to(x)[rows], along))
    return Anchors.joined(*found) if len(found) > len(ends) / 2 else None


class Works(NamedTuple):
    """At weak noise, the integral of div(D + Q) . grad phi dt up a barrier is ln(A-type rate / Ito rate).

    No density within a well shows an error in it, and yet it sets the weights of the wells.
    """

    x: Tensor  # (M, N) the samples of all the paths
    push: Tensor  # (M, N) grad phi dt
    barrier: Tensor  # (M,) whose path it is
    wanted: Tensor  # (B,) the part that is due from div Q
    saddle: Tensor  # (B,)


def works_of(land: Landscape, field: Field) -> Works:
    """Of the barriers that have one path and both prefactors."""
    from_noise, saddles = field_for(noise_drift_model(field.model), field.device), [b.saddle for b in land.barriers]
    none, numbers = field.low.new_zeros((0, field.size)), field.low.new_zeros(0, dtype=torch.long)
    found = [Works(none, none, numbers, none[:, 0], numbers)]
    for barrier in land.barriers:
        path, a_type = barrier.path, barrier.log_prefactor
        if path and barrier.routes == 1 and a_type is not None and (ito := barrier.log_ito_prefactor) is not None:
            x, push = path.x.to(none), (path.momentum * path.weight[:, None]).to(none)
            wanted = a_type - ito - (from_noise.drift(x) * push).nansum()[None]
            number, saddle = numbers.new_full((len(x),), len(found) - 1), saddles.index(barrier.saddle)
            found.append(Works(x, push, number, wanted, numbers.new_tensor([saddle])))
    return Works(*map(torch.cat, zip(*found, strict=True)))


def spaced(field: Field, x: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of a path's samples that are about equally far apart, without its start, and their points."""
    x = x.to(field.device)
    distance = (x.diff(dim=0) / field.scale).norm(dim=1).cumsum(0)
    marks = torch.arange(1, _SAMPLES_ON_A_PATH + 1, device=x.device) * (distance[-1] / _SAMPLES_ON_A_PATH)
    rows = (torch.searchsorted(distance, marks) + 1).clamp_max(len(x) - 1)
    return rows, x[rows]


def along_barriers(land: Landscape, field: Field) -> Tensor:
    """The stable points, and points on the paths of the barriers."""
    homes = torch.stack([state.x for state in land.states if state.x is not None]).to(field.device)
    return torch.cat([homes, *(spaced(field, b.path.x)[1] for b in land.barriers if b.path)])
