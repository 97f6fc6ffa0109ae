"""Reaction networks as chemical Langevin equations."""

import numpy as np
import pytest
from scipy.integrate import quad

import torchscape as ts

BINDING = """
    [variables]
    A = [0, 3]
    B = [0, 3]
    C = [0, 3]
    [initial]
    A = 3
    B = 2
    [reactions]
    "A + B -> C" = "2*A*B"
    "C -> A + B" = "C"
"""


def test_drift_and_noise_come_from_the_stoichiometry(typed):
    model = typed("""
        [variables]
        A = [0, 3]
        B = [0, 3]
        [reactions]
        "-> A" = "1"
        "2 A -> B" = "A^2"
        "B ->" = "3*B"
    """)
    changes, rates = np.array([[1, 0], [-2, 1], [0, -1]]), np.array([1, 4, 1.5])
    assert model.noise == "reactions"
    np.testing.assert_allclose(model.drift([2, 0.5]), rates @ changes)
    np.testing.assert_allclose(model.diffusion([2, 0.5]), changes.T * rates @ changes / 2)


def test_conserved_totals_are_removed_and_results_show_every_species(typed):
    model = typed(BINDING)
    assert model.size == 1 and model.species == ["A", "B", "C"]
    (state,) = ts.landscape(model).states
    # 2 (3 - C) (2 - C) = C
    assert model.expand(state.x).tolist() == pytest.approx([1.5, 0.5, 1.5])


def test_an_initial_value_sets_a_total(typed):
    model = typed(BINDING, A=5)
    a, b, c = model.expand(model.initial).tolist()
    assert (a + c, b + c) == pytest.approx((5, 2))


@pytest.mark.parametrize("noise", ["reactions", "additive"])
def test_schloegl_barriers_match_quadrature(noise):
    def slope(x):
        up, down = 8 + 7 * x**2, 14 * x + x**3
        return (down - up) / ((up + down) / 2 if noise == "reactions" else 1)

    land = ts.landscape(ts.load("schloegl", noise=noise))
    assert land.noise == noise
    assert [b.action for b in land.barriers] == pytest.approx([quad(slope, a, 2)[0] for a in (1, 4)], rel=1e-4)


def test_the_barrier_out_of_an_extinct_state_is_its_limit(typed):
    model = typed('[variables]\nX = [0, 5]\n[reactions]\n"X ->" = "3*X + X^3"\n"2 X -> 3 X" = "4*X^2"')
    land = ts.landscape(model)
    assert [state.x.item() for state in land.states] == pytest.approx([0, 3], abs=1e-9)
    for barrier, start in zip(land.barriers, (0, 3), strict=True):
        exact = quad(lambda x: 2 * (3 + x * x - 4 * x) / (3 + x * x + 4 * x), start, 1)[0]
        assert barrier.status == "converged" and abs(barrier.action - exact) <= barrier.error
    assert any("extinct" in note for note in land.notes)


def test_where_that_limit_does_not_exist_there_is_no_way_back(typed):
    """With D = X^2 the action grows as ln X."""
    land = ts.landscape(typed("[variables]\nX = [0, 5]\n[drift]\nX = 'X*(1 - X)*(X - 3)'\n[diffusion]\nX = 'X^2'"))
    assert land.complete and [(barrier.source, barrier.target) for barrier in land.barriers] == [("A2", "A1")]
    assert land.occupancy(0.1).tolist() == [[1, 0]] and land.rates(0.1)[0, 0, 1] == 0


@pytest.mark.parametrize(
    ("left", "right", "forward", "backward", "law"),
    [
        ("2 A", "3 A", "6*A^2", "A^3", "A^2*(6 - A)"),
        ("A + B", "2 B", "2*A*B", "B^2", "B*(2*A - B)"),
        ("2 A + B", "A + 2 B", "A^2*B", "3*A*B^2", "A*B*(A - 3*B)"),
        ("", "A", "4*A^2/(1 + A^2)", "A", "2*(2*A^2/(1 + A^2) - A/2)"),
        ("A", "B", "A/(1 + A + B)", "B/2/(1 + A + B)", "A*(1 - B/(2*A))/(1 + A + B)"),
        ("A", "B", "A*(9 - B)", "0", "A*(9 - B)"),
    ],
)
def test_a_net_rate_makes_the_same_noise_whichever_way_it_is_written(typed, left, right, forward, backward, law):
    def noise(line):
        rest = '"-> A + 2 B" = "1"\n"B ->" = "B"'
        return typed(f"[variables]\nA = [0, 3]\nB = [0, 3]\n[reactions]\n{line}\n{rest}").diffusion([0.7, 1.9])

    expected = noise(f'"{left} <-> {right}" = ["{forward}", "{backward}"]')
    np.testing.assert_allclose(noise(f'"{left} <-> {right}" = "{law}"'), expected)
    if backward != "0":
        np.testing.assert_allclose(noise(f'"{right} <-> {left}" = "-({law})"'), expected)


@pytest.mark.parametrize(
    ("reaction", "message"),
    [('"A -> Z" = "A"', "Unknown variable 'Z'"), ('"A" = "A"', "->"), ('"A ->" = "k*A"', "'k'")],
)
def test_a_wrong_reaction_names_its_line(typed, reaction, message):
    with pytest.raises(ts.InputError, match=rf"\[reactions\].*{message}"):
        typed(f"[variables]\nA = [0, 1]\n[reactions]\n{reaction}")
