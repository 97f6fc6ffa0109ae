"""Least-action values of grad phi, at the places that walkers visit."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchscape.arguments import CPU, Progress
from torchscape.kernels.field import Field
from torchscape.potential.anywhere import paths_to
from torchscape.potential.rates.hessians import at_attractor
from torchscape.potential.result import Landscape

_ROUNDS, _SAMPLES_ON_A_PATH = 3, 16
_VALUES_IN_A_ROUND, _FEWEST_PATHS = 512, 64  # a path costs more in more variables, and says more too
_OPTIONS = {"tolerance": 1e-3, "starts": 2, "max_elements": 128}


@dataclass(frozen=True)
class Anchors:
    x: Tensor  # (M, N)
    slope: Tensor  # (M, N) grad phi
    height: Tensor  # (M,) phi above the attractor that the path starts from, in units of the height that is covered
    path: Tensor  # (M,) anchors on one path share a number


class Scatter:
    """Draws points round given ones, by about a well's width at this noise."""

    def __init__(self, land: Landscape, field: Field, eps: float) -> None:
        homes = torch.stack([state.x for state in land.states if state.x is not None]).to(field.device)
        widths = [homes.new_tensor(c) for x in homes if (c := at_attractor(field, x)) is not None]
        covariances = torch.stack(widths) if widths else torch.diag(torch.full_like(homes[0], 0.01 / eps))[None]
        self.roots = torch.linalg.cholesky_ex(covariances * eps).L * field.scale[:, None]
        self.field, self.generator = field, torch.Generator(CPU).manual_seed(land.seed)
        self.seeds = torch.cat([homes, *(spaced(field, b.path.x)[1] for b in land.barriers if b.path)])

    def __call__(self, count: int) -> Tensor:
        seeds, roots = self.seeds, self.roots
        picks = torch.randint(2**30, (2, count), generator=self.generator, device=CPU).to(seeds.device)
        kicks = torch.randn((count, self.field.size, 1), generator=self.generator, dtype=seeds.dtype, device=CPU)
        x = seeds[picks[0] % len(seeds)] + (roots[picks[1] % len(roots)] @ kicks.to(seeds.device))[..., 0]
        return x.abs() if self.field.model.nonnegative else x


def anchors_of(land: Landscape, field: Field, eps: float, progress: Progress) -> Anchors | None:
    """Points along the best paths to ends that spread out from the states and the barriers. None if too few converge.

    Each round scatters new ends round the anchors so far.
    """
    scatter = Scatter(land, field, eps)
    ceiling = max((b.action for b in land.barriers if b.action > 0), default=0) + (4 + field.size) * eps
    count = max(_FEWEST_PATHS, _VALUES_IN_A_ROUND // field.size)
    found: list[tuple[Tensor, Tensor, Tensor]] = []
    for turn in range(_ROUNDS):
        progress(f"Anchoring Q to least-action paths: round {turn + 1} of {_ROUNDS}")
        for path in paths_to(land, scatter(count), _OPTIONS):
            rows, x = spaced(field, path.x)
            low = path.action[rows] < ceiling
            found.append((x[low], path.momentum[rows][low], path.action[rows][low] / ceiling))
        if len(found) < count * (turn + 1) / 2:
            return None
        scatter.seeds = torch.cat([x[-4:] for x, _, _ in found])
    numbers = torch.cat([torch.full((len(x),), number, device=field.device) for number, (x, _, _) in enumerate(found)])
    x, slope, height = (torch.cat(column) for column in zip(*found, strict=True))
    return Anchors(x, slope, height, numbers)


def spaced(field: Field, x: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of a path's samples that are about equally far apart, without its start, and their points."""
    x = x.to(field.device)
    distance = (x.diff(dim=0) / field.scale).norm(dim=1).cumsum(0)
    marks = torch.arange(1, _SAMPLES_ON_A_PATH + 1, device=x.device) * (distance[-1] / _SAMPLES_ON_A_PATH)
    rows = (torch.searchsorted(distance, marks) + 1).clamp_max(len(x) - 1)
    return rows, x[rows]
