"""The barrier on each side of each gate, and the gates that only a search for exits uncovers.

The escapes of all parameter sets share one batch. Only the books of each set are kept apart.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchscape.action.boundaries import blocked_escapes, solve_pairs
from torchscape.action.cost import exact_device, search_device
from torchscape.action.escapes import Escape, EscapeGraph, owners_of, pairs_of
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.paper import by_paper_scheme
from torchscape.action.results import Barrier, Solver, Status
from torchscape.action.routes.describe import distinct_routes, pushed_along
from torchscape.action.routes.detours import detours
from torchscape.action.routes.exits import beating_chains, chains_of, cheaper_exits, crossings, shortcuts
from torchscape.action.routes.minima import Minima
from torchscape.action.routes.relays import Chains, basins_passed
from torchscape.action.routes.search import RouteSearch
from torchscape.action.routes.unsearched import is_searched
from torchscape.action.second_look import look_again
from torchscape.action.solve import search_routes
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, quiet
from torchscape.dynamics.batch_survey import with_gates_together
from torchscape.dynamics.skeleton import Skeleton
from torchscape.kernels.field import Field
from torchscape.kernels.select import joined

_MOST_PASSES = 3
_FEWEST_AT_ONCE = 32  # barriers. Under a time limit, some finished ones are worth more than many that are half done.
_SEARCH_SHARE = 0.6  # of the time that is left, so that some remains to solve the routes that were found
_WRAPPING_UP = 0.002  # seconds kept back for each barrier, to describe and save it
Curves = list[tuple[int, Tensor]]  # each with the row of the escape that it is offered to


class _Routed(NamedTuple):
    escapes: list[Escape]
    routes: Minima
    tried: list[int]  # candidates for each escape

    @classmethod
    def of(cls, escapes: list[Escape], search: RouteSearch, rows: Sequence[int]) -> "_Routed":
        goals = search.tried.new_tensor(rows)
        return cls([escapes[row] for row in rows], search.polished(goals=goals), search.tried[goals].tolist())


def find_barriers(
    fields: Sequence[Field],
    skeletons: Sequence[Skeleton],
    solver: Solver,
    seed: int,
    progress: Progress = quiet,
    trajectories: Sequence[Tensor] = (),
    device: Device = None,
) -> list[tuple[Skeleton, list[Barrier]]]:
    """For each set: its skeleton with any gates that it lacked, and a barrier for each branch that reaches a state.

    Args:
        trajectories: Curves (K, N) from one attractor into another's basin, such as walkers took, to be tried too.
        device: As the user gave it. The results are on that of the fields.
    """
    model, branches = fields[0].model, sum(len(skeleton.branches) for skeleton in skeletons)
    searching = System.of(joined(fields), device=search_device(device, model, branches, solver.effort))
    graphs = [EscapeGraph(n, *each, list(trajectories)) for n, each in enumerate(zip(fields, skeletons, strict=True))]
    with deadline.within(_SEARCH_SHARE * max(0, deadline.remaining() - _WRAPPING_UP * branches)):
        parts = _route(searching, graphs, solver, seed, progress)
        cut_short = deadline.expired()
    if not parts:
        return [(graph.skeleton, []) for graph in graphs]
    escapes, tried = ([item for part in parts for item in getattr(part, name)] for name in ("escapes", "tried"))
    routed = _Routed(escapes, Minima.joined([part.routes for part in parts]), tried)
    solving = replace(searching[owners_of(escapes)], device=exact_device(device, model, len(escapes)))
    if sliding := [g.skeleton.points.x[g.skeleton.points.ids.index(n)] for g in graphs for n in g.skeleton.families]:
        solving = replace(solving, families=torch.stack(sliding))
    with deadline.within(max(0, deadline.remaining() - _WRAPPING_UP * len(escapes))):
        pairs = pairs_of(escapes)
        found = _solve(solving, pairs, routed, solver, seed, progress)
        if model.size > 2 and is_searched(model.size, solver.effort) and not solving.singular:
            curves = [] if model.periodic else detours(searching, graphs, escapes, found, solver.effort, seed)
            look_again(solving, pairs, found, solver, seed, routed.routes, curves)
        found.flag_unresolved(solver.tolerance)
        if solver.scheme == "paper":
            found = by_paper_scheme(solving, pairs.start, pairs.end, solver, found)
        cut_short |= deadline.expired()
    barriers = _described(solving, graphs, routed, found)
    problem = (
        f"The work on the barriers was cut short by {deadline.cause()}. Even one that converged may have a cheaper "
        "route, or pass other states unnoticed."
    )
    for graph in graphs if cut_short or deadline.expired() else ():
        graph.skeleton = replace(graph.skeleton, problems=(*graph.skeleton.problems, *[problem] * bool(graph.escapes)))
    return [(graph.skeleton, own) for graph, own in zip(graphs, barriers, strict=True)]


def _route(
    system: System, graphs: list[EscapeGraph], solver: Solver, seed: int, progress: Progress, turn: int = 1
) -> list[_Routed]:
    """Where a route uncovers a gate, the graph gains it, and its search starts again."""
    escapes = [escape for graph in graphs for escape in graph.list_escapes()]
    progress(f"Searching for routes to {len(escapes)} barriers")
    search = _search(system, graphs, escapes, solver, seed) if escapes else None
    progress("Searching for cheaper exits")
    best, lowest = (search.minima.action[:, 0].tolist(), search.minima.lowest.tolist()) if search else ([], [])
    exits = cheaper_exits(system, graphs, chains_of(graphs, best), solver.effort, seed)
    again, offers, surely = list[EscapeGraph](), Curves(), chains_of(graphs, lowest)
    for graph in graphs:  # a gate is sought only for an exit that is cheaper beyond doubt
        graph.curves += [exit.x for exit in beating_chains(exits[graph.owner], surely[graph.owner])]
    if (crossed := [graph for graph in graphs if graph.curves]) and not deadline.expired():
        straddles, stretches = zip(*crossings(crossed), strict=True)
        known = [graph.skeleton for graph in crossed]
        wider = (
            with_gates_together([g.field for g in crossed], known, straddles, seed) if turn < _MOST_PASSES else known
        )
        for graph, skeleton, own in zip(crossed, wider, stretches, strict=True):
            if skeleton is graph.skeleton:
                offers += _continued(graph, own)
            else:
                graph.skeleton, again = skeleton, [*again, graph]
    parts, settled = [], [graph for graph in graphs if graph not in again and graph.escapes]
    if search and settled:
        _offer(search, offers)
        parts.append(_Routed.of(escapes, search, [row for graph in settled for row in graph.rows]))
        polished = chains_of(settled, parts[0].routes.lowest.tolist())
        beyond = [replace(g, escapes=shortcuts(g, exits[g.owner], polished[g.owner])) for g in settled]
        if remote := [escape for graph in beyond for escape in graph.escapes]:
            parts.append(_Routed.of(remote, _search(system, beyond, remote, solver, seed), range(len(remote))))
    return parts + (_route(system, again, solver, seed, progress, turn + 1) if again else [])


def _search(system: System, graphs: list[EscapeGraph], escapes: list[Escape], solver: Solver, seed: int) -> RouteSearch:
    """For the escapes of these graphs, which learn their rows in it."""
    first = 0
    for graph in graphs:
        graph.rows, first = range(first, first + len(graph.escapes)), first + len(graph.escapes)
    hints = [escape.uphill for escape in escapes]
    search = search_routes(system[owners_of(escapes)], pairs_of(escapes), solver.effort, seed, hints)
    if system.field.size > 1 and not deadline.expired():
        best, offers = search.minima.x[:, 0].double(), Curves()
        for graph in graphs:
            # What switches a state one way cheaply may also start it on another.
            for escape, x in zip(graph.escapes, best[graph.rows.start : graph.rows.stop], strict=True):
                offers += _continued(graph, [(escape.source, x[: len(x) // 2]), (escape.source, x)], escape)
        _offer(search, offers)
    return search


def _continued(graph: EscapeGraph, stretches: list[tuple[str, Tensor]], origin: Escape | None = None) -> Curves:
    """Each curve out of a state, continued by a line to each of that state's gates.

    The escape that they come from is left out: its own stretches would only pass for fresh evidence of its route.
    """
    return [
        (row, torch.cat([x, escape.ends.end]))
        for row, escape in zip(graph.rows, graph.escapes, strict=True)
        for source, x in stretches
        if source == escape.source and escape is not origin
    ]


def _offer(search: RouteSearch, curves: Curves) -> None:
    search.offer(search.tried.new_tensor([row for row, _ in curves]), [x for _, x in curves])
    search.run()


def _solve(system: System, pairs: Pairs, routed: _Routed, solver: Solver, seed: int, progress: Progress) -> Outcome:
    escapes, routes = routed.escapes, routed.routes
    found, hints = Outcome.blank(len(escapes), system.field.device), [escape.uphill for escape in escapes]
    for share in deadline.paced(len(escapes), _FEWEST_AT_ONCE):
        rows = pairs.goal[share]
        solve_pairs(
            system, pairs[rows], found, solver, seed, routes=routes[rows], hints=hints[share], progress=progress
        )
    return found


def _without_idle_shortcuts(skeleton: Skeleton, escapes: list[Escape], barriers: list[Barrier]) -> list[Barrier]:
    """A polyline can step over a thin ridge. Solved exactly, its shortcut is then only the chain that was known."""
    own = {(branch.saddle, branch.attractor) for branch in skeleton.branches}
    solved = [(b, (b.saddle, b.source) in own, b.status != Status.UNCONVERGED) for b in barriers]
    chains = Chains(escapes, [b.action - 3 * b.error if direct and done else torch.inf for b, direct, done in solved])
    return [
        b
        for b, direct, done in solved
        if direct or not done or not b.action + 3 * b.error >= chains.cost(b.source, b.target or "")
    ]


def _described(system: System, graphs: list[EscapeGraph], routed: _Routed, found: Outcome) -> list[list[Barrier]]:
    rows: list[list[int]] = [[] for _ in graphs]
    for row, escape in enumerate(routed.escapes):
        rows[escape.owner].append(row)
    value, error, converged, ties, hits = (
        column.tolist() for column in (found.value, found.error, found.converged, found.routes, found.hits)
    )
    alternatives, pushed = distinct_routes(system, routed.routes, found.value), pushed_along(system, found.paths)
    passed = basins_passed(
        graphs, routed.escapes, [p if done else None for p, done in zip(found.paths, converged, strict=True)]
    )
    described = []
    for graph, own in zip(graphs, rows, strict=True):
        escapes, kept, barriers = [routed.escapes[row] for row in own], [], []
        closed = zip(*blocked_escapes(graph.field, graph.skeleton, escapes), strict=True)
        for row, escape, (gate_blocked, blocked) in zip(own, escapes, closed, strict=True):
            if gate_blocked and not converged[row]:
                continue  # there is no way back, so no number is missing
            kept.append(escape)
            barriers.append(
                Barrier(
                    escape.source,
                    escape.gate,
                    escape.target,
                    value[row],
                    error[row],
                    Status.RELAYED if passed[row] else Status.CONVERGED if converged[row] else Status.UNCONVERGED,
                    found.reasons[row],
                    passed[row],
                    found.paths[row],
                    routes=1 if any((*escape.ends.source, *escape.ends.gate)) else ties[row],
                    candidates=routed.tried[row],
                    hits=hits[row],
                    alternatives=alternatives[row],
                    pushed=pushed[row],
                    blocked=blocked,
                )
            )
        described.append(_without_idle_shortcuts(graph.skeleton, kept, barriers))
    return described
