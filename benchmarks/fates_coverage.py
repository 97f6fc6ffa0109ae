"""Whether the stated errors of chances are honest: 200 seeded cases against the backward and master equations."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from exact_fates import backward_chance, chain_chance
from harness import Figure

import torchscape as ts

WELL = '[parameters]\nh = 0\n[variables]\nx = [-2, 2]\n[drift]\nx = "x - x^3 + h"\n[diffusion]\nx = "{}"'


def _diffusion(seed: int, wells: list[ts.Model]) -> tuple[float, float, float]:
    """A pulse or a periodic force on a double well, with D = 1 or D = 0.4 + 0.6 x^2."""
    random = np.random.default_rng(seed)
    end, size, begin, length, eps = random.uniform([5, 0.05, 0.3, 0.5, -4.6], [12, 0.3, 2, 2.5, -2.5])
    pulsed, varying, eps = seed % 2, seed // 2 % 2, np.exp(eps)
    turn = 2 * np.pi * (1 + seed % 3) / end
    stops = [0, begin, begin + length, end] if pulsed else [0, end]
    course = (np.repeat(stops, 2)[1:-1], [0, 0, -size, -size, 0, 0]) if pulsed else f"{size}*sin({turn}*t)"

    def f(x: np.ndarray, t: float) -> np.ndarray:
        return x - x**3 + size * (-float(begin < t < begin + length) if pulsed else np.sin(turn * t))

    exact = backward_chance(f, lambda x, t: 1 + 0.6 * varying * (x * x - 1), eps, 1, 0, (-2, 2), stops, 800)
    found = ts.fates(wells[varying], [1], end, eps, schedule={"h": course}, seed=seed)
    return found.probability[0, 0].item(), found.probability_error[0, 0].item(), exact


def _jumps(seed: int, model: ts.Model) -> tuple[float, float, float]:
    """Schloegl's birth and death chain while its supply dips and recovers."""
    random = np.random.default_rng(seed)
    size, dip = random.integers(20, 160) + 0.25, random.uniform(0, 2)
    times, supply, x = [0, 0.5, 1.5], [8, 8 - dip, 8], np.arange(int(7 * size)) / size
    rates = (lambda x, t: (np.interp(t, times, supply) + 7 * x * x) * size), (lambda x, t: (14 * x + x**3) * size)
    exact = chain_chance(*rates, x, x > 2, times, 400)[int(size)]
    found = ts.fates(model, [1], 1.5, 1 / size, schedule={"k0": (times, supply)}, seed=seed)
    return found.probability[0, 1].item(), found.probability_error[0, 1].item(), exact


def measure() -> Iterator[Figure]:
    wells, chain = [], ts.load("schloegl", noise="jumps")
    with tempfile.TemporaryDirectory() as folder:
        for noise in ("1", "0.4 + 0.6*x^2"):
            (file := Path(folder, "well.toml")).write_text(WELL.format(noise))
            wells.append(ts.load(file))
    cases = [_diffusion(seed, wells) if seed % 100 < 72 else _jumps(seed, chain) for seed in range(200)]
    chance, error, exact = np.array(cases).T
    z, rare = (chance - exact) / error, exact < 1e-3
    detail = f"chances from {exact.min():.0e} to {exact.max():.1g}; the worst is {np.abs(z).max():.1f} errors off"
    yield Figure("Chances within two stated errors", 100 * (np.abs(z) < 2).mean(), "%", at_least=92, detail=detail)
    for name, rows in (("below 0.001", rare), ("above", ~rare), ("with jumps", np.arange(200) % 100 >= 72)):
        detail = f"{rows.sum()} cases, spread {z[rows].std():.2f}"
        yield Figure(f"Mean deviation, {name}", z[rows].mean(), "errors", -0.5, 0.5, detail)
