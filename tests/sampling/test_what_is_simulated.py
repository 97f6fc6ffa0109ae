"""Which variables walkers have, what their noise adds, and where they stray."""

import re

import pytest
import torch

import torchscape as ts
from torchscape.sampling.integrator import Integrator

BRIEF = {"walkers": 4000, "time": 6, "dt": 0.02, "interpretation": "ito"}


def test_stratonovich_walkers_use_the_noise_matrix_of_the_file(tmp_path):
    """G = [[y, 1], [x, 0]] shifts the drift by eps (x, y), which the Cholesky factor of G G^T does not."""
    (file := tmp_path / "turning.ode").write_text("wiener w,z\nx'=-x+y*w+z\ny'=-y+x*w\ndone\n")
    model = ts.load(file, bounds={"x": (-4, 4), "y": (-4, 4)})
    shift = Integrator(model, "stratonovich", "euler", False).shift(torch.tensor([[2.0, 3.0]], dtype=torch.float64))
    assert shift[0].tolist() == pytest.approx([1, 1.5])
    ends = [
        ts.simulate(model, 1, start=[2, 3], walkers=1, time=0.01, dt=0.01, basins=False, interpretation=reading).final
        for reading in ("stratonovich", "ito")
    ]
    assert ((ends[0] - ends[1]) / 0.01).flatten().tolist() == pytest.approx([1, 1.5], abs=1e-3)


def test_a_product_that_piles_up_is_set_aside(typed):
    model = typed("[variables]\nx = [-2, 2]\np = [0, 9]\n[drift]\nx = '-x'\np = '1 + x^2'")
    runs = ts.simulate(model, 0.1, **BRIEF)
    assert runs.variables == ("x",) and "Set aside" in runs.notes[0]
    assert ts.simulate(model, 0.1, start=[0, 0], **BRIEF).variables == ("x", "p")


def test_walkers_below_zero_are_counted(typed):
    """The well is one standard deviation above zero."""
    model = typed("[variables]\nx = [0, 4]\n[drift]\nx = '1 - x'")
    share = re.search(r"below zero in x.*: (\d+)% at eps = 1", " ".join(ts.simulate(model, 1, **BRIEF).notes))
    assert int(share[1]) == pytest.approx(16, abs=2)
    assert not any("below zero" in note for note in ts.simulate(model, 1, nonnegative=True, **BRIEF).notes)
