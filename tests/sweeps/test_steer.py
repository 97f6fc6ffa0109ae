import math

import numpy as np
import pytest

import torchscape as ts
from torchscape.cli import main
from torchscape.report.figures.scan import scan_ranges
from torchscape.report.figures.steer import before_and_after
from torchscape.report.tables.steer import interventions
from torchscape.sweeps.scan import scan
from torchscape.sweeps.steer import steer
from torchscape.sweeps.steer_result import open_steering

# The left well is the deeper one exactly when up < down.
TILTED = """
[parameters]
up = 0.15
down = 0.1
d = 1
[variables]
x = [-2, 2]
[drift]
x = "up - down + x - x^3"
[diffusion]
x = "d"
[states]
left = { x = -1 }
right = { x = 1 }
"""


@pytest.fixture
def land(typed):
    return ts.landscape(typed(TILTED))


def test_each_alternative_is_just_enough(land):
    found = steer(land, "left")
    assert {name for each in found for name in each.changes} == {"up", "down"}
    assert [each.size for each in found] == sorted(each.size for each in found)
    for each in found:
        values = land.model.parameters | each.changes
        tilt = values["up"] - values["down"]
        x = np.sort(np.roots([-1, 0, 1, tilt]).real)
        phi = x**4 / 4 - x**2 / 2 - tilt * x
        assert each.lead == pytest.approx(phi[2] - phi[0], abs=1e-4) and each.lead >= found.margin
        assert math.log(1.5) < each.size < math.log(1.5) + 0.15


def test_two_parameters_share_what_one_may_not_do(land):
    (found,) = steer(land, "left", fold=1.35)
    assert found.changes.keys() == {"up", "down"} and found.lead > 0


def test_it_says_when_there_is_no_way_or_no_need(land):
    none = steer(land, "left", ["d"])
    assert not none and "No change was found" in none.problems[0]
    assert steer(land, "RIGHT")[0].changes == {}
    assert "time limit" in steer(land, "left", time_limit=0).problems[0]
    with pytest.raises(ts.InputError, match="Did you mean 'left'"):
        steer(land, "lefft")


def test_the_command_saves_before_and_after(land, tmp_path, capsys):
    folder = str(land.save(tmp_path / "out"))
    assert main(["steer", folder, "--to", "left", "--using", "u*", "-q"]) == 0
    assert "verified by a fresh solve" in capsys.readouterr().out
    saved = ts.open(folder)
    (found,) = open_steering(saved)
    assert found.landscape.model.parameters["up"] == found.changes["up"] < 0.1
    levels = {trace.name: trace.y for trace in before_and_after(saved).data}
    assert levels["left"][0] > 0 == levels["left"][1] and repr(found.changes["up"]) in interventions(saved)
    assert main(["steer", folder, "--to", "left", "--using", "d", "-q"]) == 3
    assert main(["steer", folder, "--to", "left", "--set", "d=2", "-q"]) == 2


def test_the_figure_of_a_scan_shows_factors(land):
    (two,) = (trace for trace in scan_ranges(scan(land.model, ["up"])).data if trace.name == "2")
    assert two.base[0] + two.x[0] == pytest.approx((0.1 + 2 / math.sqrt(27)) / 0.15, abs=1e-4)
