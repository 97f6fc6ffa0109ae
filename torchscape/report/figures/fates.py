"""Fates: the shares over time, the likeliest paths, the landscape as it changes, and the map of pulses."""

from collections.abc import Sequence

import numpy as np
import plotly.graph_objects as go
import torch

from torchscape.common.arguments import quiet
from torchscape.driven.predict import landscapes_at
from torchscape.driven.result import Fates
from torchscape.potential.projection.solve import project_grid
from torchscape.potential.result import Landscape
from torchscape.report.contour_levels import Levels
from torchscape.report.figures.terrain import contour_trace
from torchscape.report.markup import number
from torchscape.report.plane import Plane, choose_plane, landmarks
from torchscape.report.potential_map import NO_CODE, TOLERANCE
from torchscape.report.routes import summits
from torchscape.report.style import (
    DEPTH,
    GREY,
    INK,
    PHI,
    Look,
    Unavailable,
    array,
    colour_bar,
    depth_colours,
    finish,
    literal,
    marks_incomplete,
    panel_grid,
    show_first,
    slider,
    state_looks,
)

_MOST_PANELS, _MOST_MAPS = 4, 6
_FRAMES, _SECONDS_FOR_A_FRAME = 11, 1.5


def _looks(fates: Fates) -> list[Look]:
    looks = state_looks(fates.landscape)
    return [looks[state.id] for state in fates.landscape.states]


@marks_incomplete
def fate_shares(fates: Fates) -> go.Figure:
    """The schedule, and below it the share of the walkers in each final basin over time.

    >>> figure = figures.fate_shares(fates)
    """
    names, levels = [name for name in fates.signals if name != fates.clock][:_MOST_PANELS], fates.eps[:_MOST_MAPS]
    titles = [*(literal(name) for name in names), *(f"ε = {number(eps)}" for eps in levels)]
    heights = [1] * len(names) + [2] * len(levels)
    figure, places, height = panel_grid(titles, 1, (130, 170, 44), shared_xaxes=True, row_heights=heights)
    for name, place in zip(names, places, strict=False):
        course = {"x": array(fates.signal_times), "y": array(fates.signals[name]), "name": literal(name)}
        figure.add_scatter(**course, line={"color": INK, "width": 2}, showlegend=False, **place)
    for e, place in enumerate(places[len(names) :]):
        for a, look in enumerate(_looks(fates)):
            style = {"line": look.line, "name": look.text, "legendgroup": str(a), "showlegend": not e}
            figure.add_scatter(x=array(fates.times), y=array(fates.shares[e, :, a]), mode="lines", **style, **place)
        figure.update_yaxes(title="Share", range=[-0.03, 1.03], **place)
    figure.update_xaxes(title="Time", **places[-1])
    caption = (
        "Each walker counts for the basin, of the landscape at the end, that holds it at that time. These are plain "
        f"walkers, with standard errors of up to {number(float(fates.shares_error.nan_to_num(0).max()), 1)}, so a rare "
        "fate does not show."
    )
    return finish(figure, "Shares over time", caption, height)


@marks_incomplete
def fate_paths(fates: Fates) -> go.Figure:
    """The likeliest path to each fate among some walkers, in the variables that differ most, and the action spent.

    >>> figure = figures.fate_paths(fates)
    """
    drawn = [(look, path) for look, path in zip(_looks(fates), fates.paths, strict=True) if path]
    e = int(np.argmin(fates.eps))
    walkers = array(fates.trajectories[e])
    extent = np.ptp(np.concatenate([walkers[:1, 0], *(array(path.x) for _, path in drawn)]), axis=0)
    shown = sorted(np.argsort(-extent, kind="stable")[:_MOST_PANELS])
    figure, places, height = panel_grid([""] * (len(shown) + 1), 1, (130, 150, 24), shared_xaxes=True)
    t = np.tile(np.append(array(fates.times), np.nan), len(walkers))
    for i, place in zip(shown, places, strict=False):
        y = np.pad(walkers[..., i], ((0, 0), (0, 1)), constant_values=np.nan).ravel()
        style = {"line": {"color": GREY, "width": 0.6}, "opacity": 0.4, "hoverinfo": "skip", "legendgroup": "walkers"}
        figure.add_scatter(x=t, y=y, name="walkers", showlegend=bool(i == shown[0]), **style, **place)
        figure.update_yaxes(title=literal(fates.variables[i], 20), **place)
    for a, (look, path) in enumerate(drawn):
        times, stride = array(path.t), len(path.t) // 1500 + 1
        for y, place in zip([*array(path.x).T[shown], array(path.action)], places, strict=True):
            style = {"name": f"to {look.text}", "legendgroup": str(a), "showlegend": place is places[0]}
            figure.add_scatter(x=times[::stride], y=y[::stride], mode="lines", line=look.line, **style, **place)
            mark = {"x": [path.moment], "y": [np.interp(path.moment, times, y)], "marker": look.marker(11)}
            figure.add_scatter(**mark, mode="markers", **style | {"showlegend": False}, **place)
    figure.update_yaxes(title="Action spent", **places[-1]).update_xaxes(title="Time", **places[-1])
    caption = (
        "At weak noise, the cheapest way to a fate only just reaches its basin, and may end on the edge. A dot marks "
        f"where half of the action is spent. The walkers are at ε = {number(fates.eps[e])}."
    )
    return finish(figure, "The likeliest path to each fate", caption, height)


@marks_incomplete
def landscape_in_time(fates: Fates, axes: Sequence[str] | None = None) -> go.Figure:
    """The landscape frozen at each of several times, with the walkers and the paths then. `axes` name two variables.

    >>> figure = figures.landscape_in_time(fates)
    """
    if fates.landscape.model is None:
        raise Unavailable(f"The landscape at other times is missing: {NO_CODE.partition(',')[0]}.")
    rows = np.linspace(0, len(fates.times) - 1, _FRAMES).round().astype(int)
    times, plane, e = array(fates.times)[rows], choose_plane(fates.landscape, axes), int(np.argmin(fates.eps))
    plane = Plane(plane.rows, plane.land)  # the states at the end do not say what scale suits the other times
    lands, columns = landscapes_at(fates, times.tolist()), list(map(fates.variables.index, fates.landscape.variables))
    walkers = plane.project(array(fates.trajectories[e])[:, rows][..., columns])
    paths = [
        (look, plane.project(np.stack([np.interp(times, array(path.t), x) for x in array(path.x).T[columns]], 1)))
        for look, path in zip(_looks(fates), fates.paths, strict=True)
        if path
    ]
    seen = np.concatenate([*walkers, *(u for _, u in paths), *(plane.project(landmarks(land)) for land in lands)])
    low, high = np.nanmin(seen, 0), np.nanmax(seen, 0)
    margin = 0.15 * (high - low) + 1e-9
    ticks = [np.linspace(*ends, 129 if len(low) == 1 else 33) for ends in zip(low - margin, high + margin, strict=True)]
    maps = {key: _potential(land, plane, ticks) for key, land in {id(land): land for land in lands}.items()}
    known = np.concatenate([value[np.isfinite(value)] for _, value in maps.values()])
    tops = [height for land in lands for height, _ in summits(land)]
    top = max(1.4 * max(tops, default=0), np.quantile(known, 0.3) if len(known) else 0) or 1
    top = plane.land.figure_options.get("cutoff") or Levels.rounded(top)
    figure, ends = go.Figure(), []
    for k, land in enumerate(lands):
        grid, value = maps[id(land)]
        if len(grid) == 1:
            figure.add_scatter(x=grid[0], y=value, line={"color": DEPTH[1], "width": 2.5}, name="φ", showlegend=False)
        else:
            colours = depth_colours(plane.land.figure_options)
            figure.add_trace(contour_trace(grid[0], grid[1], value, Levels.even(top), colorscale=colours))
        dots = [("walkers", walkers[:, k], {"color": INK, "size": 6, "line": {"color": "white", "width": 1}})]
        for name, u, marker in dots + [(f"to {look.text}", u[k : k + 1], look.marker()) for look, u in paths]:
            y = u[:, 1] if len(grid) > 1 else np.interp(u[:, 0], grid[0], np.fmin(value, top))
            figure.add_scatter(x=u[:, 0], y=y, mode="markers", marker=marker, name=name, cliponaxis=False)
        ends.append(len(figure.data))
    steps = [(number(time), [{"visible": mask}]) for time, mask in zip(times, show_first(figure, ends), strict=True)]
    spans = [{"title": literal(name), "range": [t[0], t[-1]]} for name, t in zip(plane.titles, ticks, strict=True)]
    caption = (
        "The potential that the model would have if it stayed as it is at that time, from zero at its lowest state. It "
        "is blank where no path converged. Under a fast signal, walkers lag behind it."
    )
    layout = {"xaxis": spans[0], "yaxis": spans[1] if spans[1:] else {"title": PHI, "range": [-0.04 * top, top]}}
    legend = {"orientation": "h", "y": 1.01, "yanchor": "bottom", "x": 1, "xanchor": "right"}
    return finish(
        figure, "The landscape over time", caption, 560, sliders=[slider(steps, prefix="t = ")], legend=legend, **layout
    )


def _potential(land: Landscape, plane: Plane, ticks: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    if not land.states:
        return ticks, np.full([len(each) for each in ticks], np.nan)
    rows, *axes = (torch.from_numpy(each).to(land.device) for each in (plane.rows, *ticks))
    stride, found = project_grid(land, rows, axes, TOLERANCE, _SECONDS_FOR_A_FRAME, quiet)
    return [each[::stride] for each in ticks], np.where(array(found.converged), array(found.value), np.nan)


@marks_incomplete
def fate_map(fates: Fates) -> go.Figure:
    """The chance of each fate over the dose and the duration of a pulse.

    >>> figure = figures.fate_map(fates)
    """
    if not (grid := fates.map):
        raise Unavailable("These fates have no map. Give doses and durations.", silent=True)
    by_dose, by_length = np.argsort(grid.doses), np.argsort(grid.durations)
    chance, doses = array(grid.probability)[:, by_dose][:, :, by_length], np.sort(grid.doses)
    likeliest = np.argsort(-chance.max((0, 1, 2)), kind="stable")[:_MOST_MAPS]
    looks, curves = {a: _looks(fates)[a] for a in sorted(likeliest)}, len(grid.durations) == 1
    titles = [""] if curves else [look.dotted for look in looks.values()]
    figure, places, height = panel_grid(titles, min(len(titles), 2 if len(titles) == 4 else 3), (130, 280, 90))
    ends = []
    for level in chance:
        for position, (a, look) in enumerate(looks.items()):
            if curves:
                figure.add_scatter(x=doses, y=level[:, 0, a], mode="lines+markers", line=look.line, name=look.text)
            else:
                cells = {"x": doses, "y": np.sort(grid.durations), "z": level[..., a].T, "name": look.text}
                figure.add_heatmap(**cells, coloraxis="coloraxis", **places[position])
        ends.append(len(figure.data))
    figure.update_xaxes(title=f"Dose of {literal(grid.parameter)}")
    figure.update_yaxes(title="Chance" if curves else "Duration", col=1)
    if fates.pulse:
        figure.add_vline(x=fates.pulse.dose, line={"color": INK, "width": 1, "dash": "dot"})
    steps = [(number(eps), [{"visible": mask}]) for eps, mask in zip(fates.eps, show_first(figure, ends), strict=True)]
    error = number(float(grid.probability_error.max()), 1)
    caption = (
        f"{grid.parameter} holds the dose from time 0{f' to {number(grid.durations[0])}' * curves}, and fates are "
        f"counted at t = {number(fates.time)}. Standard errors are up to {error}."
    )
    scale = {"colorscale": DEPTH[::-1], "cmin": 0, "cmax": 1, "colorbar": colour_bar("Chance")}
    sliders = [slider(steps, prefix="ε = ")] * (len(steps) > 1)
    return finish(figure, "The map of fates", caption, height + 110 * len(sliders), coloraxis=scale, sliders=sliders)
