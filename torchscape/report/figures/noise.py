"""What the noise strength changes: occupancy and rates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike
from plotly.subplots import make_subplots

from torchscape.common.arguments import as_eps
from torchscape.potential.rates.formulas import log_ratio
from torchscape.potential.result import Landscape
from torchscape.report.figures.network import require_transitions
from torchscape.report.markup import exponential, number
from torchscape.report.routes import easiest
from torchscape.report.style import (
    EPS,
    RATIO,
    Unavailable,
    array,
    finish,
    log_axis,
    marks_incomplete,
    named_ticks,
    process_name,
    slider,
    state_looks,
    unhidden,
)
from torchscape.report.tables.answers import written
from torchscape.sampling.answers import FORMULA, MEASURED, UNKNOWN, Answer, Answers, answers, shown_interpretations
from torchscape.sampling.results import Measurement

_MOST_BARS, _MOST_CURVES = 20, 50
_ROUND = (1, 1.5, 2, 3, 5, 7)


def _answers(
    land: Landscape, eps: ArrayLike | None, measurements: Sequence[Measurement], interpretation: str | None
) -> Answers:
    """Of the leading process, at round noise strengths and at those that were measured."""
    require_transitions(land)
    reading = shown_interpretations(land, measurements, interpretation)[0]
    levels = sorted({*noise_steps(land, eps), *(level for each in measurements for level in each.eps)})
    return answers(land, measurements, levels, interpretation=reading)


def values_of(rows: Sequence[Sequence[Answer]], *bases: str) -> np.ndarray:
    """NaN for those of another basis."""
    return np.array([[each.value if each.basis in bases else np.nan for each in row] for row in rows])


@marks_incomplete
def occupancy(
    land: Landscape,
    eps: ArrayLike | None = None,
    measurements: Sequence[Measurement] = (),
    interpretation: str | None = None,
) -> go.Figure:
    """Each state's share of the population, where it is known, and its peak ratio, against the noise strength.

    The range takes in `eps`. `measurements` and `interpretation` are as for `answers`.

    >>> figure = figures.occupancy(land, eps=[0.01, 1], measurements=[measured])
    """
    found, looks = _answers(land, eps, measurements, interpretation), state_looks(land)
    levels, process = np.geomspace(found.eps[0], found.eps[-1], 120), process_name(found.process)
    ratios, formulas, points = array(land.ratio(levels)), *(values_of(found.shares, b) for b in (FORMULA, MEASURED))
    if np.isnan(ratios).all():
        raise Unavailable("The states are not all connected, so their shares of the population are not known.")
    known = bool(np.isfinite(formulas).any() or np.isfinite(points).any())
    titles = [f"Share of time ({process})"] * known + [RATIO]
    figure, drawn = make_subplots(1, len(titles), shared_yaxes=True, subplot_titles=titles), list[np.ndarray]()
    shown = np.sort(np.argsort(-np.fmax(ratios.max(0), np.nan_to_num(points).max(0)), kind="stable")[:_MOST_CURVES])
    for i in shown:
        look = looks[land.states[i].id]
        key = {"name": look.text, "legendgroup": look.text, "hovertemplate": "%{y:.3g} at ε = %{x:.3g}"}
        line = {"mode": "lines", "line": unhidden(look.line, ratios[:, i], drawn), **key}
        figure.add_scatter(x=levels, y=ratios[:, i], **line, row=1, col=len(titles))
        if known:
            bars = {"array": [2 * row[i].error for row in found.shares], "thickness": 1, "width": 0}
            marks = {"mode": "markers", "marker": look.marker(9), "error_y": bars | {"color": look.colour}, **key}
            line |= {"mode": "lines+markers", "marker": {"size": 3}}
            figure.add_scatter(x=found.eps, y=formulas[:, i], showlegend=False, **line, row=1, col=1)
            figure.add_scatter(x=found.eps, y=points[:, i], showlegend=False, **marks, row=1, col=1)
    caption = (
        f"Points are measured, with bars of two standard errors. Lines on the left are the small-noise {process} "
        "formula, only where it holds. "
        if known
        else f"No shares of time are known. {found.reason} "
    ) + "The peak ratio of Tang et al. is a formula, and is not a share."
    caption += f" These are the {len(shown)} fullest of {len(land.states)} states." * (len(shown) < len(land.states))
    figure.update_xaxes(log_axis(EPS, [levels[0] / 1.1, levels[-1] * 1.1])).update_yaxes(
        range=[-0.02, 1.04], showgrid=True
    )
    return finish(figure, "Occupancy against noise", caption, 400, margin={"t": 76})


@marks_incomplete
def noise_slider(
    land: Landscape,
    eps: ArrayLike | None = None,
    measurements: Sequence[Measurement] = (),
    interpretation: str | None = None,
) -> go.Figure:
    """Shares and rates, with a slider for the noise strengths at which some are known. Its stops take in `eps`.

    Where none is, it shows the peak ratios and exp(-barrier / eps). `measurements` and `interpretation` are as
    for `answers`.

    >>> figure = figures.noise_slider(land, measurements=[measured])
    """
    found, looks = _answers(land, eps, measurements, interpretation), state_looks(land)
    number_of, process = {state: i for i, state in enumerate(found.states)}, process_name(found.process)
    routes = list(easiest(land).items())[:_MOST_BARS]
    rates = [[own.get((number_of[a], number_of[b]), Answer()) for (a, b), _ in routes] for own in found.rates]
    stops = [e for e, own in enumerate(rates) if any(each.basis != UNKNOWN for each in own + found.shares[e])]
    if stops:
        levels, titles = [found.eps[e] for e in stops], (f"Share of time ({process})", f"Rate ({process})")
        shares = values_of([found.shares[e] for e in stops], FORMULA, MEASURED)
        logs = np.array([[each.log_value for each in rates[e]] for e in stops])
        words = [[[written(each, share=True) for each in found.shares[e]], [*map(written, rates[e])]] for e in stops]
        caption = "Numbers with ± are measured, and the others are small-noise formulas that hold at that noise."
    else:
        levels, titles = list(found.eps), (RATIO, "exp(−barrier/ε)")
        peaks, logs = array(log_ratio(land, levels)), -np.outer(1 / np.array(levels), [b.action for _, b in routes])
        shares, words = (
            np.exp(peaks),
            [[[*map(exponential, own)] for own in both] for both in zip(peaks, logs, strict=True)],
        )
        caption = f"These are formulas, and neither shares nor rates. {found.reason}"
    columns = np.sort(np.argsort(-np.nan_to_num(shares).max(0), kind="stable")[:_MOST_BARS])
    states, decades = [looks[found.states[column]] for column in columns], logs / math.log(10)
    given = min(land.eps if eps is None else as_eps(eps))
    start = min(
        range(len(levels)),
        key=lambda step: (
            np.isnan(shares[step]).all(),
            np.isnan(logs[step]).all(),
            abs(math.log(levels[step] / given)),
        ),
    )

    def view(step: int) -> tuple[dict[str, list], list[float]]:
        high = np.nanmax(decades, initial=-1)
        span = max(high - np.nanmin(decades[step], initial=0), 4)
        values = {
            "x": [np.nan_to_num(shares[step, columns]).tolist(), decades[step].tolist()],
            "text": [[words[step][0][column] for column in columns], words[step][1]],
        }
        return values, [high - 1.06 * span, high + 0.4 * span]

    first, limits = view(start)
    figure = make_subplots(1, 2, column_widths=[0.42, 0.58], horizontal_spacing=0.24)
    bars = {"orientation": "h", "marker_color": [look.colour for look in states], "width": 0.6, "cliponaxis": False}
    figure.add_bar(x=first["x"][0], text=first["text"][0], textposition="outside", **bars, row=1, col=1)
    dots = {"color": [looks[source].colour for (source, _), _ in routes], "size": 11}
    text = {
        "mode": "markers+text",
        "text": first["text"][1],
        "textposition": "middle right",
        "textfont_shadow": "0 0 3px white, 0 0 3px white, 0 0 3px white",
        "cliponaxis": False,
    }
    figure.add_scatter(x=first["x"][1], name="log10", marker=dots, **text, row=1, col=2)
    figure.update_traces(hoverinfo="skip")
    steps = [
        (number(level), [values, {"xaxis2.range": limits}])
        for level, (values, limits) in zip(levels, map(view, range(len(levels))), strict=True)
    ]
    caption = f"Drag the slider to change the noise. {caption}" + " A rate that is not known is left out." * bool(stops)
    if len(routes) < len(easiest(land)) or len(states) < len(land.states):
        caption += f" Shown are the {len(states)} fullest states, and the {len(routes)} easiest transitions."
    names = [f"{looks[source].short} → {looks[target].short}" for (source, target), _ in routes]
    return finish(
        figure,
        "Occupancy and rates at one noise strength",
        caption,
        240 + max(90, 24 * max(len(states), len(routes))),
        xaxis={"title": titles[0], "range": [0, 1.4], "tickvals": [0, 0.5, 1]},
        yaxis={"range": [len(states) - 0.5, -0.5], **named_ticks([look.text for look in states])},
        xaxis2={"title": titles[1], "range": limits, "tickprefix": "10<sup>", "ticksuffix": "</sup>", "nticks": 6},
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
