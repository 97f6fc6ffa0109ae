"""Limit cycles as states, and attractors that are neither points nor cycles."""

import math

import pytest
import torch

import torchscape as ts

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


@pytest.mark.parametrize(("text", "said"), [(LORENZ, "chaotic"), (NESTED, "unstable cycle")], ids=["Lorenz", "nested"])
def test_what_cannot_be_a_whole_landscape_is_said_plainly(typed, text, said):
    land = ts.landscape(typed(text))
    assert not land.complete and said in land.problems[0]
