"""Schedules as people write and save them, and fates in a folder and on the command line."""

import csv

import numpy as np
import pytest
import torch

import torchscape as ts
from torchscape.cli import main
from torchscape.driven.schedules import as_signals

CLEAN = "time,c\n0,0\n1.5,0\n1.5,-0.5\n4,1\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("-", "−").encode("utf-16"),
        b'Dosing plan,,\n\n,c (nM),Time [h]\n,0,0\n,0,"1,5"\n,,\n,-5e-1,1.5\n,1,4\n\n',
        b"# no header\n0 0\n1.5  0\n1.5 -.5\n4 1",
        b"t,r,c,remark\n0,9,0,start\n1.5,9,0\n1.5,9,-0.5\n4,9,1\n",
    ],
    ids=range(6),
)
def test_tables_as_they_are_saved(well, tmp_path, content):
    (file := tmp_path / "plan.csv").write_bytes(content)
    signal = as_signals(well, {"c": str(file)}, 4)["c"]
    assert signal(np.array([0, 1.499, 1.5, 2.75, 4])).tolist() == [0, 0, -0.5, 0.25, 1]


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ({"c": ([0, 3], [0, 1])}, "schedule of c.*covers t = 0 to 3.*0 to 4"),
        ({"c": ([1, 4], [0, 1])}, "covers t = 1 to 4"),
        ({"c": ([0, 5, 4], [0, 1, 2])}, "runs backwards, from t = 5 to 4"),
        ({"c": ([0, 4], [0, 1, 2])}, "one value for each time"),
        ({"c": ([0, 4], [0, np.nan])}, "finite"),
        ({"cc": "t"}, "Unknown parameter 'cc'. Did you mean 'c'"),
        ({"x": "t"}, "Unknown parameter 'x'"),
        ({"c": "x*t"}, "Unknown name 'x'"),
        ({"c": "__import__('os')"}, "schedule of c"),
        ({"c": "sqrt(2 - t)"}, "not finite at t = "),
        ({"c": "missing.csv"}, "missing.csv.*cannot be read"),
        ({"c": lambda t: t}, "schedule of c"),
        ("c=t", "maps names"),
    ],
)
def test_bad_schedules(well, schedule, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fates(well, [1], 4, 0.1, schedule=schedule)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,c\n0,0\n2,n/a\n4,1", "line 3: 'n/a' is not a number"),
        ("time,c\n0,O\n2,0\n4,1", "line 2: 'O' is not a number"),
        ("time,c\n0,0\n1,5,0,5\n4,1", "line 3: There are more cells"),
        ("time,a,b\n0,0,0\n4,1,1", "Head two of the columns time and c"),
        ("time,c\n0,0\n#DIV/0!,3\n4,1", "line 3: '#DIV/0!' is not a number"),
        ('time,c\n0,0\n4,"1,400"', "line 3: '1,400' may be in thousands"),
        ("time;c\n0;0,5\n4;1.400", "line 3: '1.400' may be in thousands"),
        ("", "No row holds"),
    ],
)
def test_bad_tables(well, tmp_path, text, message):
    (file := tmp_path / "plan.csv").write_text(text)
    with pytest.raises(ts.InputError, match=f"plan.csv: {message}"):
        ts.fates(well, [1], 4, 0.1, schedule={"c": file})


def test_the_command_saves_what_python_gives(well_file, well, tmp_path, capsys):
    (plan := tmp_path / "plan.csv").write_text(CLEAN.replace("4,1", "4,0"))
    words = [str(well_file), "--start", "A2", "--time", "4", "--eps", "0.1", "-q"]
    grid = ["--doses", "r=0,1", "--durations", "1:2:2"]
    assert main(["fates", *words, "--schedule", f"c={plan}", *grid, "-o", str(tmp_path / "out")]) == 0
    saved = ts.open(tmp_path / "out")
    found = ts.fates(well, "A2", 4, 0.1, schedule={"c": plan}, doses={"r": [0, 1]}, durations=[1, 2])
    assert torch.equal(saved.probability, found.probability) and torch.equal(
        saved.map.probability, found.map.probability
    )
    assert saved.paths[0].moment == found.paths[0].moment and saved.model_at(2).parameters["c"] == pytest.approx(-0.4)
    with (tmp_path / "out/fates.csv").open() as rows:
        assert [float(row["probability"]) for row in csv.DictReader(rows)] == found.probability[0].tolist()
    assert main(["run", str(well_file), "-q", "-o", str(tmp_path / "out")]) == 2
    pulse = ["--to", "A1", "--using", "c", "--limits=-2:0", "--duration", "3", "--share", "0.5"]
    assert main(["steer", *words, *pulse, "-o", str(tmp_path / "pulse")]) == 0
    assert "Confirmed pulse: c = -0." in capsys.readouterr().out and ts.open(tmp_path / "pulse").pulse.confirmed


@pytest.mark.parametrize("command", [["run"], ["sweep", "--vary", "a=1,2"], ["simulate"]])
def test_other_commands_point_to_fates(typed, tmp_path, capsys, command):
    typed('[parameters]\na = 1\n[variables]\nx = [-2, 2]\n[drift]\nx = "a*t - x"')
    assert main([*command, str(tmp_path / "model.toml"), "-q", "-o", str(tmp_path / "out")]) == 2
    assert "torchscape fates" in capsys.readouterr().err
