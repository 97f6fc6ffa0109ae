"""The public names as users meet them: in an editor, in `help`, and by their examples."""

import doctest
import inspect
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import torchscape as ts
from torchscape.report import figures, tables

NAMES = [name for name in dir(ts) if name not in ("__version__", "InputError")]
DRAWN = {f"{part.__name__}.{name}": getattr(part, name) for part in (figures, tables) for name in part.__all__}
PUBLIC = {name: getattr(ts, name) for name in NAMES} | DRAWN
SCRIPT = """
import torch
import torchscape as ts

model = ts.load("toggle", parameters={"a": 6}).with_parameters({"a": 5})
own = ts.Model(lambda x: x - x**3, bounds=[(-2, 2)], diffusion=[0.5])
land = ts.landscape(model, eps=[0.05, 0.1], optimizer="newton")
barrier: float = land.barriers[0].action
rates: torch.Tensor = land.rates(0.1, "ito") + land.potential([[1, 1]], tolerance=1e-3)
times: torch.Tensor = ts.measure(land, eps=[0.1], interpretation="ito").escape_time
paths = ts.least_action(own, ts.fixed_points(own).x[0], [0.0])
print(ts.open(land.save("saved")).states, ts.simulate(model, eps=0.3).final, ts.validate(land).verdict)

ts.landscape(model, optimizer="newtn")  # wrong
ts.landscape(model, tolerence=1e-3)  # wrong
land.barriers[0].action.upper()  # wrong
land.rates(0.1, "stratonovich")  # wrong
ts.simulate(model, walker=10)  # wrong
"""


def test_mypy_accepts_a_users_script_and_finds_its_mistakes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    root = Path(ts.__file__).parents[1]
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]  # with the cache that `make lint` leaves
    said = subprocess.run(command, capture_output=True, text=True, cwd=root).stdout
    refused = {int(line.split(":")[1]) for line in said.splitlines() if ": error:" in line}
    assert refused == {number for number, line in enumerate(SCRIPT.split("\n"), 1) if "# wrong" in line}, said


def run_examples(subject, names):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for examples in doctest.DocTestFinder(recurse=inspect.isclass(subject)).find(subject, globs=names):
        runner.run(examples, clear_globs=False)
    assert runner.tries and not runner.failures
    return examples.globs


@pytest.fixture(scope="module")
def results():
    return run_examples(figures, {"ts": ts})


@pytest.mark.parametrize("name", NAMES)
def test_each_name_has_examples_that_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(PUBLIC[name], {"ts": ts})


@pytest.mark.parametrize("name", DRAWN)
def test_each_figure_and_table_has_an_example_that_makes_one(name, results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = run_examples(DRAWN[name], results)
    assert made["figure"].data if ".figures." in name else "</" in made["html"]


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "Landscape"])  # which no user constructs
def test_each_argument_is_annotated_and_described(name):
    parameters = inspect.signature(PUBLIC[name]).parameters.values()
    assert all(not re.fullmatch(r"(typing\.)?Any|.*_empty.*", str(each.annotation)) for each in parameters)
    # The first is the subject of the summary, and the manual describes the common ones once.
    described = set(re.findall(r"\w+", PUBLIC[name].__doc__.partition(">>>")[0])) | {"device", "seed", "progress"}
    assert {each.name for each in list(parameters)[1:]} <= described
    assert all(each.kind != each.VAR_KEYWORD for each in parameters)


def test_a_model_is_frozen_but_old_programs_that_assign_still_run():
    model = ts.load("toggle")
    other = model.replaced(name="other").with_parameters({"a": 7})
    assert (model.name, model.parameters["a"]) != (other.name, other.parameters["a"]) == ("other", 7)
    with pytest.warns(DeprecationWarning, match="frozen.*replaced"):
        model.name = "mine"
    assert model.name == "mine"


def test_a_figure_takes_its_result_by_keyword(results):
    assert figures.scan_ranges(scan=results["scan"]).data


def test_the_reference_lists_every_name():
    pages = "".join(page.read_text() for page in (Path(__file__).parents[1] / "docs/reference").iterdir())
    assert set(re.findall(r":: torchscape\.(\w+)(?:\(\))?\n", pages)) == {*NAMES, "InputError"}


def test_help_shows_shared_options_as_keywords():
    assert "walkers: int | None = None" in str(inspect.signature(ts.simulate_sharded))
    assert "max_elements: The finest mesh" in ts.Landscape.potential_field.__doc__


def test_a_misspelt_option_of_the_solver_is_an_input_error(well):
    land = ts.landscape(well)
    for call in (
        partial(ts.landscape, well),
        partial(ts.least_action, well, [1], [0]),
        partial(ts.sweep, well, {"r": [1]}),
        partial(land.potential, [[0]]),
        partial(land.potential_field, [[0]]),
    ):
        with pytest.raises(ts.InputError, match="Did you mean 'tolerance'"):
            call(tolerence=1e-3)
