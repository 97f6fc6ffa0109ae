"""A rare fate against the clock, and walkers under a schedule against those without one."""

import math
from collections.abc import Iterator

import numpy as np
import torch
import torchsde
from harness import Figure, timed

import torchscape as ts
from torchscape.driven.drive import Drive
from torchscape.driven.schedules import as_signals
from torchscape.driven.walkers import Walkers

EPS, DT = 0.05, 0.005
EXACT = 3.40e-9  # from the backward equation


def ramp(t: float, x: np.ndarray) -> np.ndarray:
    u = x - 1 - np.tanh(0.2 * (t - 15))
    return u - u**3


class Forced:
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
        x, y = points.unbind(1)
        return torch.stack([x * (1 - x * x - 10 * (1 + 0.2 * t.sin()) * y * y), -(1 + x * x) * y], 1)

    def g(self, t: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
        return torch.full_like(points, math.sqrt(2 * EPS))


def _paces(model: ts.Model, count: int, steps: int) -> tuple[float, float]:
    """Walker-steps a second of Heun's scheme: under a schedule, and in `simulate`."""
    end = steps * DT
    start, driven = torch.ones(model.size, dtype=torch.float64), next(iter(model.parameters))
    drive = Drive(model, end, as_signals(model, {driven: f"`{driven}`*(1 + 0.2*sin(t))"}, end))
    walkers = Walkers(drive, 0, torch.device("cpu"))
    mesh = np.linspace(0, end, steps // walkers.steps + 1)
    scheduled = timed(lambda: walkers.run(start[:, None].expand(-1, count), EPS, mesh, 0))[0]
    options = {"interpretation": "ito", "scheme": "heun", "start": start, "walkers": count, "time": end, "dt": DT}
    return count * steps / scheduled, count * steps / timed(lambda: ts.simulate(model, EPS, **options))[0]


def measure() -> Iterator[Figure]:
    model = ts.Model.from_ode(ramp, [(-2.5, 4.5)])
    seconds, found = timed(lambda: ts.fates(model, [1], 30, 0.005, error=0.05), repeats=1)
    chance, error = found.probability[0, 0].item(), found.probability_error[0, 0].item()
    yield Figure("A rare fate on the ramp, to 5%", seconds, "s", at_most=10, detail=f"{chance:.3g} ± {error:.2g}")
    yield Figure("Its distance from the exact chance", abs(chance - EXACT) / error, "errors", at_most=3)
    ring = ts.Model.from_ode(lambda t, x, a: a * x - x**3 + np.roll(x, 1) - x, [(-2, 2)] * 50, args=(1.0,))
    cases = ("a ring of 50 wells", ring, 10_000, 2000), ("maier_stein", ts.load("maier_stein"), 65_536, 4000)
    for name, model, count, steps in cases:
        ours, plain = _paces(model, count, steps)
        detail = f"{ours / 1e6:.3g} against {plain / 1e6:.3g} million walker-steps a second"
        yield Figure(f"Walkers of {name} under a schedule", ours / plain, "of the pace", at_least=0.8, detail=detail)
    x, ends = torch.ones(count, 2), torch.tensor([0, 100 * DT])
    theirs = 100 * count / timed(lambda: torchsde.sdeint(Forced(), x, ends, method="euler", dt=DT))[0]
    yield Figure("The last, against torchsde", ours / theirs, "times faster", detail=f"{theirs / 1e6:.2g} million")
