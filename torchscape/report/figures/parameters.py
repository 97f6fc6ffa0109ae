"""Which parameters matter most."""

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from torchscape.potential.result import Landscape
from torchscape.potential.wording import by_depth, telling_parameters
from torchscape.report.markup import number
from torchscape.report.routes import saved_sensitivities
from torchscape.report.style import (
    CHANGE,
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

_MOST_STATES = 12


@marks_incomplete
def sensitivities(land: Landscape, most: int = 15) -> go.Figure:
    """The `most` parameters that shift a barrier most, and what each does to the lowest way out of each state.

    >>> figure = figures.sensitivities(land, most=5)
    """
    slopes = saved_sensitivities(land)
    if slopes is None:
        raise Unavailable("Ranking parameters takes a model with named parameters and at least one barrier.")
    ranked = telling_parameters(land, slopes)[:most]
    if not ranked:
        raise Unavailable("No converged barrier responds to a relative change of any parameter.")
    looks, columns = state_looks(land), [slopes.parameters.index(name) for name, _ in ranked]
    exits: dict[str, int] = {}
    for row in np.argsort([barrier.action for barrier in land.barriers], kind="stable"):
        if land.barriers[row].target != land.barriers[row].source:
            exits.setdefault(land.barriers[row].source, row)
    chosen = [state.id for state in by_depth(land) if state.id in exits][:_MOST_STATES]
    states = [state.id for state in land.states if state.id in chosen]
    rows = [exits[state] for state in states]
    heights = np.array([land.barriers[row].action for row in rows])
    change = array(slopes.barriers * slopes.values)[rows][:, columns].T / heights
    reach = float(np.nan_to_num(np.abs(change)).max(initial=0)) or 1.0
    figure = make_subplots(1, 2, shared_yaxes=True, column_widths=[0.4, 0.6], horizontal_spacing=0.04)
    effects = [effect / 100 for _, effect in ranked]
    bars = {"orientation": "h", "marker_color": LEVEL[3], "width": 0.6, "hovertemplate": "%{x:.3g}<extra></extra>"}
    figure.add_bar(x=effects, name="largest shift", showlegend=False, **bars, row=1, col=1)
    figure.add_heatmap(
        z=change,
        name="change of the lowest barrier, in %",
        text=[[_signed(value, reach) for value in row] for row in change],
        texttemplate="%{text}",
        hoverinfo="skip",
        colorscale=CHANGE,
        zmin=-reach,
        zmax=reach,
        xgap=2,
        ygap=2,
        colorbar=colour_bar("Change", ticksuffix="%", nticks=5),
        row=1,
        col=2,
    )
    caption = (
        "The effect of raising each parameter by 1%, from exact derivatives along the paths. Left: the largest shift "
        "of any barrier. Right: the change of the lowest barrier out of each state; where it is negative, the state "
        "becomes easier to leave. sensitivities.csv has every derivative."
    )
    if len(ranked) < len(slopes.parameters):
        caption += f" These are {len(ranked)} of {len(slopes.parameters)} parameters."
    if (slopes.values == 0).any():
        caption += " A parameter that is zero has no relative change, and is not ranked."
    if len(states) < len(exits):
        caption += f" These are the {len(states)} lowest of {len(exits)} states."
    if slopes.barriers.isnan().any():
        caption += " Unconverged barriers are left out."
    caption += "".join(f" {note}" for note in slopes.notes)
    names = [literal(name, 30) for name, _ in ranked]
    return finish(
        figure,
        "The parameters that matter most",
        caption,
        150 + 26 * max(4, len(ranked)),
        xaxis={"title": "Largest shift of a barrier", "nticks": 5},
        yaxis={"title": "Parameter", "range": [len(ranked) - 0.5, -0.5], **named_ticks(names)},
        xaxis2={"title": "Barrier out of", **named_ticks([looks[state].dotted for state in states])},
        yaxis2={"showline": False, "ticks": ""},
    )


def _signed(value: float, reach: float) -> str:
    if np.isnan(value):
        return "?"
    return "0" if abs(value) < 1e-3 * reach else f"{'+' * int(value > 0)}{number(value, 2)}%"
