"""Three parameters of the tilted well, against a derivative-free fit of simulated walkers."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from exact_counts import tilted_well, time_courses
from harness import Figure
from scipy.optimize import minimize

import torchscape as ts
from torchscape.common.arguments import CPU
from torchscape.fitting.design import Design
from torchscape.fitting.predictor import Predictor
from torchscape.fitting.space import as_varied
from torchscape.fitting.states import States
from torchscape.readers.counts import read_counts

TRUTH, GUESS = {"h": 0.02, "c": 0.04, "eps": 0.05}, 0.08
WALKERS = 6000  # at each dose, as in the correction of the fit


def _simplex(model: ts.Model, rows: list[dict]) -> tuple[dict[str, float], int]:
    """Nelder and Mead's, on the same compiled walkers with common noise: from one start, and without intervals.

    It gets near with a sixteenth of the walkers and a long step, and ends with the walkers and the step of the fit.
    """
    design = Design(model, read_counts(rows, list(model.parameters)), as_varied(model, list(TRUTH), GUESS), GUESS, None)
    states, u, calls = States(design, False, 0), np.zeros(len(TRUTH)), 0
    states.learn([u], design.every)
    states.resolve(last=True)
    design.set_units(states.between())
    quick = (predictor := Predictor(states, CPU)).quick

    def deviance(u: np.ndarray, count: int, longer: float) -> float:
        shares = np.zeros(predictor.seen.counts.shape)
        for course, plan in plans.items():
            labels = quick.walkers.run(course, u, replace(plan, count=count, step=longer * plan.step))
            shares[course.rows] = quick.counted(course, labels)
        return predictor.likelihood.deviance(np.append(np.log(shares.clip(0.3 / count)), zeros))

    zeros = [0.0] * len(predictor.seen.guides)
    plans = {course: quick.walkers.plan(course, u, math.inf) for course in design.courses}
    for count, longer, size, spread in (WALKERS // 16, 2.5, 0.2, 3), (WALKERS, 1, 0.03, 0.3):
        options = {"initial_simplex": np.vstack([u, u + size * np.eye(len(u))]), "xatol": math.inf, "fatol": spread}
        found = minimize(deviance, u, (count, longer), method="Nelder-Mead", options=options)
        u, calls = found.x, calls + found.nfev
    return design.values(u), calls


def measure() -> Iterator[Figure]:
    model, rows = tilted_well(), time_courses(**TRUTH)
    ts.fit(model, time_courses(**TRUTH, times=[1]), [], eps=GUESS)  # compiles the kernels for both
    began = time.process_time()
    found = ts.fit(model, rows, list(TRUTH), eps=GUESS, seed=0)
    ours, began = time.process_time() - began, time.process_time()
    stages: dict[str, float] = {}
    ts.fit(
        model, rows, list(TRUTH), eps=GUESS, starts=1, progress=lambda text: stages.update({text: time.process_time()})
    )
    alone = next(moment for text, moment in stages.items() if text.startswith("Checking")) - began
    began = time.process_time()
    values, calls = _simplex(model, rows)
    theirs = time.process_time() - began

    def error(values: dict[str, float]) -> float:
        return max(
            abs(values[name] - TRUTH[name]) * 3.92 / (high - low) for name, (low, high) in found.intervals.items()
        )

    detail = f"from 4 starts, with intervals; {error(found.values):.2f} standard errors from the truth"
    yield Figure("Three parameters of the tilted well", ours, "s of processor time", at_most=20, detail=detail)
    detail = f"{theirs:.0f} s for {calls} simulations; {error(values):.2f} standard errors from the truth"
    yield Figure(
        "Against a simplex on walkers, from one start and without intervals",
        theirs / ours,
        "times faster",
        detail=detail,
    )
    yield Figure(
        "The same work: one start, as far as the optimum",
        theirs / alone,
        "times faster",
        at_least=30,
        detail=f"{alone:.1f} s",
    )
