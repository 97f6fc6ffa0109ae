"""What one barrier costs as the dimension grows, measured on the machine at hand."""

import itertools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import plotly.graph_objects as go

from torchscape.action.least_action import least_action
from torchscape.action.results import CONVERGED
from torchscape.expressions.graph import ONE, variable
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.report.markup import Html, flagged, number, table
from torchscape.report.style import GREY, LEVEL, finish, log_axis
from torchscape.sampling.simulate import simulate

BARRIER = 0.25
_LARGEST, _HITS, _CELL, _EPS = 1024, 100, 0.25, 0.25


@dataclass(frozen=True)
class Costs:
    """Seconds by dimension, without compilation."""

    action: dict[int, float]
    barrier: dict[int, float]  # NaN where it did not converge
    simulation: dict[int, float]


def chain(size: int) -> Model:
    """A double well that drives a chain. Nothing acts back on it, so the barrier is 1/4, without detailed balance."""
    x = [variable(i) for i in range(size)]
    drift = x[0] - x[0] ** 3, *(before / 2 - own for before, own in itertools.pairwise(x))
    return Model(Equations(drift, {(i, i): ONE for i in range(size)}), [(-2, 2)] * size)


def _well(size: int) -> np.ndarray:
    return 0.5 ** np.arange(size)


def measure(seconds: float) -> Costs:
    """Each method goes on to larger dimensions for as long as the next is likely to take less than `seconds`."""
    costs = Costs({}, {}, {})
    for size in (2**power for power in range(_LARGEST.bit_length())):
        model, ends = chain(size), (_well(size), np.zeros(size))
        least_action(model, *ends, optimizer="lbfgs", tolerance=0.1, starts=1)  # compiles the kernels
        began = time.perf_counter()
        paths = least_action(model, *ends, optimizer="lbfgs")
        costs.action[size] = time.perf_counter() - began
        costs.barrier[size] = float(paths.action) if paths.status == [CONVERGED] else np.nan
        if size > 1 and 2 * costs.action[size] > seconds:
            break
    for size in itertools.count(1):
        costs.simulation[size] = _sampling_time(chain(size))
        if size > 1 and 4 * costs.simulation[size] > seconds:
            break
    return costs


def cost_figure(costs: Costs) -> go.Figure:
    figure = go.Figure()
    for name, times, colour, symbol in (
        ("Simulation", costs.simulation, "#a98a5b", "diamond"),
        ("Least action", costs.action, LEVEL[4], "circle"),
    ):
        marker = {"symbol": symbol, "size": 8}
        figure.add_scatter(
            x=[*times], y=[*times.values()], mode="lines+markers", line_color=colour, marker=marker, name=name
        )
    size, last = max(costs.action.items())
    guide = {"mode": "lines", "line": {"color": GREY, "dash": "dot", "width": 1}, "name": "Slope of O(N)"}
    figure.add_scatter(x=[max(1, size / 8), size], y=[last / min(8, size) / 1.6, last / 1.6], **guide)
    before, before_time = sorted(costs.action.items())[-3:][0]
    (first, first_time), *_, (final, final_time) = sorted(costs.simulation.items())[-3:]
    caption = (
        f"Measured when this report was made. From N = {before} to {size}, the time of least action grew as N to the "
        f"power {np.log(last / before_time) / np.log(size / before):.2f}. From N = {first} to {final}, each added "
        f"dimension multiplied the time of simulation by {(final_time / first_time) ** (1 / (final - first)):.2g}."
    )
    both = [*costs.action.values(), *costs.simulation.values()]
    xaxis = log_axis("Dimension N", [0.9, 1.15 * max(size, final)])
    yaxis = log_axis("Seconds for one barrier", [min(both) / 2, max(both) * 2]) | {"showgrid": True}
    return finish(figure, "Cost against dimension", caption, xaxis=xaxis, yaxis=yaxis)


def cost_table(costs: Costs) -> Html:
    rows = [
        [
            size,
            number(seconds, 2),
            number(found, 7) if np.isfinite(found) else flagged("unconverged"),
            number(abs(found / BARRIER - 1), 1),
        ]
        for (size, seconds), found in zip(costs.action.items(), costs.barrier.values(), strict=True)
    ]
    return table(["N", "Seconds", "Barrier", "Relative error"], rows, f"Least action, against the exact {BARRIER}.")


def _sampling_time(model: Model) -> float:
    """The time for each hundred walkers that end in the saddle's cell of the mesh."""
    options: dict[str, Any] = {
        "interpretation": "ito",
        "start": _well(model.size),
        "time": 5.0,
        "dt": 0.02,
        "histograms": [],
        "basins": False,
    }
    simulate(model, _EPS, walkers=64, **options)  # compiles the kernel
    hits, began = 0, time.perf_counter()
    for batch in itertools.count():
        final = simulate(model, _EPS, walkers=20_000 * 2 ** min(batch, 3), seed=batch, **options).final[0]
        hits += int((final.abs() < _CELL / 2).all(1).sum())
        if hits >= _HITS:
            break
    return (time.perf_counter() - began) * _HITS / hits
