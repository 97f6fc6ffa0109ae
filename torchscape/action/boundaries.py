"""The least action where the noise or the domain sets limits: singular D, extinct species, and concentrations.

Each is turned into a regular problem, or into the limit of some.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.bounds import below_zero
from torchscape.action.diagnosis import Cause
from torchscape.action.escapes import Escape, attractors
from torchscape.action.first_paths import resumed
from torchscape.action.limits import limit_of
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.refine import refine
from torchscape.action.results import Path, Solver
from torchscape.action.routes.minima import Minima
from torchscape.action.solve import solve_regular
from torchscape.action.system import System
from torchscape.action.trials import leaders
from torchscape.common import deadline
from torchscape.common.arguments import Progress, quiet
from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for, joined
from torchscape.model.faces import Faces
from torchscape.model.model import Model
from torchscape.model.variants import in_roots, on_face, with_leak, with_walls

_SEARCHED_LEAKS = 0.1  # down to this share of the first leak, routes are sought afresh
_BLOCKED_ELEMENTS = 128  # a way out of an extinct state is never taken, so it is not worth a long wait
_TRACE = 1e-16  # of a variable's range: stands for zero, where the drift of its square root is 0 / 0
_SILENT = 1e-12  # of a variable's noise in the middle of the box
_FIRST_LEAK = 0.03  # of a variable's noise at the other end of its path
_FIRST_WALL = 1e-3  # of each range


def solve_pairs(
    system: System,
    pairs: Pairs,
    outcome: Outcome,
    solver: Solver,
    seed: int,
    *,
    routes: Minima | None = None,
    hints: Sequence[Tensor] = (),
    floor: float = 0.0,
    progress: Progress = quiet,
) -> Outcome:
    """Improve on an outcome, in place. The arguments are those of `solve_regular`."""
    before = outcome.copy()
    gone_first, gone_last = (extinct(system.field[pairs.goal], x) for x in (pairs.start, pairs.end))
    special = (gone_first | gone_last).any(1) | bool(system.singular)
    rows = (~special).nonzero()[:, 0]
    known = routes and routes[rows], [hints[row] for row in rows.tolist() if hints]
    solve_regular(
        system, pairs[rows], outcome, solver, seed, routes=known[0], hints=known[1], floor=floor, progress=progress
    )

    def outside() -> Tensor:
        """The pairs whose new paths take a concentration below zero, though they do not end there."""
        field, goals = system.field[pairs.goal], pairs.goal.tolist()
        new = special.new_tensor([outcome.paths[goal] is not before.paths[goal] for goal in goals])
        new &= (field.species(pairs.end) > -1e-9 * field.scale.amin(-1, keepdim=True)).all(1) & field.model.nonnegative
        return new.index_put((new,), below_zero(system, outcome, pairs.goal[new]))

    def by_roots(chosen: Tensor) -> None:
        for own, group, kind in _groups(system, pairs, chosen, torch.cat([gone_first, gone_last], 1)):
            if not deadline.expired():
                _improve(outcome, group, _at_faces(own[group.goal], _alone(group), kind, solver, seed, floor))

    if deadline.expired():
        for goal in pairs.goal[special & outcome.value[pairs.goal].isnan()].tolist():
            outcome.reasons[goal] = Cause.STOPPED.reason()
    elif system.singular and len(pairs):
        progress("Taking away the noise of the variables that have none")
        _improve(outcome, pairs, _without_leak(system[pairs.goal], _alone(pairs), solver, seed, floor))
    elif not system.field.model.constant_noise:
        # Noise that fades towards zero also stalls paths that only pass near it.
        stalled = ~outcome.converged[pairs.goal] & system.field.model.nonnegative
        by_roots(special | stalled & ~outside())
    if system.field.model.nonnegative and not system.singular and not deadline.expired() and (below := outside()).any():
        chosen = pairs[below.nonzero()[:, 0]]
        outcome.take(chosen.goal, before, chosen.goal)
        _improve(outcome, chosen, _between_walls(system[chosen.goal], _alone(chosen), solver, seed, floor))
        by_roots(below & ~special & ~outcome.converged[pairs.goal] & (not system.field.model.constant_noise))
    return outcome


def _groups(system: System, pairs: Pairs, chosen: Tensor, kinds: Tensor) -> Iterator[tuple[System, Pairs, Tensor]]:
    """The chosen pairs by parameter set and kind (G, K), each group with the model of its own set."""
    owner = system.field.owner
    keys = torch.cat([(0 * pairs.goal if owner is None else owner[pairs.goal])[:, None], kinds], 1)
    for key in keys[chosen].unique(dim=0) if chosen.any() else ():
        group = pairs[(chosen & (keys == key).all(1)).nonzero()[:, 0]]
        yield replace(system, field=system.field.alone(int(group.goal[0]))), group, key[1:].bool()


def extinct(field: Field, x: Tensor) -> Tensor:
    """(..., N): the variables that neither drift nor noise moves at these points, as at zero with no basal rate."""
    if field.model.constant_noise:
        return torch.zeros_like(x, dtype=torch.bool)
    usual = field.diffusion_diagonal((field.low + field.high) / 2).nan_to_num(0)
    noise, traces = field.diffusion_diagonal(x), x.abs() <= 1e-12 * field.scale
    gone, model = (noise <= _SILENT * usual) & traces, field.model
    if gone.any() and not (model.equations and model.equations.species):  # a conservation law leaves rounding
        # A gene under many repressors is as scarce, but is still made when none of it is left.
        gone &= ~((field.drift(x * ~traces) > 0) & (field.diffusion_diagonal(x * ~traces) > noise / 10))
    return gone


def may_be_extinct(model: Model, places: Iterable[Tensor]) -> bool:
    """False only where it is plain that nothing is lost for good at any of the places (K, N)."""
    if model.constant_noise:
        return False
    derived = model.equations and model.equations.species
    return any(derived or (x.abs().cpu() <= 1e-6 * model.scale).any() for x in places)


def blocked_escapes(field: Field, skeleton: Skeleton, escapes: list[Escape]) -> tuple[list[bool], list[bool]]:
    """Whether each escape's gate holds a species that its source has lost for good, and whether gate or target does.

    A gate may lie in the source's face, and the flow from it leave that face by rounding alone.
    """
    places = attractors(skeleton) if escapes else {}
    if not may_be_extinct(field.model, places.values()):
        return [False] * len(escapes), [False] * len(escapes)
    faces = Faces(field.model)
    lost, absent = ({id: test(x) for id, x in places.items()} for test in (faces.lost, faces.absent))
    gates = [bool(lost[escape.source] - faces.absent(escape.ends.end)) for escape in escapes]
    targets = [bool(escape.target and lost[escape.source] - absent[escape.target]) for escape in escapes]
    return gates, [gate or target for gate, target in zip(gates, targets, strict=True)]


def _alone(pairs: Pairs) -> Pairs:
    return replace(pairs, goal=torch.arange(len(pairs), device=pairs.goal.device), offset=0 * pairs.offset)


def _improve(outcome: Outcome, pairs: Pairs, each: Outcome) -> None:
    """From the outcome of each pair alone. One that has not converged wins only if it is lower beyond doubt."""
    each.value, each.origin = each.value + pairs.offset, pairs.origin
    each.to_beat = torch.where(each.converged, each.value - each.error, each.value + each.error.minimum(each.value))
    rank = each.to_beat.nan_to_num(torch.inf, torch.inf)
    first = leaders(rank, pairs.goal, len(outcome.value)) == torch.arange(len(rank), device=rank.device)
    won = (first & (rank <= outcome.to_beat[pairs.goal])).nonzero()[:, 0]
    each.to_beat = rank
    outcome.take(pairs.goal[won], each, won)


def _without_leak(system: System, pairs: Pairs, solver: Solver, seed: int, floor: float) -> Outcome:
    def solve(share: float, rows: Tensor, near: list[Path | None], finer: Solver) -> Outcome:
        leaking, chosen, found = system[rows].leaking(share), _alone(pairs[rows]), Outcome.blank(len(rows), rows.device)
        if share < _SEARCHED_LEAKS:
            return refine(leaking, resumed(leaking, chosen, near), found, finer, floor=floor)
        return solve_regular(leaking, chosen, found, finer, seed, near=near, floor=floor)

    return limit_of(solve, len(pairs), system.field.device, solver, floor, Cause.UNREACHABLE)


def _at_faces(system: System, pairs: Pairs, gone: Tensor, solver: Solver, seed: int, floor: float) -> Outcome:
    """For pairs that lack the variables `gone` (2 N,) at their starts and ends.

    A species may also fall silent without dying out, as one with only a logistic law does at its capacity. It is
    given a leak, which is then taken away.
    """
    field, (first, last) = system.field, gone.chunk(2)
    noise = field.diffusion_diagonal(torch.stack([pairs.start, pairs.end]))
    usual = noise.flatten(0, 1).amax(0)
    silent = (noise <= _SILENT * usual).flatten(0, 1).any(0) & ~(first | last)
    if not silent.any() or system.has_jumps:
        return _by_roots(system, pairs, first, last, solver=solver, seed=seed, floor=floor)

    def solve(share: float, rows: Tensor, near: list[Path | None], finer: Solver) -> Outcome:
        leaking = system[rows].with_model(with_leak(field.model, share * _FIRST_LEAK * usual * silent))
        return _by_roots(leaking, _alone(pairs[rows]), first, last, solver=finer, seed=seed, floor=floor)

    return limit_of(solve, len(pairs), field.device, solver, floor, Cause.UNREACHABLE)


def _by_roots(
    system: System, pairs: Pairs, first: Tensor, last: Tensor, *, solver: Solver, seed: int, floor: float
) -> Outcome:
    """For pairs that lack the variables `first` (N,) at their starts and `last` at their ends.

    Noise from reactions vanishes as the square root of a concentration, so in those roots extinction is an ordinary
    fixed point. What is extinct at both ends stays so on the way, if its face absorbs.
    """
    field, model, gone = system.field, system.field.model, first & last
    if gone.any():
        lost = Faces(model).lost(torch.cat([pairs.start, pairs.end]))
        gone = gone & gone.new_tensor([name in lost for name in model.variables])
    model = on_face(model, frozenset(gone.nonzero()[:, 0].tolist())) if gone.any() else model
    rooted = (first | last | model.nonnegative) & ~gone

    def root(x: Tensor) -> Tensor:
        return torch.where(rooted, x.maximum(_TRACE * field.scale).sqrt(), x)

    source, gate = (
        [cycle and replace(cycle, x=root(cycle.x)) for cycle in ends] for ends in (pairs.source, pairs.gate)
    )
    roots = replace(pairs, start=root(pairs.start), end=root(pairs.end), source=source, gate=gate)
    if (first & ~last).any():
        solver = replace(solver, max_elements=min(solver.max_elements, _BLOCKED_ELEMENTS))
    found = Outcome.blank(len(pairs), field.device)
    solve_regular(
        replace(system.with_model(in_roots(model, rooted)), walled=True), roots, found, solver, seed, floor=floor
    )
    for row, path in enumerate(found.paths):
        if path:
            x, momentum = (
                torch.where(rooted, path.x.square(), path.x),
                path.momentum / torch.where(rooted, 2 * path.x, 1),
            )
            for end, inner, zero in ((0, 1, first), (-1, -2, last)):
                x[end], momentum[end] = x[end] * ~zero, torch.where(zero, momentum[inner], momentum[end])
            found.paths[row] = replace(path, x=x, momentum=momentum)
    return found


def _between_walls(system: System, pairs: Pairs, solver: Solver, seed: int, floor: float) -> Outcome:
    """For paths on which a concentration goes below zero. The walls grow ever stiffer."""
    groups = [*_groups(system, pairs, pairs.goal >= 0, pairs.start[:, :0] > 0)]
    walls, owner = [(own.field.model, _stiffness(own.field, group)) for own, group, _ in groups], 0 * pairs.goal
    for number, (_, group, _) in enumerate(groups):
        owner[group.goal] = number

    def solve(share: float, rows: Tensor, near: list[Path | None], finer: Solver) -> Outcome:
        fields = [field_for(with_walls(model, share * _FIRST_WALL, push), rows.device) for model, push in walls]
        walled = replace(system[rows], walled=True).with_field(joined(fields)[owner[rows]])
        chosen, found = _alone(pairs[rows]), Outcome.blank(len(rows), rows.device)
        if share < 1:
            return refine(walled, resumed(walled, chosen, near), found, finer, floor=floor)
        return solve_regular(walled, chosen, found, finer, seed, floor=floor)

    return limit_of(solve, len(pairs), owner.device, solver, floor, Cause.BELOW_ZERO)


def _stiffness(field: Field, pairs: Pairs) -> Tensor:
    """For each species: a push that is about as fast as the flow, at a depth of its own size."""
    ends = torch.cat([pairs.start, pairs.end, (pairs.start + pairs.end) / 2])
    height = field.species(torch.cat([ends, (field.low + field.high)[None] / 2])).abs().amax(0)
    return (field.drift(ends) / field.scale).norm(dim=1).max() / height.clamp_min(1e-3 * height.max()) ** 3
