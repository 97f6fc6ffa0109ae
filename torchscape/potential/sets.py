"""Landscapes for many parameter sets, in shared batches."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchscape.action.results import SolverOptions
from torchscape.action.system import Metric
from torchscape.common import deadline
from torchscape.common.arguments import CPU, Device, Progress, quiet, takes
from torchscape.common.cores import cores, in_turns
from torchscape.errors import InputError, described
from torchscape.kernels.select import field_for, joined
from torchscape.model.accumulators import without_accumulators
from torchscape.model.checks import check_autonomous, check_model, sample
from torchscape.model.model import Model
from torchscape.model.variants import leak_of
from torchscape.potential.build import Settings, assembled, solve_together
from torchscape.potential.result import Landscape
from torchscape.potential.weights import with_named_parameters
from torchscape.readers.parameter_sets import Table, read_sets

_MOST_SETS, _VALUES_AT_ONCE = 512, 1024  # in a batch, and those times their variables


@takes(SolverOptions)
def landscapes(
    model: Model,
    sets: Table,
    *,
    eps: ArrayLike | None = None,
    device: Device = None,
    seed: int | None = None,
    search_starts: int | None = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
    **options: Unpack[SolverOptions],
) -> list[Landscape]:
    """Solve a model for many parameter sets, which share their batches and their compiled kernels.

    Check `complete` on each result. A set that cannot be solved has no states, and its `problems` say why.

    Args:
        model: A model with named parameters. Those that the sets leave out keep their values.
        sets: The values of each parameter by name, a list with a dictionary for each set, a DataFrame, or a CSV file.
        eps, device, seed, search_starts, time_limit, progress: As for `landscape`.

    >>> [len(land.states) for land in ts.landscapes(ts.load("toggle"), {"a": [1, 5], "b": [5, 5]})]
    [1, 2]
    """
    model = with_named_parameters(model, "landscapes")
    table = read_sets(sets, list(model.parameters))
    settings = Settings.of(model.defaults, options, eps=eps, device=device, seed=seed, search_starts=search_starts)
    base, lands = for_many_sets(model), dict[int, Landscape]()

    def solve(rows: list[int]) -> None:
        progress(f"{len(lands):,} of {len(table.values):,} sets solved")
        for share in deadline.paced(len(rows), max(1, len(rows) // 16)):
            models = [base.with_parameters(table.row(row)) for row in rows[share]]
            for row, own, land in zip(rows[share], models, solve_sets(models, settings), strict=True):
                lands[row] = _unsolved(own, settings, described(land)) if isinstance(land, Exception) else land

    with deadline.within(time_limit):
        batches = [partial(solve, rows) for rows in neighbourhoods(table.values, sets_at_once(base))]
        # One batch keeps its books while the kernels of another run.
        overlap = base.equations and not torch.cuda.is_available() and math.isinf(deadline.remaining())
        in_turns(batches, min(2, cores(), len(batches)) if overlap else 1, freely=True)
    return [lands[row] for row in range(len(lands))]


def for_many_sets(model: Model) -> Model:
    """Without its accumulators. Whether angles have a common shift depends on the values, so those wait."""
    check_autonomous(model)
    return model if model.periodic else without_accumulators(model)


def sets_at_once(model: Model) -> int:
    return max(1, min(_MOST_SETS, _VALUES_AT_ONCE // model.size)) if model.equations else 1


def neighbourhoods(values: np.ndarray, most: int) -> list[list[int]]:
    """The rows of a table (S, P) in groups of at most so many like sets, which can share their routes."""
    groups, done = [np.arange(len(values))], []
    while groups:
        if len(rows := groups.pop()) <= most:
            done.append(rows.tolist())
            continue
        own = values[rows]
        widest = (np.ptp(own, axis=0) / (np.abs(own).max(0) + 1e-300)).argmax()
        batches = -(-len(rows) // most)
        first, second = np.split(rows[own[:, widest].argsort(stable=True)], [len(rows) * (batches // 2) // batches])
        groups += np.sort(second), np.sort(first)
    return done


def solve_sets(models: Sequence[Model], settings: Settings) -> list[Landscape | Exception]:
    """The landscape of each model, or what kept it from being solved. Those that can share a batch do."""
    results: dict[int, Landscape | Exception] = {}
    ready, batch = list(models), list[int]()
    for row, ordinary in enumerate(_are_ordinary(models)):
        try:
            if deadline.expired():
                raise InputError(f"It was not solved: {deadline.cause()} stopped the work.")
            if not ordinary:
                check_model(own := without_accumulators(models[row]))
                ready[row] = own
                ordinary = bool(own.equations) and own.equations is models[0].equations and leak_of(own) is None
        except Exception as error:
            results[row] = error
            continue
        if ordinary:
            batch.append(row)
        else:
            results[row] = _apart_from_failures([ready[row]], settings)[0]
    results |= zip(batch, _apart_from_failures([ready[row] for row in batch], settings), strict=True)
    return [results[row] for row in range(len(models))]


def _are_ordinary(models: Sequence[Model]) -> list[bool]:
    """Whether the drift is finite and the noise regular all over the box, which leaves nothing else to check."""
    first = models[0]
    shared = first.equations and all(model.equations is first.equations for model in models)
    if not shared or len(models) == 1 or first.periodic or without_accumulators(first) is not first:
        return [False] * len(models)
    field = joined([field_for(model, CPU) for model in models])
    shares = (sample(first)[: 256 if first.diagonal_noise else 16] - first.bounds[:, 0]) / first.scale
    x = field.low[:, None] + shares * field.scale[:, None]
    noisy = x[:, :1] if first.constant_noise else x
    # Each variable keeps a part of its noise that the others do not explain.
    own = Metric.of(field.diffusion(noisy), first.diagonal_noise).entries() * field.diffusion_diagonal(noisy) < 1e10
    return torch.cat([field.drift(x).isfinite(), own], 1).flatten(1).all(1).tolist()


def _apart_from_failures(models: list[Model], settings: Settings) -> list[Landscape | Exception]:
    """A batch that fails, or does not fit the memory, is solved in halves."""
    try:
        return [*solve_together(models, settings)] if models else []
    except Exception as error:
        if len(models) == 1:
            return [error.with_traceback(None)]
    half = len(models) // 2
    return _apart_from_failures(models[:half], settings) + _apart_from_failures(models[half:], settings)


def _unsolved(model: Model, settings: Settings, reason: str) -> Landscape:
    land = assembled(model, settings, None, [])
    land.problems.append(reason)
    return land
