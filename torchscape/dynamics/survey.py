"""The whole search: attractors, the saddles between them, and whether anything is missing."""

import torch

from torchscape.arguments import Progress, as_seed, quiet
from torchscape.dynamics.basins import follow
from torchscape.dynamics.box import Box
from torchscape.dynamics.branches import departures, descend
from torchscape.dynamics.roots import Roots, by_position
from torchscape.dynamics.skeleton import Branch, FixedPoints, Skeleton
from torchscape.dynamics.starts import Sampler
from torchscape.dynamics.traps import Traps
from torchscape.kernels.field import Field


def survey(
    field: Field, *, seed: int = 0, starts: int | None = None, near: Skeleton | None = None, progress: Progress = quiet
) -> Skeleton:
    box = Box(field)
    sampler = Sampler(box, as_seed(seed))
    roots, traps = Roots(box, sampler), Traps(box)
    count = starts or min(256, max(8, 2_000_000 // box.size**2))
    x = sampler.scattered(count)
    new = roots.search(torch.cat([x, sampler.landmarks(count // 4), follow(box, x, traps, 24).x]))
    while new and len(roots.all) < 500:
        new = roots.search(sampler.between(torch.stack([root.x for root in new]), roots.x, count))
        new = [root for root in new if root.inside]
    found = [roots.all[i] for i in by_position(box, roots.x) if roots.all[i].inside]
    found.sort(key=lambda root: root.index)
    stable, saddles = [r for r in found if r.attracts], [r for r in found if r.index == 1]
    rest = [r for r in found if not r.attracts and r.index != 1]
    found = stable + saddles + rest
    ids = [f"{k}{i + 1}" for k, group in zip("ASU", (stable, saddles, rest), strict=True) for i in range(len(group))]
    points = FixedPoints(
        tuple(ids),
        torch.stack([r.x for r in found]),
        torch.tensor([r.index for r in found], device=field.device),
        torch.stack([r.eigenvalues for r in found]),
        torch.tensor([not r.neutral for r in found], device=field.device),
    )
    branches = []
    if saddles:
        traps.add_points(points.x[: len(stable)], points.eigenvalues[: len(stable)])
        labels, paths = descend(box, departures(box, saddles, roots.x), traps, 2000)
        for i, (label, (t, x)) in enumerate(zip(labels.tolist(), paths, strict=True)):
            saddle = saddles[i // 2]
            wait = 1 / saddle.eigenvalues[:1].real
            t, x = torch.cat([t[:1], t + wait]), torch.cat([saddle.x[None], x])
            if label >= 0:
                t, x = (
                    torch.cat([t, t[-1] - 1 / stable[label].eigenvalues[:1].real]),
                    torch.cat([x, stable[label].x[None]]),
                )
            branches.append(Branch(f"S{i // 2 + 1}", ids[label] if label >= 0 else None, t, x))
    return Skeleton(points, (), tuple(branches))
