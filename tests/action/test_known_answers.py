"""Every optimiser on one list of problems whose barriers are known in closed form."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from known_systems import known_system

import torchscape as ts

# Model, parameters, attractor, saddle, barrier. Maier-Stein above beta = 4 has no closed form: its value is from
# an independent spectral solver.
PROBLEMS = {
    "on the axis": ("maier_stein", {"beta": 1}, [-1, 0], [0, 0], 0.25),
    "off the axis": ("maier_stein", {"beta": 10}, [-1, 0], [0, 0], 0.1700207),
    "rotating": ("swirl", {"rotation": 1}, [1, 0], [0, 0], 0.25),
    "varying curl": ("tang_fig1", {}, [0, 1], [1, 1], 0.25),
}
HARD = {
    "fast rotation": ("swirl", {"rotation": 20}, [-1, 0], [0, 0], 0.25),
    "stiff": ("swirl", {"rotation": 1, "stiffness": 1000}, [1, 0], [0, 0], 0.25),
}


def solve(problem, **options):
    name, parameters, start, end, barrier = problem
    return ts.least_action(ts.load(name, parameters), start, end, **options), barrier


@pytest.mark.parametrize("optimizer", ["auto", "newton", "lbfgs", "adam"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_every_optimiser_reaches_the_barrier(problem, optimizer):
    tolerance = 1e-2 if optimizer == "adam" else 1e-4
    paths, barrier = solve(PROBLEMS[problem], optimizer=optimizer, tolerance=tolerance)
    assert paths.status == ["converged"]
    assert abs(paths.action.item() - barrier) <= paths.error.item() + 1e-7 <= tolerance * barrier + 1e-6


@pytest.mark.parametrize("problem", HARD)
def test_default_options_solve_hard_problems(problem):
    paths, barrier = solve(HARD[problem])
    assert paths.status == ["converged"] and paths.action.item() == pytest.approx(barrier, rel=1e-4)


def test_a_tighter_tolerance_is_met():
    paths, barrier = solve(PROBLEMS["rotating"], tolerance=1e-9)
    assert paths.status == ["converged"] and paths.action.item() == pytest.approx(barrier, rel=1e-9)


def test_a_mesh_that_is_too_coarse_says_so():
    paths, _ = solve(HARD["fast rotation"], max_elements=16, tolerance=1e-8)
    assert paths.status == ["unconverged"] and "--max-elements" in paths.reason[0]


@settings(max_examples=10)
@given(size=st.sampled_from([2, 3, 4, 7, 9]), seed=st.integers(0, 10**6))
def test_no_converged_barrier_lies_outside_three_times_its_error(size, seed):
    system = known_system(size, seed)
    paths = ts.least_action(system.model, system.wells, system.saddle)
    for action, error, status, reason, exact in zip(
        paths.action, paths.error, paths.status, paths.reason, system.barriers, strict=True
    ):
        assert abs(action - exact) <= 3 * error if status == "converged" else reason


def test_actions_between_ordinary_points():
    """Uphill along a gradient the action is the rise of phi, and downhill it is zero."""
    model = ts.load("maier_stein", {"beta": 1})
    paths = ts.least_action(model, [[-0.9, 0], [-0.3, 0], [0.4, 0.2]], [[-0.3, 0], [-0.9, 0], [0.4, 0.2]])
    rise = (0.3**4 - 0.9**4) / 4 - (0.3**2 - 0.9**2) / 2
    assert paths.status == ["converged"] * 3
    assert paths.action.tolist() == pytest.approx([rise, 0, 0], abs=1e-5)
    assert paths.paths[0].x[[0, -1]].tolist() == [[-0.9, 0], [-0.3, 0]]


def test_every_downhill_path_costs_nothing():
    starts = torch.linspace(-2, 2, 40, dtype=torch.float64)[:, None]
    paths = ts.least_action(ts.Model(lambda x: x - x**3, [(-2, 2)]), starts, starts.sign())
    assert set(paths.status) == {"converged"} and paths.action.max() < 1e-10


def test_one_failed_path_spoils_no_other():
    model = ts.Model(lambda x: x - x**3 + 0 * torch.sqrt(3 - x), [(-2, 2)])
    paths = ts.least_action(model, [-1.0], [[0.0], [5.0], [-0.5]])
    assert paths.status == ["converged", "unconverged", "converged"] and "undefined" in paths.reason[1]
    assert paths.action[[0, 2]].tolist() == pytest.approx([0.25, 0.75**2 / 4], rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "published"), [(PROBLEMS["rotating"], 0.236), (PROBLEMS["off the axis"], 0.249)], ids=["low", "high"]
)
def test_the_papers_scheme_gives_its_known_bias_and_says_so(problem, published):
    name, parameters, _, end, _ = problem
    paths = ts.least_action(ts.load(name, parameters), [-1, 0], end, scheme="paper")
    assert paths.action.item() == pytest.approx(published, abs=1e-3)
    assert paths.status == ["unconverged"] and "adaptive" in paths.reason[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": [0.0]}, "start"),
        ({"end": [0, float("nan")]}, "end"),
        ({"start": [[0, 0]] * 2, "end": [[1, 1]] * 3}, "2 starts and 3 ends"),
        ({"effort": 0}, "effort must be a positive number"),
        ({"eps": -1}, "eps"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.least_action(ts.load("toggle"), **{"start": [1, 2], "end": [2, 1]} | arguments)


def test_steps_that_cannot_fit_in_memory_are_refused():
    model, options = ts.load("toggle"), {"scheme": "paper", "steps": 10**9}
    for call in lambda: ts.landscape(model, **options), lambda: ts.least_action(model, [1, 2], [2, 1], **options):
        with pytest.raises(ts.InputError, match="cannot fit .* fewer --steps"):
            call()


@pytest.mark.parametrize("feedback", ["", " + 1e-9*x*(y - x^2)"])
def test_a_tiny_barrier_is_within_the_tolerance_or_says_that_it_is_too_small(typed, feedback):
    """y follows almost for free, but makes the effort vastly larger than the barrier, which is 1 / (4 D_xx)."""
    text = (
        "[variables]\nx = [-2, 2]\ny = [-2, 2]\n[diffusion]\nx = 1e13\ny = 1\n[drift]\nx = 'x - x^3{}'\ny = 'x^2 - y'"
    )
    model = typed(text.format(feedback))
    for barrier in ts.landscape(model).barriers:
        assert barrier.status == "converged" and barrier.action == pytest.approx(0.25e-13, rel=1e-4, abs=0)
    paths = ts.least_action(model, [1, 1], [0, 0], tolerance=1e-10, starts=1)
    assert paths.status == ["unconverged"] and "too small to resolve" in paths.reason[0]
    assert 0.25e-13 <= paths.action.item() <= 0.25e-13 + paths.error.item()


def test_a_barrier_stays_unconverged_where_there_is_no_fixed_point_to_cut_it_at(typed):
    model = typed(
        "periodic = ['ph']\n[variables]\nx = [-2, 2]\nph = [0, 6.283185307179586]\n"
        "[drift]\nx = 'x - x^3'\nph = '5 + 3*x + cos(ph)'"
    )
    land = ts.landscape(model, max_elements=16, tolerance=1e-9)
    assert not land.complete and [barrier.action for barrier in land.barriers] == pytest.approx([0.25] * 2, rel=0.01)
