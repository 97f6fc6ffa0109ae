import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchscape as ts
from torchscape.commands.terminal import remarks

ONE = "[variables]\nx = [-2, 2]\n[drift]\nx = '{}'\n"


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).iterdir()}


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "torchscape", "--help"], capture_output=True)
    imported = {line.split()[-1] for line in done.stderr.decode().splitlines()}
    assert done.returncode == 0 and "argparse" in imported
    assert not imported & {"torch", "numpy", "sympy", "numba", "plotly"}


def test_run_prints_a_table_and_saves_its_options(cli):
    done = cli("run maier_stein --set beta=5 --eps 0.1,1 --eps 2 --seed 4 --tolerance 1e-5")
    assert done.status == 0 and "0.241535" in done.out and "Reading maier_stein" in done.err
    saved = result("results/maier_stein")
    assert (saved["eps"], saved["parameters"]) == ([0.1, 1, 2], {"beta": 5})
    assert (saved["options"]["seed"], saved["options"]["tolerance"]) == (4, 1e-5)


def test_a_printed_example_is_a_model(cli):
    assert "prostate_barriers" in cli("examples").out
    Path("mine.toml").write_text(cli("examples toggle").out)
    done = cli("run mine.toml -q -o out")
    assert (done.status, done.err) == (0, "") and "u high" in done.out


@pytest.mark.parametrize(("drift", "states"), [("-x", 1), ("x", 0), ("1", 0)])
def test_one_attractor_or_none_is_an_answer(cli, drift, states):
    Path("m.toml").write_text(ONE.format(drift))
    assert cli("run m.toml -o out").status == 0
    assert len(result("out")["states"]) == len(ts.open("out").states) == states


def test_states_that_are_not_connected_exit_3(cli):
    Path("t.csv").write_text("from,to,barrier\nA,B,1\nB,A,2\nC,D,1\nD,C,1\n")
    done = cli("run t.csv -o out")
    assert done.status == 3 and "Problem:" in done.out and len(result("out")["states"]) == 4


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ONE.format("-k*x"), "", "'k'"),
        (ONE.format("-x").replace("[drift]", "y = [0, 1]\n[drift]"), "", "y"),
        (ONE.format("a") + "[definitions]\na = 'b'\nb = 'a'", "", "circ"),
        (ONE.format("-x") + "[diffusion]\nx = 'x'", "", "not positive semi-definite"),
        (ONE.format("sqrt(x)"), "", "NaN"),
        (ONE.format("-x"), "--eps 0", "not a noise strength"),
        (ONE.format("-x"), "--eps=-1", "not a noise strength"),
        (ONE.format("-x"), "--eps nan", "not a finite number"),
        (ONE.format("-x"), "--set a", "NAME=VALUE"),
        (ONE.format("-x"), "--set a=1", "'a'"),
        (ONE.format("-x"), "--seed -1", "seed"),
        (ONE.format("-x"), "--optimizer adma", "Did you mean 'adam'"),
        (ONE.format("-x"), "--device cuda", "--device cpu"),
        (ONE.format("-x"), "-o m.toml/out", "not a folder"),
    ],
)
def test_bad_input_exits_2_and_leaves_earlier_results(cli, monkeypatch, model, options, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    cli("run prostate_barriers -o out")
    before = contents("out")
    Path("m.toml").write_text(model)
    done = cli(f"run m.toml -q -o out {options}")
    assert (done.status, done.out) == (2, "") and message.lower() in done.err.lower()
    assert contents("out") == before


def test_an_interrupt_leaves_earlier_results(cli, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    cli("run prostate_barriers -o out")
    before = contents("out")
    monkeypatch.setattr("torchscape.commands.run.landscape", interrupt)
    done = cli("run toggle -o out")
    assert done.status == 130 and "interrupted" in done.err and contents("out") == before


def test_a_foreign_file_stops_the_run_before_any_work(cli, monkeypatch):
    monkeypatch.setattr("torchscape.commands.run.landscape", None)
    Path("states.csv").write_text("my data")
    done = cli("run toggle -o .")
    assert done.status == 2 and "states.csv would be overwritten" in done.err
    assert Path("states.csv").read_text() == "my data"


def test_a_name_cannot_steer_the_terminal(cli):
    Path("m.toml").write_text('name = "a\\u001b[2Jb"\n' + ONE.format("-x"))
    done = cli("run m.toml")
    assert done.status == 0 and "\x1b" not in done.out + done.err


def test_a_run_ends_with_the_states_in_the_users_words_and_warns_of_nothing(cli):
    Path("m.toml").write_text("[variables]\nx = [0, 6]\n[reactions]\n'-> x' = '8 + 7*x^2'\n'x ->' = '14*x + x^3'")
    Path("names.csv").write_text("state,x\noff,low\non,high\n")
    lines = cli("run m.toml --markers names.csv --noise jumps -o out").out.splitlines()
    assert [line.split()[:3] for line in lines[-3:-1]] == [["on", "x", "high"], ["off", "x", "low"]]
    assert "to off (barrier" in lines[-3] and lines[-1].startswith("on is the most stable")
    assert not any("Note" in line or "initial" in line for line in lines)
    assert "(-1)^index" in Path("out/result-notes.txt").read_text()


def test_notes_take_one_line_and_come_once():
    notes = [f"At eps = {eps}, walkers strayed. {'Why. ' * 40}" for eps in (0.1, 0.2, 0.1)]
    first, second = remarks("Note", notes).splitlines()
    assert first.startswith("Note: At eps = 0.1, 0.2, walkers strayed.") and len(first) <= 120 and "in full" in second


def test_unequal_shares_of_level_states_are_explained(cli):
    out = " ".join(cli("measure tang_fig1 --eps 5 --error 0.3 -q").out.split())
    assert "A1 and A2 are level, yet at eps = 5 they hold 7" in out and "edge between the basins" in out


def test_notes_that_differ_only_in_a_share_are_given_once():
    lines = remarks("Note", ["7% go below zero.", "Q is fitted.", "6.5% go below zero."]).splitlines()
    assert lines == ["Note: 7% go below zero.", "Note: Q is fitted.", "The result folder has these notes in full."]
