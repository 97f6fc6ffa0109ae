"""Models written as TOML and read back."""

import pytest
import torch

import torchscape as ts
from torchscape.model.checks import sample
from torchscape.storage.model_file import model_text

BOUND = """
[parameters]
k = 2
[variables]
A = [0, 3]
B = [0, 3]
[initial]
A = 3
[reactions]
"A -> B" = "k*A*(1 + B^2)"
"B -> A" = "B"
"""
AWKWARD = """
name = "A \\"name\\" \\\\ with\\nlines"
[parameters]
"k on" = 2
d1 = -1
[variables]
x = [-2, 2]
"y.z" = [-1, 3]
[definitions]
long = "(x - (`y.z` - 1))/(`k on`*(1 + x^2)) + sin(t)"
[drift]
x = "-(x^2)^2 - -long*long + (-2)^2*step(x - d1) + sign(`y.z`) + asinh(x)"
"y.z" = "2^-x - max(x, `y.z`)/long^2/3"
[diffusion]
x = "2"
"x,y.z" = "0.1*cos(x)"
"""


@pytest.mark.parametrize("source", ["tang_fig1", "pendulum", "schloegl", "emt16", BOUND, AWKWARD], ids=range(6))
def test_a_written_model_has_the_same_equations(source, typed):
    model = typed(source) if "\n" in source else ts.load(source)
    again, x = typed(model_text(model)), sample(model)[:32]
    same = "name", "variables", "species", "periodic", "nonnegative", "noise", "states", "clock", "has_curl"
    assert again.fields(*same) == model.fields(*same)
    assert all(again.parameters[name] == value for name, value in model.parameters.items() if name not in model.species)
    for part in "drift", "diffusion", "expand":
        torch.testing.assert_close(getattr(again, part)(x), getattr(model, part)(x))


def test_code_is_refused():
    with pytest.raises(ts.InputError, match="cannot be written as TOML"):
        model_text(ts.Model(lambda x: -x, [(-1, 1)]))
