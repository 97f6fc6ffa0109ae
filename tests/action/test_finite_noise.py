"""The A-type action at finite noise, whose drift is f + eps div(D + Q)."""

import pytest
import torch
from scipy.integrate import quad

import torchscape as ts

LEVELS = [0.0, 0.02, 0.1]
ENDS = [(-0.9, -0.2), (0.9, 0.3)]


@pytest.mark.parametrize("written", ["as equations", "in torch"])
def test_one_dimension_matches_quadrature(typed, written):
    """In one dimension the least action over all durations is the integral of max(0, -drift) / D along the way."""
    model = (
        ts.Model(lambda x: x - x**3, [(-2, 2)], lambda x: 1 + x**2 / 2)
        if written == "in torch"
        else typed("[variables]\nx = [-2, 2]\n[drift]\nx = 'x - x^3'\n[diffusion]\nx = '1 + x^2/2'")
    )
    paths = ts.least_action(model, [[a] for a, _ in ENDS], [[b] for _, b in ENDS], eps=LEVELS)
    exact = [[quad(lambda x, e=e: -(x - x**3 + e * x) / (1 + x * x / 2), *ends)[0] for ends in ENDS] for e in LEVELS]
    assert paths.status == [["converged"] * 2] * 3
    torch.testing.assert_close(paths.action, torch.tensor(exact, dtype=torch.float64), rtol=1e-4, atol=0)


def test_it_tends_to_the_barrier_as_the_noise_vanishes():
    paths = ts.least_action(ts.load("tang_fig1"), [[0, 1], [2, 1]], [1, 1], eps=[0, 1e-3, 1e-2])
    gaps = (paths.action - 0.25).abs()
    assert (gaps[0] < 2.5e-5).all() and (gaps[1] < 0.005).all() and (gaps[1] < gaps[2] / 4).all()


def test_a_constant_curl_need_not_be_declared_and_any_other_must():
    paths = ts.least_action(ts.load("maier_stein", {"beta": 1}), [-1, 0], [0, 0], eps=[0.1])
    assert paths.action.item() == pytest.approx(0.25, rel=1e-4)
    with pytest.raises(ts.InputError, match="needs Q"):
        ts.least_action(ts.load("toggle"), [1, 2], [2, 1], eps=[0.1])
