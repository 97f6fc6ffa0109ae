"""The attractors of Boolean rules, and the states that the search finds from them."""

import itertools
import random

import pytest

import torchscape as ts
from torchscape.common import deadline
from torchscape.dynamics.boolean import boolean_starts, trap_spaces
from torchscape.dynamics.survey import survey
from torchscape.kernels.select import field_for


@pytest.fixture
def rules(tmp_path):
    def load(text, **parameters):
        (tmp_path / "m.bnet").write_text(text.replace(";", "\n"))
        return ts.load(tmp_path / "m.bnet", parameters)

    return load


def as_set(x):
    return set(map(tuple, x.nan_to_num(2).int().tolist()))


def note(model):
    skeleton = survey(field_for(model, model.bounds.device))
    return next(text for text in skeleton.notes if text.startswith("The Boolean rules"))


@pytest.mark.parametrize("seed", range(20))
def test_the_trap_spaces_are_those_of_an_exhaustive_search(rules, seed):
    draw, names = random.Random(seed), ["a", "b-1", "true_", "d", "4e"]

    def term():
        return " & ".join(draw.choice(["", "", "!"]) + name for name in draw.sample([*names, "u"], draw.randint(1, 2)))

    model = rules(";".join(f"{name}, {term()} | {term()}" for name in names) + ";u, u", u=seed % 2)
    corners = list(itertools.product((0, 1), repeat=model.size))
    image = {x: (model.drift(x) + model.bounds.new_tensor(x)).round().tolist() for x in corners}

    def within(x, space):
        return all(fixed in (2, value) for value, fixed in zip(x, space, strict=True))

    spaces = itertools.product((0, 1, 2), repeat=model.size)
    traps = [s for s in spaces if all(within(image[x], s) for x in corners if within(x, s))]
    assert as_set(trap_spaces(model).x) == {s for s in traps if not any(t != s and within(t, s) for t in traps)}


def test_the_starts_follow_the_inputs_and_the_rules(rules):
    model = rules("A, A | u;B, A & !u")
    assert as_set(boolean_starts(model)) == {(0, 0), (1, 1)}
    assert as_set(boolean_starts(model.with_parameters({"u": 1}))) == {(1, 0)}
    assert as_set(boolean_starts(model.with_parameters({"u": 0.2}))) == {(0, 0), (1, 1), (1, 0)}
    assert as_set(boolean_starts(model.replaced(rules=model.rules | {"A": "0"}))) == {(0, 0)}
    assert boolean_starts(ts.load("toggle")).shape == (0, 2)


def test_a_state_with_a_tiny_basin_is_found(rules):
    """It needs twelve nodes on and twelve off, which random starts do not meet."""
    term = " & ".join(f"{'!' * (i % 2)}g{i}" for i in range(24))
    model = rules(";".join(f"g{i}, {'!' * (i % 2)}({term})" for i in range(24)), n=12)
    found, at_random = ts.fixed_points(model), ts.fixed_points(model.replaced(rules={}))
    assert as_set(found.x[found.stable].round()) == {(0, 1) * 12, (1, 0) * 12}
    assert len(at_random.stable) == 1


def test_the_note_pairs_states_and_attractors(rules):
    ring = "A, !C;B, A;C, B"
    assert "Cycles where the rules oscillate: C1." in note(rules(ring, n=8))
    assert "At rest where the rules oscillate: A1." in note(rules(ring, n=2))
    assert note(rules("A, !B;B, !A")).endswith("0 oscillating minimal trap spaces. At the fixed points: A1, A2.")
    # With n = 1, h is concave, so nothing holds a loop off.
    assert note(rules("A, B;B, A", n=1)).endswith(
        "A1. Boolean attractors with no state, by the nodes that stay on: (none)."
    )


def test_a_state_that_the_rules_lack_is_named(shared):
    assert "States with no Boolean partner: A3." in note(ts.load(shared / "boolean" / "metastasis.bnd"))


def test_the_number_of_starts_and_the_time_are_bounded(rules):
    model = rules(";".join(f"a{i}, b{i};b{i}, a{i}" for i in range(30)))
    with deadline.within(0):
        assert not len(boolean_starts(model))
    spaces = trap_spaces(model)
    assert (spaces.total, len(as_set(spaces.x)), spaces.whole) == (2**30, 256, True)
