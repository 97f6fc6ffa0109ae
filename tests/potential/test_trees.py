"""Potentials from barriers, against a search of all spanning trees."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchscape as ts
from torchscape.model.table import BarrierTable


def landscape_of(rows):
    return ts.landscape(BarrierTable(tuple(rows), "table", None, ()))


def cheapest_tree(cost, root):
    others = [state for state in range(len(cost)) if state != root]

    def reaches_root(step, state):
        for _ in others:
            state = step.get(state, root)
        return state == root

    steps = (dict(zip(others, to, strict=True)) for to in itertools.product(range(len(cost)), repeat=len(others)))
    return min(sum(cost[i, j] for i, j in step.items()) for step in steps if all(reaches_root(step, s) for s in others))


@given(size=st.integers(2, 5), seed=st.integers(0, 10**6))
def test_potentials_are_the_weights_of_the_cheapest_trees(size, seed):
    cost = np.random.default_rng(seed).integers(1, 20, (size, size)).astype(float)
    land = landscape_of((str(i), str(j), cost[i, j]) for i, j in itertools.permutations(range(size), 2))
    weights = np.array([cheapest_tree(cost, int(state.id)) for state in land.states])
    assert [state.potential for state in land.states] == pytest.approx(weights - weights.min())


@pytest.mark.parametrize("gap", [0, 0.4])
def test_the_residual_is_what_a_loop_fails_to_close_by(gap):
    rows = [("A", "B", 3), ("B", "A", 2), ("B", "C", 3), ("C", "B", 2), ("C", "A", 4 + gap), ("A", "C", 6)]
    land = landscape_of(rows)
    assert land.cycle_residual == pytest.approx(gap)
    assert [state.potential for state in land.states] == pytest.approx([0, 1, 2])
    assert any("No smooth potential" in note for note in land.notes) == bool(gap)


def test_no_ratio_is_given_across_a_gap():
    land = landscape_of([("A", "B", 1), ("B", "A", 2), ("B", "C", 1)])
    assert not land.complete and "(A, B), (C)" in land.problems[0]
    assert land.ratio(1).isnan().tolist() == [[False, False, True]] and land.occupancy(1).isnan().all()


def test_tiny_noise_does_not_overflow():
    assert landscape_of([("A", "B", 1), ("B", "A", 2)]).occupancy([1e-9]).tolist() == [[0, 1]]
