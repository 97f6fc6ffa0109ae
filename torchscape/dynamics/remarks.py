"""What the search has to say in words: problems make the picture incomplete, notes do not."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchscape.dynamics.basins import ESCAPED
from torchscape.dynamics.branches import BARRED
from torchscape.dynamics.cycles import PeriodicOrbit
from torchscape.dynamics.portrait import PhasePortrait
from torchscape.dynamics.roots import Root
from torchscape.text import listed

Names = dict[Root | PeriodicOrbit, str]

_LEFT_OUT = "Only points and cycles can be states, so the landscape leaves it out and is incomplete."
_SEARCH_MORE = "Raise --search-starts, or change the ranges with --bounds."
_IRREGULAR = {
    "chaos": "The flow through {place} is chaotic: it settles on a strange attractor, which is neither a fixed point "
    f"nor a limit cycle, or stays on a very long chaotic transient. {_LEFT_OUT}",
    "torus": "The flow through {place} keeps turning without repeating itself. Its attractor is neither a fixed point "
    f"nor a limit cycle that could be found: a torus (quasi-periodic motion), or a very long cycle. {_LEFT_OUT}",
    "neutral": "The closed orbit through {place} neither attracts nor repels: a second Floquet multiplier has modulus "
    "1. It is no limit cycle, and the landscape is incomplete. Look for a conserved quantity, oscillators that are "
    "not coupled, or a parameter that sits on a bifurcation.",
    "restless": "The flow through {place} settles on neither a fixed point nor a limit cycle in the time that it was "
    "followed, so an attractor may be missing. Look for a heteroclinic cycle, or a very slow variable.",
    "saddles": "The flow keeps coming to rest at saddles, as at {place}: its attractor seems to be a heteroclinic "
    f"cycle, which is neither a fixed point nor a limit cycle. {_LEFT_OUT}",
    "stuck": "The flow stops near {place}, but no fixed point could be confirmed there, so a state may be missing. The "
    "drift may jump there or have no derivative: put a steep, smooth function in its place.",
    "undefined": "The flow runs into {place}, beyond which the drift is not defined or not finite, so its fate is "
    "unknown. Mend the equation there, or narrow the ranges with --bounds.",
}


def problems(found: PhasePortrait, names: Names) -> Iterator[str]:
    for kind, x in found.irregular.items():
        yield _IRREGULAR[kind].format(place=_place(found, x))
    if lines := [root for root in found.roots.all if root.continuum and root.inside]:
        yield (
            f"The fixed points are not isolated: a line or surface of fixed points passes through "
            f"{_place(found, lines[0].x)}. Only samples of it are listed ({listed([names[root] for root in lines])}), "
            "and they are not states, so the landscape is incomplete. If a quantity is conserved, use it to remove a "
            "variable, or write the model as [reactions], which does so."
        )
    if found.crowded:
        yield f"The search stopped after {found.most_roots} fixed points, and more may exist. Narrow the ranges."
    for edge in found.edges:
        if edge.period:
            a, b = sorted(_name(found, names, label) for label in edge.labels)
            parted = (
                f"The basin of {a} is parted from escape"
                if ESCAPED in edge.labels
                else f"The basins of {a} and {b} are parted"
            )
            yield (
                f"{parted} by an unstable cycle, with period about {edge.period:.3g}, through {_place(found, edge.x)}. "
                "Barriers are solved to saddle points only, so this one is missing and the landscape is incomplete."
            )
    if found.doubtful():
        groups = [f"({listed(sorted(_name(found, names, label) for label in group))})" for group in found.groups()]
        yield (
            f"No saddle point was found between {listed(sorted(groups))}, even by searching between their basins. An "
            f"unstable cycle or a jump in the drift may part them, or a saddle may have been missed. {_SEARCH_MORE}"
        )
    lost = [
        names[saddle]
        for saddle, pair in found.separatrices.items()
        if saddle in names and any(d.inward and d.label < 0 and d.label != ESCAPED for d in pair)
    ]
    if lost and not found.irregular:
        yield f"A branch of {listed(lost)} leads to no attractor that was found, so a barrier over it may be missing."
    total = found.index_sum()
    if total not in (1, None) and not found.crowded and not found.explained() and _is_trapping(found):
        yield (
            f"The flow points into the box, so (-1)^index must sum to 1 over its fixed points, but it sums to {total}. "
            f"Some were missed, or the drift jumps. {_SEARCH_MORE}"
        )


def notes(found: PhasePortrait, names: Names) -> Iterator[str]:
    roots = [root for root in names if isinstance(root, Root)]
    if not found.states() and not found.explained():
        yield "The model has no attractor that the flow from the box reaches. If you expect one, change the ranges."
    if found.escapes:
        leak = (
            " The states are therefore only metastable, and occupancies hold until it does." if found.states() else ""
        )
        yield f"From part of the box the flow escapes to infinity.{leak}"
    if outside := [names[root] for root in roots if not root.inside]:
        yield (
            f"Outside the box, but reached from it or needed to join its states: {listed(outside)}. "
            "Widen the ranges to search there."
        )
    flat = [root for root in roots if root.neutral and not root.continuum]
    if flat:
        idle = [names[root] for root in flat if not root.attracts and not root.index]
        yield (
            f"Non-hyperbolic fixed points, where an eigenvalue has no real part: {listed([names[r] for r in flat])}. "
            "They were classified by following the flow, and a small change in the model can split or remove them."
            + (f" The flow does not return from every side to {listed(idle)}, so no state lies there." if idle else "")
        )
    unfollowed = [
        names[saddle]
        for saddle, pair in found.separatrices.items()
        if saddle in names and any(not d.inward and d.label != BARRED and d.label not in found.states() for d in pair)
    ]
    if unfollowed:
        yield f"A branch of {listed(unfollowed)} points out of the box and does not return to any of the states."
    total = found.index_sum()
    if total == 1:
        yield (
            "The signs (-1)^index sum to 1, as in a box that the flow points into: evidence, not proof, that no fixed "
            "point was missed."
        )
    elif total is not None and roots and not _is_trapping(found):
        yield f"The signs (-1)^index sum to {total}. The flow leaves the box in places, so the sum need not be 1."


def _name(found: PhasePortrait, names: Names, label: int) -> str:
    return names.get(found.attractors[label], "another attractor") if label >= 0 else "infinity"


def _place(found: PhasePortrait, x: Tensor) -> str:
    values = zip(found.box.field.model.variables, x.tolist(), strict=True)
    return f"({listed([f'{name} = {value:.4g}' for name, value in values], 4)})"


def _is_trapping(found: PhasePortrait) -> bool:
    """Whether the flow points inward at every sample of the box's faces."""
    box = found.box
    if found.escapes or any(
        isinstance(a, Root) and not a.inside for a in map(found.attractors.__getitem__, found.states())
    ):
        return False
    x = found.sampler.scattered(max(2048, 2 * box.size))
    rows = torch.arange(len(x), device=x.device)
    axis, upper = rows // 2 % box.size, rows % 2 == 1
    x[rows, axis] = torch.where(upper, box.high[axis], box.low[axis])
    outward = box.drift(x)[rows, axis] * torch.where(upper, 1, -1)
    return not (box.admits(x) & (outward > 0)).any()
