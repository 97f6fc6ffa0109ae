"""What a reader must know about a landscape, in words: problems make it incomplete, notes do not."""

from collections.abc import Iterable

import torch

from torchscape.action.results import RELAYED, UNCONVERGED
from torchscape.potential.rates.formulas import LEAST_RARITY, channel_rates
from torchscape.potential.result import Landscape

_MOST_NAMES = 8
_SILENT = 1e-9  # of the largest variance at any state
# A residual below this share of the lowest barrier is within the rounding of a published table.
_NOTABLE_RESIDUAL = 0.01


def _listed(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    more = len(unique) - _MOST_NAMES
    return ", ".join(unique[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def problems(land: Landscape) -> list[str]:
    found = [
        f"The barrier from {barrier.source} to {barrier.saddle} is unconverged, and so is what rests on it. "
        f"{barrier.reason}"
        for barrier in land.barriers
        if barrier.status == UNCONVERGED
    ]
    count = len({state.group for state in land.states})
    if count > 1:
        sets = _listed(f"({_listed(s.label for s in land.states if s.group == group)})" for group in range(count))
        remedy = "" if land.skeleton else " Add the missing rows: each link needs a barrier in both directions."
        found.append(
            f"No barriers lead both ways between these groups of states: {sets}. Potentials and ratios are given "
            f"within the first group only, and no occupancy can be given.{remedy}"
        )
    return found


def notes(land: Landscape) -> list[str]:
    return [
        note
        for note in (*_on_loops(land), *_on_prefactors(land), *_on_paths(land), _on_extinction(land), _on_range(land))
        if note
    ]


def _on_loops(land: Landscape) -> Iterable[str]:
    solved = [barrier for barrier in land.barriers if barrier.status != UNCONVERGED]
    lowest, errors = min((b.action for b in solved), default=0), sum(b.error for b in solved)
    if land.cycle_residual > max(_NOTABLE_RESIDUAL * lowest, 3 * errors):
        yield (
            f"Potential differences fail to sum to zero round a loop of states, by {land.cycle_residual:.3g}. No "
            "smooth potential exists: the potentials follow the Freidlin-Wentzell rule, and ratios hold for small "
            "noise only."
        )


def _on_prefactors(land: Landscape) -> Iterable[str]:
    if land.skeleton is None:
        yield (
            "A barrier table gives no widths and no prefactors. Occupancies are the ratios normalised, and only the "
            "exponent -barrier / eps of each rate is known."
        )
        return
    flat = [state for state in land.states if state.log_width is None]
    if flat and len(land.states) > 1:
        cause = "a limit cycle" if all(s.kind == "cycle" for s in flat) else "a cycle, a flat well or vanishing noise"
        yield (
            f"The potential has no quadratic well at {_listed(state.label for state in flat)} ({cause}), so no "
            "prefactor is defined there. Occupancies are the ratios normalised, right in their exponent only, and so "
            "are the rates out of such a state."
        )
    wells = {state.id for state in land.states if state.log_width is not None}
    direct = [b for b in land.barriers if b.source in wells and b.status not in (RELAYED, UNCONVERGED)]
    if saddles := _listed(str(barrier.saddle) for barrier in direct if barrier.log_prefactor is None):
        yield f"The potential has no Hessian at {saddles}, so only the exponent of the rates over it is known."
    rough = (~channel_rates(land, min(land.eps), "ito").first_order[0]).tolist()
    rare = [
        b for b, beyond in zip(land.barriers, rough, strict=True) if beyond and b.action >= LEAST_RARITY * min(land.eps)
    ]
    if routes := _listed(f"{barrier.source} over {barrier.saddle}" for barrier in rare):
        yield (
            f"Ito and A-type rates differ so much for {routes} that the Ito formula is rough even at "
            f"eps = {min(land.eps):g}. Measure those rates with torchscape simulate."
        )


def _on_paths(land: Landscape) -> Iterable[str]:
    relayed = [barrier for barrier in land.barriers if barrier.status == RELAYED]
    if relayed:
        routes = _listed(f"{b.source} to {b.saddle} by way of {' and '.join(b.via)}" for b in relayed)
        yield f"Some best paths leave their basin elsewhere first: {routes}. They add nothing to the direct rates."
    tied = [b for b in land.barriers if b.routes > 1 and b.log_prefactor is not None]
    if tied:
        routes = _listed(f"{b.source} to {b.saddle} ({b.routes})" for b in tied)
        yield (
            f"Several different paths share the least action for {routes}. One of each is shown. Ito rates count "
            "those that were found, and a symmetry may hide more."
        )
    if land.model and land.model.nonnegative:
        negative = []
        for barrier in land.barriers:
            if barrier.path:
                species = land.expand(barrier.path.x)
                if (species.amin(0) < -0.01 * species.abs().amax(0).clamp_min(1e-3 * species.max())).any():
                    negative.append(f"{barrier.source} to {barrier.saddle}")
        if negative:
            yield (
                f"The best path passes through negative concentrations for {_listed(negative)}. The equations allow "
                "that; a system that does not has a higher barrier there."
            )


def _on_extinction(land: Landscape) -> str:
    model, flat = land.model, {state.id for state in land.states if state.kind == "point" and state.log_width is None}
    if model is None or model.constant_noise or len(land.states) < 2 or not flat:
        return ""
    noise = model.diffusion_diagonal(torch.stack([state.x for state in land.states if state.x is not None]))
    silent = (noise <= _SILENT * noise.amax(0)).any(1).tolist()
    if names := _listed(
        state.label for state, gone in zip(land.states, silent, strict=True) if gone and state.id in flat
    ):
        return (
            f"The noise of some variable vanishes at {names}, as when a species is extinct. A system that gets exactly "
            "there cannot leave that way, whatever the occupancies say. The barrier out of such a state is the limit "
            "from just beside it, as with a trace of basal production."
        )
    return ""


def _on_range(land: Landscape) -> str:
    lowest = min((barrier.action for barrier in land.barriers if barrier.action >= 0), default=float("inf"))
    large = [f"{eps:g}" for eps in land.eps if lowest / eps < LEAST_RARITY]
    if not large:
        return ""
    return (
        f"At eps = {_listed(large)} the lowest barrier is under {LEAST_RARITY:g} eps. Escapes over it are not rare, so "
        "rates and occupancies are rough there. Ratios do not need rare escapes."
    )
