"""The search for states and gates in many parameter sets at once.

It knows only the commonest picture: hyperbolic fixed points whose signs sum as they should, every trajectory ending
at a stable one, and saddles that join all of those. Any other set is left to the whole search, which is far slower.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.dynamics.angles import undeclared_angles
from torchscape.dynamics.basins import MOVING, basin_of
from torchscape.dynamics.box import Box
from torchscape.dynamics.branches import as_curve
from torchscape.dynamics.portraits import Portraits
from torchscape.dynamics.roots import by_position
from torchscape.dynamics.skeleton import Branch, FixedPoints, Skeleton, initial_note, outside_note, signs_note
from torchscape.dynamics.starts import RandomPoints
from torchscape.dynamics.survey import with_gates
from torchscape.dynamics.window import window_of
from torchscape.kernels.field import Field
from torchscape.kernels.select import joined

_ROUNDS = 3


@torch.no_grad()
def survey_together(fields: Sequence[Field], seed: int, starts: int | None = None) -> list[Skeleton | None]:
    """A skeleton for each of several fields of the same equations, or None where the picture is not plain."""
    first = Box(fields[0])
    if first.model.rules or first.guards or undeclared_angles(first):
        return [None] * len(fields)
    sampler, found = RandomPoints(first, seed), Portraits(Box(joined(fields)), seed)
    count, sets = 8 * -(-(starts or min(16 * first.size, 128)) // 8), torch.arange(len(fields), device=CPU)
    for _ in range(_ROUNDS):
        shares = torch.cat([sampler.scattered(count), sampler.landmarks(count // 4)]).sub(first.low) / first.scale
        found.explore(sets, shares, count)
        found.follow_saddles()
        if not len(sets := (found.plain & ~found.is_whole()).nonzero()[:, 0]):
            break
        count *= 2
    found.follow_initial()
    whole = (found.plain & found.is_whole()).tolist()
    return [
        _skeleton(found, n, field) if whole[n] and not deadline.expired() else None for n, field in enumerate(fields)
    ]


@torch.no_grad()
def basins_together(fields: Sequence[Field], skeletons: Sequence[Skeleton], points: Sequence[Tensor]) -> list[Tensor]:
    """`basin_of` for some points (M, N) in each of several sets."""
    found, counts = _known(fields, skeletons, 0), [*map(len, points)]
    owner = torch.arange(len(points), device=CPU).repeat_interleave(torch.tensor(counts, device=CPU))
    labels = found.fates(owner, torch.cat([*points]).cpu())[0] if found else torch.full_like(owner, MOVING)
    basins = [each.to(field.device) for each, field in zip(labels.split(counts), fields, strict=True)]
    for field, skeleton, x, basin in zip(fields, skeletons, points, basins, strict=True):
        if (unknown := basin < 0).any():
            basin[unknown] = basin_of(field, skeleton, x[unknown])
    return basins


@torch.no_grad()
def with_gates_together(
    fields: Sequence[Field], skeletons: Sequence[Skeleton], straddles: Sequence[Tensor], seed: int
) -> list[Skeleton]:
    """`with_gates` for several sets. Most edges lead to a saddle that is known, and need no more."""
    found, counts = _known(fields, skeletons, seed), [*map(len, straddles)]
    owner = torch.arange(len(fields), device=CPU).repeat_interleave(torch.tensor(counts, device=CPU))
    ends = found.edge_states(owner, torch.cat([*straddles]).cpu()) if found else torch.full_like(owner, MOVING)
    wider = []
    for field, skeleton, pairs, own in zip(fields, skeletons, straddles, ends.split(counts), strict=True):
        gates = [row for row, id in enumerate(skeleton.points.ids) if id[0] == "S"]
        wider.append(with_gates(field, skeleton, pairs.cpu()[~torch.isin(own, own.new_tensor(gates))], seed))
    return wider


def _known(fields: Sequence[Field], skeletons: Sequence[Skeleton], seed: int) -> Portraits | None:
    if len(fields) == 1:
        return None
    found = Portraits.of(Box(joined(fields)), [skeleton.points for skeleton in skeletons], seed)
    found.plain &= found.plain.new_tensor([not (each.cycles or each.problems) for each in skeletons])
    return found


def _skeleton(found: Portraits, number: int, field: Field) -> Skeleton | None:
    box, x, index, inside = Box(field), found.x[number], found.index[number].tolist(), found.inside[number].tolist()
    reached, names = found.reached[number].tolist(), dict[int, str]()
    for kind, least, most in (("A", 0, 0), ("S", 1, 1), ("U", 2, box.size)):
        rows = [r for r, own in enumerate(index) if least <= own <= most and (inside[r] or reached[r])]
        rows = [rows[r] for r in by_position(box, x[rows])] if len(rows) > 1 else rows
        names |= {row: f"{kind}{n}" for n, row in enumerate(sorted(rows, key=index.__getitem__), 1)}
    rows = found.index.new_tensor([*names])
    columns = x[rows], found.index[number, rows], found.eigenvalues[number, rows], rows >= 0
    branches = tuple(
        Branch(name, names[branch.label], *as_curve(box, branch, x[branch.label]))
        for row, name in names.items()
        for branch in found.branches.get((number, row), ())
    )
    initial, outside = names.get(int(found.initial[number])), [n for row, n in names.items() if not inside[row]]
    total = sum((-1) ** index[row] for row in names if inside[row])
    notes = [initial_note(initial)] if initial else []
    said = (*notes, *[outside_note(outside)] * bool(outside), signs_note(total, int(not box.periodic)))
    skeleton = Skeleton(FixedPoints(tuple(names.values()), *columns), (), branches, notes=said, initial=initial)
    # Ranges that are far too wide leave all but concentrations too coarsely resolved.
    return skeleton if not branches or box.nonnegative or window_of(field, skeleton) is field else None
