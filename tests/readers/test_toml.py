"""The TOML model file: what it means, and what a mistake in it is told."""

import math

import pytest
import torch

import torchscape as ts
from torchscape.readers.load import examples

HEAD = "[variables]\nx = [-2, 2]\ny = [-2, 2]\n"
DRIFT = HEAD + "[drift]\nx = 'x - x^3'\ny = '-y'\n"


def test_every_name_is_the_users(typed):
    model = typed("""
        [parameters]
        S = 2
        E = 3
        I = 5
        gamma = 7
        lambda = 11
        β = 13
        pi = 17
        [variables]
        N = [0, 1]
        [drift]
        N = "S + E*I - gamma/lambda + β*pi - N"
    """)
    assert model.drift([0.5]).item() == pytest.approx(2 + 15 - 7 / 11 + 221 - 0.5)


def test_definitions_stand_in_any_order_and_parameters_can_be_set(typed):
    text = "[parameters]\na = 1\n[variables]\nx = [0, 1]\n[definitions]\nc = 'b^2'\nb = 'a + x'\n[drift]\nx = '-c'\n"
    assert typed(text, a=3).drift([1.0]).item() == -16


def test_the_drift_follows_from_potential_curl_and_diffusion(typed):
    model = typed(f"potential = 'x^2*y + y^2'\n{HEAD}[curl]\n'y,x' = 'x'\n[diffusion]\nx = '2 + y^2'\n'x,y' = 0.5\n")
    x, y = 0.3, -0.7
    diffusion = torch.tensor([[2 + y * y, 0.5], [0.5, 1]], dtype=torch.float64)
    curl = torch.tensor([[0, -x], [x, 0]], dtype=torch.float64)
    slope = torch.tensor([2 * x * y, x * x + 2 * y], dtype=torch.float64)
    torch.testing.assert_close(model.diffusion([x, y]), diffusion)
    torch.testing.assert_close(model.drift([x, y]), -(diffusion + curl) @ slope)


def test_hill_functions_are_flat_below_zero(typed):
    model = typed(HEAD + "[drift]\nx = 'activation(x, 2, 2.5)'\ny = 'inhibition(y, 2, 3)'\n")
    assert model.drift([-1, -1]).tolist() == [0, 1]
    assert model.drift([1, 1]).tolist() == pytest.approx([1 / (1 + math.pow(2, 2.5)), 8 / 9])


@pytest.mark.parametrize("name", examples())
def test_every_example_loads_by_name(name):
    assert ts.load(name).source.content == examples()[name].read_bytes()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "[drift]\nx = '-x'\ny = '-z'", r"\[drift\] y.*'z'"),
        (HEAD + "[drift]\nx = '-x'", "no equation for y"),
        (DRIFT + "[definitions]\na = 'b'\nb = 'a'", "circular"),
        (DRIFT + "[diffusion]\n'x,y' = 2", "not positive semi-definite"),
        (DRIFT + "[diffusion]\nx = 'x'", "not positive semi-definite"),
        (HEAD + "[drift]\nx = 'log(x)'\ny = '-y'", "drift of x is NaN"),
        (DRIFT + "[run]\neps = [0.1, 0]", r"\[run\] eps"),
        (DRIFT + "[run]\ntolerence = 1e-3", "Did you mean 'tolerance'"),
        (DRIFT + "[difusion]\nx = 2", "Did you mean 'diffusion'"),
        (DRIFT + "[states]\nleft = { z = 1 }", "Unknown variable 'z'"),
        (DRIFT + "[curl]\n'x,y' = 1", "goes with potential"),
        (DRIFT + "[parameters]\nx = 1", "Rename one"),
        (DRIFT + "[parameters]\na = 0,5", "decimals with a point"),
        (HEAD + "potential = 'x^2'", "top of the file"),
        ("[variables]\nx = [2, 1]\n[drift]\nx = '-x'", "low below high"),
        (HEAD + "[drift]\nx = '2x'\ny = '-y'", r"Write products with \*"),
        (HEAD + "[drift]\nx = -x\ny = '-y'", "in quotes"),
        ("", "empty"),
    ],
)
def test_a_mistake_names_the_file_the_place_and_the_remedy(typed, text, message):
    with pytest.raises(ts.InputError, match=message) as caught:
        typed(text)
    assert "model.toml" in str(caught.value)


def test_a_formula_never_runs_as_code(typed, tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(ts.InputError):
        typed(HEAD + f"[drift]\nx = \"__import__('pathlib').Path('{marker}').touch()\"\ny = '-y'")
    assert not marker.exists()


def test_a_pole_below_zero_marks_concentrations_unless_the_file_says_otherwise(typed):
    text = "[variables]\nx = [0, 3]\n[drift]\nx = '1/(1 + x) - x'"
    assert typed(text).nonnegative and "below zero" in typed(text).notices[0]
    assert not typed(f"nonnegative = false\n{text}").nonnegative
    assert typed(f"nonnegative = true\n{text.replace('1 + x', '2')}").nonnegative
    with pytest.raises(ts.InputError, match="nonnegative: Give true or false"):
        typed(f"nonnegative = 'no'\n{text}")
