"""Chances and actions against the backward equation, the master equation and closed forms."""

import math

import numpy as np
import pytest
import torch
from exact_fates import backward_chance, chain_chance
from scipy.stats import norm

import torchscape as ts

# Linear about its gate at zero, so that Gaussians give the answers for starts near that.
WEDGE = '[parameters]\nh = 0\n[variables]\nx = [-12, 12]\n[drift]\nx = "h + min(max(x, -10 - x), 10 - x)"\n'


def unit(x, t):
    return 1 + 0 * x


def agrees(found, exact, e=0, fate=0):
    error = found.probability_error[e, fate].item()
    return abs(found.probability[e, fate].item() - exact) < 3.5 * error < 3.5 * 0.125 * exact


def test_a_ramp_tips_at_any_noise(typed):
    model = typed(
        '[variables]\nx = [-2.5, 4.5]\n[definitions]\nu = "x - 1 - tanh(0.2*(t - 15))"\n[drift]\nx = "u - u^3"'
    )
    found = ts.fates(model, [1], 30, [0.02, 0.005])
    # From the backward equation, and a direct minimum of the action.
    assert agrees(found, 0.00713) and agrees(found, 3.40e-9, 1) and found.complete
    assert [methods[0] for methods in found.methods] == ["walkers", "splitting"]
    assert found.action.tolist() == pytest.approx([0.092320, 0], rel=1e-3) and 14 < found.paths[0].moment < 16
    assert found.probability.sum(1).tolist() == pytest.approx([1, 1])
    assert found.shares[0, 0].tolist() == [1, 0] and found.shares[0, -1, 1] > 0.98


def test_noise_that_depends_on_the_state_under_a_pulse(typed):
    model = typed(
        '[parameters]\nh = 0\n[variables]\nx = [-2, 2]\n[drift]\nx = "x - x^3 + h"\n[diffusion]\nx = "0.3 + x^2"'
    )
    found = ts.fates(model, "A2", 6, 0.012, schedule={"h": "-0.2*step(t - 1)*step(4 - t)"})
    f, d = (lambda x, t: x - x**3 - 0.2 * (1 < t < 4)), (lambda x, t: 0.3 + x * x)
    assert agrees(found, backward_chance(f, d, 0.012, 1, 0, (-1.6, 1.6), [0, 1, 4, 6], 600))


def test_periodic_forcing_counts_every_period(well):
    found = ts.fates(well, [1], 19, 0.008, schedule={"c": "0.25*sin(t)*step(6*pi - t)"})
    exact = backward_chance(
        lambda x, t: x - x**3 + 0.25 * np.sin(min(t, 6 * np.pi)), unit, 0.008, 1, 0, (-1.6, 1.6), [0, 19], 800
    )
    assert agrees(found, exact)


def test_exact_jumps_follow_the_master_equation():
    eps = 1 / 60.25
    x = eps * np.arange(420)
    births, deaths = (
        (lambda x, t: (8 - 2 * (t > 0.25) * (t < 1) + 7 * x * x) / eps),
        (lambda x, t: (14 * x + x**3) / eps),
    )
    exact = chain_chance(births, deaths, x, x > 2, [0, 0.25, 1, 1.25], 400)[60]
    schedule = {"k0": ([0, 0.25, 0.25, 1, 1, 1.25], [8, 8, 6, 6, 8, 8])}
    assert agrees(ts.fates(ts.load("schloegl", noise="jumps"), "A1", 1.25, eps, schedule=schedule), exact, fate=1)


def test_a_pulse_far_shorter_than_a_step_is_met_and_gradients_are_right(typed):
    model, kick = typed(WEDGE), torch.tensor([0, 0, -100.0, -100, 0, 0], dtype=torch.float64, requires_grad=True)
    # Discounted to time 0, x ends at 0.3 - 0.1 * share on average, with the variance eps * spread.
    share, spread, eps = math.exp(-0.5005), 1 - math.exp(-4), 0.04
    mean = 0.3 - 0.1 * share
    found = ts.fates(model, [0.3], 2, eps, schedule={"h": ([0, 0.5, 0.5, 0.501, 0.501, 2], kick)}, error=0.02)
    z = mean / math.sqrt(eps * spread)
    assert agrees(found, norm.sf(z)) and found.action[0].item() == pytest.approx(mean**2 / (2 * spread), rel=1e-3)
    # What each value adds to that mean. The last also moves the gate.
    reach = np.array([0.5 + math.exp(-0.5) - 1, 0, 5e-4 * share, 5e-4 * share, 0, 0]) * [2, 0, 1, 1, 0, 0]
    reach[1], reach[5] = 1 - math.exp(-0.5) - reach[0], (math.exp(-0.501) - math.exp(-2)) / 1.499
    reach[4] = math.exp(-0.501) - reach[5]
    assert torch.autograd.grad(found.action[0], kick)[0].tolist() == pytest.approx(mean / spread * reach, rel=0.01)
    slopes = torch.autograd.grad(found.probability[0, 0], kick)[0].numpy()
    assert slopes[[0, 1, 4, 5]] == pytest.approx((-norm.pdf(z) * z / mean * reach)[[0, 1, 4, 5]], rel=0.1)
    formula = ts.fates(model, [0.3], 2, eps, schedule={"h": "-1e5*step(t - 0.5005)*step(0.500501 - t)"})
    assert formula.action[0].item() == pytest.approx(mean**2 / (2 * spread), rel=1e-3)


def test_a_scheduled_exponent_is_not_frozen(typed):
    model = typed(WEDGE.replace("h + ", "0.5^h - 1 + "))
    found = ts.fates(model, [0.3], 2, 0.04, schedule={"h": ([0, 1, 1, 2], [1, 1, 0, 0])})
    assert agrees(found, norm.sf((0.3 - 0.5 * (1 - math.exp(-1))) / math.sqrt(0.04 * (1 - math.exp(-4)))))


def test_a_cloud_of_starts(typed):
    found = ts.fates(typed(WEDGE), [[-0.1], [0.2], [0.3]], 2, 0.01)
    assert agrees(found, norm.sf(np.array([-0.1, 0.2, 0.3]) / math.sqrt(0.01 * (1 - math.exp(-4)))).mean())
    assert found.action.tolist() == [0, 0]


def test_a_well_hidden_among_many_variables():
    axis = torch.nn.functional.normalize(torch.arange(1.0, 13, dtype=torch.float64), dim=0)
    model = ts.Model(lambda x: (2 * (x @ axis) - (x @ axis) ** 3)[..., None] * axis - x, [(-2, 2)] * 12)
    found = ts.fates(model, axis, 4, 0.02)
    assert agrees(found, backward_chance(lambda x, t: x - x**3, unit, 0.02, 1, 0, (-1.7, 1.7), [0, 4], 600))


def test_a_cycle_is_a_fate_and_a_cycle_its_gate(typed):
    model = typed(
        '[variables]\nx = [-2, 2]\ny = [-2, 2]\n[definitions]\ns = "x^2 + y^2"\ng = "-(s - 1)*(s - 2)/2"\n'
        '[drift]\nx = "g*x - y"\ny = "g*y + x"'
    )
    found = ts.fates(model, [0, 0], 10, 0.02)
    assert found.landscape.states[1].kind == "cycle" and found.action[1].item() == pytest.approx(5 / 24, rel=2e-3)
    # The radius is a diffusion of its own. It starts at zero, where its drift is singular, so a little beside that.
    exact = backward_chance(
        lambda r, t: 0.02 / r - r * (r * r - 1) * (r * r - 2) / 2,
        unit,
        0.02,
        0.02,
        1,
        (0.01, 1.8),
        [0, 10],
        600,
        above=True,
    )
    assert agrees(found, exact, fate=1)


def test_code_that_is_not_traced_gives_what_equations_do(well):
    times, values = [0, 1, 2], [0, -0.8, 0]
    model = ts.Model.from_ode(
        lambda t, y: y - y**3 + float(np.interp(float(t), times, values)) * torch.ones_like(y), [(-2, 2)]
    )
    found, expected = ts.fates(model, [1], 2, 0.1), ts.fates(well, [1], 2, 0.1, schedule={"c": (times, values)})
    assert model.equations is None and found.action.tolist() == pytest.approx(expected.action.tolist(), rel=1e-3)
    assert agrees(
        found,
        backward_chance(lambda x, t: x - x**3 + np.interp(t, times, values), unit, 0.1, 1, 0, (-2, 2), [0, 2], 300),
    )


def test_plain_torch_kernels_give_the_same_action(typed, monkeypatch):
    monkeypatch.setenv("TORCHSCAPE_KERNELS", "torch")
    found = ts.fates(typed(WEDGE), [0.3], 1, 0.1)
    assert found.action[0].item() == pytest.approx(0.09 / (2 - 2 * math.exp(-2)), rel=1e-3)


def test_the_map_and_the_weakest_pulse(typed):
    def exact(dose, duration):
        return norm.sf((0.3 + dose * (1 - np.exp(-duration))) / math.sqrt(0.01 * (1 - math.exp(-4))))

    model, doses, durations = typed(WEDGE), np.array([-1, -0.5, 0.5]), np.array([0, 0.33, 1])
    grid = ts.fates(model, [0.3], 2, 0.01, doses={"h": doses}, durations=durations, error=0.03).map
    gaps = grid.probability[0, ..., 0].numpy() - exact(doses[:, None], durations)
    assert (np.abs(gaps) < 4 * grid.probability_error[0, ..., 0].numpy()).all()
    found = ts.steer_pulse(model, [0.3], "A1", "h", (-2, 2), 1, share=0.8, time=2, eps=0.01)
    assert (
        found.pulse.confirmed and 0.8 < exact(found.pulse.dose, 1) < 0.85 and agrees(found, exact(found.pulse.dose, 1))
    )
    weak = ts.steer_pulse(model, [0.3], "A1", "h", (-0.4, 2), 1, share=0.8, time=2, eps=0.01)
    assert not weak.pulse.confirmed and weak.pulse.dose == -0.4 and "Widen the limits" in weak.problems[0]


def test_what_is_not_measured_says_so(well, typed):
    found = ts.fates(well, [1], 5, 1e-3)
    assert found.methods == [["not sampled", "walkers"]] and "too rare" in found.notes[-1]
    late = ts.fates(ts.landscape(well), [1], 5000, 0.01, time_limit=0.5)
    assert not late.complete
    deaf = typed('[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\nx = "x - x^3"\ny = "-y"\n[diffusion]\nx = 0')
    found = ts.fates(deaf, [1, 0], 3, 0.1)
    assert found.action[0].isnan() and any("No path to A1" in problem for problem in found.problems)


def test_simulate_starts_at_a_named_state():
    runs = ts.simulate(ts.load("toggle"), 1e-4, start="v high", interpretation="ito", walkers=64, time=1, dt=0.01)
    assert runs.final[0].mean(0).tolist() == pytest.approx([0.209, 4.791], abs=0.01)


def test_a_fast_follower_changes_nothing(typed):
    model = typed('[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\nx = "x - x^3"\ny = "200*(x - y)"')
    found = ts.fates(model, [1, 1], 3, 0.025)
    assert agrees(found, backward_chance(lambda x, t: x - x**3, unit, 0.025, 1, 0, (-1.7, 1.7), [0, 3], 600))


def test_a_start_that_the_signal_removes_at_once_is_taken_from_before_it():
    found = ts.fates(ts.load("toggle"), "u high", 12, 0.05, schedule={"a": "5 - 4*step(8 - t)"}, error=0.3)
    assert found.labels[found.probability.argmax()] == "v high" and any("without it" in note for note in found.notes)
