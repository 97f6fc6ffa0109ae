import math

import numpy as np
import pytest

import torchscape as ts
from torchscape.cli import main
from torchscape.sweeps.scan import scan

FOLD = 2 / math.sqrt(27)  # of c + x - x^3


def test_the_folds_of_the_toggle():
    u = np.linspace(0.5, 4, 400_001)
    a = u * (1 + (5 / (1 + u * u)) ** 2)  # the value of a that makes u a fixed point
    folds = sorted(a[1:-1][np.diff(np.sign(np.diff(a))) != 0])
    result = scan(ts.load("toggle", {"a": 1.5}))
    assert result.ranges == {"a": [pytest.approx(folds, abs=1e-5)], "b": []} and result.attractors == 1
    assert [fold.value for fold in result.folds] == pytest.approx(folds, abs=1e-5)
    assert [(fold.kind, fold.side, fold.description) for fold in result.folds] == [
        ("fold", "above", "u high, v low"),
        ("fold", "below", "u low, v high"),
    ]
    turns = u[1:-1][np.diff(np.sign(np.diff(a))) != 0]
    assert sorted(row["u"] for row in result.table("folds")) == pytest.approx(turns, abs=5e-3)


def test_a_range_far_narrower_than_a_cell_and_a_pitchfork(well):
    narrow = scan(well.with_parameters({"r": 0.01, "c": 0.3}), {"c": (-1, 1.3)})
    assert narrow.ranges["c"] == [pytest.approx((-FOLD / 1000, FOLD / 1000), abs=1e-6)]
    result = scan(well, {"r": (-1, 2), "d": None})
    assert result.ranges == {"r": [pytest.approx((0, 2), abs=1e-4)], "d": [(0.1, 10)]}
    assert [(fold.kind, fold.side) for fold in result.folds] == [
        ("branch point", side) for side in ("below", "above", "above")
    ]
    assert "zero has no multiples: c" in scan(well).notes[-1]


def test_an_isola(typed):
    model = typed("[parameters]\nk = 1\n[variables]\nx = [-1, 5]\n[drift]\nx = '-x*((x - 3)^2 + (k - 4)^2 - 1)'")
    assert scan(model).ranges["k"] == [pytest.approx((3, 5), abs=1e-5)]


RADIAL = """
[parameters]
m = {}
[variables]
x = [-2, 2]
y = [-2, 2]
[definitions]
s = "x^2 + y^2"
[drift]
x = "x*({growth}) - 3*y"
y = "y*({growth}) + 3*x"
"""


def test_a_cycle_beside_a_point_counts(typed):
    # A subcritical Hopf bifurcation at m = 0, whose cycle turns round at m = -1/4.
    result = scan(typed(RADIAL.format(-0.5, growth="m + s - s^2")), {"m": (-0.9, 0.5)})
    assert result.ranges["m"] == [pytest.approx((-0.25, 0), abs=5e-3)]
    assert [(fold.kind, fold.side) for fold in result.folds] == [("Hopf", "below")]


def test_a_cycle_in_place_of_a_point_does_not(typed):
    assert scan(typed(RADIAL.format(-0.5, growth="m - s")), {"m": (-0.9, 0.5)}).ranges["m"] == []


def test_negative_concentrations_are_no_states():
    model = ts.Model.from_ode(lambda t, y, r: r * y - y**3, [(0, 2)], args=(1,), nonnegative=True)
    assert scan(model).ranges["r"] == []


def test_the_time_limit_names_what_is_left(well):
    result = scan(well, time_limit=0)
    assert result.ranges == {} and "r, d" in result.problems[0]


def test_the_command_saves_and_suggests_a_run(well_file, tmp_path, capsys):
    assert main(["scan", str(well_file), "--set", "c=1", "--vary", "c", "-o", str(tmp_path / "out"), "-q"]) == 0
    out = capsys.readouterr().out
    assert "--set c=1.0 --set c=0.2" in out and "x low (x = -0.57" in out
    assert ts.open(tmp_path / "out").ranges["c"] == [pytest.approx((0.1, FOLD), abs=1e-5)]
    assert main(["scan", str(well_file), "--vary", "rr", "-o", str(tmp_path / "out"), "-q"]) == 2
