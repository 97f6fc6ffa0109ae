"""The landscape beside the walkers that check it."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots
from torch import Tensor

from torchscape.report.markup import number
from torchscape.report.style import (
    ALERT,
    DEPTH,
    GREY,
    INK,
    PHI,
    Unavailable,
    array,
    colour_bar,
    finish,
    interpretation_name,
    literal,
)
from torchscape.validation.verdicts import DISAGREES, Density, Trial, Validation

SAMPLED = "−ε ln density"
# Walkers are told apart by shape and shade, because the bright colours stand for states.
_MAIN = {"color": "#27285a", "symbol": "circle", "size": 6}
_BESIDE = {"color": "#a98a5b", "symbol": "diamond-open", "size": 6}
_MOST_ROWS = 4
_Row = list[tuple[Trial, Density]]  # at one noise strength: the judged trial, then any beside it


def validation_densities(check: Validation) -> go.Figure:
    """The potential beside −ε ln(density) of the walkers at each noise strength of a validation.

    >>> figure = figures.validation_densities(check)
    """
    rows = [
        [(each, each.density) for each in (trial, *check.beside) if each.eps == trial.eps and each.density]
        for trial in check.trials
        if trial.density
    ]
    if not rows:
        raise Unavailable("No density was sampled.", silent=True)
    shown = [rows[row] for row in np.unique(np.linspace(0, len(rows) - 1, _MOST_ROWS).round().astype(int))]
    first = shown[0][0][1]
    figure, height = (_curves if len(first.variables) == 1 else _maps)(shown)
    caption = (
        "This is a marginal density, which the potential does not predict; it shows where the walkers went."
        if first.potential is None
        else "A-type walkers have the density exp(−φ/ε) at any noise. Itô walkers match it only as ε tends to zero."
    )
    caption += " Bins that too few walkers reached are blank."
    caption += f" These are {len(shown)} of {len(rows)} noise strengths." * (len(shown) < len(rows))
    return finish(figure, "The landscape that the walkers see", caption, height, margin={"t": 80})


def validation_comparisons(check: Validation) -> go.Figure:
    """Each number from the walkers against the same number from the landscape.

    >>> figure = figures.validation_comparisons(check)
    """
    trials = [*check.trials, *check.beside]
    pairs = [(t, c) for t in trials for c in t.comparisons if np.isfinite([c.predicted, c.sampled]).all()]
    kinds = [kind for kind in ("barrier", "occupancy", "escape time") if any(c.kind == kind for _, c in pairs)]
    if not kinds:
        raise Unavailable("The walkers gave no number to compare.", silent=True)
    titles = [kind.capitalize() for kind in kinds]
    figure, named = make_subplots(1, len(kinds), subplot_titles=titles, horizontal_spacing=0.09), set()
    for column, kind in enumerate(kinds, 1):
        own = [(trial, pair) for trial, pair in pairs if pair.kind == kind]
        values = [value for _, pair in own for value in (pair.predicted, pair.sampled)]
        logarithmic = kind == "escape time" and min(values) > 0
        ends = [min(values) / 2, max(values) * 2] if logarithmic else [min(0, *values), 1.15 * max(values) or 1]
        diagonal = {"mode": "lines", "line": {"color": GREY, "width": 1, "dash": "dot"}, "hoverinfo": "skip"}
        figure.add_scatter(x=ends, y=ends, showlegend=False, **diagonal, row=1, col=column)
        groups: dict[str, list] = {}
        for trial, pair in own:
            wrong = pair.verdict == DISAGREES and any(trial is other for other in check.trials)
            groups.setdefault(interpretation_name(trial.interpretation) + ", disagrees" * wrong, []).append(
                (trial, pair)
            )
        for name, group in groups.items():
            marker = (_MAIN if group[0][0].interpretation == check.interpretation else _BESIDE) | {"size": 8}
            marker |= {"color": ALERT, "symbol": "x"} if name.endswith(DISAGREES) else {}
            figure.add_scatter(
                x=[pair.predicted for _, pair in group],
                y=[pair.sampled for _, pair in group],
                error_y={
                    "array": [2 * pair.error for _, pair in group],
                    "thickness": 1,
                    "width": 0,
                    "color": marker["color"],
                },
                mode="markers",
                marker=marker,
                name=name,
                legendgroup=name,
                showlegend=name not in named,
                hovertext=[f"{literal(pair.subject)} at ε = {number(pair.eps or trial.eps)}" for trial, pair in group],
                hovertemplate="%{hovertext}<br>%{y:.4g} against %{x:.4g}<extra></extra>",
                row=1,
                col=column,
            )
            named.add(name)
        axis = {"type": "log" if logarithmic else "linear", "nticks": 5, "constrain": "domain"}
        figure.update_xaxes(title="From the landscape", **axis, col=column)
        figure.update_yaxes(
            title="From the walkers", scaleanchor=f"x{column if column > 1 else ''}", **axis, col=column
        )
    caption = "Points on the diagonal agree. Bars are two standard errors. The table says which pairs are judged."
    return finish(figure, "Simulation against the landscape", caption, 370, margin={"t": 80}, showlegend=True)


def _centres(density: Density) -> np.ndarray:
    edges = array(density.edges)
    return (edges[:, 1:] + edges[:, :-1]) / 2


def _curves(rows: list[_Row]) -> tuple[go.Figure, int]:
    figure = make_subplots(1, len(rows), subplot_titles=[f"ε = {number(row[0][0].eps)}" for row in rows])
    for column, row in enumerate(rows, 1):
        first = row[0][1]
        common: dict[str, Any] = {"showlegend": column == 1, "row": 1, "col": column}
        for (trial, density), marker in zip(row, (_MAIN, _BESIDE), strict=False):
            x, y, name = _centres(density)[0], array(density.sampled), interpretation_name(trial.interpretation)
            figure.add_scatter(
                x=x, y=y, mode="markers", marker=marker | {"size": 5}, name=name, legendgroup=name, **common
            )
        if first.potential is not None:
            seen = np.where(np.isfinite(array(first.sampled)), array(first.potential), np.nan)
            line = {"mode": "lines", "line": {"color": INK, "width": 1.2}, "name": "φ", "legendgroup": "φ"}
            figure.add_scatter(x=_centres(first)[0], y=seen, **line, **common)
        figure.update_xaxes(title=literal(first.variables[0]), col=column)
    return figure.update_yaxes(title=SAMPLED, col=1), 380


def _maps(rows: list[_Row]) -> tuple[go.Figure, int]:
    panels = [_panels(row) for row in rows]
    columns, height = max(map(len, panels)), 60 + 290 * len(rows)
    titles = [row[column][0] if column < len(row) else " " for row in panels for column in range(columns)]
    figure = make_subplots(
        len(rows), columns, subplot_titles=titles, vertical_spacing=90 / height, horizontal_spacing=0.06
    )
    for row, (trials, own) in enumerate(zip(rows, panels, strict=True), 1):
        first = trials[0][1]
        edges, sampled = array(first.edges), array(first.sampled)
        top = float(np.nanquantile(sampled, 0.9)) if np.isfinite(sampled).any() else 1.0
        low, high = figure.get_subplot(row, 1).yaxis.domain
        bar = colour_bar(SAMPLED, y=(low + high) / 2, len=high - low, ypad=0, nticks=5)
        for column, (_, density, values) in enumerate(own, 1):
            x, y = _centres(density)
            shading = {"colorscale": DEPTH, "zmin": 0, "zmax": top, "colorbar": bar, "showscale": column == 1}
            hover = {"hovertemplate": "%{z:.3g}<extra></extra>", "hoverongaps": False}
            figure.add_heatmap(x=x, y=y, z=array(values).T.astype(np.float32), **shading, **hover, row=row, col=column)
        figure.update_xaxes(title=literal(first.variables[0], 30), range=edges[0, [0, -1]], row=row)
        figure.update_yaxes(range=edges[1, [0, -1]], row=row)
        figure.update_yaxes(title=literal(first.variables[1], 30), row=row, col=1)
    return figure, height


def _panels(trials: _Row) -> list[tuple[str, Density, Tensor]]:
    first = trials[0][1]
    panels = [] if first.potential is None else [(PHI, first, first.potential)]
    for trial, density in trials:
        title = f"{interpretation_name(trial.interpretation)} walkers, ε = {number(trial.eps)}"
        sampled = density.sampled
        # Walkers that stray from phi would otherwise fall off the end of its colour scale.
        panels.append((title, density, sampled - min(0.0, float(sampled.nan_to_num(0).min()))))
    return panels
