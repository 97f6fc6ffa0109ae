"""Generated kernels, plain torch, callables and devices all give the same landscape."""

import pytest
import torch

import torchscape as ts


def toggle(x):
    return 5 / (1 + x.flip(-1) ** 2) - x


def summary(land):
    return [barrier.action for barrier in land.barriers] + land.rates(0.1, "ito").flatten().tolist()


@pytest.fixture(scope="module")
def reference():
    return summary(ts.landscape(ts.load("toggle"), device="cpu"))


def test_plain_torch_gives_the_same_numbers(reference, monkeypatch):
    monkeypatch.setenv("TORCHSCAPE_KERNELS", "torch")
    assert summary(ts.landscape(ts.load("toggle"))) == pytest.approx(reference, rel=1e-5)


def test_a_callable_gives_the_same_numbers(reference):
    assert summary(ts.landscape(ts.Model(toggle, [(0, 6)] * 2))) == pytest.approx(reference, rel=1e-5)


def test_a_single_precision_module_is_solved_and_left_as_it_was():
    layer = torch.nn.Linear(2, 2, bias=False)
    layer.weight.data = torch.tensor([[-1.0, 2.0], [-2.0, -1.0]])
    land = ts.landscape(ts.Model(layer, [(-1, 1)] * 2))
    assert land.potential([[0.6, 0.8]]).item() == pytest.approx(0.5, rel=1e-4)
    assert layer.weight.dtype == torch.float32


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("multiplicative", {}),
        ("maier_stein", {"optimizer": "lbfgs"}),
        ("cycle_and_point", {}),
        ("schloegl", {}),
        ("stem_cell52", {}),
    ],
)
def test_no_tensor_is_made_without_a_device(name, options):
    """A tensor that falls on the default device, here `meta`, cannot be mixed with the others."""
    model = ts.load(name)
    with torch.device("meta"):
        land = ts.landscape(model, device="cpu", **options)
        phi = land.potential(land.states[0].x[None] + 0.1)
        results = [phi, land.occupancy(), land.sensitivities().barriers]
        runs = ts.simulate(land, 0.1, interpretation="ito", walkers=100, time=1.0, device="cpu")
    assert land.complete and all(result.isfinite().all() for result in (*results, runs.final))
