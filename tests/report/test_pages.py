"""Reports in a real browser, and the notebooks behind them."""

import contextlib
import json
import re
from pathlib import Path

import nbformat
import pytest
from explorer import in_jupyterlab, press

import torchscape as ts
from torchscape.common.arguments import quiet
from torchscape.common.files import bundled
from torchscape.report import render
from torchscape.report.paper.__main__ import main as paper

NAME = '</script><img src=x onerror="document.title=1"> **bold** $x$'
GENE, LABEL = "=<b>u</b>", '<i>"on"</i> & [a](b)'
MODEL = f"""
    name = '{NAME}'
    [parameters]
    a = 5
    [variables]
    '{GENE}' = [0, 6]
    v = [0, 6]
    [drift]
    '{GENE}' = 'a/(1 + v^2) - `{GENE}`'
    v = '5/(1 + `{GENE}`^2) - v'
    [states]
    '{LABEL}' = {{ v = 0 }}
"""
COVERED = """() => [...document.querySelectorAll('figure')].flatMap((figure) => {
  const boxes = (which) => [...figure.querySelectorAll(which)].map((part) => [part, part.getBoundingClientRect()]);
  const texts = boxes('svg text').filter(([text]) => !text.closest('.updatemenu-container'));
  return boxes('button, .updatemenu-header, .modebar').flatMap(([, a]) => texts
    .filter(([, b]) => b.width && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom)
    .map(([text]) => text.textContent));
})"""


@contextlib.contextmanager
def opened(browser, file, figures):
    """The page with at least that many figures, all drawn. It may log no error and fetch nothing."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith(("file:", "data:", "blob:")) or faults.append(request))
    page.goto(file.as_uri(), timeout=120_000)
    page.wait_for_selector("body[data-drawn=all]", timeout=120_000)
    assert page.locator("figure").count() == page.locator("figure:has(.main-svg .gtitle)").count() >= figures
    yield page
    page.close()
    assert not faults and file.stat().st_size < 15e6


@pytest.fixture(scope="module")
def switch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("switch")
    (folder / "m.toml").write_text(MODEL)
    land = ts.landscape(ts.load(folder / "m.toml"), eps=[0.25, 0.5])
    ts.save_validation(ts.validate(land, 0.5, interpretation="ito", effort=0.02), land.save(folder / "out"))
    return ts.render_report(folder / "out", grid_seconds=1)


@pytest.fixture(scope="module")
def page(browser, switch):
    with opened(browser, switch, 11) as page:
        yield page


def test_the_report_opens_with_three_sentences_and_the_landscape(page):
    assert page.locator(".lead").inner_text().count(". ") == 2
    first = page.locator("figure").first
    assert (
        first.locator(".contourlayer path").count() and first.bounding_box()["y"] < page.viewport_size["height"] - 250
    )


def test_no_button_covers_a_label_and_no_columns_share_a_heading(page):
    assert page.evaluate(COVERED) == [] and "initial values" not in page.inner_text("main")
    for headings in (head.locator("th").all_text_contents() for head in page.locator("thead").all()):
        assert len(set(headings)) == len(headings)


def test_the_slider_moves_and_a_figure_is_saved(page):
    figure = page.locator("figure:has(.slider-grip-rect)").first
    before = figure.locator(".cartesianlayer").text_content()
    rail = figure.locator(".slider-rail-touch-rect")
    rail.click(position={"x": rail.bounding_box()["width"] - 12, "y": 10}, force=True)
    changed = "([figure, text]) => figure.querySelector('.cartesianlayer').textContent != text"
    page.wait_for_function(changed, arg=[figure.element_handle(), before])
    with page.expect_download() as download:
        figure.get_by_text("Save as SVG").click()
    assert Path(download.value.path()).read_text().startswith("<svg") and page.locator("math").count()


def test_one_figure_prints_alone_on_a_page_of_its_size(page, switch):
    page.evaluate("window.print = () => {}")
    page.get_by_text("Save as PDF").first.click(force=True)
    page.wait_for_selector("#sheet", state="attached")
    (width,) = re.findall(rb"/MediaBox \[0 0 ([\d.]+)", page.pdf(prefer_css_page_size=True))
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert float(width) == pytest.approx(183 / 25.4 * 72, abs=2)
    assert (switch.parent / "landscape.pdf").is_file() and (switch.parent / "landscape.csv").is_file()


def test_names_stay_text(page, switch):
    assert page.title() == page.locator("h1").inner_text() == NAME and not page.locator("img").count()
    assert GENE in page.locator(".xtitle").all_text_contents()
    assert LABEL in page.locator(".annotation-text").all_text_contents()
    notebook = nbformat.read(switch.with_suffix(".ipynb"), 4)
    outputs = [output.data.get("text/html", "") for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not any(text in html for html in outputs for text in ("<img", GENE, LABEL))


def test_the_explorer_follows_its_sliders_in_jupyterlab(browser):
    code = "import torchscape as ts\nts.explore(ts.load('toggle', {'a': 3.7}), ['a'])"
    with in_jupyterlab(browser, code) as lab:
        names = lab.locator(".js-plotly-plot .annotation-text")
        assert sorted(names.all_text_contents()) == ["u high", "v high"]
        press(lab, 0, "ArrowLeft")  # past the fold at 3.679
        assert names.all_text_contents() == ["v high"]
        lab.wait_for_function("document.querySelectorAll('.widget-html tbody tr').length == 1")


def test_a_failing_notebook_gives_a_short_error_and_leaves_the_report(switch, tmp_path, monkeypatch):
    notebook = nbformat.read(bundled("reports") / "landscape.ipynb", 4)
    notebook.cells[2].source = "1 / 0"
    nbformat.write(notebook, tmp_path / "landscape.ipynb")
    monkeypatch.setattr(render, "bundled", lambda name: tmp_path)
    before = switch.read_bytes()
    with pytest.raises(ts.InputError, match=r"^The report stopped at .{,200}ZeroDivisionError.{,200}$"):
        ts.render_report(switch.parent)
    assert switch.read_bytes() == before


def test_the_report_of_a_sweep(browser, tmp_path):
    ts.sweep(ts.load("toggle"), {"a": [3, 4, 5]}, folder=tmp_path, workers=0)
    with opened(browser, ts.render_report(tmp_path), 4) as page:
        assert "At a = 3.679" in page.inner_text("main")


def test_the_paper_is_reproduced(browser, tmp_path):
    assert paper([str(tmp_path), "--effort", "0.05"]) == 0
    with opened(browser, tmp_path / "report.html", 5) as page:
        assert all(words in page.inner_text("main") for words in ("reconstruction", "were not available", "0.5117"))


def test_the_tutorial_ends_in_a_validated_landscape(tmp_path):
    files = render.report_files("tutorial", "Tutorial", {"effort": 0.2}, tmp_path, quiet)
    assert files[render.PAGE].decode().count("simulation agrees") >= 2


@pytest.mark.parametrize("file", sorted(bundled("reports").glob("*.ipynb")), ids=lambda file: file.name)
def test_shipped_notebooks_hold_no_output(file):
    assert not any(cell.get("outputs") for cell in json.loads(file.read_bytes())["cells"])


def test_the_report_of_fates_keeps_names_as_text(browser, typed, tmp_path):
    schedule = {"a": ([0, 1, 1, 4], [1, 1, 5, 5])}
    fates = ts.fates(typed(MODEL), [5, 0], 4, 0.2, schedule=schedule, doses={"a": [0, 5]}, durations=[1, 2])
    with opened(browser, ts.render_report(fates.save(tmp_path / "fates")), 4) as page:
        assert page.title() == NAME and LABEL in page.locator("table").inner_text()
