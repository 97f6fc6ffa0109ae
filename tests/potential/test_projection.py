"""The lowest phi over hidden variables, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import torchscape as ts


def model_text(ranges, drift, head=""):
    lines = [head, "[variables]", *(f"{name} = {list(span)}" for name, span in ranges.items()), "[drift]"]
    return "\n".join([*lines, *(f"{name} = '{rate}'" for name, rate in zip(ranges, drift, strict=True))])


def test_a_linear_system_projects_to_the_marginal_of_its_gaussian(typed):
    rng = np.random.default_rng(0)
    jacobian = (0.4 * rng.normal(size=(6, 6)) - 1.5 * np.eye(6)).round(3)
    drift = [" + ".join(f"({a})*x{j}" for j, a in enumerate(row)) for row in jacobian]
    land = ts.landscape(typed(model_text({f"x{i}": (-3, 3) for i in range(6)}, drift)))
    axes, at = rng.normal(size=(2, 6)), rng.normal(size=(30, 2))
    marginal = axes @ solve_continuous_lyapunov(jacobian, -2 * np.eye(6)) @ axes.T
    np.testing.assert_allclose(land.projection(axes, at), (at @ np.linalg.inv(marginal) * at).sum(1) / 2, 2e-3, 1e-4)
    np.testing.assert_allclose(land.projection(axes[:1], at[:, 0]), at[:, 0] ** 2 / marginal[0, 0] / 2, 2e-3, 1e-4)


def test_the_hidden_variable_takes_whichever_well_is_lower(typed):
    """phi = (z^2 - 1)^2 / 4 + (x - z)^2 / 2 + y^2 / 2, with a rotation. A slice would have no crease at x = 0."""
    slope = "(z^3 - z - (x - z))"
    drift = ["z - x - y", "-y + (x - z)", f"-{slope}"]
    land = ts.landscape(typed(model_text(dict.fromkeys("xyz", (-2, 2)), drift)))
    at, z = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 2)), np.linspace(-2, 2, 4001)[:, None]
    exact = ((z * z - 1) ** 2 / 4 + (at[:, 0] - z) ** 2 / 2).min(0) + at[:, 1] ** 2 / 2
    np.testing.assert_allclose(land.projection(["x", "y"], at), exact, 3e-3, 3e-4)
    np.testing.assert_allclose(land.projection(["x", "y"], [[1, 0], [0, 0], [-1, 0]]), [0, 0.25, 0], atol=1e-5)


def test_a_gene_is_pushed_over_its_threshold_where_that_is_cheaper(typed):
    """Raising y to 3 by its own noise costs 4.5. Raising the regulator beyond 1 costs about 0.5, and y follows."""
    ranges = {"r": (0, 2), "y": (0, 5), "w": (-1, 1)}
    land = ts.landscape(typed(model_text(ranges, ["-r", "4*activation(r, 1, 20) - y", "-w"])))
    value = float(land.projection(["y", "w"], [[3, 0]]))
    around = np.array([[r, 3, 0] for r in np.linspace(0.8, 1.2, 5)])
    assert 0.5 < value < 2.5 and value == pytest.approx(float(land.potential(around).min()), rel=0.02)


def test_a_cycle_lies_in_a_ring_shaped_valley(typed):
    """phi = (x^2 + y^2 - 1)^2 / 4 + z^2 / 2."""
    drift = ["x*(1 - x^2 - y^2) - 2*y", "y*(1 - x^2 - y^2) + 2*x", "-z"]
    land = ts.landscape(typed(model_text(dict.fromkeys("xyz", (-2, 2)), drift)))
    at = np.random.default_rng(0).uniform(-1.2, 1.2, (30, 2))
    np.testing.assert_allclose(land.projection(["x", "y"], at), ((at**2).sum(1) - 1) ** 2 / 4, 0.01, 1e-3)


def test_an_angle_is_reached_the_shorter_way_round(typed):
    ranges = {"a": (0, 2 * np.pi), "y": (-2, 2), "z": (-2, 2)}
    land = ts.landscape(typed(model_text(ranges, ["-sin(a - 1)", "-y", "-z"], "periodic = ['a']")))
    angle = np.linspace(-7, 7, 15)
    found = land.projection(["a", "y"], np.stack([angle, 0 * angle + 0.5], 1))
    np.testing.assert_allclose(found, 1 - np.cos(angle - 1) + 0.125, atol=3e-3)
    with pytest.raises(ts.InputError, match="angle cannot be mixed"):
        land.projection([[1, 1, 0], [0, 0, 1]], [[0, 0]])


def test_what_cannot_be_projected_is_said():
    land = ts.landscape(ts.Model(lambda x: 1 - x, [(0, 3)] * 3, nonnegative=True))
    for axes, said in ((["x1", "x4"], "cannot be an axis"), (["x1", "x1"], "different"), ([[1, 0]], "3 weights")):
        with pytest.raises(ts.InputError, match=said):
            land.projection(axes, [[0, 0]])
    with pytest.warns(RuntimeWarning, match="1 of them outside"):
        inside, outside = land.projection(["x1"], [2, -1]).tolist()
    assert inside == pytest.approx(0.5, rel=2e-3) and np.isnan(outside)
    with pytest.warns(RuntimeWarning, match="time limit"):
        assert land.projection(["x1"], [2], time_limit=0).isnan().all()


def test_noise_in_the_force_alone_gives_the_energy(typed):
    text = model_text({"x": (-2, 2), "v": (-2, 2)}, ["v", "x - x^3 - v"]) + "\n[diffusion]\nx = '0'\nv = '1'"
    x = np.array([-1.3, -0.6, 0.3])
    np.testing.assert_allclose(ts.landscape(typed(text)).projection(["x"], x), (x * x - 1) ** 2 / 4, 0.01)


def test_jumps_give_the_poisson_law(typed):
    reactions = "[reactions]\n'-> u' = '1'\n'u -> v' = 'u'\n'v ->' = 'v/2'"
    land = ts.landscape(typed(f"noise = 'jumps'\n[variables]\nu = [0, 6]\nv = [0, 6]\n{reactions}"))
    v = np.array([0.7, 3, 5])
    np.testing.assert_allclose(land.projection(["v"], v), v * np.log(v / 2) - v + 2, 0.01)
