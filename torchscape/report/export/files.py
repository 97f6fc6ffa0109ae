"""A figure as a file of any kind."""

import os
from pathlib import Path

import plotly.graph_objects as go
from plotly.basedatatypes import BaseFigure

from torchscape.common.files import write_atomically
from torchscape.errors import InputError
from torchscape.model.figure_options import checked_options
from torchscape.report.export.numbers import figure_rows
from torchscape.report.export.sheet import drawn
from torchscape.storage.tables import rows_to_csv

KINDS = ("svg", "pdf", "png", "csv", "html")


def kind_of(path: Path) -> str:
    if (kind := path.suffix[1:].lower()) not in KINDS:
        raise InputError(f"{path}: the name of a figure's file must end in one of .{', .'.join(KINDS)}.")
    return kind


def save_figure(
    figure: go.Figure, path: str | os.PathLike[str], *, width: float | str | None = None, height: float | None = None
) -> Path:
    """Write a figure for print, with text of 7 points that stays editable, or write the numbers behind it.

    Of a figure with a menu or a slider, the view that it opens with is drawn.

    Args:
        path: Its suffix says what to write: .svg, .pdf, .png at 600 dpi, .csv, or .html for a page that works offline.
        width: Millimetres, or "single" or "double" for 89 mm or 183 mm. By default the figure's own, or else double.
        height: Millimetres. By default it follows from the figure and the width.

    >>> from torchscape.report import figures
    >>> ts.save_figure(figures.state_graph(ts.landscape(ts.load("toggle"))), "graph.pdf", width="single").name
    'graph.pdf'
    """
    if not isinstance(figure, BaseFigure):
        raise InputError(
            f"save_figure needs a plotly figure, not {type(figure).__name__}. See torchscape.report.figures."
        )
    kind, size = kind_of(file := Path(path).expanduser()), checked_options({"width": width, "height": height})
    if kind in ("csv", "html"):
        content = rows_to_csv(figure_rows(figure)) if kind == "csv" else figure.to_html().encode()
    else:
        content = drawn([figure], [kind], **size)[kind]
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, content)
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}. Choose another place.") from None
    return file
