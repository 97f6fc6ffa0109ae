"""Measured times and occupancies against quadrature, birth and death chains, and the backward equation."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from random_networks import write_network
from scipy.integrate import cumulative_trapezoid

import torchscape as ts
from torchscape.common.arguments import CPU, quiet
from torchscape.sampling.escapes.campaign import Campaign
from torchscape.sampling.escapes.estimates import ESCAPE
from torchscape.sampling.escapes.exits import Exits
from torchscape.sampling.escapes.resampling import Resampler
from torchscape.sampling.escapes.schedule import run_campaigns
from torchscape.sampling.measure import NO_CURL, sampler_for


def passage_time(potential, eps, far, start, end):
    x = np.linspace(far, end, 20_001)
    behind = cumulative_trapezoid(np.exp(-potential(x) / eps), x, initial=0)
    between = (x - start) * (end - start) >= 0
    return np.trapezoid(np.exp(potential(x[between]) / eps) * behind[between], x[between]) / eps


def tilted(x):
    return x**4 / 4 - x**2 / 2 - 0.1 * x


def assert_near(measured, name, exact):
    value, error = (getattr(measured, field)[0].numpy() for field in (name, f"{name}_error"))
    assert measured.complete and (abs(value - exact) < 3.5 * error).all(), (value, error, exact)


@pytest.mark.parametrize(("eps", "error", "method"), [(1, 0.02, "plain walkers"), (0.025, 0.1, "weighted ensemble")])
def test_a_double_well_has_the_times_and_shares_of_quadrature(well, eps, error, method):
    land = ts.landscape(well.with_parameters({"c": 0.1}))
    left, gate, right = np.sort(np.roots([-1, 0, 1, 0.1]))
    measured = ts.measure(land, eps, error=error)
    assert measured.methods == (method,) and (measured.escape_time_error < 1.2 * error * measured.escape_time).all()
    assert_near(
        measured, "escape_time", [passage_time(tilted, eps, *way) for way in ((-5, left, right), (5, right, left))]
    )
    x = np.linspace(-5, 5, 100_001)
    assert_near(
        measured, "occupancy", [np.average(side, weights=np.exp(-tilted(x) / eps)) for side in (x < gate, x > gate)]
    )
    assert measured.rates[0, 0, 1] * measured.escape_time[0, 0] == pytest.approx(1)
    assert measured.passage_time[0, 1, 0] == pytest.approx(measured.escape_time[0, 1])
    # The sample has the exact density in each well, and on the barrier, where it is e^-14 of the highest.
    edges = [-2, left, -0.4, 0.2, right, 2]
    found = np.histogram(measured.samples[0, :, 0].double(), edges, weights=measured.weights[0])[0]
    exact = np.histogram(x, edges, weights=np.exp(-tilted(x) / eps))[0] / np.exp(-tilted(x) / eps).sum()
    assert measured.weights.sum() == pytest.approx(1) and np.log(found) == pytest.approx(np.log(exact), abs=4 * error)


def test_walkers_take_the_cheap_routes_that_the_landscape_lacks():
    """These paths keep to the axis, and there are two cheaper ones. The time is from the backward equation."""
    land = replace(ts.landscape(ts.load("maier_stein", {"beta": 1})), model=ts.load("maier_stein"))
    measured = ts.measure(land, 0.01, interpretation="ito", error=0.15)
    assert ((measured.escape_time - 2.936e7).abs() < 3.5 * measured.escape_time_error).all()
    assert not measured.complete and "too high" in measured.problems[0]
    better = ts.landscape(land.model, trajectories=[cut.x for cut in measured.shortcuts])
    assert 1 <= measured.shortcuts[0].action / better.barriers[0].action < 1.05


def test_a_state_behind_a_high_barrier_gets_its_share(typed):
    """The middle well all but always empties to the left, and still the right one is the deepest."""
    potential = np.polynomial.Polynomial.fromroots([-2, -1.1, -0.5, 0.7, 2]).integ() / 4
    land = ts.landscape(
        typed("[variables]\nx = [-3, 3]\n[drift]\nx = '-(x + 2)*(x + 1.1)*(x + 0.5)*(x - 0.7)*(x - 2)/4'")
    )
    measured, x = ts.measure(land, 0.04, error=0.2), np.linspace(-3, 3, 60_001)
    exact = passage_time(potential, 0.04, 3, 2, -0.5)
    assert abs(measured.escape_time[0, 2] - exact) < 3.5 * measured.escape_time_error[0, 2]
    for (i, j), way in {(0, 2): (-3, -2, 2), (2, 0): (3, 2, -2), (1, 2): (-3, -0.5, 2)}.items():
        gap = measured.passage_time[0, i, j] - passage_time(potential, 0.04, *way)
        assert abs(gap) < 3.5 * measured.passage_time_error[0, i, j] < 3.5 * 0.4 * measured.passage_time[0, i, j]
    masses = np.bincount(np.digitize(x, [-1.1, 0.7]), np.exp(-potential(x) / 0.04))
    assert np.log(measured.occupancy[0].numpy()) == pytest.approx(np.log(masses / masses.sum()), abs=0.7)


def test_walkers_that_chance_brings_nearest_to_the_gate_do_not_swamp_those_that_are_there(tmp_path):
    """Noise in a dozen genes that the route hardly moves does that. The barrier is 20 eps, so the formula is good."""
    land = ts.landscape(ts.load(write_network(tmp_path, 1036, 2, 16)))
    (barrier,) = [barrier for barrier in land.barriers if barrier.source == "A1"]
    exits = Exits(land, sampler_for(land, "ito", NO_CURL, 1, 0, CPU), quiet)
    run_campaigns([campaign := Campaign.of_one(exits, 0, barrier.action / 20, 0.2)], 0.2, 2)
    assert campaign.estimate().value[0, ESCAPE].log() == pytest.approx(barrier.log_ito_prefactor - 20, abs=0.6)


def test_an_epidemic_dies_out_in_the_time_of_its_chain(typed):
    model = typed(
        "[run]\nnoise = 'jumps'\n[variables]\nI = [0, 1]\n[reactions]\n'I -> 2 I' = '2*I*(1 - I)'\n'I ->' = 'I'"
    )
    measured, n = ts.measure(ts.landscape(model), 1 / 80), np.arange(1, 81)
    weights = np.cumprod(np.r_[1, (2 * n * (1 - n / 80))[:-1] / n[1:]])
    assert_near(measured, "escape_time", (np.cumsum(weights[::-1])[::-1] / (weights * n))[:40].sum())
    assert measured.scheme == "gillespie" and "die out" in measured.notes[0]


def test_an_extinct_state_is_never_left_and_takes_everything(typed):
    model = typed(
        "[run]\nnoise = 'jumps'\n[variables]\nX = [0, 3]\n[reactions]\n'2 X -> 3 X' = '3*X^2'\n'X ->' = '2*X + X^3'"
    )
    measured = ts.measure(ts.landscape(model), 0.01)
    assert measured.complete and measured.escape_time[0, 0] == np.inf and 100 > measured.escape_time[0, 1].log() > 0
    assert measured.occupancy[0].tolist() == pytest.approx([1, 0], abs=1e-12)
    assert measured.passage_time[0, 0, 1] == np.inf and measured.weights[0] @ measured.samples[0].double() < 1e-12


def test_a_ring_is_left_both_ways_round(typed):
    """With two equal gates, the time is that of passage from the bottom of a well whose other side reflects."""
    model = typed("periodic = ['x']\n[variables]\nx = [0, 6.283185307179586]\n[drift]\nx = '-sin(2*x)'")
    exact = passage_time(lambda x: -np.cos(2 * x) / 2, 0.1, 0, 0, np.pi)
    assert_near(ts.measure(ts.landscape(model), 0.1), "escape_time", exact)


def test_a_cycle_is_left_as_plain_walkers_leave_it(monkeypatch):
    monkeypatch.setattr("torchscape.sampling.escapes.campaign._COMMON", 0)
    land = ts.landscape(ts.load("cycle_and_point"))
    measured = ts.measure(land, 0.12)
    plain = ts.simulate(land, 0.12, interpretation="ito", walkers=1000, time=1000.0)
    assert (measured.interpretation, measured.methods) == ("ito", ("weighted ensemble",))
    assert_near(measured, "escape_time", 1 / plain.rates[0].sum(1).numpy())


def test_the_error_of_a_time_covers_how_often_walkers_are_looked_at(typed):
    """At this noise they pass through the cores, and `simulate`, which looks less often, sees fewer visits."""
    names = ["x", *(f"y{i}" for i in range(5))]
    text = ["[variables]", *(f"{name} = [-2, 2]" for name in names), "[drift]", "x = 'x - x^3'"]
    land = ts.landscape(typed("\n".join(text + [f"{name} = '-{name}'" for name in names[1:]])))
    measured, plain = ts.measure(land, 2, interpretation="ito"), ts.simulate(land, 2, interpretation="ito", walkers=500)
    gap = 1 / plain.rates[0].sum(1) - measured.escape_time[0]
    assert (gap > 0.05 * measured.escape_time[0]).all() and (gap < 2 * measured.escape_time_error[0]).all()
    assert measured.complete and "fleeting" in measured.notes[-1]


def test_one_state_is_never_left():
    measured = ts.measure(ts.Model(lambda x: -x, [(-2, 2)]), 0.1)
    assert measured.complete and (measured.escape_time.item(), measured.occupancy.item()) == (np.inf, 1)
    assert (measured.weights[0] @ measured.samples[0].square()).item() == pytest.approx(0.1, rel=0.05)


def test_work_is_counted_so_the_cores_change_nothing_and_it_goes_to_what_it_can_finish(well):
    land, threads, found = ts.landscape(well), torch.get_num_threads(), []
    for cores in 1, 3:
        torch.set_num_threads(cores)
        found.append(ts.measure(land, [0.001, 0.02], work=1))
        assert torch.get_num_threads() == cores
    torch.set_num_threads(threads)
    assert torch.equal(found[0].samples[1], found[1].samples[1]) and torch.equal(found[0].rates[1], found[1].rates[1])
    assert found[0].occupancy[1].isfinite().all() and found[0].weights[0].isnan().all()
    assert "at eps = 0.001, the escape from a1, a2 was not measured: its steps would" in found[0].problems[0].lower()


def test_walkers_below_a_range_that_starts_at_zero_are_counted(typed):
    """The steady state is normal, with its mean one standard deviation above zero."""
    text = "[variables]\nx = [0, 3]\ny = [-3, 3]\n[drift]\nx = '1 - x'\ny = '-y'"
    (note,) = ts.measure(typed(text), 1, interpretation="ito").notes
    assert "in x, where" in note and "16% at eps = 1." in note and "nonnegative = true" in note
    assert not ts.measure(typed(text.replace("-3, 3", "0, 3").replace("[v", "nonnegative = true\n[v")), 1).notes


@pytest.mark.parametrize(
    ("options", "reason"), [({"eps": 0.02, "time_limit": 0}, "time ran out"), ({"eps": 1e-4}, "300 times")]
)
def test_what_was_not_measured_is_nan_and_says_why(well, options, reason):
    measured = ts.measure(ts.landscape(well), **options)
    assert measured.escape_time.isnan().all() and measured.occupancy.isnan().all() and reason in measured.problems[0]


def test_a_model_too_stiff_to_simulate_says_so_at_once(typed):
    model = typed("[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\nx = 'x - x^3'\ny = '-1e8*y'")
    measured = ts.measure(ts.landscape(model), 0.05, interpretation="ito")
    assert measured.escape_time.isnan().all() and "would take about" in measured.problems[0]


@pytest.mark.parametrize("options", [{"error": 10}, {"error": 0}, {"eps": -1}, {"interpretation": "itto"}])
def test_bad_arguments_are_refused(well, options):
    with pytest.raises(ts.InputError, match=next(iter(options))):
        ts.measure(well, **options)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_resampling_keeps_every_walkers_expected_weight(seed):
    generator, replicas = torch.Generator().manual_seed(seed), 4000
    place = torch.randint(3, (9,), generator=generator)
    weight = torch.rand(9, generator=generator, dtype=torch.float64).add(0.2) * 1e-4**place
    resample = Resampler(torch.tensor([4, 2, 0.5], dtype=torch.float64), replicas, generator)
    parents, after = resample(torch.arange(9 * replicas) // 9, place.repeat(replicas), weight.repeat(replicas))
    torch.testing.assert_close(torch.bincount(parents % 9, after, 9) / replicas, weight, rtol=0.2, atol=0)
