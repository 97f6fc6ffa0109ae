"""The numbers of a landscape as tensors, with their gradients in the model's parameters."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchscape.action.gradient import with_gradient
from torchscape.action.results import RELAYED, UNCONVERGED
from torchscape.action.trees import tree_weights
from torchscape.common.arguments import as_eps
from torchscape.common.text import listed
from torchscape.dynamics.continuation import separation
from torchscape.dynamics.lyapunov import lyapunov
from torchscape.dynamics.window import window_of
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.kernels.variations import Variations
from torchscape.potential.data import LandscapeData
from torchscape.potential.rates import hessians

_TIED = 0.01  # of an action
_NEAR_FOLD = 0.15  # the `separation` of a state from its gate


def positions(land: LandscapeData) -> Tensor:
    places = [state.x for state in land.states if state.x is not None]
    x = torch.stack(places) if places else _numbers(land, []).view(len(land.states), len(land.variables))
    if not (variations := _variations(land)):
        return x
    points = x.new_tensor([state.kind == "point" for state in land.states], dtype=torch.bool)
    moving = x.index_put((points,), _following(variations, x[points]))
    return _unknown_slope(variations, moving, ~points[:, None])


def actions(land: LandscapeData, quiet: bool = False) -> Tensor:
    values = _numbers(land, [barrier.action for barrier in land.barriers])
    if not (variations := _variations(land)):
        return values
    for jump in () if quiet else jumps(land):
        warnings.warn(jump, RuntimeWarning, stacklevel=3)
    unsolved = values.new_tensor([barrier.status == UNCONVERGED for barrier in land.barriers], dtype=torch.bool)
    return _unknown_slope(variations, with_gradient(variations, [b.path for b in land.barriers], values), unsolved)


def potentials(land: LandscapeData) -> Tensor:
    values, rises = _numbers(land, [state.potential for state in land.states]), actions(land, quiet=True)
    if not rises.requires_grad:
        return values
    for jump in jumps(land, levels=True):
        warnings.warn(jump, RuntimeWarning, stacklevel=3)
    weights = values.new_tensor(tree_weights([state.id for state in land.states], land.barriers))
    return values + weights @ (rises - rises.detach()).nan_to_num(0)


def log_rates(land: LandscapeData, eps: Any, bare: bool = False) -> Tensor:
    """With `bare`, a rate that has no prefactor is its exponential alone."""
    levels = _numbers(land, land.eps if eps is None else as_eps(eps.detach() if isinstance(eps, Tensor) else eps))
    levels = eps.to(levels).reshape(-1) if isinstance(eps, Tensor) else levels
    number, ways = {state.id: i for i, state in enumerate(land.states)}, dict[tuple[int, int], list[int]]()
    for row, b in enumerate(land.barriers):
        if b.target and b.target != b.source and b.status != RELAYED and not b.blocked:
            ways.setdefault((number[b.source], number[b.target]), []).append(row)
    factors = _numbers(land, [barrier.log_prefactor for barrier in land.barriers])
    known = factors.isfinite()
    if (variations := _variations(land)) and known.any():
        factors = factors.index_add(0, rows := known.nonzero()[:, 0], _prefactors(land, variations, rows.tolist()))
    each = factors.where(known, 0) - actions(land).nan_to_num(0) / levels[:, None]
    matrix = levels.new_full((len(levels), len(number), len(number)), -math.inf)
    for (i, j), own in ways.items():
        matrix[:, i, j] = each[:, own].logsumexp(1) if bare or known[own].all() else math.nan
    return matrix


def jumps(land: LandscapeData, levels: bool = False) -> Iterator[str]:
    """Where a derivative holds on one side only, or over a short range. `levels` includes those of the potentials."""
    tied, folding = [], []
    for b in land.barriers:
        rival = len(b.alternatives) > 1 and b.alternatives[1].action < (1 + _TIED) * b.alternatives[0].action
        tied += [f"{b.source} to {b.saddle}"] * (b.routes > 1 or rival)
        if b.path and land.model and separation(b.path.x[0], b.path.x[-1], land.model.scale.to(b.path.x)) < _NEAR_FOLD:
            folding.append(f"{b.source} with {b.saddle}")
    if tied:
        yield f"Two routes tie from {listed(tied)}. The slope is that of one, and jumps if a change favours the other."
    if folding:
        yield f"A fold seems near, at which {listed(folding)} would merge. Slopes there hold for small changes only."
    lowest = [state.id for state in land.states if state.potential == 0]
    if levels and len(lowest) > 1:
        yield f"{listed(lowest)} are level. Potentials count from the lowest state, so their slopes hold on one side."


def _numbers(land: LandscapeData, values: Any) -> Tensor:
    return torch.tensor([math.nan if v is None else v for v in values], dtype=torch.float64, device=land.device)


def _variations(land: LandscapeData) -> Variations | None:
    return found if land.model and land.states and (found := Variations(land.model)).tracked else None


def _following(variations: Variations, x: Tensor) -> Tensor:
    """Fixed points (M, N) that move as the implicit function theorem says."""
    return x - torch.linalg.solve_ex(field_for(variations.model, x.device).jacobian(x), variations.drift(x)).result


def _unknown_slope(variations: Variations, values: Tensor, unknown: Tensor) -> Tensor:
    """The same values. Whatever is computed from those that are `unknown` gets a gradient of NaN."""
    if not unknown.any():
        return values
    middle = variations.model.bounds.mean(1)[None].to(values.device)
    guarded = values + variations.hamiltonian(middle, middle) * unknown
    guarded.register_hook(lambda weight: weight.masked_fill(unknown & (weight != 0), math.nan))
    return guarded


def _prefactors(land: LandscapeData, variations: Variations, rows: list[int]) -> Tensor:
    """The change of ln(rate / 2 pi) + (ln |det C| at the saddle - ln det C at the state) / 2."""
    assert land.skeleton
    field = window_of(field_for(variations.model, land.device), land.skeleton)
    paths = [path for row in rows if (path := land.barriers[row].path)]
    states, saddles = (torch.stack([path.x[end] for path in paths]) for end in (0, -1))
    well, slopes = hessians.at_attractors(field, states), hessians.linearised(field, states)[0]
    below = _log_size(field, variations, states, well, lyapunov(slopes.mT, well.inverse()), 0)
    top, slopes = hessians.at_saddles(field, paths), hessians.linearised(field, saddles)[0]
    adjoint, left, _ = hessians.saddle_lyapunov(slopes.mT, top.inverse())
    right = hessians.saddle_lyapunov(slopes, top)[1]
    return _log_size(field, variations, saddles, top, adjoint, left * right.mT / (left.mT @ slopes @ right)) - below


def _log_size(field: Field, variations: Variations, x: Tensor, c: Tensor, adjoint: Tensor, more: Any) -> Tensor:
    """The change of ln |det C| / 2 is tr(W (dJ C + dD)), where J^T W + W J + C^-1 = 0. `more` weighs dJ besides."""
    scale = field.scale
    weights = (adjoint @ c + more) * scale / scale[:, None], adjoint / scale / scale[:, None]
    return variations.linearised(_following(variations, x), *weights)
