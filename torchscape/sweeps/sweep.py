"""Landscapes over a grid of parameter values, and with each variable knocked down in turn."""

from __future__ import annotations

import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import torch
from numpy.typing import ArrayLike

from torchscape.action.results import Solver, SolverOptions
from torchscape.common import deadline
from torchscape.common.arguments import CPU, Device, Progress, as_device, as_eps, as_seed, is_auto, quiet, takes
from torchscape.common.text import at
from torchscape.dynamics.continuation import follow
from torchscape.errors import InputError, check_count
from torchscape.jobs.cluster import as_cluster
from torchscape.jobs.dispatch import device_name, dispatch
from torchscape.jobs.pieces import Pieces, check_plan_folder, out_of_memory, start_plan
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.accumulators import without_accumulators
from torchscape.model.model import Model
from torchscape.model.request import as_number, unknown
from torchscape.potential.build import landscape
from torchscape.potential.result import Landscape
from torchscape.readers.racipe import ROW, RacipeEnsemble
from torchscape.storage.codec import Arrays, finite, to_json
from torchscape.storage.landscape_data import landscape_from_data, landscape_to_data
from torchscape.storage.model_data import MODEL, model_identity, model_to_data
from torchscape.storage.store import SWEEP, digest
from torchscape.sweeps.family import Family, knockdown_targets
from torchscape.sweeps.folder import SWEEP_TABLES, collect_sweep
from torchscape.sweeps.grid import MOST_POINTS, ParameterGrid, as_axes
from torchscape.sweeps.result import Sweep


@takes(SolverOptions)
def sweep(
    model: Model | Callable[..., Model],
    vary: Mapping[str, ArrayLike] | None = None,
    *,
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
    """Solve a landscape at every point of a grid. Calling it again with the same folder resumes it.

    Args:
        model: A model with parameters, or a function that builds a model from them as keyword arguments.
            What `load_racipe` returns is swept over all its rows, or over those that `vary` gives as `racipe_row`.
        vary: The values of each parameter. The grid holds every combination.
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
    if isinstance(model, RacipeEnsemble):
        axes = {ROW: tuple(map(float, sorted(model.rows)))} | axes
    family, notes = _family(model, axes, knockdown, fold, {} if decay is None else decay)
    grid = ParameterGrid(axes, family.knockdowns)
    if not axes and not grid.knockdowns:
        raise InputError("There is nothing to sweep. Give --vary NAME=LOW:HIGH:COUNT, or --knockdown.")
    if grid.block * (1 + len(grid.knockdowns)) > MOST_POINTS:
        raise InputError(f"The grid has more than {MOST_POINTS:,} points. Vary fewer parameters, or take fewer values.")
    settings = _checked({**options, "eps": eps, "seed": seed, "search_starts": search_starts})
    device = device_name(device or family.base.defaults.get("device"), place)
    # A function's models are recognised by those at two corners of the grid.
    models = [family.base, family.at(grid.values(grid.block - 1))]
    identity = {
        "model": [model_identity(each) for each in models[: 1 if family.build is None else 2]],
        "grid": list(axes.items()),
        "knockdowns": [(name, family.rate(family.base, name)) for name in grid.knockdowns],
        **settings,
    }
    if family.decay:
        identity["decay"] = family.decay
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
            work = _Points(family, grid, settings, automatic=is_auto(device) and place.slurm is None)
            dispatch(work, Pieces.of(target, plan), grid.chains(), device, place, progress)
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


def _family(
    model: Any, axes: Mapping[str, Sequence[float]], knockdown: bool | str | Sequence[str], fold: float, decay: Any
) -> tuple[Family, list[str]]:
    first = {name: values[0] for name, values in axes.items()}
    if isinstance(model, Model):
        if axes and not model.equations:
            raise InputError(
                "A model written in Python has no named parameters. Sweep a function that builds it, such as "
                "`def build(a=1.0): return torchscape.Model(...)`."
            )
        family = Family(model.with_parameters({name: model.parameters.get(name, 0) for name in axes}))
    elif callable(model):
        try:
            family = Family(model(**first), model)
        except TypeError as error:
            raise InputError(f"The function that builds the model must take the varied parameters: {error}") from error
        if not isinstance(family.base, Model):
            raise InputError(f"The function must return a torchscape.Model, not {type(family.base).__name__}.")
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
    Solver.of({name: value for name, value in options.items() if name not in ("eps", "seed", "search_starts")})
    check_count(options.get("search_starts", 1), "search_starts")
    return options | {
        name: check(options[name]) for name, check in (("eps", as_eps), ("seed", as_seed)) if name in options
    }


@dataclass(frozen=True)
class _Points:
    """The work of a sweep. A piece is one landscape, and what becomes of its fixed points toward each neighbour."""

    family: Family
    grid: ParameterGrid
    options: dict[str, Any]
    automatic: bool = False  # large stages go to a GPU. A Slurm task may use only those that it asked for.

    def compute(self, index: int, pieces: Pieces, device: torch.device) -> tuple[Any, Arrays]:
        try:
            land = self._solve(index, pieces, "auto" if self.automatic and device == CPU else device)
        except Exception as error:
            if device == CPU and not (self.automatic and torch.cuda.is_initialized()) or not out_of_memory(error):
                raise
            land = None
        if land is None:  # outside the handler, whose traceback holds on to the memory
            torch.cuda.empty_cache()
            land = self._solve(index, pieces, CPU)
            land.notes.append("The GPU ran out of memory, so this was solved on the CPU.")
        data, arrays = landscape_to_data(land)
        for row, cycle in zip(data["cycles"], land.skeleton.cycles if land.skeleton else (), strict=True):
            orbit = land.expand(cycle.x)
            for name, values in (("x", orbit.mean(0)), ("low", orbit.amin(0)), ("high", orbit.amax(0))):
                row[name] = dict(zip(land.species, map(finite, values.tolist()), strict=True))
        data["onward"] = {str(other): self._onward(land, index, other) for other in self.grid.neighbours(index)}
        return data, arrays

    def _solve(self, index: int, pieces: Pieces, device: Device) -> Landscape:
        model = self.family.at(self.grid.values(index), self.grid.knockdown(index))
        # Always from the disk, so that a resumed chain starts from the very same numbers as an unbroken one.
        before = None if self.grid.starts_chain(index) else pieces.open(index - 1)
        near = landscape_from_data(*before, None, as_device(device)) if before else None
        return landscape(model, device=device, near=near, **self.options)

    def _onward(self, land: Landscape, index: int, other: int) -> dict[str, list[Any]] | None:
        assert land.skeleton and land.model
        here, there = self.grid.values(index), self.grid.values(other)
        knockdown, fading = self.grid.knockdown(index), self.grid.knockdown(other) != self.grid.knockdown(index)

        def field_at(t: float) -> Field:
            values = {name: here[name] + t * (there[name] - here[name]) for name in here}
            model = without_accumulators(self.family.at(values, knockdown, 1 - t * fading))
            if model.variables != land.variables:
                raise ValueError("a symmetry is broken or restored on the way")
            return field_for(model, land.device)

        try:
            x, reached = follow(field_at, land.skeleton.points.x, land.skeleton.points.index)
        except Exception:  # a user's function may refuse values between those of the grid
            return None
        return {"x": land.model.wrap(x).tolist(), "reached": [finite(t) for t in reached.tolist()]}
