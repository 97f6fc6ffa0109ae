"""From a model, a start and a schedule to the chance of each fate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU, Device, Progress, as_device, as_eps, as_seed, as_tensor, quiet
from torchscape.common.devices import moved
from torchscape.common.text import at, listed
from torchscape.driven.chances import MOMENTS, TRAJECTORIES, UNSAMPLED, Chances, followed_for, measure_chances
from torchscape.driven.experiment import Experiment, prepare
from torchscape.driven.gradients import with_gradients
from torchscape.driven.maps import fate_map
from torchscape.driven.result import FatePath, Fates
from torchscape.driven.routes import TOLERANCE, Route, least_actions
from torchscape.driven.schedules import Schedules, Table, as_signals, check_drivable
from torchscape.driven.walkers import OutOfTime, Walkers
from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.snapshot import traced
from torchscape.potential.build import landscape
from torchscape.potential.result import Landscape
from torchscape.potential.sets import landscapes
from torchscape.sampling.options import as_positive
from torchscape.sampling.simulate import model_of

_MOST_WALKERS = 10**8  # in a map


def fates(
    model: Model | Landscape,
    start: ArrayLike | str,
    time: float,
    eps: ArrayLike | None = None,
    *,
    schedule: Schedules | None = None,
    error: float = 0.1,
    doses: Mapping[str, ArrayLike] | None = None,
    durations: ArrayLike | None = None,
    device: Device = None,
    seed: int | None = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
) -> Fates:
    """The chance and the least action of ending in each basin of the model as it is at the end.

    Args:
        model: A model, which may depend on time.
        start: The label or id of a state at time 0, a point (N,), or a cloud of points (P, N).
        time: The duration.
        eps: One noise strength, or E of them. By default those of the model file.
        schedule: For each parameter that changes: a formula in t, a CSV file, or (times, values) joined by straight
            lines, where a repeated time makes a step. Chances and actions have gradients in values that are tensors.
        error: The relative standard error to aim at, however small the chance.
        doses, durations: For a map of fates: values of one parameter by its name, and how long each holds from time 0.
        time_limit: Seconds after which to return what is done. `problems` then says what is missing.

    >>> found = ts.fates(ts.load("toggle"), "u high", 10, 0.1, schedule={"a": ([0, 6, 6, 10], [5, 0, 5, 5])})
    >>> found.labels[found.probability.argmax()]
    'v high'
    """
    with deadline.within(time_limit):
        experiment, noises, place = set_up(model, start, time, eps, schedule, error, device, seed, progress)
        grid = _as_grid(experiment, doses, durations, error)
        with deadline.within(deadline.remaining() / (2 if grid else 1)):
            result = predict(experiment, noises, error, place, progress)
        if grid:
            progress("Mapping the pulses")
            try:
                found, problems = fate_map(experiment, *grid, noises, math.ceil(error**-2), place)
                result.map, result.problems = moved(found, place), result.problems + problems
            except OutOfTime:
                result.problems.append("The time limit left out the map of fates.")
    return result


def set_up(
    given: Any,
    start: Any,
    time: Any,
    eps: Any,
    schedule: Any,
    error: Any,
    device: Device,
    seed: Any,
    progress: Progress,
) -> tuple[Experiment, tuple[float, ...], torch.device]:
    """Check the arguments of `fates`, and find the start and the basins."""
    model, end = traced(model_of(given, "predict fates")), as_positive(time, "time")
    defaults: dict[str, Any] = model.defaults | ({"eps": given.eps} if isinstance(given, Landscape) else {})
    if eps is None and "eps" not in defaults:
        raise InputError(f"{model.name} sets no noise strength. Give eps, such as --eps 0.1.")
    noises, place = as_eps(defaults["eps"] if eps is None else eps), as_device(device or defaults.get("device"))
    if not 1e-4 <= as_positive(error, "error") <= 1:
        raise InputError(f"error is relative, and must lie between 0.0001 and 1, not {error!r}.")
    signals = {name: Table.constant(value, end) for name, value in model.tensors.items()} | as_signals(
        model, schedule, end
    )
    options = {"eps": noises, "seed": as_seed(defaults.get("seed", 0) if seed is None else seed)}
    return prepare(model.replaced(tensors={}), start, end, signals, options, progress), noises, place


def _as_grid(experiment: Experiment, doses: Any, durations: Any, error: float) -> tuple[str, list, list] | None:
    if doses is None and durations is None:
        return None
    if not isinstance(doses, Mapping) or len(doses) != 1 or durations is None:
        raise InputError('A map of fates needs the doses of one parameter, as in {"a": [1, 2]}, and the durations.')
    ((name, values),) = doses.items()
    with at(f"The doses of {name}"):
        check_drivable(experiment.drive.model, name)
    values, lengths = (as_tensor(each, CPU, "A grid").flatten().tolist() for each in (values, durations))
    if not (
        values and all(map(math.isfinite, values)) and lengths and all(0 <= t <= experiment.drive.end for t in lengths)
    ):
        raise InputError(
            f"Doses must be finite, and durations must lie between 0 and the time, {experiment.drive.end:g}."
        )
    if len(values) * len(lengths) / error**2 > _MOST_WALKERS:
        raise InputError(f"This map takes over {_MOST_WALKERS:,} walkers. Give fewer pulses, or a larger error.")
    return name, values, lengths


def predict(
    experiment: Experiment,
    eps: tuple[float, ...],
    error: float,
    device: torch.device,
    progress: Progress,
    least: int = 0,
) -> Fates:
    drive, land = experiment.drive, experiment.basins.land
    assert land.skeleton
    progress("Finding the least action of each fate")
    with deadline.within(deadline.remaining() / 3):
        routes = least_actions(experiment)
    best, walkers = [routes.best(a) for a in range(len(land.states))], Walkers(drive, experiment.seed, device)
    levels = []
    for position, noise in enumerate(eps):
        try:
            with deadline.within(deadline.remaining() / (len(eps) - position)):
                levels.append(measure_chances(experiment, walkers, routes, noise, error, progress, least))
        except OutOfTime:
            levels.append(_unknown(len(best), drive.model.size, noise))

    def stacked(part: str) -> Tensor:
        return torch.from_numpy(np.stack([getattr(level, part) for level in levels]))

    chance, shares, times = stacked("probability"), stacked("shares"), np.linspace(0, drive.end, MOMENTS)
    action, action_error = (as_tensor([getattr(r, part, math.nan) for r in best], CPU) for part in ("action", "error"))
    shown = drive.mesh(1 / drive.end, 0.02, times)
    shown = np.union1d(shown, (shown[:, None] + [-1e-9 * drive.end, 1e-9 * drive.end]).clip(0, drive.end))
    result = Fates(
        landscape=land,
        variables=list(drive.model.variables),
        eps=eps,
        probability=chance[:, :-1],
        probability_error=stacked("error")[:, :-1],
        unresolved=chance[:, -1],
        methods=[level.methods for level in levels],
        action=action,
        action_error=action_error,
        paths=[_path(route, drive.end) if route else None for route in best],
        times=torch.from_numpy(times),
        shares=shares,
        shares_error=(shares * (1 - shares) / followed_for(error)).sqrt(),
        trajectories=stacked("trajectories"),
        signal_times=torch.from_numpy(shown),
        signals=dict(zip(drive.signals, torch.from_numpy(drive.values(shown)).T.to(device), strict=True)),
        clock=drive.model.clock,
        problems=[*land.skeleton.problems, *(problem for level in levels for problem in level.problems)],
        notes=[*drive.model.notices, *experiment.notes],
    )
    _remark(result, drive.model, error)
    joined = with_gradients(experiment, routes, eps, error, device, result.action, result.probability)
    result = moved(result, device)
    result.action, result.probability = (each.to(device) for each in joined)
    return result


def landscapes_at(result: Fates, times: Sequence[float]) -> list[Landscape]:
    """The landscape of the model frozen at each time. Times at which it is the same share one."""
    models, end = [result.model_at(time) for time in times], result.landscape
    keys = [
        tuple(model.parameters.values()) or time * bool(result.signals)
        for model, time in zip(models, times, strict=True)
    ]
    distinct = dict(zip(keys, models, strict=True))
    options: dict[str, Any] = {"eps": end.eps, "seed": end.seed, "device": end.device}
    if models[0].equations and models[0].parameters:
        solved = landscapes(models[0], [model.parameters for model in distinct.values()], **options)
    else:
        solved = [landscape(model, **options) for model in distinct.values()]
    return [solved[list(distinct).index(key)] for key in keys]


def _unknown(count: int, size: int, eps: float) -> Chances:
    chance, shares, paths = (
        np.full(shape, np.nan) for shape in (count + 1, (MOMENTS, count), (TRAJECTORIES, MOMENTS, size))
    )
    return Chances(chance, chance, [UNSAMPLED] * count, shares, paths, [f"The time limit left out eps = {eps:g}."])


def _path(route: Route, end: float) -> FatePath:
    count = int(np.searchsorted(route.mesh, end, "right"))
    spent = torch.cat([route.cost.new_zeros(1), route.cost[: count - 1].cumsum(0)])
    spent *= route.action / (float(spent[-1]) or 1)
    return FatePath(torch.from_numpy(route.mesh[:count]), route.x[:count].clone(), spent)


def _remark(result: Fates, model: Model, error: float) -> None:
    for label, action, doubt in zip(result.labels, result.action.tolist(), result.action_error.tolist(), strict=True):
        if math.isnan(action):
            result.problems.append(
                f"No path to {label} was found, so it has no action and only plain walkers could sample it. The noise "
                "may not lead there, the model may be too stiff for this duration, or time may have run out."
            )
        elif doubt > 5 * TOLERANCE * action + 1e-6 * min(result.eps):
            result.problems.append(f"The action of {label} did not converge. The least may be lower.")
    for eps, lost, chances, methods in zip(
        result.eps, result.unresolved.tolist(), result.probability, result.methods, strict=True
    ):
        if lost > 0:
            text = f"At eps = {eps:g}, {lost:.2g} of the walkers blew up, died out or ended in no known basin."
            (result.problems if lost > error / 10 else result.notes).append(text)
        skipped = [
            label for label, p, how in zip(result.labels, chances, methods, strict=True) if how == UNSAMPLED and p == 0
        ]
        if skipped:
            result.notes.append(
                f"At eps = {eps:g}, too rare to sample: {listed(skipped)}. The chance is given as 0, with "
                "exp(-action / eps) as its error."
            )
    if model.defaults.get("interpretation", "ito") != "ito" and not model.constant_noise:
        result.notes.append(
            f"The noise is taken in Ito's sense, though the model asks for {model.defaults['interpretation']}."
        )
