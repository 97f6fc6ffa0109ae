"""The search for fixed points, and what it says when it cannot give the whole picture."""

import itertools

import pytest
import torch

import torchscape as ts
from torchscape.dynamics import jacobians

PLANE = "[variables]\nx = [-2, 2]\ny = [-2, 2]\n[drift]\n"


def test_all_points_of_three_independent_switches_and_who_joins_whom():
    land = ts.landscape(ts.Model(lambda x: x - x**3, [(-2, 2)] * 3))
    points = land.skeleton.points
    found = {tuple(x.round().tolist()): int(index) for x, index in zip(points.x, points.index, strict=True)}
    assert found == {x: x.count(0) for x in itertools.product((-1, 0, 1), repeat=3)}
    place = dict(zip(points.ids, points.x, strict=True))
    assert len(land.barriers) == 24
    for barrier in land.barriers:
        torch.testing.assert_close((place[barrier.source] + place[barrier.target]) / 2, place[barrier.saddle])


def test_ids_do_not_depend_on_the_seed():
    first, second = (ts.fixed_points(ts.load("four_well"), seed=seed) for seed in (0, 7))
    assert first.ids == second.ids and len(first) == 9
    torch.testing.assert_close(first.x, second.x)


def test_a_state_outside_the_box_is_reported_if_the_flow_settles_there(typed):
    land = ts.landscape(typed("[variables]\nx = [-0.5, 2]\n[drift]\nx = 'x - x^3'"))
    assert [state.x.item() for state in land.states] == pytest.approx([-1, 1])
    assert land.complete and any("Outside the box" in note for note in land.notes)


def test_two_wells_that_are_close_together_are_both_found(typed):
    points = ts.fixed_points(typed(PLANE + "x = '1e-6*(x - 1) - (x - 1)^3'\ny = '-y'"))
    assert points.x[:, 0].tolist() == pytest.approx([0.999, 1.001, 1], abs=1e-8)


def test_a_point_that_is_not_hyperbolic_is_named(typed):
    land = ts.landscape(typed(PLANE + "x = '-x^3'\ny = '-y'"))
    assert len(land.states) == 1 and any("Non-hyperbolic" in note for note in land.notes)


def test_a_line_of_fixed_points_is_named(typed):
    with pytest.warns(UserWarning, match="not isolated"):
        assert not ts.fixed_points(typed(PLANE + "x = 'y - x'\ny = 'x - y'")).stable


def test_states_with_no_saddle_between_them_get_no_ratio(typed):
    land = ts.landscape(typed("[variables]\nx = [-2, 2]\n[drift]\nx = '2*floor(min(max(x, -1), 0.5)) + 1 - x'"))
    assert len(land.states) == 2 and not land.complete and land.occupancy(0.1).isnan().all()


@pytest.mark.parametrize("most_coupled", [2000, 10], ids=["every eigenvalue", "the leading ones"])
def test_a_large_sparse_model_with_a_hub_has_the_eigenvalues_of_its_dense_jacobian(typed, monkeypatch, most_coupled):
    monkeypatch.setattr(jacobians, "_MOST_COUPLED", most_coupled)
    names = [f"x{i}" for i in range(1, 260)]
    model = typed(
        "[variables]\n"
        + "".join(f"{name} = [-2, 2]\n" for name in ("h", *names))
        + f"[drift]\nh = 'h - h^3 + ({' + '.join(names)})/2000'\n"
        + "".join(f"{name} = 'h - {1 + i / 100}*{name}'\n" for i, name in enumerate(names))
    )
    points = ts.fixed_points(model)
    height = (1 + sum(1 / (1 + i / 100) for i in range(259)) / 2000) ** 0.5
    assert points.ids == ("A1", "A2", "S1") and points.x[:, 0].tolist() == pytest.approx([-height, height, 0])
    exact = torch.linalg.eigvals(torch.func.vmap(torch.func.jacrev(model.drift))(points.x)).real.amax(1)
    torch.testing.assert_close(points.eigenvalues[:, 0].real, exact, rtol=2e-3, atol=0)
