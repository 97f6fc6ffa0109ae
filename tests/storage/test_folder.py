import csv
import dataclasses
import json
import math
import shutil

import numpy as np
import pytest
import torch

import torchscape as ts
from torchscape.storage.folder import open_sensitivities
from torchscape.storage.parts import run_id
from torchscape.storage.validations import open_validations, save_validation
from torchscape.validation.verdicts import Comparison, Density, Trial, Validation


@pytest.fixture(scope="module")
def land():
    return ts.landscape(ts.load("toggle", {"a": 5.5}))


def assert_same(found, expected):
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            if field.name not in ("model", "folder"):
                assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert found == expected or math.isnan(found) and math.isnan(expected)


def rows(file):
    with file.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def validation(verdict="agrees", interpretation="a-type"):
    values = torch.tensor([0.5, math.nan], dtype=torch.float64)
    density = Density(("u",), torch.tensor([[0.0, 1.0, 2.0]]), values, values, None)
    pair = Comparison("barrier", "A1 over S1", "A1", 0.25, math.nan, math.inf, None)
    return Validation(interpretation, "Done.", (Trial(0.1, interpretation, "density", verdict, "", (pair,), density),))


@pytest.mark.parametrize("name", ["toggle", "schloegl", "cycle_and_point", "prostate_barriers"])
def test_a_landscape_reads_back_whole_from_a_moved_folder(name, tmp_path):
    land = ts.landscape(ts.load(name))
    land.save(tmp_path / "first")
    opened = ts.open((tmp_path / "first").rename(tmp_path / "second"))
    assert_same(opened, land)
    assert_same(opened.rates([0.3]), land.rates([0.3]))
    if land.model:
        assert_same(opened.model.drift(land.skeleton.points.x + 0.1), land.model.drift(land.skeleton.points.x + 0.1))


def test_the_files_are_strict_json_plain_arrays_and_tables(land, tmp_path):
    broken = dataclasses.replace(land.barriers[0], action=math.nan, error=math.inf, status="unconverged", path=None)
    dataclasses.replace(land, barriers=[broken, land.barriers[1]]).save(tmp_path)
    for file in tmp_path.glob("*.json"):
        json.loads(file.read_text(), parse_constant=pytest.fail)
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["format"], result["eps"], result["parameters"]) == (1, [0.15, 0.5], {"a": 5.5, "b": 5})
    assert [row["action"] for row in result["barriers"]] == [None, land.barriers[1].action]
    assert [row["action"] for row in rows(tmp_path / "barriers.csv")] == ["", repr(land.barriers[1].action)]
    saddle = next(point["x"] for point in result["fixed_points"] if point["index"] == 1)
    assert saddle["u"] == pytest.approx(5.5 / (1 + saddle["v"] ** 2))
    with np.load(tmp_path / "paths.npz", allow_pickle=False) as arrays:
        assert arrays[result["barriers"][1]["path"]["x"]][-1].tolist() == pytest.approx(list(saddle.values()))
    assert_same(ts.open(tmp_path).barriers[0], broken)


def test_sensitivities_are_saved(land, tmp_path):
    land.save(tmp_path)
    assert_same(open_sensitivities(tmp_path), land.sensitivities())
    first = rows(tmp_path / "sensitivities.csv")[0]
    assert (first["parameter"], float(first["derivative"])) == ("a", land.sensitivities().barriers[0, 0].item())


def test_labels_stay_text_in_a_spreadsheet(land, tmp_path):
    labels = ("=SUM(A1:A9)", 'β, "high"')
    states = [dataclasses.replace(state, label=label) for state, label in zip(land.states, labels, strict=True)]
    dataclasses.replace(land, states=states).save(tmp_path)
    assert [row["label"] for row in rows(tmp_path / "states.csv")] == ["'=SUM(A1:A9)", labels[1]]
    assert tuple(state.label for state in ts.open(tmp_path).states) == labels


def test_validations_stay_with_the_results_that_they_checked(land, tmp_path):
    land.save(tmp_path)
    run = run_id(tmp_path)
    for check in (validation("disagrees"), validation(interpretation="ito"), validation()):
        save_validation(check, tmp_path, run)
    land.save(tmp_path)
    assert_same(open_validations(tmp_path), [validation(), validation(interpretation="ito")])
    dataclasses.replace(land, eps=(0.2,)).save(tmp_path)
    assert open_validations(tmp_path) == [] and not list(tmp_path.glob("validation*"))
    with pytest.raises(ts.InputError, match="Another run replaced"):
        save_validation(validation(), tmp_path, run)


def test_a_python_model_is_given_again_and_recognised(tmp_path):
    model = ts.Model(lambda x: x - x**3, [(-2, 2)])
    ts.landscape(model).save(tmp_path)
    assert ts.open(tmp_path).model is None
    assert ts.open(tmp_path).occupancy(0.1).tolist() == [pytest.approx([0.5, 0.5])]
    assert ts.open(tmp_path, model=model).potential([[0.5]]).item() == pytest.approx(9 / 64, rel=1e-4)
    for other in (ts.Model(lambda x: 1.01 * x - x**3, [(-2, 2)]), ts.Model(model.drift, [(-2, 2)], 2.0)):
        with pytest.raises(ts.InputError, match="another model"):
            ts.open(tmp_path, model=other)


def test_a_newer_format_asks_for_an_upgrade(land, tmp_path):
    land.save(tmp_path)
    (tmp_path / "result.json").write_text('{"format": 2}')
    with pytest.raises(ts.InputError, match="format 2.*Upgrade torchscape"):
        ts.open(tmp_path)


@pytest.mark.parametrize("name", ["result.json", "paths.npz", "model.json"])
@pytest.mark.parametrize("damage", ["cut", "emptied", "removed"])
def test_a_damaged_file_is_named_and_a_new_run_mends_it(land, tmp_path, name, damage):
    land.save(tmp_path)
    file = tmp_path / name
    file.unlink() if damage == "removed" else file.write_bytes(file.read_bytes()[:200] if damage == "cut" else b"")
    with pytest.raises(ts.InputError, match=name):
        ts.open(tmp_path)
    land.save(tmp_path)
    assert_same(ts.open(tmp_path), land)


def test_the_model_can_be_solved_from_its_copy(land, tmp_path):
    land.save(tmp_path / "out")
    [copy] = (tmp_path / "out").glob("model-*.toml")
    copy.write_text(copy.read_text().replace("a = 5", "a = 4.5"))
    shutil.copy(copy, tmp_path / "edited")
    ts.landscape(ts.load(copy)).save(tmp_path / "out")
    assert copy.read_bytes() == (tmp_path / "edited").read_bytes()
    assert ts.open(tmp_path / "out").model.parameters["a"] == 4.5
