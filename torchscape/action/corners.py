"""Paths that run exactly through other fixed points. They linger there for ever, so each piece is solved alone."""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.boundaries import solve_pairs
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.results import Path, Solver
from torchscape.action.system import System

# A path passes through a point if it comes within this share of its own extent. Cutting a corner by that much
# saves about its square.
_THROUGH = 0.01


def solve_in_pieces(system: System, fixed: Tensor, found: Outcome, solver: Solver, seed: int) -> None:
    """Replace, in place, each unconverged path whose pieces between the points `fixed` converge and cost no more."""
    for row in (~found.converged).nonzero()[:, 0].tolist():
        path = None if deadline.expired() else found.paths[row]
        curves = _cut(system, fixed, path.x) if path else []
        if len(curves) < 2:
            continue
        start, end = (torch.stack([curve[side] for curve in curves]) for side in (0, -1))
        pairs, pieces = Pairs.of(start, end), Outcome.blank(len(curves), start.device)
        finer, share = (
            replace(solver, tolerance=max(solver.tolerance / 2, 1e-10)),
            float(found.value[row]) / len(curves),
        )
        solve_pairs(system, pairs, pieces, finer, seed, hints=curves, floor=share)
        value, error = pieces.value.sum(), pieces.error.sum()
        if pieces.converged.all() and value - error <= found.value[row] and error <= solver.tolerance * value:
            found.value[row], found.error[row], found.converged[row], found.routes[row] = value, error, True, 1
            found.paths[row], found.reasons[row] = joined([piece for piece in pieces.paths if piece]), ""


def _cut(system: System, fixed: Tensor, x: Tensor) -> list[Tensor]:
    """The pieces of a path between the fixed points that it passes. A path from a cycle is left whole."""
    scaled = x / system.field.scale
    distance = torch.cdist(scaled, fixed / system.field.scale) / (scaled.amax(0) - scaled.amin(0)).norm()
    if not (distance[0] <= _THROUGH).any():
        return [x]
    nearest, when = distance.min(0)
    passed = ((nearest < _THROUGH) & (distance[[0, -1]] > _THROUGH).all(0)).nonzero()[:, 0]
    x = x.index_copy(0, when[passed], fixed[passed])
    return [x[first : last + 1] for first, last in itertools.pairwise([0, *sorted(set(when[passed].tolist())), len(x)])]


def joined(pieces: list[Path]) -> Path:
    def running(name: str) -> Tensor:
        parts = [getattr(piece, name) for piece in pieces]
        return torch.cat([part + sum(before[-1] for before in parts[:number]) for number, part in enumerate(parts)])

    x, momentum, weight = (
        torch.cat([getattr(piece, name) for piece in pieces]) for name in ("x", "momentum", "weight")
    )
    return Path(running("t"), x, momentum, running("action"), weight)
