"""The check agrees with a right landscape, fails a wrong one, and knows when it cannot tell."""

import functools
from dataclasses import replace

import pytest

import torchscape as ts
from torchscape.common.arguments import CPU, quiet
from torchscape.sampling.escapes.exits import Exits
from torchscape.sampling.measure import NO_CURL, sampler_for
from torchscape.validation.escapes import by_escapes


@functools.cache
def solved(name):
    return ts.landscape(ts.load(name))


def falsified(land, factor):
    barriers = [replace(barrier, action=factor * barrier.action) for barrier in land.barriers]
    states = [replace(state, potential=factor * state.potential) for state in land.states]
    return replace(land, barriers=barriers, states=states)


@pytest.fixture
def densities_only(monkeypatch):
    monkeypatch.setattr("torchscape.validation.validate.by_escapes", lambda *_: [])


@pytest.fixture
def on_the_axis():
    """Maier and Stein's model at beta = 10 with the paths of beta = 1, which keep to the axis and cost 1/4."""
    return replace(ts.landscape(ts.load("maier_stein", {"beta": 1})), model=ts.load("maier_stein"))


@pytest.mark.parametrize(("name", "eps"), [("tang_fig1", 1), ("multiplicative", 0.1), ("four_well", 4)])
def test_a_type_densities_agree(densities_only, name, eps):
    check = ts.validate(solved(name), eps, effort=0.3)
    assert (check.interpretation, check.trials[0].verdict) == ("a-type", "agrees"), check


def test_a_fitted_curl_reproduces_the_potential_of_the_toggle(densities_only):
    check = ts.validate(solved("toggle"), [0.15, 0.5], effort=0.3)
    assert "fitted" in check.curl and check.verdict == "agrees", check
    for trial in check.trials:
        density = trial.density
        gap = (density.sampled - density.potential)[density.potential < 4 * trial.eps]
        assert gap.isfinite().sum() > 100 and gap.square().nanmean().sqrt() < 0.15 * trial.eps


@pytest.mark.parametrize(("name", "factor"), [("schloegl", 0.85), ("toggle", 1.2)])
def test_a_falsified_barrier_disagrees_by_its_slope(name, factor):
    land = solved(name)
    exits = Exits(falsified(land, factor), sampler_for(land, "ito", NO_CURL, 1, 0, CPU), quiet)
    (trial,) = by_escapes(exits, 0, 60)[:1]
    slope = trial.comparisons[0]
    assert trial.verdict == "disagrees" and slope.sampled == pytest.approx(slope.predicted / factor, rel=0.04)


def test_a_barrier_that_is_a_high_local_minimum_disagrees(on_the_axis):
    check = ts.validate(on_the_axis, interpretation="ito")
    assert {(trial.method, trial.verdict) for trial in check.trials} == {
        ("escape times", "disagrees"),
        ("routes", "disagrees"),
    }
    slopes = [trial.comparisons[0].sampled for trial in check.trials]
    assert slopes == pytest.approx([solved("maier_stein").barriers[0].action] * 4, rel=0.08)


def test_ito_at_large_noise_disagrees(densities_only):
    assert ts.validate(solved("tang_fig1"), 1, interpretation="ito", effort=0.1).verdict == "disagrees"


@pytest.mark.parametrize("limit", [{"effort": 1e-4}, {"time_limit": 0}])
def test_a_run_that_is_too_short_is_inconclusive_and_names_the_states(limit):
    check = ts.validate(solved("tang_fig1"), 0.1, **limit)
    assert check.verdict == "inconclusive" and check.unchecked == ("A1", "A2") and "remain unchecked" in check.summary
    assert all(trial.verdict == "inconclusive" and trial.reason for trial in check.trials)


def test_one_unchecked_state_keeps_the_verdict_from_agreeing():
    land = solved("schloegl")
    check = ts.validate(replace(land, barriers=land.barriers[:1]), interpretation="ito")
    assert {trial.verdict for trial in check.trials} == {"agrees", "inconclusive"}
    assert check.verdict == "inconclusive" and check.unchecked == (land.barriers[1].source,)


def test_ito_walkers_are_not_held_to_phi_at_the_landscapes_own_large_noise():
    check = ts.validate(solved("schloegl"), interpretation="ito")
    assert check.verdict == "agrees" and [trial.state for trial in check.trials] == ["A1", "A2"]


def test_a_cycle_is_checked_too_and_by_ito_walkers():
    check = ts.validate(solved("cycle_and_point"))
    assert check.interpretation == "ito" and "A-type simulation is not available" in check.summary
    assert check.verdict == "agrees" and {trial.state for trial in check.trials} == {"A1", "C1"}, check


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


def test_walkers_that_reach_a_pole_are_not_held_against_the_barriers():
    """The pole at u = -1 is far cheaper to reach than the gate, and a step over it lands in the other basin."""
    model = ts.load("lopsided_switch")
    model = model.replaced(nonnegative=False)  # or the walkers would be kept away from it
    land = ts.landscape(model)
    exits = Exits(land, sampler_for(land, "ito", NO_CURL, 1, 0, CPU), quiet)
    (trial,) = by_escapes(exits, 1, 5)
    assert trial.verdict == "inconclusive" and "pole" in trial.reason
