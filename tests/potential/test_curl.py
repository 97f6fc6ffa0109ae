"""Q from the drift alone."""

import pytest
import torch

import torchscape as ts
from torchscape.arguments import CPU, quiet
from torchscape.potential.curl.find import find_curl

PLANE = "[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\n"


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


@pytest.mark.parametrize(("name", "reason"), [("stem_cell52", "at most"), ("cycle_and_point", "limit cycle")])
def test_a_type_is_refused_with_the_reason(name, reason):
    with pytest.raises(ts.InputError, match=f"A-type simulation is not available.*{reason}"):
        ts.simulate(ts.load(name), 0.01, interpretation="a-type")
