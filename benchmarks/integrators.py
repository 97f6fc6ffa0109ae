"""Our integrator of the noise-free flow against SciPy's LSODA, on the same compiled drift and Jacobian.

LSODA calls the machine code through the thinnest Python wrapper, and gets the loosest tolerance at which it is at
least as accurate as we are. Both are compared with its own run at 1e-12.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from harness import Figure, timed
from scipy.integrate import odeint

import torchscape as ts
from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate import Integration
from torchscape.kernels.llvm.builder import LANES
from torchscape.kernels.select import field_for

# Field and Noyes's model of the Belousov-Zhabotinsky reaction: a stiff relaxation oscillator.
_OREGONATOR = """
[variables]
x = [0, 100]
y = [0, 100]
z = [0, 100]
[drift]
x = "77.27*(y + x*(1 - 8.375e-6*x - y))"
y = "(z - (1 + x)*y)/77.27"
z = "0.161*(x - z)"
"""


def _lsoda(box: Box, x: torch.Tensor, duration: float, tolerance: float) -> np.ndarray:
    code, size = box.flow.code, box.size
    rows, columns = np.array(list(code.elimination.number)).T
    (drift, f), (jacobian, j) = (graph.prepared(box.flow, LANES) for graph in (code.drift, code.jacobian))
    at_f, at_j, f_slots, j_slots = f.ctypes.data, j.ctypes.data, code.drift.slots, code.jacobian.slots[:-1]
    f[:size] = j[:size] = 1
    for run, scratch in ((drift, at_f), (jacobian, at_j)):
        run(scratch, box.flow.parameters.ctypes.data)
    f_lane, j_lane, matrix = f[:, 0], j[:, 0], np.zeros((size, size))

    def rate(y: np.ndarray, _: float) -> np.ndarray:
        f_lane[:size] = y
        drift(at_f, 0)
        return f_lane[f_slots]

    def slopes(y: np.ndarray, _: float) -> np.ndarray:
        j_lane[:size] = y
        jacobian(at_j, 0)
        matrix[rows, columns] = j_lane[j_slots]
        return matrix

    options = {"Dfun": slopes, "rtol": tolerance, "atol": tolerance * box.floor.numpy(), "mxstep": 10**7}
    return np.array([odeint(rate, start, [0, duration], **options)[-1] for start in x.numpy()])


def _compare(name: str, model: ts.Model, count: int, duration: float) -> Figure:
    box = Box(field_for(model, torch.device("cpu")))
    x = box.low + box.scale * torch.from_numpy(np.random.default_rng(0).uniform(0.01, 0.5, (count, box.size)))
    until, truth = torch.full((count,), duration, dtype=torch.float64), _lsoda(box, x[:8], duration, 1e-12)

    def error(ends: np.ndarray) -> float:
        return float(np.median((np.abs(ends[:8] - truth) / (np.abs(truth) + box.floor.numpy())).max(1)))

    ours, ends = timed(lambda: Integration(box, x, 1e-6, until=until).finish().numpy())
    if not error(ends) < 1e-3:
        raise RuntimeError(f"The two integrators disagree on {name}.")
    tolerances = 10.0 ** -np.arange(4, 12, 0.5)
    tolerance = next((t for t in tolerances if error(_lsoda(box, x[:8], duration, t)) <= error(ends)), tolerances[-1])
    theirs, _ = timed(lambda: _lsoda(box, x, duration, tolerance), repeats=2)
    detail = f"{1e3 * ours:.3g} ms against {1e3 * theirs:.3g} ms, at a relative error of {error(ends):.0e}"
    return Figure(f"Flow, speed over LSODA: {name}", theirs / ours, "x", at_least=1, detail=detail)


def measure() -> Iterator[Figure]:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "oregonator.toml").write_text(_OREGONATOR)
        stiff = ts.load(Path(scratch, "oregonator.toml"))
    yield _compare("a stiff oscillator, one trajectory", stiff, 1, 1000)
    yield _compare("a stiff oscillator, 64 trajectories", stiff, 64, 1000)
    yield _compare("52 genes, 256 trajectories", ts.load("stem_cell52"), 256, 10)
