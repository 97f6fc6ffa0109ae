"""Landscapes over a grid or a table of parameter values, and with each variable knocked down in turn."""

from __future__ import annotations

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from torchscape.action.results import SolverOptions
from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_eps, as_seed, is_auto, quiet, takes
from torchscape.common.text import at
from torchscape.errors import InputError, check_count
from torchscape.jobs.cluster import as_cluster
from torchscape.jobs.dispatch import device_name, dispatch
from torchscape.jobs.pieces import Pieces, check_plan_folder, start_plan
from torchscape.model.checks import check_autonomous
from torchscape.model.model import Model
from torchscape.model.request import as_number, unknown
from torchscape.potential.build import Settings
from torchscape.potential.sets import for_many_sets, neighbourhoods, sets_at_once
from torchscape.potential.weights import with_named_parameters
from torchscape.readers.parameter_sets import SET, ParameterSets, Table, draw_sets, read_sets
from torchscape.readers.racipe import ROW, RacipeEnsemble
from torchscape.readers.racipe_draws import draw_ensemble, edges_in
from torchscape.sampling.integrator import Interpretation
from torchscape.sampling.measure import as_error
from torchscape.sampling.options import interpretation_for
from torchscape.storage.codec import to_json
from torchscape.storage.model_data import MODEL, model_identity, model_to_data
from torchscape.storage.store import SWEEP, digest
from torchscape.sweeps.family import Family, knockdown_targets, named_parameters
from torchscape.sweeps.folder import SWEEP_TABLES, collect_sweep
from torchscape.sweeps.grid import MOST_POINTS, ParameterGrid, as_axes
from torchscape.sweeps.points import Points
from torchscape.sweeps.result import Sweep

_FEWEST_CHAINS = 8  # so that workers have something to share


@takes(SolverOptions)
def sweep(
    model: Model | Callable[..., Model],
    vary: Mapping[str, ArrayLike] | None = None,
    *,
    sets: Table | None = None,
    random: int | None = None,
    ranges: Mapping[str, Sequence[Any]] | None = None,
    measure: bool = False,
    interpretation: Interpretation | None = None,
    error: float = 0.1,
    knockdown: bool | str | Sequence[str] = False,
    fold: float = 10.0,
    decay: Mapping[str, float] | None = None,
    folder: str | Path | None = None,
    cluster: str | Path | Mapping[str, Any] = "local",
    workers: int | None = None,
    wait: bool = True,
    eps: ArrayLike | None = None,
    device: Device = None,
    seed: int | None = None,
    search_starts: int | None = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
    **options: Unpack[SolverOptions],
) -> Sweep:
    """Solve a landscape at every point of a grid, or for many parameter sets. The same call resumes it.

    Args:
        model: A model with parameters, or a function that builds a model from them as keyword arguments.
            What `load_racipe` returns is swept over all its rows, or over those that `vary` gives as `racipe_row`.
        vary: The values of each parameter. The grid holds every combination.
        sets: Parameter sets, as for `landscapes`. Each runs over the whole grid, if there is one.
        random: How many sets to draw. For an edge list without `ranges`, they are RACIPE's models in its ranges.
        ranges: (low, high) or (low, high, "log") by the name of a parameter, or by a pattern such as `*.decay`.
        measure: Whether walkers measure each state's share and escape time, at `eps`.
        interpretation, error: As for `measure`, but the walkers are Ito by default.
        knockdown: Variables to knock down one at a time, beside a control, or True for all.
        fold: How many times faster a knocked-down variable decays.
        decay: The rate of decay that `fold` multiplies, by variable. By default, the g of the drift's own term -g x.
        folder: Where each point is saved as it finishes. Without one, nothing outlives the result.
        cluster: `local`, `slurm`, or Slurm options as a dictionary or a TOML file.
        workers: Processes or Slurm tasks; by default one for each core, or for each GPU with "cuda". With 0, this
            process does the work.
        wait: Whether to wait for Slurm. If not, points that are still to come have the status `waiting`.
        time_limit: Seconds after which the points that are not done stay `waiting`, to be resumed.
        eps, device, seed, search_starts, progress: As for `landscape`.

    >>> result = ts.sweep(ts.load("toggle"), {"a": [1, 5]}, workers=0)
    >>> [len(point.states) for point in result.points]
    [1, 2]
    """
    axes, place = as_axes(vary), as_cluster(cluster, workers, wait, folder)
    model, table = _with_sets(model, axes, sets, random, ranges, seed)
    if isinstance(model, RacipeEnsemble):
        axes = {ROW: tuple(map(float, sorted(model.rows)))} | axes
    family, notes = _family(model, axes, table, knockdown, fold, {} if decay is None else decay)
    axes = {SET: tuple(map(float, range(1, len(table.values) + 1)))} | axes if table else axes
    grid = ParameterGrid(axes, family.knockdowns)
    if not axes and not grid.knockdowns:
        raise InputError("There is nothing to sweep. Give --vary NAME=LOW:HIGH:COUNT, --sets, --random or --knockdown.")
    if grid.block * (1 + len(grid.knockdowns)) > MOST_POINTS:
        raise InputError(f"The grid has more than {MOST_POINTS:,} points. Vary fewer parameters, or take fewer values.")
    settings = _checked({**options, "eps": eps, "seed": seed, "search_starts": search_starts})
    measuring = _measuring(family.base, settings, interpretation, error) if measure else None
    device = device_name(device or family.base.defaults.get("device"), place)
    # A function's models are recognised by those at two corners of the grid.
    models = [family.base, family.at(grid.values(grid.block - 1))]
    identity = {
        "model": [model_identity(each) for each in models[: 1 if family.build is None else 2]],
        "grid": list(axes.items()),
        "knockdowns": [(name, family.rate(family.base, name)) for name in grid.knockdowns],
        **settings,
    }
    further = {"decay": family.decay, "measure": measuring}
    further["sets"] = table and digest(to_json([table.names, table.values.tolist()]))  # type: ignore[assignment]
    identity |= {name: value for name, value in further.items() if value}
    if isinstance(model, RacipeEnsemble):
        identity["model"].append(digest(to_json(list(model.rows.values()))))
    target = Path(tempfile.mkdtemp(prefix="torchscape-sweep-") if folder is None else folder)
    try:
        facts: dict[str, Any] = {"model": model_to_data(family.base), "built": bool(family.build), "notes": notes}
        if isinstance(model, RacipeEnsemble):
            facts["model"]["name"], facts["built"] = f"{model.name}, RACIPE's models", bool(grid.knockdowns)
        check_plan_folder(target, SWEEP, (MODEL, *SWEEP_TABLES))
        plan, changes = start_plan(target, SWEEP, identity, family.base.source, {}, pieces=len(grid), **facts)
        for change in changes:
            progress(change)
        with deadline.within(time_limit):
            chains = _chains(family, grid)
            work = Points(family, grid, chains, settings, measuring, is_auto(device) and place.slurm is None)
            dispatch(work, Pieces.of(target, plan), chains, device, place, progress)
        progress("Collecting the sweep")
        result = collect_sweep(target)
    except BaseException:
        if folder is None:
            shutil.rmtree(target, ignore_errors=True)
        raise
    result.notes += changes
    if folder is None:
        weakref.finalize(result, shutil.rmtree, target, ignore_errors=True)
    return result


def _with_sets(
    model: Any, axes: Mapping[str, Any], sets: Any, count: int | None, ranges: Any, seed: int | None
) -> tuple[Any, ParameterSets | None]:
    """The model, or RACIPE's models for its network, and the table of sets that was given or drawn."""
    if sets is None and count is None:
        if ranges:
            raise InputError("A range without a count is for drawing from. Add --random COUNT, or give LOW:HIGH:COUNT.")
        return model, None
    if sets is not None and (count is not None or ranges):
        raise InputError("The sets come from a table or are drawn at random, and not both. Drop one.")
    model = with_named_parameters(
        model(min(model.rows)) if isinstance(model, RacipeEnsemble) else model, "A table of sets"
    )
    if count is not None:
        check_count(count, "random")
        if count > MOST_POINTS:
            raise InputError(f"A sweep has at most {MOST_POINTS:,} points. Draw fewer.")
        seed = as_seed(model.defaults.get("seed", 0) if seed is None else seed)
        if not ranges and edges_in(model):
            return draw_ensemble(model, count, seed), None
        if not ranges or not isinstance(ranges, Mapping):
            raise InputError(
                "Only an edge list has ranges of its own. Give --vary NAME=LOW:HIGH, or ranges= in Python."
            )
        sets = draw_sets(
            {name: ranges[given] for name, given in named_parameters(model, [*ranges]).items()}, count, seed
        )
    table = read_sets(sets, list(model.parameters))
    if both := [name for name in table.names if name in axes]:
        raise InputError(f"{both[0]} is both in the sets and varied. Drop one.")
    return model, table


def _measuring(model: Model, settings: dict[str, Any], asked: Interpretation | None, error: float) -> dict[str, Any]:
    if not (eps := settings.get("eps") or model.defaults.get("eps")):
        raise InputError("Walkers need the noise strength. Add --eps, or eps= in Python.")
    return {
        "eps": as_eps(eps),
        "interpretation": interpretation_for(model, asked)[0] or "ito",
        "error": as_error(error),
    }


def _chains(family: Family, grid: ParameterGrid) -> list[list[int]]:
    """The batches. They depend on the sweep alone, so results depend on neither the workers nor interruptions."""
    most = min(sets_at_once(family.base), -(-len(grid) // _FEWEST_CHAINS)) if family.shares_equations else 1
    places = np.array([[index // grid.block, *grid.values(index).values()] for index in range(len(grid))])
    if family.sets:
        places = np.column_stack([np.delete(places, 1, 1), family.sets.values[places[:, 1].astype(int) - 1]])
    return neighbourhoods(places, most)


def _family(
    model: Any,
    axes: Mapping[str, Sequence[float]],
    sets: ParameterSets | None,
    knockdown: bool | str | Sequence[str],
    fold: float,
    decay: Any,
) -> tuple[Family, list[str]]:
    first = {name: values[0] for name, values in axes.items()}
    if isinstance(model, Model):
        model = (
            with_named_parameters(model, "A sweep, unless it is of a function that builds the model,")
            if axes
            else model
        )
        family = Family(for_many_sets(model.with_parameters({n: model.parameters.get(n, 0) for n in axes})), sets=sets)
    elif callable(model):
        try:
            family = Family(model(**first), model)
        except TypeError as error:
            raise InputError(f"The function that builds the model must take the varied parameters: {error}") from error
        if not isinstance(family.base, Model):
            raise InputError(f"The function must return a torchscape.Model, not {type(family.base).__name__}.")
        check_autonomous(family.base)
    else:
        raise InputError(
            "A sweep needs a model with equations, or a function that builds one; a barrier table has none."
        )
    if not isinstance(fold, int | float) or not 1 < fold < math.inf:
        raise InputError(f"fold is how many times faster a variable decays, so it must be above 1, not {fold!r}.")
    if not isinstance(decay, Mapping):
        raise InputError('decay must map variables to their rates of decay, as in {"x": 0.5}.')
    names, notes = knockdown_targets(family.base, knockdown, decay)
    for name, rate in decay.items():
        with at(f"the decay of {name}"):
            if name not in names:
                raise unknown("knocked-down variable", str(name), names)
            if as_number(rate) <= 0:
                raise InputError("Give a rate above zero.")
    rates = {name: float(rate) for name, rate in decay.items()}
    return family.with_knockdowns(names, fold, rates) if names else family, notes


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """A bad option would fail every point, so it is refused before any is tried."""
    options = {name: value for name, value in options.items() if value is not None}
    Settings.of({}, options)
    return options | {
        name: check(options[name]) for name, check in (("eps", as_eps), ("seed", as_seed)) if name in options
    }
