"""A fit: the data beside it, and the profiles of the likelihood."""

import numpy as np
import plotly.graph_objects as go
from scipy.interpolate import PchipInterpolator

from torchscape.fitting.result import Fit, Sample, in_words
from torchscape.report.style import (
    ALERT,
    COLOURS,
    GREY,
    INK,
    Unavailable,
    finish,
    literal,
    looks_of,
    named_ticks,
    panel_grid,
)

_MOST_PANELS = 24


def fit_samples(fit: Fit) -> go.Figure:
    """The shares that were counted, with those of the fit: over time for each treatment, and at steady state."""
    panels: dict[str, list[Sample]] = {}
    for sample in fit.samples:
        title = ", ".join(filter(None, (in_words(sample.condition), f"from {sample.start}")))
        panels.setdefault("Steady state" if sample.time is None else title, []).append(sample)
    if not panels:
        raise Unavailable("The data hold no counts.", silent=True)
    titles, looks = list(panels)[:_MOST_PANELS], looks_of(dict(zip(fit.states, fit.states, strict=True)))
    columns = 2 if len(titles) == 4 or max(map(len, titles)) > 34 else 3
    figure, places, height = panel_grid([literal(t, 52) for t in titles], min(columns, len(titles)), (130, 270, 90))
    for title, place in zip(titles, places, strict=True):
        samples, steady = panels[title], panels[title][0].time is None
        x = np.array([k if sample.time is None else sample.time for k, sample in enumerate(samples)])
        counts = np.concatenate([sample.counts for sample in samples])
        totals, at = counts.sum(1), x.repeat([len(sample.counts) for sample in samples])
        for a, look in enumerate(looks[state] for state in fit.states):
            shares, common = counts[:, a] / totals, {"name": look.text, "legendgroup": str(a), **place}
            bars = {"array": np.sqrt(shares * (1 - shares) / totals), "thickness": 1, "width": 0, "color": look.colour}
            cross = {"symbol": "line-ew", "size": 22 if steady else 10, "line": {"color": look.colour, "width": 2}}
            fitted = {"mode": "markers" if steady else "lines+markers", "line": look.line | {"width": 1.5}}
            figure.add_scatter(
                x=x, y=[s.expected[a] for s in samples], marker=cross, showlegend=False, **fitted, **common
            )
            seen = {"mode": "markers", "marker": look.marker(10), "error_y": bars, "showlegend": place is places[0]}
            figure.add_scatter(x=at, y=shares, **seen, **common)
        names = named_ticks([literal(in_words(sample.condition), 24) for sample in samples])
        axis = {"title": "Time", "rangemode": "tozero"}
        figure.update_xaxes(names | {"range": [-0.5, len(x) - 0.5]} if steady else axis, **place)
        figure.update_yaxes(range=[-0.04, 1.04], title="Share of cells" if place["col"] == 1 else None, **place)
    caption = (
        "Dots are the counted shares of each replicate, with the standard error of counting. Dashes are the fit, "
        "joined by straight lines over time."
    )
    left_out = f" samples.csv has {len(panels) - len(titles)} more treatments." * (len(panels) > len(titles))
    return finish(figure, "The data beside the fit", caption + left_out, height, margin={"t": 80})


def fit_profiles(fit: Fit) -> go.Figure:
    """How much worse the best fit is when one parameter is held at each value."""
    if not (names := list(fit.profiles)[:_MOST_PANELS]):
        raise Unavailable("No profile was computed.", silent=not fit.values)
    titles = [literal(name, 22) + ", undetermined" * (name in fit.undetermined) for name in names]
    figure, places, height = panel_grid(titles, min(3, len(names)), (130, 220, 70))
    for name, place in zip(names, places, strict=True):
        profile, colour = fit.profiles[name], ALERT if name in fit.undetermined else COLOURS[0]
        x, rows = np.unique(profile.values, return_index=True)
        rises, line = np.array(profile.rises)[rows], {"line": {"color": colour, "width": 2}, "hoverinfo": "skip"}
        if len(x) > 1:  # the signed root of the rise is nearly straight
            roots = PchipInterpolator(x, np.sign(x - fit.values[name]) * np.sqrt(rises.clip(0)))
            figure.add_scatter(x=(dense := np.linspace(x[0], x[-1], 200)), y=roots(dense) ** 2, **line, **place)
        figure.add_scatter(x=x, y=rises, mode="markers", marker={"color": INK}, name=literal(name), **place)
        figure.add_hline(profile.threshold, line={"color": GREY, "dash": "dash", "width": 1}, **place)
        low, high = np.where(np.isfinite(ends := fit.intervals[name]), ends, x[[0, -1]])
        figure.add_vrect(low, high, fillcolor=colour, opacity=0.1, line_width=0, **place)
        title = "Rise of deviance" if place["col"] == 1 else None
        figure.update_yaxes(range=[-0.1 * profile.threshold, 1.8 * profile.threshold], title=title, **place)
    caption = (
        "Dots are computed, each with the other parameters at their best, and the curve joins them. The 95% interval, "
        "shaded, is where it stays below the dashed line. That lies above 3.84 to allow for the walkers' noise, and "
        "for any excess scatter."
    )
    return finish(figure, "Profiles of the likelihood", caption, height, showlegend=False, margin={"t": 80})
