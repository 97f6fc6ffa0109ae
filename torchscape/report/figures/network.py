"""States and the barriers between them, without coordinates."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from torchscape.action.results import UNCONVERGED
from torchscape.potential.result import Landscape
from torchscape.report.markup import number
from torchscape.report.routes import easiest
from torchscape.report.style import GREY, PHI, Unavailable, finish, marks_incomplete, named_ticks, state_looks
from torchscape.report.tree import Tree

_MOST_STATES, _MOST_LABELLED_ARROWS = 200, 40


def require_transitions(land: Landscape) -> None:
    """Raise `Unavailable` unless there are transitions, and few enough states to draw."""
    if not land.states:
        raise Unavailable("No attractor was found, so there is nothing to draw here.")
    if len(land.states) == 1:
        raise Unavailable("There is one state, so there are no transitions, and it holds everything at any noise.")
    if not easiest(land):
        raise Unavailable("No barrier between two states is known, so there is nothing to draw here.")
    if len(land.states) > _MOST_STATES:
        raise Unavailable(f"More than {_MOST_STATES} states are too many to draw. The CSV tables hold them all.")


@marks_incomplete
def state_graph(land: Landscape) -> go.Figure:
    """States joined by arrows that carry the lowest barrier in each direction.

    >>> figure = figures.state_graph(land)
    """
    require_transitions(land)
    looks, arrows = state_looks(land), easiest(land)
    places = dict(zip((state.id for state in land.states), _layout(land), strict=True))
    labelled, roomy = len(arrows) <= _MOST_LABELLED_ARROWS, len(places) <= 20
    heights = [barrier.action for barrier in arrows.values()]
    figure, labels, t = go.Figure(), [], np.linspace(0, 1, 21)[:, None]
    for (source, target), barrier in arrows.items():
        start, end, colour = places[source], places[target], looks[source].colour
        side = np.array([start[1] - end[1], end[0] - start[0]]) / max(np.linalg.norm(end - start), 1e-9)
        arc = start + t * (end - start) + 0.5 * t * (1 - t) * side
        doubtful = barrier.status == UNCONVERGED
        height = number(barrier.action) + "?" * doubtful
        width = float(np.interp(barrier.action, [min(heights), max(*heights, 2 * min(heights))], [3.5, 1.2])) * (
            1 if roomy else 0.6
        )
        head = [0] * 15 + [14 if roomy else 8] + [0] * 5
        figure.add_scatter(
            x=arc[:, 0],
            y=arc[:, 1],
            mode="lines+markers",
            line={"color": colour, "width": width, "dash": "dot" if doubtful else "solid"},
            marker={"symbol": "arrow", "angleref": "previous", "size": head, "opacity": 1, "line_width": 0},
            hovertext=f"{looks[source].text} → {looks[target].text}<br>barrier {height} ({barrier.status})",
            customdata=[barrier.action] * len(arc),
            meta={"columns": ["barrier"]},
            hoverinfo="text",
        )
        if labelled:
            labels.append({"x": arc[9, 0], "y": arc[9, 1], "text": height, "bgcolor": "white", "borderpad": 1})
    for state in land.states:
        look, (x, y) = looks[state.id], places[state.id]
        hover = {"hovertext": f"{look.text}<br>φ = {number(state.potential)}", "hoverinfo": "text"}
        figure.add_scatter(x=[x], y=[y], mode="markers", marker=look.marker(30 if roomy else 14), **hover)
        text = f"<b>{look.text}</b>" + (f"<br>φ = {number(state.potential)}" if roomy else "")
        name = {"x": x, "y": y, "text": text, "yanchor": "top", "yshift": -16 if roomy else -6}
        labels.append({**name, "bgcolor": "rgba(255,255,255,0.85)", "font": {"size": 12 if roomy else 10}})
    low, high = np.min([*places.values()], 0) - 0.35, np.max([*places.values()], 0) + 0.3
    caption = (
        "Each arrow is the lowest barrier from one state to another; thicker is easier. Positions have no meaning."
        + ("" if labelled else " Point at an arrow to read its height.")
        + (" A dotted arrow did not converge." if any(b.status == UNCONVERGED for b in arrows.values()) else "")
    )
    return finish(
        figure,
        "Barriers between states",
        caption,
        int(np.clip(70 + (high - low)[1] * min(260, 860 / (high - low)[0]), 240, 760)),
        xaxis={"visible": False, "range": [low[0], high[0]]},
        yaxis={"visible": False, "range": [low[1], high[1]], "scaleanchor": "x"},
        annotations=labels,
        showlegend=False,
        margin={"l": 10, "r": 10, "b": 10},
    )


@marks_incomplete
def disconnectivity_tree(land: Landscape) -> go.Figure:
    """Each state hangs at its potential, and branches join at the lowest summit between them.

    >>> figure = figures.disconnectivity_tree(land)
    """
    require_transitions(land)
    looks, tree, figure = state_looks(land), Tree.of(land), go.Figure()
    if not tree.joins:
        raise Unavailable("No two states have potentials that can be compared, so there is no tree.")
    for name, position, bottom, top in tree.stems:
        line = {"color": looks[name].colour, "width": 2.5}
        figure.add_scatter(x=[position] * 2, **_heights(tree, bottom, top), mode="lines", line=line, hoverinfo="skip")
    for barrier, left, right, height in tree.joins:
        figure.add_scatter(
            x=[left, (left + right) / 2, right],
            **_heights(tree, height, height, height),
            mode="lines",
            line={"color": GREY, "width": 2.5, "dash": "dot" if barrier.status == UNCONVERGED else "solid"},
            hovertext=f"{barrier.saddle or 'summit'} at φ = {number(height)}",
            hoverinfo="text",
        )
    for position, (name, potential) in enumerate(tree.leaves.items()):
        hover = {"hovertext": f"{looks[name].text}<br>φ = {number(potential)}", "hoverinfo": "text"}
        figure.add_scatter(
            x=[position], **_heights(tree, potential), mode="markers", marker=looks[name].marker(), **hover
        )
    caption = (
        "Each state hangs at its potential, so the lowest is the most stable. Two branches join at the lowest summit "
        "that leads from one to the other, in either direction: states that join low down exchange first."
        + " States whose potential is unknown are left out."
        * (len(tree.leaves) < len(land.states))
    )
    ticks = named_ticks([looks[name].text for name in tree.leaves])
    xaxis = {"title": "State", "range": [-0.7, len(tree.leaves) - 0.3], **ticks}
    yaxis = {"title": PHI, "showgrid": True}
    if marks := tree.ticks():
        yaxis |= {"title": f"{PHI} (long gaps shortened)", "tickvals": marks[0], "ticktext": marks[1]}
    return finish(figure, "Disconnectivity graph", caption, 380, xaxis=xaxis, yaxis=yaxis, showlegend=False)


def _heights(tree: Tree, *phi: float) -> dict[str, Any]:
    return {"y": tree.y(phi), "customdata": phi, "meta": {"columns": ["y"]}}


def _layout(land: Landscape) -> np.ndarray:
    """Places (A, 2) whose distances follow the number of steps between states, by stress majorisation."""
    row = {state.id: position for position, state in enumerate(land.states)}
    joined = np.zeros((len(row), len(row)))
    for source, target in easiest(land):
        joined[row[source], row[target]] = 1
    steps = shortest_path(joined, directed=False)
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() / 2 + 1
    centring = np.eye(len(row)) - 1 / len(row)
    spread, directions = np.linalg.eigh(-centring @ steps**2 @ centring / 2)
    places = (directions * np.sqrt(spread.clip(0)))[:, :-3:-1]
    # The nudge parts states that have the same neighbours.
    places += 1e-3 * np.random.default_rng(0).standard_normal(places.shape)
    weight = np.divide(1, steps**2, out=np.zeros_like(steps), where=steps > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(1)) - weight)
    for _ in range(300):
        pull = weight * steps / np.maximum(cdist(places, places), 1e-9)
        places = inverse @ (np.diag(pull.sum(1)) - pull) @ places
    # Turn the picture so that it is as flat as it can be, with the first state on the left.
    turned = (places @ np.array([1, 1j]))[:, None] * np.exp(1j * np.linspace(0, np.pi, 360, endpoint=False))
    flattest = turned[:, np.ptp(turned.imag, axis=0).argmin()]
    return np.stack([flattest.real * (-1 if flattest[0].real > 0 else 1), flattest.imag], 1)
