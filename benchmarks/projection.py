"""The landscape picture, and the fits of Q."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from harness import Figure, timed

import torchscape as ts
from torchscape.common.arguments import CPU, quiet
from torchscape.model.equations import Equations
from torchscape.report.potential_map import potential_map
from torchscape.sampling.curl.find import find_curl


def _well(s: np.ndarray, tilt: float) -> np.ndarray:
    return s**6 / 12 - s**4 / 2 + 0.75 * s * s + tilt * s


def measure() -> Iterator[Figure]:
    land = ts.landscape(ts.load("lattice38"), device="cpu")
    at, line = np.random.default_rng(0).uniform(-1.9, 1.9, (200, 2)), np.linspace(-2, 2, 40_001)
    exact = sum(_well(s, tilt) - _well(line, tilt).min() for s, tilt in zip(at.T, (0.02, 0.035), strict=True))
    gap = float(np.abs(land.projection(["x1", "x2"], at).numpy() - exact).max())
    yield Figure("projection of lattice38: largest error at 200 points", gap, "", at_most=2e-3)

    seconds, curl = timed(lambda: find_curl(land, (0.1,), CPU, quiet), 1)
    assert isinstance(curl.divergence, Equations)
    x = np.random.default_rng(0).normal(0, 0.3, (500, 38)) + land.states[0].x.numpy()
    true = -np.roll(0.3 * (1 - x * x) / (1 + x * x) ** 2, 1, 1)
    error = np.linalg.norm(ts.Model(curl.divergence, land.bounds).drift(x).numpy() - true) / np.linalg.norm(true)
    yield Figure("Q of lattice38: error of div Q", 100 * error, "%", at_most=5, detail=f"fitted in {seconds:.1f} s")

    land = ts.landscape(ts.load("toggle"), device="cpu")
    seconds, curl = timed(lambda: find_curl(land, land.eps, CPU, quiet), 1)
    worst, detail = max(each.scatter for each in curl.mismatches), f"fitted and judged in {seconds:.1f} s"
    yield Figure("Q of toggle: scatter of ln(density) + phi / eps", worst, "", at_most=0.1, detail=detail)

    for name in ("emt16", "stem_cell52"):
        land = ts.landscape(ts.load(name), device="cpu")
        seconds, (_, grid) = timed(lambda: potential_map(land, seconds=20), 1)  # noqa: B023
        yield Figure(f"map of {name}", seconds, "s", at_most=20, detail="{} x {} points".format(*grid.value.shape))
        wider = replace(land, solver=replace(land.solver, effort=8), seed=1)
        other, top = potential_map(wider, seconds=600)[1].value, grid.ceiling(land)
        beaten = (grid.value - other > 0.02 * top)[other < top].mean()
        yield Figure(f"map of {name}: points that 8 times the effort lowers by 2% of its height", 100 * beaten, "%")
