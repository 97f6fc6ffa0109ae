"""Sweeps over tables and random draws, their phenotypes, and their measured numbers."""

import csv

import numpy as np
import pytest
from scipy.integrate import quad

import torchscape as ts
from torchscape.cli import main
from torchscape.readers.racipe_draws import draw_ensemble
from torchscape.sweeps.measured import measure_sets


def rows_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def test_a_table_of_sets_gives_tidy_tables_and_resumes(well_file, tmp_path, monkeypatch):
    (tmp_path / "sets.csv").write_text("r;d\n1;1\n-1;1\n2;0,5\n")
    out = tmp_path / "out"
    words = ["sweep", str(well_file), "--sets", str(tmp_path / "sets.csv"), "--workers", "0", "-q", "-o", str(out)]
    assert main(words) == 0
    assert [row["parameter set"] for row in rows_of(out / "states.csv")] == ["1", "1", "2", "3", "3"]
    assert [float(row["action"]) for row in rows_of(out / "barriers.csv")] == pytest.approx([0.25, 0.25, 2, 2], 1e-4)
    assert ts.open(out).landscape(2).model.parameters == {"r": 2, "c": 0, "d": 0.5}
    monkeypatch.setattr("torchscape.sweeps.points.solve_sets", lambda *_: pytest.fail("it was solved again"))
    assert main(words) == 0


def test_random_sets_have_phenotypes_and_the_parameters_that_decide_them(well):
    result = ts.sweep(well, random=60, ranges={"c": (-0.6, 0.6), "d": (0.8, 1.25, "log")}, workers=0)
    found, c = result.phenotypes(), np.array(result.parameters["c"])
    assert sorted(found.descriptions) == ["x high", "x low"]
    high, fold = found.descriptions.index("x high"), 2 / 27**0.5
    assert found.present[:, high].tolist() == (c > -fold).tolist()
    assert dict(found.combinations())["P1", "P2"] == (np.abs(c) < fold).sum()
    assert [(name, rho > 0.9) for name, rho in found.deciding(found.depths[:, high])] == [("c", True)]


def test_random_models_of_a_network_lie_in_racipes_own_ranges(shared):
    folder = shared / "networks" / "racipe"
    drawn = draw_ensemble(ts.load(folder / "TS.topo"), 4000, seed=0)
    values = dict(zip(drawn(1).parameters, np.array([*drawn.rows.values()]).T, strict=True))
    published = [line.split()[:3] for line in (folder / "TS.prs").read_text().splitlines()[1:]]
    assert {name for name, _, _ in published} == set(values)
    for name, low, high in published:
        own = 1 / values[name] if name.startswith("Inh") else values[name]
        ends = [float(low), float(high)]
        # RACIPE's thresholds rest on medians of its own random sample.
        assert [own.min(), own.max()] == pytest.approx(ends, rel=0.1, abs=0.003 * ends[1]), name


def test_walkers_of_many_sets_give_each_its_own_shares(well):
    tilts, eps = [-0.1, 0.02, 0.15, 0.6], 0.08
    found = measure_sets(ts.landscapes(well, {"c": tilts}), [eps])
    assert not any(each.problems for each in found) and found[3].states[0]["share"] == [1]
    for c, each in zip(tilts[:3], found, strict=False):
        gate = np.sort(np.roots([-1, 0, 1, c]).real)[1]
        left, right = (
            quad(lambda x, c=c: np.exp((c * x + x**2 / 2 - x**4 / 4) / eps), *s)[0] for s in ((-3, gate), (gate, 3))
        )
        assert abs(each.states[0]["share"][0] - left / (left + right)) < 4 * each.states[0]["share_error"][0]


def test_a_measured_sweep_and_a_confirmed_steering(well):
    rows = ts.sweep(well, {"c": [-0.1, 0.1]}, measure=True, eps=0.1, error=0.3, workers=0).table()
    assert [row["share"] > 0.5 for row in rows] == [True, False, False, True]
    assert all(0 < row["escape_time_error"] < row["escape_time"] for row in rows)
    land = ts.landscape(well.with_parameters({"c": 0.1}), eps=0.1)
    found = ts.steer(land, "A1", ["r", "c"], alternatives=1, measure=True)
    assert not found and found.problems  # no factor changes the sign of the tilt
    found = ts.steer(ts.landscape(ts.load("toggle", {"a": 5.5}), eps=0.2), "v high", ["a"], margin=0.3, measure=True)
    assert found.shares[0][0] < 0.3 and found[0].shares[0][0] > 0.7 and not found.notes
