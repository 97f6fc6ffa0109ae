"""Ensembles against exact steady states."""

import numpy as np
import pytest
import torch
from scipy import special

import torchscape as ts

LINE = "[variables]\nx = [-3, 3]\n"


def along_the_wells(runs, level):
    """-eps ln rho along x2 = 1, as (x1, value)."""
    (histogram,) = runs.histograms
    row = (histogram.centres[level, 1] - 1).abs().argmin()
    return histogram.centres[level, 0].numpy(), histogram.potential[level, :, row].numpy()


@pytest.mark.parametrize(("interpretation", "power"), [("a-type", 0), ("stratonovich", 0.5), ("ito", 1)])
def test_each_interpretation_has_its_own_steady_state(typed, interpretation, power):
    """With f = -D phi', the density is exp(-phi / eps) / D^power."""
    model = typed(f"potential = 'x^2/2'\n{LINE}[diffusion]\nx = '1 + tanh(x)/2'")
    runs = ts.simulate(model, [0.3, 1], interpretation=interpretation, walkers=20_000)
    x = np.linspace(-8, 8, 4001)
    for level, eps in enumerate(runs.eps):
        mean = np.average(x, weights=np.exp(-(x**2) / 2 / eps) / (1 + np.tanh(x) / 2) ** power)
        assert runs.mean[level].item() == pytest.approx(mean, abs=0.015)


def test_the_bias_of_the_step_is_measured(typed):
    """Euler's steady variance for f = -x is eps / (1 - dt / 2)."""
    runs = ts.simulate(typed(LINE + "[drift]\nx = '-x'"), 1, walkers=50_000, dt=0.1, time=40)
    assert abs(runs.variance.item() - 1 / 0.95) < 4 * runs.variance_error.item() < 0.01
    assert runs.step_bias.item() == pytest.approx(0.05, abs=0.01)


def test_a_type_keeps_the_barriers_where_ito_loses_a_well():
    """The Ito minimum, at x1 = 0.06 and 0.585 below x1 = 1, is from the Fokker-Planck equation."""
    window = {"x1": (-1.05, 3.05), "x2": (-3.1, 5.1)}
    options = {"walkers": 50_000, "time": 40.0, "bins": 41, "ranges": window}
    # phi is a sum of terms in x1 and in x2, so the marginal of x1 has the same barriers.
    (marginal,) = ts.simulate(ts.load("tang_fig1_drift"), 1, histograms=["x1"], **options).histograms
    assert (marginal.potential[0, 20] - marginal.potential[0, [10, 30]]).tolist() == pytest.approx([0.25] * 2, rel=0.05)
    x, phi = along_the_wells(ts.simulate(ts.load("tang_fig1"), 1, interpretation="ito", **options), 0)
    bottom = np.polynomial.Polynomial.fit(x[abs(x) < 0.55], phi[abs(x) < 0.55], 3)
    lowest = min(bottom.deriv().roots(), key=abs).real
    assert lowest == pytest.approx(0.06, abs=0.03)
    assert np.interp(1, x, phi) - bottom(lowest) == pytest.approx(0.585, abs=0.02)
    assert (np.diff(phi[x > 0.2][::2]) > 0).all()


@pytest.mark.parametrize("interpretation", ["a-type", "ito"])
@pytest.mark.parametrize("name", ["tang_fig1", "multiplicative"])
def test_rates_are_within_a_fifth_of_simulated_ones(name, interpretation):
    land = ts.landscape(ts.load(name))
    barrier = min(land.barriers, key=lambda barrier: barrier.action)
    i, j = ([state.id for state in land.states].index(end) for end in (barrier.source, barrier.target))
    eps = barrier.action / 6
    runs = ts.simulate(land, eps, interpretation=interpretation, walkers=10_000, time=300.0, burn_in=10.0)
    assert runs.rates_error[0, i, j] < 0.05 * runs.rates[0, i, j]
    assert land.rates(eps, interpretation)[0, i, j].item() == pytest.approx(runs.rates[0, i, j].item(), rel=0.2)


def test_walkers_that_blow_up_are_counted(typed):
    with pytest.warns(RuntimeWarning, match="blew up"):
        runs = ts.simulate(typed(LINE + "[drift]\nx = 'x^3 - x'"), 0.2, start=[0], walkers=1000, time=5.0, dt=0.01)
    assert 0 < runs.lost.item() == runs.final.isnan().sum() < 1000 and runs.mean.isfinite().all()


def test_a_pole_stops_walkers_and_a_removable_gap_does_not(typed):
    options = {"start": [0.5], "walkers": 500, "time": 5.0, "dt": 0.01}
    assert not ts.simulate(typed(LINE + "[drift]\nx = '1 - x - x/(1 - exp(-x))'"), 1, **options).lost.any()
    with pytest.warns(RuntimeWarning, match="blew up"):
        runs = ts.simulate(typed(LINE + "[drift]\nx = '0.01/(1 + x) - x'"), 1, **options)
    assert runs.lost > 100 and not (runs.final < -1).any()


def test_concentrations_can_be_kept_above_zero(typed):
    runs = ts.simulate(typed(LINE + "[drift]\nx = '-x'"), 1, start=[1], nonnegative=True, time=20.0, dt=0.005)
    assert (runs.final >= 0).all() and runs.mean.item() == pytest.approx((2 / torch.pi) ** 0.5, abs=0.01)


def test_angles_stay_in_range_and_have_their_steady_state(typed):
    """The density is von Mises, about a state that lies on the seam."""
    model = typed("periodic = ['x']\n[variables]\nx = [0, 6.283185307179586]\n[drift]\nx = '-sin(x)'")
    for same in (model, ts.Model(model.drift, model.bounds, periodic=["x1"])):
        x = ts.simulate(same, 1, start=[0], walkers=8000, time=6.0, dt=0.02).final
        assert x.min() >= 0 and x.max() <= 2 * np.pi + 1e-6
        assert x.cos().mean().item() == pytest.approx(special.i1(1) / special.i0(1), abs=0.02)


def test_noise_in_the_force_alone_gives_equipartition(typed):
    model = typed(LINE + "v = [-3, 3]\n[drift]\nx = 'v'\nv = '-4*x - v'\n[diffusion]\nx = '0'\nv = '1'")
    runs = ts.simulate(model, 0.5, interpretation="ito", start=[0, 0], walkers=4000)
    assert runs.variance[0].tolist() == pytest.approx([0.125, 0.5], rel=0.03)


def test_the_time_limit_keeps_the_statistics_so_far(typed):
    options = {"start": [0], "walkers": 1000, "time": 1e9, "burn_in": 5.0, "dt": 0.01}
    ts.simulate(model := typed(LINE + "[drift]\nx = '-x'"), 1, **options | {"time": 6.0})
    runs = ts.simulate(model, 1, time_limit=1.5, **options)
    assert "time limit" in runs.notes[0] and runs.final.isnan().all() and not runs.lost.any()
    assert runs.variance.item() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": 0}, "eps"),
        ({"interpretation": "itto"}, "Did you mean 'ito'"),
        ({"walkers": 2.5}, "whole number"),
        ({"histograms": ["w"]}, "Unknown variable 'w'"),
        ({"time": 1, "burn_in": 2}, "must be shorter"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.simulate(ts.load("toggle"), **options)
