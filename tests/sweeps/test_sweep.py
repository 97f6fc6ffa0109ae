import csv
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import torchscape as ts
from torchscape.kernels import select
from torchscape.sweeps.decay import own_decay


def sweep(*args, **options):
    return ts.sweep(*args, workers=0, **options)


def lowest(result):
    return [min(barrier["action"] for barrier in point.barriers) for point in result.points]


def inside(event, value):
    return event.low <= value <= event.high and event.high - event.low < 1e-3


def test_the_maier_stein_barrier_falls_once_the_path_leaves_the_axis(tmp_path):
    result = sweep(ts.load("maier_stein"), {"beta": range(1, 11)}, folder=tmp_path)
    barriers = lowest(result)
    assert barriers[:5] + barriers[9:] == pytest.approx([0.25] * 4 + [0.241535, 0.170021], rel=1e-4)
    assert result.complete and list(result.states) == ["A1", "A2"] and not result.bifurcations
    with (tmp_path / "sweep.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert len(rows) == 10 * 3 * 2
    assert [rows[-1][name] for name in ("beta", "eps", "state", "to")] == ["10.0", "0.1", "A2", "A1"]
    assert float(rows[-1]["barrier"]) == pytest.approx(0.170021, rel=1e-4)
    opened = ts.open(tmp_path)
    assert opened.table() == result.table()
    assert opened.landscape(4).model.parameters == {"beta": 5}


def test_the_toggle_is_bistable_between_its_two_folds():
    def a_at(u):  # the a for which u is a fixed point; its extrema are the folds
        return u * (1 + (5 / (1 + u**2)) ** 2)

    first = minimize_scalar(a_at, bounds=(1.5, 5), method="bounded").fun
    last = -minimize_scalar(lambda u: -a_at(u), bounds=(0.1, 1.5), method="bounded").fun
    result = sweep(ts.load("toggle"), {"a": np.linspace(2, 10, 9)})
    assert result.complete and result.states == {"A1": "v high", "A2": "u high"}
    born, died = result.bifurcations
    assert inside(born, first) and (born.appear, born.vanish) == (("A2", "S1"), ())
    assert inside(died, last) and (died.appear, died.vanish) == ((), ("A1", "S1"))
    present = [sorted(state["id"] for state in point.states) for point in result.points]
    assert present == [["A1"]] * 2 + [["A1", "A2"]] * 5 + [["A2"]] * 2
    shares = result.occupancy([0.3])[:, 0]
    assert shares[[0, 3, 8]].flatten().tolist() == pytest.approx([1, 0, 0.5, 0.5, 0, 1], abs=1e-3)


def test_states_keep_their_ids_when_their_order_changes(typed):
    model = typed("""
        [parameters]
        s = 0
        [variables]
        x = [-2, 2]
        y = [-2, 2]
        [drift]
        x = "s*y - x"
        y = "y - y^3"
    """)
    result = sweep(model, {"s": [-1, 1]})
    assert not result.bifurcations
    assert {(row["state"], round(row["y"])) for row in result.table()} == {("A1", 1), ("A2", -1)}


@pytest.mark.parametrize("values", [[-0.7, 0.4, 1], [-1, 0, 1]])
def test_a_pitchfork(well, values):
    result = sweep(well, {"r": values})
    assert [len(result.points[i].states) for i in (0, 2)] == [1, 2]
    assert all(abs(event.low) < 1e-3 and abs(event.high) < 1e-3 for event in result.bifurcations)
    assert {"A2", "A3", "S1"} <= {id for event in result.bifurcations for id in event.appear}


def test_a_hopf_bifurcation_gives_a_cycle(typed):
    model = typed("""
        [parameters]
        m = 1
        [variables]
        x = [-2, 2]
        y = [-2, 2]
        [drift]
        x = "(m - x^2 - y^2)*x - y"
        y = "(m - x^2 - y^2)*y + x"
    """)
    result = sweep(model, {"m": [-0.6, 0.5, 1]})
    assert [[state["id"] for state in point.states] for point in result.points] == [["A1"], ["C1"], ["C1"]]
    assert inside(next(event for event in result.bifurcations if "A1" in event.vanish), 0)
    assert result.points[1].cycles[0]["high"]["x"] == pytest.approx(math.sqrt(0.5), rel=1e-2)


def test_a_grid_of_two_parameters_compiles_nothing_again(well, monkeypatch):
    compiled, compile_program = [], select.compile_program
    monkeypatch.setattr(select, "compile_program", lambda *a, **k: compiled.append(a) or compile_program(*a, **k))
    sweep(well, {"r": [3, 4]})
    first = len(compiled)
    result = sweep(well, {"r": [2, 1, 2], "d": [0.5, 1, 4]})
    assert [point.values for point in result.points] == [{"r": r, "d": d} for r in (1, 2) for d in (0.5, 1, 4)]
    assert lowest(result) == pytest.approx([r**2 / (4 * d) for r in (1, 2) for d in (0.5, 1, 4)], rel=1e-4)
    assert len(result.states) == 2
    assert len(compiled) == first > 0


def test_all_points_share_one_eps_where_none_is_given(well):
    result = sweep(well.with_parameters({"c": 0.01}), {"r": [0.5, 1, 3]})
    for point in result.points:
        for state in point.states:
            assert state["ratio"] == pytest.approx([math.exp(-state["potential"] / eps) for eps in result.eps])
    torch.testing.assert_close(result.occupancy(), result.occupancy(result.eps))


@pytest.mark.parametrize("in_python", [False, True])
def test_a_knock_down_is_the_model_with_faster_decay(typed, in_python):
    text = "[variables]\nu = [0, 6]\nv = [0, 6]\n[drift]\nu = '5/(1 + v^2) - {}*u'\nv = '10/(1 + u^2) - {}*v'"
    model = typed(text.format(1, 2))
    if in_python:
        model = ts.Model(model.drift, model.bounds, variables=model.variables)
    result = sweep(model, knockdown="v" if in_python else True, fold=1.2)
    assert [point.knockdown for point in result.points] == ([None, "v"] if in_python else [None, "u", "v"])
    expected = ts.landscape(typed(text.format(1, 2.4)))
    found = [barrier["action"] for barrier in result.points[-1].barriers]
    assert found == pytest.approx([barrier.action for barrier in expected.barriers], rel=2e-4)
    assert len(result.states) == 2


@pytest.mark.parametrize(
    ("drift", "decay"),
    [
        ("0.05 + 2*activation(x, 1, 2) - x", 1),
        ("1 + 0.5*x - g*x - x^2 - x*y", 3),
        ("(4*x^4/(1 + x^4) + y - x)/g", 1 / 3),
        ("x*(y - g) + 1", 3),
        ("1 - (g + y)*x*2", 6),
        ("x - x^3", 0),
        ("1 - g*x/(1 + x) - x*y", 0),
    ],
)
def test_the_decay_is_the_models_own_term(typed, drift, decay):
    model = typed(f"[parameters]\ng = 3\n[variables]\nx = [0, 2]\ny = [0, 2]\n[drift]\nx = '{drift}'\ny = '1 - y'")
    assert own_decay(model, "x") == pytest.approx(decay)


def test_the_decay_of_python_code_is_what_outlasts_production():
    assert own_decay(ts.Model(lambda x: 0.05 + 2 * x**2 / (1 + x**2) - 0.37 * x, [(0, 2)]), "x1") == 0.37
    assert own_decay(ts.Model(lambda x: x - x**3, [(-2, 2)]), "x1") == 0


def test_a_knock_down_follows_a_decay_that_is_varied_and_asks_for_one_that_is_missing(typed):
    model = typed("[parameters]\ng = 1\n[variables]\nx = [0, 2]\ny = [0, 2]\n[drift]\nx = '1 - g*x'\ny = '2 - y^2'")
    result = sweep(model, {"g": [1, 2]}, knockdown=True)
    assert [result.landscape(i).states[0].x[0].item() for i in range(4)] == pytest.approx([1, 0.5, 0.1, 0.05])
    assert result.knockdown_rates == (9,) and any("--decay y=RATE" in note for note in result.notes)
    with pytest.raises(ts.InputError, match="--decay y=RATE"):
        sweep(model, knockdown="y")
    assert sweep(model, knockdown="y", fold=2, decay={"y": 1}).landscape(1).states[0].x[1].item() == pytest.approx(1)


def test_a_strong_knock_down_leaves_the_other_state():
    result = sweep(ts.load("toggle"), knockdown=True)
    labels = [[state["label"] for state in point.states] for point in result.points]
    assert labels == [["v high", "u high"], ["v high"], ["u high"]]


def test_a_function_builds_the_models():
    result = sweep(lambda r: ts.Model(lambda x: r * x - x**3, [(-3, 3)]), {"r": [1, 2]})
    assert lowest(result) == pytest.approx([0.25, 1], rel=1e-4)
    assert len(result.states) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to sweep"),
        ({"vary": {"rr": [1]}}, "no parameter 'rr'.*Did you mean 'r'"),
        ({"vary": {"r": []}}, "one or more finite"),
        ({"vary": {"r": [1, math.nan]}}, "one or more finite"),
        ({"vary": [1, 2]}, "must map names"),
        ({"vary": {"r": range(1000), "d": range(1000)}}, "more than 100,000"),
        ({"vary": {"r": [1]}, "eps": 0}, "not a noise strength"),
        ({"vary": {"r": [1]}, "tolerence": 1e-3}, "Did you mean 'tolerance'"),
        ({"vary": {"r": [1]}, "wait": False}, "cannot be left running"),
        ({"vary": {"r": [1]}, "cluster": "slrum"}, "Did you mean 'slurm'"),
        ({"vary": {"r": [1]}, "cluster": {"partition": "a\nb"}}, "not valid"),
        ({"knockdown": ["y"]}, "no variable 'y'"),
        ({"knockdown": True}, "none is found for x"),
        ({"knockdown": True, "decay": {"x": -1}}, "above zero"),
        ({"knockdown": True, "decay": {"x": 1, "y": 1}}, "Unknown knocked-down variable 'y'"),
        ({"knockdown": True, "fold": 0.5}, "must be above 1"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(well, tmp_path, arguments, message):
    with pytest.raises(ts.InputError, match=message):
        sweep(well, folder=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_an_angle_keeps_its_id_across_the_seam(typed):
    text = "periodic = ['x']\n[parameters]\nc = 0\n[variables]\nx = [0, '2*pi']\n[drift]\nx = 'sin(c - x)'"
    result = ts.sweep(typed(text), {"c": [-0.2, 0.2]}, workers=0)
    assert result.complete and len(result.states) == 1 and not result.bifurcations and not result.notes
    with pytest.raises(ts.InputError, match="An angle cannot decay"):
        ts.sweep(typed(text), knockdown=True, workers=0)


def test_a_gate_may_be_a_cycle(typed):
    growth = "(x^2 + y^2 - r)*(4 - x^2 - y^2)/4"
    text = f"[parameters]\nr = 1\n[variables]\nx = [-3, 3]\ny = [-3, 3]\n[drift]\nx = 'x*{growth} - y'\n"
    (point,) = ts.sweep(typed(f"{text}y = 'y*{growth} + x'"), {"r": [1]}, workers=0).points
    inner = next(row for row in point.barriers if row["from"] == "A1")
    assert inner["saddle"] == "G1" and inner["action"] == pytest.approx(11 / 48, rel=1e-3)
