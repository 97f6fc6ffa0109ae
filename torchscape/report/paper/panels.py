"""The paper's Figs. 1 and 3."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from torchscape.potential.result import Landscape
from torchscape.report.contour_levels import Levels
from torchscape.report.figures.overlays import flow_traces, point_traces
from torchscape.report.figures.terrain import contour_trace
from torchscape.report.markup import Html, number, table
from torchscape.report.plane import choose_plane
from torchscape.report.streamlines import streamlines
from torchscape.report.style import DEPTH, INK, PHI, array, finish, named_ticks, state_looks
from torchscape.sampling.results import Ensemble

_LINE, _BAND, _TOP = 1.0, 0.3, 3.0
_NOISES = (("#86a3bd", "circle"), ("#27285a", "square"), ("#a98a5b", "diamond"))
_TITLES = (
    "(a) Vector field",
    "(b) Itô density, ε = 1",
    "(c) Itô along x₂ = 1",
    "(d) Lyapunov function φ",
    "(e) A-type density, ε = 1",
    "(f) A-type and least action",
)


@dataclass(frozen=True)
class Bistable:
    """The system of Fig. 1: its landscape, its exact potential, and walkers with a histogram over both variables."""

    land: Landscape
    exact: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ito: Ensemble
    a_type: Ensemble


def figure_1(system: Bistable) -> go.Figure:
    plane = choose_plane(system.land)
    figure = make_subplots(2, 3, subplot_titles=_TITLES, horizontal_spacing=0.07, vertical_spacing=0.15)
    limits = array(system.a_type.histograms[0].edges[0, :, [0, -1]])
    across, upward = (np.linspace(low, high, 121) for low, high in limits)
    figure.add_traces(flow_traces(streamlines(plane, limits)), rows=1, cols=1)
    exact = system.exact(across[:, None], upward)
    figure.add_trace(
        contour_trace(across, upward, exact - exact.min(), Levels.even(_TOP), showscale=False), row=2, col=1
    )
    for row, runs in enumerate((system.ito, system.a_type), 1):
        histogram, level = runs.histograms[0], runs.eps.index(1)
        x, y = array(histogram.centres[level])
        density = array(histogram.counts[level] / histogram.counts[level].max()).T
        shading = {
            "colorscale": DEPTH[::-1],
            "showscale": False,
            "hovertemplate": "%{z:.2f} of the peak<extra></extra>",
        }
        lines = {
            "contours": {"start": 0.08, "end": 0.99, "size": 0.08},
            "line": {"width": 0.4, "color": "rgba(255,255,255,0.5)"},
        }
        figure.add_contour(x=x, y=y, z=density, **shading, **lines, row=row, col=2)
        for column in (1, 2):
            figure.add_traces([*point_traces(plane)], rows=row, cols=column)
            figure.update_xaxes(range=limits[0], row=row, col=column)
            figure.update_yaxes(title="x₂", range=limits[1], row=row, col=column)
    figure.update_traces(showlegend=False)
    for row, runs in enumerate((system.ito, system.a_type), 1):
        line = {"mode": "lines", "line": {"color": INK, "width": 1.5}, "name": "exact φ", "legendgroup": "exact"}
        figure.add_scatter(x=across, y=_exact_line(system, across), showlegend=row == 1, **line, row=row, col=3)
        for level, (eps, (colour, symbol)) in enumerate(zip(runs.eps, _NOISES, strict=True)):
            x, y, _ = along_line(system, runs, level)
            name, marker = f"walkers, ε = {eps:g}", {"color": colour, "symbol": symbol, "size": 5}
            legend = {"name": name, "legendgroup": name, "showlegend": row == 1}
            figure.add_scatter(x=x, y=y, mode="markers", marker=marker, **legend, row=row, col=3)
    x, solved = least_action_line(system)
    marker = {"color": "#b3261e", "symbol": "circle-open", "size": 10}
    figure.add_scatter(x=x, y=solved, mode="markers", marker=marker, name="least action", row=2, col=3)
    figure.update_xaxes(title="x₁").update_xaxes(range=[-0.9, 2.9], col=3).update_yaxes(
        title=PHI, range=[-0.9, 1.7], col=3
    )
    caption = (
        "Dots are the stable points of the noise-free flow, and the diamond is its saddle. Darker is denser in (b) and "
        "(e), and lower in (d). In (c) and (f) the walkers give −ε ln(density) within "
        f"{_BAND} of x₂ = 1, which is known up to a constant and is shifted to match φ on average."
    )
    legend = {"orientation": "h", "x": 0.5, "xanchor": "center", "y": -0.11, "yanchor": "top"}
    return finish(
        figure,
        "Fig. 1: noise moves the wells under Itô's rule, and not under A-type",
        caption,
        720,
        legend=legend,
        margin={"t": 84},
    )


def misfits(system: Bistable) -> Html:
    """How far each method is from the exact potential along the line of panels (c) and (f)."""
    x, solved = least_action_line(system)
    rows = [["Least action", "any", number(np.sqrt(np.mean((solved - _exact_line(system, x)) ** 2)), 2), "–"]]
    for name, runs in (("A-type", system.a_type), ("Itô", system.ito)):
        for level, eps in enumerate(runs.eps):
            x, y, error = along_line(system, runs, level)
            kept = np.abs(x - 1) < 1.4
            misfit, noise = (np.sqrt(np.nanmean(part[kept] ** 2)) for part in (y - _exact_line(system, x), error))
            rows.append([f"{name} walkers", number(eps), number(misfit, 2), number(noise, 2)])
    caption = "Root mean square over both wells and the barrier between them, whose height is 0.25."
    return table(["Method", "ε", "Distance from the exact φ", "Sampling error, at most"], rows, caption)


def along_line(system: Bistable, runs: Ensemble, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x1, −ε ln(density) near the line, and its error, which is a bound because neighbouring bins vary together."""
    histogram = runs.histograms[0]
    x, y = array(histogram.centres[level])
    near = np.abs(y - _LINE) < _BAND
    each = array(histogram.counts[level])[:, near].astype(float)
    counts = np.where(each.sum(1) >= 100, each.sum(1), np.nan)
    sampled = -runs.eps[level] * np.log(counts)
    shift = np.nansum((sampled - _exact_line(system, x)) * counts) / np.nansum(counts)
    return x, sampled - shift, np.nansum(each * array(histogram.error[level])[:, near], 1) / counts


def least_action_line(system: Bistable) -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(-0.75, 2.75, 15)
    return x, array(system.land.potential(np.stack([x, np.full_like(x, _LINE)], 1)))


def figure_3(land: Landscape) -> go.Figure:
    """The probability of each state relative to the most probable, at each of the landscape's noise strengths."""
    looks, figure = state_looks(land), go.Figure()
    for state, ratios in zip(land.states, array(land.ratio()).T, strict=True):
        words = {
            "text": [f"{ratio:.3f}" if ratio < 0.01 else number(ratio, 2) for ratio in ratios],
            "textposition": "outside",
            "cliponaxis": False,
        }
        figure.add_bar(y=ratios, name=looks[state.id].text, marker_color=looks[state.id].colour, **words)
    xaxis = {"title": "Noise strength ε", **named_ticks([number(eps) for eps in land.eps])}
    yaxis = {"title": "Probability relative to I", "range": [0, 1.08], "showgrid": True}
    caption = "At small noise nearly all cells are in C or I. At large noise the four types are about equally common."
    uniform = {"mode": "show", "minsize": 9}
    return finish(
        figure, "Fig. 3: probability ratios", caption, xaxis=xaxis, yaxis=yaxis, uniformtext=uniform, bargap=0.12
    )


def ratio_table(land: Landscape, published: Mapping[str, Sequence[float]]) -> Html:
    looks = state_looks(land)
    rows = [
        [
            looks[state.id].chip,
            *(f"{ours:.4f} ({theirs:.4f})" for ours, theirs in zip(ratios, published[state.id], strict=True)),
        ]
        for state, ratios in zip(land.states, array(land.ratio()).T, strict=True)
    ]
    header = ["State", *(f"ε = {number(eps)}" for eps in land.eps)]
    return table(header, rows, "Computed here from the table of barriers, with the published value in brackets.")


def _exact_line(system: Bistable, x: np.ndarray) -> np.ndarray:
    """The exact potential along the line, zero in the wells."""
    assert system.land.states[0].x is not None
    return system.exact(x, np.array(_LINE)) - system.exact(*array(system.land.states[0].x))
