"""A sweep seen from above: over two parameters, over a parameter and the noise, and over the knock-downs."""

import math

import numpy as np
import plotly.graph_objects as go
from plotly.colors import make_colorscale, sample_colorscale
from plotly.subplots import make_subplots

from torchscape.report.markup import number
from torchscape.report.slices import add_slices, chosen_axis, parameter_axis, slices, slider_room
from torchscape.report.style import (
    EPS,
    FAINT,
    LEVEL,
    RATIO,
    Unavailable,
    colour_bar,
    finish,
    literal,
    log_axis,
    looks_of,
    marks_incomplete,
    named_ticks,
    panel_grid,
)
from torchscape.report.sweep_shares import shares_caption, sweep_shares
from torchscape.sweeps.result import DONE, Sweep, SweepPoint

_MOST_PANELS, _MOST_COLUMNS = 6, 120


@marks_incomplete
def occupancy_map(sweep: Sweep, along: str | None = None, line: int = 0) -> go.Figure:
    """Each state's share over the parameter `along` and the noise, or its peak ratio if no formula for it holds.

    `line` counts through the rest of the grid.

    >>> figure = figures.occupancy_map(sweep, along="a")
    """
    along, looks = chosen_axis(sweep, along), looks_of(sweep.states)
    label, positions = list(slices(sweep, [along]).items())[line]
    positions = positions[:: math.ceil(len(positions) / _MOST_COLUMNS)]
    levels, order = np.geomspace(min(sweep.eps) / 10, max(sweep.eps) * 2, 20), list(sweep.states)
    title, shares = sweep_shares(sweep, positions, levels.tolist())
    shares, found = shares.T, [{s["id"]: s["potential"] for s in sweep.points[at].states} for at in positions]
    if not title:
        shares = np.exp(-np.array([[own.get(id) for own in found] for id in order], float)[:, None] / levels[:, None])
    present = np.flatnonzero(np.isfinite(shares).any((1, 2)))
    if len(present) < 2:
        raise Unavailable("With fewer than two states there is no occupancy to compare.")
    shown = np.sort(present[np.argsort(-np.nansum(shares[present], (1, 2)), kind="stable")[:_MOST_PANELS]])
    titles, columns = [looks[order[row]].dotted for row in shown], 2 if len(shown) in (2, 4) else 3
    figure, cells, height = panel_grid(titles, columns, (110, 260, 90), shared_yaxes=True, horizontal_spacing=0.04)
    x = [sweep.points[position].values[along] for position in positions]
    hover = {"hovertemplate": "%{z:.3g} at %{x:.4g}, ε = %{y:.2g}<extra></extra>", "hoverongaps": False}
    for row, cell in zip(shown, cells, strict=True):
        figure.add_heatmap(x=x, y=levels, z=shares[row].astype(np.float32), coloraxis="coloraxis", **hover, **cell)
    figure.update_xaxes(parameter_axis(sweep, along)).update_yaxes(log_axis("", levels)).update_yaxes(title=EPS, col=1)
    caption = "A state is blank where it does not exist, or the point is incomplete. "
    caption += (
        shares_caption(sweep, levels.tolist())
        if title
        else "No formula for the shares holds here, so this is the peak ratio."
    )
    caption += f" At {label}." * bool(label)
    caption += f" These are the {len(shown)} fullest of {len(present)} states." * (len(shown) < len(present))
    shading = {
        "colorscale": ["#efe9d4", *LEVEL[1:]],
        "cmin": 0,
        "cmax": 1,
        "colorbar": colour_bar(title or RATIO),
    }
    return finish(
        figure, "Occupancy over the parameter and the noise", caption, height, coloraxis=shading, margin={"t": 76}
    )


@marks_incomplete
def phase_diagram(sweep: Sweep) -> go.Figure:
    """How many states there are, and which is the most stable, over the two parameters with most values.

    >>> figure = figures.phase_diagram(sweep)
    """
    if sum(len(values) > 1 for values in sweep.axes.values()) < 2 or not sweep.states or sweep.independent:
        raise Unavailable("A phase diagram takes two varied parameters.", silent=True)
    across, upward = sorted(sweep.axes, key=lambda name: -len(sweep.axes[name]))[:2]
    looks, order, x, y = looks_of(sweep.states), [*sweep.states, None], sweep.axes[across], sweep.axes[upward]
    figure = make_subplots(1, 2, subplot_titles=["Number of states", "Most stable state"], horizontal_spacing=0.2)
    most = max(len(point.states) for point in sweep.points)

    def draw(points: list[SweepPoint]) -> None:
        counts, winners = np.full((2, len(y), len(x)), np.nan)
        for point in (point for point in points if point.status == DONE):
            cell = y.index(point.values[upward]), x.index(point.values[across])
            slack = 2 * sum(row["error"] for row in point.barriers)
            lowest = [state["id"] for state in point.states if state["potential"] <= slack]
            counts[cell] = len(point.states)
            winners[cell] = order.index(lowest[0] if len(lowest) == 1 else None) if lowest else np.nan
        for column, (z, axis) in enumerate(((counts, "coloraxis"), (winners, "coloraxis2")), 1):
            hover = "%{x:.4g}, %{y:.4g}<extra></extra>"
            figure.add_heatmap(x=x, y=y, z=z, coloraxis=axis, hovertemplate=hover, hoverongaps=False, row=1, col=column)

    caption = "The most stable state is the one of lowest potential."
    caption += " Points that are incomplete or not solved are blank." * (not sweep.complete)
    caption += add_slices(figure, sweep, slices(sweep, [across, upward]), draw)
    figure.update_xaxes(parameter_axis(sweep, across)).update_yaxes(parameter_axis(sweep, upward))
    shades = sample_colorscale(make_colorscale(LEVEL), np.linspace(0.1, 0.9, most + 1))
    return finish(
        figure,
        "Phase diagram",
        caption,
        440 + slider_room(figure),
        coloraxis=_classes(shades, [str(count) for count in range(most + 1)], x=0.41),
        coloraxis2=_classes(
            [looks[id].colour if id else FAINT for id in order], [looks[id].short if id else "a tie" for id in order]
        ),
        margin={"t": 76},
    )


@marks_incomplete
def knockdowns(sweep: Sweep) -> go.Figure:
    """With each variable knocked down: each state's share where a formula holds, peak ratio, and lowest way out.

    >>> figure = figures.knockdowns(ts.sweep(model, knockdown="u", fold=1.2, workers=0))
    """
    if not sweep.knockdowns or not sweep.states or sweep.independent:
        raise Unavailable("No variable is knocked down.", silent=True)
    looks, names = looks_of(sweep.states), ["control", *(literal(name, 24) for name in sweep.knockdowns)]
    title, shares = sweep_shares(sweep, range(len(sweep.points)), sweep.eps[:1])
    titles = [*filter(None, [title]), RATIO, "Lowest barrier out"]
    place = {id(point): i for i, point in enumerate(sweep.points)}
    figure = make_subplots(1, len(titles), shared_yaxes=True, subplot_titles=titles, horizontal_spacing=0.04)

    def draw(points: list[SweepPoint]) -> None:
        ratios, heights = np.full((2, len(points), len(sweep.states)), np.nan)
        for row, point in enumerate(points):
            for state in point.states if point.status == DONE else ():
                column = list(sweep.states).index(state["id"])
                ways = [b["action"] for b in point.barriers if b["from"] == state["id"] != b["to"]]
                ratios[row, column], heights[row, column] = state["ratio"][0], min(ways, default=np.nan)
        panels = [shares[[place[id(point)] for point in points], 0], ratios, heights]
        for column, z in enumerate(panels[-len(titles) :], 1):
            text = [
                [
                    number(value, 2 + (z is heights)) if np.isfinite(value) else "" if point.status == DONE else "?"
                    for value in row
                ]
                for point, row in zip(points, z, strict=True)
            ]
            words = {"text": text, "texttemplate": "%{text}" if len(sweep.states) <= 10 else None, "hoverinfo": "text"}
            shading = {"colorscale": ["#efe9d4", *LEVEL[1:]], "zmin": 0, "zmax": None if z is heights else 1}
            figure.add_heatmap(
                z=z, showscale=False, xgap=2, ygap=2, hoverongaps=False, **words, **shading, row=1, col=column
            )

    caption = f"At ε = {number(sweep.eps[0])}. Darker is larger. Blank means that the state does not exist, or has no "
    caption += "way out. The peak ratio of Tang et al. is a formula, and is not a share. "
    caption += shares_caption(sweep, sweep.eps[:1])
    caption += " A question mark is a point that is incomplete or not solved." * (not sweep.complete)
    caption += add_slices(figure, sweep, slices(sweep, [], knockdowns_free=True), draw)
    figure.update_xaxes(title="State", **named_ticks([looks[id].dotted for id in sweep.states]))
    figure.update_yaxes(range=[len(names) - 0.5, -0.5], **named_ticks(names)).update_yaxes(title="Knocked down", col=1)
    height = 180 + 24 * max(4, len(names)) + slider_room(figure)
    return finish(figure, "What each knock-down does", caption, height, margin={"t": 76})


def _classes(colours: list[str], names: list[str], **bar: float) -> dict:
    """A colour axis with one flat colour for each of the values 0, 1, ..."""
    scale = [[(position + edge) / len(colours), colour] for position, colour in enumerate(colours) for edge in (0, 1)]
    ticks = colour_bar("", tickvals=list(range(len(names))), ticktext=names, **bar)
    return {"colorscale": scale, "cmin": -0.5, "cmax": len(colours) - 0.5, "colorbar": ticks}
