"""Routes that the exact solver loses. On a coarse mesh a path can slide off its route, and settle on a dearer one.

A polyline is a path too, so its action bounds the answer from above, and shows when that has happened.
"""

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.first_paths import first_trials
from torchscape.action.optimizers.descend import can_descend
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.refine import refine
from torchscape.action.results import Solver
from torchscape.action.routes.pool import Pool
from torchscape.action.routes.relax import relax
from torchscape.action.system import System

_MESHES = (32, 128)
_MARGIN = 0.003  # of the action
_CHEAPER = "The search found a cheaper route"
_PIECES = 8  # of each segment, so that none steps over a ridge


def recover(system: System, pairs: Pairs, routes: Pool, outcome: Outcome, solver: Solver, floor: float) -> None:
    """Solve again, from finer meshes, each polyline that beats its goal. A goal that stays beaten is unconverged."""

    def beats(rows: Tensor | slice, action: Tensor) -> Tensor:
        return pairs.offset[rows] + action + _MARGIN * action.clamp_min(floor) < _lowest(outcome)[pairs.goal[rows]]

    rows = beats(slice(None), routes.action[:, 0]).nonzero()[:, 0]
    if not len(rows) or system.eps is not None:  # polylines know nothing of the drift that finite noise adds
        return
    x = routes.x[rows, 0]
    bound = _bound(system, x)
    for elements in _MESHES:
        lost = beats(rows, bound)
        fits = 2 * elements <= solver.max_elements and can_descend(solver.optimizer, elements, system)
        if lost.any() and fits and not deadline.expired():
            trials = first_trials(system, pairs[rows[lost]], x[lost], elements, routes.hits[rows[lost], 0])
            refine(system, trials, outcome, solver, floor=floor)
    lost = beats(rows, bound)
    outcome.bound.scatter_reduce_(0, pairs.goal[rows[lost]], (pairs.offset[rows] + bound)[lost], "amin")
    flag_beaten(outcome)


def flag_beaten(outcome: Outcome) -> None:
    """A goal above its bound is unconverged, by whatever means it was solved."""
    for goal in (outcome.bound < _lowest(outcome)).nonzero()[:, 0].tolist():
        bound, reason = float(outcome.bound[goal]), outcome.reasons[goal]
        outcome.converged[goal], outcome.error[goal] = False, outcome.error[goal].maximum(outcome.value[goal] - bound)
        if not reason.startswith(_CHEAPER):
            remedy = reason or "Try another --seed, or a higher --max-elements."
            outcome.reasons[goal] = f"{_CHEAPER}, at about {bound:.4g}, which is not solved. {remedy}"


def _lowest(outcome: Outcome) -> Tensor:
    return outcome.value - torch.where(outcome.converged, 3 * outcome.error, 0)


def _bound(system: System, x: Tensor) -> Tensor:
    """The actions of polylines (B, K, N), by a fine rule and erring upwards."""
    nodes = (x.shape[1] - 1) * _PIECES + 1
    found = relax(system, torch.nn.functional.interpolate(x.mT, nodes, mode="linear", align_corners=True).mT, 0)
    return found.action + 2 * (found.action - found.rough).abs()
