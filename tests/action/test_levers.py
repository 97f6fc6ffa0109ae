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
