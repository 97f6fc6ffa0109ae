"""What is drawn over a map of the potential: the flow, paths, cycles, fixed points and names."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import plotly.graph_objects as go
from torch import Tensor

from torchscape.action.results import UNCONVERGED
from torchscape.report.markup import number
from torchscape.report.plane import Plane
from torchscape.report.routes import evenly, widths
from torchscape.report.style import GREY, INK, array, state_looks

MOST_LABELS = 20
SADDLE = {"symbol": "diamond", "size": 8, "color": "white", "line": {"color": INK, "width": 1.3}}
# The width and the dash of each kind of curve.
STROKES = {
    "flow from a gate": (1.0, "solid"),
    "unstable cycle (gate)": (2.0, "dash"),
    "limit cycle": (3.5, "solid"),
    "least-action path": (2.2, "solid"),
    "unconverged path": (2.2, "dot"),
}


def flow_traces(lines: list[np.ndarray]) -> list[go.Scatter]:
    """Streamlines, each with an arrow."""
    if not lines:
        return []
    gap, colour = np.full((1, 2), np.nan), "rgba(31,41,51,0.42)"
    joined = np.concatenate([part for line in lines for part in (line, gap)])
    heads = np.concatenate([line[len(line) // 2 :][:2] for line in lines])
    arrow = {"symbol": "arrow", "angleref": "previous", "size": [0, 8] * len(lines), "color": colour, "opacity": 1}
    common = {"hoverinfo": "skip", "legendgroup": "flow", "name": "flow"}
    return [
        go.Scatter(x=joined[:, 0], y=joined[:, 1], mode="lines", line={"color": colour, "width": 0.7}, **common),
        go.Scatter(
            x=heads[:, 0], y=heads[:, 1], mode="markers", marker=arrow | {"line_width": 0}, showlegend=False, **common
        ),
    ]


def point_traces(plane: Plane) -> Iterator[go.Scatter]:
    """Saddles, the other unstable points where no variable is hidden, and stable points."""
    land, looks = plane.land, state_looks(plane.land)
    assert land.skeleton
    for prefix, name, symbol in (("S", "saddle", "diamond"), ("U", "other fixed point", "x"))[: 1 + plane.whole]:
        if found := point_places(plane, prefix):
            x, y = np.array([*found.values()]).T
            marker = SADDLE | {"symbol": symbol}
            yield go.Scatter(x=x, y=y, mode="markers", marker=marker, name=name, hovertext=[*found], hoverinfo="text")
    for state, u in zip(land.states, state_places(plane), strict=True):
        look = looks[state.id]
        common = {"x": u[:1], "y": u[1:], "mode": "markers", "cliponaxis": False, "hoverinfo": "text"}
        if state.id == land.skeleton.initial:
            ring = {"symbol": "circle-open", "size": 21, "color": INK, "line_width": 1.2}
            yield go.Scatter(marker=ring, name="reached from the initial values", **common)
        if state.kind == "point":
            hover = f"{look.text}<br>φ = {number(state.potential)}"
            yield go.Scatter(marker=look.marker(13), showlegend=False, hovertext=hover, **common)


def label_shifts(plane: Plane, limits: np.ndarray, size: tuple[float, float]) -> list[np.ndarray]:
    """In a frame of this size in pixels: where to put each state's name so that it covers no other state or name."""
    centres = (state_places(plane) - limits[:, 0]) / np.diff(limits)[:, 0] * size
    taken, shifts, middle = [(centre, np.array([7, 7])) for centre in centres], [], np.array(size) / 2
    for centre, state in zip(centres, plane.land.states, strict=True):
        half = np.array([4 * min(len(state.label), 24) + 5, 10])
        directions = ((0, 1), (1, 0), (-1, 0), (0, -1), (1, 1), (-1, -1), (-1, 1), (1, -1))
        sides = [np.array(side) * (half + gap) for gap in (11, 30, 52) for side in directions]
        free = (
            shift
            for shift in sides
            if (np.abs(centre + shift - middle) + half < middle + 8).all()
            and all((np.abs(centre + shift - other) > half + extent).any() for other, extent in taken)
        )
        shifts.append(next(free, sides[0]))
        taken.append((centre + shifts[-1], half))
    return shifts


def state_labels(plane: Plane, limits: np.ndarray, size: tuple[float, float] = (760, 430)) -> list[dict[str, Any]]:
    """A name for each state, as plotly's annotations."""
    land, places = plane.land, state_places(plane)
    if len(land.states) > MOST_LABELS:
        return []
    looks, labels = state_looks(land), []
    for state, u, shift in zip(land.states, places, label_shifts(plane, limits, size), strict=True):
        look = looks[state.id]
        pointer = {"showarrow": True, "ax": shift[0], "ay": -shift[1], "arrowcolor": look.colour, "arrowwidth": 1.2}
        frame = {"bgcolor": "rgba(255,255,255,0.92)", "bordercolor": look.colour, "borderpad": 2}
        labels.append({"x": u[0], "y": u[1], "text": look.text, "arrowhead": 0, **pointer, **frame})
    return labels


def point_places(plane: Plane, prefix: str) -> dict[str, np.ndarray]:
    """The coordinates of the fixed points whose ids start with this letter."""
    assert plane.land.skeleton
    points = plane.land.skeleton.points
    return {name: u for name, u in zip(points.ids, plane.project(array(points.x)), strict=True) if name[0] == prefix}


def state_places(plane: Plane) -> np.ndarray:
    """(A, V) where each state is labelled: at the point, or at the top of the cycle."""
    land = plane.land
    assert land.skeleton
    cycles = {cycle.id: cycle.x for cycle in land.skeleton.cycles}
    shapes = [plane.project(np.atleast_2d(array(cycles.get(s.id, s.x)))) for s in land.states if s.x is not None]
    return np.array([u[u[:, -1].argmax()] for u in shapes]).reshape(-1, len(plane.rows))


def curves(plane: Plane) -> Iterator[tuple[str | None, np.ndarray, str]]:
    """The state that gives its colour, the coordinates, and the kind of each cycle and path."""
    land, skeleton = plane.land, plane.land.skeleton
    assert skeleton
    gates = {barrier.saddle for barrier in land.barriers}
    found: list[tuple[str | None, Tensor, str]] = [(cycle.id, cycle.closed, "limit cycle") for cycle in skeleton.cycles]
    found += [(None, b.x, "flow from a gate") for b in skeleton.branches if b.saddle in gates and not plane.whole]
    for b in land.barriers:
        if b.path:
            found.append((b.source, b.path.x, "unconverged path" if b.status == UNCONVERGED else "least-action path"))
    found += [(None, cycle.closed, "unstable cycle (gate)") for cycle in skeleton.unstable_cycles]
    for state, points, kind in found:
        x = array(points)
        yield state, plane.curve(x[evenly(x, widths(land), 400 if len(land.barriers) < 30 else 100)]), kind


def path_traces(plane: Plane) -> Iterator[go.Scatter]:
    looks, kinds = state_looks(plane.land), {}
    for state, u, kind in curves(plane):
        width, dash = STROKES[kind]
        line = kinds[kind] = {"width": width, "dash": dash, "color": GREY if state else INK}
        common = {"x": u[:, 0], "y": u[:, 1], "mode": "lines", "showlegend": False, "legendgroup": kind}
        if width > 1:
            yield go.Scatter(line={"color": "white", "width": width + 1.6}, hoverinfo="skip", **common)
        line, hover = (line | {"color": looks[state].colour}, f"{looks[state].text}: {kind}") if state else (line, kind)
        yield go.Scatter(line=line, hovertext=hover, hoverinfo="text", opacity=1 if width > 1 else 0.6, **common)
    for kind, line in kinds.items():
        yield go.Scatter(x=[None], y=[None], mode="lines", line=line, name=kind, legendgroup=kind)
