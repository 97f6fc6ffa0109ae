"""Which number is shown, and that a formula which is shown is right."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import torchscape as ts


def exact_time(drift, eps, far, start, end):
    """The mean passage time on a line that reflects at `far`."""
    x = np.linspace(far, end, 40_001)
    potential = -cumulative_trapezoid(drift(x), x, initial=0) / eps
    behind = cumulative_trapezoid(np.exp(potential.min() - potential), x, initial=0)
    return np.trapezoid((np.exp(potential - potential.min()) * behind)[x >= start], x[x >= start]) / eps


LINES = {
    "a double well": ("x - x^3", lambda x: x - x**3, -2, True),
    "a well that has all but vanished": ("x - x^3 - 0.3848", lambda x: x - x**3 - 0.3848, -2, False),
    "a state on a wall": ("-x*(x - 1)*(x - 2)", lambda x: -x * (x - 1) * (x - 2), 0, False),
}


@pytest.mark.parametrize("case", LINES)
def test_a_formula_is_shown_only_where_it_is_right(typed, case):
    text, drift, far, shown = LINES[case]
    wall = "nonnegative = true\n" * (far == 0)
    land = ts.landscape(typed(f"{wall}[variables]\nx = [{far}, 3]\n[drift]\nx = '{text}'"))
    eps = next(b.action for b in land.barriers if b.source == "A1") / np.array([1, 4, 8, 30])
    exact = np.array([exact_time(drift, level, far, *(float(s.x) for s in land.states)) for level in eps])
    off = np.exp(np.abs(np.log(exact * land.rates(eps, "ito")[:, 0, 1].numpy())))
    found = [row[0] for row in ts.answers(land, eps=eps).escape_times]
    assert [each.basis for each in found[::3]] == ["unknown", "formula" if shown else "unknown"]
    assert (off[-1] < 1.1 if shown else off[-1] > 1.7) and all(
        off[e] < 2 for e, each in enumerate(found) if each.basis == "formula"
    )


@pytest.fixture(scope="module")
def toggle():
    land = ts.landscape(ts.load("toggle", {"a": 5.5}), eps=[0.02, 0.3, 0.5])
    return land, ts.measure(land, 0.5, interpretation="ito")


def test_the_measured_value_comes_first_then_a_formula_then_the_command(toggle):
    land, measured = toggle
    found = ts.answers(land, [measured])
    assert found.process == "Ito" and [row[0].basis for row in found.escape_times] == ["formula", "unknown", "measured"]
    assert found.shares[2][0].value == pytest.approx(measured.occupancy[0, 0].item())
    assert found.rates[0][0, 1].value == pytest.approx(land.rates(0.02, "ito")[0, 0, 1].item())
    assert found.remedy().endswith("--interpretation ito --eps 0.3") and found.whole().eps == (0.02, 0.5)
    other = ts.answers(land, [measured], interpretation="a-type")
    assert {each.basis for row in other.shares + other.escape_times for each in row} == {"unknown"}


def test_the_tables_keep_their_columns_and_gain_the_numbers_that_hold(toggle, tmp_path):
    land, measured = replace(toggle[0]), toggle[1]
    ts.save_measurement(measured, land.save(tmp_path))
    for _ in "as measured", "saved again":
        rows = [
            row for row in csv.DictReader((tmp_path / "occupancy.csv").read_text().splitlines()) if row["id"] == "A1"
        ]
        assert [float(row["occupancy"]) for row in rows] == land.occupancy()[:, 0].tolist()
        assert all("A-type formula" in row["occupancy_basis"] and row["process"] == "Ito" for row in rows)
        assert [(row["share"], row["share_basis"]) for row in rows[1:2]] == [("", "unknown")]
        assert float(rows[2]["share"]) == pytest.approx(measured.occupancy[0, 0].item())
        land.save(tmp_path)


def test_no_a_type_number_and_no_command_where_there_is_no_such_process():
    found = ts.answers(ts.landscape(ts.load("cycle_and_point")), interpretation="a-type")
    assert "limit cycle" in found.gaps() and not found.remedy()
    assert {rate.basis for rates in found.rates for rate in rates.values()} == {"unknown"}


def test_a_share_is_known_where_the_rates_that_are_not_cannot_matter(well):
    land = ts.landscape(well.with_parameters({"c": 0.38}))
    found = ts.answers(land, eps=0.005)
    assert [each.basis for each in found.shares[0]] == ["formula, upper bound", "formula"]
    assert {each.basis for each in found.escape_times[0]} == {"unknown"}


def test_a_measurement_of_other_states_is_refused(toggle, well):
    with pytest.raises(ts.InputError, match="other states"):
        ts.answers(ts.landscape(well.with_parameters({"c": 1})), [toggle[1]])
