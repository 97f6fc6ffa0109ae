"""From models, or a table of barriers, to their landscapes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.action.barriers import find_barriers
from torchscape.action.cost import host_for
from torchscape.action.paper import check_steps
from torchscape.action.results import CONVERGED, UNCONVERGED, Barrier, Solver, SolverOptions
from torchscape.action.trees import cycle_residual, groups, tree_weights
from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, as_eps, as_seed, is_auto, quiet, takes
from torchscape.common.cores import cores_to_kernels
from torchscape.common.devices import moved
from torchscape.dynamics.batch_survey import survey_together
from torchscape.dynamics.skeleton import Skeleton
from torchscape.dynamics.survey import survey
from torchscape.dynamics.window import window_of
from torchscape.errors import InputError, check_count
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for, joined
from torchscape.model.accumulators import without_accumulators
from torchscape.model.checks import check_model
from torchscape.model.model import Model
from torchscape.model.snapshot import snapshot
from torchscape.model.table import BarrierTable
from torchscape.potential.data import State
from torchscape.potential.labels import Labels, centres, labels_of
from torchscape.potential.rates.ito import with_ito
from torchscape.potential.rates.prefactors import with_prefactors
from torchscape.potential.remarks import notes, problems
from torchscape.potential.result import Landscape

_ROUNDING, _LEVEL = 1e-14, 1e-5
_FALLBACK_EPS = (0.01, 0.1, 1.0)
_BESIDE_THE_SOLVER = ("eps", "seed", "device", "search_starts")
_FEWEST_SURVEYED_TOGETHER = 8  # sets. Fewer each get the whole search, which then costs little more.


@dataclass(frozen=True)
class Settings:
    """What landscapes are solved with."""

    solver: Solver
    eps: tuple[float, ...] | None
    seed: int
    device: Device  # as it was given
    search_starts: int | None

    @classmethod
    def of(cls, defaults: dict[str, Any], options: Mapping[str, Any], **given: Any) -> "Settings":
        """From keyword options, then a model file's defaults for those that are left out or None."""
        given = {**options, **given}
        options = {name: value for name, value in given.items() if name not in _BESIDE_THE_SOLVER}
        chosen = defaults | {name: value for name, value in given.items() if value is not None}
        eps, seed = as_eps(chosen["eps"]) if "eps" in chosen else None, as_seed(chosen.get("seed", 0))
        check_count(chosen.get("search_starts", 1), "search_starts")
        as_device(chosen.get("device"))
        return cls(Solver.of(options, defaults), eps, seed, chosen.get("device"), chosen.get("search_starts"))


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
    settings = Settings.of(model.defaults, options, eps=eps, device=device, seed=seed, search_starts=search_starts)
    with deadline.within(time_limit):
        if isinstance(model, BarrierTable):
            barriers = [Barrier(start, None, end, float(rise), 0.0, CONVERGED) for start, end, rise in model.rows]
            return assembled(model, settings, None, barriers)
        check_model(model := without_accumulators(model))
        return solve_together([model], settings, progress, near.skeleton if near else None, trajectories)[0]


@cores_to_kernels()
def solve_together(
    models: Sequence[Model],
    settings: Settings,
    progress: Progress = quiet,
    near: Skeleton | None = None,
    trajectories: Sequence[Tensor] = (),
) -> list[Landscape]:
    """For models that are checked and have no accumulators. Several share their equations, and have regular noise."""
    check_steps(settings.solver, models[0].size)
    place, seed, starts = as_device(settings.device), settings.seed, settings.search_starts
    fields = [field_for(snapshot(model), host_for(model, place)) for model in models]
    near, trajectories = moved((near, list(trajectories)), fields[0].device)
    plain = survey_together(fields, seed, starts) if len(fields) >= _FEWEST_SURVEYED_TOGETHER else [None] * len(fields)
    surveyed = [
        skeleton or survey(field, seed=seed, starts=starts, near=near, progress=progress)
        for field, skeleton in zip(fields, plain, strict=True)
    ]
    windows = list(map(_window, fields, surveyed))
    found = find_barriers(windows, surveyed, settings.solver, seed, progress, trajectories, settings.device)
    progress("Computing widths and prefactors")
    skeletons = [skeleton for skeleton, _ in found]
    factors = with_prefactors(joined(windows), [each.points for each in skeletons], [each for _, each in found])
    late = "The time limit left some widths or prefactors uncomputed, and occupancies and rates rest on them."
    lands, labels = [], labels_of(models, skeletons, seed)
    for model, skeleton, (widths, barriers), named in zip(models, skeletons, factors, labels, strict=True):
        if deadline.overdue() and skeleton.points.stable:
            skeleton = replace(skeleton, problems=(*skeleton.problems, late))
        if place != fields[0].device:
            skeleton, barriers = moved((skeleton, barriers), place)
        lands.append(assembled(model, settings, skeleton, with_ito(model, skeleton, barriers), widths, named))
    return lands


def _window(field: Field, skeleton: Skeleton) -> Field:
    """One point has no extent to narrow the ranges to."""
    return window_of(field, skeleton) if len(skeleton.points) + len(skeleton.cycles) > 1 else field


def assembled(
    model: Model | BarrierTable,
    settings: Settings,
    skeleton: Skeleton | None,
    barriers: list[Barrier],
    widths: Mapping[str, float] = {},
    labels: Labels | None = None,
) -> Landscape:
    equations, (names, clashes) = model if isinstance(model, Model) else None, labels or ({}, [])
    attractors: dict[str, tuple[str, Tensor | None]] = {}
    if isinstance(model, BarrierTable):
        attractors = {name: ("table", None) for row in model.rows for name in row[:2]}
    elif skeleton:
        attractors = {id: ("point" if id[0] == "A" else "cycle", x) for id, x in centres(model, skeleton).items()}
    ids = list(attractors)
    weights, actions = tree_weights(ids, barriers), np.nan_to_num([barrier.action for barrier in barriers])
    potentials = weights @ actions
    # States that are level within the errors, as by symmetry, are given as level.
    errors = [0 if barrier.status == UNCONVERGED else barrier.error for barrier in barriers]
    potentials[potentials < np.abs(weights) @ (_ROUNDING * actions + np.minimum(errors, _LEVEL * actions))] = 0
    states = [
        State(id, names.get(id, id), *attractors[id], None if group else potential, group, widths.get(id))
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
        eps=settings.eps or _default_eps(states, barriers),
        skeleton=skeleton,
        barriers=barriers,
        states=states,
        cycle_residual=cycle_residual(ids, barriers),
        solver=settings.solver,
        seed=settings.seed,
        device=as_device(settings.device),
        automatic=is_auto(settings.device),
    )
    land.problems = [*(skeleton.problems if skeleton else ()), *problems(land)]
    found = notes(land) if states and not (skeleton and deadline.overdue()) else []
    land.notes = [*model.notices, *clashes, *found, *(skeleton.notes if skeleton else ())]
    return land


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
