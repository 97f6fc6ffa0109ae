"""The least action where the noise or the domain sets limits: singular D, extinct species, and concentrations.

Each is turned into a regular problem, or into the limit of some.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.diagnosis import Cause, leaves_domain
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
from torchscape.model.faces import Faces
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
    gone_first, gone_last = (extinct(system.field, x) for x in (pairs.start, pairs.end))
    special = (gone_first | gone_last).any(1) | bool(system.singular)
    rows = (~special).nonzero()[:, 0]
    known = routes and routes[rows], [hints[row] for row in rows.tolist() if hints]
    solve_regular(
        system, pairs[rows], outcome, solver, seed, routes=known[0], hints=known[1], floor=floor, progress=progress
    )
    if deadline.expired():
        for goal in pairs.goal[special & outcome.value[pairs.goal].isnan()].tolist():
            outcome.reasons[goal] = Cause.STOPPED.reason()
    elif system.singular and len(pairs):
        progress("Taking away the noise of the variables that have none")
        _improve(outcome, pairs, _without_leak(system[pairs.goal], _alone(pairs), solver, seed, floor))
    elif not system.field.model.constant_noise:
        # Noise that fades towards zero also stalls paths that only pass near it.
        special |= ~outcome.converged[pairs.goal] & system.field.model.nonnegative
        kinds = torch.cat([gone_first, gone_last], 1)
        for kind in kinds[special].unique(dim=0) if special.any() else ():
            chosen = pairs[(special & (kinds == kind).all(1)).nonzero()[:, 0]]
            _improve(outcome, chosen, _at_faces(system[chosen.goal], _alone(chosen), kind, solver, seed, floor))
    if system.field.model.nonnegative and not system.singular:
        _keep_inside(system, pairs, outcome, before, solver, seed, floor)
    return outcome


def extinct(field: Field, x: Tensor) -> Tensor:
    """(..., N): the variables that neither drift nor noise moves at these points, as at zero with no basal rate."""
    if field.model.constant_noise:
        return torch.zeros_like(x, dtype=torch.bool)
    usual = field.diffusion_diagonal((field.low + field.high) / 2).nan_to_num(0)
    return (field.diffusion_diagonal(x) <= _SILENT * usual) & (x.abs() <= 1e-12 * field.scale)


def blocked_escapes(field: Field, skeleton: Skeleton, escapes: list[Escape]) -> tuple[list[bool], list[bool]]:
    """Whether each escape's gate holds a species that its source has lost for good, and whether gate or target does.

    A gate may lie in the source's face, and the flow from it leave that face by rounding alone.
    """
    if field.model.constant_noise:
        return [False] * len(escapes), [False] * len(escapes)
    faces, places = Faces(field.model), attractors(skeleton)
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


def _keep_inside(
    system: System, pairs: Pairs, outcome: Outcome, before: Outcome, solver: Solver, seed: int, floor: float
) -> None:
    """Solve again, between walls that grow ever stiffer, each goal on whose path a concentration goes below zero."""
    field, model = system.field, system.field.model
    paths = {goal: new.x for goal, new in enumerate(outcome.paths) if new and new is not before.paths[goal]}
    if not paths or deadline.expired():
        return
    padded = torch.nn.utils.rnn.pad_sequence(list(paths.values()), batch_first=True, padding_value=torch.nan)
    outside = pairs.goal.new_tensor(list(paths))[leaves_domain(field, padded)]
    pairs = pairs[
        (torch.isin(pairs.goal, outside) & (model.expand(pairs.end) > -1e-9 * field.scale.min()).all(1)).nonzero()[:, 0]
    ]
    if not len(pairs):
        return
    ends = torch.cat([pairs.start, pairs.end, (pairs.start + pairs.end) / 2])
    height = model.expand(torch.cat([ends, (field.low + field.high)[None] / 2])).abs().amax(0)
    stiffness = (field.drift(ends) / field.scale).norm(dim=1).max() / height.clamp_min(1e-3 * height.max()) ** 3

    def solve(share: float, rows: Tensor, near: list[Path | None], finer: Solver) -> Outcome:
        walled = replace(
            system[pairs.goal[rows]].with_model(with_walls(model, share * _FIRST_WALL, stiffness)), walled=True
        )
        chosen, found = _alone(pairs[rows]), Outcome.blank(len(rows), rows.device)
        if share < 1:
            return refine(walled, resumed(walled, chosen, near), found, finer, floor=floor)
        return solve_regular(walled, chosen, found, finer, seed, floor=floor)

    outcome.take(pairs.goal, before, pairs.goal)
    _improve(outcome, pairs, limit_of(solve, len(pairs), field.device, solver, floor, Cause.BELOW_ZERO))
