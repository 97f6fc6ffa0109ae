"""From a model, or a table of barriers, to its landscape."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.barriers import find_barriers
from torchscape.action.cost import host_for
from torchscape.action.paper import check_steps
from torchscape.action.results import CONVERGED, UNCONVERGED, Barrier, Solver, SolverOptions
from torchscape.action.trees import cycle_residual, groups, tree_weights
from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, as_eps, as_seed, is_auto, quiet, takes
from torchscape.common.devices import moved
from torchscape.dynamics.skeleton import Skeleton
from torchscape.dynamics.survey import survey
from torchscape.dynamics.window import window_of
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.model.accumulators import without_accumulators
from torchscape.model.checks import check_model
from torchscape.model.model import Model
from torchscape.model.snapshot import snapshot
from torchscape.model.table import BarrierTable
from torchscape.potential.data import State
from torchscape.potential.rates.ito import with_ito
from torchscape.potential.rates.prefactors import with_prefactors
from torchscape.potential.remarks import notes, problems
from torchscape.potential.result import Landscape

_ROUNDING, _LEVEL = 1e-14, 1e-5
_FALLBACK_EPS = (0.01, 0.1, 1.0)


@takes(SolverOptions)
def landscape(
    model: Model | BarrierTable,
    *,
    eps: ArrayLike | None = None,
    device: Device = None,
    seed: int | None = None,
    search_starts: int | None = None,
    near: Landscape | None = None,
    trajectories: Sequence[Tensor] = (),
    time_limit: float | None = None,
    progress: Progress = quiet,
    **options: Unpack[SolverOptions],
) -> Landscape:
    """Find the attractors and gates, solve the barriers, and join them into potentials.

    What is left out comes from the model file's `[run]` table. Check `complete` and `problems` on the result.

    Args:
        model: A model, or a table of barriers.
        eps: The noise strengths that are tabulated and saved. Barriers do not depend on them.
        device: "cpu" or "cuda", which does the work and holds the tensors of the result. With "auto" they are on the
            CPU, and large stages run on a GPU if there is one.
        seed: Of every random start.
        search_starts: How many starts the search for fixed points uses.
        near: A landscape at nearby parameter values, whose states the search starts from.
        trajectories: Curves (K, N) between attractors for the route search to try, such as those of a measurement.
        time_limit: Seconds after which to return what is done. `problems` then says what is missing.
        progress: Called with a line of text at each stage.

    >>> land = ts.landscape(ts.Model(lambda x: x - x**3, [(-2, 2)]))
    >>> [round(barrier.action, 4) for barrier in land.barriers]
    [0.25, 0.25]
    """
    if not isinstance(model, Model | BarrierTable):
        raise InputError(f"landscape needs a Model, not {type(model).__name__}. Use torchscape.load or Model.")
    given = {"eps": eps, "device": device, "seed": seed, "search_starts": search_starts}
    chosen = model.defaults | {name: value for name, value in given.items() if value is not None}
    with deadline.within(time_limit):
        return _solve(model, chosen, Solver.of(options, model.defaults), near, trajectories, progress)


def _solve(
    model: Model | BarrierTable,
    chosen: dict[str, Any],
    solver: Solver,
    near: Landscape | None,
    trajectories: Sequence[Tensor],
    progress: Progress,
) -> Landscape:
    levels = as_eps(chosen["eps"]) if "eps" in chosen else None
    seed, place = as_seed(chosen.get("seed", 0)), as_device(chosen.get("device"))
    model = without_accumulators(model) if isinstance(model, Model) else model
    equations = model if isinstance(model, Model) else None
    skeleton, late = None, False
    if isinstance(model, Model):
        check_model(model)
        check_steps(solver, model.size)
        field = field_for(snapshot(model), host_for(model, place))
        before, trajectories = moved((near.skeleton if near else None, list(trajectories)), field.device)
        skeleton = survey(field, seed=seed, starts=chosen.get("search_starts"), near=before, progress=progress)
        field = window_of(field, skeleton)
        skeleton, barriers = find_barriers(field, skeleton, solver, seed, progress, trajectories, chosen.get("device"))
        progress("Computing widths and prefactors")
        widths, barriers = with_prefactors(field, skeleton.points, barriers)
        if late := deadline.overdue() and bool(skeleton.points.stable):
            problem = (
                "The time limit left some widths or prefactors uncomputed, and occupancies and rates rest on them."
            )
            skeleton = replace(skeleton, problems=(*skeleton.problems, problem))
        skeleton, barriers = moved((skeleton, barriers), place)
        barriers = with_ito(model, skeleton, barriers)
        attractors = _attractors(model, skeleton)
        labels, clashes = _labels(model, attractors)
    else:
        barriers = [Barrier(source, None, target, float(rise), 0.0, CONVERGED) for source, target, rise in model.rows]
        attractors = {name: ("table", None) for row in model.rows for name in row[:2]}
        widths, labels, clashes = {}, {}, []

    ids = list(attractors)
    weights, actions = tree_weights(ids, barriers), np.nan_to_num([barrier.action for barrier in barriers])
    potentials = weights @ actions
    # States that are level within the errors, as by symmetry, are given as level.
    errors = [0 if barrier.status == UNCONVERGED else barrier.error for barrier in barriers]
    potentials[potentials < np.abs(weights) @ (_ROUNDING * actions + np.minimum(errors, _LEVEL * actions))] = 0
    states = [
        State(id, labels.get(id, id), *attractors[id], None if group else potential, group, widths.get(id))
        for id, potential, group in zip(ids, potentials.tolist(), groups(ids, barriers), strict=True)
    ]
    land = Landscape(
        name=model.name,
        description=equations.description if equations else "",
        model=equations,
        source=model.source,
        variables=list(equations.variables) if equations else [],
        species=list(equations.species) if equations else [],
        bounds=equations.bounds if equations else None,
        noise=equations.noise if equations else "unknown",
        eps=levels or _default_eps(states, barriers),
        skeleton=skeleton,
        barriers=barriers,
        states=states,
        cycle_residual=cycle_residual(ids, barriers),
        solver=solver,
        seed=seed,
        device=place,
        automatic=is_auto(chosen.get("device")),
    )
    land.problems = [*(skeleton.problems if skeleton else ()), *problems(land)]
    land.notes = [*model.notices, *clashes, *([] if late else notes(land)), *(skeleton.notes if skeleton else ())]
    return land


def _attractors(model: Model, skeleton: Skeleton) -> dict[str, tuple[str, Tensor | None]]:
    points = skeleton.points
    return {
        **{points.ids[row]: ("point", points.x[row]) for row in points.stable},
        **{cycle.id: ("cycle", model.wrap(cycle.x.mean(0))) for cycle in skeleton.cycles},
    }


def _labels(model: Model, attractors: dict[str, tuple[str, Any]]) -> tuple[dict[str, str], list[str]]:
    """Give each label to the nearest attractor. Of two labels for one attractor the nearer wins, with a note."""
    if not model.states or not attractors:
        return {}, []
    species = model.expand(torch.stack([x for _, x in attractors.values()])).detach().cpu().numpy()
    ranges = dict(zip(model.variables, model.scale.tolist(), strict=True))
    nearest = []
    for label, place in model.states.items():
        if unknown := place.keys() - set(model.species):
            raise InputError(f"The state {label!r} names {min(unknown)!r}, which is not one of the variables.")
        distance = np.zeros(len(species))
        for name, value in place.items():
            column = species[:, model.species.index(name)]
            distance += ((column - value) / (ranges.get(name) or np.abs(column).max() or 1)) ** 2
        nearest.append((distance.min(), label, list(attractors)[distance.argmin()]))
    labels: dict[str, str] = {}
    clashes = [
        f"The label {label!r} is unused: its nearest attractor, {id}, is nearer to {labels[id]!r}."
        for _, label, id in sorted(nearest)
        if labels.setdefault(id, label) != label
    ]
    return labels, clashes


def _default_eps(states: list[State], barriers: list[Barrier]) -> tuple[float, ...]:
    """Round numbers, from where the deepest state dominates to where even the most stable is often left."""
    exits = [[b.action for b in barriers if b.source == s.id != b.target and 0 < b.action < math.inf] for s in states]
    hardest = max(map(min, filter(None, exits)), default=0)
    if not hardest:
        return _FALLBACK_EPS
    gap = min((s.potential for s in states if s.potential and s.potential > hardest / 25), default=hardest)
    low, high = min(gap / 4, hardest / 10), hardest / 2
    levels = np.geomspace(low, high, 3 if high < 8 * low else 4 if high < 25 * low else 5)
    return tuple(sorted({float(f"{level:.0e}") for level in levels}))
