"""Q from the drift alone, and the walkers' verdict on it."""

import functools

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

import torchscape as ts
from torchscape.common.arguments import CPU, quiet
from torchscape.kernels.select import field_for
from torchscape.potential.curl.existence import no_a_type
from torchscape.potential.curl.ridges import fit_ridges
from torchscape.sampling.curl.density import log_densities
from torchscape.sampling.curl.find import find_curl
from torchscape.sampling.curl.judge import mismatch
from torchscape.sampling.measure import NO_CURL, sampler_for

PLANE = "[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\n"
SWITCH = """
[variables]
u = [0, 3]
v = [0, 3]
[drift]
u = "1.2*u^4/(0.0625 + u^4) + 0.0625/(0.0625 + v^4) - u"
v = "0.9*v^4/(0.0625 + v^4) + 0.0625/(0.0625 + u^4) - v"
"""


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
    """phi = (x^2 - 1)^2 / 4 + y^2 / 2 and Q_12 = tanh(x), so div Q = (0, -1 / cosh(x)^2), whatever D is."""
    noise = "(1 + 0.4*tanh(x))"
    drift = f"x = '{noise}*(x - x^3) - tanh(x)*y'\ny = '-y + tanh(x)*(x^3 - x)'"
    model = typed(f"{PLANE}{drift}\n[diffusion]\nx = '{noise}'\ny = 1")
    curl = curl_of(model, 0.2)
    x = torch.tensor([[-1, 0.2], [-0.5, -0.3], [0.3, 0.3], [1.1, 0]], dtype=torch.float64)
    assert "fitted" in curl.description and 0 < curl.residual < 0.01
    exact = torch.stack([0 * x[:, 0], -(x[:, 0].cosh() ** -2)], 1)
    torch.testing.assert_close(divergence_at(curl, model, x), exact, rtol=0, atol=0.05)
    assert curl.mismatches[0].mixed and curl.mismatches[0].scatter < 0.08 and "off by" not in curl.description


def test_the_fit_takes_a_model_written_in_python():
    """phi = x^2 / 2 + y^2 / 2 and Q_12 = 2."""
    model = ts.Model(lambda x: -x - 2 * torch.stack([x[..., 1], -x[..., 0]], -1), [(-2, 2)] * 2)
    ends = torch.randn((16, 2), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    fit = fit_ridges(ts.landscape(model), field_for(model, CPU), ends, 0.5, 1, quiet)
    assert fit.residual < 0.02 and fit.curl(ends)[:, 0, 1].tolist() == pytest.approx([2] * 16, abs=0.05)


def steady_density(drift, eps, line):
    """ln of it on a square grid, for D = 1: the Fokker-Planck equation by the fluxes of Scharfetter and Gummel."""
    x, cells = np.stack(np.meshgrid(line, line, indexing="ij"), -1), np.arange(len(line) ** 2).reshape(len(line), -1)
    flows = 0
    for axis, (low, high) in enumerate([np.s_[:-1, 1:], (np.s_[:, :-1], np.s_[:, 1:])]):
        z = drift((x[low] + x[high]).reshape(-1, 2) / 2)[:, axis].numpy() * (line[1] - line[0]) / eps
        for rate, ends in ((z / -np.expm1(-z), (high, low)), (z / np.expm1(z), (low, high))):
            flows += sparse.csc_array((rate, [cells[end].ravel() for end in ends]), shape=(cells.size,) * 2)
    balance = (flows - sparse.diags_array(flows.sum(0))).tolil()
    pinned = int(np.abs(x - 1).sum(-1).argmin())
    balance[pinned, pinned] += 1
    return x.reshape(-1, 2), np.log(np.abs(spsolve(balance.tocsc(), 1.0 * (cells.ravel() == pinned))))


def test_a_gene_switch_keeps_its_potential_and_the_weights_of_its_wells(typed):
    land = ts.landscape(typed(SWITCH))
    curl = find_curl(land, (0.003, 0.04), CPU, quiet)
    cold, hot = curl.mismatches
    assert curl.available and hot.mixed and not cold.mixed and "not judged above eps = 0.04" in curl.description

    def density(eps, line):
        return steady_density(lambda x: land.model.drift(x) + eps * divergence_at(curl, land.model, x), eps, line)

    x, logs = density(0.04, np.linspace(-0.9, 3.1, 130))
    drawn = np.random.default_rng(0).choice(len(x), 150, p=np.exp(logs) / np.exp(logs).sum())
    phi = land.potential_field(x[drawn], tolerance=1e-2).value.numpy()
    scatter = np.std((logs[drawn] + phi / 0.04)[phi <= np.nanquantile(phi, 0.95)])  # the part that walkers judge
    assert scatter < 0.12 and hot.scatter == pytest.approx(scatter, abs=0.06)

    x, logs = density(0.012, np.linspace(-0.45, 2.65, 220))
    bottoms = [logs[np.abs(x - state.x.numpy()).sum(1).argmin()] + state.potential / 0.012 for state in land.states]
    assert len(bottoms) == 3 and np.ptp(bottoms) < 0.3
    assert find_curl(land, (0.04,), CPU, quiet).divergence is curl.divergence


def test_walkers_measure_a_mismatch_that_is_known(typed):
    """Here phi = x^2 / 2 + y^2 / 2. Walkers twice as hot have ln(density) + phi / eps = phi / (2 eps)."""
    land = ts.landscape(typed(PLANE + "x = '-x - y'\ny = 'x - y'"))
    hotter = ts.landscape(typed(PLANE + "x = '-x - y'\ny = 'x - y'\n[diffusion]\nx = 2\ny = 2"))
    right, wrong = (sampler_for(each, "ito", NO_CURL, 0.1, 0, CPU) for each in (land, hotter))
    assert mismatch(land, right, 0.1, right.start).scatter < 0.09  # three standard errors of its square
    # That is an exponential variable, cut off at its 95th percentile. 192 points give its spread to 0.06.
    assert mismatch(land, wrong, 0.1, right.start).scatter == pytest.approx(0.73, abs=0.15)


def test_the_density_of_a_bent_cloud_in_six_variables():
    z = torch.randn((100_100, 6), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x = z * torch.logspace(-3, 2, 6)
    x[:, 1] += 0.003 * z[:, 0] ** 2
    gaps = log_densities([x[100:]], x[:100])[0] + z[:100].square().sum(1) / 2
    assert gaps.std() < 0.15


def test_a_curl_that_the_walkers_reject_is_refused_with_their_mismatch(typed):
    """They are reflected at a wall along which the flow circles."""
    drift = "x = '0.1 - x - 2*tanh(y)*(y - 1)'\ny = '1 - y + 2*tanh(y)*(x - 0.1)'"
    model = typed(f"nonnegative = true\n[variables]\nx = [0, 3]\ny = [0, 3]\n[drift]\n{drift}")
    with pytest.raises(ts.InputError, match=r"scatters by 0\.[3-9]\d ± .* at eps = 0.1. The most allowed.*reflected"):
        ts.simulate(model, 0.1, interpretation="a-type")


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
