"""Jumps, singular noise, angles, cycles as gates and the edge of the domain, against exact answers."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import brentq

import torchscape as ts
from torchscape.action.boundaries import extinct
from torchscape.kernels.select import field_for


def assert_exact(barriers, values):
    for barrier, exact in zip(barriers, values, strict=True):
        assert barrier.status == "converged" and abs(barrier.action - exact) <= max(barrier.error, 1e-7 * exact)


def test_bursts_follow_the_master_equation_and_langevin_says_that_it_does_not():
    def momentum(x):
        burst = (0.1 + 2.2 * x**4 / (1 + x**4)) / 10
        return brentq(lambda p: (burst * math.expm1(10 * p) + x * math.expm1(-p)) / p, -5, 3)

    land = ts.landscape(ts.load("burst_gene", noise="jumps"))
    low, high, gate = land.skeleton.points.x[:, 0].tolist()
    assert_exact(land.barriers, [quad(momentum, state, gate)[0] for state in (low, high)])
    assert any("--noise jumps" in note for note in ts.landscape(ts.load("burst_gene")).notes)


def test_jumps_in_two_species_give_the_poisson_potential(typed):
    """A network of first-order reactions is Poisson in its steady state, although it is not in detailed balance."""
    model = typed("""
        [variables]
        A = [0, 6]
        B = [0, 6]
        [reactions]
        "-> A" = "2"
        "A -> B" = "A"
        "B ->" = "2*B"
        [run]
        noise = "jumps"
        """)
    x, mean = torch.tensor([[4, 0.3], [0.5, 2.5]], dtype=torch.float64), torch.tensor([2.0, 1.0])
    torch.testing.assert_close(
        ts.landscape(model).potential(x), (x * (x / mean).log() - x + mean).sum(1), rtol=1e-4, atol=0
    )


@pytest.mark.parametrize(("noise", "exact"), [("jumps", math.log(2) - 0.5), ("reactions", 1 - 2 * math.log(1.5))])
def test_an_epidemic_dies_out(noise, exact):
    land = ts.landscape(ts.load("sis", noise=noise))
    assert land.complete and land.barriers[0].log_prefactor is None
    assert_exact(land.barriers, [exact])


def test_nothing_leaves_an_absorbing_state(typed):
    land = ts.landscape(typed('[variables]\nX = [0, 5]\n[reactions]\n"X ->" = "3*X + X^3"\n"2 X -> 3 X" = "4*X^2"'))
    assert [barrier.blocked for barrier in land.barriers] == [True, False]
    assert land.occupancy([0.1]).tolist() == [[1, 0]] and land.rates([0.1])[0, 0, 1] == 0 < land.rates([0.1])[0, 1, 0]


@pytest.mark.parametrize(("birth", "gone"), [("1/(1 + Y^14)", False), ("X/(1 + Y^14)", True)])
def test_a_gene_that_is_only_repressed_is_not_extinct(typed, birth, gone):
    reactions = f'"-> X" = "{birth}"\n"X ->" = "X"\n"-> Y" = "10"\n"Y ->" = "Y"'
    field = field_for(typed(f"[variables]\nX = [0, 2]\nY = [0, 12]\n[reactions]\n{reactions}"), torch.device("cpu"))
    assert extinct(field, field.low.new_tensor([1e-14, 10])).tolist() == [gone, False]


def test_noise_in_the_force_alone_gives_the_energy_and_kramers_rate():
    land = ts.landscape(ts.load("duffing"))
    assert_exact(land.barriers, [0.25, 0.25])
    kramers = (math.sqrt(1 + 0.25**2) - 0.25) * math.sqrt(2) / (2 * math.pi) * math.exp(-5)
    for interpretation in ("a-type", "ito"):
        assert land.rates(0.05, interpretation)[0, 0, 1] == pytest.approx(kramers, rel=0.02)


def test_a_gate_that_the_noise_cannot_reach_is_named():
    model = ts.Model(lambda z: torch.stack([z[..., 0] - z[..., 0] ** 3, -z[..., 1]], -1), [(-2, 2)] * 2, [0, 1])
    found = ts.least_action(model, [-1, 0], [0, 0])
    assert found.status == ["unconverged"] and found.action.isnan().all() and "cannot reach" in found.reason[0]


def test_a_pendulum_leaves_its_rest_and_its_rotation():
    land = ts.landscape(ts.load("pendulum"))
    assert land.complete and [barrier.source for barrier in land.barriers] == ["A1", "C1"]
    assert_exact(land.barriers[:1], [math.sqrt(3) - math.pi / 3])


def test_an_angle_is_reached_the_cheaper_way_round():
    model = ts.Model(lambda x: -x.sin(), [(0, 2 * math.pi)], variables=["a"], periodic=["a"])
    land = ts.landscape(model)
    assert [(b.source, b.target) for b in land.barriers] == [("A1", "A1")] * 2
    assert_exact(land.barriers, [2, 2])
    assert land.potential([[1], [5]]).tolist() == pytest.approx([1 - math.cos(1), 1 - math.cos(5)], rel=1e-4)


def test_an_unstable_cycle_is_a_gate():
    land = ts.landscape(ts.load("hopf_gate"))
    assert {barrier.saddle for barrier in land.barriers} == {"G1"}
    assert_exact(sorted(land.barriers, key=lambda barrier: barrier.source), [11 / 48, 9 / 16])


def test_a_cycle_that_repels_weakly_is_reached_in_many_turns(typed):
    """The rotation, although it depends on the radius, is across the gradient: phi is the integral of -r'."""
    model = typed("""
        [variables]
        x = [-2.5, 2.5]
        y = [-2.5, 2.5]
        [definitions]
        h = "-0.01*(x^2 + y^2 - 1)*(x^2 + y^2 - 4)/4"
        turn = "1 + (x^2 + y^2)/10"
        [drift]
        x = "h*x - turn*y"
        y = "h*y + turn*x"
    """)
    assert_exact(sorted(ts.landscape(model).barriers, key=lambda b: b.source), [0.01 * 11 / 48, 0.01 * 9 / 16])


@pytest.mark.parametrize(("noise", "exact"), [("reactions", None), ("jumps", math.log(2) - 0.5)])
def test_variables_that_only_follow_do_not_change_a_barrier(typed, noise, exact):
    """An epidemic, with the recovered counted by the same events that end infections."""
    model = typed(f"""
        [variables]
        I = [0, 1]
        R = [0, 1]
        [reactions]
        "I -> 2 I" = "2*I*(1 - I)"
        "I -> R" = "I"
        "R ->" = "3*R"
        [run]
        noise = "{noise}"
    """)
    (barrier,) = ts.landscape(model).barriers
    exact = exact or quad(lambda i: 2 * (1 - 2 * i) / (3 - 2 * i), 0, 0.5)[0]
    assert barrier.status == "converged" and abs(barrier.action - exact) <= max(barrier.error, 1e-7)
    # The whole path has that action only if the follower moves as the shared events make it.
    path = barrier.path
    inner = (path.x[:, 0] > 0.05) & (path.x[:, 0] < 0.45)
    (infected, recovered), push = path.x[inner].T, -path.momentum[inner, 0]
    rate = infected * (push.exp() if noise == "jumps" else 1 + push) - 3 * recovered
    slope = torch.gradient(path.x[inner, 1], spacing=(path.t[inner],))[0]
    torch.testing.assert_close(slope[1:-1], rate[1:-1], atol=2e-3, rtol=0)


def test_a_concentration_is_not_pushed_below_zero():
    """A negative y would lift x cheaply. Held at zero it does nothing, and x is pushed alone."""

    def drift(z):
        return torch.stack([-z[..., 0] - 4 * z[..., 1], -z[..., 1]], -1)

    free, kept = (ts.Model(drift, [(0, 2)] * 2, nonnegative=flag) for flag in (False, True))
    assert ts.least_action(free, [0, 0], [1, 0]).action < 0.2
    found = ts.least_action(kept, [0, 0], [1, 0], tolerance=1e-3)
    assert found.status == ["converged"] and abs(found.action - 0.5) <= found.error
    assert found.paths[0].x.min() > -1e-3


def test_a_species_at_its_logistic_capacity_falls_silent_without_dying_out(shared):
    """The value is from three separate runs with constant leaks."""
    (barrier,) = ts.landscape(ts.load(shared / "sbml" / "BIOMD0000000759_denbreems2015_macrophages.xml")).barriers
    assert barrier.status == "converged" and barrier.action == pytest.approx(195427.57, rel=1e-5)
