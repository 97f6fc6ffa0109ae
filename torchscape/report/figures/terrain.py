"""The landscape itself: a curve, a contour map and a surface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator
from scipy.ndimage import distance_transform_edt

from torchscape.potential.result import Landscape
from torchscape.report.figures.overlays import (
    MOST_LABELS,
    SADDLE,
    curves,
    flow_traces,
    path_traces,
    point_traces,
    state_labels,
    state_places,
)
from torchscape.report.grid import TOLERANCE, Grid, potential_grid
from torchscape.report.markup import counted, number
from torchscape.report.plane import Plane, choose_plane, window
from torchscape.report.routes import summits
from torchscape.report.streamlines import streamlines
from torchscape.report.style import (
    DEPTH,
    INK,
    PHI,
    Unavailable,
    colour_bar,
    finish,
    literal,
    marks_incomplete,
    round_up,
    state_looks,
)

_PIXELS, _FEWEST_POINTS = 129, 30


@marks_incomplete
def contours(land: Landscape, axes: Sequence[str] | None = None) -> go.Figure:
    """A map of the potential with states, flow and least-action paths; a curve for one variable.

    With more than two variables, `axes` names the two to draw. The default is the principal axes.
    """
    plane = choose_plane(land, axes)
    if len(plane.titles) == 1:
        return _curve(land, plane)
    figure, limits, grid = go.Figure(), window(land, plane), None
    try:
        grid = potential_grid(land, axes)
        top = _ceiling(land, grid)
        figure.add_trace(contour_trace(*smoothed(grid), top))
        title, caption = (
            _title(plane),
            f"{_meaning(land, plane)} {_method(grid)} The lightest shade is φ ≥ {number(top)}.",
        )
    except Unavailable as reason:
        title, caption = "States and paths" + ("" if plane.whole else ", in projection"), str(reason)
    if plane.whole:
        figure.add_traces(flow_traces(grid.streamlines() if grid else streamlines(land, plane, limits)))
    figure.add_traces([*path_traces(land, plane), *point_traces(land, plane)])
    if any(barrier.path for barrier in land.barriers):
        caption += " Each coloured path is the most likely way out of the state of its colour, up to a saddle."
    return finish(
        figure,
        title,
        caption,
        580,
        xaxis={"title": literal(plane.titles[0], 90), "range": limits[0]},
        yaxis={"title": literal(plane.titles[1], 70), "range": limits[1]},
        legend={"orientation": "h", "y": -0.13, "yanchor": "top"},
        annotations=state_labels(land, plane, limits),
    )


@marks_incomplete
def surface(land: Landscape, axes: Sequence[str] | None = None) -> go.Figure:
    """The potential of `contours` as a surface that can be turned. Drawing it takes WebGL."""
    plane = choose_plane(land, axes)
    if len(plane.titles) == 1:
        raise Unavailable("With one variable the landscape is a curve, and there is no surface.", silent=True)
    try:
        grid = potential_grid(land, axes)
        across, upward, value = smoothed(grid)
    except Unavailable as reason:
        raise Unavailable(str(reason), silent=True) from None  # the map has said why
    looks, top = state_looks(land), _ceiling(land, grid)

    def height(phi: Any) -> np.ndarray:
        """A sharp cut would leave a jagged rim."""
        return np.tanh(np.asarray(phi) / top)

    ground = RegularGridInterpolator((across, upward), height(value) + 0.015, bounds_error=False)
    lighting = {"ambient": 0.72, "diffuse": 0.4, "specular": 0.03, "roughness": 0.9}
    lines = {"z": {"show": True, "start": 0, "end": 0.95, "size": 0.08, "color": "#8797a8", "highlight": False}}
    shading = {
        "colorscale": DEPTH,
        "cmin": 0,
        "cmax": 1.05,
        "showscale": False,
        "lighting": lighting,
        "contours": lines,
    }
    figure = go.Figure(
        go.Surface(x=across, y=upward, z=height(value).T.astype(np.float32), hoverinfo="skip", **shading)
    )
    for source, u, _ in curves(land, plane):
        line = {"color": looks[source].colour, "width": 6}
        figure.add_scatter3d(x=u[:, 0], y=u[:, 1], z=ground(u), mode="lines", line=line, hoverinfo="skip")
    for state, u in zip(land.states, state_places(land, plane), strict=True):
        if state.potential is None:
            continue
        look, z = looks[state.id], float(height(state.potential)) + 0.02
        figure.add_scatter3d(x=u[:1], y=u[1:], z=[z], marker={"color": look.colour, "size": 6}, hoverinfo="skip")
        if len(land.states) <= MOST_LABELS:
            label = {"x": u[0], "y": u[1], "z": z, "text": look.text, "ax": 0, "ay": -34, "arrowhead": 0}
            frame = {"bgcolor": "white", "bordercolor": look.colour, "arrowcolor": look.colour, "arrowwidth": 1.5}
            figure.layout.scene.annotations += ({**label, **frame, "showarrow": True},)
    short = [title.partition(" (")[0] if plane.explained else title for title in plane.titles]
    wall = {"gridcolor": "#d5dbe1", "showbackground": False, "nticks": 6, "showspikes": False, "tickangle": 0}
    marks = [0, top / 2, top, 2 * top]
    scene = {
        "xaxis": {"title": literal(short[0], 30), **wall},
        "yaxis": {"title": literal(short[1], 30), **wall},
        "zaxis": {"title": PHI, "tickvals": height(marks), "ticktext": [number(mark) for mark in marks], **wall},
        "aspectratio": {"x": 1.5, "y": 1.3, "z": 0.5},
        "camera": {"eye": {"x": -0.6, "y": -1.45, "z": 1.3}, "center": {"x": 0, "y": 0, "z": -0.25}},
    }
    caption = (
        "The potential of the map as a surface. The vertical scale is compressed towards the top. Drag to turn it."
    )
    margin = {"l": 0, "r": 0, "b": 0, "t": 40}
    return finish(figure, f"{_title(plane)}, in relief", caption, 560, scene=scene, showlegend=False, margin=margin)


def smoothed(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid at even steps, by interpolation that adds no well or peak. Blanks stay blank."""
    blank = np.isnan(grid.value)
    if (~blank).sum() < _FEWEST_POINTS:
        raise Unavailable(f"φ is known at too few points of the grid to be drawn. {_blanks(grid)}")
    value = grid.value[tuple(distance_transform_edt(blank, return_distances=False, return_indices=True))]
    fine = [np.linspace(ticks[0], ticks[-1], _PIXELS) for ticks in (grid.across, grid.upward)]
    for axis, ticks in enumerate((grid.across, grid.upward)):
        value = PchipInterpolator(ticks, value, axis=axis)(fine[axis])
        blank = blank.take(np.abs(fine[axis][:, None] - ticks).argmin(1), axis)
    return fine[0], fine[1], np.where(blank, np.nan, value)


def contour_trace(across: np.ndarray, upward: np.ndarray, value: np.ndarray, top: float, **options: Any) -> go.Contour:
    """Filled contours of a potential `value[across, upward]` from zero to `top`."""
    step = round_up(top / 20)
    defaults = {
        "colorbar": colour_bar(PHI, tickmode="linear", tick0=0, dtick=round_up(top / 6)),
        "hovertemplate": "%{z:.3g}<extra></extra>",
    }
    return go.Contour(
        x=across,
        y=upward,
        z=value.T.astype(np.float32),
        colorscale=DEPTH,
        contours={"start": step, "end": top + step / 100, "size": step},
        line={"width": 0.4, "color": "rgba(255,255,255,0.5)"},
        connectgaps=False,
        hoverongaps=False,
        **defaults | options,
    )


def _curve(land: Landscape, plane: Plane) -> go.Figure:
    assert land.skeleton
    grid, looks, points = potential_grid(land), state_looks(land), land.skeleton.points
    figure = go.Figure()
    line = {"line": {"color": INK, "width": 2}, "hovertemplate": "φ(%{x:.4g}) = %{y:.3g}<extra></extra>"}
    figure.add_scatter(x=grid.across, y=grid.value[:, 0], mode="lines", showlegend=False, **line)
    tops = {barrier.saddle: top for top, barrier in reversed(summits(land)) if barrier.saddle}
    places = [float(points.x[points.ids.index(saddle), 0]) for saddle in tops]
    figure.add_scatter(x=places, y=list(tops.values()), mode="markers", marker=SADDLE, name="saddle", text=list(tops))
    for state, u in zip(land.states, state_places(land, plane), strict=True):
        look = looks[state.id]
        label = {"text": [look.text], "textposition": "bottom center", "showlegend": False, "cliponaxis": False}
        mode = "markers+text" if len(land.states) <= MOST_LABELS else "markers"
        figure.add_scatter(x=u, y=[state.potential], mode=mode, marker=look.marker(), name=look.text, **label)
    top = _ceiling(land, grid)
    return finish(
        figure,
        _title(plane),
        f"{_meaning(land, plane)} {_method(grid)}",
        xaxis={"title": literal(plane.titles[0])},
        yaxis={"title": PHI, "range": [-0.12 * top, top]},
        legend={"orientation": "h", "y": -0.18, "yanchor": "top"},
    )


def _ceiling(land: Landscape, grid: Grid) -> float:
    """The height at which to cut the picture off, so that the steep outer walls do not flatten the wells."""
    known, tops = grid.value[np.isfinite(grid.value)], summits(land)
    if not len(known):
        return 1.0
    wanted = max(1.5 * tops[-1][0], np.quantile(known, 0.3)) if tops else np.quantile(known, 0.7)
    top = min(wanted, known.max()) or 1.0
    step = round_up(top / 20)
    return step * round(top / step)


def _title(plane: Plane) -> str:
    return "The landscape" if plane.whole else "The landscape on a sheet through the states"


def _meaning(land: Landscape, plane: Plane) -> str:
    text = "φ is the least action from any state, added to that state's potential."
    if len({state.group for state in land.states}) > 1:
        text += " The states are not all connected, so the depths of unconnected wells cannot be compared."
    if plane.whole:
        return text
    view = (
        f"{plane.titles[0]} and {plane.titles[1]}"
        if plane.explained is None
        else f"the two principal axes of the states and paths, which hold {plane.explained:.0%} of their variance "
        "with each variable in units of its range"
    )
    return (
        f"{text} This is a curved slice through {len(land.variables)} dimensions, seen along {view}. The hidden "
        "directions are interpolated between the states, saddles and paths; where two of them overlap in this view, "
        "the slice follows a state before a saddle, and the lower state first. It is not a marginal distribution: a "
        "lower way may lie off the slice, so read barriers from the tables. Paths and points are projected."
    )


def _method(grid: Grid) -> str:
    size = " × ".join(str(length) for length in grid.value.shape if length > 1)
    return f"Solved to {TOLERANCE:.0%} at {size} points and interpolated between them. {_blanks(grid)}".strip()


def _blanks(grid: Grid) -> str:
    counts = {"did not converge": grid.unconverged, "would have a negative concentration": int(grid.outside.sum())}
    causes = [f"{counted(count, 'point')} that {cause}" for cause, count in counts.items() if count]
    return f"Left blank: {', and '.join(causes)}." if causes else ""
