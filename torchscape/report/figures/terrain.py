"""The landscape itself: a curve, a contour map and a surface."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator
from scipy.ndimage import distance_transform_edt

from torchscape.action.results import UNCONVERGED
from torchscape.landscape.result import Landscape
from torchscape.report.grid import TOLERANCE, Grid, potential_grid
from torchscape.report.markup import counted, number
from torchscape.report.plane import Plane, choose_plane, window
from torchscape.report.routes import evenly, summits, widths
from torchscape.report.streamlines import streamlines
from torchscape.report.style import (
    DEPTH,
    GREY,
    INK,
    PHI,
    Unavailable,
    array,
    colour_bar,
    finish,
    literal,
    marks_incomplete,
    state_looks,
)

_PIXELS = 97
_MOST_LABELS = 20


@marks_incomplete
def contours(land: Landscape, axes: Sequence[str] | None = None) -> go.Figure:
    """A map of the potential with states, flow and least-action paths; a curve for one variable.

    With more than two variables, `axes` names the two to draw. The default is the principal axes.
    """
    plane = choose_plane(land, axes)
    if len(plane.titles) == 1:
        return _curve(land, plane)
    figure, limits = go.Figure(), window(land, plane)
    try:
        grid = potential_grid(land, axes)
    except Unavailable as reason:
        title, caption = "States and paths" + ("" if plane.whole else ", in projection"), str(reason)
    else:
        across, upward, value = smoothed(grid)
        top = _ceiling(land, grid)
        figure.add_trace(contour_trace(across, upward, value, top))
        title, caption = (
            _title(plane),
            f"{_meaning(land, plane)} {_method(grid)} The lightest shade is φ ≥ {number(top)}.",
        )
    if plane.whole and land.model:
        figure.add_traces(flow_traces(land, plane, limits))
    figure.add_traces([*_path_traces(land, plane), *point_traces(land, plane)])
    if any(barrier.path for barrier in land.barriers):
        caption += " Each coloured line is the most likely way out of the state of its colour, up to a saddle."
    return finish(
        figure,
        title,
        caption,
        580,
        xaxis={"title": literal(plane.titles[0], 90), "range": limits[0]},
        yaxis={"title": literal(plane.titles[1], 70), "range": limits[1]},
        legend={"orientation": "h", "y": -0.13, "yanchor": "top"},
    )


@marks_incomplete
def surface(land: Landscape, axes: Sequence[str] | None = None) -> go.Figure:
    """The potential of `contours` as a surface that can be turned. Drawing it takes WebGL."""
    plane = choose_plane(land, axes)
    if len(plane.titles) == 1:
        raise Unavailable("With one variable the landscape is a curve, and there is no surface.", silent=True)
    grid, looks = potential_grid(land, axes), state_looks(land)
    across, upward, value = smoothed(grid)
    top = _ceiling(land, grid)
    height = np.minimum(value, top)
    ground = RegularGridInterpolator((across, upward), height + 0.015 * top, bounds_error=False)
    figure = go.Figure(
        go.Surface(
            x=across,
            y=upward,
            z=height.T.astype(np.float32),
            colorscale=DEPTH,
            cmin=0,
            cmax=top,
            showscale=False,
            lighting={"ambient": 0.8, "diffuse": 0.35, "specular": 0.03, "roughness": 0.9},
            contours={"z": {"show": True, "start": 0, "end": 0.99 * top, "size": top / 12, "color": "#8797a8"}},
            hovertemplate="φ = %{z:.3g}<extra></extra>",
        )
    )
    for source, u, _ in _curves(land, plane):
        line = {"color": looks[source].colour, "width": 6}
        figure.add_scatter3d(x=u[:, 0], y=u[:, 1], z=ground(u), mode="lines", line=line, hoverinfo="skip")
    for state, u in zip(land.states, _state_places(land, plane), strict=True):
        look, z = looks[state.id], (state.potential or 0) + 0.02 * top
        figure.add_scatter3d(x=u[:1], y=u[1:], z=[z], marker={"color": look.colour, "size": 6}, hoverinfo="skip")
        if len(land.states) <= _MOST_LABELS:
            label = {"x": u[0], "y": u[1], "z": z, "text": look.text, "ax": 0, "ay": -34, "arrowhead": 0}
            frame = {"bgcolor": "white", "bordercolor": look.colour, "arrowcolor": look.colour, "arrowwidth": 1.5}
            figure.layout.scene.annotations += ({**label, **frame, "showarrow": True},)
    short = [title.partition(" (")[0] if plane.explained else title for title in plane.titles]
    wall = {"gridcolor": "#d5dbe1", "showbackground": False, "nticks": 6, "showspikes": False}
    scene = {
        "xaxis": {"title": literal(short[0], 30), **wall},
        "yaxis": {"title": literal(short[1], 30), **wall},
        "zaxis": {"title": PHI, **wall},
        "aspectratio": {"x": 1.5, "y": 1.15, "z": 0.55},
        "camera": {"eye": {"x": 0.45, "y": -1.25, "z": 1.2}, "center": {"x": 0, "y": 0, "z": -0.2}},
    }
    caption = f"The potential of the map as a surface, cut off at φ = {number(top)}. Drag to turn it."
    margin = {"l": 0, "r": 0, "b": 0, "t": 40}
    return finish(figure, f"{_title(plane)}, in relief", caption, 540, scene=scene, showlegend=False, margin=margin)


def smoothed(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid at even steps, by interpolation that adds no well or peak. Blanks stay blank."""
    blank = np.isnan(grid.value)
    if blank.all():
        raise Unavailable(f"No path converged to any of the {blank.size} points of the grid, so φ cannot be drawn.")
    value = grid.value[tuple(distance_transform_edt(blank, return_distances=False, return_indices=True))]
    fine = [np.linspace(ticks[0], ticks[-1], _PIXELS) for ticks in (grid.across, grid.upward)]
    for axis, ticks in enumerate((grid.across, grid.upward)):
        value = PchipInterpolator(ticks, value, axis=axis)(fine[axis])
        blank = blank.take(np.abs(fine[axis][:, None] - ticks).argmin(1), axis)
    return fine[0], fine[1], np.where(blank, np.nan, value)


def contour_trace(across: np.ndarray, upward: np.ndarray, value: np.ndarray, top: float, **options: Any) -> go.Contour:
    """Filled contours of a potential `value[across, upward]` from zero to `top`."""
    defaults = {"colorbar": colour_bar(PHI, tickformat=".2~g"), "hovertemplate": "%{z:.3g}<extra></extra>"}
    return go.Contour(
        x=across,
        y=upward,
        z=value.T.astype(np.float32),
        colorscale=DEPTH,
        contours={"start": top / 14, "end": top * 1.0001, "size": top / 14},
        line={"width": 0.4, "color": "rgba(255,255,255,0.5)"},
        connectgaps=False,
        hoverongaps=False,
        **defaults | options,
    )


def flow_traces(land: Landscape, plane: Plane, limits: np.ndarray) -> list[go.Scatter]:
    """Streamlines of a model of two variables, each with an arrow."""
    model = land.model
    assert model
    lines = streamlines(lambda u: array(model.drift(u @ plane.up)) @ plane.down, limits)
    if not lines:
        return []
    gap, colour = np.full((1, 2), np.nan), "rgba(31,41,51,0.38)"
    joined = np.concatenate([part for line in lines for part in (line, gap)])
    heads = np.concatenate([line[len(line) // 2 :][:2] for line in lines])
    arrow = {"symbol": "arrow", "angleref": "previous", "size": [0, 7] * len(lines), "color": colour, "line_width": 0}
    common = {"hoverinfo": "skip", "legendgroup": "flow", "name": "flow"}
    return [
        go.Scatter(x=joined[:, 0], y=joined[:, 1], mode="lines", line={"color": colour, "width": 0.7}, **common),
        go.Scatter(x=heads[:, 0], y=heads[:, 1], mode="markers", marker=arrow, showlegend=False, **common),
    ]


def point_traces(land: Landscape, plane: Plane) -> Iterator[go.Scatter]:
    """Saddles, other unstable points, and labelled states."""
    assert land.skeleton
    points, looks = land.skeleton.points, state_looks(land)
    places = plane.project(array(points.x))
    for prefix, name, symbol in (("S", "saddle", "diamond"), ("U", "other fixed point", "x-thin")):
        rows = [row for row, point in enumerate(points.ids) if point.startswith(prefix)]
        if rows:
            marker = {"symbol": symbol, "size": 8, "color": "white", "line": {"color": INK, "width": 1.3}}
            hover = {"hovertext": [points.ids[row] for row in rows], "hoverinfo": "text"}
            yield go.Scatter(x=places[rows, 0], y=places[rows, 1], mode="markers", marker=marker, name=name, **hover)
    for state, u in zip(land.states, _state_places(land, plane), strict=True):
        look = looks[state.id]
        yield go.Scatter(
            x=u[:1],
            y=u[1:],
            mode="markers+text" if len(land.states) <= _MOST_LABELS else "markers",
            marker=look.marker(14 if state.kind == "point" else 1),
            text=[look.text],
            textposition="top center",
            textfont={"size": 13, "weight": 600, "shadow": "0 0 2px white, " * 5 + "0 0 3px white"},
            hovertext=f"{look.text}<br>φ = {number(state.potential)}",
            hoverinfo="text",
            showlegend=False,
            cliponaxis=False,
        )


def _state_places(land: Landscape, plane: Plane) -> list[np.ndarray]:
    """Where each state is labelled: at the point, or at the top of the cycle."""
    assert land.skeleton
    cycles = {cycle.id: cycle.x for cycle in land.skeleton.cycles}
    shapes = [plane.project(np.atleast_2d(array(cycles.get(s.id, s.x)))) for s in land.states if s.x is not None]
    return [u[u[:, -1].argmax()] for u in shapes]


def _curves(land: Landscape, plane: Plane) -> Iterator[tuple[str, np.ndarray, str]]:
    """The state, the picture coordinates and the kind of each cycle and path."""
    assert land.skeleton
    for cycle in land.skeleton.cycles:
        x = array(cycle.x)
        yield cycle.id, plane.project(x[[*evenly(x, widths(land), 300), 0]]), "limit cycle"
    for barrier in land.barriers:
        if barrier.path:
            x = array(barrier.path.x)
            kind = "unconverged path" if barrier.status == UNCONVERGED else "least-action path"
            yield (
                barrier.source,
                plane.project(x[evenly(x, widths(land), 400 if len(land.barriers) < 30 else 60)]),
                kind,
            )


def _path_traces(land: Landscape, plane: Plane) -> Iterator[go.Scatter]:
    looks, kinds = state_looks(land), {}
    for source, u, kind in _curves(land, plane):
        line = {"width": 4 if kind == "limit cycle" else 2.5, "dash": "dot" if kind == "unconverged path" else "solid"}
        kinds[kind] = line
        common = {"x": u[:, 0], "y": u[:, 1], "mode": "lines", "showlegend": False, "legendgroup": kind}
        yield go.Scatter(line={"color": "white", "width": line["width"] + 2}, hoverinfo="skip", **common)
        hover = {"hovertext": f"{looks[source].text}: {kind}", "hoverinfo": "text"}
        yield go.Scatter(line={**line, "color": looks[source].colour}, **hover, **common)
    for kind, line in kinds.items():
        yield go.Scatter(x=[None], y=[None], mode="lines", line={**line, "color": GREY}, name=kind, legendgroup=kind)


def _curve(land: Landscape, plane: Plane) -> go.Figure:
    assert land.skeleton
    grid, looks, points = potential_grid(land), state_looks(land), land.skeleton.points
    figure = go.Figure()
    line = {"line": {"color": INK, "width": 2}, "hovertemplate": "φ(%{x:.4g}) = %{y:.3g}<extra></extra>"}
    figure.add_scatter(x=grid.across, y=grid.value[:, 0], mode="lines", showlegend=False, **line)
    tops = {barrier.saddle: top for top, barrier in reversed(summits(land)) if barrier.saddle}
    places = [float(points.x[points.ids.index(saddle), 0]) for saddle in tops]
    marker = {"symbol": "diamond", "size": 9, "color": "white", "line": {"color": INK, "width": 1.3}}
    figure.add_scatter(x=places, y=list(tops.values()), mode="markers", marker=marker, name="saddle", text=list(tops))
    for state, u in zip(land.states, _state_places(land, plane), strict=True):
        look = looks[state.id]
        label = {"text": [look.text], "textposition": "bottom center", "showlegend": False, "cliponaxis": False}
        mode = "markers+text" if len(land.states) <= _MOST_LABELS else "markers"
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
    return float(f"{min(wanted, known.max()):.2g}") or 1.0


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
    text = f"Solved to {TOLERANCE:.0%} at {size} points and interpolated between them."
    if grid.unconverged:
        text += f" {counted(grid.unconverged, 'point')} did not converge and stay blank."
    if grid.outside.any():
        text += f" {counted(int(grid.outside.sum()), 'point')} would have a negative concentration and stay blank."
    return text
