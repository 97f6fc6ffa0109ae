"""From a result folder to report.html and report.ipynb."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nbformat

from torchscape.arguments import Device, Progress, as_eps, quiet
from torchscape.errors import InputError
from torchscape.files import bundled
from torchscape.folders import open as open_folder
from torchscape.model.model import Model
from torchscape.potential.result import Landscape
from torchscape.report.figures.sweep import chosen_species
from torchscape.report.grid import store_grid
from torchscape.report.kernel import execute
from torchscape.report.page import to_html
from torchscape.report.style import Unavailable
from torchscape.storage.parts import run_id
from torchscape.storage.store import check_writable, write_files, writing_to
from torchscape.sweeps.result import Sweep

PAGE, NOTEBOOK = "report.html", "report.ipynb"


def render_report(
    folder: str | Path,
    out: str | Path | None = None,
    progress: Progress = quiet,
    *,
    model: Model | None = None,
    axes: Sequence[str] | None = None,
    eps: Any = None,
    grid_seconds: float | None = None,
    device: Device = "auto",
) -> Path:
    """Write the report of a saved run or sweep, and return the path of its page.

    Args:
        out: The folder for report.html and report.ipynb; by default the result folder.
        model: The model, if it is written in Python. Without it the potential between the states is left out.
        axes: The variables to draw the landscape over, or those of a sweep's bifurcation diagram.
        eps: The noise strengths to tabulate, in place of those of the run.
        grid_seconds: Solve the potential of the map again, as finely as about this much time allows.
    """
    result = open_folder(folder, model=model, device=device)
    if not isinstance(result, Landscape | Sweep):
        raise InputError(f"{folder} holds a simulation. A report takes the folder of a run or of a sweep.")
    assert result.folder
    source, target = result.folder, Path(result.folder if out is None else out)
    check_report(target)
    run = run_id(source)
    parameters: dict[str, Any] = {"folder": _from(target, source)}
    if axes is not None:
        parameters["axes"] = axes = [axes] if isinstance(axes, str) else list(axes)
    if eps is not None:
        parameters["eps"] = list(as_eps(eps))
    if isinstance(result, Sweep):
        chosen_species(result, axes)
    else:
        parameters["device"] = str(device or "auto")
        with contextlib.suppress(Unavailable):
            store_grid(result, axes, grid_seconds, progress)
    files = report_files(
        "sweep" if isinstance(result, Sweep) else "landscape", result.name, parameters, target, progress
    )
    if run_id(source) != run:
        raise InputError(f"Another run replaced the results in {source} meanwhile. Run this command again.")
    write_files(target, files)
    return target / PAGE


def check_report(out: str | Path) -> None:
    """Refuse now a folder that the report could not be written to."""
    check_writable(out, (PAGE, NOTEBOOK))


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
