"""Escape times by splitting: their cost beside plain walkers, and whether their error bars can be trusted."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Figure, timed
from scipy.integrate import cumulative_trapezoid

import torchscape as ts

# The Ito times are from the backward equation on grids of 201 and 401 points a side, extrapolated.
RARE = [("maier_stein", {"beta": 3}, 0.0125, 6.517e8), ("toggle", {"a": 5.5}, 0.035, 1.14e10)]
WELL = """
[parameters]
tilt = 0
slope = 0
[variables]
x = [-2.5, 2.5]
[drift]
x = "x - x^3 + tilt"
[diffusion]
x = "1 + slope*x/sqrt(1 + x^2)"
"""
CASES = 100


def _rare(name: str, parameters: dict[str, float], eps: float, exact: float) -> Iterator[Figure]:
    land = ts.landscape(ts.load(name, parameters), device="cpu")
    seconds, measured = timed(lambda: ts.measure(land, eps, interpretation="ito", error=0.1), 1)
    slowest = measured.escape_time[0].argmax()
    time, error = float(measured.escape_time[0, slowest]), float(measured.escape_time_error[0, slowest])
    detail = f"{time:.3g} ± {error:.2g}, against {exact:.3g}"
    yield Figure(f"Escape times of {name} to 10%", seconds, "s", at_most=60, detail=detail)
    yield Figure(f"Error in the escape time of {name}", abs(time - exact) / error, "standard errors", at_most=3)
    # Plain walkers need 100 escapes for 10%. They are given the step that `simulate` chooses.
    options = {"interpretation": "ito", "walkers": 65_536, "histograms": []}
    dt = ts.simulate(land, eps, time=1, **options).dt[0]
    plain = timed(lambda: ts.simulate(land, eps, time=2000 * dt, dt=dt, scheme="heun", burn_in=0, **options))[0]
    needed = 100 * exact / (65_536 * 2000 * dt) * plain
    detail = f"plain walkers would take {needed:.2g} s"
    yield Figure(
        f"Splitting on {name}, against plain walkers", needed / seconds, "times faster", detail=detail, at_least=1000
    )


def exact_time(tilt: float, slope: float, eps: float, start: float, end: float) -> float:
    """The mean time of first passage of the Ito equation, by quadrature."""
    x = np.linspace(math.copysign(5, start), end, 40_001)
    noise = eps * (1 + slope * x / np.sqrt(1 + x * x))
    exponent = cumulative_trapezoid(((x - x**3 + tilt) / noise)[::-1], x[::-1], initial=0)[::-1]
    inner = cumulative_trapezoid(np.exp(exponent) / noise, x, initial=0)
    between = (x - start) * (end - start) >= 0
    return float(np.trapezoid((np.exp(-exponent[between]) * inner[between]), x[between]))


def deviations(cases: int) -> Iterator[float]:
    """In standard errors, for both states of double wells with barriers of 1 to 16 eps, half with varying noise."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, "constant.toml"), Path(folder, "varying.toml")]
        files[0].write_text(WELL.partition("[diffusion]")[0])
        files[1].write_text(WELL)
        models = [ts.load(file) for file in files]
    for seed in range(cases):
        random = np.random.default_rng(seed)
        tilt, slope = random.uniform(-0.15, 0.15), random.uniform(-0.5, 0.5) * (seed % 2)
        land = ts.landscape(models[seed % 2].with_parameters({"tilt": tilt, "slope": slope}), device="cpu")
        eps = max(barrier.action for barrier in land.barriers) / random.uniform(1, 16)
        measured, ends = ts.measure(land, eps, interpretation="ito", seed=seed), [float(s.x) for s in land.states]
        for i, (time, error) in enumerate(zip(measured.escape_time[0], measured.escape_time_error[0], strict=True)):
            yield float((time - exact_time(tilt, slope, eps, ends[i], ends[1 - i])) / error)


def measure() -> Iterator[Figure]:
    for case in RARE:
        yield from _rare(*case)
    found = np.array(list(deviations(CASES)))
    detail = f"{len(found)} times in {CASES} cases; deviations have mean {found.mean():.2f} and rms {found.std():.2f}"
    yield Figure("Exact escape times within two errors", 100 * np.mean(abs(found) < 2), "%", at_least=90, detail=detail)
