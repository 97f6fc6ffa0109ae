"""Phases that can be turned as a whole. For a gradient system with D = 1, a barrier is a difference of energies."""

import math

import pytest
import torch

import torchscape as ts
from torchscape.model.phases import without_common_shifts


def phases(*drifts, more=""):
    names = [f"u{i}" for i in range(len(drifts))]
    ranges = "".join(f"{name} = [0, '2*pi']\n" for name in names)
    equations = "".join(f"{name} = '{drift}'\n" for name, drift in zip(names, drifts, strict=True))
    return f"periodic = {names}\n[variables]\n{ranges}[drift]\n{equations}{more}"


def test_a_rotating_ring_has_one_state_for_each_twist(typed):
    land = ts.landscape(
        typed(phases(*(f"0.7 + sin(u{(i + 1) % 5} - u{i}) + sin(u{(i - 1) % 5} - u{i})" for i in range(5))))
    )
    # At a gate four links stand at 60 degrees, and the fifth at 120.
    gate, flat, twisted = -1.5, -5, -5 * math.cos(2 * math.pi / 5)
    assert land.complete and len(land.states) == 3 and land.species == [f"u{i}" for i in range(5)]
    assert sorted(b.action for b in land.barriers) == pytest.approx(
        [gate - twisted] * 10 + [gate - flat] * 10, rel=2e-4
    )


def test_a_python_model_of_two_phases(tmp_path):
    model = ts.Model(lambda u: (2 * (u.flip(-1) - u)).sin(), [(0, 2 * math.pi)] * 2, [1, 3], periodic=["x1", "x2"])
    ts.landscape(model).save(tmp_path)
    land = ts.open(tmp_path, model=model)
    # The difference follows -2 sin(2 d), with D = 4.
    assert [barrier.action for barrier in land.barriers] == pytest.approx([0.5] * 4, rel=1e-4)


@pytest.mark.parametrize(
    ("drifts", "more", "left"),
    [
        (("sin(u1 - u0)", "sin(u0 - u1)", "1 + sin(u3 - u2)", "1"), "", ["u1", "u3"]),
        (("sin(u1 - 2*u0)", "sin(2*u0 - u1)"), "", ["u1"]),
        (("sin(u1 - u0) - 1e-6*sin(u0)", "sin(u0 - u1)"), "", ["u0", "u1"]),
        (("sin(u1 - u0)", "sin(u0 - u1)"), "[diffusion]\nu0 = '2 + cos(u0)'", ["u0", "u1"]),
        (("1", "-sin(u1)"), "", ["u0", "u1"]),
    ],
)
def test_only_a_true_symmetry_removes_an_angle(typed, drifts, more, left):
    assert without_common_shifts(typed(phases(*drifts, more=more))).variables == left


def test_a_resonance_weights_the_noise(typed):
    model = without_common_shifts(typed(phases("sin(u1 - 2*u0)", "0.3")))
    assert model.diffusion([1]).item() == 5 and model.drift([1]).item() == pytest.approx(0.3 - 2 * math.sin(1))


def test_a_sweep_follows_the_states_and_may_break_the_symmetry(typed):
    model = typed(phases("k*sin(2*(u1 - u0)) - h*sin(u0)", "k*sin(2*(u0 - u1))", more="[parameters]\nk = 1\nh = 0.2"))
    result = ts.sweep(model, {"h": [0, 0.2], "k": [1, 2]}, workers=0)
    assert result.complete and [point.states[0]["id"] for point in result.points] == ["A1", "A1", "A3", "A3"]
    land = result.landscape(1)
    assert land.model.parameters == {"k": 2} and land.barriers[0].action == pytest.approx(2, rel=1e-4)
    assert torch.allclose(land.model.drift(land.states[0].x), torch.zeros(1).double(), atol=1e-9)
