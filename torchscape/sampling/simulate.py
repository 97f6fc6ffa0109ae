"""Ensembles of noisy walkers."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any, Unpack, cast

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchscape.common import deadline
from torchscape.common.arguments import CPU, Device, Progress, as_device, as_eps, as_points, as_seed, quiet, takes
from torchscape.common.devices import device_for, run_on
from torchscape.dynamics.survey import survey
from torchscape.errors import InputError, no_equations, suggestion
from torchscape.kernels.select import field_for
from torchscape.model.accumulators import without_accumulators
from torchscape.model.checks import check_autonomous, check_model
from torchscape.model.model import Model
from torchscape.potential.build import landscape
from torchscape.potential.result import Landscape
from torchscape.sampling.cores import Core, cores_of
from torchscape.sampling.curl.find import find_curl
from torchscape.sampling.integrator import A_TYPE, EULER, HEUN, JUMP_SCHEMES, SCHEMES, Integrator
from torchscape.sampling.negatives import floored
from torchscape.sampling.options import (
    SimulationOptions,
    as_count,
    as_grids,
    as_option,
    as_positive,
    interpretation_for,
    points_of,
    state_named,
)
from torchscape.sampling.plan import Plan, Schedule
from torchscape.sampling.results import Ensemble
from torchscape.sampling.steps import Sampler, choose_step, jump_scheme, spread_over, step_bias
from torchscape.sampling.summary import mixing_time, rates, summarise
from torchscape.sampling.tally import run_walkers

_STEP_TOLERANCE = 0.005
# In units of the time that walkers take to settle within a well.
_SETTLING, _LONGEST_BURN_IN = 10, 200
_MIXINGS = 6
_BIAS_SHARE = 0.01  # of the walker steps; measuring the bias costs three times as much
_MOST_STEPS = 1e13


def model_of(given: Any, task: str) -> Model:
    model = given.model if isinstance(given, Landscape) else given
    if isinstance(given, Landscape) and model is None:
        raise no_equations(f"To {task} {given.name}, torchscape")
    if not isinstance(model, Model):
        raise InputError(
            f"To {task}, equations are needed, not a {type(given).__name__}. Use torchscape.load or Model."
        )
    return model


@takes(SimulationOptions)
def simulate(
    model: Model | Landscape,
    eps: ArrayLike | None = None,
    *,
    device: Device = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
    **options: Unpack[SimulationOptions],
) -> Ensemble:
    """Simulate dx = f dt + sqrt(2 eps) G dW, or a model's jumps, at each noise strength. Warns if walkers blow up.

    Args:
        model: A model, or a landscape, whose attractors are then not searched for again.
        eps: One noise strength, or E of them. Each tensor of the result has E rows.
        time_limit: Seconds, after which the statistics so far are returned, with a note.

    What is left out comes from the landscape, or from the model file's `[run]` table.

    >>> runs = ts.simulate(ts.Model(lambda x: -x, [(-3, 3)]), 0.5, start=[0], walkers=2000, time=8, dt=0.02)
    >>> runs.final.shape, round(runs.variance.item(), 1)
    (torch.Size([1, 2000, 1]), 0.5)
    """
    with deadline.within(time_limit):
        plan = plan_simulation(model, eps, options, device, progress)
        tally = run_on(plan.device, plan.home, lambda: run_walkers(plan, progress=progress))
        result = summarise(plan.protocol, tally)
    if lost := int(result.lost.sum()):
        warnings.warn(f"{lost:,} walkers blew up: see `lost` and `notes` on the result.", RuntimeWarning, stacklevel=2)
    return result


def plan_simulation(
    model: Model | Landscape,
    eps: ArrayLike | None,
    options: SimulationOptions,
    device: Device = None,
    progress: Progress = quiet,
) -> Plan:
    """Make the choices that the caller of `simulate` left open."""
    for name in options.keys() - SimulationOptions.__annotations__:
        raise TypeError(f"simulate has no option {name!r}.{suggestion(name, SimulationOptions.__annotations__)}")
    options = cast(SimulationOptions, {name: value for name, value in options.items() if value is not None})
    start, time, dt, burn_in = options.get("start"), options.get("time"), options.get("dt"), options.get("burn_in")
    seed, basins, nonnegative = options.get("seed"), options.get("basins"), options.get("nonnegative")
    land, model = model if isinstance(model, Landscape) else None, model_of(model, "simulate")
    check_autonomous(model)
    # Walkers start at the states, and only the rest of a model with accumulators has any.
    whole, model = model, without_accumulators(model) if start is None or isinstance(start, str) else model
    aside = [notice for notice in model.notices if notice not in whole.notices]
    defaults: dict[str, Any] = model.defaults | (
        {"eps": land.eps, "seed": land.seed, "device": land.placement} if land else {}
    )
    if eps is None and "eps" not in defaults:
        raise InputError(f"{model.name} sets no noise strength. Give eps, such as eps=0.1.")
    noises = as_eps(defaults["eps"] if eps is None else eps)
    reading, remarks = interpretation_for(model, options.get("interpretation"))
    reading, jumps = reading or A_TYPE, model.noise == "jumps"
    scheme = as_option(options.get("scheme"), JUMP_SCHEMES if jumps else SCHEMES, "scheme")
    device = device or defaults.get("device")
    seed, place = as_seed(defaults.get("seed", 0) if seed is None else seed), as_device(device)
    walkers = as_count(options.get("walkers", 10_000), "walkers", 2**32 - 64)
    grids = as_grids(model, options.get("histograms"), options.get("bins", 64), options.get("ranges"))
    time, dt = (None if value is None else as_positive(value, name) for name, value in (("time", time), ("dt", dt)))
    burn_in = None if burn_in is None else as_positive(burn_in, "burn_in", allow_zero=True)
    if time and burn_in and burn_in >= time:
        raise InputError(f"The burn-in, {burn_in:g}, is part of the time, {time:g}, so it must be shorter.")
    walled = model.nonnegative if nonnegative is None else bool(nonnegative)
    if isinstance(start, str):
        land = land or landscape(model, seed=seed, device=device, progress=progress)
        start = points_of(land, state_named(land, start))
        start = start[:: -(-len(start) // walkers)]
    start = None if start is None else _as_start(model, start, walkers, walled)
    check_model(model)

    curl = find_curl(land or model, noises, place, progress).required() if reading == A_TYPE else None
    cores: tuple[Core, ...] = ()
    if land or basins or start is None or not (time and dt):
        field = field_for(model, place)
        cores = cores_of(
            field, land.skeleton if land and land.skeleton else survey(field, seed=seed, progress=progress)
        )
    if start is None and not cores:
        raise InputError(f"{model.name} has no stable point or cycle to start from. Give `start`.")
    start = spread_over(cores) if start is None else start
    scheme = scheme or (jump_scheme(model, cores, start, max(noises)) if jumps else HEUN if dt is None else EULER)
    integrator = Integrator(model, reading, scheme, walled, curl.divergence if curl else None)
    sampler = Sampler.of(integrator, cores, start, place, seed)
    if not cores and not (time and dt):
        sampler = _paced_by_start(sampler)

    levels = []
    for noise in noises:
        progress(f"Choosing the step and the burn-in at eps = {noise:g}")
        levels.append(_level(sampler, noise, time, dt, burn_in))
    gentlest = min(levels, key=lambda level: level.eps * level.dt)
    dtype = sampler.precision(gentlest.eps, gentlest.dt)
    levels = [_with_bias(sampler, level, walkers, dtype) for level in levels]
    plan = sampler.plan(levels, walkers, dtype, grids=grids, tracked=basins is not False, stream=0)
    notes = (curl.description,) if curl and curl.residual else remarks
    protocol = replace(
        plan.protocol, curl=curl.description if curl else "", notes=(*aside, *notes), floored=floored(model, walled)
    )
    seconds = sum(sampler.speed(level.eps, level.dt, dtype).seconds(walkers, level.steps) for level in levels)
    return replace(plan, protocol=protocol, device=device_for(device, walkers, seconds), home=place)


def _as_start(model: Model, start: Any, walkers: int, nonnegative: bool) -> Tensor:
    points = as_points(start, model.size, CPU, "start")
    if not 0 < len(points) <= walkers:
        raise InputError(
            f"start has {len(points):,} points for {walkers:,} walkers. Give one, or at most one for each."
        )
    if nonnegative and (points < -1e-9 * model.scale).any():
        raise InputError("start has a negative value, but concentrations are kept non-negative. Use nonnegative=False.")
    return points


def _paced_by_start(sampler: Sampler) -> Sampler:
    """Without an attractor, time scales come from the Jacobian where the walkers start."""
    jacobian = field_for(sampler.integrator.model, sampler.device).jacobian(sampler.start[:16].to(sampler.device))
    sizes = torch.linalg.eigvals(jacobian.nan_to_num(0, 0, 0).to(CPU)).abs()
    if not sizes.max() > 0:
        raise InputError(
            f"The drift of {sampler.integrator.model.name} sets no time scale at the start. Give time and dt."
        )
    fastest = float(sizes.max())
    return replace(sampler, slowest=max(float(sizes.min()), fastest / 100), fastest=fastest)


def _level(sampler: Sampler, eps: float, time: float | None, dt: float | None, burn_in: float | None) -> Schedule:
    dt = dt or choose_step(sampler, eps, _STEP_TOLERANCE)
    dt = min(dt, sampler.longest_exact_step(eps)) if sampler.integrator.exact else dt
    if burn_in is None and sampler.slowest:
        burn_in = _SETTLING / sampler.slowest
        if len(sampler.cores) > 1 and not (time and time < 2 * burn_in):
            level, tally = sampler.pilot(eps, dt, sampler.affordable(eps, 4 * burn_in, dt, 0.2), tracked=True)
            pairs = sampler.plan([level], 1, torch.float64, tracked=True).protocol.pairs(tally.counts[0]).sum(0)
            burn_in = max(burn_in, min(_MIXINGS * mixing_time(rates(pairs, level)), _LONGEST_BURN_IN / sampler.slowest))
        burn_in = min(burn_in, time / 2) if time else burn_in
    time = time or (burn_in or 0) + max(burn_in or 0, 2 * _SETTLING / sampler.slowest)
    if time / dt > _MOST_STEPS:
        raise InputError(f"A time of {time:g} at a step of {dt:g} is {time / dt:.0e} steps. Use a shorter time.")
    return sampler.level(eps, dt, time, time / 2 if burn_in is None else burn_in)


def _with_bias(sampler: Sampler, level: Schedule, walkers: int, dtype: torch.dtype) -> Schedule:
    few = min(4096, max(128, int(_BIAS_SHARE * walkers)))
    speed = sampler.speed(level.eps, level.dt, dtype)
    allowed = max(0.01, _BIAS_SHARE * min(speed.seconds(walkers, level.steps), deadline.remaining()))
    steps = min(level.steps, max(64, math.ceil(allowed / speed.seconds(few, 1))))
    bias, error = step_bias(sampler, level.eps, level.dt, steps * level.dt, few, dtype)
    return replace(level, step_bias=bias, step_bias_error=error)
