"""Measured escape times against the noise."""

import math
from collections.abc import Sequence

import numpy as np
import plotly.graph_objects as go

from torchscape.action.trees import lowest_exits
from torchscape.potential.result import Landscape
from torchscape.report.style import (
    GREY,
    Unavailable,
    finish,
    log_axis,
    marks_incomplete,
    panel_grid,
    process_name,
    state_looks,
)
from torchscape.sampling.results import Measurement, process_of
from torchscape.validation.escapes import formula_escape_time
from torchscape.validation.verdicts import Validation

_MOST_PANELS, _COLUMNS = 24, 3
_MARKS = {"a-type": ("circle", "solid"), "ito": ("diamond", "dash"), "stratonovich": ("square", "dot")}
_Points = dict[str, list[tuple[float, float, float]]]  # (eps, time, error), by interpretation


@marks_incomplete
def arrhenius(
    land: Landscape, measurements: Sequence[Measurement] = (), checks: Sequence[Validation] = ()
) -> go.Figure:
    """For each state, the measured escape times against 1/ε, and the small-noise formula.

    Args:
        measurements, checks: What `measure` and `validate` returned for this landscape.

    >>> figure = figures.arrhenius(land, [measured], [check])
    """
    panels = [(i, own) for i in range(len(land.states)) if (own := _points(land.states[i].id, measurements, checks))]
    if not panels:
        raise Unavailable("No escape time was measured.", silent=True)
    shown, looks = panels[:_MOST_PANELS], state_looks(land)
    columns = min(len(shown), 2 if len(shown) == 4 else _COLUMNS)
    titles = [looks[land.states[i].id].dotted for i, _ in shown]
    figure, cells, height = panel_grid(titles, columns, (110, 270, 100), horizontal_spacing=0.08)
    anchored = False
    for (i, own), where in zip(shown, cells, strict=True):
        colour, seen = looks[land.states[i].id].colour, []
        for reading, points in own.items():
            (eps, time, error), (symbol, dash) = np.array(sorted(points)).T, _MARKS[reading]
            x = np.linspace(0, 1.06 / eps[0], 25)[1:]
            line = np.array([formula_escape_time(land, i, 1 / at, reading) for at in x])
            if np.isnan(line).all() and (barrier := lowest_exits(land.barriers).get(land.states[i].id)):
                line, dash, anchored = time[0] * np.exp(barrier * (x - 1 / eps[0])), "dot", True
            seen += [
                *line[np.isfinite(line) & (line > 0)],
                *np.maximum(time - 2 * error, time / 10),
                *(time + 2 * error),
            ]
            style = {"color": GREY, "width": 1.2, "dash": dash}
            figure.add_scatter(
                x=x, y=line, mode="lines", line=style, name="formula", hoverinfo="skip", showlegend=False, **where
            )
            figure.add_scatter(
                x=1 / eps,
                y=time,
                error_y={
                    "array": 2 * error,
                    "arrayminus": np.minimum(2 * error, 0.9 * time),
                    "color": colour,
                    "thickness": 1,
                    "width": 0,
                },
                name=f"measured, {reading}",
                customdata=eps,
                mode="markers",
                marker={"color": colour, "symbol": symbol, "size": 8},
                hovertemplate="%{y:.3g} at ε = %{customdata:.3g}<extra></extra>",
                showlegend=False,
                **where,
            )
        figure.update_yaxes(log_axis("", [min(seen) / 1.3, max(seen) * 1.3]), **where)
    readings = [name for name in _MARKS if any(name in own for _, own in shown)]
    names = {reading: process_name(process_of(reading, land.noise == "jumps")) for reading in readings}
    for reading in readings if len(readings) > 1 else ():
        key = {"marker": {"color": GREY, "symbol": _MARKS[reading][0], "size": 8}, "name": names[reading]}
        figure.add_scatter(
            x=[None], y=[None], mode="lines+markers", line={"dash": _MARKS[reading][1], "width": 1.2}, **key
        )
    figure.update_xaxes(title="1 / ε", rangemode="tozero")
    figure.update_yaxes(title="Escape time", col=1)
    caption = (
        f"Points are measured ({', '.join(map(names.__getitem__, readings))}), with bars of two standard errors. Lines "
        "are the limit of the formula as ε falls, whose slope is the barrier, and are not times to quote. Where the "
        "points run parallel to the line, the barrier is right, even if the prefactor is not."
        + " A dotted line has no known prefactor, and is drawn through the last point." * anchored
        + f" These are {len(shown)} of {len(panels)} states." * (len(shown) < len(panels))
    )
    return finish(figure, "Escape times against the noise (Arrhenius plots)", caption, height, margin={"t": 80})


def _points(state: str, measurements: Sequence[Measurement], checks: Sequence[Validation]) -> _Points:
    rows = [
        (m.interpretation, eps, float(m.escape_time[e, i]), float(m.escape_time_error[e, i]))
        for m in measurements
        for e, eps in enumerate(m.eps)
        for i in [m.states.index(state)]
    ]
    rows += [
        (trial.interpretation, pair.eps or trial.eps, pair.sampled, pair.error)
        for check in checks
        for trial in check.trials
        for pair in trial.comparisons
        if pair.kind == "escape time" and pair.state == state
    ]
    found: _Points = {}
    for reading, eps, time, error in rows:
        if 0 < time < math.inf:
            found.setdefault(reading, []).append((eps, time, error))
    return found
