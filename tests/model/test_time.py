"""Time in each kind of model."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchscape as ts
from torchscape.storage.codec import to_json
from torchscape.storage.model_data import model_to_data

FORCED = '[variables]\nx = [-2, 2]\n[definitions]\nu = "sin(t)"\n[drift]\nx = "u - x"\n'


def test_an_undeclared_t_is_the_time(typed, tmp_path):
    model = typed(FORCED)
    assert model.at_time(2).drift([1]).item() == pytest.approx(math.sin(2) - 1)
    assert model.at_time(2).equations is model.equations
    frozen = ts.load(tmp_path / "model.toml", at_time=2)
    assert ts.landscape(frozen).states[0].x.item() == pytest.approx(math.sin(2))
    for work in (ts.landscape, ts.scan, lambda model: ts.simulate(model, 0.1, start=[0], time=1, dt=0.1)):
        with pytest.raises(ts.InputError, match="fates.*--at-time"):
            work(model.replaced(parameters=model.parameters | {"a": 1.0}))
    with pytest.raises(ts.InputError, match="t is the time"):
        model.with_parameters({"t": 1})


def test_a_declared_t_keeps_its_meaning(typed):
    model = typed("[parameters]\nt = 1\n" + FORCED)
    assert model.clock is None and ts.landscape(model).states[0].x.item() == pytest.approx(math.sin(1))


def test_a_reaction_that_starts_later_is_not_idle(typed):
    model = typed(
        '[variables]\nA = [0, 2]\nB = [0, 2]\n[reactions]\n"A -> B" = "A"\n"B -> A" = "B"\n"A ->" = "step(t - 1)*A"'
    )
    assert model.size == 2 and [model.at_time(t).drift([1, 1])[0].item() for t in (0, 2)] == [0, -1]


def test_xppaut_forcing_may_take_a_variable_below_zero(tmp_path):
    (file := tmp_path / "forced.ode").write_text("par a=2\nx'=a*sin(t)-x\naux clock=t\ninit x=1\ndone")
    model = ts.load(file)
    assert not model.nonnegative and model.species == ["x"]
    assert ts.fates(model, [1], 5, 0.1).paths[0].x[-1].item() == pytest.approx(
        math.sin(5) - math.cos(5) + 2 * math.exp(-5), abs=0.01
    )


@pytest.mark.parametrize(
    ("f", "traced"),
    [
        (lambda t, y: (2.0 if 3 < t < 3.001 else 0) - y, True),
        (lambda t, y: 2 * torch.exp(-1e6 * (t - 3.0005) ** 2) - y, True),
        (lambda t, y: np.interp(t, [2, 3.0005, 4], [0, 2, 0]) - y, False),
    ],
)
def test_python_functions_of_time(f, traced):
    model = ts.Model.from_ode(f, [(-3, 3)])
    assert model.clock == "t" and bool(model.equations) == traced
    assert [model.at_time(t).drift([0]).item() for t in (3.0005, 0)] == pytest.approx([2, 0])


def test_random_code_is_refused():
    with pytest.raises(ts.InputError, match="random"):
        ts.Model.from_ode(lambda t, y: np.random.default_rng().normal() - y, [(-3, 3)])


def test_events_survive_pickling(tmp_path):
    pytest.importorskip("antimony")
    (file := tmp_path / "model.ant").write_text("-> A; 3\nA -> ; k*A\nk = 2; A = 1\nat (time > 1): k = 9")
    model = pickle.loads(pickle.dumps(ts.load(file)))
    assert [model.at_time(t).drift([1]).item() for t in (0, 2)] == [1, -6]
    land = ts.open(ts.landscape(model.at_time(2)).save(tmp_path / "saved"))
    assert to_json(model_to_data(land.model)) == to_json(model_to_data(model.at_time(2)))
