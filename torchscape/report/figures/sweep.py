"""States, barriers and occupancy along one parameter of a sweep."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from torchscape.action.results import UNCONVERGED
from torchscape.errors import InputError, suggestion
from torchscape.report.markup import number
from torchscape.report.slices import add_slices, chosen_axis, parameter_axis, slices, slider_room
from torchscape.report.style import (
    GREY,
    INK,
    LEVEL,
    RATIO,
    Unavailable,
    finish,
    interpretation_name,
    literal,
    looks_of,
    marks_incomplete,
    unhidden,
)
from torchscape.report.sweep_shares import measured, shares_caption, sweep_shares
from torchscape.sweeps.result import Sweep, SweepPoint

_MOST_PANELS = 3
_UNSTABLE = {"S": ("saddle", {"color": INK, "dash": "dash"}), "U": ("other unstable", {"color": GREY, "dash": "dot"})}


def chosen_species(sweep: Sweep, names: Sequence[str] | None) -> list[str]:
    """The species that are named, or else those that differ most between the states, for their size."""
    for name in names or ():
        if name not in sweep.species:
            known = ", ".join(sweep.species[:20])
            raise InputError(f"{name!r} cannot be an axis.{suggestion(str(name), sweep.species)} Choose from: {known}.")
    rows = [row for point in sweep.points for row in point.fixed_points + point.cycles]
    if names or len(sweep.species) <= _MOST_PANELS or not rows:
        return list(names or sweep.species[:_MOST_PANELS])
    levels = np.array([[row["x"][name] for name in sweep.species] for row in rows], float)
    size = np.abs(levels).max(0)
    change = np.nan_to_num(levels.std(0) / (size + 1e-3 * size.max() + 1e-300))
    return [sweep.species[column] for column in np.sort(np.argsort(-change, kind="stable")[:_MOST_PANELS])]


@marks_incomplete
def bifurcation_diagram(sweep: Sweep, axes: Sequence[str] | None = None, along: str | None = None) -> go.Figure:
    """The fixed points and cycles against the parameter `along`, in one panel for each variable of `axes`.

    >>> figure = figures.bifurcation_diagram(sweep, axes=["u"], along="a")
    """
    along, species, looks = chosen_axis(sweep, along), chosen_species(sweep, axes), looks_of(sweep.states)
    figure = make_subplots(len(species), 1, shared_xaxes=True, vertical_spacing=0.04)

    def draw(points: list[SweepPoint]) -> None:
        found = [{row["id"]: row for row in point.fixed_points + point.cycles} for point in points]
        x, named = [point.values[along] for point in points], set()
        for id in sorted({id: None for rows in found for id in rows}, key=lambda id: id not in looks):
            label, line = (looks[id].text, looks[id].line) if id in looks else _UNSTABLE[id[0]]
            for panel, name in enumerate(species, 1):
                for part in ("low", "high") if id.startswith("C") else ("x",):
                    figure.add_scatter(
                        **_curve(x, [rows[id][part][name] if id in rows else None for rows in found]),
                        line={"width": 1.5, **line},
                        fill="tonexty" if part == "high" else None,
                        fillcolor=f"rgba{(*bytes.fromhex(line['color'][1:]), 0.15)}",
                        name=label,
                        legendgroup=label,
                        showlegend=label not in named,
                        hovertemplate=f"{label if id in looks else id}: %{{y:.4g}} at %{{x:.4g}}<extra></extra>",
                        row=panel,
                        col=1,
                    )
                    named.add(label)

    caption = "Stable states are coloured, and each keeps its colour along the sweep. Saddles are dashed."
    caption += " A cycle is the band from its lowest to its highest level." * any(p.cycles for p in sweep.points)
    caption += add_slices(figure, sweep, slices(sweep, [along]), draw, along)
    if len(species) < len(sweep.species):
        caption += f" These are {len(species)} of {len(sweep.species)} variables."
    _label(figure, sweep, along, [literal(name, 30) for name in species])
    return finish(figure, "Bifurcation diagram", caption, 190 + 190 * len(species) + slider_room(figure))


@marks_incomplete
def sweep_barriers(sweep: Sweep, along: str | None = None) -> go.Figure:
    """The lowest barrier from each state to each other one, against the parameter `along`.

    >>> figure = figures.sweep_barriers(sweep, along="b")
    """
    along, looks, figure = chosen_axis(sweep, along), looks_of(sweep.states), make_subplots(1, 1)
    if not any(point.barriers for point in sweep.points):
        raise Unavailable("No point of the sweep has a barrier.")

    def draw(points: list[SweepPoint]) -> None:
        x = [point.values[along] for point in points]
        lowest: dict[tuple[str, str | None], np.ndarray] = {}
        doubtful = []
        for column, point in enumerate(points):
            for row in point.barriers:
                heights = lowest.setdefault((row["from"], row["to"]), np.full(len(x), math.inf))
                # While one way is unconverged, it is not known which is the lowest.
                heights[column] = np.minimum(
                    heights[column], math.nan if row["status"] == UNCONVERGED else row["action"]
                )
                doubtful += [(x[column], row["action"])] * (row["status"] == UNCONVERGED)
        drawn: list[np.ndarray] = []
        for (source, target), heights in lowest.items():
            y, name = np.where(np.isinf(heights), np.nan, heights), f"{looks[source].short} → {looks[target].short}"
            line, hover = unhidden(looks[source].line, y, drawn), f"{name}: %{{y:.6g}} at %{{x:.4g}}<extra></extra>"
            figure.add_scatter(**_curve(x, y), line=line, name=name, hovertemplate=hover)
        if doubtful:
            marker = {"symbol": "x-thin", "line": {"color": INK, "width": 1.5}}
            figure.add_scatter(
                x=[a for a, _ in doubtful],
                y=[b for _, b in doubtful],
                mode="markers",
                marker=marker,
                name="unconverged",
            )

    caption = "The lowest barrier from one state to another, in the colour of the state that is left."
    caption += add_slices(figure, sweep, slices(sweep, [along]), draw, along)
    _label(figure, sweep, along, ["Barrier"])
    figure.update_yaxes(rangemode="tozero", showgrid=True)
    return finish(figure, "Barriers along the sweep", caption, 400 + slider_room(figure), showlegend=True)


@marks_incomplete
def sweep_occupancy(sweep: Sweep, along: str | None = None) -> go.Figure:
    """Each state's share of the population where a formula holds, and its peak ratio, against the parameter `along`.

    >>> figure = figures.sweep_occupancy(sweep)
    """
    along, looks = chosen_axis(sweep, along), looks_of(sweep.states)
    if len(sweep.states) < 2:
        raise Unavailable("With fewer than two states there is no occupancy to compare.")
    panels = [*map(sweep.eps.index, _shown_eps(sweep))]
    title, shares = sweep_shares(sweep, range(len(sweep.points)), [sweep.eps[e] for e in panels])
    errors = measured(sweep, "share_error", range(len(sweep.points)), sweep.eps)[:, panels] if sweep.walkers else None
    titles, place = [*filter(None, [title]), RATIO], {id(point): i for i, point in enumerate(sweep.points)}
    layout = {"shared_xaxes": True, "shared_yaxes": True, "vertical_spacing": 0.05, "horizontal_spacing": 0.04}
    figure = make_subplots(len(panels), len(titles), subplot_titles=titles, **layout)

    def draw(points: list[SweepPoint]) -> None:
        x, found = [p.values[along] for p in points], [{row["id"]: row for row in p.states} for p in points]
        rows = [place[id(point)] for point in points]
        for panel, e in enumerate(panels):
            drawn: list[np.ndarray] = []
            for column, state in enumerate(sweep.states):
                if not any(state in own for own in found):
                    continue
                ratio = np.array([own[state]["ratio"][e] if state in own else None for own in found], float)
                name, line = looks[state].text, unhidden(looks[state].line, ratio, drawn)
                key = {"name": name, "legendgroup": state, "hovertemplate": "%{y:.3g} at %{x:.4g}", "row": panel + 1}
                for side, y in enumerate([shares[rows, panel, column], ratio][-len(titles) :], 1):
                    legend = not panel and side == len(titles)
                    bars = _bars(errors[rows, panel, column]) if errors is not None and y is not ratio else None
                    figure.add_scatter(**_curve(x, y), error_y=bars, line=line, showlegend=legend, col=side, **key)

    caption = f"{shares_caption(sweep, sweep.eps)} The peak ratio of Tang et al. is a formula, and is not a share."
    caption += add_slices(figure, sweep, slices(sweep, [along]), draw, along)
    _label(figure, sweep, along, [f"At ε = {number(sweep.eps[e])}" for e in panels])
    figure.update_yaxes(range=[-0.05, 1.05], tickvals=[0, 0.5, 1], showgrid=True)
    height = 190 + 150 * len(panels) + slider_room(figure)
    return finish(figure, "Occupancy along the sweep", caption, height, margin={"t": 76})


@marks_incomplete
def sweep_escape_times(sweep: Sweep, along: str | None = None) -> go.Figure:
    """The measured time until each state is left, against the parameter `along`.

    >>> figure = figures.sweep_escape_times(ts.sweep(model, {"a": [5, 6]}, eps=0.5, measure=True, workers=0))
    """
    along, looks = chosen_axis(sweep, along), looks_of(sweep.states)
    if not sweep.walkers:
        raise Unavailable("No escape time was measured.", silent=True)
    levels, place = _shown_eps(sweep), {id(point): i for i, point in enumerate(sweep.points)}
    figure = make_subplots(len(levels), 1, shared_xaxes=True, vertical_spacing=0.05)

    def draw(points: list[SweepPoint]) -> None:
        x, rows = [point.values[along] for point in points], [place[id(point)] for point in points]
        times, errors = (measured(sweep, name, rows, levels).T for name in ("escape_time", "escape_time_error"))
        for state, own, doubt in zip(sweep.states, times, errors, strict=True):
            key = {"name": looks[state].text, "legendgroup": state, "hovertemplate": "%{y:.3g} at %{x:.4g}", "col": 1}
            for row in range(len(levels)) if np.isfinite(own).any() else ():
                curve = _curve(x, own[row]) | {"error_y": _bars(doubt[row]), "line": looks[state].line}
                figure.add_scatter(**curve, showlegend=not row, row=row + 1, **key)

    caption = f"The mean time until another state is reached, measured by {interpretation_name(sweep.walkers)} walkers."
    caption += add_slices(figure, sweep, slices(sweep, [along]), draw, along)
    _label(figure, sweep, along, [f"Time at ε = {number(eps)}" for eps in levels])
    figure.update_yaxes(type="log", exponentformat="power", showgrid=True)
    return finish(figure, "Escape times along the sweep", caption, 190 + 190 * len(levels) + slider_room(figure))


def _shown_eps(sweep: Sweep) -> list[float]:
    return [sweep.eps[e] for e in np.unique(np.linspace(0, len(sweep.eps) - 1, _MOST_PANELS).round().astype(int))]


def _bars(errors: np.ndarray) -> dict[str, Any]:
    """Of one standard error."""
    return {"array": np.nan_to_num(errors), "thickness": 1, "width": 2}


@marks_incomplete
def racipe_ensemble(sweep: Sweep) -> go.Figure:
    """How many of some separate models, such as RACIPE's, have each number of states, and the lowest barrier of each.

    >>> figure = figures.racipe_ensemble(ensemble)
    """
    groups = sweep.by_state_count()
    if not sweep.independent or not groups:
        raise Unavailable("This is no sweep of separate models.", silent=True)
    figure = make_subplots(1, 2, column_widths=[0.4, 0.6], horizontal_spacing=0.12)
    figure.add_bar(x=list(groups), y=list(map(len, groups.values())), marker_color=LEVEL[3], name="", row=1, col=1)
    for count, barriers in groups.items():
        if known := [barrier for barrier in barriers if barrier > 0]:
            style = {"boxpoints": "all", "pointpos": 0, "jitter": 0.6, "marker": {"color": LEVEL[3], "size": 4}}
            figure.add_box(x=[count] * len(known), y=known, name="", line_width=1, **style, row=1, col=2)
    figure.update_xaxes(title="Number of states", dtick=1)
    figure.update_yaxes(title="Models", col=1)
    figure.update_yaxes(title="Lowest barrier", type="log", exponentformat="power", showgrid=True, col=2)
    caption = "Right: one dot for each fully solved model. Each has its own scale of expression."
    return finish(figure, "States in each model", caption, 400, showlegend=False)


def _curve(x: Sequence[float], y: Any) -> dict[str, Any]:
    """A line with gaps. A value between two gaps would not show, so it gets a marker."""
    y = np.array(y, float)
    known = np.pad(np.isfinite(y), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    return {"x": x, "y": y, "mode": "lines+markers", "marker": {"size": 7 * alone, "opacity": 1, "line_width": 0}}


def _label(figure: go.Figure, sweep: Sweep, along: str, titles: list[str]) -> None:
    axis = parameter_axis(sweep, along)
    for panel, title in enumerate(titles, 1):
        figure.update_xaxes(axis | ({} if panel == len(titles) else {"title": None}), row=panel)
        figure.update_yaxes(title=title, row=panel, col=1)
