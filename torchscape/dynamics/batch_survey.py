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
from torchscape.dynamics.branches import as_curves
from torchscape.dynamics.portraits import Portraits
from torchscape.dynamics.roots import by_position
from torchscape.dynamics.skeleton import Branch, FixedPoints, Skeleton, initial_note, outside_note, signs_note
from torchscape.dynamics.starts import RandomPoints
from torchscape.dynamics.survey import with_gates
from torchscape.dynamics.window import window_of
from torchscape.kernels.field import Field
from torchscape.kernels.select import joined

_ROUNDS, _MOST_STARTS = 3, 96


@torch.no_grad()
def survey_together(fields: Sequence[Field], seed: int, starts: int | None = None) -> list[Skeleton | None]:
    """A skeleton for each of several fields of the same equations, or None where the picture is not plain."""
    first = Box(fields[0])
    if first.model.rules or first.guards or undeclared_angles(first):
        return [None] * len(fields)
    sampler, found = RandomPoints(first, seed), Portraits(Box(joined(fields)), seed)
    count, sets = 8 * -(-(starts or min(24 * first.size, _MOST_STARTS)) // 8), torch.arange(len(fields), device=CPU)
    for _ in range(_ROUNDS):
        followed = torch.cat([sampler.scattered(count), sampler.corners(count // 4)])
        shares = torch.cat([followed, sampler.landmarks(count // 4)]).sub(first.low) / first.scale
        found.explore(sets, shares, len(followed))
        found.follow_saddles()
        if not len(sets := (found.plain & ~found.is_whole()).nonzero()[:, 0]):
            break
        count *= 2
    found.follow_initial()
    return [None] * len(fields) if deadline.expired() else _skeletons(found, fields)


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


def _skeletons(found: Portraits, fields: Sequence[Field]) -> list[Skeleton | None]:
    shown = found.states | found.gates | (found.index > 1) & found.inside
    whole, index, inside = (found.plain & found.is_whole()).nonzero()[:, 0], found.index.tolist(), found.inside.tolist()
    x = found.x.where(shown[..., None], torch.inf).transpose(0, 1)
    order, counts, names = by_position(found.box, x).T.tolist(), shown.sum(1).tolist(), dict[int, dict[int, str]]()
    for n in whole.tolist():
        rows = sorted(order[n][: counts[n]], key=index[n].__getitem__)
        kinds = ["ASU"[min(index[n][row], 2)] for row in rows]
        names[n] = {
            row: f"{kind}{k + 1 - kinds.index(kind)}" for k, (row, kind) in enumerate(zip(rows, kinds, strict=True))
        }
    sides = [
        (n, id, b) for n, own in names.items() for row, id in own.items() for b in found.branches.get((n, row), ())
    ]
    box, branches = found.box[whole.new_tensor([n for n, _, _ in sides])], {n: list[Branch]() for n in names}
    curves = as_curves(box, [b for _, _, b in sides], [found.x[n, b.label] for n, _, b in sides])
    for (n, id, side), curve in zip(sides, curves, strict=True):
        branches[n].append(Branch(id, names[n][side.label], *curve))
    skeletons: list[Skeleton | None] = [None] * len(fields)
    for n, own in names.items():
        kept, initial = whole.new_tensor([*own]), own.get(int(found.initial[n]))
        columns = found.x[n, kept], found.index[n, kept], found.eigenvalues[n, kept]
        points = FixedPoints((*own.values(),), *columns, kept >= 0)
        outside = [id for row, id in own.items() if not inside[n][row]]
        notes = [initial_note(initial)] if initial else []
        notes += [outside_note(outside)] if outside else []
        notes.append(signs_note(sum((-1) ** index[n][row] for row in own if inside[n][row]), int(not box.periodic)))
        skeleton = Skeleton(points, (), tuple(branches[n]), notes=tuple(notes), initial=initial)
        # Ranges that are far too wide leave all but concentrations too coarsely resolved.
        if len(own) == 1 or box.nonnegative or window_of(fields[n], skeleton) is fields[n]:
            skeletons[n] = skeleton
    return skeletons
