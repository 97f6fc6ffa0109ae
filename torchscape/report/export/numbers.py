"""The numbers behind a figure, as rows.

A trace whose drawn values stand for others carries those in `customdata`, and names them in `meta["columns"]`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import plotly.graph_objects as go

from torchscape.common.display import Row
from torchscape.report.export.reading import Panel, each, panels_of, plain, views_of


def figure_rows(figure: go.Figure) -> list[Row]:
    """A row for each point, bar or cell, in each view that a menu or a slider gives. Empty columns are left out."""
    views, rows = views_of(figure)[0], []
    for label, changes in views or [("", ())]:
        view = go.Figure(figure) if changes else figure
        for change, apply in zip(changes, (view.plotly_restyle, view.plotly_relayout), strict=False):
            apply({name: value for name, value in change.items() if name != "shapes"})
        for panel in panels_of(view):
            titles = {f"{axis}_axis": plain(own.title.text) for axis, own in panel.axes.items()}
            for trace in panel.traces:
                head = {"view": label, "panel": panel.title, "series": plain(trace.name)}
                if not (isinstance(trace.meta, dict) and trace.meta.get("decoration")):
                    rows += [head | row | titles for row in _rows(panel, trace)]
    filled = [
        name
        for name in dict.fromkeys(n for row in rows for n in row)
        if any(r.get(name) not in (None, "") for r in rows)
    ]
    filled.sort(key=lambda name: name.endswith("_axis"))
    return [{name: row.get(name) for name in filled} for row in rows]


def _rows(panel: Panel, trace: Any) -> Iterator[Row]:
    if trace.type in ("contour", "heatmap", "surface"):
        z = np.array(trace.z, float)
        x, y = (panel.values(trace, axis, count) for axis, count in zip("xy", z.shape[::-1], strict=True))
        columns = dict(zip("xyz", np.broadcast_arrays(x, y if y.ndim > 1 else y[:, None], z), strict=True))
    else:
        columns = {axis: panel.values(trace, axis) for axis in panel.axes}
    if trace.type == "bar" and trace.base is not None:
        axis = "x" if trace.orientation == "h" else "y"
        columns |= {axis: np.array(trace.base, float), f"{axis}_end": trace.base + columns[axis]}
    for axis in "xy":
        if f"error_{axis}" in trace and trace[f"error_{axis}"].array is not None:
            columns[f"{axis}_error_bar"] = np.array(trace[f"error_{axis}"].array, float)
    count = columns["x"].size
    if isinstance(trace.meta, dict) and (names := trace.meta.get("columns")):
        columns |= dict(zip(names, np.array(trace.customdata, float).reshape(count, -1).T, strict=True))
    texts = trace.hovertext if trace.hovertext is not None else trace.text
    labels = each(texts, count) if trace.type not in ("contour", "heatmap", "surface") else [None] * count
    named = {axis: panel.ticks(axis) for axis in "xy" if panel.axes[axis].ticks == "" or panel.categories[axis]}
    needed = [name for name in columns if name in "xyz" or name.startswith("flux")]
    for label, values in zip(labels, zip(*(np.ravel(v).tolist() for v in columns.values()), strict=True), strict=False):
        row: Row = dict(zip(columns, values, strict=True))
        if all(np.isfinite(row[name]) for name in needed):
            row |= {axis: ticks.get(row[axis], row[axis]) for axis, ticks in named.items()}
            yield row | {"label": plain(label).replace("\n", "; ")}
