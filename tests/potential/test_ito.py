"""Ito prefactors against the backward equation, exact chains, closed forms and symmetry."""

import json
import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sparse
import torch
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

import torchscape as ts
from torchscape.common import deadline
from torchscape.potential.rates import ito

# Its own mirror image. At its saddles the stable direction is the slower one, so phi has no Hessian there.
SWITCH = """
    [variables]
    x = [0, 3]
    y = [0, 3]
    [drift]
    x = "x^4/(0.0625 + x^4) + 0.0625/(0.0625 + y^4) - x"
    y = "y^4/(0.0625 + y^4) + 0.0625/(0.0625 + x^4) - y"
    """


def prefactors(land):
    return [barrier.log_ito_prefactor for barrier in land.barriers]


def log_passage_time(model, eps, start, goal, points):
    """By the backward equation on a grid, with differences of the fourth order."""
    line, h = np.linspace(-0.45, 2.45, points, retstep=True)
    grid = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2)
    mirrored = np.abs(points - 1 - np.abs(points - 1 - (np.arange(points)[:, None] + np.arange(-2, 3))))

    def along(weights, axis):
        rows = np.repeat(np.arange(points), 5)
        matrix = sparse.coo_array((np.tile(weights, points), (rows, mirrored.ravel())))
        return sparse.kron(*(matrix, sparse.eye_array(points))[:: 1 - 2 * axis])

    drift, slope, bend = model.drift(grid).numpy(), np.array([1, -8, 0, 8, -1]), np.array([-1, 16, -30, 16, -1])
    generator = sum(
        sparse.diags_array(drift[:, i]) @ along(slope / (12 * h), i) + along(eps * bend / (12 * h * h), i)
        for i in (0, 1)
    )
    free = np.linalg.norm(grid[:, None] - goal, axis=2).min(1) > 0.1
    time = spsolve(generator.tocsr()[free][:, free].tocsc(), -np.ones(free.sum()))
    return math.log(time[np.linalg.norm(grid[free] - start, axis=1).argmin()])


def test_mirror_rates_agree_for_every_seed_and_with_the_backward_equation(typed):
    model = typed(SWITCH)
    lands = [ts.landscape(model, seed=seed) for seed in range(3)]
    for land in lands:
        assert all(barrier.ito_error < 0.01 and not barrier.ito_reason for barrier in land.barriers)
        assert prefactors(land) == pytest.approx(prefactors(lands[0])[::-1], abs=0.003)
    # The next order in eps is 8% here.
    x = np.stack([state.x for state in land.states])
    time = math.exp(log_passage_time(model, 0.008, x[0], x[1:], 101))
    assert land.rates(0.008, "ito")[0, 0, 1] * time == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("beta", [3, 3.9])
def test_maier_and_steins_prefactor_on_the_axis(beta):
    """There the curvature w of phi across the axis obeys one equation, and F = w - (1 + x^2)."""

    def slopes(t, state):
        x, w, _ = state
        return [x**3 - x, 2 * (1 + x * x) * w - 2 * w * w + 2 * beta * x * (x**3 - x), w - 1 - x * x]

    _, w, integral = solve_ivp(slopes, (0, 40), [-1 + 1e-8, 2, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    barrier = ts.landscape(ts.load("maier_stein", {"beta": beta})).barriers[0]
    assert abs(barrier.log_ito_prefactor - (-integral - math.log(math.pi * w**0.5))) <= barrier.ito_error <= 0.01


def test_where_the_path_splits_in_two_the_prefactor_says_so_and_beyond_it_counts_both():
    land = ts.landscape(ts.load("maier_stein", {"beta": 4}))
    assert prefactors(land) == [None] * 2 and "did not converge" in land.barriers[0].ito_reason
    # Near a pitchfork, the curvature is twice as large after it as before. Two paths then carry sqrt(2) times the flux.
    before, after = (ts.landscape(ts.load("maier_stein", {"beta": beta}), seed=1) for beta in (3.98, 4.02))
    assert prefactors(after) == pytest.approx([value + math.log(2) / 2 for value in prefactors(before)], abs=0.03)


def test_under_jumps_the_rate_is_that_of_the_birth_and_death_chain():
    model, size = ts.load("schloegl", noise="jumps"), 5000
    land, (k0, k1, k2, k3) = ts.landscape(model), (model.parameters[f"k{i}"] for i in range(4))
    low, high = sorted(round(size * state.x.item()) for state in land.states)
    x = np.arange(high + 1) / size
    birth, death = np.log(size * (k0 + k2 * x**2)), np.log(size * (k1 * x[1:] + k3 * x[1:] ** 3))
    density = np.cumsum([0, *(birth[:-1] - death)])
    time = np.logaddexp.reduce((np.logaddexp.accumulate(density) - density - birth)[low:high])
    up = next(barrier for barrier in land.barriers if barrier.path.x[-1] > barrier.path.x[0])
    assert up.log_ito_prefactor - size * up.action == pytest.approx(-time, abs=0.02)


def test_prefactors_wait_until_they_are_read_and_survive_pickling_and_saving(monkeypatch, tmp_path):
    model = ts.load("toggle", {"a": 5.5})
    saved = (ts.landscape(model).save(tmp_path) / "result.json").read_text()
    with monkeypatch.context() as patched:
        patched.setattr(ito, "fluxes", pytest.fail)
        land = ts.landscape(model)
        copies = pickle.loads(pickle.dumps(land)), ts.open(tmp_path)
        assert land.rates(0.1).isfinite().all() and land.potential([[1, 4]]) > 0
    with deadline.within(0):
        assert land.barriers[0].log_ito_prefactor is None and "time limit" in land.barriers[0].ito_reason
    model.parameters["a"] = 7.0
    assert None not in prefactors(land) and all(prefactors(copy) == prefactors(land) for copy in copies)
    model.parameters["a"] = 5.5
    assert json.loads((land.save(tmp_path) / "result.json").read_text()) == json.loads(saved)


def test_a_python_function_may_change_after_its_landscape_was_made(tmp_path):
    a = torch.tensor(1.0, dtype=torch.float64)
    land = ts.landscape(ts.Model(lambda x: a * x - x**3, [(-2, 2)]))
    a += 1
    for each in land, ts.open(land.save(tmp_path)):
        assert prefactors(each) == pytest.approx([math.log(2**0.5 / (2 * math.pi))] * 2, abs=1e-3)
