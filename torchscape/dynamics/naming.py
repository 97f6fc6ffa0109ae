"""From a phase portrait to a skeleton, in an order that does not depend on how things were found, and back."""

from dataclasses import replace

import torch

from torchscape.common.arguments import CPU
from torchscape.common.devices import moved
from torchscape.dynamics.basins import MOVING, trapping_regions
from torchscape.dynamics.box import Box
from torchscape.dynamics.branches import Separatrix, as_curves
from torchscape.dynamics.cycles import PeriodicOrbit
from torchscape.dynamics.portrait import PhasePortrait
from torchscape.dynamics.remarks import Names, notes, problems, revised
from torchscape.dynamics.roots import Root, by_position
from torchscape.dynamics.skeleton import Branch, Cycle, FixedPoints, Skeleton


def as_skeleton(found: PhasePortrait, device: torch.device) -> Skeleton:
    names = _named(found, {})
    skeleton = _assembled(found, names, device)
    initial = names.get(found.attractors[found.initial]) if found.initial is not None and found.initial >= 0 else None
    return replace(skeleton, initial=initial, problems=tuple(problems(found, names)), notes=tuple(notes(found, names)))


def as_portrait(box: Box, skeleton: Skeleton, seed: int) -> tuple[PhasePortrait, Names]:
    """A portrait that knows what a skeleton holds, and the ids of its parts."""
    found, points = PhasePortrait(box, seed), skeleton.points
    names: Names = {}
    columns = points.ids, points.x.cpu(), points.eigenvalues.cpu(), points.index.tolist(), points.hyperbolic.tolist()
    for name, x, eigenvalues, index, hyperbolic in zip(*columns, strict=True):
        blur, family = (1e-8 if hyperbolic else 1e-4) * box.magnitude(x), name in skeleton.families
        inside = name[0] == "S" or bool(box.contains(x))
        root = Root(x, blur, eigenvalues, index, int(not hyperbolic), name[0] == "A", inside)
        root.continuum, root.family = family or (name[0] == "U" and index == 1), family
        names[root] = name
    found.roots.extend([root for root in names if isinstance(root, Root)])
    for cycle in (*skeleton.cycles, *skeleton.unstable_cycles):
        x = cycle.closed.cpu()
        names[PeriodicOrbit(cycle.period, x[:-1], cycle.multipliers.cpu(), box.turns(x[-1] - x[0]))] = cycle.id
    found.attractors = [part for part, name in names.items() if name[0] in "AC"]
    found.saddle_cycles = [part for part, name in names.items() if isinstance(part, PeriodicOrbit) and name[0] == "G"]
    found.regions, found.reached = trapping_regions(box, skeleton), set(range(len(found.attractors)))
    label: dict[str | None, int] = {names[attractor]: number for number, attractor in enumerate(found.attractors)}
    gate = {name: part for part, name in names.items()}
    for pair in zip(skeleton.branches[::2], skeleton.branches[1::2], strict=True):
        a, b = (Separatrix(label.get(branch.attractor, MOVING), False, branch.x[0].cpu()) for branch in pair)
        found.separatrices[gate[pair[0].saddle]] = a, b
    return found, names


def extended(skeleton: Skeleton, found: PhasePortrait, old: Names, device: torch.device) -> Skeleton:
    """A skeleton with what its portrait has gained, if that is a gate or a state. Its ids stay."""
    names = _named(found, old)
    if all(name[0] == "U" for part, name in names.items() if part not in old):
        return skeleton
    new = _assembled(found, names, device)
    known = {branch.saddle for branch in skeleton.branches}
    branches = skeleton.branches + tuple(branch for branch in new.branches if branch.saddle not in known)
    problems, notes = revised(skeleton, found, names)
    return replace(new, branches=branches, initial=skeleton.initial, problems=problems, notes=notes)


def _named(found: PhasePortrait, old: Names) -> Names:
    box, states, gates = found.box, [found.attractors[label] for label in found.states()], found.gates()
    lines = found.lines() + found.dead_ends()
    rest = [root for root in found.roots.all if root.inside or root is found.initial_rest or root in lines]
    rest = [root for root in rest if not root.attracts and root not in found.separatrices]
    rest += [root for root in (found.initial_rest,) if root and not root.attracts and root not in rest + gates]
    names: Names = {}
    for kind, group in (("A", states), ("S", gates), ("U", rest), ("C", states), ("G", gates)):
        new = [part for part in group if part not in old and isinstance(part, Root if kind in "ASU" else PeriodicOrbit)]
        if new and kind in "ASU":
            new = [new[row] for row in by_position(box, torch.stack([root.x for root in new])).tolist()]
            new.sort(key=lambda root: (root.index or box.size + 1) if isinstance(root, Root) and kind == "U" else 0)
        else:  # The means of nested cycles tie, up to their sampling.
            new.sort(key=lambda c: (torch.stack([c.x.amax(0), c.x.amin(0)]) / box.scale).round(decimals=3).tolist())
        parts = [*(part for part, name in old.items() if name[0] == kind), *new]
        names |= {part: f"{kind}{number}" for number, part in enumerate(parts, 1)}
    return names


def _assembled(found: PhasePortrait, names: Names, device: torch.device) -> Skeleton:
    box, roots = found.box, [root for root in names if isinstance(root, Root)]
    empty = box.low.new_empty((0, box.size))
    points = FixedPoints(
        tuple(names[root] for root in roots),
        torch.cat([empty, *(root.x[None] for root in roots)]),
        torch.tensor([root.index for root in roots], dtype=torch.long, device=CPU),
        torch.cat([empty.to(torch.complex128), *(root.eigenvalues[None] for root in roots)]),
        torch.tensor([not root.neutral for root in roots], dtype=torch.bool, device=CPU),
    )
    sides = [(name, branch) for gate, name in names.items() if name[0] in "SG" for branch in found.separatrices[gate]]
    ends = [end if b.label >= 0 and (end := found.attractors[b.label]) in names else None for _, b in sides]
    curves = as_curves(box, [branch for _, branch in sides], [None if end is None else end.x for end in ends])
    branches = [
        Branch(name, None if end is None else names[end], *curve)
        for (name, _), end, curve in zip(sides, ends, curves, strict=True)
    ]
    cycles = [
        Cycle(name, c.period, c.x, c.multipliers, c.shift if c.shift.any() else None)
        for c, name in names.items()
        if isinstance(c, PeriodicOrbit)
    ]
    skeleton = Skeleton(
        points,
        tuple(cycle for cycle in cycles if cycle.id[0] == "C"),
        tuple(branches),
        unstable_cycles=tuple(cycle for cycle in cycles if cycle.id[0] == "G"),
        families=tuple(names[root] for root in roots if root.family and names[root][0] == "S"),
    )
    return moved(skeleton, device)
