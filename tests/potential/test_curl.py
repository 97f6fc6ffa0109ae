"""Q from the drift alone."""

import functools

import pytest
import torch

import torchscape as ts
from torchscape.arguments import CPU, quiet
from torchscape.potential.curl.existence import no_a_type
from torchscape.sampling.curl.find import find_curl

PLANE = "[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\n"


@functools.cache
def solved(name):
    return ts.landscape(ts.load(name))


def curl_of(model, eps=0.1):
    return find_curl(model, (eps,), CPU, quiet)


def divergence_at(curl, model, x):
    return ts.Model(curl.divergence, model.bounds).drift(x)


@pytest.mark.parametrize(
    ("drift", "said"),
    [("x = 'x - x^3 - x*y^2'\ny = '-(1 + x^2)*y'", "Q = 0 is exact"), ("x = '3*y - x'\ny = '-2*y'", "constant Q")],
)
def test_the_exact_cases(typed, drift, said):
    curl = curl_of(typed(PLANE + drift))
    assert said in curl.description and curl.divergence is None and curl.residual == 0


def test_the_expansion_recovers_a_polynomial_curl():
    """Q_12 = x1 (x2 - 3), so div Q = (x1, 3 - x2)."""
    model = ts.load("tang_fig1_drift")
    curl = curl_of(model)
    assert "gradient expansion" in curl.description
    assert divergence_at(curl, model, [[0.5, 2.0], [2.5, -1.0]]).flatten().tolist() == pytest.approx([0.5, 1, 2.5, 4])


def test_the_fit_recovers_a_curl_that_is_no_polynomial(typed):
    """phi = (x^2 - 1)^2 / 4 + y^2 / 2 and Q_12 = tanh(x), so div Q = (0, -1 / cosh(x)^2)."""
    model = typed(PLANE + "x = 'x - x^3 - tanh(x)*y'\ny = '-y + tanh(x)*(x^3 - x)'")
    curl = curl_of(model, 0.2)
    x = torch.tensor([[-1, 0.2], [-0.5, -0.3], [0.3, 0.3], [1.1, 0]], dtype=torch.float64)
    assert "fitted" in curl.description and 0 < curl.residual < 0.01
    exact = torch.stack([0 * x[:, 0], -(x[:, 0].cosh() ** -2)], 1)
    torch.testing.assert_close(divergence_at(curl, model, x), exact, rtol=0, atol=0.05)


@pytest.mark.parametrize("noise", ["1", "1 + 0.3*tanh(x{})"])
def test_a_sparse_curl_is_recovered_in_many_variables(typed, noise):
    """A ring with Q[i, i + 1] = sin(x_i) / 2 + tanh(x[i + 1]) / 3 over a double well and 13 coupled single ones."""
    size = 14
    slope = ["(x0^3 - x0 + 0.3*(x1 + 0.3*x0))", "(x1 + 0.3*x0)", *(f"x{i}" for i in range(2, size))]
    turn = [f"(sin(x{i})/2 + tanh(x{(i + 1) % size})/3)" for i in range(size)]
    lines = ["[variables]", *(f"x{i} = [-2, 2]" for i in range(size)), "[diffusion]"]
    lines += [*(f"x{i} = '{noise.format(i)}'" for i in range(size)), "[drift]"]
    lines += [
        f"x{i} = '-({noise.format(i)})*{slope[i]} - {turn[i]}*{slope[(i + 1) % size]} + {turn[i - 1]}*{slope[i - 1]}'"
        for i in range(size)
    ]
    model = typed("\n".join(lines))
    curl = curl_of(model)
    assert "fitted to the drift" in curl.description and curl.residual < 0.01
    x = 0.3 * torch.randn((100, size), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    exact = x.roll(-1, 1).cosh() ** -2 / 3 - x.roll(1, 1).cos() / 2
    assert (divergence_at(curl, model, x) - exact).square().mean().sqrt() < 0.01


@pytest.mark.parametrize(("name", "reason"), [("emt16", "No smooth phi exists"), ("cycle_and_point", "limit cycle")])
def test_a_type_is_refused_with_the_reason(name, reason):
    with pytest.raises(ts.InputError, match=f"A-type simulation is not available.*{reason}"):
        ts.simulate(ts.load(name), 0.01, interpretation="a-type")


def test_what_rules_out_a_type_needs_no_fit():
    assert no_a_type(solved("toggle")) is None and no_a_type(solved("pendulum")) is None
    assert "limit cycle" in no_a_type(solved("cycle_and_point"))
    assert "jumps" in no_a_type(ts.landscape(ts.load("schloegl", noise="jumps")))
