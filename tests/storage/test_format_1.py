"""A folder that was saved in format 1 opens whole in every version. Never write this fixture again."""

import math
import shutil
from pathlib import Path

import pytest

import torchscape as ts
from torchscape.storage.folder import open_sensitivities

SAVED = Path(__file__).with_name("format_1")


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(SAVED, tmp_path / "saved")


def test_a_run(saved):
    land = ts.open(saved / "run")
    assert land.complete and [state.label for state in land.states] == ["off", "on"]
    assert [barrier.action for barrier in land.barriers] == pytest.approx([1, 1], rel=1e-4)
    assert land.potential([[1.0]]).item() == pytest.approx(0.25, rel=1e-4)
    assert land.rates(0.2)[0, 0, 1].item() == pytest.approx(8**0.5 / (2 * math.pi) * math.exp(-5), rel=1e-3)
    assert open_sensitivities(saved / "run").barriers.flatten().tolist() == pytest.approx([1, 1], rel=1e-3)
    assert [check.verdict for check in ts.open_validations(saved / "run")] == ["agrees"]
    assert ts.load(next((saved / "run").glob("model-*.toml"))).parameters == {"r": 1}


def test_a_sweep(saved):
    sweep = ts.open(saved / "sweep")
    assert sweep.complete and sweep.table()[-1]["barrier"] == pytest.approx(1, rel=1e-4)
    assert len(sweep.landscape(1).barriers) == 2


def test_a_simulation(saved):
    runs = ts.open(saved / "simulation")
    assert runs.final.shape == (1, 62, 1) and runs.occupancy.sum().item() == pytest.approx(1)
