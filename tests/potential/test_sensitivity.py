import dataclasses

import pytest
import torch

import torchscape as ts

NOISY = """
[parameters]
tilt = 0.1
spin = 0.7
level = 0.8
growth = 0.5
mixing = 0.3
unused = 2
[variables]
x = [-2, 2]
y = [-2, 2]
[drift]
x = "x - x^3 + tilt - spin*y"
y = "-y + spin*x*(1 - x^2)"
[diffusion]
x = "level + growth*x^2"
"x,y" = "mixing*cos(y)"
"""


def numbers(model):
    land = ts.landscape(model, tolerance=1e-7)
    assert land.complete
    return torch.tensor([b.action for b in land.barriers] + [s.potential for s in land.states], dtype=torch.float64)


@pytest.mark.parametrize("name", ["toggle", "noisy"])
def test_derivatives_match_finite_differences(name, typed):
    model = typed(NOISY) if name == "noisy" else ts.load("toggle", {"a": 5.5})
    slopes = ts.landscape(model).sensitivities()
    assert slopes.parameters == tuple(model.parameters)
    for column, (parameter, value) in enumerate(model.parameters.items()):
        above, below = (numbers(model.with_parameters({parameter: value + step})) for step in (2e-3, -2e-3))
        found = torch.cat([slopes.barriers[:, column], slopes.potentials[:, column]])
        torch.testing.assert_close(found, (above - below) / 4e-3, rtol=1e-3, atol=1e-7)


def test_closed_form_and_ranking(well):
    slopes = ts.landscape(well.with_parameters({"r": 2, "d": 0.5})).sensitivities()
    # The barrier is r^2 / (4 d), and a tilt c changes it by c sqrt(r) / d.
    expected = torch.tensor([[2, -(8**0.5), -4], [2, 8**0.5, -4]], dtype=torch.float64)
    torch.testing.assert_close(slopes.barriers, expected, rtol=1e-3, atol=0)
    assert slopes.ranking() == [("r", pytest.approx(4, 1e-3)), ("d", pytest.approx(2, 1e-3)), ("c", 0)]


def test_what_rests_on_an_unconverged_barrier_is_unknown(well):
    land = ts.landscape(well.with_parameters({"c": 0.1}))
    land.barriers[0] = dataclasses.replace(land.barriers[0], status="unconverged")
    slopes = land.sensitivities()
    assert slopes.barriers[0].isnan().all() and slopes.barriers[1].isfinite().all()
    assert slopes.potentials[0].isnan().all()


def test_a_module_gives_the_same_derivative_by_autograd():
    class Well(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.r = torch.nn.Parameter(torch.tensor(2.0, dtype=torch.float64))

        def forward(self, x):
            return self.r * x - x**3

    drift = Well()
    model = ts.Model(drift, [(-3, 3)])
    slopes = ts.landscape(model).sensitivities()
    assert slopes.parameters == ("r",)
    assert slopes.barriers.flatten().tolist() == pytest.approx([1, 1], rel=1e-3)
    assert drift.r.grad is None
    ts.least_action(model, [[2**0.5]], [[0.0]]).action.sum().backward()
    assert drift.r.grad.item() == pytest.approx(1, rel=1e-3)


def test_a_barrier_table_has_none():
    with pytest.raises(ts.InputError, match="barrier table"):
        ts.landscape(ts.load("prostate_barriers")).sensitivities()
