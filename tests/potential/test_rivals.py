"""The potential in four variables or more, where polylines choose among the attractors."""

import contextlib

import numpy as np
import pytest
import torch
from pretend_gpu import pretend_gpu

import torchscape as ts

WELLS = """
    [variables]
    x = [-2, 2]
    y = [-2, 2]
    u = [-2, 2]
    v = [-2, 2]
    [drift]
    x = "x - x^3 - 0.1 - {turn}*u"
    y = "y - y^3 - 0.05"
    u = "-u - {turn}*(x - x^3 - 0.1)"
    v = "-2*v"
    """


def wells(points):
    x, y, u, v = torch.as_tensor(points).T
    return (x * x - 1) ** 2 / 4 + 0.1 * x + (y * y - 1) ** 2 / 4 + 0.05 * y + u * u / 2 + v * v


def scattered(count, low, high):
    return torch.from_numpy(np.random.default_rng(0).uniform(low, high, (count, 4)))


@pytest.mark.parametrize("turn", [0.5, 12])
def test_four_wells_give_their_closed_form_however_fast_the_flow_turns(typed, turn):
    land, points = ts.landscape(typed(WELLS.format(turn=turn))), scattered(8, -1.2, 1.2)
    lowest = wells(torch.stack([state.x for state in land.states])).min()
    torch.testing.assert_close(land.potential(points), wells(points) - lowest, rtol=2e-4, atol=0)


def test_another_attractor_wins_where_a_full_search_from_each_says_so(typed):
    """x is raised cheaply only by pushing r over its threshold, and lowered only by its own noise."""
    model = typed("""
        [variables]
        x = [0, 2.5]
        y = [0, 2.5]
        r = [0, 1]
        w = [0, 2.5]
        [drift]
        x = "1.05*activation(x, 0.5, 4) + inhibition(y, 0.5, 4) + activation(r, 0.3, 8) - x"
        y = "2*(activation(y, 0.5, 4) + inhibition(x, 0.5, 4) - y)"
        r = "0.02 - r"
        w = "x - w"
        """)
    land, points = ts.landscape(model), scattered(24, 0, [2.5, 2.5, 0.2, 2.5])
    each = torch.stack([state.potential + ts.least_action(model, state.x, points).action for state in land.states])
    found = land.potential_field(points)
    assert found.converged.all() and len(found.state.unique()) > 1
    torch.testing.assert_close(found.value, each.amin(0), rtol=2e-4, atol=0)
    torch.testing.assert_close(each[found.state, torch.arange(len(points))], found.value, rtol=2e-4, atol=0)


def test_an_angle_among_other_variables_is_reached_the_shorter_way_round(typed):
    ranges = "[variables]\na = [0, 6.283185307179586]\ny = [-2, 2]\nu = [-2, 2]\nv = [-2, 2]"
    land = ts.landscape(typed(f"periodic = ['a']\n{ranges}\n[drift]\na = '-sin(a - 1)'\ny = '-y'\nu = '-u'\nv = '-v'"))
    points = scattered(6, [-7, -1, -1, -1], [7, 1, 1, 1])
    exact = 1 - (points[:, 0] - 1).cos() + points[:, 1:].square().sum(1) / 2
    torch.testing.assert_close(land.potential(points), exact, rtol=2e-4, atol=0)


def test_no_point_is_claimed_without_time_or_without_a_path():
    land = ts.landscape(ts.Model(lambda x: -x + 0 * (3 - x).sqrt(), [(-2, 2)] * 4))
    found = land.potential_field([[0, 0, 0, 0], [1, 0, 1, 0], [4, 0, 0, 0]])
    assert found.converged.tolist() == [True, True, False] and found.value[:2].tolist() == pytest.approx([0, 1], 2e-4)
    assert not land.potential_field([[1, 0, 1, 0]], time_limit=0).converged.any()


def test_the_race_runs_on_a_gpu(typed):
    with contextlib.nullcontext() if torch.cuda.is_available() else pretend_gpu():
        land = ts.landscape(typed(WELLS.format(turn=0)), device="cuda", tolerance=1e-2, effort=0.1)
        found = land.potential([[0.5, 0.2, 1, 0], [0.5, 0.2, 1, 1]]).tolist()
    assert found[1] - found[0] == pytest.approx(1, abs=0.03)
