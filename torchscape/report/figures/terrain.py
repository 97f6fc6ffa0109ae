"""The landscape itself: a curve, a contour map, a surface, and the density of walkers beside them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from torchscape.common.text import counted
from torchscape.potential.projection.known_paths import heights
from torchscape.potential.result import Landscape
from torchscape.report.figures.overlays import (
    MOST_LABELS,
    SADDLE,
    STROKES,
    curves,
    flow_traces,
    path_traces,
    point_places,
    point_traces,
    state_labels,
    state_places,
)
from torchscape.report.markup import number
from torchscape.report.plane import Plane, choose_plane, window
from torchscape.report.potential_map import TOLERANCE, PotentialMap, potential_map
from torchscape.report.streamlines import streamlines
from torchscape.report.style import (
    DEPTH,
    GREY,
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
from torchscape.report.surface import Surface

_ABOVE = 0.012  # curves and points are lifted, so that the surface does not swallow them


@marks_incomplete
def contours(land: Landscape, axes: Sequence[str] | None = None) -> go.Figure:
    """A map of the lowest potential, with states, gates and least-action paths; a curve for one variable.

    With more than two variables, `axes` names the two to draw. By default the axes are chosen to separate the states.

    >>> figure = figures.contours(land, axes=["v", "u"])
    """
    if len(land.variables) == 1:
        return _curve(*potential_map(land, axes))
    figure, plane = go.Figure(), choose_plane(land, axes)
    try:
        plane, grid = potential_map(land, axes)
    except Unavailable as reason:
        title, caption, limits = "States and paths" + ", in projection" * (not plane.whole), str(reason), window(plane)
        figure.add_traces(flow_traces(streamlines(plane, limits)))
    else:
        top, limits = grid.ceiling(land), np.array([grid.across[[0, -1]], grid.upward[[0, -1]]])
        figure.add_traces([contour_trace(*grid.smoothed(), top), *flow_traces(grid.streamlines())])
        if len(doubtful := grid.unconverged(top)):
            cross = {"symbol": "x-thin", "size": 4, "line": {"color": GREY, "width": 0.8}}
            figure.add_scatter(x=doubtful[:, 0], y=doubtful[:, 1], mode="markers", marker=cross, name="unconverged")
        title, caption = "The landscape as a map", f"{_method(plane, grid)} The lightest shade is φ ≥ {number(top)}."
    figure.add_traces([*path_traces(plane), *point_traces(plane)])
    if any(barrier.path for barrier in land.barriers):
        caption += " Each coloured path is the most likely way out of the state of its colour, up to a gate."
    return finish(
        figure,
        title,
        caption,
        580,
        **map_axes(plane, limits),
        legend={"orientation": "h", "y": -0.13, "yanchor": "top"},
        annotations=state_labels(plane, limits),
    )


@marks_incomplete
def surface(land: Landscape, axes: Sequence[str] | None = None) -> go.Figure:
    """The potential of `contours`, over the same `axes`, as a surface that can be turned. Drawing it takes WebGL.

    >>> figure = figures.surface(land)
    """
    plane, grid = _map_or_silence(land, axes)
    looks, drawn = state_looks(land), Surface.of(plane, grid)
    lighting = {"ambient": 0.7, "diffuse": 0.45, "specular": 0.04, "roughness": 0.9}
    lines = {"z": {"show": True, "start": 0, "end": drawn.top, "size": drawn.top / 16, "color": "#8797a8"}}
    (x, y, z), lift = (values.astype(np.float32) for values in drawn.mesh()), _ABOVE * drawn.top
    figure = go.Figure(go.Surface(x=x, y=y, z=z, colorscale=DEPTH, cmin=0, cmax=1.15 * drawn.top))
    figure.update_traces(showscale=False, lighting=lighting, contours=lines)
    for state, u, kind in curves(plane):
        width, dash = STROKES[kind]
        line = {"color": looks[state].colour if state else INK, "width": 2.4 * width, "dash": dash}
        figure.add_scatter3d(x=u[:, 0], y=u[:, 1], z=drawn.under(u) + lift, mode="lines", line=line)
    states = dict(zip((state.id for state in land.states), state_places(plane), strict=True))
    for name, u in (point_places(plane, "S") | states).items():
        if name not in drawn.heights:
            continue
        ends = np.array([drawn.under(u[None])[0], drawn.heights[name]]) + lift
        marker = {"color": looks[name].colour, "size": 7} if name in states else SADDLE | {"size": 4}
        if name[0] != "C":
            figure.add_scatter3d(x=u[:1], y=u[1:], z=ends[1:] + lift, mode="markers", marker=marker)
        if drawn.hides(name, u):
            figure.add_scatter3d(x=u[[0, 0]], y=u[[1, 1]], z=ends, mode="lines", line={"color": GREY, "width": 2})
        if name in states and len(states) <= MOST_LABELS:
            look, rank = looks[name], int((np.array([*states.values()])[:, 0] < u[0]).sum())
            rise = 34 + 22 * (rank % 3 if len(states) > 3 else 0)
            label = {"x": u[0], "y": u[1], "z": ends[1], "text": look.text, "ax": 0, "ay": -rise, "arrowhead": 0}
            frame = {"bgcolor": "white", "bordercolor": look.colour, "arrowcolor": look.colour, "arrowwidth": 1.2}
            figure.layout.scene.annotations += ({**label, **frame, "showarrow": True},)
    wall = {"gridcolor": "#d5dbe1", "showbackground": False, "nticks": 6, "showspikes": False, "tickangle": 0}
    titles = [{"text": literal(title, 60), "font": {"size": 12}} for title in plane.named(2)]
    scene = {
        "xaxis": {"title": titles[0], **wall},
        "yaxis": {"title": titles[1], **wall},
        "zaxis": {"title": PHI, "tickvals": drawn.ticks, "ticktext": [*map(number, drawn.ticks)], **wall},
        "aspectratio": {"x": 1.5, "y": 1.3, "z": 0.42},
        "camera": {"eye": {"x": -0.25, "y": -1.25, "z": 1.8}, "center": {"x": 0, "y": -0.06, "z": -0.2}},
    }
    caption = f"{_meaning(plane, drawn)} It is cut off at φ = {number(drawn.top)}. Drag to turn it."
    figure.update_traces(hoverinfo="skip")
    margin = {"l": 0, "r": 0, "b": 0, "t": 40}
    return finish(figure, "The landscape", caption, 580, scene=scene, showlegend=False, margin=margin)


def map_axes(plane: Plane, limits: np.ndarray, terms: int = 3) -> dict[str, Any]:
    titles = [literal(title, 70) for title in plane.named(terms)]
    return {"xaxis": {"title": titles[0], "range": limits[0]}, "yaxis": {"title": titles[1], "range": limits[1]}}


def contour_trace(across: np.ndarray, upward: np.ndarray, value: np.ndarray, top: float, **options: Any) -> go.Contour:
    """Filled contours of a potential `value[across, upward]` from zero to `top`."""
    step = round_up(top / 30)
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


def _map_or_silence(land: Landscape, axes: Sequence[str] | None) -> tuple[Plane, PotentialMap]:
    """A map over two axes. Where there is none, `contours` says why."""
    if len(land.variables) == 1:
        raise Unavailable("With one variable the landscape is a curve, and there is no surface.", silent=True)
    try:
        return potential_map(land, axes)
    except Unavailable as reason:
        raise Unavailable(str(reason), silent=True) from None


def _curve(plane: Plane, grid: PotentialMap) -> go.Figure:
    land, figure = plane.land, go.Figure()
    looks, known, top = state_looks(land), heights(land), grid.ceiling(land)
    line = {"line": {"color": INK, "width": 2}, "hovertemplate": "φ(%{x:.4g}) = %{y:.3g}<extra></extra>"}
    figure.add_scatter(x=grid.across, y=grid.value[:, 0], mode="lines", showlegend=False, **line)
    gates = {name: u[0] for name, u in point_places(plane, "S").items() if name in known}
    tops = [known[name] for name in gates]
    figure.add_scatter(x=[*gates.values()], y=tops, mode="markers", marker=SADDLE, name="saddle", text=[*gates])
    for state, u in zip(land.states, state_places(plane), strict=True):
        look = looks[state.id]
        label = {"text": [look.text], "textposition": "bottom center", "showlegend": False, "cliponaxis": False}
        mode = "markers+text" if len(land.states) <= MOST_LABELS else "markers"
        figure.add_scatter(x=u, y=[state.potential], mode=mode, marker=look.marker(), name=look.text, **label)
    return finish(
        figure,
        "The landscape",
        f"{_meaning(plane, None)} {_method(plane, grid)}",
        xaxis={"title": literal(plane.titles[0])},
        yaxis={"title": PHI, "range": [-0.12 * top, top]},
        legend={"orientation": "h", "y": -0.18, "yanchor": "top"},
    )


def _meaning(plane: Plane, drawn: Surface | None) -> str:
    land = plane.land
    text = "φ is the least action from any state, added to that state's potential."
    if len({state.group for state in land.states}) > 1:
        text += " The states are not all connected, and the basins of those whose potential is unknown are left out."
    if plane.whole or not drawn:
        return text
    text += f" The surface is the lowest φ over the {counted(len(land.variables) - 2, 'direction')} that the axes hide."
    if not plane.plain:
        text += " The axes are the combinations of variables that best separate the states."
    places = dict(zip((state.label for state in land.states), state_places(plane), strict=True))
    hidden = [s.label for s in land.states if drawn.hides(s.id, places[s.label])]
    gates = sum(drawn.hides(name, u) for name, u in point_places(plane, "S").items())
    if behind := [*hidden, *[counted(gates, "saddle")] * bool(gates)]:
        text += f" Something lower lies in line with {', '.join(behind)}: a stem rises to the true height."
    return f"{text} Paths are laid on the surface. It may hide a barrier, so read those from the tables."


def _method(plane: Plane, grid: PotentialMap) -> str:
    size = " × ".join(str(length) for length in grid.value.shape if length > 1)
    blank = np.isnan(grid.value)
    counts = {
        f"did not converge to {TOLERANCE:.0%}, and are bridged or left blank": len(grid.unconverged()),
        "have no known value and are blank": int((blank & ~grid.outside).sum()),
        "would need a negative concentration and are blank": int(grid.outside.sum()),
    }
    text = f"The cheapest path that was found to each of {size} points gives its height, so the true one may be lower."
    return text + "".join(f" {count:,} of them {cause}." for cause, count in counts.items() if count)
