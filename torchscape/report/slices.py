"""A sweep cut into the lines or planes that one picture can show, and the slider that moves between them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from torchscape.common.text import listed
from torchscape.errors import InputError, suggestion
from torchscape.report.markup import number
from torchscape.report.style import ALERT, GREY, Unavailable, literal, log_axis, show_first, slider
from torchscape.sweeps.grid import NUMBERED
from torchscape.sweeps.result import DONE, Sweep, SweepPoint

_MOST_SLICES = 40
BANDS = " A grey band holds a bifurcation."


def chosen_axis(sweep: Sweep, along: str | None) -> str:
    """The parameter to draw along: the one named, or else the one with most values."""
    if not sweep.axes:
        raise Unavailable("No parameter is varied.", silent=True)
    if sweep.independent and along is None and len(sweep.axes) == 1:
        raise Unavailable("Separate models lie along no axis.", silent=True)
    if along is not None and along not in sweep.axes:
        raise InputError(f"{along!r} is not varied.{suggestion(along, sweep.axes)} Choose from: {listed(sweep.axes)}.")
    return along or max(sweep.axes, key=lambda name: (name not in NUMBERED, len(sweep.axes[name])))


def slices(sweep: Sweep, free: Sequence[str], *, knockdowns_free: bool = False) -> dict[str, list[int]]:
    """The positions of the points that differ in the `free` parameters only, under a label that names the rest."""
    groups: dict[str, list[int]] = {}
    for position, point in enumerate(sweep.points):
        groups.setdefault(describe(sweep, point, free, knockdown=not knockdowns_free), []).append(position)
    return groups


def describe(sweep: Sweep, point: Any, omit: Sequence[str] = (), *, knockdown: bool = True) -> str:
    """Where a point or a bifurcation lies in the grid."""
    words = [f"{name} = {number(value, 6)}" for name, value in point.values.items() if name not in omit]
    if sweep.knockdowns and knockdown:
        words.insert(0, "control" if point.knockdown is None else f"{point.knockdown} knocked down")
    return ", ".join(words)


def parameter_axis(sweep: Sweep, name: str) -> dict[str, Any]:
    """Logarithmic where the values stand in equal ratios."""
    values = np.array(sweep.axes[name])
    if len(values) > 2 and values[0] > 0 and np.ptp(np.diff(np.log(values))) < 1e-6 and values[-1] > 8 * values[0]:
        return log_axis(literal(name), values * np.geomspace(0.95, 1.05, len(values)))
    return {"title": literal(name)}


def bands(sweep: Sweep, along: str, points: Sequence[SweepPoint]) -> list[dict[str, Any]]:
    """Shapes that mark the bifurcations on a line, and the points that are not fully solved."""
    tall = {"xref": "x", "yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
    line = describe(sweep, points[0], [along])
    events = [e for e in sweep.bifurcations if e.parameter == along and describe(sweep, e, [along]) == line]
    grey = {"type": "rect", "fillcolor": GREY, "opacity": 0.16, "line": {"width": 3, "color": GREY}}
    dotted = {"type": "line", "line": {"color": ALERT, "width": 1, "dash": "dot"}}
    doubtful = [point.values[along] for point in points if point.status != DONE]
    spans = [(grey, event.low, event.high) for event in events] + [(dotted, x, x) for x in doubtful]
    return [{**tall, **look, "x0": low, "x1": high} for look, low, high in spans]


def add_slices(
    figure: go.Figure,
    sweep: Sweep,
    groups: dict[str, list[int]],
    draw: Callable[[list[SweepPoint]], Any],
    along: str = "",
) -> str:
    """Call `draw`, which adds traces, for each slice, and show one at a time. Returns words for the caption."""
    labels = list(groups)[:: math.ceil(len(groups) / _MOST_SLICES)]
    ends, shapes = [], []
    for label in labels:
        points = [sweep.points[position] for position in groups[label]]
        draw(points)
        ends.append(len(figure.data))
        shapes.append(bands(sweep, along, points) if along else [])
    masks, figure.layout.shapes = show_first(figure, ends), shapes[0]
    remarks = BANDS * any(shape["type"] == "rect" for own in shapes for shape in own)
    if any(shape["type"] == "line" for own in shapes for shape in own):
        remarks += " A dotted red line is a point that is incomplete or not solved."
    if len(labels) > 1:
        steps = [(literal(label), [{"visible": masks[k]}, {"shapes": shapes[k]}]) for k, label in enumerate(labels)]
        figure.layout.sliders = [slider(steps, labelled=False)]
        remarks += " The slider moves through the rest of the grid"
        remarks += f", at {len(labels)} of {len(groups)} places." if len(labels) < len(groups) else "."
    elif labels[0]:
        remarks += f" At {labels[0]}."
    return remarks


def slider_room(figure: go.Figure) -> int:
    return 90 if figure.layout.sliders else 0
