"""States in the user's words, and results as tables."""

from pathlib import Path

import pandas as pd
import pytest

import torchscape as ts
from torchscape.readers.markers import read_markers

GENES = ["NANOG", "GATA6", "miR-200"]
MARKERS = {"stem cell": {"NANOG": "high", "GATA6": "low"}, "endoderm": {"GATA6": "high"}}


@pytest.fixture(scope="module")
def land():
    return ts.landscape(ts.load("four_well"))


@pytest.mark.parametrize(
    "text",
    [
        "state,NANOG,GATA6\nstem cell,high,low\nendoderm,,high\n",
        "\ufeffMy markers\r\n\r\nCell type;nanog;Gata6;notes;\r\nstem cell ;'+;−;ES;\r\nendoderm;NA;1;;\r\n;;;;\r\n",
        "state\thigh\tlow\nstem cell\tNANOG\tGATA6\nendoderm\tGATA6\n",
        'state,markers\nstem cell,"NANOG+, GATA6 low"\nendoderm,GATA6\n',
        "cluster,gene,level\nstem cell,NANOG,high\nstem cell,GATA6,low\nendoderm,GATA6,high\n",
    ],
)
def test_a_table_of_markers_in_its_usual_shapes(text, tmp_path):
    (tmp_path / "m.csv").write_bytes(text.encode())
    assert read_markers(tmp_path / "m.csv", GENES) == MARKERS


def test_markers_from_python():
    assert read_markers(pd.DataFrame(MARKERS).T, GENES) == MARKERS
    assert read_markers({"E": "miR-200 NANOG-"}, GENES) == {"E": {"miR-200": "high", "NANOG": "low"}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("state,NANOG,GATA7\nstem,high,low", "line 2: Unknown variable 'GATA7'. Did you mean 'GATA6'"),
        ("state,NANOG\nstem,lots", "line 2: NANOG is 'lots'. Write high, mid or low"),
        ("state,NANOG\nstem,high\nstem,low", "line 3: NANOG is given as both"),
        ("state,NANGO\nstem,high", "Did you mean 'NANOG'"),
        ("state,NANOG", "names no state"),
    ],
)
def test_a_bad_table_names_the_place(text, message, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(ts.InputError, match=f"m.csv: .*{message}"):
        read_markers(tmp_path / "m.csv", GENES)


def test_each_state_is_told_apart_by_its_variables(land):
    for row in land.table():
        assert row["description"] == ", ".join(f"{name} {'high' if row[name] > 0 else 'low'}" for name in "xy")


def test_markers_name_what_fits_and_say_what_does_not(land):
    named = land.named({"right": "x+", "corner": "x+ y+", "middle": "x mid", "a": "x- y+", "b": "x- y+"})
    assert [state.label for state in named.states] == ["A1", "A2", "corner", "right"]
    assert "A1 is not named" in named.notes[0] and named.notes[1] == "No state has the markers of 'middle'."
    assert [state.label for state in land.named({"left": "x-"}).states] == ["left 1", "left 2", "A3", "A4"]
    assert land.states[0].label == "A1"


def test_results_go_into_a_dataframe_and_print_shortly(land, tmp_path):
    barriers, states = pd.DataFrame(land.table("barriers")), pd.DataFrame(land.table())
    assert barriers.groupby("source").action.min().tolist() == states.barrier.tolist()
    measured = ts.measure(land, 8, interpretation="ito", error=0.3, work=0.3)
    assert pd.DataFrame(measured.table()).occupancy.tolist() == measured.occupancy[0].tolist()
    rates = pd.DataFrame(measured.table("rates")).set_index(["from", "to"]).rates
    assert rates["A2", "A1"] == measured.rates[0, 1, 0]
    paths = ts.least_action(land.model, land.positions[0], land.positions[:2] + 0.1)
    assert pd.DataFrame(paths.table()).action.tolist() == paths.action.tolist()
    others = land.skeleton.points, land.barriers[0].path, land.sensitivities(), ts.answers(land, [measured], 8)
    for result in (land, measured, paths, *others):
        assert len(repr(result)) < 600 and "object at" not in repr(result) and "<table>" in result._repr_html_()
        assert all(isinstance(cell, str | float | int | None) for row in result.table() for cell in row.values())
    assert len(repr(land.barriers)) < 120 * len(land.barriers) and len(repr(land.skeleton)) < 100
    assert "x low, y high" in Path(land.save(tmp_path), "states.csv").read_text()
