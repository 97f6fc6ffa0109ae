"""The flux and the entropy production, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import torchscape as ts

PLANE = "[variables]\nx = [-3, 3]\ny = [-3, 3]\n"


def flux_of(model, eps, interpretation="ito"):
    land = ts.landscape(model)
    return ts.steady_flux(land, ts.measure(land, eps, interpretation=interpretation, error=0.2, work=1))


def assert_agrees(flux, exact, precision):
    (rate,), (error,) = flux.entropy_production, flux.entropy_production_error
    assert abs(rate - exact) < 4 * error < precision


def assert_points_the_same_way(field, exact):
    found, true = field.value[field.resolved], exact[field.resolved]
    cosines = (found * true).sum(1) / np.linalg.norm(found, axis=1) / np.linalg.norm(true, axis=1)
    assert len(found) > 60 and np.quantile(cosines, 0.05) > 0.85
    assert (found * true).sum() / (true * true).sum() == pytest.approx(1, abs=0.15)


def test_a_linear_system_with_correlated_noise(typed):
    equations = "[drift]\nx = '-x + 2*y'\ny = '-1.5*x - 0.7*y'\n[diffusion]\ny = '0.5'\n'x,y' = '0.3'"
    flux, drift = flux_of(typed(PLANE + equations), 0.1), np.array([[-1, 2], [-1.5, -0.7]])
    noise = 0.1 * np.array([[1, 0.3], [0.3, 0.5]])
    covariance = solve_continuous_lyapunov(drift, -2 * noise)
    turning = drift + noise @ np.linalg.inv(covariance)  # J = p * turning @ x
    assert_agrees(flux, np.trace(turning.T @ np.linalg.solve(noise, turning) @ covariance), 0.02)
    field = flux.field(cells=32)
    x = np.stack(np.meshgrid(*field.places, indexing="ij"), -1)
    density = np.exp(-(x @ np.linalg.inv(covariance) * x).sum(-1) / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))
    assert_points_the_same_way(field, density[..., None] * x @ turning.T)


def test_a_ring_that_turns_faster_outside(typed):
    flux = flux_of(
        typed(PLANE + "[definitions]\ns = 'x^2 + y^2'\n[drift]\nx = 'x - x*s - 2*y*s'\ny = 'y - y*s + 2*x*s'"), 0.2
    )
    r = np.linspace(0, 4, 4001)
    assert_agrees(flux, np.average(4 * r**6, weights=r * np.exp((r**2 / 2 - r**4 / 4) / 0.2)) / 0.2, 0.3)


def test_noise_that_depends_on_the_state_on_logarithmic_axes(typed):
    """The logarithms of x and y turn at the rate 2 and decay at the rate 1. The rate is the same in any coordinates."""
    drift = "[drift]\nx = 'x*(0.3 - log(x) - 2*log(y))'\ny = 'y*(0.3 - log(y) + 2*log(x))'\n"
    box = "nonnegative = true\n[variables]\nx = [0.1, 6]\ny = [0.1, 6]\n"
    flux = flux_of(typed(box + drift + "[diffusion]\nx = 'x^2'\ny = 'y^2'"), 0.3)
    assert_agrees(flux, 8, 1)
    field = flux.field(ranges=[(0.2, 5)] * 2, log=(True, True))
    u, v = np.log(np.meshgrid(*field.places, indexing="ij"))
    density = np.exp(-(u * u + v * v) / 0.6) / (0.6 * np.pi)
    exact = density[..., None] * np.stack([-2 * v / np.exp(v), 2 * u / np.exp(u)], -1)
    assert_points_the_same_way(field, exact)


def test_detailed_balance_against_a_wall_has_no_flux(typed):
    model = typed(
        "nonnegative = true\n[variables]\nx = [0, 3]\ny = [0, 3]\n[drift]\nx = '0.3 - x + y/4'\ny = '0.3 - y + x/4'"
    )
    flux = flux_of(model, 0.2)
    assert_agrees(flux, 0, 0.02)
    assert flux.field().resolved.mean() < 0.02


def test_a_direction_without_noise_is_named(typed):
    flux = flux_of(typed(PLANE + "[drift]\nx = 'y'\ny = '-x - y'\n[diffusion]\nx = '0'"), 0.1)
    assert flux.entropy_production.isnan().all() and "no noise" in flux.notes[0] and flux.field().resolved.any()
