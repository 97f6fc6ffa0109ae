"""The prefactors of the Ito rates: computed when one is first asked for, and refined until they are accurate."""

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchscape.action.boundaries import extinct
from torchscape.action.cost import host_for
from torchscape.action.first_paths import can_resume, resumed
from torchscape.action.mesh import interpolate
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.refine import refine
from torchscape.action.results import RELAYED, UNCONVERGED, Barrier, ItoFactor, Path, Solver
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.devices import moved
from torchscape.dynamics.skeleton import Skeleton
from torchscape.dynamics.window import window_of
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.model import Model
from torchscape.potential.rates.flux import fluxes
from torchscape.potential.rates.hessians import at_attractor

_MOST_VARIABLES = 200
_WANTED, _MOST_ERROR = 0.01, 0.05
# Tolerances of the action, each with the share of the leak that singular noise then gets.
_FINER = ((1e-6, 1e-3), (1e-8, 1e-4), (1e-10, 1e-5))
# From this softness on, a mirror image may lie too close for the search to have told it apart. It is sought from so far
# aside, and is another path if it stays so far, in shares of the path's extent.
_SOFT, _ASIDE, _APART = 5, 0.15, 0.01
_ENTRIES_AT_ONCE = 2**13


def with_ito(model: Model, skeleton: Skeleton, barriers: list[Barrier]) -> list[Barrier]:
    """The barriers, with Ito prefactors that wait until one is read."""
    work = _Prefactors(model.with_parameters({}) if model.equations else model, skeleton, barriers)
    # A Python function may read values that change later, and is not saved, so it cannot wait.
    factors = [functools.partial(work.of, row) if model.equations else work.of(row) for row in range(len(barriers))]
    return [barrier.with_ito(factor) for barrier, factor in zip(barriers, factors, strict=True)]


@dataclass
class _Prefactors:
    model: Model
    skeleton: Skeleton
    barriers: list[Barrier]
    known: dict[int, ItoFactor] = field(default_factory=dict)

    def of(self, row: int) -> ItoFactor:
        if row not in self.known and not deadline.expired():
            self._compute()
        return self.known.get(row) or ItoFactor(ito_reason=f"It was not computed: {deadline.cause()} stopped the work.")

    def _compute(self) -> None:
        host = host_for(self.model, self.skeleton.points.x.device)
        skeleton, barriers = moved((self.skeleton, self.barriers), host)
        field, points = window_of(field_for(self.model, host), skeleton), skeleton.points
        regular = {name for name, usable in zip(points.ids, points.hyperbolic.tolist(), strict=True) if usable}

        @functools.cache
        def well(name: str) -> np.ndarray | None:
            return at_attractor(field, points.x[points.ids.index(name)]) if name in regular else None

        # The paths of a chunk are padded to one length.
        rows = sorted(range(len(barriers)), key=lambda row: len(path.t) if (path := barriers[row].path) else 0)
        at_once = max(1, _ENTRIES_AT_ONCE // field.size**2)
        for chunk in (rows[first : first + at_once] for first in range(0, len(rows), at_once)):
            ready = {}
            for row in (row for row in chunk if row not in self.known):
                barrier = barriers[row]
                if reason := _obstacle(field, barrier, regular):
                    self.known[row] = ItoFactor(ito_reason=reason)
                elif (covariance := well(barrier.source)) is None:
                    self.known[row] = ItoFactor(ito_reason="The potential has no quadratic well at the state.")
                else:
                    ready[row] = covariance
            found = _converged(field, [barriers[row] for row in ready], np.array([*ready.values()])) if ready else []
            if deadline.expired():
                return
            self.known.update(zip(ready, found, strict=True))


def _obstacle(field: Field, barrier: Barrier, regular: set[str]) -> str:
    if field.size > _MOST_VARIABLES:
        return f"It is not computed above {_MOST_VARIABLES} variables."
    if barrier.status == RELAYED:
        return "The path passes other states, so it adds nothing to the direct rate."
    if not barrier.path or barrier.status == UNCONVERGED and not barrier.error <= _MOST_ERROR * barrier.action:
        return "The barrier is unconverged."
    if barrier.saddle not in regular:
        return "The gate is not a hyperbolic saddle."
    if extinct(field, barrier.path.x[-1]).any():
        return "A species dies out at the gate."
    return "" if can_resume(barrier.path) else "The path is a polyline or has equal steps, and cannot be refined."


def _converged(field: Field, barriers: list[Barrier], wells: np.ndarray) -> list[ItoFactor]:
    """The action is stationary in the path and the prefactor is not, so it needs finer paths."""
    covariances = torch.as_tensor(wells, device=field.device)
    paths = [barrier.path for barrier in barriers if barrier.path]
    actions, slack = (covariances.new_tensor([getattr(b, name) for b in barriers]) for name in ("action", "error"))
    found, errors = fluxes(field, paths, covariances), torch.full_like(actions, torch.inf)
    rows = torch.arange(len(paths), device=field.device)
    for tolerance, leak in _FINER:
        finer = _refined(field, [paths[row] for row in rows.tolist()], tolerance, leak)
        # A path that a wall held is another path without it.
        same = (finer.value - actions[rows]).abs() <= (3 * slack + leak * actions)[rows]
        for row, path in zip(rows.tolist(), finer.paths, strict=True):
            paths[row] = path or paths[row]
        if not len(rows := rows[same]) or deadline.expired():
            break
        new = fluxes(field, [paths[row] for row in rows.tolist()], covariances[rows])
        unsettled = new.softness * (finer.error / finer.value)[same].sqrt() / 2
        errors[rows] = (new.value - found.value[rows]).abs() + new.spread + unsettled
        for column, part in zip(found, new, strict=True):
            column[rows] = part
        if not len(rows := rows[~(errors[rows] <= _WANTED) & finer.converged[same]]):
            break
    factors = []
    for row, (barrier, value, error) in enumerate(zip(barriers, found.value.tolist(), errors.tolist(), strict=True)):
        if error <= _MOST_ERROR:
            # Ito walkers arrive by each route. The A-type density is exp(-phi / eps) however many there are.
            hidden = barrier.routes == 1 and found.softness[row] > _SOFT
            routes = _close_routes(field, paths[row], found.softest[row]) if hidden else barrier.routes
            factors.append(ItoFactor(value + math.log(routes), error))
        else:
            reached = f"its relative error is about {error:.1g}" if error < 1 else "its error is not known"
            cause = "passes another fixed point, touches a wall or a kink, or is about to split in two"
            factors.append(ItoFactor(ito_reason=f"It did not converge: {reached}, as where the path {cause}."))
    return factors


def _refined(field: Field, paths: list[Path], tolerance: float, leak: float) -> Outcome:
    system = System.of(field)
    system = system.leaking(leak) if system.singular else system
    first = resumed(system, Pairs.of(*(torch.stack([path.x[end] for path in paths]) for end in (0, -1))), paths)
    solver = Solver(tolerance, max_elements=8 * max(trials.elements for trials in first))
    return refine(system, first, Outcome.blank(len(paths), field.device), solver)


def _close_routes(field: Field, path: Path, direction: Tensor) -> int:
    """Two, if the path moved to either side comes to rest in different places with the same action; else one."""
    extent, share = ((path.x[-1] - path.x[0]) / field.scale).norm(), path.action[:, None] / path.action[-1]
    bow = _ASIDE * extent * 4 * share * (1 - share) * direction * field.scale
    found = _refined(field, [replace(path, x=path.x + side * bow) for side in (-1, 1)], *_FINER[1])
    if not found.converged.all() or found.value.diff().abs() > 3 * found.error.sum():
        return 1
    left, right = (interpolate(p.action[None], p.x[None], p.action[None, -1:] / 2) for p in found.paths if p)
    return 1 + int(((left - right) / field.scale).norm() > _APART * extent)
