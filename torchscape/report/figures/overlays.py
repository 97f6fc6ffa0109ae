"""What is drawn over a map of the potential: the flow, paths, cycles, fixed points and names."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import plotly.graph_objects as go

from torchscape.action.results import UNCONVERGED
from torchscape.potential.result import Landscape
from torchscape.report.markup import number
from torchscape.report.plane import Plane
from torchscape.report.routes import evenly, widths
from torchscape.report.style import GREY, INK, array, state_looks

MOST_LABELS = 20
SADDLE = {"symbol": "diamond", "size": 8, "color": "white", "line": {"color": INK, "width": 1.3}}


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


def point_traces(land: Landscape, plane: Plane) -> Iterator[go.Scatter]:
    """Saddles, other unstable points, and stable points."""
    assert land.skeleton
    points, looks = land.skeleton.points, state_looks(land)
    places = plane.project(array(points.x))
    for prefix, name, symbol in (("S", "saddle", "diamond"), ("U", "other fixed point", "x")):
        if rows := [row for row, point in enumerate(points.ids) if point.startswith(prefix)]:
            marker, hover = (
                SADDLE | {"symbol": symbol},
                {"hovertext": [points.ids[row] for row in rows], "hoverinfo": "text"},
            )
            yield go.Scatter(x=places[rows, 0], y=places[rows, 1], mode="markers", marker=marker, name=name, **hover)
    for state, u in zip(land.states, state_places(land, plane), strict=True):
        if state.kind == "point":
            look = looks[state.id]
            hover = {"hovertext": f"{look.text}<br>φ = {number(state.potential)}", "hoverinfo": "text"}
            yield go.Scatter(
                x=u[:1], y=u[1:], mode="markers", marker=look.marker(14), showlegend=False, cliponaxis=False, **hover
            )


def state_labels(land: Landscape, plane: Plane, limits: np.ndarray) -> list[dict[str, Any]]:
    """A name for each state, on the first side of it where it covers no other state or name."""
    if len(land.states) > MOST_LABELS:
        return []
    looks, places, labels = state_looks(land), state_places(land, plane), []
    pixels = (np.array(places).reshape(-1, 2) - limits[:, 0]) / np.diff(limits)[:, 0] * (760, 430)
    taken = [(centre, np.array([7, 7])) for centre in pixels]
    for state, u, centre in zip(land.states, places, pixels, strict=True):
        look = looks[state.id]
        half = np.array([4 * min(len(look.label), 24) + 5, 10])
        sides = [
            np.array(side) * (half + gap)
            for gap in (11, 34)
            for side in ((0, 1), (1, 0), (-1, 0), (0, -1), (1, 1), (-1, -1))
        ]
        free = (
            shift
            for shift in sides
            if (np.abs(centre + shift - (380, 215)) + half < (390, 235)).all()
            and all((np.abs(centre + shift - other) > half + size).any() for other, size in taken)
        )
        shift = next(free, sides[0])
        taken.append((centre + shift, half))
        pointer = {"showarrow": True, "ax": shift[0], "ay": -shift[1], "arrowcolor": look.colour, "arrowwidth": 1.2}
        frame = {"bgcolor": "rgba(255,255,255,0.92)", "bordercolor": look.colour, "borderpad": 2}
        labels.append({"x": u[0], "y": u[1], "text": look.text, "arrowhead": 0, **pointer, **frame})
    return labels


def state_places(land: Landscape, plane: Plane) -> list[np.ndarray]:
    """Where each state is labelled: at the point, or at the top of the cycle."""
    assert land.skeleton
    cycles = {cycle.id: cycle.x for cycle in land.skeleton.cycles}
    shapes = [plane.project(np.atleast_2d(array(cycles.get(s.id, s.x)))) for s in land.states if s.x is not None]
    return [u[u[:, -1].argmax()] for u in shapes]


def curves(land: Landscape, plane: Plane) -> Iterator[tuple[str, np.ndarray, str]]:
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


def path_traces(land: Landscape, plane: Plane) -> Iterator[go.Scatter]:
    looks, kinds = state_looks(land), {}
    for source, u, kind in curves(land, plane):
        line = {"width": 4 if kind == "limit cycle" else 2.5, "dash": "dot" if kind == "unconverged path" else "solid"}
        kinds[kind] = line
        common = {"x": u[:, 0], "y": u[:, 1], "mode": "lines", "showlegend": False, "legendgroup": kind}
        yield go.Scatter(line={"color": "white", "width": float(line["width"]) + 2}, hoverinfo="skip", **common)
        hover = {"hovertext": f"{looks[source].text}: {kind}", "hoverinfo": "text"}
        yield go.Scatter(line={**line, "color": looks[source].colour}, **hover, **common)
    for kind, line in kinds.items():
        yield go.Scatter(x=[None], y=[None], mode="lines", line={**line, "color": GREY}, name=kind, legendgroup=kind)
