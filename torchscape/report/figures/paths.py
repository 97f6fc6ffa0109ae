"""What happens along the most likely paths."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import plotly.graph_objects as go

from torchscape.action.results import UNCONVERGED, Barrier
from torchscape.common.arguments import as_tensor, takes
from torchscape.model.figure_options import FigureOptions
from torchscape.potential.result import Landscape
from torchscape.report.figures.network import require_transitions
from torchscape.report.figures.overlays import SADDLE
from torchscape.report.figures.terrain import map_axes
from torchscape.report.markup import number
from torchscape.report.plane import choose_plane, window
from torchscape.report.potential_map import potential_map
from torchscape.report.routes import descent, distance_along, distinct_routes, easiest, evenly, most_changed, widths
from torchscape.report.style import (
    GREY,
    INK,
    LEVEL,
    PHI,
    Unavailable,
    array,
    colour_bar,
    finish,
    literal,
    marks_incomplete,
    named_ticks,
    panel_grid,
    print_size,
    show_first,
    state_looks,
)

_MOST_PANELS, _MOST_ROUTES, _COLUMNS = 16, 60, 100
_MENU: dict[str, Any] = {"x": 1, "xanchor": "right", "y": 1.02, "yanchor": "bottom", "bgcolor": "white"}
_RIVALS = [{"color": colour, "dash": dash, "width": 1.8} for colour in (INK, "#9aa5b1") for dash in ("solid", "dash")]


@marks_incomplete
def path_profiles(land: Landscape, saddles: Sequence[str] | None = None) -> go.Figure:
    """The potential along the paths up both sides of each saddle, or of the ids in `saddles`.

    >>> figure = figures.path_profiles(land, ["S1"])
    """
    require_transitions(land)
    sides: dict[str | None, list[Barrier]] = {}
    adjacent = {(b.attractor, b.saddle) for b in land.skeleton.branches} if land.skeleton else set()
    for barrier in sorted((b for b in land.barriers if b.path), key=lambda b: b.action):
        if (barrier.source, barrier.saddle) in adjacent:
            sides.setdefault(barrier.saddle, []).append(barrier)
    wanted = list(sides)[:_MOST_PANELS] if saddles is None else saddles
    shown = list(dict.fromkeys(b.saddle for b in land.barriers if b.saddle in sides and b.saddle in wanted))
    if not shown:
        raise Unavailable("There are no paths to draw.", silent=True)
    looks, scale = state_looks(land), widths(land)
    base = {state.id: state.potential for state in land.states}
    columns = min(len(shown), 3 if len(shown) <= 9 else 4)
    figure, cells, height = panel_grid(list(map(str, shown)), columns, (120, 210, 70), horizontal_spacing=0.07)
    for panel, (saddle, cell) in enumerate(zip(shown, cells, strict=True)):
        pair = sorted(sides[saddle], key=lambda barrier: list(base).index(barrier.source))
        for sign, barrier in zip((-1, 1), pair, strict=False):
            assert barrier.path
            x, look = array(barrier.path.x), looks[barrier.source]
            covered, kept = distance_along(x, scale), evenly(x, scale, 120)
            figure.add_scatter(
                x=sign * (1 - covered[kept] / covered[-1]),
                y=(base[barrier.source] or 0) + array(barrier.path.action)[kept],
                mode="lines",
                line={**look.line, "dash": "dot" if barrier.status == UNCONVERGED else "solid"},
                name=f"from {look.text}",
                hovertemplate=f"from {look.text}: φ = %{{y:.4g}}<extra></extra>",
                **cell,
            )
        names = [looks[pair[0].source].text, "gate", looks[pair[0].target].text]
        figure.update_xaxes(tickvals=[-1, 0, 1], ticktext=names, range=[-1.08, 1.08], tickangle=0, **cell)
        figure.update_xaxes(title="Progress along the path" if panel + columns >= len(shown) else None, **cell)
        figure.update_yaxes(title=PHI if cell["col"] == 1 else None, nticks=5, **cell)
    figure.update_annotations(font_size=12)
    caption = (
        "Each curve starts at a state's potential and adds the action spent on the way up, so its rise is the barrier. "
        "Where the two sides do not meet, the saddle is reached more cheaply from the lower side."
    )
    if len(shown) < len(sides):
        caption += f" These are {len(shown)} of {len(sides)} saddles{'' if saddles else ', with the lowest barriers'}."
    if any(base[barrier.source] is None for saddle in shown for barrier in sides[saddle]):
        caption += " A state whose potential is unknown starts at zero."
    if any(barrier.status == UNCONVERGED for saddle in shown for barrier in sides[saddle]):
        caption += " A dotted curve did not converge."
    return finish(figure, "Potential along each path", caption, height, showlegend=False, margin={"t": 76})


@marks_incomplete
def switching_order(land: Landscape, most: int = 20) -> go.Figure:
    """The order in which the `most` variables that change most switch, with a menu of transitions.

    >>> figure = figures.switching_order(land)
    """
    require_transitions(land)
    routes = [b for b in easiest(land).values() if b.path and descent(land, b) is not None]
    if not routes or len(land.species) < 2:
        raise Unavailable("An order of switching takes a path and at least two variables.", silent=True)
    looks, figure, buttons, shown = state_looks(land), go.Figure(), [], routes[:_MOST_ROUTES]
    views = [_switches(land, barrier, most) for barrier in shown]
    for position, (barrier, (traces, yaxis)) in enumerate(zip(shown, views, strict=True)):
        figure.add_traces([trace.update(visible=position == 0) for trace in traces])
        label = f"{looks[barrier.source].text} → {looks[barrier.target].text}"
        label += " (unconverged)" * (barrier.status == UNCONVERGED)
        visible = [other == position for other in range(len(shown)) for _ in traces]
        ticks = {f"yaxis.{key}": value for key, value in yaxis.items()}
        buttons.append({"label": label, "method": "update", "args": [{"visible": visible}, ticks]})
    caption = (
        "Choose a transition in the menu. Its route climbs the least-action path to the saddle and then follows the "
        "flow down. A triangle marks where a variable is half-way through its rise (▲) or fall (▼), and the first to "
        f"switch is on top. Up to {most} variables that change most, in proportion to their ranges, are shown."
    )
    if len(shown) < len(routes):
        caption += f" The menu holds the {len(shown)} easiest of {len(routes)} transitions."
    return finish(
        figure,
        "The order in which variables switch",
        caption,
        190 + 22 * max(3, *(len(yaxis["tickvals"]) for _, yaxis in views)),
        xaxis={"title": "Share of the route's length", "range": [0, 1], "tickformat": ".0%"},
        yaxis={"title": "Variable", **views[0][1]},
        updatemenus=[_MENU | {"buttons": buttons}],
        legend={"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        margin={"t": 96},
    )


@marks_incomplete
@takes(FigureOptions)
def competing_routes(land: Landscape, axes: Sequence[str] | None = None, **options: Unpack[FigureOptions]) -> go.Figure:
    """The distinct routes between a state and a gate, with a menu of the barriers that have several.

    Args:
        axes: The names of the two variables to draw over. By default the axes are chosen to separate the states.

    >>> figure = figures.competing_routes(ts.landscape(ts.load("maier_stein")))
    """
    land = land.styled(axes, **options)
    lowest = sorted(land.barriers, key=lambda barrier: barrier.action)[:_MOST_ROUTES] if land.variables[1:] else []
    contested = [(barrier, routes) for barrier in lowest if len(routes := distinct_routes(land, barrier)) > 1]
    if not contested:
        raise Unavailable("The search met only one distinct route for each barrier.", silent=True)
    try:
        plane = potential_map(land)[0]
    except Unavailable:
        plane = choose_plane(land)
    looks, figure, ends = state_looks(land), go.Figure(), list[int]()
    for barrier, routes in contested:
        for rank, route in reversed([*enumerate(routes[: len(_RIVALS) + 1])]):
            u, pushed = plane.curve(array(route.x)), literal(" → ".join(route.pushed), 50)
            line = {"color": looks[barrier.source].colour, "width": 3.5} if not rank else _RIVALS[rank - 1]
            name = f"{number(route.action)}, met {route.hits}×" + f": {pushed}" * bool(pushed)
            hover = {"hovertext": name, "hoverinfo": "text", "legendrank": rank + 1}
            figure.add_scatter(x=u[:, 0], y=u[:, 1], mode="lines", line=line, name=name, **hover)
        names = {
            "text": [looks[barrier.source].text, barrier.saddle],
            "textposition": "bottom center",
            "cliponaxis": False,
            "hoverinfo": "skip",
        }
        marker = SADDLE | {"symbol": ["circle", "diamond"], "size": 12, "color": [line["color"], "white"]}
        figure.add_scatter(
            x=u[[0, -1], 0], y=u[[0, -1], 1], mode="markers+text", marker=marker, showlegend=False, **names
        )
        ends.append(len(figure.data))
    buttons = [
        {
            "label": f"{looks[b.source].text} → {looks[b.target].text} by {b.saddle}",
            "method": "restyle",
            "args": [{"visible": visible}],
        }
        for (b, _), visible in zip(contested, show_first(figure, ends), strict=True)
    ]
    caption = (
        "Choose a barrier in the menu. Each line is a different way to the gate, and the thick one is the cheapest. "
        "The key gives its action on a coarse path, how many independent candidates ended on it, and the variables "
        "that the noise pushes, in order. A route matters if its action is within a few ε of the cheapest."
    )
    layout = map_axes(plane, window(plane)) | print_size(land.figure_options, 460)
    for axis in "xy":  # a dear route may leave the window of the map
        layout[f"{axis}axis"] |= {} if f"{axis}range" in land.figure_options else {"range": None}
    menu: dict[str, Any] = {"updatemenus": [_MENU | {"buttons": buttons}], "margin": {"t": 76}}
    return finish(figure, "Competing routes", caption, legend_title="Action", **layout, **menu)


def _switches(land: Landscape, barrier: Barrier, most: int) -> tuple[list[Any], dict[str, Any]]:
    assert barrier.path
    x = np.concatenate([array(barrier.path.x), descent(land, barrier)])
    covered = distance_along(x, widths(land))
    covered /= covered[-1]
    levels = array(land.expand(as_tensor(x, land.device)))
    shown = most_changed(land, levels[[0, -1]], most, least=0.02)
    done = (levels[:, shown] - levels[0, shown]) / (levels[-1, shown] - levels[0, shown])
    after, column = (done >= 0.5).argmax(0), np.arange(len(shown))
    share = (0.5 - done[after - 1, column]) / (done[after, column] - done[after - 1, column])
    halfway = covered[after - 1] + share * (covered[after] - covered[after - 1])
    order = np.argsort(halfway, kind="stable")
    levels, halfway, names = levels[:, shown[order]], halfway[order], [land.species[i] for i in shown[order]]
    centres = (np.arange(_COLUMNS) + 0.5) / _COLUMNS
    relative = [np.interp(centres, covered, (course - course.min()) / np.ptp(course)) for course in levels.T]
    bar = colour_bar("Level", tickvals=[0, 1], ticktext=["lowest", "highest"])
    shading = {"colorscale": LEVEL, "zmin": 0, "zmax": 1, "ygap": 2, "colorbar": bar, "hoverinfo": "skip"}
    arrows = np.where(levels[-1] > levels[0], "triangle-up", "triangle-down")
    changes = [f"{literal(name)}: {a:.3g} → {b:.3g}" for name, a, b in zip(names, levels[0], levels[-1], strict=True)]
    marker = {"symbol": arrows, "size": 11, "color": "white", "line": {"color": INK, "width": 1.2}}
    saddle, span = covered[len(barrier.path.x) - 1], [len(names) - 0.5, -0.5]
    traces = [
        go.Heatmap(x=centres, z=np.array(relative, np.float32), name="relative level", **shading),
        go.Scatter(x=[saddle] * 2, y=span, mode="lines", line={"color": GREY, "dash": "dash"}, name="saddle"),
        go.Scatter(
            x=halfway,
            name="half-way",
            mode="markers",
            marker=marker,
            hovertext=changes,
            hoverinfo="text",
            showlegend=False,
        ),
    ]
    return traces, {"range": span, **named_ticks([literal(name, 24) for name in names])}
