"""Fits to counts that come from the generator on a grid."""

import math

import numpy as np
import pytest
import torch
from exact_counts import (
    at,
    evolved,
    exact_share,
    fixed_points,
    high_share,
    passage_time,
    rows_of,
    tilted_well,
    time_courses,
    toggle_shares,
)
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import binom

import torchscape as ts
from torchscape.cli import main
from torchscape.potential.rates.chains import transitions
from torchscape.report.figures.fit import fit_profiles, fit_samples
from torchscape.report.tables.fit import fit_derived, fit_findings


def assert_recovers(found, **truth):
    """From counts without scatter, the truth lies in the middle half of each interval."""
    assert found.complete and not found.undetermined, found.problems
    for name, value in truth.items():
        low, high = found.intervals[name]
        assert low + (high - low) / 4 < value < high - (high - low) / 4, (name, low, high)


def barrier(tilt):
    left, gate, _ = fixed_points(tilt)
    return (gate**4 - left**4) / 4 - (gate**2 - left**2) / 2 - tilt * (gate - left)


def test_a_chain_keeps_its_smallest_chances():
    rates = torch.tensor([[[0, 1e-30, 0], [5, 0, 2], [0, 3, 0]]], dtype=torch.float64)
    exact = expm(4 * (rates[0] - rates[0].sum(1).diag()).numpy())
    np.testing.assert_allclose(transitions(rates, 4)[0, 1:], exact[1:], rtol=1e-6)
    assert 1e-31 < transitions(rates, 4)[0, 0, 1] < 1e-30


def test_the_bias_of_the_formula_is_corrected_and_the_interval_is_the_exact_one():
    """Here the formula's rate is about a tenth too high, which would move eps by most of the margin."""
    share, cells = exact_share(0.02, 0.04, 1000), 1500
    rows = rows_of({"start": "x low", "time": 1000}, share, cells)
    found = ts.fit(tilted_well(h=0.02), rows, {"eps": (0.02, 0.05)}, eps=0.03, starts=1)
    assert_recovers(found, eps=0.04)

    def rise(eps):
        return -2 * np.diff(binom.logpmf(round(share * cells), cells, [share, exact_share(0.02, eps, 1000)]))[0] - 3.84

    assert np.diff(found.intervals["eps"]) == pytest.approx(
        brentq(rise, 0.04, 0.05) - brentq(rise, 0.03, 0.04), rel=0.15
    )
    assert found.samples[0].method == "formula, corrected by walkers" and " agree" in found.check


def test_a_guess_without_the_start_finds_its_way_back_and_one_dose_fixes_only_a_sum():
    rows = time_courses(0.05, 0.12, 0.2, (2, 6, 20), doses=[1.0])
    found = ts.fit(tilted_well(h=0.6), rows, ["h", "c", "eps"], eps=0.1, starts=1)
    assert found.undetermined == ["h", "c"] and found.intervals["h"] == (-math.inf, math.inf)
    assert found.values["h"] + found.values["c"] == pytest.approx(0.17, abs=0.015)
    assert found.combinations[0].startswith("h + c = 0.1") and found.values["eps"] == pytest.approx(0.2, abs=0.02)
    fixed, loose = (found.predict({"dose": dose}, work=0.1)[0] for dose in (1, 0.5))
    assert 0 < fixed.low < barrier(0.17) < fixed.high < math.inf and (loose.low, loose.high) == (0, math.inf)


def test_a_second_optimum_is_named():
    """The same share is on its way at eps = 0.05, and has settled at 0.15."""
    rows = rows_of({"start": "x low", "time": 300}, exact_share(0.06, 0.05, 300), 400)
    found = ts.fit(tilted_well(h=0.06), rows, ["eps"], eps=0.07)
    assert found.intervals["eps"][0] < 0.05 < 0.15 < found.intervals["eps"][1]
    assert found.undetermined == ["eps"] and "Another optimum" in found.notes[0]


def test_a_pulse_beyond_the_fold():
    def share(dose):
        return high_share(evolved(evolved(at(-1), 0.2 * dose, 0.08, 4), 0, 0.08, 6), 0)

    rows = [row for dose in (1, 2.5) for row in rows_of({"dose": dose, "start": -1, "time": 10}, share(dose), 300)]
    pulse = {"dose": "dose*step(4 - t)"}
    assert_recovers(ts.fit(tilted_well(c=0.1), rows, {"c": (0, 1)}, eps=0.08, schedule=pulse, starts=1), c=0.2)


def test_positions_and_switching_times():
    time, place = passage_time(0.03, 0.1), fixed_points(0.03)[2]
    rows = [
        {"state": "x high", "variable": "x", "position": place, "error": 0.002},
        {"start": "x low", "state": "x high", "switching_time": time, "error": 0.1 * time},
    ]
    found = ts.fit(tilted_well(), rows, ["h", "eps"], eps=0.06, starts=1)
    assert_recovers(found, h=0.03, eps=0.1)
    assert np.diff(found.intervals["h"]) == pytest.approx(2 * 1.96 * 0.002 * (3 * place**2 - 1), rel=0.05)


def test_two_genes_at_steady_state_and_on_the_way():
    shares = zip((10, None), toggle_shares(5, 5.4, 0.3, [10, None], 60), strict=True)
    rows = [{"start": "u high", "time": t, "u high": 1 - p, "v high": p, "total": 300} for t, p in shares]
    assert_recovers(ts.fit(ts.load("toggle"), rows, ["b", "eps"], eps=0.2, starts=1), b=5.4, eps=0.3)


def test_a_wrong_model_and_a_missing_state_are_problems():
    rows = time_courses(0.05, 0.12, 0.2, (2, 6), doses=[1.0])
    assert ts.fit(tilted_well(h=0.05, c=0.12), rows, [], eps=0.2).complete
    assert "does not fit" in ts.fit(tilted_well(h=0.05, c=0), rows, [], eps=0.2).problems[0]
    assert "has no such state at dose = 1" in ts.fit(tilted_well(c=0.5), rows, [], eps=0.2).problems[0]


def test_scattered_replicates_widen_the_interval():
    def fitted(*shares):
        rows = [{"start": "x low", "time": 5, "x high": 200 * p, "x low": 200 - 200 * p} for p in shares]
        return ts.fit(tilted_well(), rows, ["eps"], eps=0.2, starts=1)

    tight, wide = fitted(0.19, 0.2, 0.21, 0.2), fitted(0.1, 0.3, 0.15, 0.25)
    assert wide.goodness.dispersion == pytest.approx(200 * 0.025 / 0.16 / 3)
    assert "scatter more" in wide.notes[0] and not tight.goodness.overdispersed
    assert np.diff(wide.intervals["eps"]) > 3 * np.diff(tight.intervals["eps"])


def test_the_command_saves_a_model_and_intervals_for_what_follows(tmp_path, capsys):
    (model := tmp_path / "well.toml").write_text(
        '[parameters]\n"<b>h" = 0\n[variables]\nx = [-2, 2]\n[drift]\nx = "x - x^3 + `<b>h`"'
    )
    share = exact_share(0.05, 0.12, 20)
    (data := tmp_path / "counts.csv").write_text(f"start,time,x low,x high,total\nx low,20,{1 - share},{share},400")
    arguments = ["fit", str(model), str(data), "--vary", "<b>h=0:0.3", "--eps", "0.12", "--starts", "1"]
    assert main([*arguments, "-o", str(tmp_path / "out")]) == 0 and "switching time" in capsys.readouterr().out
    found, again = ts.open(tmp_path / "out"), ts.load(tmp_path / "out" / "fitted.toml")
    assert again.parameters == found.values and again.defaults["eps"] == [0.12]
    assert [state.label for state in ts.landscape(again).states] == ["x low", "x high"]
    exact = barrier(0.05), 1 - exact_share(0.05, 0.12, None), passage_time(0.05, 0.12)
    for quantity, value in zip([q for q in found.derived if q.state == "x low"], exact, strict=True):
        assert quantity.low < value < quantity.high < 2 * quantity.low
    assert len(fit_samples(found).data) == 4 and fit_profiles(found).layout.annotations[0].text == "&lt;b&gt;h"
    assert "&lt;b&gt;h" in fit_findings(found) and "x low → x high" in fit_derived(found)


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ({"state": "neuron"}, {}, r"row 0 .*Unknown state 'neuron'.*A1, A2, x high, x low"),
        ({"h": 1}, {}, "h is both fitted and set"),
        ({}, {"vary": ["hh"]}, "Unknown parameter 'hh'"),
        ({}, {"vary": {"eps": (-1, 1)}}, "bounds of eps"),
        ({}, {"eps": None}, "sets no noise strength"),
        ({}, {"schedule": {"dose": "t"}}, "rows with a time, and there are none"),
        ({}, {"time_limit": 0}, "time limit"),
    ],
)
def test_bad_input(row, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(tilted_well(), [{"state": "x low", "count": 5} | row], **{"vary": ["h"], "eps": 0.1} | options)
