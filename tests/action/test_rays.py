"""Paths that hardly stray from the flow, and what is reported of a path that has not converged."""

import json

import numpy as np
import pytest
import torch
from independent_search import polyline_actions

import torchscape as ts
from torchscape.action.diagnosis import Cause
from torchscape.action.results import Status

FOLLOWER = """
    [variables]
    x = [-2, 2]
    z = [-1, 5]
    [drift]
    x = "x - x^3 - 0.1 + {feedback}*(z - x^2)"
    z = "{rate}*(x^2 - z)"
"""
LEFT, TOP, _ = np.sort(np.roots([-1, 0, 1, -0.1]))
HEIGHT = np.diff(np.polyval([1 / 4, 0, -1 / 2, 0.1, 0], [LEFT, TOP]))[0]


def climb(model, **options):
    return ts.least_action(model, [LEFT, LEFT**2], [TOP, TOP**2], starts=1, **options)


@pytest.mark.parametrize(("rate", "feedback"), [(1e7, 0), (3e7, 0.01)])
def test_a_stiff_variable_leaves_the_barrier_of_the_slow_one(typed, rate, feedback):
    model = typed(FOLLOWER.format(rate=rate, feedback=feedback))
    with torch.device("meta"):  # on which a tensor that is made without a device cannot be used
        found = climb(model, device="cpu")
    assert found.status == ["converged"] and abs(found.action.item() - HEIGHT) <= found.error.item()
    # On the way up the momentum is the slope of the potential.
    (x, z), momentum = found.paths[0].x.T, found.paths[0].momentum[:, 0]
    torch.testing.assert_close((z, momentum), (x**2, x**3 - x + 0.1), atol=5e-3, rtol=0)


def test_a_stiff_path_that_no_ray_can_check_is_an_upper_bound(typed, monkeypatch):
    monkeypatch.setattr("torchscape.action.rays._MOST_ENTRIES", 0)
    found = climb(typed(FOLLOWER.format(rate=1e7, feedback=0)))
    assert found.status == ["unconverged"] and "upper bound" in found.reason[0] and found.action.item() >= HEIGHT


def test_a_neuron_leaves_rest_and_spiking_at_the_cost_of_the_cheapest_rays(tmp_path):
    """Morris and Lecar's model. The values are from Hamiltonian rays, shot until they crossed the unstable cycle."""
    file = tmp_path / "neuron.ode"
    file.write_text(
        "v'=(90-2*(v+60)-8*w*(v+84)-2.2*(1+tanh((v+1.2)/18))*(v-120))/20\n"
        "w'=0.04*cosh((v-2)/60)*((1+tanh((v-2)/30))/2-w)\ninit v=-60,w=0.015\ndone\n"
    )
    model = ts.load(file)
    with torch.device("meta"):
        barriers = sorted(ts.landscape(model, starts=2, device="cpu").barriers, key=lambda barrier: barrier.source)
    assert [barrier.status for barrier in barriers] == ["converged"] * 2
    assert [barrier.action for barrier in barriers] == pytest.approx([2.1358e-6, 2.1640e-7], rel=1e-4)


def test_an_unconverged_action_is_that_of_its_path_and_says_that_it_is_an_upper_bound():
    model = ts.load("swirl", {"rotation": 20})
    found = ts.least_action(model, [-1, 0], [0, 0], max_elements=16)
    assert found.status == ["unconverged"] and "upper bound" in found.reason[0]
    assert Cause.COARSE_MESH.remedy in found.reason[0]
    assert found.action.item() >= 0.25 and found.action.item() == pytest.approx(
        found.paths[0].action[-1].item(), rel=1e-3
    )


def test_without_an_exact_solve_a_barrier_is_its_polyline(monkeypatch):
    monkeypatch.setattr("torchscape.action.solve.refine", lambda *_, **__: None)
    land = ts.landscape(ts.load("maier_stein", {"beta": 10}))
    for barrier in land.barriers:
        assert barrier.status == "unconverged" and "upper bound" in barrier.reason
        assert 0.1700207 < polyline_actions(land.model, barrier.path.x[None], 4) <= barrier.action < 0.172


def test_a_status_is_saved_as_its_word_and_read_as_a_member(tmp_path):
    folder = ts.landscape(ts.load("toggle")).save(tmp_path / "out")
    assert {row["status"] for row in json.loads((tmp_path / "out" / "result.json").read_text())["barriers"]} == {
        "converged"
    }
    assert all(barrier.status is Status.CONVERGED for barrier in ts.open(folder).barriers)
