"""What the noise strength changes: occupancy and rates."""

from __future__ import annotations

import math

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike
from plotly.subplots import make_subplots

from torchscape.arguments import as_eps
from torchscape.potential.rates.formulas import LEAST_RARITY
from torchscape.potential.result import Landscape
from torchscape.report.figures.network import require_transitions
from torchscape.report.markup import exponential, number, percent
from torchscape.report.routes import easiest, transitions
from torchscape.report.style import (
    EPS,
    GREY,
    Unavailable,
    array,
    finish,
    log_axis,
    marks_incomplete,
    named_ticks,
    slider,
    state_looks,
    unhidden,
)

_MOST_BARS, _MOST_CURVES = 20, 50
_ROUND = (1, 1.5, 2, 3, 5, 7)


@marks_incomplete
def occupancy(land: Landscape, eps: ArrayLike | None = None) -> go.Figure:
    """Each state's share of the population against the noise strength. The range takes in `eps`.

    >>> figure = figures.occupancy(land, eps=[0.01, 1])
    """
    require_transitions(land)
    stops = noise_steps(land, eps)
    levels = np.geomspace(stops[0], stops[-1], 120)
    shares, looks = array(land.occupancy(levels)), state_looks(land)
    if np.isnan(shares).any():
        raise Unavailable("The states are not all connected, so their shares of the population are not known.")
    figure, shown = go.Figure(), np.sort(np.argsort(-shares.max(0), kind="stable")[:_MOST_CURVES])
    drawn: list[np.ndarray] = []
    for column in shown:
        look = looks[land.states[column].id]
        line = unhidden(look.line, shares[:, column], drawn)
        hover = f"{look.text}: %{{y:.2%}} at ε = %{{x:.3g}}<extra></extra>"
        figure.add_scatter(x=levels, y=shares[:, column], mode="lines", line=line, name=look.text, hovertemplate=hover)
    caption = (
        "The small-noise formula for the share of time in each state, which is also its share of a population. "
        + (
            "It counts depth alone, because not every well has a known width."
            if any(state.log_width is None for state in land.states)
            else "It counts the depth and the width of each well."
        )
    )
    rough = min(barrier.action for barrier in easiest(land).values()) / LEAST_RARITY
    if rough < levels[-1]:
        figure.add_vrect(max(rough, levels[0]), levels[-1], fillcolor=GREY, opacity=0.09, line_width=0, layer="below")
        caption += f" In the shaded range the lowest barrier is under {LEAST_RARITY:g}ε, and the shares are rough."
    if len(shown) < len(land.states):
        caption += f" These are the {len(shown)} fullest of {len(land.states)} states."
    yaxis = {"title": "Occupancy", "range": [-0.02, 1.02], "tickformat": ".0%", "showgrid": True}
    return finish(figure, "Occupancy against noise", caption, 400, xaxis=log_axis(EPS, levels), yaxis=yaxis)


@marks_incomplete
def noise_slider(land: Landscape, eps: ArrayLike | None = None) -> go.Figure:
    """Occupancies and rates, with a slider for the noise strength. Its stops take in `eps`.

    >>> figure = figures.noise_slider(land)
    """
    require_transitions(land)
    levels, looks = noise_steps(land, eps), state_looks(land)
    start = levels.index(min(land.eps if eps is None else as_eps(eps)))
    shares, found = array(land.occupancy(levels)), transitions(land, levels)
    columns, routes = np.sort(np.argsort(-shares.max(0), kind="stable")[:_MOST_BARS]), found[:_MOST_BARS]
    states = [looks[land.states[column].id] for column in columns]
    decades = np.array([route.log_rate for route in routes]).reshape(-1, len(levels)).T / math.log(10)

    def view(step: int) -> tuple[dict[str, list], list[float]]:
        words = [
            exponential(route.log_rate[step]) + "*" * (not route.rare[step]) + "?" * (not route.converged)
            for route in routes
        ]
        low, high = decades[step].min(initial=0), decades.max(initial=-1)
        span = max(high - low, 4)
        values = {
            "x": [np.nan_to_num(shares[step, columns]).tolist(), decades[step].tolist()],
            "text": [[percent(share) for share in shares[step, columns]], words],
        }
        return values, [high - 1.06 * span, high + 0.25 * span]

    first, limits = view(start)
    figure = make_subplots(1, 2, column_widths=[0.42, 0.58], horizontal_spacing=0.24)
    bars = {"orientation": "h", "marker_color": [look.colour for look in states], "width": 0.6, "cliponaxis": False}
    figure.add_bar(x=first["x"][0], text=first["text"][0], textposition="outside", **bars, row=1, col=1)
    symbols = ["circle" if route.prefactor_known else "circle-open" for route in routes]
    dots = {"color": [looks[route.source].colour for route in routes], "symbol": symbols, "size": 11}
    text = {
        "mode": "markers+text",
        "text": first["text"][1],
        "textposition": "middle right",
        "textfont_shadow": "0 0 3px white, 0 0 3px white, 0 0 3px white",
        "cliponaxis": False,
    }
    figure.add_scatter(
        x=first["x"][1], marker=dots | {"line_width": 2, "line_color": dots["color"]}, **text, row=1, col=2
    )
    figure.update_traces(hoverinfo="skip")
    steps = [
        (number(level), [values, {"xaxis2.range": limits}])
        for level, (values, limits) in zip(levels, map(view, range(len(levels))), strict=True)
    ]
    caption = (
        "Drag the slider to change the noise. These are the small-noise formulas for A-type walkers. "
        f"Rates are per unit of the model's time. A star marks a barrier under {LEAST_RARITY:g}ε, whose rate is rough."
        + " An open circle is only the factor exp(−barrier/ε): no prefactor is defined." * ("circle-open" in symbols)
        + " A question mark is a barrier that did not converge." * any(not route.converged for route in routes)
        + " Occupancies are not known." * bool(np.isnan(shares).any())
    )
    if len(routes) < len(found) or len(states) < len(land.states):
        caption += (
            f" Shown are the {len(states)} fullest states, and the {len(routes)} easiest of {len(found)} transitions."
        )
    names = [f"{looks[route.source].short} → {looks[route.target].short}" for route in routes]
    return finish(
        figure,
        "Occupancy and rates at one noise strength",
        caption,
        240 + max(90, 24 * max(len(states), len(routes))),
        xaxis={"title": "Occupancy", "range": [0, 1.25], "tickvals": [0, 0.5, 1], "tickformat": ".0%"},
        yaxis={"range": [len(states) - 0.5, -0.5], **named_ticks([look.text for look in states])},
        xaxis2={"title": "Rate", "range": limits, "tickprefix": "10<sup>", "ticksuffix": "</sup>", "nticks": 6},
        yaxis2={"range": [len(routes) - 0.5, -0.5], "showgrid": True, **named_ticks(names)},
        sliders=[slider(steps, prefix=f"{EPS} = ", active=start)],
        showlegend=False,
    )


def noise_steps(land: Landscape, eps: ArrayLike | None) -> list[float]:
    """Round noise strengths, from where the lowest barrier is rarely crossed to where the highest hardly counts."""
    given = land.eps if eps is None else as_eps(eps)
    heights = [barrier.action for barrier in easiest(land).values() if barrier.action > 0] or given
    low, high = min(*given, min(heights) / 25), max(*given, 2 * max(heights))
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    stops = [value for power in powers for digits in _ROUND if low <= (value := float(f"{digits}e{power}")) <= high]
    return sorted({*stops[:: math.ceil(len(stops) / 48)], *given[:: math.ceil(len(given) / 24)], min(given)})
