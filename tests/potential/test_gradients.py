"""The tensors of a landscape, and their gradients."""

import pytest
import torch

import torchscape as ts


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def slope(value, by):
    return torch.autograd.grad(value, by, retain_graph=True)[0].item()


def numbers(land):
    return [land.positions[0, 0], land.actions[0], land.potentials.sum(), land.log_rates(0.1)[0, 0, 1]]


class Well(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.r = torch.nn.Parameter(torch.tensor(1.5, dtype=torch.float64))

    def forward(self, *given):
        return self.r * given[-1] - given[-1] ** 3


@pytest.mark.parametrize("kind", ["equations", "module", "traced", "batch"])
def test_the_double_well_has_its_closed_forms(well, kind):
    r = leaf(1.5) if kind in ("equations", "batch") else (module := Well()).r
    land = {
        "equations": lambda: ts.landscape(well.with_parameters({"r": r})),
        "batch": lambda: ts.landscapes(well, {"r": [1.0, r]})[1],
        "module": lambda: ts.landscape(ts.Model(module, [(-3, 3)])),
        "traced": lambda: ts.landscape(ts.Model.from_ode(module, [(-3, 3)])),
    }[kind]()
    found = [slope(value, r) for value in (land.positions[1, 0], land.actions[0], land.log_rates(0.1)[0, 0, 1])]
    assert found == pytest.approx([0.5 / 1.5**0.5, 0.75, 1 / 1.5 - 7.5], rel=1e-3)
    torch.testing.assert_close(land.log_rates(0.1).exp().detach(), land.rates(0.1))


@pytest.mark.parametrize(("name", "noise"), [("toggle", None), ("schloegl", None), ("schloegl", "jumps")])
def test_gradients_match_differences_of_separate_runs(name, noise):
    model = ts.load(name, {"a": 5.5} if name == "toggle" else None, noise=noise)
    parameter, value = next(iter(model.parameters.items()))
    found = [slope(each, tensor) for tensor in [leaf(value)] for each in numbers(_at(model, parameter, tensor))]
    high, low = (torch.stack(numbers(_at(model, parameter, value * (1 + step)))) for step in (2e-3, -2e-3))
    assert found == pytest.approx(((high - low) / (4e-3 * value)).tolist(), rel=5e-3)


def _at(model, name, value):
    return ts.landscape(model.with_parameters({name: value}), tolerance=1e-6)


def test_a_tie_of_routes_and_a_near_fold_are_said(well):
    with pytest.warns(RuntimeWarning, match="Two routes tie"):
        assert ts.landscape(ts.load("maier_stein").with_parameters({"beta": leaf(10.0)})).actions.requires_grad
    assert "fold" in ts.landscape(well.with_parameters({"c": 0.384})).sensitivities().notes[0]
    assert not ts.landscape(well.with_parameters({"c": 0.1})).sensitivities().notes


def test_scan_and_steer_take_a_module():
    class Tilted(Well):
        def __init__(self):
            super().__init__()
            self.push, self.pull = (torch.nn.Parameter(torch.tensor(v, dtype=torch.float64)) for v in (0.3, 0.2))

        def forward(self, x):
            return super().forward(x) + self.push - self.pull

    model = ts.Model(Tilted(), [(-3, 3)])
    assert ts.scan(model, ["r"]).ranges["r"][0][0] == pytest.approx(3 * 0.05 ** (2 / 3), rel=1e-4)
    assert ts.steer(ts.landscape(model), "A1", ["pull"])[0].changes["pull"] > 0.3
