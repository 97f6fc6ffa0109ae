"""The check agrees with a right landscape, fails a wrong one, and knows when it cannot tell."""

import functools
from dataclasses import replace

import pytest

import torchscape as ts
from torchscape.validation.judge import listed
from torchscape.validation.verdicts import Comparison


@functools.cache
def solved(name):
    return ts.landscape(ts.load(name))


def falsified(land, factor):
    barriers = [replace(barrier, action=factor * barrier.action) for barrier in land.barriers]
    states = [replace(state, potential=factor * state.potential) for state in land.states]
    return replace(land, barriers=barriers, states=states)


@pytest.mark.parametrize(("name", "eps"), [("tang_fig1", 1), ("multiplicative", 0.1), ("four_well", 4)])
def test_a_type_walkers_agree(name, eps):
    check = ts.validate(solved(name), eps, effort=0.3)
    assert (check.interpretation, check.verdict) == ("a-type", "agrees"), check


def test_a_fitted_curl_reproduces_the_potential_of_the_toggle():
    check = ts.validate(solved("toggle"), [0.15, 0.5], effort=0.3)
    assert "fitted" in check.curl and check.verdict == "agrees", check
    for trial in check.trials:
        density = trial.density
        gap = (density.sampled - density.potential)[density.potential < 4 * trial.eps]
        assert gap.isfinite().sum() > 100 and gap.square().nanmean().sqrt() < 0.15 * trial.eps


@pytest.mark.parametrize("factor", [0.8, 1.2])
@pytest.mark.parametrize(("interpretation", "eps"), [("a-type", 0.1), ("ito", 0.04)])
def test_falsified_barriers_disagree(factor, interpretation, eps):
    check = ts.validate(falsified(solved("tang_fig1"), factor), eps, interpretation=interpretation, effort=0.3)
    assert check.verdict == "disagrees", check


def test_ito_at_large_noise_disagrees():
    assert ts.validate(solved("tang_fig1"), 1, interpretation="ito", effort=0.1).verdict == "disagrees"


@pytest.mark.parametrize(("eps", "effort"), [(0.1, 1e-4), (0.005, 0.1)])
def test_a_run_that_is_too_short_is_inconclusive(eps, effort):
    (trial,) = ts.validate(solved("tang_fig1"), eps, effort=effort).trials
    assert trial.verdict == "inconclusive" and trial.reason


def test_a_time_that_was_not_measured_is_put_in_words():
    unknown = float("nan")
    pair = Comparison("escape time", "A4", "A4", 1.04, unknown, unknown, None)
    assert listed([pair]) == "Too few walkers crossed to measure the escape time of A4."


def test_without_a_curl_the_check_is_by_ito_escapes_and_says_so():
    check = ts.validate(solved("cycle_and_point"), effort=0.2)
    assert check.interpretation == "ito" and "instead by the escape times of Ito" in check.summary
    assert check.verdict == "agrees", check


def test_the_uneven_density_along_a_cycle_is_not_held_against_the_landscape(typed):
    model = typed("""
        [variables]
        x = [-2, 2]
        y = [-2, 2]
        [drift]
        x = "y*(2 + x) + x*(1 - x^2 - y^2)"
        y = "-x*(2 + x) + y*(1 - x^2 - y^2)"
    """)
    check = ts.validate(ts.landscape(model), 0.005)
    assert check.verdict == "agrees", check
