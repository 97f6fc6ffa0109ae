"""Formulas against Python's arithmetic, random text, and the stated limits."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchscape as ts
from torchscape.expressions import limits
from torchscape.expressions.graph import ordered, variable
from torchscape.expressions.numbers import Numeric
from torchscape.expressions.parser import Formula

X = 0.7


def value_of(text):
    return float(Numeric([Formula(text, limits.Budget()).build({"x": variable(0)})], [])(np.array([[X]]))[0, 0])


def combined(parts):
    """Pairs of a formula and its value."""
    two = st.tuples(parts, parts)
    return st.one_of(
        two.map(lambda p: (f"{p[0][0]} + {p[1][0]}", p[0][1] + p[1][1])),
        two.map(lambda p: (f"{p[0][0]} - ({p[1][0]})", p[0][1] - p[1][1])),
        two.map(lambda p: (f"({p[0][0]})*({p[1][0]})", p[0][1] * p[1][1])),
        two.map(lambda p: (f"({p[0][0]})/(1 + ({p[1][0]})**2)", p[0][1] / (1 + p[1][1] ** 2))),
        two.map(lambda p: (f"min({p[0][0]}, {p[1][0]})", min(p[0][1], p[1][1]))),
        parts.map(lambda p: (f"-tanh({p[0]})^2", -(math.tanh(p[1]) ** 2))),
    )


@given(st.recursive(st.sampled_from([("x", X), ("2", 2), (".5", 0.5), ("1e-1", 0.1), ("pi", math.pi)]), combined))
def test_random_formulas_have_their_arithmetic_value(pair):
    assert value_of(pair[0]) == pytest.approx(pair[1], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -X * X),
        ("2^3^2", 512),
        ("2^-x", 2**-X),
        ("8/4/2", 1),
        ("8 - 4 - 2", 2),
        ("2*-x", -2 * X),
        ("3 × x − x²", 3 * X - X * X),
        ("log10(100) + ln(exp(x))", 2 + X),
    ],
)
def test_precedence_and_typeset_signs(text, value):
    assert value_of(text) == pytest.approx(value)


@given(st.lists(st.sampled_from([*"x2.e+-*/^(),[] `'_−²", "exp", "min", "1e999", "**"]), max_size=12).map("".join))
def test_random_text_gives_a_value_or_an_input_error(text):
    with contextlib.suppress(ts.InputError):
        assert isinstance(value_of(text), float)


@pytest.mark.parametrize(
    "formula",
    ["9^9^9^9", "x^1e9", "(" * 10_000 + "x" + ")" * 10_000, "x+" * 2_000_001 + "x"],
    ids=["tower", "power", "brackets", "length"],
)
def test_formulas_past_the_limits_are_refused(typed, formula):
    with pytest.raises(ts.InputError, match="limit"):
        typed(f"[variables]\nx = [0, 1]\n[drift]\nx = '{formula}'")


def test_chained_definitions_are_not_expanded(typed):
    chain = "".join(f"d{i + 1} = '(d{i} + sin(d{i}))/2'\n" for i in range(100))
    model = typed(f"[variables]\nx = [0, 1]\n[definitions]\nd0 = 'x'\n{chain}[drift]\nx = '-d100'")
    expected = X
    for _ in range(100):
        expected = (expected + math.sin(expected)) / 2
    assert len(ordered(model.equations.drift)) < 500
    assert model.drift([X]).item() == pytest.approx(-expected)


def test_thousands_of_variables_load_and_too_many_are_refused(typed):
    def ring(size):
        ranges = "".join(f"x{i} = [0, 1]\n" for i in range(size))
        return f"[variables]\n{ranges}[drift]\n" + "".join(
            f"x{i} = 'x{(i + 1) % size}^2 - x{i}'\n" for i in range(size)
        )

    assert typed(ring(3000)).drift([0.5] * 3000).tolist() == [-0.25] * 3000
    with pytest.raises(ts.InputError, match="limit"):
        typed(ring(limits.VARIABLES + 1))
