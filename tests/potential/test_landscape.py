"""Potentials, occupancies and rates against closed forms and quadrature."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid

import torchscape as ts

TILTED = "potential = 'x^4/4 - x^2/2 + x/20'\n[variables]\nx = [-2, 2]\n[diffusion]\nx = '1 + x/3 + x^2/2'\n"


def scattered(model, count):
    shares = torch.rand((count, model.size), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return torch.lerp(model.bounds[:, 0], model.bounds[:, 1], shares)


def test_the_potential_anywhere_is_the_declared_one_which_the_solver_never_reads():
    model = ts.load("multiplicative")
    model = model.replaced(equations=dataclasses.replace(model.equations, potential=None, curl=None))
    land, points = ts.landscape(model), scattered(model, 200)

    def phi(points):
        x, y = points.T
        return x**4 / 4 - x**2 / 2 + x / 10 + (y - x / 2) ** 2 / 2

    lowest = phi(torch.stack([state.x for state in land.states])).min()
    torch.testing.assert_close(land.potential(points), phi(points) - lowest, rtol=1e-4, atol=1e-5)


def test_the_potential_is_the_least_over_all_attractors_although_few_are_tried(typed):
    model = typed("""
        [variables]
        x = [0, 2.5]
        y = [0, 2.5]
        [drift]
        x = "1.05*activation(x, 0.5, 4) + inhibition(y, 0.5, 4) - x"
        y = "2*(activation(y, 0.5, 4) + inhibition(x, 0.5, 4) - y)"
        """)
    land, points = ts.landscape(model), scattered(model, 100)
    each = torch.stack([state.potential + ts.least_action(model, state.x, points).action for state in land.states])
    assert len(each) == 3
    torch.testing.assert_close(land.potential(points), each.amin(0), rtol=2e-4, atol=1e-6)


def test_far_points_of_a_fast_rotating_flow_are_right_or_marked():
    land = ts.landscape(ts.load("tang_fig1"))
    points = 1.3 * scattered(land.model, 60)
    x, y = (points - 1).T
    found = land.potential_field(points)
    assert found.converged.double().mean() > 0.9
    assert ((found.value - (x**2 - 1) ** 2 / 4 - y**2 / 2).abs() <= 3 * found.error)[found.converged].all()


@pytest.mark.parametrize("interpretation", ["a-type", "ito"])
def test_rates_match_the_exact_first_passage_time(typed, interpretation):
    land, eps = ts.landscape(typed(TILTED)), 0.004
    x = np.linspace(-2, land.states[1].x.item(), 200_001)
    phi, diffusion = x**4 / 4 - x**2 / 2 + x / 20, 1 + x / 3 + x**2 / 2
    density = np.exp(-phi / eps) / (diffusion if interpretation == "ito" else 1)
    slope = cumulative_trapezoid(density, x, initial=0) / (eps * diffusion * density)
    waiting = np.trapezoid(slope[x > land.states[0].x.item()], x[x > land.states[0].x.item()])
    assert land.rates(eps, interpretation)[0, 0, 1].item() * waiting == pytest.approx(1, rel=0.015)


def test_occupancy_matches_the_integral_over_each_basin(typed):
    land, x = ts.landscape(typed(TILTED)), np.linspace(-2, 2, 40_001)
    density = np.exp(-(x**4 / 4 - x**2 / 2 + x / 20) / 0.01)
    saddle = land.skeleton.points.x[2].item()
    assert land.occupancy([0.01])[0, 1].item() == pytest.approx(density[x > saddle].sum() / density.sum(), rel=0.01)


def test_a_saddle_whose_eigenvalues_cancel_still_has_its_rate():
    """At beta = 1 the drift is a gradient, with Hessians diag(2, 2) and diag(-1, 1)."""
    land = ts.landscape(ts.load("maier_stein", {"beta": 1}))
    for interpretation in ("a-type", "ito"):
        assert land.rates(0.05, interpretation)[0, 0, 1].item() == pytest.approx(math.exp(-5) / math.pi, rel=0.01)


@pytest.mark.parametrize(("rotation", "stiffness"), [(5, 1), (1, 1000)])
def test_the_ito_correction_matches_its_closed_form_on_rotating_and_stiff_flows(rotation, stiffness):
    """With D = 1, F = -div(Q grad phi), which needs no Hessian."""
    for barrier in ts.landscape(ts.load("swirl", {"rotation": rotation, "stiffness": stiffness})).barriers:
        (x, y), (px, py) = barrier.path.x.T, barrier.path.momentum.T
        exact = rotation * barrier.path.weight @ ((y / 2 + 1 / 3) * py - x / 2 * px)
        assert barrier.log_ito_prefactor - barrier.log_prefactor == pytest.approx(exact.item(), abs=0.01)


@pytest.mark.parametrize(("beta", "routes"), [(2, 1), (10, 2)])
def test_mirror_routes_are_counted(beta, routes):
    assert [barrier.routes for barrier in ts.landscape(ts.load("maier_stein", {"beta": beta})).barriers] == [routes] * 2


def test_a_barrier_is_relayed_where_the_way_round_is_cheaper(typed):
    """The barrier of y is high unless x is off, so the cheapest way is to flip x, then y, then x again."""
    land = ts.landscape(
        typed("[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\nx = 'x - x^3'\ny = '(y - y^3)*(6 + 5*tanh(3*x))'")
    )
    relayed = [barrier for barrier in land.barriers if barrier.status == "relayed"]
    assert land.complete and len(relayed) == 2 and all(barrier.via for barrier in relayed)
    easy = min(barrier.action for barrier in land.barriers if barrier.action > 0.251)
    assert [barrier.action for barrier in relayed] == pytest.approx([0.25 + easy + 0.25] * 2, rel=1e-4)


def test_an_unconverged_barrier_makes_the_landscape_incomplete():
    land = ts.landscape(ts.load("swirl", {"rotation": 20}), max_elements=16, tolerance=1e-8)
    assert not land.complete and "unconverged" in land.problems[0]
    with pytest.warns(RuntimeWarning, match="no path converged"):
        assert land.potential([[0.5, 1.0]]).isnan().all()


def test_the_potential_just_beside_a_cycle_is_known_although_it_is_lost_in_rounding(typed):
    land = ts.landscape(
        typed(
            "[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\nx = 'x*(1 - x^2 - y^2) - y'\ny = 'y*(1 - x^2 - y^2) + x'"
        )
    )
    offsets = [0, 3e-6, 1e-5]
    assert land.potential([[1 + d, 0] for d in offsets]).tolist() == pytest.approx([d * d for d in offsets], abs=1e-8)
