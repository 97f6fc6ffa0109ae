"""Euler-Maruyama in single precision: the whole of `simulate`, statistics included, against bare loops."""

import sys
from collections.abc import Callable, Iterator

import numba
import numpy as np
import torch
import torchsde
from harness import Figure, in_fresh_process, timed
from torch import Tensor

import torchscape as ts

EPS, DT, WALKERS = 0.05, 0.005, 65_536
_MILLION = (
    "import torchscape as ts; m = ts.load('stem_cell52'); "
    "ts.simulate(m, 0.01, interpretation='ito', start=m.bounds.mean(1), walkers=10**6, time=1, dt=0.01, device='cpu')"
)


def maier_stein(points: Tensor) -> Tensor:
    x, y = points.unbind(1)
    return torch.stack([x * (1 - x * x - 10 * y * y), -(1 + x * x) * y], 1)


def stem_cell(model: ts.Model) -> Callable[[Tensor], Tensor]:
    """As one matrix product, which is far faster in torch than an operation for each term."""
    base, probes = model.drift([0] * model.size), torch.eye(model.size) / 2
    weights, base = (2 * (model.drift(probes) + probes - base)).float(), base.float()

    def drift(x: Tensor) -> Tensor:
        cube = x.clamp_min(0) ** 3
        return torch.addmm(base, cube / (0.125 + cube), weights) - x

    return drift


def torch_loop(drift: Callable[[Tensor], Tensor], x: Tensor, steps: int) -> Tensor:
    for _ in range(steps):
        x = x + DT * drift(x) + (2 * EPS * DT) ** 0.5 * torch.randn_like(x)
    return x


def by_torchsde(drift: Callable[[Tensor], Tensor], x: Tensor, steps: int) -> Tensor:
    class Equation:
        noise_type, sde_type = "diagonal", "ito"
        f = staticmethod(lambda _, y: drift(y))
        g = staticmethod(lambda _, y: torch.full_like(y, (2 * EPS) ** 0.5))

    return torchsde.sdeint(Equation(), x, torch.tensor([0, steps * DT]), method="euler", dt=DT)


@numba.njit(parallel=True, fastmath=True)
def numba_loop(points: np.ndarray, steps: int) -> None:
    for walker in numba.prange(len(points)):
        x, y = points[walker]
        for _ in range(steps):
            dx, dy = x * (1 - x * x - 10 * y * y), -(1 + x * x) * y
            x += DT * dx + (2 * EPS * DT) ** 0.5 * np.random.standard_normal()
            y += DT * dy + (2 * EPS * DT) ** 0.5 * np.random.standard_normal()
        points[walker] = x, y


def _against(name: str, steps: int, baselines: dict[str, tuple[Callable, int, float | None]]) -> Iterator[Figure]:
    model = ts.load(name)
    start = ts.fixed_points(model).x[0]
    options = {"interpretation": "ito", "start": start, "walkers": WALKERS, "time": steps * DT, "dt": DT}
    ours = WALKERS * steps / timed(lambda: ts.simulate(model, EPS, device="cpu", **options))[0]
    for label, (loop, count, target) in baselines.items():
        theirs = WALKERS * count / timed(lambda run=loop, n=count: run(start.float().repeat(WALKERS, 1), n))[0]
        detail = f"{ours / 1e6:.0f} against {theirs / 1e6:.2g} million walker-steps a second"
        yield Figure(f"Walkers of {name}, against {label}", ours / theirs, "times faster", target, detail=detail)


def measure() -> Iterator[Figure]:
    baselines = {
        "a torch loop": (lambda x, steps: torch_loop(maier_stein, x, steps), 1000, 10),
        "torchsde": (lambda x, steps: by_torchsde(maier_stein, x, steps), 100, 50),
        "a Numba loop": (lambda x, steps: numba_loop(x.numpy(), steps), 1000, None),
    }
    yield from _against("maier_stein", 20_000, baselines)
    model = ts.load("stem_cell52")
    drift, x = stem_cell(model), torch.rand(4, model.size)
    torch.testing.assert_close(drift(x), model.drift(x).float())
    yield from _against("stem_cell52", 1000, {"a torch loop": (lambda x, steps: torch_loop(drift, x, steps), 30, 5)})
    peak = in_fresh_process([sys.executable, "-c", _MILLION])[1]
    yield Figure("A million walkers of stem_cell52", peak, "GB", at_most=2)
