"""Least-action values of grad phi, along the paths to places that walkers visit."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.kernels.field import Field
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
