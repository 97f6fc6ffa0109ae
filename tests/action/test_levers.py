"""A route that pushes one variable over a threshold is found, whatever the seed."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import torchscape as ts

DIRECT = 0.186365  # the local minimum that pushes SNAI2 itself


def action_by_the_midpoint_rule(model, path):
    """With D = 1. Any path between the two ends gives an upper bound of the barrier."""
    t = np.interp(np.linspace(0, len(path.t) - 1, 50_000), np.arange(len(path.t)), path.t)
    x, dt = CubicSpline(path.t, path.x)(t), np.diff(t)[:, None]
    return ((np.diff(x, axis=0) / dt - model.drift((x[1:] + x[:-1]) / 2).numpy()) ** 2 * dt).sum() / 4


@pytest.mark.parametrize("seed", [0, 4])
def test_snai2_is_switched_off_most_cheaply_by_way_of_ovol2(seed):
    model = ts.load("emt16")
    points = ts.fixed_points(model)
    start, saddle = (points.x[points.ids.index(name)] for name in ("A6", "S7"))
    found = ts.least_action(model, start, saddle, seed=seed, starts=2)
    (path,) = found.paths
    assert found.status == ["converged"] and path.x[:, model.variables.index("OVOL2")].max() > 0.15
    assert found.action.item() == pytest.approx(action_by_the_midpoint_rule(model, path), rel=1e-5)
    assert found.action.item() < DIRECT / 3


@pytest.mark.parametrize("seed", [0, 2])
def test_the_potential_takes_the_route_over_a_threshold_too(typed, seed):
    model = typed("""
        [variables]
        x = [-1, 6]
        y = [-1, 6]
        z = [-1, 6]
        [drift]
        x = "5*activation(y, 0.3, 8) - x"
        y = "-4*y"
        z = "x/2 - z"
        """)
    ends = np.array([[2, 0, 0.5], [3, 0, 1], [1.5, 0, 0.4]])
    phi = ts.landscape(model, seed=seed).potential(ends, starts=2).numpy()
    paths = ts.least_action(model, [0, 0, 0], ends).paths
    assert phi == pytest.approx([action_by_the_midpoint_rule(model, path) for path in paths], rel=1e-3)
    assert (phi < 0.5 * ends[:, 0] ** 2 / 2).all()  # pushing x itself costs at least x^2 / 2
