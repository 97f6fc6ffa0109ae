"""The barrier on each side of each gate, and the gates that only a search for exits uncovers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchscape.action.boundaries import blocked_escapes, solve_pairs
from torchscape.action.cost import exact_device, search_device
from torchscape.action.escapes import Escape, escapes_of, pairs_of
from torchscape.action.outcome import Outcome
from torchscape.action.paper import by_paper_scheme
from torchscape.action.results import Barrier, Solver, Status
from torchscape.action.routes.describe import distinct_routes, pushed_along
from torchscape.action.routes.exits import cheaper_exits, crossings, shortcuts
from torchscape.action.routes.minima import Minima
from torchscape.action.routes.relays import Chains, basins_passed, relays
from torchscape.action.routes.search import RouteSearch
from torchscape.action.solve import search_routes
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, quiet
from torchscape.dynamics.skeleton import Skeleton
from torchscape.dynamics.survey import with_gates
from torchscape.kernels.field import Field

_MOST_PASSES = 3
_FEWEST_AT_ONCE = 32  # barriers. Under a time limit, some finished ones are worth more than many that are half done.
_SEARCH_SHARE = 0.6  # of the time that is left, so that some remains to solve the routes that were found
_WRAPPING_UP = 0.002  # seconds kept back for each barrier, to describe and save it


@dataclass(frozen=True)
class _Routed:
    escapes: list[Escape]
    routes: Minima
    tried: list[int]  # candidates for each escape


def find_barriers(
    field: Field,
    skeleton: Skeleton,
    solver: Solver,
    seed: int,
    progress: Progress = quiet,
    trajectories: Sequence[Tensor] = (),
    device: Device = None,
) -> tuple[Skeleton, list[Barrier]]:
    """The skeleton with any gates that it lacked, and a barrier for each branch of a gate that reaches an attractor.

    Args:
        trajectories: Curves (K, N) from one attractor into another's basin, such as walkers took, to be tried too.
        device: As the user gave it. The results are on that of the field.
    """
    model = field.model
    searching = System.of(field, device=search_device(device, model, len(skeleton.branches), solver.effort))
    left = max(0, deadline.remaining() - _WRAPPING_UP * len(skeleton.branches))
    with deadline.within(_SEARCH_SHARE * left):
        skeleton, routed = _route(searching, skeleton, solver, seed, progress, trajectories)
        cut_short = deadline.expired()
    if routed is None:
        return skeleton, []
    solving = replace(searching, device=exact_device(device, model, len(routed.escapes)))
    if skeleton.families:
        solving = replace(solving, families=skeleton.points.x[[*map(skeleton.points.ids.index, skeleton.families)]])
    with deadline.within(max(0, deadline.remaining() - _WRAPPING_UP * len(routed.escapes))):
        found = _solve(solving, skeleton, routed, solver, seed, progress)
        cut_short |= deadline.expired()
    barriers = _described(solving, skeleton, routed, found)
    if cut_short or deadline.expired():
        problem = (
            f"The work on the barriers was cut short by {deadline.cause()}. Even one that converged may have a cheaper "
            "route, or pass other states unnoticed."
        )
        skeleton = replace(skeleton, problems=(*skeleton.problems, problem))
    return skeleton, barriers


def _route(
    system: System, skeleton: Skeleton, solver: Solver, seed: int, progress: Progress, trajectories: Sequence[Tensor]
) -> tuple[Skeleton, _Routed | None]:
    field = system.true_field
    for turn in range(1, _MOST_PASSES + 1):
        escapes = escapes_of(field, skeleton)
        progress(f"Searching for routes to {len(escapes)} barriers")
        search = _search(system, escapes, solver, seed) if escapes else None
        progress("Searching for cheaper exits")
        exits = cheaper_exits(system, skeleton, escapes, _least_actions(search), solver.effort, seed)
        curves = [*trajectories, *(exit.x for exit in exits)]
        straddles, stretches = crossings(field, skeleton, curves) if curves and not deadline.expired() else (None, [])
        if (
            straddles is None
            or turn == _MOST_PASSES
            or (wider := with_gates(field, skeleton, straddles, seed)) is skeleton
        ):
            break
        skeleton, trajectories = wider, curves
    if search is None:
        return skeleton, None
    _offer(search, _continued(escapes, search, stretches))
    if remote := shortcuts(field, skeleton, escapes, _least_actions(search), exits):
        escapes, search = escapes + remote, search.joined(_search(system, remote, solver, seed))
    return skeleton, _Routed(escapes, search.polished(), search.tried.tolist())


def _least_actions(search: RouteSearch | None) -> list[float]:
    return (search.minima.action - search.minima.doubt)[:, 0].tolist() if search else []


def _search(system: System, escapes: list[Escape], solver: Solver, seed: int) -> RouteSearch:
    search = search_routes(system, pairs_of(escapes), solver.effort, seed, [escape.uphill for escape in escapes])
    if system.field.size > 1 and not deadline.expired():
        # What switches a state one way cheaply may also start it on another.
        best = search.minima.x[:, 0].double()
        stretches = [
            (escape.source, x[:cut]) for escape, x in zip(escapes, best, strict=True) for cut in (len(x) // 2, None)
        ]
        _offer(search, [*relays(system.field, escapes, search.minima), *_continued(escapes, search, stretches)])
    return search


def _continued(
    escapes: list[Escape], search: RouteSearch, stretches: list[tuple[str, Tensor]]
) -> list[tuple[int, Tensor]]:
    """Each curve out of a state, continued by a line to each of that state's gates."""
    return [
        (row, torch.cat([x, escape.ends.end]))
        for row, escape in enumerate(escapes)
        for source, x in stretches
        # A route's own stretches would only pass for fresh evidence of it.
        if source == escape.source and not torch.equal(x[:2], search.minima.x[row, 0, :2].double())
    ]


def _offer(search: RouteSearch, curves: list[tuple[int, Tensor]]) -> None:
    search.offer(search.tried.new_tensor([row for row, _ in curves]), [x for _, x in curves])
    search.run()


def _solve(
    system: System, skeleton: Skeleton, routed: _Routed, solver: Solver, seed: int, progress: Progress
) -> Outcome:
    field, escapes, routes, pairs = system.field, routed.escapes, routed.routes, pairs_of(routed.escapes)
    found, hints = Outcome.blank(len(escapes), field.device), [escape.uphill for escape in escapes]
    for share in deadline.paced(len(escapes), _FEWEST_AT_ONCE):
        rows = pairs.goal[share]
        solve_pairs(
            system, pairs[rows], found, solver, seed, routes=routes[rows], hints=hints[share], progress=progress
        )
    found.flag_unresolved(solver.tolerance)
    if solver.scheme == "paper":
        found = by_paper_scheme(system, pairs.start, pairs.end, solver, found)
    return found


def _idle_shortcuts(skeleton: Skeleton, escapes: list[Escape], found: Outcome) -> list[bool]:
    """A polyline can step over a thin ridge. Solved exactly, its shortcut is then only the chain that was known."""
    own = {(branch.saddle, branch.attractor) for branch in skeleton.branches}
    direct = found.converged.new_tensor([(escape.gate, escape.source) in own for escape in escapes])
    chains = Chains(escapes, (found.value - 3 * found.error).where(direct & found.converged, torch.inf).tolist())
    solved = zip(escapes, (~direct & found.converged).tolist(), (found.value + 3 * found.error).tolist(), strict=True)
    return [remote and most >= chains.cost(escape.source, escape.target or "") for escape, remote, most in solved]


def _described(system: System, skeleton: Skeleton, routed: _Routed, found: Outcome) -> list[Barrier]:
    field, escapes, barriers, hits = system.field, routed.escapes, [], found.hits.tolist()
    gate_blocked, blocked = blocked_escapes(field, skeleton, escapes)
    idle = _idle_shortcuts(skeleton, escapes, found)
    for row, (escape, path) in enumerate(zip(escapes, found.paths, strict=True)):
        if gate_blocked[row] and not found.converged[row]:
            continue  # there is no way back, so no number is missing
        if idle[row]:
            continue
        in_time = not deadline.overdue()
        via = basins_passed(field, skeleton, escape, path) if path and found.converged[row] and in_time else ()
        barriers.append(
            Barrier(
                escape.source,
                escape.gate,
                escape.target,
                float(found.value[row]),
                float(found.error[row]),
                Status.RELAYED if via else Status.CONVERGED if found.converged[row] else Status.UNCONVERGED,
                found.reasons[row],
                via,
                path,
                routes=1 if any((*escape.ends.source, *escape.ends.gate)) else int(found.routes[row]),
                candidates=routed.tried[row],
                hits=hits[row],
                alternatives=distinct_routes(system, routed.routes, row, float(found.value[row])) if in_time else (),
                pushed=pushed_along(system, path) if path and in_time else (),
                blocked=blocked[row],
            )
        )
    return barriers
