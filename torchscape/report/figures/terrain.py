"""The landscape itself: a curve, a contour map, a surface and what frames them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import plotly.graph_objects as go

from torchscape.common.arguments import takes
from torchscape.common.text import counted, listed
from torchscape.model.figure_options import FigureOptions
from torchscape.potential.projection.known_paths import heights
from torchscape.potential.result import Landscape
from torchscape.report.contour_levels import Levels
from torchscape.report.figures.overlays import (
    DECORATION,
    MOST_LABELS,
    SADDLE,
    STROKES,
    curves,
    flow_traces,
    is_within,
    label_texts,
    path_traces,
    point_places,
    point_traces,
    state_labels,
    state_places,
)
from torchscape.report.markup import number
from torchscape.report.plane import Plane, choose_plane, landmarks, window
from torchscape.report.potential_map import TOLERANCE, PotentialMap, potential_map
from torchscape.report.streamlines import streamlines
from torchscape.report.style import (
    DEPTH,
    GREY,
    INK,
    PHI,
    Look,
    Unavailable,
    colour_bar,
    depth_colours,
    finish,
    literal,
    log_axis,
    marks_incomplete,
    print_size,
    state_looks,
)
from torchscape.report.surface import ASPECT, Surface

_HEIGHT = 540
_BELOW = {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"}
_ABOVE = 0.012  # curves and points are lifted, so that the surface does not swallow them


@marks_incomplete
@takes(FigureOptions)
def contours(land: Landscape, axes: Sequence[str] | None = None, **options: Unpack[FigureOptions]) -> go.Figure:
    """A map of the lowest potential, with states, gates and least-action paths; a curve for one variable.

    With more than two variables, `axes` names the two to draw. By default the axes are chosen to separate the states.

    >>> figure = figures.contours(land, axes=["v", "u"], xscale="log", cutoff=0.8, colours="viridis", width="single")
    """
    land = land.styled(axes, **options)
    try:
        return map_figure(*potential_map(land))
    except Unavailable as reason:
        if len(land.variables) == 1:
            raise
        plane = choose_plane(land)
        traces = [*flow_traces(streamlines(plane, limits := window(plane))), *path_traces(plane)]
        return framed(plane, limits, traces, "States and paths" + ", in projection" * (not plane.whole), str(reason))


def map_figure(plane: Plane, grid: PotentialMap, pixels: int | None = None) -> go.Figure:
    if len(plane.rows) == 1:
        return _curve(plane, grid)
    drawn = Surface.of(plane, grid, pixels)
    traces = [map_trace(plane, drawn), *flow_traces(grid.streamlines()), *path_traces(plane)]
    if len(doubtful := grid.unconverged(drawn.top)):
        cross = {"symbol": "x-thin", "size": 4, "line": {"color": GREY, "width": 0.8}}
        traces.append(go.Scatter(x=doubtful[:, 0], y=doubtful[:, 1], mode="markers", marker=cross, name="unconverged"))
    caption = "States lie in the wells of the potential φ."
    if any(barrier.path for barrier in plane.land.barriers):
        caption += " Each coloured path is the likeliest way from the state of its colour up to a gate."
    caption += f" The colours end at φ = {number(drawn.top)}."
    caption += " The contours are not evenly spaced: read them from the colour bar." * (not drawn.levels.are_even)
    return framed(plane, grid.limits, traces, "The landscape", f"{caption} {_meaning(plane, drawn)} {_method(grid)}")


def framed(plane: Plane, limits: np.ndarray, traces: list[Any], title: str, caption: str) -> go.Figure:
    """A map with these traces, and over them the fixed points and the names of the states."""
    land, size = plane.land, print_size(plane.land.figure_options, _HEIGHT)
    places = zip(land.states, state_places(plane), strict=True)
    if lost := [state.label for state, u in places if not is_within(u, limits)]:
        caption += f" Outside the picture: {listed(lost)}."
    labels = state_labels(plane, limits, (size.get("width", 920) - 160, size["height"] - 140))
    layout = map_axes(plane, limits) | {"legend": _BELOW, "margin": {"t": 40}, "annotations": labels, "template": {}}
    return finish(go.Figure([*traces, *point_traces(plane, limits)], layout), title, caption, **size)


@marks_incomplete
@takes(FigureOptions)
def surface(land: Landscape, axes: Sequence[str] | None = None, **options: Unpack[FigureOptions]) -> go.Figure:
    """The potential of `contours`, over the same `axes`, as a surface that can be turned. A browser needs WebGL for it.

    >>> figure = figures.surface(land)
    """
    plane, grid = map_or_silence(land.styled(axes, **options))
    drawn, looks, traces = Surface.of(plane, grid), state_looks(plane.land), []
    for state, u, kind in curves(plane):
        width, dash = STROKES[kind]
        line = {"color": looks[state].colour if state else INK, "width": 2.4 * width, "dash": dash}
        traces.append(laid_on(drawn, u, line=line, name=f"{looks[state].text}: {kind}" if state else kind))
    caption = "Stems rise to states and saddles that have something lower behind them. " * bool(_hidden(plane, drawn))
    return scene(
        plane, drawn, traces, "The landscape as a surface", f"{caption}The height is the potential of the map."
    )


def laid_on(drawn: Surface, u: np.ndarray, **style: Any) -> go.Scatter3d:
    z = drawn.under(u)
    exact = {"customdata": z, "meta": {"columns": ["z"]}}
    return go.Scatter3d(x=u[:, 0], y=u[:, 1], z=z + _ABOVE * drawn.top, mode="lines", **exact | style)


def scene(plane: Plane, drawn: Surface, traces: list[Any], title: str, caption: str) -> go.Figure:
    """The surface with these traces, the saddles and the states."""
    land, limits = plane.land, np.array([drawn.across[[0, -1]], drawn.upward[[0, -1]]])
    lighting = {"ambient": 0.7, "diffuse": 0.45, "specular": 0.04, "roughness": 0.9}
    lines = {"z": {"show": True, "start": 0, "end": drawn.top, "size": drawn.top / 16, "color": "#8797a8"}}
    (x, y, z), lift = (values.astype(np.float32) for values in drawn.mesh(2)), _ABOVE * drawn.top
    shading = {"colorscale": depth_colours(land.figure_options), "cmin": 0, "cmax": 1.1 * drawn.top, "showscale": False}
    shades = None if drawn.levels.are_even else drawn.levels.shade(z).astype(np.float32)
    ground = go.Surface(x=x, y=y, z=z, surfacecolor=shades, name="φ", lighting=lighting, contours=lines, **shading)
    figure, looks, labels = go.Figure([ground, *traces]), state_looks(land), []
    states = dict(zip((state.id for state in land.states), state_places(plane), strict=True))
    for name, u in (point_places(plane, "S") | states).items():
        if drawn.heights.get(name, np.inf) > drawn.top or not is_within(u, limits):
            continue
        ends = np.array([drawn.under(u[None])[0], drawn.heights[name]]) + lift
        marker = {"color": looks[name].colour, "size": 7} if name in states else SADDLE | {"size": 4}
        if name[0] != "C":
            exact = {
                "name": looks.get(name, Look(name)).text,
                "customdata": ends[1:] - lift,
                "meta": {"columns": ["z"]},
            }
            figure.add_scatter3d(x=u[:1], y=u[1:], z=ends[1:] + lift, mode="markers", marker=marker, **exact)
        if drawn.hides(name, u):
            stem = {"mode": "lines", "line": {"color": GREY, "width": 2}, "meta": DECORATION}
            figure.add_scatter3d(x=u[[0, 0]], y=u[[1, 1]], z=ends, **stem)
        if name in states and len(states) <= MOST_LABELS:
            look, rank = looks[name], int((np.array([*states.values()])[:, 0] < u[0]).sum())
            rise, (across, upward) = 34 + 22 * (rank % 3 if len(states) > 3 else 0), plane.even(u)
            label = {"x": across, "y": upward, "z": ends[1], "text": look.text, "ax": 0, "ay": -rise, "arrowhead": 0}
            frame = {"bgcolor": "white", "bordercolor": look.colour, "arrowcolor": look.colour, "arrowwidth": 1.2}
            labels.append({**label, **frame, "showarrow": True})
    wall = {"gridcolor": "#d5dbe1", "showbackground": False, "nticks": 6, "showspikes": False, "tickangle": 0}
    axes = map_axes(plane, limits, 2)
    axes["zaxis"] = {"title": "φ", "tickvals": drawn.ticks, "ticktext": [*map(number, drawn.ticks)]}
    eye = 2.3 * drawn.viewpoint(plane, plane.project(landmarks(land))[:200])
    view = {
        "aspectratio": dict(zip("xyz", ASPECT, strict=True)),
        "camera": {"eye": dict(zip("xyz", eye - [0, 0, 0.15], strict=True)), "center": {"x": 0, "y": 0, "z": -0.15}},
        "annotations": labels,
    }
    return finish(
        figure.update_traces(hoverinfo="skip"),
        title,
        f"{caption} It is cut off at φ = {number(drawn.top)}. Drag to turn it.",
        **print_size(land.figure_options, _HEIGHT, 0.85),
        scene={name: axis | wall for name, axis in axes.items()} | view,
        showlegend=False,
        margin={"l": 0, "r": 0, "b": 0, "t": 40},
    )


def map_axes(plane: Plane, limits: np.ndarray, terms: int = 3) -> dict[str, Any]:
    titles = [literal(title, 70) for title in plane.named(terms)]
    return {
        f"{axis}axis": log_axis(title, ends) if log else {"title": title, "range": ends}
        for axis, title, ends, log in zip("xy", titles, limits, plane.logs, strict=False)
    }


def map_trace(plane: Plane, drawn: Surface, **options: Any) -> go.Contour:
    colours = {"colorscale": depth_colours(plane.land.figure_options)}
    return contour_trace(drawn.across, drawn.upward, drawn.value, drawn.levels, **colours | options)


def contour_trace(
    across: np.ndarray, upward: np.ndarray, value: np.ndarray, levels: Levels, **options: Any
) -> go.Contour:
    """Filled contours of a potential `value[across, upward]`. Plotly takes only even steps, so others are mapped."""
    step, marks = levels.top / len(levels.values), np.append(0, levels.values)[:: math.ceil(len(levels.values) / 12)]
    bar = colour_bar(PHI, tickvals=levels.shade(marks), ticktext=[number(mark, 5) for mark in marks])
    defaults = {"colorbar": bar, "colorscale": DEPTH, "name": "φ", "hovertemplate": "φ = %{z:.3g}<extra></extra>"}
    if not levels.are_even:
        defaults |= {"customdata": value.T.astype(np.float32), "meta": {"columns": ["z"]}}
        defaults["hovertemplate"] = "φ = %{customdata:.4g}<extra></extra>"
    return go.Contour(
        x=across,
        y=upward,
        z=levels.shade(value).T.astype(np.float32),
        contours={"start": step, "end": levels.top + step / 100, "size": step},
        line={"width": 0.4, "color": "rgba(20,30,50,0.4)"},
        connectgaps=False,
        hoverongaps=False,
        **defaults | options,
    )


def map_or_silence(land: Landscape, *, curve: bool = False) -> tuple[Plane, PotentialMap]:
    """A map over two axes, or a `curve` over one. Where there is none, `contours` says why."""
    if len(land.variables) == 1 and not curve:
        raise Unavailable("With one variable the landscape is a curve, and there is no surface.", silent=True)
    try:
        return potential_map(land)
    except Unavailable as reason:
        raise Unavailable(str(reason), silent=True) from None


def _curve(plane: Plane, grid: PotentialMap) -> go.Figure:
    land, figure = plane.land, go.Figure()
    looks, known, top = state_looks(land), heights(land), grid.ceiling(land)
    line = {"line": {"color": INK, "width": 2}, "hovertemplate": "φ(%{x:.4g}) = %{y:.3g}<extra></extra>"}
    figure.add_scatter(x=grid.across, y=grid.value[:, 0], mode="lines", name="φ", showlegend=False, **line)
    gates = {name: u[0] for name, u in point_places(plane, "S").items() if name in known}
    tops = [known[name] for name in gates]
    figure.add_scatter(x=[*gates.values()], y=tops, mode="markers", marker=SADDLE, name="saddle", text=[*gates])
    for state, text, u in zip(land.states, label_texts(land), state_places(plane), strict=True):
        look, seen = looks[state.id], is_within(u, grid.limits[:1]) and (state.potential or 0) <= top
        label = {"text": [text.replace("<br>", ": ", 1)], "showlegend": False, "cliponaxis": not seen}
        label["textposition"] = "bottom right" if u[0] <= grid.across[len(grid.across) // 10] else "bottom center"
        mode = "markers+text" if len(land.states) <= MOST_LABELS else "markers"
        figure.add_scatter(x=u, y=[state.potential], mode=mode, marker=look.marker(), name=look.text, **label)
    return finish(
        figure,
        "The landscape",
        f"States lie in the wells of the potential φ. {_meaning(plane, None)} {_method(grid)}",
        **print_size(land.figure_options, 420, 0.75),
        **map_axes(plane, grid.limits),
        yaxis={"title": PHI, "range": [-0.12 * top, top]},
        legend=_BELOW,
        margin={"t": 40},
    )


def _hidden(plane: Plane, drawn: Surface) -> list[str]:
    """The states and saddles that have something lower in line with them."""
    if plane.whole:
        return []
    states = zip(plane.land.states, state_places(plane), strict=True)
    gates = sum(drawn.hides(name, u) for name, u in point_places(plane, "S").items())
    return [state.label for state, u in states if drawn.hides(state.id, u)] + [counted(gates, "saddle")] * bool(gates)


def _meaning(plane: Plane, drawn: Surface | None) -> str:
    land = plane.land
    text = "φ is the least action from any state, added to that state's potential."
    if len({state.group for state in land.states}) > 1:
        text += " The states are not all connected, and the basins of those whose potential is unknown are left out."
    if plane.whole or not drawn:
        return text
    text += f" Shown is its lowest value over the {counted(len(land.variables) - 2, 'direction')} that the axes hide."
    if not plane.plain:
        text += " The axes are the combinations of variables that best separate the states."
    if behind := _hidden(plane, drawn):
        text += f" Something lower lies in line with {', '.join(behind)}."
    return f"{text} Such a view may hide a barrier, so read those from the tables."


def _method(grid: PotentialMap) -> str:
    size = " × ".join(str(length) for length in grid.value.shape if length > 1)
    blank = np.isnan(grid.value)
    counts = {
        f"Not converged to {TOLERANCE:.0%}, and bridged or left blank": len(grid.unconverged()),
        "Blank for want of a value": int((blank & ~grid.outside).sum()),
        "Blank since a concentration would be negative": int(grid.outside.sum()),
    }
    text = f"The cheapest path that was found to each of {size} points gives its height, so the true one may be lower."
    return text + "".join(f" {cause}: {count:,} of them." for cause, count in counts.items() if count)
