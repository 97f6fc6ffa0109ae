"""What the states are made of."""

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from torchscape.potential.markers import Profiles, markers_of
from torchscape.potential.result import Landscape
from torchscape.report.markup import number
from torchscape.report.routes import most_changed, state_levels
from torchscape.report.style import (
    LEVEL,
    Unavailable,
    array,
    colour_bar,
    finish,
    literal,
    marks_incomplete,
    named_ticks,
    state_looks,
)


@marks_incomplete
def state_heatmap(land: Landscape, most: int = 40) -> go.Figure:
    """The levels of the `most` variables that differ most between the states.

    >>> figure = figures.state_heatmap(land)
    """
    if land.skeleton is None or len(land.states) < 2 or len(land.species) < 2:
        raise Unavailable("Comparing states takes at least two of them, and two variables.", silent=True)
    looks, levels = state_looks(land), state_levels(land)
    shown = np.array([i for i in Profiles.of(land).ranked(markers_of(land)) if np.ptp(levels[:, i])][:most], int)
    if not len(shown):
        raise Unavailable("The states have the same mean levels.")
    relative = (levels[:, shown] - levels[:, shown].min(0)) / np.ptp(levels[:, shown], axis=0)
    # Variables that are high in the same states stand together.
    order = np.lexsort(-(relative > 0.5).astype(int)[::-1])
    shown, relative = shown[order], relative[:, order]
    names, labels = [literal(land.species[i], 24) for i in shown], [looks[state.id].text for state in land.states]
    values = [[number(value) for value in row] for row in levels[:, shown]]
    figure = go.Figure(
        go.Heatmap(
            z=relative,
            name="level",
            customdata=levels[:, shown],
            meta={"columns": ["z"]},
            text=values,
            texttemplate="%{text}" if len(shown) <= 16 and len(labels) <= 20 else None,
            hovertext=[
                [f"{name} = {value} in {label}" for name, value in zip(names, row, strict=True)]
                for label, row in zip(labels, values, strict=True)
            ],
            hoverinfo="text",
            colorscale=LEVEL,
            xgap=1,
            ygap=1,
            colorbar=colour_bar("Level", tickvals=[0, 1], ticktext=["lowest", "highest"]),
        )
    )
    caption = "Each variable is shaded from its lowest to its highest level among the states."
    if len(shown) < len(land.species):
        caption += f" These {len(shown)} of {len(land.species)} variables differ most, or are markers."
    if land.skeleton.cycles:
        caption += " A cycle is given by its mean over time."
    dotted = [looks[state.id].dotted for state in land.states]
    return finish(
        figure,
        "What distinguishes the states",
        caption,
        160 + len(labels) * (40 if len(labels) <= 8 else 18),
        xaxis={"title": "Variable", **named_ticks(names)},
        yaxis={"title": "State", "autorange": "reversed", **named_ticks(dotted)},
    )


@marks_incomplete
def cycles(land: Landscape, most: int = 8) -> go.Figure:
    """The `most` variables that swing most, over one period of each limit cycle.

    >>> figure = figures.cycles(ts.landscape(ts.load("cycle_and_point")))
    """
    found = land.skeleton.cycles[:6] if land.skeleton else ()
    if not found:
        raise Unavailable("There is no limit cycle.", silent=True)
    looks = state_looks(land)
    titles = [f"{looks[cycle.id].text}: period {number(cycle.period, 5)}" for cycle in found]
    figure = make_subplots(len(found), 1, subplot_titles=titles)
    courses = [array(land.expand(cycle.x)) for cycle in found]
    shown = np.sort(most_changed(land, np.concatenate(courses), most))
    swings = np.ptp(np.concatenate(courses)[:, shown], axis=0)
    rescale = swings.max() > 8 * swings.min()
    dashes = ("solid", "dash", "dot", "dashdot")
    for row, (cycle, course) in enumerate(zip(found, courses, strict=True), 1):
        steps = np.append(np.arange(0, len(course), max(1, len(course) // 400)), len(course))
        for rank, column in enumerate(shown):
            values, name = course[steps % len(course), column], literal(land.species[column], 24)
            # Shades of one hue, because the other colours stand for states.
            line = {"color": LEVEL[4 - 2 * (rank // 3 % 2)], "dash": dashes[rank % 3 + rank // 6 % 2], "width": 2}
            figure.add_scatter(
                x=cycle.period * steps / len(course),
                y=values / np.abs(values).max(initial=1e-300) if rescale else values,
                customdata=values,
                meta={"columns": ["y"]},
                hovertemplate="%{customdata:.4g}",
                mode="lines",
                line=line,
                name=name,
                legendgroup=name,
                showlegend=row == 1,
                row=row,
                col=1,
            )
    figure.update_xaxes(title="Time").update_yaxes(title="Level / its peak" if rescale else "Level")
    caption = "The noise-free oscillation. The potential is the same all the way round a cycle."
    if len(shown) < len(land.species):
        caption += f" These {len(shown)} of {len(land.species)} variables swing most, in proportion to their ranges."
    return finish(figure, "One period of each limit cycle", caption, 80 + 280 * len(found), margin={"t": 76})
