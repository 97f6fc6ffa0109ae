"""What a reader must know about a landscape, in words: problems make it incomplete, notes do not."""

from collections.abc import Iterable

import torch

from torchscape.action.boundaries import may_be_extinct
from torchscape.action.diagnosis import stopped
from torchscape.action.results import RELAYED, UNCONVERGED, Barrier
from torchscape.action.routes.polylines import FEW, segments
from torchscape.action.routes.search import ENOUGH_HITS
from torchscape.action.routes.unsearched import MOST_SEARCHED, is_searched
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.action.trees import reachable, recurrent
from torchscape.common.text import counted, listed
from torchscape.kernels.select import field_for
from torchscape.model.faces import Faces
from torchscape.model.variants import with_jumps
from torchscape.potential.rates.prefactors import MOST_VARIABLES_FOR_WIDTHS
from torchscape.potential.result import Landscape

# A residual below this share of the lowest barrier is within the rounding of a published table.
_NOTABLE_RESIDUAL = 0.01
_LANGEVIN_ERROR = 0.03  # of a barrier


def _listed(names: Iterable[str]) -> str:
    return listed(list(dict.fromkeys(names)), 8)


def _all_named(barriers: list[Barrier]) -> str:
    """A barrier in doubt that went unnamed would pass for a sound one."""
    return ", ".join(f"{barrier.source} to {barrier.saddle}" for barrier in barriers)


def problems(land: Landscape) -> list[str]:
    unsolved = [barrier for barrier in land.barriers if barrier.status == UNCONVERGED]
    found = [
        f"The barrier from {barrier.source} to {barrier.saddle} is unconverged, and so is what rests on it. "
        f"{barrier.reason}"
        for barrier in unsolved
        if stopped() not in barrier.reason
    ]
    if unfinished := len(unsolved) - len(found):
        found.append(
            f"Of {counted(len(land.barriers), 'barrier')}, {unfinished:,} stayed unconverged, and so is what rests on "
            f"them: {stopped()}."
        )
    count = len({state.group for state in land.states})
    if count > 1 and not unfinished and not _parted_by_extinction(land):
        sets = _listed(f"({_listed(s.label for s in land.states if s.group == group)})" for group in range(count))
        remedy = "" if land.skeleton else " Add the missing rows: each link needs a barrier in both directions."
        found.append(
            f"No barriers lead both ways between these groups of states: {sets}. Potentials and ratios are given "
            f"within the first group only, and no occupancy can be given.{remedy}"
        )
    return found


def _absorbing(land: Landscape) -> dict[str, set[str]]:
    """The species that each state has lost for good."""
    if land.model is None or not may_be_extinct(land.model, (s.x for s in land.states if s.x is not None)):
        return {}
    faces = Faces(land.model)
    return {state.id: faces.lost(state.x[None]) for state in land.states if state.x is not None}


def _parted_by_extinction(land: Landscape) -> bool:
    """Whether all states are linked, and each way that is missing would have to bring back a lost species."""
    ids, gone = [state.id for state in land.states], _absorbing(land)
    reach = reachable(ids, land.barriers)
    back = [Barrier(b.target, b.saddle, b.source, b.action, b.error, b.status) for b in land.barriers if b.target]
    linked = bool(reachable(ids, land.barriers + back).all())
    missing = ((a, b) for i, a in enumerate(ids) for j, b in enumerate(ids) if not reach[i, j])
    return bool(gone) and linked and all(gone[a] - gone[b] for a, b in missing)


def notes(land: Landscape) -> list[str]:
    topics = _on_loops, _on_prefactors, _on_paths, _on_search, _on_langevin, _on_extinction
    return [note for topic in topics for note in topic(land)]


def _on_loops(land: Landscape) -> Iterable[str]:
    if land.skeleton and land.skeleton.problems:  # a loop may then fail to close for want of a cheaper route
        return
    solved = [barrier for barrier in land.barriers if barrier.status != UNCONVERGED]
    lowest, errors = min((b.action for b in solved), default=0), sum(b.error for b in solved)
    if land.cycle_residual > max(_NOTABLE_RESIDUAL * lowest, 3 * errors):
        yield (
            "Cells circulate round a loop of states, so the potentials hold for weak noise only. Their differences "
            f"fail to sum to zero round the loop, by {land.cycle_residual:.3g}. No smooth potential exists, and they "
            "follow the Freidlin-Wentzell rule."
        )


def _on_prefactors(land: Landscape) -> Iterable[str]:
    if land.skeleton is None:
        yield (
            "A barrier table gives no widths and no prefactors. Occupancies are the ratios normalised, and only the "
            "exponent -barrier / eps of each rate is known."
        )
        return
    if len(land.variables) > MOST_VARIABLES_FOR_WIDTHS:
        yield (
            f"Above {MOST_VARIABLES_FOR_WIDTHS} variables no widths and no prefactors are computed. Occupancies are "
            "the ratios normalised, right in their exponent only, and so are the rates."
        )
        return
    flat = [state for state in land.states if state.log_width is None]
    if flat and len(land.states) > 1:
        cause = "a limit cycle" if all(s.kind == "cycle" for s in flat) else "a cycle, a flat well or vanishing noise"
        yield (
            f"Shares and times need measuring: no prefactor is defined at {_listed(state.label for state in flat)}. "
            f"The potential has no quadratic well there ({cause}). Occupancies are the ratios normalised, right in "
            "their exponent only, and so are the rates out of such a state."
        )
    wells = {state.id for state in land.states if state.log_width is not None}
    direct = [b for b in land.barriers if b.source in wells and b.status not in (RELAYED, UNCONVERGED)]
    if saddles := _listed(str(barrier.saddle) for barrier in direct if barrier.log_prefactor is None):
        yield f"The potential has no Hessian at {saddles}, so only the exponent of the A-type rates over it is known."


def _on_paths(land: Landscape) -> Iterable[str]:
    relayed = [barrier for barrier in land.barriers if barrier.status == RELAYED]
    if relayed:
        routes = _listed(f"{b.source} to {b.saddle} by way of {' and '.join(b.via)}" for b in relayed)
        yield f"Some best paths pass other states first, and add nothing to the direct rates. They are {routes}."
    tied = [b for b in land.barriers if b.routes > 1 and b.status != UNCONVERGED and b.log_prefactor is not None]
    if tied:
        routes = _listed(f"{b.source} to {b.saddle} ({b.routes})" for b in tied)
        yield (
            "Several different paths share the least action for some barriers, and one of each is shown. They are "
            f"{routes}. Ito rates count those that were found, and a symmetry may hide more."
        )
    adjacent = {(branch.saddle, branch.attractor) for branch in land.skeleton.branches} if land.skeleton else None
    remote = [b for b in land.barriers if adjacent and (b.saddle, b.source) not in adjacent]
    if routes := _listed(f"{b.source} to {b.target}" for b in remote):
        yield (
            "A shortcut skips the states between two others. The rate formulas leave it out, so measure the rates. "
            f"It leads from {routes}, more cheaply than by way of those, and the potentials rest on it."
        )


def _on_search(land: Landscape) -> Iterable[str]:
    if land.barriers and not is_searched(len(land.variables), land.solver.effort):
        yield (
            f"A cheaper route may have been missed: above {MOST_SEARCHED:,} variables, the wide search needs an "
            "--effort above 1. That takes minutes. Without it, each barrier is the least from a few first paths."
        )
    lucky = [b for b in land.barriers if b.candidates and b.hits < ENOUGH_HITS and b.status != UNCONVERGED]
    if routes := _all_named(lucky):
        yield (
            "A best route was met only once, so a cheaper one may well have been missed. Raise --effort. That is so "
            f"for {routes}."
        )
    searched = [b for b in land.barriers if b.candidates and b.status != UNCONVERGED and len(land.variables) > FEW]
    rough = [b for b in searched if not any(r.action <= (1 + TOLERANCES.confirmed) * b.action for r in b.alternatives)]
    if routes := _all_named(rough):
        yield (
            "The search saw some routes only roughly, so a cheaper one may have been missed. Compare other values of "
            f"--seed. That is so for {routes}."
        )


def _on_langevin(land: Landscape) -> Iterable[str]:
    if not (land.model and land.model.equations and land.model.equations.approximated):
        return
    exact, gaps = System.of(field_for(with_jumps(land.model, True), land.device)), {}
    for barrier in land.barriers:
        if barrier.path and barrier.status != UNCONVERGED and not barrier.blocked and barrier.action > 0:
            x = barrier.path.x[None, :: max(1, len(barrier.path.x) // 200)]
            costs = torch.stack([segments(system, x)[-1].flatten() for system in (exact, exact.langevin())])
            jumps, diffusion = costs[:, costs.isfinite().all(0)].sum(1)
            gaps[f"{barrier.source} to {barrier.saddle}"] = float(jumps / diffusion) - 1
    if routes := _listed(f"{route} ({gap:+.0%})" for route, gap in gaps.items() if abs(gap) > _LANGEVIN_ERROR):
        yield (
            f"The Langevin approximation is off by up to {max(map(abs, gaps.values())):.0%} here. Use --noise jumps "
            f"for the exact barriers. Under the master equation, the action along the same path differs for {routes}."
        )


def _on_extinction(land: Landscape) -> Iterable[str]:
    gone = _absorbing(land) if len(land.states) > 1 else {}
    if names := _listed(f"{s.label} ({_listed(sorted(gone[s.id]))})" for s in land.states if gone.get(s.id)):
        beside = " A barrier listed for such a way is the limit from just beside the state, as with a trace of them."
        lasting = recurrent([state.id for state in land.states], land.barriers).any()
        shares = (
            "occupancies are those of the long run"
            if lasting
            else "the long run depends on the start, so no occupancy is given"
        )
        yield (
            f"Nothing makes the species that are extinct at {names}. There is no way back to them: those rates are "
            f"zero, and {shares}.{beside * any(b.blocked for b in land.barriers)}"
        )
