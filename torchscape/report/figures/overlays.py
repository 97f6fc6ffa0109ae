"""What is drawn over a map of the potential: the flow, paths, cycles, fixed points and names."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from torch import Tensor

from torchscape.action.results import UNCONVERGED
from torchscape.potential.markers import descriptions
from torchscape.potential.result import Landscape
from torchscape.potential.wording import initial_state
from torchscape.report.export.reading import plain
from torchscape.report.labels import label_shifts
from torchscape.report.markup import number
from torchscape.report.plane import Plane
from torchscape.report.routes import evenly, widths
from torchscape.report.style import GREY, INK, array, literal, state_looks

MOST_LABELS, _MOST_DESCRIBED = 20, 4
DECORATION = {"decoration": True}  # the `meta` of a trace that holds no numbers of its own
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
    heads = [line[len(line) // 2 :][:2] for line in lines]
    return arrow_traces(lines, heads, "flow without noise", "rgba(31,41,51,0.3)", 0.6)


def arrow_traces(
    lines: list[np.ndarray], heads: list[np.ndarray], name: str, colour: str, width: float
) -> list[go.Scatter]:
    """Lines, and an arrowhead at the second of each pair of `heads`."""
    if not lines:
        return []
    joined = np.concatenate([part for line in lines for part in (line, np.full((1, 2), np.nan))]).astype(np.float32)
    x, y = np.concatenate(heads).T
    arrow = {"symbol": "arrow", "angleref": "previous", "size": [0, 6] * len(heads), "color": colour, "opacity": 1}
    common = {"hoverinfo": "skip", "legendgroup": name, "name": name, "meta": DECORATION}
    return [
        go.Scatter(x=joined[:, 0], y=joined[:, 1], mode="lines", line={"color": colour, "width": width}, **common),
        go.Scatter(x=x, y=y, mode="markers", marker=arrow | {"line_width": 0}, showlegend=False, **common),
    ]


def point_traces(plane: Plane, limits: np.ndarray | None = None) -> Iterator[go.Scatter]:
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
        common = {"x": u[:1], "y": u[1:], "mode": "markers", "hoverinfo": "text"}
        common["cliponaxis"] = limits is not None and not is_within(u, limits)
        if state.id == initial_state(land) and len(land.states) > 1:
            ring = {"symbol": "circle-open", "size": 21, "color": INK, "line_width": 1.2}
            yield go.Scatter(marker=ring, name="reached from the initial values", **common)
        if state.kind == "point":
            hover = f"{look.text}<br>φ = {number(state.potential)}"
            yield go.Scatter(marker=look.marker(13), name=look.text, showlegend=False, hovertext=hover, **common)


def label_texts(land: Landscape) -> list[str]:
    """A few states that have no name are also described."""
    looks, said = state_looks(land), descriptions(land) if len(land.states) <= _MOST_DESCRIBED else {}
    words = [said.get(s.id, "").split(", ")[:2] if s.label == s.id and s.kind == "point" else [] for s in land.states]
    if len({*map(tuple, filter(None, words))}) < sum(map(bool, words)):
        words = [[]] * len(words)
    return [
        "<br>".join([looks[state.id].text, *(literal(word, 22) for word in own if word)])
        for state, own in zip(land.states, words, strict=True)
    ]


def state_labels(plane: Plane, limits: np.ndarray, size: Sequence[float] = (760, 430)) -> list[dict[str, Any]]:
    """A name for each state in the picture, as plotly's annotations, for a frame of this size in pixels."""
    land, (low, high) = plane.land, plane.even(limits.T)
    if len(land.states) > MOST_LABELS:
        return []

    def pixels(points: list[np.ndarray]) -> np.ndarray:
        return (plane.even(np.reshape(points, (-1, 2))) - low) / (high - low) * size

    places, looks, labels = state_places(plane), state_looks(land), []
    seen = [
        (s, text, u) for s, text, u in zip(land.states, label_texts(land), places, strict=True) if is_within(u, limits)
    ]
    marks, lines = pixels([*point_places(plane, "S").values()]), pixels([p for _, u, _ in curves(plane) for p in u])
    shifts = label_shifts(
        [plain(text) for _, text, _ in seen], pixels([u for *_, u in seen]), marks, lines, np.array(size)
    )
    for (state, text, u), shift in zip(seen, shifts, strict=True):
        colour, (x, y) = looks[state.id].colour, plane.even(u)
        pointer = {"showarrow": True, "ax": shift[0], "ay": -shift[1], "arrowcolor": colour, "arrowwidth": 1.2}
        frame = {"bgcolor": "rgba(255,255,255,0.92)", "bordercolor": colour, "borderpad": 2}
        labels.append({"x": x, "y": y, "text": text, "arrowhead": 0, **pointer, **frame})
    return labels


def is_within(u: np.ndarray, limits: np.ndarray) -> bool:
    return bool((np.abs(u - limits.mean(1)) <= 0.500001 * np.ptp(limits, axis=1)).all())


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
            yield go.Scatter(line={"color": "white", "width": width + 1.6}, hoverinfo="skip", meta=DECORATION, **common)
        line, hover = (line | {"color": looks[state].colour}, f"{looks[state].text}: {kind}") if state else (line, kind)
        yield go.Scatter(
            line=line, name=hover, hoverinfo="name", hoverlabel_namelength=-1, opacity=1 if width > 1 else 0.6, **common
        )
    for kind, line in kinds.items():
        yield go.Scatter(x=[None], y=[None], mode="lines", line=line, name=kind, legendgroup=kind)
