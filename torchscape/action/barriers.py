"""The barrier on each side of each saddle, relays through other attractors included."""

import torch
from torch import Tensor

from torchscape.action.extinction import solve_from_beside
from torchscape.action.legs import solve_by_legs
from torchscape.action.outcome import Outcome, in_batches
from torchscape.action.paper import by_paper_scheme
from torchscape.action.refine import Trials, refine
from torchscape.action.results import CONVERGED, UNCONVERGED, Barrier, Solver, Status
from torchscape.action.routes.guesses import FIRST_ELEMENTS, along_curve, attraction_time, bent_lines, off_cycle
from torchscape.action.routes.levers import lever_paths
from torchscape.action.routes.relays import labelled, relay_paths
from torchscape.action.routes.spirals import spirals
from torchscape.action.system import System
from torchscape.arguments import Progress
from torchscape.dynamics.skeleton import Branch, Skeleton
from torchscape.kernels.field import Field


def solve_barriers(field: Field, skeleton: Skeleton, solver: Solver, seed: int, progress: Progress) -> list[Barrier]:
    """One barrier for each branch of a saddle that reaches an attractor."""
    pairs = zip(skeleton.branches[0::2], skeleton.branches[1::2], strict=True)
    sides = [(near, far) for pair in pairs for near, far in (pair, pair[::-1]) if near.attractor is not None]
    if not sides:
        return []
    system, branches = System.of(field), [near for near, _ in sides]

    def direct(rows: Tensor) -> Outcome:
        trials = _first_paths(system, skeleton, [branches[row] for row in rows.tolist()], solver, seed)
        return refine(
            system, trials, Outcome.blank(len(rows), field.device), solver, count_routes=True, progress=progress
        )

    found = in_batches(len(sides), field.size * solver.starts, field.device, direct)
    from_points = [row for row, branch in enumerate(branches) if branch.attractor in skeleton.points.ids]
    if levers := lever_paths(system, found, from_points, solver):
        progress("Trying routes that push one variable over a threshold")
        refine(system, levers, found, solver, count_routes=True)
    relays = relay_paths(system, skeleton, _as_barriers(found, sides), [far for _, far in sides], solver)
    if relays:
        progress("Trying routes by way of other attractors")
        refine(system, relays, found, solver, count_routes=True)
    solve_from_beside(system, found, solver, seed)
    solve_by_legs(system, skeleton.points.x, found, solver, seed)
    if solver.scheme == "paper":
        ends = [
            (path.x[0] if path else near.x[-1], near.x[0]) for path, near in zip(found.paths, branches, strict=True)
        ]
        start, end = (torch.stack(points) for points in zip(*ends, strict=True))
        return _as_barriers(by_paper_scheme(system, start, end, solver, found), sides)
    return [labelled(field, skeleton, barrier) for barrier in _as_barriers(found, sides)]


def _as_barriers(found: Outcome, sides: list[tuple[Branch, Branch]]) -> list[Barrier]:
    status: list[Status] = [CONVERGED if converged else UNCONVERGED for converged in found.converged.tolist()]
    columns = found.value.tolist(), found.error.tolist(), status, found.reasons, found.paths, found.routes.tolist()
    return [
        Barrier(str(near.attractor), near.saddle, far.attractor, value, error, state, reason, path=path, routes=routes)
        for (near, far), value, error, state, reason, path, routes in zip(sides, *columns, strict=True)
    ]


def _first_paths(system: System, skeleton: Skeleton, branches: list[Branch], solver: Solver, seed: int) -> list[Trials]:
    field = system.field
    place = dict(zip(skeleton.points.ids, skeleton.points.x, strict=True))
    trials = []
    for cycle in skeleton.cycles:
        rows = [row for row, branch in enumerate(branches) if branch.attractor == cycle.id]
        if rows:
            x = off_cycle(field, cycle, torch.stack([place[branches[row].saddle] for row in rows]), solver.starts)
            goal = torch.tensor(rows, device=field.device)
            trials.append(Trials.of(system, x, goal, start_time=attraction_time(cycle)))
    rows = [row for row, branch in enumerate(branches) if branch.attractor in place]
    if rows:
        start = torch.stack([place[str(branches[row].attractor)] for row in rows])
        end = torch.stack([place[branches[row].saddle] for row in rows])
        x = bent_lines(field, start, end, solver.starts, seed)
        if len(x) > 2:  # the reversed downhill flow, which is the answer where there is no rotation
            curves = [torch.cat([a[None], branches[row].x.flip(0)]) for a, row in zip(start, rows, strict=True)]
            x[-1] = torch.stack([along_curve(field, curve, FIRST_ELEMENTS) for curve in curves])
        goal = torch.tensor(rows, device=field.device)
        trials += [Trials.of(system, x, goal), *spirals(system, start, end, goal, solver)]
    return trials
