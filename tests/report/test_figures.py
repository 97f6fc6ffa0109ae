"""Each figure is drawn or says why not, from one state to 50 and from one variable to 500."""

import numpy as np
import plotly.graph_objects as go
import pytest

import torchscape as ts
from torchscape.model.table import BarrierTable
from torchscape.report import figures, grid, tables
from torchscape.report.paper.cost import chain
from torchscape.report.style import Unavailable

OF_A_LANDSCAPE = [
    figures.contours,
    figures.surface,
    figures.state_heatmap,
    figures.cycles,
    figures.disconnectivity_tree,
    figures.state_graph,
    figures.path_profiles,
    figures.switching_order,
    figures.occupancy,
    figures.noise_slider,
    figures.sensitivities,
]


def fifty_states():
    heights = iter(np.random.default_rng(0).uniform(0.1, 1, 100))
    rows = [(f"s{a % 50}", f"s{b % 50}", next(heights)) for i in range(50) for a, b in ((i, i + 1), (i + 1, i))]
    return BarrierTable(tuple(rows), "Ring", None, ())


CASES = {
    "one variable": (lambda: ts.load("schloegl"), {"contours", "state_graph", "sensitivities"}),
    "a cycle": (lambda: ts.load("cycle_and_point"), {"contours", "cycles", "noise_slider"}),
    "one state": (lambda: ts.load("toggle", {"a": 1}), {"contours", "surface"}),
    "no state": (lambda: ts.Model(lambda x: 1 + x * x, [(-1, 1)]), set()),
    "50 states": (fifty_states, {"state_graph", "disconnectivity_tree", "occupancy", "noise_slider"}),
    "500 variables": (lambda: chain(500), {"contours", "state_heatmap", "switching_order"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_figure_is_drawn_or_says_why_not(case, monkeypatch):
    monkeypatch.setattr(grid, "SECONDS", 0.5)
    make, expected = CASES[case]
    land, drawn = ts.landscape(make()), set()
    for draw in OF_A_LANDSCAPE:
        try:
            figure = draw(land)
        except Unavailable as reason:
            assert str(reason)
        else:
            assert isinstance(figure, go.Figure) and figure.data and figure.layout.meta["caption"]
            drawn.add(draw.__name__)
    assert drawn >= expected
    assert land.name in tables.findings(land) and land.name in land._repr_html_()


def test_a_grid_that_would_take_too_long_is_left_out_and_remembered(tmp_path, monkeypatch):
    folder = ts.landscape(ts.load("toggle")).save(tmp_path)
    clock = iter(range(0, 10**6, 100))
    monkeypatch.setattr(grid, "time", type("Clock", (), {"perf_counter": lambda: next(clock)}))
    grid.store_grid(ts.open(folder), None, None, print)
    monkeypatch.setattr(grid, "_solve", None)
    assert "--grid-seconds" in figures.contours(ts.open(folder)).layout.meta["caption"]
