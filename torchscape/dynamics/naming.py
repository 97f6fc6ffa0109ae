"""Puts the findings in an order that does not depend on how they were found, and names them."""

import torch

from torchscape.dynamics.branches import as_curve
from torchscape.dynamics.cycles import PeriodicOrbit
from torchscape.dynamics.portrait import PhasePortrait
from torchscape.dynamics.remarks import notes, problems
from torchscape.dynamics.roots import Root, by_position
from torchscape.dynamics.skeleton import Branch, Cycle, FixedPoints, Skeleton


def as_skeleton(found: PhasePortrait) -> Skeleton:
    box, states = found.box, [found.attractors[label] for label in found.states()]
    saddles = _ordered(found, found.saddles())
    rest = _ordered(found, [r for r in found.roots.all if r.inside and not r.attracts and r not in found.separatrices])
    rest.sort(key=lambda root: root.index or box.size + 1)
    groups = {"A": _ordered(found, [state for state in states if isinstance(state, Root)]), "S": saddles, "U": rest}
    roots = [root for group in groups.values() for root in group]
    orbits = [state for state in states if isinstance(state, PeriodicOrbit)]
    if orbits:
        # The means of nested cycles tie, up to their sampling.
        places = torch.stack([torch.cat([orbit.x.amax(0), orbit.x.amin(0)]) for orbit in orbits])
        keys = (places / box.scale.repeat(2)).round(decimals=3).tolist()
        orbits = [orbits[row] for row in sorted(range(len(orbits)), key=keys.__getitem__)]
    names: dict[Root | PeriodicOrbit, str] = {orbit: f"C{number}" for number, orbit in enumerate(orbits, 1)}
    names |= {root: f"{kind}{number}" for kind, group in groups.items() for number, root in enumerate(group, 1)}

    empty = box.low.new_empty((0, box.size))
    points = FixedPoints(
        tuple(names[root] for root in roots),
        torch.cat([empty, *(root.x[None] for root in roots)]),
        torch.tensor([root.index for root in roots], dtype=torch.long, device=empty.device),
        torch.cat([empty.to(torch.complex128), *(root.eigenvalues[None] for root in roots)]),
        torch.tensor([not root.neutral for root in roots], dtype=torch.bool, device=empty.device),
    )
    branches = []
    for saddle in saddles:
        for separatrix in found.separatrices[saddle]:
            end = found.attractors[separatrix.label] if separatrix.label >= 0 else None
            end = end if end in names else None
            branches.append(
                Branch(names[saddle], names[end] if end else None, *as_curve(found, saddle, separatrix, end))
            )
    cycles = tuple(Cycle(names[orbit], orbit.period, orbit.x, orbit.multipliers) for orbit in orbits)
    return Skeleton(points, cycles, tuple(branches), tuple(problems(found, names)), tuple(notes(found, names)))


def _ordered(found: PhasePortrait, roots: list[Root]) -> list[Root]:
    return [roots[row] for row in by_position(found.box, torch.stack([root.x for root in roots]))] if roots else []
