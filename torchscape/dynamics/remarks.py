"""What the search has to say in words: problems make the picture incomplete, notes do not."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.text import counted, listed
from torchscape.dynamics.basins import ESCAPED, MOVING, RESTING
from torchscape.dynamics.boolean import has_aeon, trap_spaces
from torchscape.dynamics.box import MATRIX_ENTRIES
from torchscape.dynamics.branches import BARRED
from torchscape.dynamics.cycles import PeriodicOrbit
from torchscape.dynamics.portrait import PhasePortrait
from torchscape.dynamics.roots import Root
from torchscape.dynamics.skeleton import INITIAL, SIGNS, Skeleton, initial_note, outside_note, signs_note
from torchscape.model.model import Model

Names = dict[Root | PeriodicOrbit, str]

_LEFT_OUT = "Only points and cycles can be states, so the landscape leaves it out and is incomplete."
_SEARCH_MORE = "Raise --search-starts, or change the ranges with --bounds."
_NO_GATE, _RULES = "No gate was found between", "The Boolean rules"
_IRREGULAR = {
    "chaos": "The flow through {place} is chaotic: it settles on a strange attractor, which is neither a fixed point "
    f"nor a limit cycle, or stays on a very long chaotic transient. {_LEFT_OUT}",
    "torus": "The flow through {place} keeps turning without repeating itself. Its attractor is neither a fixed point "
    "nor a limit cycle that could be found: a torus (quasi-periodic motion), a very long cycle, or one that passes "
    f"nearer to a saddle than rounding resolves. {_LEFT_OUT}",
    "neutral": "The closed orbit through {place} neither attracts nor repels: a second Floquet multiplier has modulus "
    "1. It is no limit cycle, and the landscape is incomplete. Look for a conserved quantity, oscillators that are "
    "not coupled, or a parameter that sits on a bifurcation.",
    "restless": "The flow through {place} settles on neither a fixed point nor a limit cycle in the time that it was "
    "followed, so an attractor may be missing. Look for a heteroclinic cycle, or a very slow variable.",
    "saddles": "The flow keeps coming to rest at saddles, as at {place}: its attractor seems to be a heteroclinic "
    f"cycle, which is neither a fixed point nor a limit cycle. {_LEFT_OUT}",
    "stuck": "The flow stops near {place}, but no fixed point could be confirmed there, so a state may be missing. The "
    "drift may jump there or have no derivative: put a steep, smooth function in its place.",
}
_UNDEFINED = (
    "From part of the box the flow runs into {place}, beyond which the drift is not defined or not finite, so its fate "
    "is unknown. Mend the equation there, or narrow the ranges with --bounds."
)


def gave_initial_values(model: Model) -> bool:
    """Where a file gives none, readers start from zero or from the middle of its ranges."""
    if model.initial is None or not model.initial.any():
        return False
    return model.estimated_box or not torch.allclose(model.initial.cpu(), model.bounds.mean(1))


def problems(found: PhasePortrait, names: Names) -> Iterator[str]:
    if found.exhausted:
        cause = deadline.cause() if deadline.expired() else "its own limit on work, which --search-starts raises"
        yield f"The search for states and gates was cut short by {cause}. Some may be missing."
    yield from _on_angles(found)
    for kind, x in found.irregular.items():
        yield _IRREGULAR[kind].format(place=_place(found, x))
    # The corners of a published model's box are often outside what its equations were meant for.
    if found.undefined is not None and not found.initial_settles:
        yield _UNDEFINED.format(place=_place(found, found.undefined))
    if lines := found.lines():
        yield (
            f"The fixed points are not isolated: a line or surface of fixed points passes through "
            f"{_place(found, lines[0].x)}{_along(found, lines[0])}. Only samples of it are listed "
            f"({listed([names[root] for root in lines])}), and they are not states, so the landscape is incomplete. If "
            "a quantity is conserved, use it to remove a variable, or write the model as [reactions], which does so."
        )
    if found.initial in (MOVING, RESTING) and not found.initial_rest and not found.explained():
        start = "The model's initial values reach" if gave_initial_values(found.box.model) else "One trial run reaches"
        yield f"{start} no attractor that could be confirmed, so a state may be missing."
    if found.crowded:
        yield f"The search stopped after {found.most_roots} fixed points, and more may exist. Narrow the ranges."
    if (spaces := trap_spaces(found.box.model)).total > len(spaces.x) and spaces.exact:
        yield (
            f"{_RULES} have {spaces.total:,} minimal trap spaces or more, and the search started from only "
            f"{len(spaces.x)}, so states may be missing. Fix some of the nodes that keep themselves on."
        )
    for edge in found.unconfirmed_cycles()[:3]:
        a, b = sorted(_name(found, names, label) for label in edge.labels)
        parted = (
            f"basin of {a} is parted from escape" if ESCAPED in edge.labels else f"basins of {a} and {b} are parted"
        )
        yield (
            f"The {parted} by what seems an unstable cycle, with period about {edge.period:.3g}, through "
            f"{_place(found, edge.x)}. It could not be confirmed as a gate, so the barrier over it is missing."
        )
    yield from _on_groups(found, names)
    lost = [names[gate] for gate, pair in found.separatrices.items() if gate in names and any(map(found.is_lost, pair))]
    if lost and not found.explained():
        yield f"A branch of {listed(lost)} leads to no attractor that was found, so a barrier over it may be missing."
    yield from _on_index_sum(found)


def revised(skeleton: Skeleton, found: PhasePortrait, names: Names) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The problems and notes of a skeleton that has gained gates. Those that the gates answer go."""
    answered = {_NO_GATE: not any(_on_groups(found, names)), SIGNS: not any(_on_index_sum(found))}
    kept = [text for text in skeleton.problems if not any(done and mark in text for mark, done in answered.items())]
    notes = [text for text in skeleton.notes if SIGNS not in text and not text.startswith(_RULES)]
    return tuple(kept), (*notes, *_on_rules(found, names), *_on_signs(found))


def _on_angles(found: PhasePortrait) -> Iterator[str]:
    box, periods = found.box, found.undeclared
    if periods:
        variables = box.model.variables
        ranges = [
            f"{variables[i]} = [{-period / 2!r}, {period / 2!r}]"
            for i, period in periods.items()
            if abs(period / box.scale[i] - 1) > 1e-6
        ]
        angles = ", ".join(f'"{name}"' for name in (*box.model.periodic, *(variables[i] for i in periods)))
        yield (
            f"The drift repeats in {listed([f'{variables[i]} every {period:.6g}' for i, period in periods.items()])}, "
            "so every state has endless copies, and occupancies and rates are wrong. For an angle, write "
            f"periodic = [{angles}] at the top of the model file, or as an argument of Model"
            + (f", with a range of one period: {listed(ranges)}." if ranges else ".")
        )


def _on_groups(found: PhasePortrait, names: Names) -> Iterator[str]:
    if found.doubtful() and not found.crowded:
        groups = [f"({listed(sorted(_name(found, names, label) for label in group))})" for group in found.groups()]
        yield (
            f"{_NO_GATE} {listed(sorted(groups))}, even by searching between their basins. A jump in the drift or an "
            f"unstable set that is no point or cycle may part them, or a gate may have been missed. {_SEARCH_MORE}"
        )


def _on_index_sum(found: PhasePortrait) -> Iterator[str]:
    total, wanted = found.index_sum(), found.euler_characteristic
    if total not in (wanted, None) and not found.crowded and not found.explained() and _is_trapping(found):
        yield (
            f"The flow points into the box, so {SIGNS} must sum to {wanted} over its fixed points, but it sums to "
            f"{total}. Some were missed, or the drift jumps. {_SEARCH_MORE}"
        )


def _on_signs(found: PhasePortrait) -> Iterator[str]:
    total, wanted = found.index_sum(), found.euler_characteristic
    if not found.roots.all or found.exhausted:
        return
    if total is not None and (total == wanted or not _is_trapping(found)):
        yield signs_note(total, wanted)


def _on_rules(found: PhasePortrait, names: Names) -> Iterator[str]:
    """How the states and the attractors of a Boolean model's rules correspond."""
    model = found.box.model
    if not model.rules:
        return
    spaces = trap_spaces(model)
    if not spaces.whole and not spaces.total:
        why = "were too costly to compute" if has_aeon() else "need biodivine-aeon, which is not installed"
        yield f"{_RULES}' attractors {why}, so the search had only random starts."
        return
    # The flow keeps to the face of a trap space exactly, unless an input lies between 0 and 1.
    slack, cyclic = 1e-3 if spaces.exact else 0.5, spaces.x.isnan().any(1)
    holds = {
        name: ~((part.x.view(-1, 1, model.size)[::8] - spaces.x).abs() >= slack).any(2).any(0)
        for part, name in names.items()
        if name[0] in "AC"
    }
    some = spaces.total > len(spaces.x)
    groups = {
        "At the fixed points": [name for name, at in holds.items() if at[~cyclic].any()],
        "Cycles where the rules oscillate": [n for n, at in holds.items() if n[0] == "C" and at[cyclic].any()],
        "At rest where the rules oscillate": [n for n, at in holds.items() if n[0] == "A" and at[cyclic].any()],
        f"States with no {'known ' * (some or not spaces.whole)}Boolean partner": [
            name for name, at in holds.items() if not at.any()
        ],
        "Boolean attractors with no state, by the nodes that stay on": [
            f"({listed([name for name, on in zip(model.variables, x, strict=True) if on == 1], 6) or 'none'})"
            for row, x in enumerate(spaces.x.tolist())
            if not any(at[row] for at in holds.values())
        ],
    }
    others = counted(int(cyclic.sum()), "oscillating minimal trap space")
    yield (
        f"{_RULES}{', with both values of each input between 0 and 1,' * (not spaces.exact)} have {'at least ' * some}"
        + counted(int((~cyclic).sum()), "fixed point")
        + (f" and {others}." if spaces.whole else "; their other trap spaces were too costly to compute.")
        + "".join(f" {title}: {listed(members, 16)}." for title, members in groups.items() if members)
    )


def _on_initial(found: PhasePortrait, names: Names) -> Iterator[str]:
    rest, label = found.initial_rest, found.initial
    if label is None or found.exhausted and label < 0 or not gave_initial_values(found.box.model):
        return
    fate = _name(found, names, label) if label >= 0 or label == ESCAPED else "neither a fixed point nor a cycle"
    if rest is None or rest.attracts:
        yield initial_note(fate)
    else:
        beyond = f" The slightest push takes them on to {fate}." if label >= 0 or label == ESCAPED else ""
        kind = "lies on a line of fixed points" if rest.continuum else "does not attract"
        yield f"{INITIAL} {names[rest]}, which {kind}.{beyond}"


def notes(found: PhasePortrait, names: Names) -> Iterator[str]:
    roots, box = [root for root in names if isinstance(root, Root)], found.box
    yield from _on_initial(found, names)
    if not found.states() and not found.explained():
        yield "The model has no attractor that the flow from the box reaches. If you expect one, change the ranges."
    if found.undefined is not None and found.initial_settles:
        yield f"The equations break down in part of the box. {_UNDEFINED.format(place=_place(found, found.undefined))}"
    if found.escape is not None:
        beyond = (found.escape - found.escape.clamp(box.low, box.high)).abs().nan_to_num(torch.inf) / box.scale
        far = (beyond >= min(0.01 * float(beyond.max()), 100)).logical_and(~box.angles).nonzero()[:, 0].tolist()
        leak = " The states are therefore only metastable, and occupancies hold until it does." * bool(found.states())
        growing = listed([box.model.variables[i] for i in far])
        yield f"From part of the box the flow escapes to infinity, in {growing}.{leak}"
    if ends := found.dead_ends():
        gone = [name for name, yes in zip(box.model.variables, ends[0].x < 1e-3 * box.floor, strict=True) if yes]
        yield (
            f"From part of the box the network runs out of {listed(gone, 4)}. It stops anywhere on a line or "
            f"surface of fixed points{_along(found, ends[0])} (sampled by {listed([names[root] for root in ends])}). "
            "That is no state. The states are therefore only metastable, and occupancies hold until it happens."
        )
    if families := [names[root] for root in roots if root.family and names[root][0] == "S"]:
        yield (
            f"A symmetry makes a continuous family of saddles, which is one gate. {listed(families)} stands for it, "
            "and any other member has the same barrier."
        )
    if lines := [names[r] for r in roots if r.continuum and r not in found.lines() + ends and names[r][0] == "U"]:
        yield f"{listed(lines)}: only a sample of a line or surface of fixed points, at which no run came to rest."
    if outside := [names[root] for root in roots if not root.inside]:
        yield outside_note(outside)
    flat = [root for root in roots if root.neutral and not root.continuum]
    if flat:
        idle = [names[root] for root in flat if not root.attracts and not root.index]
        yield (
            "Non-hyperbolic fixed points, which a small change in the model can split or remove: "
            f"{listed([names[r] for r in flat])}. An eigenvalue there has no real part, so they were classified by "
            "following the flow."
            + (f" The flow does not return from every side to {listed(idle)}, so no state lies there." if idle else "")
        )
    states = found.states()
    unfollowed = [
        names[gate]
        for gate, pair in found.separatrices.items()
        if gate in names and any(not b.inward and b.label != BARRED and b.label not in states for b in pair)
    ]
    if unfollowed:
        yield f"A branch of {listed(unfollowed)} points out of the box and does not return to any of the states."
    yield from _on_rules(found, names)
    yield from _on_signs(found)


def _name(found: PhasePortrait, names: Names, label: int) -> str:
    return names.get(found.attractors[label], "another attractor") if label >= 0 else "infinity"


def _place(found: PhasePortrait, x: Tensor) -> str:
    values = zip(found.box.model.variables, found.box.model.wrap(x).tolist(), strict=True)
    return f"({listed([f'{name} = {value:.4g}' for name, value in values], 4)})"


def _along(found: PhasePortrait, root: Root) -> str:
    """The variables that change along a line of fixed points."""
    box = found.box
    direction = torch.linalg.svd(box.jacobian(root.x[None])[0] * box.scale / box.scale[:, None]).Vh[-1].abs()
    moving = [box.model.variables[i] for i in direction.argsort(descending=True) if direction[i] > 0.01]
    return f", along {listed(moving, 4)}"


def _is_trapping(found: PhasePortrait) -> bool:
    """Whether the flow points inward at every sample of the box's faces."""
    box = found.box
    if (
        found.escape is not None
        or found.undefined is not None
        or any(isinstance(a, Root) and not a.inside for a in map(found.attractors.__getitem__, found.states()))
    ):
        return False
    x = found.sampler.scattered(min(max(2048, 2 * box.size), MATRIX_ENTRIES // box.size))
    rows = torch.arange(len(x), device=x.device)
    axis, upper = rows // 2 % box.size, rows % 2 == 1
    x[rows, axis] = torch.where(upper, box.high[axis], box.low[axis])
    outward = box.drift(x)[rows, axis] * torch.where(upper, 1, -1)
    return not (box.admits(x) & (outward > 0) & ~box.angles[axis]).any()
