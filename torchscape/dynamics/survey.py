"""The whole search: attractors, the saddles between them, and whether anything is missing."""

import itertools

import torch
from torch import Tensor

from torchscape.arguments import Progress, as_seed, quiet
from torchscape.dynamics.basins import ESCAPED, follow
from torchscape.dynamics.box import Box
from torchscape.dynamics.edges import basin_boundaries, track
from torchscape.dynamics.naming import as_skeleton
from torchscape.dynamics.portrait import PhasePortrait
from torchscape.dynamics.roots import Root
from torchscape.dynamics.skeleton import Skeleton
from torchscape.errors import InputError
from torchscape.kernels.field import Field

_MOST_STARTS = 10**6
_ROUNDS = 4  # of looking again where something seems to be missing
_PAIRS, _EDGES = 48, 6  # segments between attractors that a round bisects, and edges that it follows


@torch.no_grad()
def survey(
    field: Field, *, seed: int = 0, starts: int | None = None, near: Skeleton | None = None, progress: Progress = quiet
) -> Skeleton:
    """Find the attractors and saddles. The states of `near`, from nearby parameter values, are further starts."""
    if starts is not None and (
        isinstance(starts, bool) or not isinstance(starts, int) or not 0 < starts <= _MOST_STARTS
    ):
        raise InputError(f"The number of starts must be a whole number from 1 to {_MOST_STARTS:,}, not {starts!r}.")
    box = Box(field)
    found = PhasePortrait(box, as_seed(seed))
    known = _known_places(box, near)
    count = starts or min(512 if box.size <= 4 and not len(known) else 256, max(8, 400_000 // box.size**2))
    progress("Searching for fixed points")
    _explore(found, count, starts or 256, known)
    for attempt in range(_ROUNDS):
        progress("Following the branches of the saddles")
        found.follow_saddles()
        size = len(found.roots.all), len(found.attractors)
        if found.crowded:
            break
        if found.unjoined():
            progress("Searching between the basins")
            _bisect(found, attempt)
        if found.index_sum() not in (1, None) or len(found.groups()) > 1 and not found.explained():
            _explore(found, 2 * count, starts or 256, known[:0])
        if size == (len(found.roots.all), len(found.attractors)) and (attempt or not found.doubtful()):
            break
    found.follow_saddles()
    return as_skeleton(found)


def _known_places(box: Box, near: Skeleton | None) -> Tensor:
    places = [box.low.new_empty((0, box.size))]
    if near is not None and near.points.x.shape[1] == box.size:
        places += [near.points.x, *(cycle.x[:: len(cycle.x) // 4] for cycle in near.cycles)]
    return torch.cat([x.to(box.low) for x in places])


def _explore(found: PhasePortrait, count: int, followed: int, known: Tensor) -> None:
    """Newton's method from scattered points, then the flow from them and from beside each unstable point."""
    box, sampler = found.box, found.sampler
    x = sampler.scattered(max(count, followed))
    if (initial := box.field.model.initial) is not None:
        x = torch.cat([sampler.nudged(initial.to(x)[None]), x])
    relaxed = follow(box, x[:followed], found.regions, 12).x
    new = found.search(torch.cat([known, x[:count], sampler.landmarks(count // 4), relaxed[:count]]))
    _mix(found, new, count)
    seen = len(found.roots.all)
    # Small cycles surround unstable points, and scattered starts may all miss them.
    unstable = [root.x for root in found.roots.all if root.inside and root.index > 1][:64]
    beside = torch.cat([torch.stack(unstable), known]) if unstable else known
    beside = torch.cat([sampler.nudged(beside, 1e-3), sampler.nudged(beside, 0.03)])
    found.classify(torch.cat([beside[box.contains(beside)], relaxed]))
    _mix(found, found.roots.all[seen:], count)


def _mix(found: PhasePortrait, new: list[Root], count: int) -> None:
    """Start between the new fixed points and the known ones, until that finds no more."""
    while (new := [root for root in new if root.inside and not root.continuum]) and not found.crowded:
        enough = max(count, min(8 * len(found.roots.all), 16 * count))
        new = found.search(found.sampler.between(torch.stack([root.x for root in new]), found.roots.x, enough))


def _bisect(found: PhasePortrait, attempt: int) -> None:
    """Look for the edges between basins that no known saddle joins, and for what lies on them."""
    pairs = found.unjoined()[:_PAIRS]
    pairs = list(itertools.islice(itertools.cycle(pairs), max(len(pairs), 4)))
    segments = torch.stack([torch.stack([found.point_in(a, attempt), found.point_in(b, attempt)]) for a, b in pairs])
    straddles = basin_boundaries(found, segments, found.is_unexplained)
    group = {label: number for number, labels in enumerate(found.groups()) for label in labels}
    straddles.sort(key=lambda straddle: group.get(straddle.labels[0]) == group.get(straddle.labels[1]))
    for straddle in straddles[:_EDGES]:
        if found.is_unexplained(*straddle.labels):
            found.reached |= set(straddle.labels) - {ESCAPED}
            found.edges.append(track(found, straddle))
            found.follow_saddles()
