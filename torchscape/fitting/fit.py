"""From a model and counts of cells to the likeliest parameters and their intervals."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, as_eps, as_seed, quiet
from torchscape.common.cores import cores_to_kernels
from torchscape.common.text import counted, listed
from torchscape.driven.schedules import Schedules
from torchscape.driven.walkers import OutOfTime
from torchscape.errors import InputError
from torchscape.fitting.design import Design
from torchscape.fitting.likelihood import Tangent
from torchscape.fitting.predictor import Predictor
from torchscape.fitting.result import Fit
from torchscape.fitting.search import Side, descend, profile, together
from torchscape.fitting.space import as_varied, first_guesses, noise_name
from torchscape.fitting.states import States
from torchscape.fitting.summary import Findings, summarise
from torchscape.fitting.verdicts import covariances, goodness, loose
from torchscape.model.checks import check_model
from torchscape.model.model import Model
from torchscape.model.request import as_choice
from torchscape.model.snapshot import traced
from torchscape.potential.build import landscape
from torchscape.potential.sets import for_many_sets
from torchscape.potential.weights import with_named_parameters
from torchscape.readers.counts import read_counts
from torchscape.sampling.options import as_count
from torchscape.sampling.simulate import model_of

_GUESSES = 4  # that are looked at for each start
_MOST_ROUNDS = 5
_AGREED = 4.5  # standard errors, in the worst of all the shares that the check compares


def fit(
    model: Model,
    data: str | Path | Iterable[Any],
    vary: Iterable[str] | Mapping[str, tuple[float, float] | None],
    *,
    eps: ArrayLike | None = None,
    schedule: Schedules | None = None,
    starts: int = 4,
    classify: Literal["basin", "nearest"] = "basin",
    device: Device = None,
    seed: int | None = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
) -> Fit:
    """Maximise the multinomial likelihood of counts of cells, and profile it for 95% intervals.

    Check `undetermined` and `problems` on the result. The noise is taken in Ito's sense, as by `fates`.

    Args:
        model: Its own values are the first guess, and the values of whatever the data and `vary` leave out.
        data: A CSV file, a list of dictionaries or a DataFrame. It has the columns `state` and `count`, or one for each
            state; `start` and `time`, except at steady state; and one for each parameter that the experiment set.
        vary: Names of parameters, or "eps"; or (low, high) by name. With none, the model is only tested.
        eps: The noise strength, or its first guess. By default the first of the model file's.
        schedule: As for `fates`, in the rows with a time. A name in a formula has the value of the row, or of the fit.
        starts: How many descents run side by side.
        classify: A cell counts for the state whose "basin" it is in, or for the "nearest" of the places that the
            model's labels give, which need not be attractors.
        time_limit: Seconds after which to return what is done. `problems` then says what is missing.

    >>> rows = [{"start": "u high", "time": 10, "u high": 160, "v high": 40}]
    >>> round(ts.fit(ts.load("toggle"), rows, ["eps"], starts=1).values["eps"], 1)
    0.5
    """
    model = traced(model_of(model, "fit"))
    model = (model if model.equations else with_named_parameters(model, "fit")).replaced(tensors={})
    model = for_many_sets(model.replaced(clock=None)).replaced(clock=model.clock)
    seed, starts = as_seed(model.defaults.get("seed", 0) if seed is None else seed), as_count(starts, "starts", 1000)
    as_device(device := device or model.defaults.get("device"))
    markers = as_choice(classify, ("basin", "nearest"), "way to classify") == "nearest"
    vary = vary if isinstance(vary, Mapping | str) else list(vary)
    counts = read_counts(data, [name for name in model.parameters if name != model.clock], list(model.states))
    with deadline.within(time_limit), cores_to_kernels():
        noise = _first_eps(model, eps, noise_name(model) in vary)
        design = Design(model, counts, as_varied(model, vary, noise), noise, schedule)
        progress("Finding the states")
        states, found = States(design, markers, seed), Findings()
        try:
            guesses = _name_states(states, starts)
            _optimise(predictor := Predictor(states, device), found, guesses, starts, progress)
        except OutOfTime:
            found.problems.append(f"The fit is unfinished: {deadline.cause()} stopped it. It gives its best so far.")
    if not found.tangents:
        raise InputError("The time limit ended before anything was predicted. Allow more time.")
    return summarise(predictor, found)


def _first_eps(model: Model, eps: Any, varied: bool) -> float:
    if eps is not None and len(as_eps(eps)) > 1:
        raise InputError("A fit takes one eps: the noise strength, or its first guess.")
    if eps is None and "eps" not in model.defaults and not varied:
        raise InputError(f"{model.name} sets no noise strength. Give eps, such as --eps 0.1, or vary it.")
    if eps is None and "eps" not in model.defaults:
        return float(np.median(landscape(model.at_time(0), device="cpu").eps))
    return as_eps(model.defaults["eps"] if eps is None else eps)[0]


def _name_states(states: States, starts: int) -> np.ndarray:
    """Find the states that the data name, at the model's own values or else at other guesses. Returns the guesses."""
    design, u = states.design, np.zeros(len(states.design.varied))
    for course in design.every:
        check_model(design.model_at(design.vectors(course, u)[-1]))
    for courses in [design.untreated], design.every:
        states.learn([u], courses)
    design.set_units(states.between())
    guesses = first_guesses(design.limits, design.strides, _GUESSES * max(starts, 4) if len(u) else 1, states.seed)
    for more in (guesses[1:][::-1][k::3] for k in range(3)):
        if states.resolve(last=not len(u)):
            break
        states.learn(list(more), design.every)
        design.set_units(states.between())
    else:
        states.resolve(last=True)
    return guesses.clip(*design.limits.T)


def _search(predictor: Predictor, found: Findings, guesses: np.ndarray, starts: int) -> None:
    """Descend from the first guess and from the likeliest of the others. The best comes first."""
    every = [
        Tangent(predictor.likelihood, u, y, np.zeros((len(y), len(u))))
        for u, y in zip(guesses, predictor.values(list(guesses)), strict=True)
    ]
    tangents = [each for each in (every[0], *sorted(every[1:], key=lambda t: t.deviance)) if each.deviance < math.inf]
    if not tangents:
        raise InputError("The model gives no prediction at any first guess. See `torchscape run`, or try a larger eps.")
    points = np.array([each.u for each in tangents]) / predictor.design.strides
    distinct = [each for k, each in enumerate(tangents) if (np.abs(points[:k] - points[k]).sum(1) > 0.05).all()]
    found.tangents = tangents = distinct[:starts]
    with contextlib.suppress(OutOfTime), deadline.within(deadline.remaining() / 2):
        together(predictor, [descend(predictor, tangents, k) for k in range(len(tangents))])
    # Of optima that are as good, the one that the user's guess led to.
    least = min(each.deviance for each in tangents)
    tangents.sort(key=lambda each: max(each.deviance, least + 2 * predictor.noise))
    found.rivals += [(each.u, each.deviance - least) for each in tangents[1:]]


def _optimise(predictor: Predictor, found: Findings, guesses: np.ndarray, starts: int, progress: Progress) -> None:
    def descend_from(tangent: Tangent) -> Tangent:
        if tangent.deviance < math.inf:
            found.tangents = [tangent]
            together(predictor, [descend(predictor, found.tangents, 0)])
            found.tangents = [predictor.tangent(found.best, walkers=False)]
        return found.best

    def at(u: np.ndarray) -> Tangent:
        return replace(found.best, u=u, y=predictor.values([u])[0])

    progress(f"Descending from {counted(starts, 'start')}")
    predictor.choose(guesses[0], first=True)
    _search(predictor, found, guesses, starts)
    predictor.states.learn([found.best.u], predictor.design.every)
    if predictor.choose(found.best.u):
        progress("Descending with walkers, since the formulas do not hold")
        _search(predictor, found, np.vstack([*(each.u for each in found.tangents), guesses]), min(2, starts))
        predictor.choose(found.best.u)
    if predictor.use_ito(found.best.u):
        descend_from(at(found.best.u))
    for turn in range(_MOST_ROUNDS):
        last = turn == _MOST_ROUNDS - 1
        progress("Correcting the prediction with walkers")
        before, best = found.best.u, descend_from(predictor.correct(found.best))
        found.corrected, found.sides = True, []
        verdict = goodness(best, predictor.seen.replicates, len(predictor.design.measured), predictor.scatter)
        counting, whole = covariances(best, verdict.widening, predictor.scatter)
        moved = (best.u - before) @ np.linalg.solve(whole, best.u - before) > 5 + 2 * len(before)
        if moved and not last or turn == 0 and np.abs(best.u - before).max(initial=0) > 0.3:
            predictor.choose(best.u)
            continue
        progress("Checking the optimum with fresh walkers")
        found.check = predictor.check(best)
        found.agrees = found.check[2] < _AGREED
        if not (found.agrees or last or predictor.refinement > 2):
            predictor.refinement *= 2
            predictor.choose(best.u)
            continue
        progress(f"Profiling {listed(each.name for each in predictor.design.varied)}")
        found.thresholds = verdict.quantile * whole.diagonal() / counting.diagonal()
        found.sides = [Side(k, sign) for k in range(len(before)) for sign in (-1, 1)]
        widths, flat = np.sqrt(verdict.quantile * whole.diagonal()), loose(whole, np.eye(len(whole)))
        together(
            predictor, [profile(predictor, best, s, found.thresholds[s.k], widths[s.k], flat[s.k]) for s in found.sides]
        )
        points = [(u, rise / found.thresholds[side.k]) for side in found.sides for u, rise in side.points]
        u, dip = min(points, key=lambda point: point[1], default=(best.u, 0))
        if not (deeper := dip < (-1 if predictor.quick.plans else -0.25)) or last:
            if moved or deeper:
                found.problems.append("The optimum did not settle, so a better one may be near. Fit again from it.")
            return
        found.sides = []
        predictor.choose(descend_from(at(u)).u)
