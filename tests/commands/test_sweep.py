from pathlib import Path

import pytest

import torchscape as ts
from torchscape.commands.values import grid

BUILDER = """
import torchscape as ts

def build(r, d=1.0):
    return ts.Model(lambda x: r * x - x**3, [(-3, 3)], d)
"""


def test_ranges_hold_round_numbers():
    assert grid("0.1:0.5:5") == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert grid("0.01:10:4:log") == [0.01, 0.1, 1, 10]
    assert (grid("-1:1:3"), grid("2:2:1"), grid("3,1")) == ([-1, 0, 1], [2], [3, 1])


def test_sweep_status_and_collect(cli):
    done = cli("sweep toggle --vary a=3:5:2 --workers 0 -o out")
    assert done.status == 0 and "0.463839" in done.out and "3.679" in done.out
    assert "2 of 2 pieces done\nThe results are in out" in cli("status out").out
    Path("out/sweep.json").unlink()
    assert "torchscape collect out" in cli("status out").out
    assert "torchscape collect" in cli("report out").err
    assert cli("collect out").out == done.out
    for line in ("run toggle -o out", "simulate toggle -o out", "validate out"):
        assert cli(line).status == 2
    assert ts.open("out").complete


def test_a_function_in_a_python_file_is_swept_by_workers(cli):
    Path("well.py").write_text(BUILDER)
    done = cli("sweep well.py:build --vary r=1,2 --set d=2 --workers 1 -o out")
    assert done.status == 0 and "in one process" not in done.err
    assert [point.barriers[0]["action"] for point in ts.open("out").points] == pytest.approx([0.125, 0.5], rel=1e-4)


def test_failed_points_exit_3_and_all_failed_exits_2(cli):
    Path("m.toml").write_text("[parameters]\nd = 1\n[variables]\nx = [-2, 2]\n[drift]\nx = '-x'\n[diffusion]\nx = 'd'")
    done = cli("sweep m.toml --vary d=-1:1:2 --workers 0 -o out")
    assert done.status == 3 and "Failed at d = -1" in done.out
    assert "Failed: d = -1: The diffusion" in cli("status out").out
    done = cli("sweep m.toml --vary d=-2:-1:2 --workers 0 -o out")
    assert done.status == 2 and "not positive semi-definite" in done.err
    assert ts.open("out").axes == {"d": (-1, 1)}


def test_simulate_prints_its_statistics(cli):
    Path("m.toml").write_text("[variables]\nx = [-4, 4]\n[drift]\nx = '-x'")
    done = cli("simulate m.toml --eps 0.5 --walkers 2e3 --duration 20 --start=-1 --shards 2 --workers 0 -o out")
    assert done.status == 0 and "2,000 walkers (A-type)" in done.out
    assert ts.open("out").variance.item() == pytest.approx(0.5, rel=0.05)
    assert cli("collect out").out == done.out and "2 of 2 pieces done" in cli("status out").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep toggle", "nothing to sweep"),
        ("sweep toggle --vary a=1:2", "LOW:HIGH:COUNT"),
        ("sweep toggle --vary a=1:2:0", "LOW:HIGH:COUNT"),
        ("sweep toggle --vary a=1:1:5", "must differ"),
        ("sweep toggle --vary a=0:1:5:log", "above zero"),
        ("sweep toggle --vary A=1:2:2", "Did you mean 'a'"),
        ("sweep toggle --vary a=1,2 --vary a=3,4", "twice"),
        ("sweep toggle --vary a=1,2 --set a=3", "both set and varied"),
        ("sweep toggle --vary a=1,2 --fold 2", "--knockdown"),
        ("sweep toggle --vary a=1,2 --partition gpu", "--cluster slurm"),
        ("sweep toggle --vary a=1,2 --cluster slurm --memory 16", "such as 16G"),
        ("sweep prostate_barriers --vary a=1,2", "barrier table"),
        ("simulate prostate_barriers", "barrier table"),
        ("simulate toggle --time 5", "--duration"),
        ("simulate toggle --walkers 0.5", "whole number"),
        ("status .", "holds no plan.json"),
        ("collect nowhere", "holds no plan.json"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, line, message):
    done = cli(line)
    assert done.status == 2 and message in done.err
    assert not list(Path().iterdir())
