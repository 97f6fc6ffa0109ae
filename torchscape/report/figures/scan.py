"""Where along each parameter a model has several attractors."""

from typing import Any

import plotly.graph_objects as go

from torchscape.report.markup import number
from torchscape.report.style import INK, LEVEL, Unavailable, finish, literal, log_axis, marks_incomplete, named_ticks
from torchscape.sweeps.scan_result import Scan

_MOST_PARAMETERS = 40
_SHADES = {"no stable point": "#e9dfc7", "1 attractor": "#dde2e7", "2": LEVEL[2], "3": LEVEL[3], "4 or more": LEVEL[4]}


@marks_incomplete
def scan_ranges(scan: Scan) -> go.Figure:
    """The number of attractors along each parameter, over the factor on its value.

    >>> figure = figures.scan_ranges(scan)
    """
    order = dict.fromkeys([window.parameter for window in scan.windows] + list(scan.stretches))
    ends = {name: (scan.stretches[name][0].low, scan.stretches[name][-1].high) for name in order}
    names = [name for name in order if min(end * scan.values[name] for end in ends[name]) > 0][:_MOST_PARAMETERS]
    if not names:
        raise Unavailable("Ranges that reach zero have no factors to draw.", silent=True)
    figure = go.Figure()
    for shade, (label, colour) in enumerate(_SHADES.items()):
        bars: list[tuple[Any, ...]] = [
            (row, *sorted((each.low / scan.values[name], each.high / scan.values[name])), each)
            for row, name in enumerate(names)
            for each in scan.stretches[name]
            if min(each.attractors, len(_SHADES) - 1) == shade
        ]
        if bars:
            figure.add_bar(
                y=[row for row, *_ in bars],
                base=[low for _, low, _, _ in bars],
                x=[high - low for _, low, high, _ in bars],
                hovertext=[f"{number(each.low, 5)} to {number(each.high, 5)}" for *_, each in bars],
                hoverinfo="text+name",
                orientation="h",
                width=0.7,
                marker={"color": colour, "line": {"color": colour, "width": 1}},
                name=label,
            )
    figure.add_vline(x=1, line={"color": INK, "width": 1, "dash": "dot"})
    caption = "One parameter changes at a time. The dotted line is the model as it is; the nearest ranges come first."
    if len(names) < len(order):
        caption += f" These are {len(names)} of {len(order)} parameters."
    factors = [1, *(end / scan.values[name] for name in names for end in ends[name])]
    return finish(
        figure,
        "Attractors along each parameter",
        caption,
        160 + 24 * max(3, len(names)),
        barmode="overlay",
        showlegend=True,
        xaxis=log_axis("Factor on the model's own value", factors),
        yaxis={"range": [len(names) - 0.5, -0.5], **named_ticks([literal(name, 30) for name in names])},
    )
