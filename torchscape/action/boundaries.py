"""The least action where the noise or the domain sets limits: singular D, extinct species, and concentrations.

Each is solved as the limit of regular problems.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.first_paths import resumed
from torchscape.action.limits import limit_of
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.refine import leaders, refine
from torchscape.action.results import Path, Solver
from torchscape.action.routes.pool import Pool
from torchscape.action.solve import solve_regular
from torchscape.action.system import System
from torchscape.arguments import Progress, quiet
from torchscape.kernels.field import Field
from torchscape.model.variants import on_face, with_walls

_UNREACHABLE = (
    "The noise cannot reach it: as the noise on the other variables is taken away, the action grows without bound. "
    "Give noise to a variable that drives the ones that must change."
)
_SEARCHED_LEAKS = 0.1  # down to this share of the first leak, routes are sought afresh
_BESIDE = 0.02  # of the way to the end
_BESIDE_ELEMENTS = 128  # such a way is never taken, so it is not worth a long wait
_SILENT = 1e-12  # of a variable's noise in the middle of the box
_OUTSIDE = 2e-3  # of a species' highest value on the path; to go this far below zero saves about its square


def solve_pairs(
    system: System,
    pairs: Pairs,
    outcome: Outcome,
    solver: Solver,
    seed: int,
    *,
    routes: Pool | None = None,
    hints: Sequence[Tensor] = (),
    floor: float = 0.0,
    progress: Progress = quiet,
) -> Outcome:
    """Improve on an outcome, in place. The arguments are those of `solve_regular`."""
    gone_first, gone_last = (extinct(system.field, x) for x in (pairs.start, pairs.end))
    special = gone_first.any(1) | bool(system.singular)
    rows = (~special).nonzero()[:, 0]
    known = routes and routes[rows], [hints[row] for row in rows.tolist() if hints]
    solve_regular(
        system, pairs[rows], outcome, solver, seed, routes=known[0], hints=known[1], floor=floor, progress=progress
    )
    if system.singular and len(pairs):
        progress("Taking away the noise of the variables that have none")
        _improve(outcome, pairs, _without_leak(system[pairs.goal], _alone(pairs), solver, seed, floor))
    else:
        for face in (gone_first & gone_last)[special].unique(dim=0) if special.any() else ():
            chosen = pairs[(special & ((gone_first & gone_last) == face).all(1)).nonzero()[:, 0]]
            gone = frozenset(face.nonzero()[:, 0].tolist())
            within = system.with_model(on_face(system.field.model, gone)) if gone else system
            _improve(outcome, chosen, _from_extinction(within[chosen.goal], _alone(chosen), solver, seed, floor))
    if system.field.model.nonnegative and not system.singular:
        _keep_inside(system, pairs, outcome, solver, floor)
    return outcome


def extinct(field: Field, x: Tensor) -> Tensor:
    """(..., N): the variables that neither drift nor noise moves at these points, as at zero with no basal rate."""
    if field.model.constant_noise:
        return torch.zeros_like(x, dtype=torch.bool)
    usual = field.diffusion_diagonal((field.low + field.high) / 2).nan_to_num(0)
    return (field.diffusion_diagonal(x) <= _SILENT * usual) & (x.abs() <= 1e-12 * field.scale)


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

    return limit_of(solve, len(pairs), system.field.device, solver, floor, _UNREACHABLE)


def _from_extinction(system: System, pairs: Pairs, solver: Solver, seed: int, floor: float) -> Outcome:
    """With noise from reactions phi is linear near an extinct state, so paths from beside it have a limit."""
    blocked = extinct(system.field, pairs.start).any(1, keepdim=True)
    if not blocked.any():
        return solve_regular(system, pairs, Outcome.blank(len(pairs), blocked.device), solver, seed, floor=floor)

    def solve(share: float, rows: Tensor, near: list[Path | None], finer: Solver) -> Outcome:
        beside = _alone(replace(pairs, start=pairs.start.lerp(pairs.end, share * _BESIDE * blocked.double()))[rows])
        return solve_regular(system[rows], beside, Outcome.blank(len(rows), rows.device), finer, seed, floor=floor)

    brief = replace(solver, max_elements=min(solver.max_elements, _BESIDE_ELEMENTS))
    found = limit_of(solve, len(pairs), blocked.device, brief, floor, "No noise leads out of an extinct state.")
    for row, path in enumerate(found.paths):
        found.paths[row] = path and replace(path, x=torch.cat([pairs.start[row, None], path.x[1:]]))
    return found


def _keep_inside(system: System, pairs: Pairs, outcome: Outcome, solver: Solver, floor: float) -> None:
    """Solve again, between walls that grow ever stiffer, each path on which a concentration goes below zero."""
    field, model = system.field, system.field.model
    for row, goal in enumerate(pairs.goal.tolist()):
        path = outcome.paths[goal]
        if not path or outcome.origin[goal] != pairs.origin[row] or not torch.equal(path.x[-1], pairs.end[row]):
            continue
        if not (path.x < 0).any() and model.species == model.variables:
            continue
        species = model.expand(path.x)
        depth, height = -species.amin(0), species.abs().amax(0).clamp_min(1e-3 * species.max())
        if not (depth > _OUTSIDE * height).any() or (species[[0, -1]] < -1e-9 * height).any():
            continue
        speed = (field.drift(path.x) / field.scale).norm(dim=1).max()
        one, stiffness = pairs[pairs.goal.new_tensor([row])], speed / (depth.maximum(0.03 * height).square() * height)

        def solve(share: float, rows: Tensor, near: list[Path | None], finer: Solver) -> Outcome:
            walled = system[one.goal].with_model(with_walls(model, stiffness / share))  # noqa: B023
            first = resumed(walled, _alone(one), [near[0] or path])  # noqa: B023
            return refine(walled, first, Outcome.blank(1, rows.device), finer, floor=floor)

        inside = limit_of(solve, 1, field.device, solver, floor, "No path with a finite action stays above zero.")
        inside.hits, outcome.to_beat[goal] = outcome.hits[one.goal], torch.inf
        _improve(outcome, one, inside)
