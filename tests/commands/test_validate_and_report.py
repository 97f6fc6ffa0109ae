import json
from pathlib import Path

import pytest

import torchscape as ts
from torchscape.report.measured import measured
from torchscape.storage.validations import open_validations

WELL = "[variables]\nx = [-2, 2]\n[drift]\nx = 'x - x^3 + 0.05'\n[run]\neps = [0.15]\n"


@pytest.fixture
def rendered(monkeypatch):
    """Stands in for the notebook, which is slow. It holds the arguments of each call."""
    calls = []

    def render_report(folder, **options):
        calls.append(options)
        return Path(options.get("out") or folder, "report.html")

    monkeypatch.setattr("torchscape.commands.report.render_report", render_report)
    return calls


def test_the_report_of_a_model_solves_validates_and_renders(cli):
    Path("well.toml").write_text(WELL)
    done = cli("report well.toml -o out")
    assert done.status == 0 and "Validation: agrees" in done.out and "Report: out/report.html" in done.out
    assert [check.verdict for check in open_validations("out")] == ["agrees"]
    assert "agrees" in Path("out/report.html").read_text() and Path("out/report.ipynb").is_file()


def test_the_report_names_what_it_could_not_measure_and_that_is_no_problem(cli, rendered):
    Path("well.toml").write_text(WELL)
    done = cli("report well.toml -o out --no-validate --eps 0.15,0.0001")
    assert done.status == 0 and "Problem" not in done.out and "share of time (Ito)" in done.out
    assert done.out.count(", measured") == 4 and ", formula" in done.out


def test_a_report_adds_the_noise_strengths_that_a_measurement_lacks_and_keeps_that(well, tmp_path):
    land = ts.landscape(well)
    ts.save_measurement(ts.measure(land, 0.2), land.save(tmp_path))
    for _ in range(2):
        measured(ts.open(tmp_path), [0.2, 0.3], store=True)
        assert [each.eps for each in ts.open_measurements(tmp_path)] == [(0.2,), (0.3,)]


def test_wrong_barriers_make_validate_and_report_exit_3(cli, rendered):
    Path("well.toml").write_text(WELL)
    cli("run well.toml -o out")
    result = json.loads(Path("out/result.json").read_text())
    for row in result["barriers"]:
        row["action"] *= 1.5
    for row in result["states"]:
        row["potential"] *= 1.5
    Path("out/result.json").write_text(json.dumps(result))
    done = cli("validate out")
    assert done.status == 3 and "Validation: disagrees" in done.out
    assert "disagrees" in Path("out/validation-a-type.csv").read_text()
    done = cli("report out")
    assert done.status == 3 and "validation disagrees" in done.out and rendered


def test_the_report_of_a_folder_solves_nothing(cli, rendered, monkeypatch):
    Path("toggle").mkdir()
    assert cli("report toggle --no-validate --interpretation ito -o out").status == 0 and not open_validations("out")
    monkeypatch.setattr("torchscape.commands.run.landscape", None)
    assert cli("report out -o page --axes v,u --eps 0.2").out == "Report: page/report.html\n"
    assert (rendered[-1]["axes"], rendered[-1]["eps"]) == (["v", "u"], (0.2,))
    for option in ("--set a=3", "--seed 0", "--tolerance 1e-3"):
        done = cli(f"report out {option}")
        assert done.status == 2 and "cannot change the saved results" in done.err


def test_a_barrier_table_is_reported_but_not_validated(cli, rendered):
    assert cli("report prostate_barriers -o out").status == 0 and rendered
    done = cli("validate out")
    assert done.status == 2 and "barrier table" in done.err


def test_the_code_of_a_python_model_runs_only_when_it_is_named(cli):
    code = "import torchscape as ts\nopen('ran', 'w').close()\nmodel = ts.Model(lambda x: -x, [(-2, 2)])\n"
    Path("m.py").write_text(code)
    cli("run m.py:model -o out --eps 0.1")
    Path("ran").unlink()
    done = cli("validate out")
    assert done.status == 2 and "--model m.py:NAME" in done.err and not Path("ran").exists()
    assert cli("validate out --model m.py:model --effort 0.1 --interpretation ito").status == 0
    assert [check.interpretation for check in open_validations("out")] == ["ito"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("validate nowhere", "no folder nowhere"),
        ("validate .", "not a result folder"),
        ("validate . --effort 0", "above zero"),
        ("report .", "not a result folder"),
        ("report togle", "Did you mean 'toggle'"),
        ("report toggle --axes u,w", "no variable 'w'"),
        ("report toggle --model m.py:model", "goes with a result folder"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, line, message):
    done = cli(line)
    assert done.status == 2 and message in done.err
    assert not list(Path().iterdir())
