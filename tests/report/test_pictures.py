"""The picture of a landscape: its defaults, its options, and its files."""

import csv
import functools
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread
from pictures import PLANAR, hard_to_see

import torchscape as ts
from torchscape.cli import main
from torchscape.report import figures, potential_map
from torchscape.report.explorer.sketch import sketch
from torchscape.report.plane import choose_plane
from torchscape.report.routes import distinct_routes

ZEB = str(Path(__file__).with_name("mir200_zeb.toml"))
QUICK = [name for name in PLANAR if name != "pendulum"]  # that one takes half a minute, and is in the benchmark
PUBLISHED = ["027_markevich2004_mm", "233_wilhelm2009", "507_gardner2000_toggle"]
NAME = "=$u$<b>"
WELLS = f"[variables]\n'{NAME}' = [-2, 2]\ny = [-2, 2]\n[drift]\n'{NAME}' = '`{NAME}` - `{NAME}`^3'\ny = '-y'\n"


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(potential_map, "SECONDS", 0.1)


@functools.cache
def solved(name):
    return ts.landscape(ts.load(name))


@pytest.fixture(scope="module")
def wells(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wells")
    (folder / "m.toml").write_text(WELLS + "[figure]\ncutoff = 2\nyrange = [-1, 1]\ncolours = 'magma'")
    return ts.open(ts.landscape(ts.load(folder / "m.toml")).save(folder / "out"))


def rows_of(file):
    return list(csv.DictReader(Path(file).read_text(encoding="utf-8-sig").splitlines()))


@pytest.mark.parametrize("name", [*QUICK, ZEB, *PUBLISHED], ids=lambda name: Path(name).stem)
def test_each_state_lies_in_its_own_closed_contour(name, request):
    land = solved(request.getfixturevalue("shared") / f"sbml/BIOMD0000000{name}.xml" if name in PUBLISHED else name)
    assert hard_to_see(land) == []


def test_states_that_span_decades_get_logarithmic_axes_and_colours_that_end_near_the_saddles():
    figure, highest = figures.contours(solved(ZEB)), max(solved(ZEB).actions)
    assert (figure.layout.xaxis.type, figure.layout.yaxis.type) == ("log", "log")
    assert highest < figure.data[0].contours.end < 2 * highest
    assert {note.text for note in figure.layout.annotations} == {"epithelial", "hybrid", "mesenchymal"}
    assert figures.contours(solved("toggle")).layout.xaxis.type is None


def test_only_distinct_routes_compete():
    for barrier in solved("four_well").barriers + solved(ZEB).barriers:
        assert len(distinct_routes(solved("four_well" if barrier.action < 100 else ZEB), barrier)) == 1
    land = solved("maier_stein")
    # The way along the axis is that of x - x^3, and costs 1/4.
    assert [route.action for route in distinct_routes(land, land.barriers[0])] == pytest.approx([0.17, 0.25], abs=2e-3)


def test_options_come_from_the_file_then_python_and_the_command_line(wells, tmp_path):
    figure = figures.contours(wells)
    assert list(figure.layout.yaxis.range) == [-1, 1] and figure.data[0].colorscale[0][1] == "#000004"
    assert figure.data[0].contours.end == pytest.approx(2, abs=0.01)
    figure = figures.contours(wells, levels=[0.1, 0.2, 1], cutoff=1, state_colours={"A2": "teal"}, width="single")
    assert figure.data[0].colorbar.ticktext == ("0", "0.1", "0.2", "1") and figure.data[-1].marker.color == "#008080"
    line = [
        "figure",
        str(wells.folder),
        "-q",
        "--grid-seconds",
        "1",
        "--xscale",
        "log",
        "--xrange",
        "0.1:1.5",
        "-o",
        str(tmp_path / "a.csv"),
    ]
    assert main(line) == 0
    x, y, z = np.array(
        [[row[n] for n in "xyz"] for row in rows_of(tmp_path / "a.csv") if row["series"] == "φ"], float
    ).T
    assert np.median(x) == pytest.approx(0.15**0.5, rel=0.05) and (x.min(), y.max()) == pytest.approx((0.1, 1))
    np.testing.assert_allclose(z, (x * x - 1) ** 2 / 4 + y * y / 2, 5e-3, 2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutof": 1}, "Did you mean 'cutoff'"),
        ({"xrange": (2, 1)}, "xrange: .*low below high"),
        ({"yscale": "log"}, "above zero"),
        ({"colours": "viridus"}, "Did you mean 'viridis'"),
        ({"state_colours": ['"><img>']}, "Unknown colour"),
        ({"width": 3}, "millimetres"),
    ],
)
def test_a_bad_option_is_named(wells, options, message):
    with pytest.raises(ts.InputError, match=message):
        figures.contours(wells, **options)


@pytest.mark.parametrize("draw", [figures.contours, figures.surface, figures.switching_order])
def test_a_figure_prints_at_a_column_width_with_legible_text(wells, draw, tmp_path):
    figure, points = draw(wells), 89 / 25.4 * 72
    page = ElementTree.parse(ts.save_figure(figure, tmp_path / "a.svg", width="single")).getroot()
    assert NAME in [*page.itertext()] and float(page.get("width")[:-2]) == pytest.approx(points)
    sizes = [float(re.search(r"([\d.]+)px", text.get("style"))[1]) for text in page.iterfind(".//{*}text")]
    assert 6 <= min(sizes) <= max(sizes) <= 8


def test_pdf_is_vector_and_png_has_600_dpi(wells, tmp_path):
    figure = figures.contours(wells, width=60, height=50)
    assert b"/Subtype /Image" not in ts.save_figure(figure, tmp_path / "a.pdf").read_bytes()
    assert imread(ts.save_figure(figure, tmp_path / "a.png")).shape[:2] == pytest.approx((1181, 1417), abs=4)
    with pytest.raises(ts.InputError, match="must end in"):
        ts.save_figure(figure, tmp_path / "a.docx")


def test_the_numbers_are_the_true_ones_where_the_drawing_is_not_to_scale(tmp_path):
    land = solved(ZEB)
    rows = rows_of(ts.save_figure(figures.state_heatmap(land), tmp_path / "a.csv"))
    assert {(row["y"], row["x"]): float(row["z"]) for row in rows} == {
        (row["label"], gene): row[gene] for row in land.table() for gene in land.species
    }
    rows = rows_of(ts.save_figure(figures.contours(land), tmp_path / "b.csv"))
    x, y, z = np.array([[row[n] for n in "xyz"] for row in rows if row["series"] == "φ"], float).T
    for state in land.states:
        nearest = np.hypot(np.log(x / float(state.x[0])), np.log(y / float(state.x[1]))).argmin()
        assert z[nearest] == pytest.approx(state.potential, abs=20)


def test_the_quick_map_is_near_the_potential():
    grid = sketch(choose_plane(solved("tang_fig1")))
    x, y = grid.across[:, None] - 1, grid.upward - 1
    exact = (x * x - 1) ** 2 / 4 + y * y / 2
    assert np.abs(grid.value - exact)[exact < 0.3].max() < 0.04


def test_the_explorer_redraws_and_a_state_keeps_its_name_when_another_vanishes():
    explorer = ts.explore(solved(ZEB), {"S": (2e5 / 1.1, 2e5 * 1.1)})
    explorer.sliders["S"].value = 215_000  # the epithelial state ends at 208,800
    assert [note.text for note in explorer.figure.layout.annotations] == ["mesenchymal", "hybrid"]
    afresh = ts.landscape(ts.load(ZEB, {"S": 215_000}))
    assert explorer.landscape.actions.tolist() == pytest.approx(afresh.actions.tolist(), rel=1e-3)
    assert [state.label for state in afresh.states] == ["mesenchymal", "hybrid"]
    before = np.ptp(np.nan_to_num(explorer.figure.data[-1].x, nan=1500))
    explorer.eps.value *= 20
    assert np.ptp(np.nan_to_num(explorer.figure.data[-1].x, nan=1500)) > before
