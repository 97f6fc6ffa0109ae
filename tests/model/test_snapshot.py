import pytest
import torch

import torchscape as ts
from torchscape.model.snapshot import snapshot

SIZE = 70


@pytest.fixture(autouse=True)
def small_counts_as_large(monkeypatch):
    monkeypatch.setattr("torchscape.model.snapshot._MOST_BY_AUTOGRAD", SIZE - 1)


class Ring(torch.nn.Module):
    """f = -grad phi, with phi the sum of stiffness x^2/2 + (x - next)^2/4."""

    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.tensor(1.5, dtype=torch.float64))

    def forward(self, x):
        return (x.roll(1, -1) + x.roll(-1, -1)) / 2 - (1 + self.stiffness) * x


def test_a_large_torch_model_is_solved_through_equations_and_keeps_its_gradient():
    ring, end = Ring(), torch.linspace(0, 6, SIZE, dtype=torch.float64).sin() / 4
    model = ts.Model(ring, [(-2, 2)] * SIZE, diffusion=2.0)
    assert snapshot(model).equations
    paths = ts.least_action(model, 0 * end, end, effort=0.1)
    phi = 1.5 * end.square().sum() / 2 + (end - end.roll(1)).square().sum() / 4
    assert paths.status == ["converged"] and paths.action.item() == pytest.approx(phi.item() / 2, rel=1e-4)
    paths.action.sum().backward()
    assert ring.stiffness.grad.item() == pytest.approx(end.square().sum().item() / 4, rel=1e-3)


def test_a_snapshot_follows_the_weights():
    ring, x = Ring(), torch.ones(SIZE, dtype=torch.float64)
    model = ts.Model(ring, [(-2, 2)] * SIZE)
    snapshot(model)
    ring.stiffness.data += 1
    torch.testing.assert_close(snapshot(model).drift(x), -2.5 * x)


@pytest.mark.parametrize(
    "drift",
    [lambda x: -x.sort(-1).values, lambda x: x @ torch.full((SIZE, SIZE), -1e-3, dtype=x.dtype) - x],
    ids=["untraceable", "dense"],
)
def test_other_code_stays_as_it_is(drift):
    model = ts.Model(drift, [(-2, 2)] * SIZE)
    assert snapshot(model) is model
