"""Each figure is drawn or says why not, from one state to 50 and from one variable to 500."""

from dataclasses import replace

import numpy as np
import plotly.graph_objects as go
import pytest

import torchscape as ts
from torchscape.common import deadline
from torchscape.model.table import BarrierTable
from torchscape.report import figures, potential_map, tables
from torchscape.report.densities import densities
from torchscape.report.paper.cost import chain
from torchscape.report.style import Unavailable
from torchscape.report.tree import Tree

OF_A_LANDSCAPE = [
    figures.contours,
    figures.surface,
    figures.marginal_density,
    figures.steady_flux,
    figures.competing_routes,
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
    "one state": (lambda: ts.load("toggle", {"a": 1}), {"contours", "surface", "marginal_density"}),
    "no state": (lambda: ts.Model(lambda x: 1 + x * x, [(-1, 1)]), set()),
    "50 states": (fifty_states, {"state_graph", "disconnectivity_tree", "occupancy", "noise_slider"}),
    "500 variables": (lambda: chain(500), {"contours", "surface", "state_heatmap", "switching_order"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_figure_is_drawn_or_says_why_not(case, monkeypatch):
    monkeypatch.setattr(potential_map, "SECONDS", 0.5)
    monkeypatch.setattr("torchscape.report.measured._WORK", 1)
    make, expected = CASES[case]
    land, drawn = ts.landscape(make(), eps=0.1), set()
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


def test_the_map_is_kept_in_the_folder_unless_a_time_limit_cut_it_short(tmp_path, monkeypatch):
    folder = ts.landscape(ts.load("toggle")).save(tmp_path)
    with deadline.within(0), pytest.raises(Unavailable, match="time ran out"):
        potential_map.potential_map(ts.open(folder), store=True)
    assert "time ran out" in figures.contours(ts.open(folder)).layout.meta["caption"]
    solved = potential_map.potential_map(ts.open(folder), store=True)[1]
    monkeypatch.setattr(potential_map, "_solve", None)
    np.testing.assert_array_equal(potential_map.potential_map(ts.open(folder), store=True)[1].value, solved.value)


@pytest.fixture(scope="module")
def tilted():
    """A double well along the diagonal of six variables, with a parabola across it."""
    total = "(" + " + ".join(f"x{i}" for i in range(6)) + ")/sqrt(6)"
    lines = ["[variables]", *(f"x{i} = [-1, 1]" for i in range(6)), "[definitions]", f"s = '{total}'", "[drift]"]
    return "\n".join([*lines, *(f"x{i} = '(2*s - s^3 + 0.1)/sqrt(6) - x{i}'" for i in range(6))])


def well(s):
    return s**4 / 4 - s**2 / 2 - 0.1 * s


def test_the_axes_separate_the_states_and_the_map_and_the_walkers_show_phi(typed, tilted):
    land = ts.landscape(typed(tilted))
    plane, grid = potential_map.potential_map(land)
    np.testing.assert_allclose(plane.rows[0], 6**-0.5, atol=1e-3)
    lowest = well(np.linspace(0, 2, 20_001)).min()
    np.testing.assert_allclose(grid.value, well(grid.across)[:, None] + grid.upward**2 / 2 - lowest, 5e-3, 2e-3)
    for state in land.states:
        assert np.abs(grid.value - state.potential).min() < 1e-4
    # The flow is a gradient and the hidden part is the same everywhere, so this holds at any noise.
    (found,) = densities(plane, grid, [ts.measure(land, 0.03, interpretation="ito")], [0.03])
    gap = (found.value - (well(found.across)[:, None] + found.upward**2 / 2 - lowest))[2:-2, 2:-2]
    assert np.isfinite(gap[:25]).sum() > 50 and np.isfinite(gap[-25:]).sum() > 50
    assert np.nanmean(np.abs(gap)) < 0.015


def test_the_density_owes_nothing_to_the_potential(typed):
    """The landscape is told that the fuller well is the higher one."""
    land = ts.landscape(typed("[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\nx = 'x - x^3 + 0.1'\ny = '-y'"), eps=0.1)
    land.states = [
        replace(state, potential=other.potential) for state, other in zip(land.states, land.states[::-1], strict=True)
    ]
    _, drawn = (trace for trace in figures.marginal_density(land).data if trace.type == "contour")
    left, right = (
        np.nanmin(np.array(drawn.z if drawn.customdata is None else drawn.customdata)[:, side * np.array(drawn.x) > 0])
        for side in (-1, 1)
    )
    assert left - right == pytest.approx(0.2, abs=0.03)


def test_a_deep_state_does_not_flatten_the_disconnectivity_graph():
    rows = [("deep", "a", 10.0), ("a", "deep", 0.1), ("a", "b", 0.05), ("b", "a", 0.04)]
    tree = Tree.of(ts.landscape(BarrierTable(tuple(rows), "Table", None, ())))
    assert tree.leaves == pytest.approx({"deep": 0, "a": 9.9, "b": 9.91})
    assert [join[-1] for join in tree.joins] == pytest.approx([9.95, 10])
    assert np.diff(tree.y([9.91, 9.95])) > 0.1 * tree.y(10) and "9.9" in tree.ticks()[1]
