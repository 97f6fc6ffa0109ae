"""The compiled integrators against closed forms and SciPy, for equations and for torch functions."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchscape as ts
from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate import Integration, advance, linearised
from torchscape.kernels.select import field_for

ROBERTSON = """
    [variables]
    a = [0, 1]
    b = [0, 1e-4]
    c = [0, 1]
    [drift]
    a = "-0.04*a + 1e4*b*c"
    b = "0.04*a - 1e4*b*c - 3e7*b^2"
    c = "3e7*b^2"
"""


def box_of(model):
    return Box(field_for(model, torch.device("cpu")))


@pytest.mark.parametrize("kind", ["equations", "torch"])
@pytest.mark.parametrize("fastest", [1, 1e7])
def test_a_sparse_linear_flow_is_its_matrix_exponential(typed, kind, fastest):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(12, 12)) * (random.uniform(size=(12, 12)) < 0.2) - np.diag(
        np.geomspace(1, fastest, 12)
    )
    rows = [" + ".join(f"({a!r})*x{j}" for j, a in enumerate(row) if a) for row in matrix.tolist()]
    text = "[variables]\n" + "".join(f"x{i} = [-1, 1]\n" for i in range(12))
    text += "[drift]\n" + "".join(f"x{i} = '{row}'\n" for i, row in enumerate(rows))
    box = box_of(typed(text) if kind == "equations" else ts.Model(lambda x: x @ torch.tensor(matrix).T, [(-1, 1)] * 12))
    x, t = torch.tensor(random.uniform(-1, 1, (19, 12))), torch.tensor(random.uniform(0.5, 2, 19))
    batch = Integration(box, x, 1e-7, until=t)
    exact = np.array([expm(matrix * time) @ start for start, time in zip(x.numpy(), t.numpy(), strict=True)])
    np.testing.assert_allclose(batch.finish(), exact, atol=2e-7)
    assert batch.stiff == (fastest > 1)
    np.testing.assert_allclose(linearised(box, x[:1], t[:1], box.scale)[0], expm(matrix * float(t[0])), atol=1e-5)


def test_robertsons_reactions_match_radau(typed):
    model = typed(ROBERTSON)
    end = advance(box_of(model), torch.tensor([[1.0, 0, 0]]).double(), torch.tensor([1e4]).double(), 1e-8)
    theirs = solve_ivp(
        lambda _, v: [
            -0.04 * v[0] + 1e4 * v[1] * v[2],
            0.04 * v[0] - 1e4 * v[1] * v[2] - 3e7 * v[1] ** 2,
            3e7 * v[1] ** 2,
        ],
        (0, 1e4),
        [1, 0, 0],
        "Radau",
        rtol=1e-9,
        atol=1e-14,
    )
    np.testing.assert_allclose(end[0], theirs.y[:, -1], rtol=1e-6)


def test_a_blow_up_is_nan_and_spares_its_neighbours(typed):
    box = box_of(typed("[variables]\nx = [-1, 1]\n[drift]\nx = 'x^2'"))
    ends = advance(box, torch.tensor([[1.0], [0.25]]).double(), torch.tensor([2.0, 2.0]).double(), 1e-8)
    assert ends[0].isnan() and ends[1].item() == pytest.approx(0.5)


def test_an_error_in_a_torch_drift_reaches_the_caller():
    def drift(x):
        if x.max() > 5:
            raise ZeroDivisionError
        return x

    with pytest.raises(ZeroDivisionError):
        advance(box_of(ts.Model(drift, [(-1, 1)])), torch.ones(1, 1).double(), torch.tensor([9.0]).double(), 1e-6)
