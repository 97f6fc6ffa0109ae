"""The whole search: attractors, the gates between them, and whether anything is missing."""

import itertools
import warnings

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, as_seed, quiet
from torchscape.dynamics.basins import follow
from torchscape.dynamics.boolean import boolean_starts
from torchscape.dynamics.box import Box
from torchscape.dynamics.naming import as_portrait, as_skeleton, extended
from torchscape.dynamics.portrait import PhasePortrait
from torchscape.dynamics.roots import Root
from torchscape.dynamics.skeleton import FixedPoints, Skeleton
from torchscape.dynamics.window import window_around, window_of
from torchscape.errors import InputError
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.checks import check_autonomous
from torchscape.model.model import Model

_MOST_STARTS = 10**6
_ROUNDS = 4  # of looking again where something seems to be missing
_ZOOMS = 3  # times that the search starts again in narrower ranges
_MANY = 6
_MOST_PAIRS = 48  # of basins whose edge a round follows


@torch.no_grad()
def survey(
    field: Field, *, seed: int = 0, starts: int | None = None, near: Skeleton | None = None, progress: Progress = quiet
) -> Skeleton:
    """Find the attractors and gates. The states of `near`, from nearby parameter values, are further starts."""
    if starts is not None and (
        isinstance(starts, bool) or not isinstance(starts, int) or not 0 < starts <= _MOST_STARTS
    ):
        raise InputError(f"The number of starts must be a whole number from 1 to {_MOST_STARTS:,}, not {starts!r}.")
    box = Box(field)
    known = _known_places(box, near)
    count = starts or min(
        512 if box.size <= 4 and not len(known) else 256, max(32 if box.sparse else 8, 400_000 // box.size**2)
    )
    followed = starts or min(256, max(32, 400_000 // box.size))

    def first_look(box: Box, known: Tensor) -> PhasePortrait:
        found = PhasePortrait(box, as_seed(seed), effort=max(1, (starts or 0) / 256))
        if box.model.initial is not None:
            progress("Following the initial values")
            found.follow_initial(box.model.initial.to(box.low))
        progress("Searching for fixed points and cycles")
        if len(corners := boolean_starts(box.model)):
            found.search(corners)
            found.classify(corners)
        _explore(found, count, followed, known)
        progress("Following the branches of the saddles")
        found.follow_saddles()
        return found

    found, window = first_look(box, known), field
    for _ in range(_ZOOMS):
        narrower = window_around(window, found.places())
        if narrower is window or found.crowded or found.exhausted or found.undeclared:
            break
        cycles = [c.x[:: len(c.x) // 4] for c in found.attractors if not isinstance(c, Root)]
        closer = first_look(Box(narrower, field), torch.cat([found.roots.x, *cycles]))
        if deadline.expired():
            break
        closer.add_far_fates(found)
        found, window = closer, narrower
    for attempt in range(_ROUNDS):
        found.follow_saddles()
        size = len(found.roots.all), len(found.attractors), len(found.separatrices)
        if found.crowded or found.exhausted or found.undeclared:
            break
        if pairs := _straddles(found, attempt):
            progress("Searching between the basins")
            found.track_edges(torch.stack(pairs))
        if found.index_sum() not in (found.euler_characteristic, None) or found.doubtful():
            _explore(found, 2 * count, followed, known[:0])
        same = size == (len(found.roots.all), len(found.attractors), len(found.separatrices))
        if same and (attempt or not (found.doubtful() or found.unconfirmed_cycles())):
            break
    found.follow_saddles()
    return as_skeleton(found, field.device)


@torch.no_grad()
def with_gates(field: Field, skeleton: Skeleton, straddles: Tensor, seed: int = 0) -> Skeleton:
    """The skeleton with any further gates on the edges that pairs of points (M, 2, N) in different basins straddle.

    Its ids stay, and new branches follow the old. If nothing is new, the result is the same object.
    """
    straddles = straddles.detach().to("cpu", torch.float64)
    straddles = straddles[straddles.isfinite().flatten(1).all(1)]
    if not len(straddles):
        return skeleton
    found, names = as_portrait(Box(window_of(field, skeleton), field), skeleton, as_seed(seed))
    found.track_edges(straddles, rounds=8)
    return extended(skeleton, found, names, field.device)


def _known_places(box: Box, near: Skeleton | None) -> Tensor:
    places = [box.low.new_empty((0, box.size))]
    if near is not None and near.points.x.shape[1] == box.size:
        places += [near.points.x, *(cycle.x[:: len(cycle.x) // 4] for cycle in near.cycles)]
    return torch.cat([x.to(box.low) for x in places])


def _explore(found: PhasePortrait, count: int, followed: int, known: Tensor) -> None:
    """Newton's method from scattered points, then the flow from them and from beside each unstable point."""
    box, sampler = found.box, found.sampler
    x = sampler.scattered(max(count, followed))
    relaxed = follow(found.regions, x[:followed], 16).x
    relaxed = torch.where(box.excess(relaxed)[:, None] < 10, relaxed, x[:followed])
    found.search(torch.cat([known, x[:count], sampler.landmarks(count // 4), relaxed[:count]]))
    _mix(found, found.roots.all, count)
    seen = len(found.roots.all)
    # Small cycles surround unstable points, and scattered starts may all miss them.
    unstable = [root.x for root in found.roots.all if root.inside and root.index > 1][:64]
    beside = torch.cat([torch.stack(unstable), known]) if unstable else known
    beside = torch.cat([sampler.nudged(beside, 1e-3), sampler.nudged(beside, 0.03)])
    found.classify(torch.cat([beside[box.contains(beside)], relaxed]))
    # Among many fixed points, a few more are often near only one or two of the rest.
    _mix(found, *((found.roots.all[seen:], count) if seen < _MANY else (found.roots.all, 3 * count)))


def _mix(found: PhasePortrait, new: list[Root], count: int) -> None:
    """Start between the new fixed points and the known ones, until that finds no more."""
    while (new := [root for root in new if root.inside and not root.continuum]) and not found.crowded:
        enough = max(count, min(8 * len(found.roots.all), 16 * count))
        cycles = [c.x[:: len(c.x) // 2] for c in found.attractors if not isinstance(c, Root)]
        fresh, known = torch.stack([root.x for root in new]), torch.cat([found.roots.x, *cycles])
        new = found.search(found.sampler.between(fresh, known, enough))


def _straddles(found: PhasePortrait, attempt: int) -> list[Tensor]:
    """Pairs of points in basins that no known gate joins, and rays out of the states that a cycle may surround."""
    unjoined = found.unjoined()[:_MOST_PAIRS]
    unjoined += [(b, a) for a, b in unjoined] * (len(unjoined) < 4)
    wanted = [(a, b, attempt > 0, attempt > 0) for a, b in _at_least(unjoined, 8)]
    if not attempt:
        wanted += [(a, b, False, True) for a, b in _at_least(found.oscillating()[:_MOST_PAIRS], 12)]
    return [torch.stack([found.point_in(a, first), found.point_in(b, second)]) for a, b, first, second in wanted]


def _at_least(pairs: list[tuple[int, int]], count: int) -> list[tuple[int, int]]:
    return list(itertools.islice(itertools.cycle(pairs), max(len(pairs), count)))


def fixed_points(model: Model, *, device: Device = "auto", seed: int = 0, starts: int | None = None) -> FixedPoints:
    """Find and classify the fixed points in the model's box, and those outside that the flow from inside needs.

    Warns where the search has reason to think that they are not the whole picture.

    Args:
        model: The model, of N variables.
        device: Where the tensors of the result are.
        seed: Of the random starts.
        starts: How many points the search starts from. Raise it to find states with very small basins.

    >>> points = ts.fixed_points(ts.load("toggle"))
    >>> points.ids, tuple(points.x.shape)
    (('A1', 'A2', 'S1'), (3, 2))
    """
    check_autonomous(model)
    skeleton = survey(field_for(model, as_device(device)), seed=seed, starts=starts)
    for problem in skeleton.problems:
        warnings.warn(problem, stacklevel=2)
    return skeleton.points
