import csv
import re
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchscape as ts
from torchscape.report.figures.measurement import arrhenius
from torchscape.report.tables import findings

WELL = "[variables]\nx = [-2, 2]\n[drift]\nx = 'x - x^3'\n[states]\n'=<b>left' = { x = -1 }\n[run]\neps = [0.03, 0.5]\n"
TIME = 19_486  # at eps = 0.03, by quadrature


def test_a_model_is_solved_measured_saved_and_reported(cli):
    Path("well.toml").write_text(WELL)
    done = cli("measure well.toml -o out")
    assert done.status == 0 and "plain walkers" in done.out
    (measured,), land = ts.open_measurements("out"), ts.open("out")
    with Path("out/measurement-a-type.csv").open(encoding="utf-8-sig") as stream:
        row = next(csv.DictReader(stream))
    assert row["label"] == "'=<b>left" and abs(float(row["escape_time"]) - TIME) < 3.5 * float(row["escape_time_error"])
    page = findings(land, (), None, [measured])
    assert "At ε = 0.5" in page and "measured with Itô" in page and "<b>" not in page and "formula" not in page
    assert "formula" in findings(land) and "--interpretation ito --eps 0.5" in findings(land)
    assert list(arrhenius(land, [measured]).data[1].y) == measured.escape_time[:, 0].tolist()


def test_shards_reach_the_error_and_resume(cli, monkeypatch):
    Path("well.toml").write_text(WELL)
    cli("run well.toml -o out")
    assert cli("measure out --eps 0.03 --error 0.05 --shards 3 --workers 0").status == 0
    (first,) = ts.open_measurements("out")
    assert ((first.escape_time - TIME).abs() < 3.5 * first.escape_time_error).all()
    monkeypatch.setattr("torchscape.sampling.escapes.campaign.Campaign.shard", None)
    Path("out/measurement-a-type.json").unlink()
    assert re.search(r"(\d+) of \1 pieces", cli("status out/measuring").out)
    assert cli("collect out/measuring").status == 0
    assert torch.equal(ts.open_measurements("out")[0].rates, first.rates)


def test_shards_are_added_where_the_pilot_asked_for_too_little(cli, monkeypatch):
    Path("well.toml").write_text(WELL)
    cli("run well.toml -o out")
    monkeypatch.setattr("torchscape.sampling.escapes.campaign.Campaign.needs", lambda self, _: [0.5, 0.5])
    command = "measure out --eps 0.03 --error 0.02 --shards 2 --workers 0"
    # So little work cannot reach that error, even at the most shards.
    assert cli(command).status == 3 and "8 of 8" in cli("status out/measuring").out
    (first,) = ts.open_measurements("out")
    assert ((first.escape_time - TIME).abs() < 3.5 * first.escape_time_error).all()
    monkeypatch.setattr("torchscape.sampling.escapes.campaign.Campaign.shard", None)
    assert "Resuming with 8 of 8" in cli(command).err
    assert torch.equal(ts.open_measurements("out")[0].rates, first.rates)


def test_a_cheaper_route_exits_3_and_is_solved(cli):
    land = ts.landscape(ts.load("toggle"))
    replace(land, barriers=[replace(b, action=1.3 * b.action) for b in land.barriers]).save("out")
    done = cli("measure out --eps 0.05 --error 0.5 --interpretation ito")
    assert done.status == 3 and "too high" in done.out and "route search" in done.out
    assert ts.open("out/corrected").barriers[0].action == pytest.approx(land.barriers[0].action, rel=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("measure prostate_barriers", "barrier table"),
        ("measure toggle --error 10", "below 1"),
        ("measure .", "not a result"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, line, message):
    done = cli(line)
    assert done.status == 2 and message in done.err and not list(Path().iterdir())
