"""From a result folder to report.html and report.ipynb."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Unpack

import nbformat
from numpy.typing import ArrayLike

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_eps, quiet, takes
from torchscape.common.files import bundled
from torchscape.driven.result import Fates
from torchscape.errors import InputError
from torchscape.folders import open as open_folder
from torchscape.model.figure_options import FigureOptions, checked_options
from torchscape.model.model import Model
from torchscape.potential.markers import markers_of
from torchscape.potential.result import Landscape
from torchscape.readers.markers import GivenMarkers
from torchscape.report import figures
from torchscape.report.densities import Density, densities
from torchscape.report.export.sheet import drawn
from torchscape.report.figures.density import density_map
from torchscape.report.figures.sweep import chosen_species
from torchscape.report.kernel import execute
from torchscape.report.measured import measured
from torchscape.report.page import to_html
from torchscape.report.plane import Plane, choose_plane
from torchscape.report.potential_map import PotentialMap, potential_map
from torchscape.report.style import Unavailable, check_options
from torchscape.sampling.answers import leading_interpretation
from torchscape.sampling.results import Measurement, process_of
from torchscape.storage.measurements import open_measurements
from torchscape.storage.parts import run_id
from torchscape.storage.store import check_writable, write_files, writing_to
from torchscape.sweeps.result import Sweep
from torchscape.sweeps.scan_result import Scan
from torchscape.sweeps.screen_result import Screen

PAGE, NOTEBOOK = "report.html", "report.ipynb"
_PICTURE = ("landscape.pdf", "landscape.svg", "landscape.csv", "landscape-axes.csv")


@takes(FigureOptions)
def render_report(
    folder: str | Path,
    out: str | Path | None = None,
    progress: Progress = quiet,
    *,
    model: Model | None = None,
    axes: Sequence[str] | None = None,
    eps: ArrayLike | None = None,
    grid_seconds: float | None = None,
    interpretation: str | None = None,
    measure: bool = True,
    device: Device = "auto",
    time_limit: float | None = None,
    markers: GivenMarkers | None = None,
    **options: Unpack[FigureOptions],
) -> Path:
    """Write the report of a result folder, and return the path of its page.

    A run also gets its landscape for print, as landscape.pdf and .svg, and its grid as landscape.csv.

    Args:
        folder: The result folder.
        out: The folder for these files; by default the result folder.
        model: The model, if it is written in Python. Without it the potential between the states is left out.
        axes: The variables to draw the landscape over, or those of a sweep's bifurcation diagram.
        eps: The noise strengths to tabulate, in place of those of the run.
        grid_seconds: Solve the potential of the map again, as finely as about this much time allows.
        interpretation: The process that leads the page; by default as in `answers`.
        measure: Whether to measure, and add to the folder, the noise strengths that it has not sampled yet.
        time_limit: Seconds for the map and the walkers. The page is then drawn from what there is.
        markers: Names for the states of a run, as for `Landscape.named`.

    >>> folder = ts.landscape(ts.load("toggle")).save("switch")
    >>> ts.render_report(folder).name  # doctest: +SKIP
    'report.html'
    """
    result = open_folder(folder, model=model, device=device)
    template = type(result).__name__.lower()
    if not (bundled("reports") / f"{template}.ipynb").exists():
        raise InputError(f"{folder} holds a simulation, which has no report. See its tables, or torchscape.open.")
    assert result.folder
    source, target = result.folder, Path(result.folder if out is None else out)
    check_report(target)
    run = run_id(source)
    draw: Callable[[], dict[str, bytes]] = dict
    parameters: dict[str, Any] = {"folder": _from(target, source)}
    if axes is not None and not isinstance(result, Scan | Screen):
        parameters["axes"] = axes = [axes] if isinstance(axes, str) else list(axes)
    if not isinstance(result, Landscape) and (
        stray := [*checked_options(options), *["markers"] * (markers is not None)]
    ):
        raise InputError(f"{stray[0]} goes with the report of a run, and {source} holds other results. Leave it out.")
    if isinstance(result, Fates):
        choose_plane(result.landscape, axes)
        if eps is not None:
            raise InputError(
                "Fates are measured at their own noise strengths. For others, run `torchscape fates` again."
            )
    if eps is not None and not isinstance(result, Scan | Screen):
        parameters["eps"] = list(as_eps(eps))
    if isinstance(result, Sweep):
        chosen_species(result, axes)
    if isinstance(result, Landscape):
        result = result.styled(axes, **options) if markers is None else result.named(markers).styled(axes, **options)
        check_options(result.figure_options)
        parameters |= {
            "markers": None if markers is None and model is None else markers_of(result) or None,
            "figure": result.figure_options,
        }
        parameters.pop("axes", None)
        parameters["device"] = str(device or "auto")
        lead, levels = leading_interpretation(result, interpretation), parameters.get("eps", result.eps)
        parameters |= {"interpretation": lead} if interpretation else {}
        with contextlib.suppress(Unavailable), deadline.within(time_limit):
            found = measured(result, levels, interpretation, store=True, progress=progress) if measure else None
            found = open_measurements(source) if found is None else found
            draw = _picture(result, found, lead, levels, grid_seconds, progress)
    with ThreadPoolExecutor(1) as beside:  # the notebook runs in a process of its own
        printed = beside.submit(draw)
        files = report_files(template, result.name, parameters, target, progress) | printed.result()
    if run_id(source) != run:
        raise InputError(f"Another run replaced the results in {source} meanwhile. Run this command again.")
    write_files(target, files, keep=lambda name: name not in _PICTURE)
    return target / PAGE


def _picture(
    land: Landscape,
    measurements: Sequence[Measurement],
    interpretation: str,
    eps: Sequence[float],
    seconds: float | None,
    progress: Progress,
) -> Callable[[], dict[str, bytes]]:
    """Put the map in the folder for the notebook, and return what makes the files for print."""
    plane, grid = potential_map(land, seconds=seconds, store=True, progress=progress)
    process, suited = process_of(interpretation, land.noise == "jumps"), grid.ceiling(land) / 10
    found = densities(plane, grid, measurements, eps) if len(plane.rows) > 1 else []
    walkers = min(found, key=lambda each: (each.process != process, abs(math.log(each.eps / suited))), default=None)
    return lambda: grid.as_csv(plane) | _for_print(plane, grid, walkers)


def _for_print(plane: Plane, grid: PotentialMap, walkers: Density | None) -> dict[str, bytes]:
    """The map, the surface, the disconnectivity graph and the density, as far as they exist, on one sheet."""
    panels, options = [], plane.land.figure_options
    for draw in (figures.contours, figures.surface, figures.disconnectivity_tree):
        with contextlib.suppress(Unavailable):
            panels.append(draw(plane.land))
    panels += [density_map(plane, grid, walkers)] if walkers else []
    files = drawn(panels, ("pdf", "svg"), options.get("width"), options.get("height"))
    return {f"landscape.{kind}": content for kind, content in files.items()}


def check_report(out: str | Path) -> None:
    """Refuse now a folder that the report could not be written to."""
    check_writable(out, (PAGE, NOTEBOOK, *_PICTURE))


def report_files(
    template: str, title: str, parameters: Mapping[str, Any], out: Path, progress: Progress
) -> dict[str, bytes]:
    """Run one of the shipped notebooks as if it lay in `out`, where it can then be run again."""
    with writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
    notebook = execute(bundled("reports") / f"{template}.ipynb", parameters, out, progress)
    progress("Writing the page")
    files = {PAGE: to_html(notebook, title), NOTEBOOK: nbformat.writes(notebook)}
    return {name: text.encode(errors="replace") for name, text in files.items()}


def _from(start: Path, folder: Path) -> str:
    """A relative path, so that the two can move together."""
    try:
        return Path(os.path.relpath(folder.resolve(), start.resolve())).as_posix()
    except ValueError:  # they are on different drives
        return str(folder.resolve())
