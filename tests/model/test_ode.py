import math
import warnings

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

import torchscape as ts

BOX = [(0, 6), (0, 6)]
X = torch.tensor([[0.3, 4.0], [2.0, 0.5], [5.0, 1.5]], dtype=torch.float64)
TOGGLE = 5 / (1 + X.flip(1) ** 2) - X


def hill(x, top):
    return top / (1 + math.pow(x, 2))


def filled(t, y, a):
    rates = np.zeros(2)
    rates[0] = hill(y[1], a)
    rates[1] = hill(max(y[0], 0), a)
    rates -= y
    return rates


def branching(t, y, a):
    return [a / (1 + other**2) - own if own > -1 else 0.0 for own, other in (y, y[::-1])]


def with_matrices(t, y, a):
    y = np.clip(np.asarray(y, dtype=float), 0, None)
    return np.where(y >= 0, a * np.exp(-np.log1p(np.array([[0, 1], [1, 0]]) @ y**2)), 0) - y


def torch_in_place(t, y, a):
    rates = torch.zeros(2)
    rates[0], rates[1] = a / (1 + y[1] ** 2), a / (1 + torch.square(y[0]))
    return rates.sub_(y)


def torch_batched(t, y, a):
    return torch.stack([a / (1 + y[:, 1] ** 2), a / (1 + y[:, 0].relu() ** 2)], 1) - y


@pytest.mark.parametrize("f", [filled, branching, with_matrices, torch_in_place, torch_batched])
def test_the_usual_styles_are_traced_with_their_arguments_as_parameters(f):
    model = ts.Model.from_ode(f, BOX, args=(2,))
    assert model.equations and model.parameters == {"a": 2} and not model.notices
    assert torch.allclose(model.with_parameters({"a": 5}).drift(X), TOGGLE)


def test_a_count_stays_a_count_and_a_dictionary_gives_names():
    model = ts.Model.from_ode(lambda t, y, n, p: [p["k"] - y[i] for i in range(n)], BOX, args=(2, {"k": 1.5}))
    assert model.parameters == {"k": 1.5}


def test_a_rare_branch_is_kept():
    model = ts.Model.from_ode(lambda t, y: [7.0 if 1 < y[0] < 1.000001 else -y[0]], [(0, 2)])
    assert model.drift([[1.0000005], [1.5]]).tolist() == [[7], [-1.5]]


def test_code_that_cannot_be_traced_still_gives_barriers():
    line = np.linspace(-3, 3, 7)
    spline = CubicSpline(line, line - line**3)
    model = ts.Model.from_ode(lambda t, y: spline(y), [(-2, 2)], diffusion=0.5)
    assert model.equations is None and "finite differences" in model.notices[0]
    assert [barrier.action for barrier in ts.landscape(model).barriers] == pytest.approx([0.5, 0.5], rel=1e-4)


def test_a_trace_that_differs_from_the_function_is_dropped():
    model = ts.Model.from_ode(lambda t, y: [-y[0] if isinstance(y[0], float) else y[0]], [(0, 1)])
    assert model.equations is None and model.drift([0.5]).item() == -0.5


class Network(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        nn = torch.nn
        self.net = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Dropout(), nn.Linear(width, 2))

    def forward(self, t, y):
        return self.net(y) - y


@pytest.mark.parametrize("width", [8, 2000])
def test_a_float32_network_is_left_as_it_is(width):
    module = Network(width)
    with warnings.catch_warnings(action="error"):
        model = ts.Model.from_ode(module, BOX)
        rates = model.drift(X)
    assert bool(model.equations) == (width == 8) and module.training and module.net[0].weight.dtype == torch.float32
    assert torch.allclose(rates, module.eval().double()(0, X), atol=1e-12)


@pytest.mark.parametrize("kind", ["diagonal", "general"])
def test_a_torchsde_module_brings_its_noise(kind):
    class Sde(torch.nn.Module):
        noise_type, sde_type = kind, "stratonovich"

        def f(self, t, y):
            return -y

        def g(self, t, y):
            return 2 * y if kind == "diagonal" else y[:, :, None].expand(-1, -1, 3)

    model = ts.Model.from_ode(Sde(), BOX)
    expected = [[2, 0], [0, 8]] if kind == "diagonal" else [[1.5, 3], [3, 6]]
    assert model.diffusion([1, 2]).tolist() == expected and model.defaults["interpretation"] == "stratonovich"


def test_time_must_be_frozen():
    with pytest.raises(ts.InputError, match="at_time"):
        ts.landscape(ts.Model.from_ode(lambda t, y: (t > 10) - y, BOX))
    assert ts.Model.from_ode(lambda t, y: (t > 10) - y, BOX, at_time=20).drift([0, 0]).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("f", "message"),
    [(lambda y, t: -y, "Swap"), (lambda t, y: [y[0]], "1 values"), (lambda t, y, a: a * y, "missing 1 required")],
)
def test_mistakes_are_named(f, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Model.from_ode(f, BOX)


def test_operators_in_place_do_not_change_other_names_for_a_number():
    def rates(t, y):
        total = first = y[0]
        total += abs(y[1]) % 3
        total *= -2
        return [total, first - y[1] ** 2]

    model = ts.Model.from_ode(rates, [(-2, 2)] * 2)
    assert model.equations and model.drift([1, -2]).tolist() == [-6, -3]
