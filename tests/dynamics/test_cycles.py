"""Limit cycles as states, and attractors that are neither points nor cycles."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp

import torchscape as ts
from torchscape.dynamics.survey import survey
from torchscape.kernels.select import field_for

PLANE = "[variables]\nx = [-2, 2]\ny = [-2, 2]\n[definitions]\nr2 = 'x^2 + y^2'\n[drift]\n"
RING = PLANE + "x = 'y + x*(1 - r2)'\ny = '-x + y*(1 - r2)'"
NESTED = PLANE + "x = 'y - x*(r2 - 0.5)*(r2 - 2)'\ny = '-x - y*(r2 - 0.5)*(r2 - 2)'"
LORENZ = """
    [variables]
    x = [-25, 25]
    y = [-30, 30]
    z = [0, 55]
    [drift]
    x = "10*(y - x)"
    y = "x*(28 - z) - y"
    z = "x*y - 8*z/3"
"""


def test_the_ring_has_its_period_multipliers_and_potential(typed):
    land = ts.landscape(typed(RING))
    (cycle,) = land.skeleton.cycles
    assert land.complete and cycle.period == pytest.approx(2 * math.pi, rel=1e-7)
    assert cycle.multipliers.abs().tolist() == pytest.approx([1, math.exp(-4 * math.pi)], rel=1e-3)
    r = torch.linspace(0.2, 1.6, 29, dtype=torch.float64)
    phi = land.potential(torch.stack([r * (9 * r).cos(), r * (9 * r).sin()], 1))
    torch.testing.assert_close(phi, (r**2 - 1) ** 2 / 4, rtol=0, atol=1e-3)
    assert land.potential(cycle.x[::20]).abs().max() < 1e-6


def test_the_period_of_van_der_pol(typed):
    land = ts.landscape(typed("[variables]\nx = [-3, 3]\ny = [-4, 4]\n[drift]\nx = 'y'\ny = '(1 - x^2)*y - x'"))
    assert [cycle.period for cycle in land.skeleton.cycles] == pytest.approx([6.6632868593], rel=1e-6)


def test_barriers_between_a_cycle_and_a_point():
    land = ts.landscape(ts.load("cycle_and_point"))
    points = land.skeleton.points
    x = points.x[:, 0]
    phi = dict(zip(points.ids, ((x**4 - 2 * x**2 + 0.4 * x + 1) ** 2 / 2).tolist(), strict=True)) | {"C1": 0}
    assert {b.source: b.action for b in land.barriers} == pytest.approx(
        {state: phi["S1"] - phi[state] for state in ("A1", "C1")}, rel=1e-4
    )
    assert land.rates(0.05)[0, 1, 0].isnan() and any("no prefactor" in note for note in land.notes)


def skeleton_of(model):
    return survey(field_for(model, torch.device("cpu")))


def test_chaos_is_said_plainly(typed):
    land = ts.landscape(typed(LORENZ))
    assert not land.complete and "chaotic" in land.problems[0]


def test_a_stiff_relaxation_oscillator_has_the_period_of_dorodnitsyn(typed):
    model = typed("[variables]\nx = [-3, 3]\ny = [-1, 1]\n[drift]\nx = '1000*(x - x^3/3 - y)'\ny = 'x/1000'")
    period = (3 - 2 * math.log(2)) * 1000 + 7.0143 / 10 - 2 / 3 * math.log(1000) / 1000 - 1.3246e-3
    assert [cycle.period for cycle in skeleton_of(model).cycles] == pytest.approx([period], rel=1e-6)


@pytest.mark.parametrize("m", [-0.05, -0.2, -0.249])
def test_a_subcritical_hopf_point_has_a_stable_cycle_and_an_unstable_one_as_its_gate(typed, m):
    growth = f"({m} + r2 - r2^2)"
    skeleton = skeleton_of(typed(PLANE + f"x = 'x*{growth} - 3*y'\ny = 'y*{growth} + 3*x'"))
    (stable,), (gate,) = skeleton.cycles, skeleton.unstable_cycles
    for cycle, sign in ((stable, 1), (gate, -1)):
        r2 = (1 + sign * math.sqrt(1 + 4 * m)) / 2
        assert cycle.x.square().sum(1).tolist() == pytest.approx([r2] * len(cycle.x), rel=1e-5)
        multiplier = math.exp(2 * r2 * (1 - 2 * r2) * 2 * math.pi / 3)
        assert sorted(cycle.multipliers.abs().tolist()) == pytest.approx(sorted([1, multiplier]), rel=1e-4)
    assert {(b.saddle, b.attractor) for b in skeleton.branches} == {("G1", "A1"), ("G1", "C1")}
    assert not skeleton.problems


def test_an_unstable_cycle_whose_multiplier_no_single_lap_could_span(typed):
    skeleton = skeleton_of(typed(NESTED.replace("*(r2 - 0.5)", "*2.5*(r2 - 0.5)")))
    assert skeleton.unstable_cycles[0].multipliers[0].abs().log() == pytest.approx(7.5 * math.pi, rel=1e-4)


def test_the_gates_of_the_lorenz_system_are_its_two_simplest_cycles(typed):
    skeleton = skeleton_of(typed(LORENZ.replace("28", "15")))
    left, right = skeleton.unstable_cycles
    assert left.period == pytest.approx(right.period) and (left.x[:, 0] < 0).all() and (right.x[:, 0] > 0).all()
    lap = solve_ivp(
        lambda _, v: [10 * (v[1] - v[0]), v[0] * (15 - v[2]) - v[1], v[0] * v[1] - 8 * v[2] / 3],
        (0, right.period),
        right.x[0].tolist(),
        rtol=1e-11,
        atol=1e-11,
    )
    assert lap.y[:, -1] == pytest.approx(right.x[0].tolist(), rel=1e-4)
