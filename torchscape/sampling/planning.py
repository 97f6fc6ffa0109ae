"""Makes the choices that the caller of `simulate` left open."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchscape.arguments import CPU, Device, Progress, as_device, as_eps, as_points, as_seed, quiet
from torchscape.dynamics.survey import survey
from torchscape.errors import InputError
from torchscape.kernels.select import field_for
from torchscape.model.checks import check_model
from torchscape.model.model import Model
from torchscape.potential.curl.find import find_curl
from torchscape.potential.result import Landscape
from torchscape.sampling.cores import Well, wells_of
from torchscape.sampling.motion import A_TYPE, EULER, HEUN, INTERPRETATIONS, SCHEMES, Motion
from torchscape.sampling.options import as_count, as_grids, as_option, as_positive
from torchscape.sampling.plan import Level, Plan
from torchscape.sampling.steps import Setting, choose_step, spread_over, step_bias
from torchscape.sampling.summary import mixing_time, rates

_STEP_TOLERANCE = 0.005
# In units of the time that walkers take to settle within a well.
_SETTLING, _LONGEST_BURN_IN = 10, 200
_MIXINGS = 6
_BIAS_SHARE = 0.01  # of the walker steps; measuring the bias costs three times as much
_MOST_STEPS = 1e13


def model_of(given: Any, task: str) -> Model:
    model = given.model if isinstance(given, Landscape) else given
    if isinstance(given, Landscape) and model is None:
        raise InputError(
            f"To {task} {given.name}, its equations are needed. A barrier table has none; for a model written in "
            "Python, use torchscape.open(folder, model=...) or --model."
        )
    if not isinstance(model, Model):
        raise InputError(
            f"To {task}, equations are needed, not a {type(given).__name__}. Use torchscape.load or Model."
        )
    return model


def plan_simulation(
    model: Model | Landscape,
    eps: Any = None,
    *,
    interpretation: str | None = None,
    start: Any = None,
    walkers: int = 10_000,
    time: float | None = None,
    dt: float | None = None,
    burn_in: float | None = None,
    scheme: str | None = None,
    histograms: Any = None,
    bins: int = 64,
    ranges: Any = None,
    basins: bool | None = None,
    nonnegative: bool | None = None,
    seed: int | None = None,
    device: Device = None,
    progress: Progress = quiet,
) -> Plan:
    """The plan of `simulate` with the same arguments."""
    land, model = model if isinstance(model, Landscape) else None, model_of(model, "simulate")
    defaults: dict[str, Any] = model.defaults | (
        {"eps": land.eps, "seed": land.seed, "device": land.device} if land else {}
    )
    if eps is None and "eps" not in defaults:
        raise InputError(f"{model.name} sets no noise strength. Give eps, such as eps=0.1.")
    noises = as_eps(defaults["eps"] if eps is None else eps)
    reading = as_option(interpretation, INTERPRETATIONS, "interpretation") or defaults.get("interpretation", A_TYPE)
    scheme = as_option(scheme, SCHEMES, "scheme") or (HEUN if dt is None else EULER)
    seed, place = (
        as_seed(defaults.get("seed", 0) if seed is None else seed),
        as_device(device or defaults.get("device")),
    )
    walkers, grids = as_count(walkers, "walkers", 2**32 - 64), as_grids(model, histograms, bins, ranges)
    time, dt = (None if value is None else as_positive(value, name) for name, value in (("time", time), ("dt", dt)))
    burn_in = None if burn_in is None else as_positive(burn_in, "burn_in", allow_zero=True)
    if time and burn_in and burn_in >= time:
        raise InputError(f"The burn-in, {burn_in:g}, is part of the time, {time:g}, so it must be shorter.")
    walled = model.nonnegative if nonnegative is None else bool(nonnegative)
    start = None if start is None else _as_start(model, start, walkers, walled)
    check_model(model)

    curl = find_curl(land or model, noises, place, progress).required() if reading == A_TYPE else None
    motion = Motion(model, reading, scheme, walled, curl.divergence if curl else None)
    wells: tuple[Well, ...] = ()
    if land or basins or start is None or not (time and dt):
        field = field_for(model, place)
        wells = wells_of(
            field, land.skeleton if land and land.skeleton else survey(field, seed=seed, progress=progress)
        )
    if start is None and not wells:
        raise InputError(f"{model.name} has no stable point or cycle to start from. Give `start`.")
    setting = Setting.of(motion, wells, spread_over(wells) if start is None else start, place, seed)
    if not wells and not (time and dt):
        setting = _paced_by_start(setting)

    levels = []
    for noise in noises:
        progress(f"Choosing the step and the burn-in at eps = {noise:g}")
        levels.append(_level(setting, noise, time, dt, burn_in))
    gentlest = min(levels, key=lambda level: level.eps * level.dt)
    dtype = setting.precision(gentlest.eps, gentlest.dt)
    levels = [_with_bias(setting, level, walkers, dtype) for level in levels]
    plan = setting.plan(levels, walkers, dtype, grids=grids, tracked=basins is not False, stream=0)
    notes = (curl.description,) if curl and curl.residual else ()
    return replace(plan, design=replace(plan.design, curl=curl.description if curl else "", notes=notes))


def _as_start(model: Model, start: Any, walkers: int, nonnegative: bool) -> Tensor:
    points = as_points(start, model.size, CPU, "start")
    if not 0 < len(points) <= walkers:
        raise InputError(
            f"start has {len(points):,} points for {walkers:,} walkers. Give one, or at most one for each."
        )
    if nonnegative and (points < -1e-9 * model.scale).any():
        raise InputError("start has a negative value, but concentrations are kept non-negative. Use nonnegative=False.")
    return points


def _paced_by_start(setting: Setting) -> Setting:
    """Without an attractor, time scales come from the Jacobian where the walkers start."""
    jacobian = field_for(setting.motion.model, setting.device).jacobian(setting.start[:16].to(setting.device))
    sizes = torch.linalg.eigvals(jacobian.nan_to_num(0, 0, 0).to(CPU)).abs()
    if not sizes.max() > 0:
        raise InputError(f"The drift of {setting.motion.model.name} sets no time scale at the start. Give time and dt.")
    fastest = float(sizes.max())
    return replace(setting, slowest=max(float(sizes.min()), fastest / 100), fastest=fastest)


def _level(setting: Setting, eps: float, time: float | None, dt: float | None, burn_in: float | None) -> Level:
    dt = dt or choose_step(setting, eps, _STEP_TOLERANCE)
    if burn_in is None and setting.slowest:
        burn_in = _SETTLING / setting.slowest
        if len(setting.wells) > 1 and not (time and time < 2 * burn_in):
            level, tally = setting.pilot(eps, dt, setting.affordable(4 * burn_in, dt, 0.2), tracked=True)
            pairs = setting.plan([level], 1, torch.float64, tracked=True).design.pairs(tally.counts[0]).sum(0)
            burn_in = max(burn_in, min(_MIXINGS * mixing_time(rates(pairs, level)), _LONGEST_BURN_IN / setting.slowest))
        burn_in = min(burn_in, time / 2) if time else burn_in
    time = time or (burn_in or 0) + max(burn_in or 0, 2 * _SETTLING / setting.slowest)
    if time / dt > _MOST_STEPS:
        raise InputError(f"A time of {time:g} at a step of {dt:g} is {time / dt:.0e} steps. Use a shorter time.")
    return setting.level(eps, dt, time, time / 2 if burn_in is None else burn_in)


def _with_bias(setting: Setting, level: Level, walkers: int, dtype: torch.dtype) -> Level:
    few = min(4096, max(128, int(_BIAS_SHARE * walkers)))
    speed = setting.speed(dtype)
    allowed = max(0.01, _BIAS_SHARE * speed.seconds(walkers, level.steps))
    steps = min(level.steps, max(64, math.ceil(allowed / speed.seconds(few, 1))))
    bias, error = step_bias(setting, level.eps, level.dt, steps * level.dt, few, dtype)
    return replace(level, step_bias=bias, step_bias_error=error)
