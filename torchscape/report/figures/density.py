"""The potential beside the measured density of each process: Fig. 1 of Tang et al., for any model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import plotly.graph_objects as go
from numpy.typing import ArrayLike

from torchscape.common.arguments import as_eps, takes
from torchscape.model.figure_options import FigureOptions
from torchscape.potential.result import Landscape
from torchscape.report.densities import Density, densities
from torchscape.report.figures.overlays import point_traces
from torchscape.report.figures.terrain import framed, map_axes, map_or_silence, map_trace
from torchscape.report.markup import number, percent
from torchscape.report.measured import measured, picture_levels
from torchscape.report.plane import Plane
from torchscape.report.potential_map import PotentialMap
from torchscape.report.style import INK, Unavailable, finish, marks_incomplete, panel_grid, print_size, process_name
from torchscape.report.surface import Surface
from torchscape.sampling.answers import one_process
from torchscape.sampling.integrator import ITO
from torchscape.sampling.results import Measurement

_PHI = "φ, from least action"
_MARKS = ({"color": "#4a6f96", "symbol": "circle"}, {"color": "#a98a5b", "symbol": "diamond-open"})


@marks_incomplete
@takes(FigureOptions)
def marginal_density(
    land: Landscape,
    axes: Sequence[str] | None = None,
    eps: ArrayLike | None = None,
    measurements: Sequence[Measurement] | None = None,
    **options: Unpack[FigureOptions],
) -> go.Figure:
    """The map of `contours` over `axes`, beside -eps ln(density) of each process at up to three of `eps`.

    The densities are the steady samples of `measurements`: by default those of the folder, or else new ones.

    >>> figure = figures.marginal_density(land, measurements=[measured])
    """
    plane, grid = map_or_silence(land := land.styled(axes, **options), curve=True)
    levels = land.eps if eps is None else as_eps(eps)
    measurements = measured(land, picture_levels(land, levels), ITO) if measurements is None else measurements
    if not (found := densities(plane, grid, measurements, levels)):
        raise Unavailable("No density is drawn, because no steady state was measured. `torchscape measure` adds one.")
    figure, height = (_curves if len(plane.rows) == 1 else _maps)(plane, grid, found)
    names = {each.process for each in found}
    caption = (
        "Beside φ, on the same scale, is −ε ln(density) of the measured steady state, from walkers alone. It is "
        "smoothed, and blank where walkers are too few. "
    )
    if plane.whole and ("A-type" in names or one_process(land)):
        caption += (
            "A-type walkers should give φ at any noise" + ", and Itô walkers only as ε falls" * (len(names) > 1) + "."
        )
    else:
        caption += "It tends to φ only as ε falls."
    if (missed := max(each.outside for each in found)) >= 0.01:
        caption += f" Up to {percent(missed)} of the walkers lie outside the picture."
    refusals = [each.curl for each in measurements if each.curl and each.process == "Ito"]
    if refusals and not one_process(land):
        caption += f" A-type is {'partly ' * ('A-type' in names)}left out. {refusals[0]}"
    title = "The landscape and the measured density"
    size = print_size(land.figure_options, height, math.inf)
    return finish(figure, title, caption, **size, showlegend=len(plane.rows) == 1, margin={"t": 76})


def density_map(plane: Plane, grid: PotentialMap, density: Density) -> go.Figure:
    """One density alone, in the colours of the map."""
    drawn = replace(Surface.of(plane, grid), across=density.across, upward=density.upward, value=density.value)
    title = f"Measured density: {process_name(density.process)}, ε = {number(density.eps)}"
    trace = map_trace(plane, drawn).update(colorbar_title_text="−ε ln(density)")
    return framed(plane, grid.limits, [trace], title, "").update_layout(showlegend=False)


def _maps(plane: Plane, grid: PotentialMap, found: list[Density]) -> tuple[go.Figure, int]:
    """A row for each noise strength where there are several processes, and otherwise two panels to a row."""
    names, known = sorted({each.process for each in found}), {(each.eps, each.process): each for each in found}
    panels: list[Density | PotentialMap | None] = [grid, *found]
    if len(names) > 1:
        levels = sorted({each.eps for each in found})
        panels = [known.get((eps, name)) if name else grid for eps in levels for name in ("", *names)]
    titles = [
        f"{process_name(p.process)}, ε = {number(p.eps)}" if isinstance(p, Density) else _PHI if p else " "
        for p in panels
    ]
    columns, drawn = len(names) + 1, Surface.of(plane, grid)
    coarse = replace(drawn, across=drawn.across[::2], upward=drawn.upward[::2], value=drawn.value[::2, ::2])
    heights = (110, 250 if columns > 2 else 290, 62)
    figure, cells, height = panel_grid(titles, columns, heights, horizontal_spacing=0.03)
    frame = map_axes(plane, grid.limits, 2)
    for place, (panel, cell) in enumerate(zip(panels, cells, strict=True)):
        if panel:
            own = (
                coarse if panel is grid else replace(drawn, across=panel.across, upward=panel.upward, value=panel.value)
            )
            traces = [map_trace(plane, own, showscale=not place), *point_traces(plane, grid.limits)]
            traces[0].name = "φ" if panel is grid else "−ε ln(density)"
            figure.add_traces(traces, rows=cell["row"], cols=cell["col"])
            figure.update_xaxes(frame["xaxis"] | ({} if place + columns >= len(panels) else {"title": None}), **cell)
            figure.update_yaxes(
                frame["yaxis"] | ({} if cell["col"] == 1 else {"title": None, "showticklabels": False}), **cell
            )
    return figure.update_traces(marker_size=7, selector={"type": "scatter"}), height


def _curves(plane: Plane, grid: PotentialMap, found: list[Density]) -> tuple[go.Figure, int]:
    levels, names = sorted({each.eps for each in found}), sorted({each.process for each in found})
    titles, top = [f"ε = {number(eps)}" for eps in levels], grid.ceiling(plane.land)
    figure, cells, height = panel_grid(titles, len(levels), (110, 270, 0), shared_yaxes=True, horizontal_spacing=0.04)
    for eps, cell in zip(levels, cells, strict=True):
        line = {"mode": "lines", "line": {"color": INK, "width": 1.2}, "name": _PHI, "legendgroup": _PHI}
        figure.add_scatter(x=grid.across, y=grid.value[:, 0], showlegend=eps == levels[0], **line, **cell)
        for each in (each for each in found if each.eps == eps):
            name = "A-type and Itô" if one_process(plane.land) else process_name(each.process)
            marker = _MARKS[names.index(each.process) % 2] | {"size": 5}
            key = {"name": name, "legendgroup": name, "showlegend": eps == levels[0]}
            figure.add_scatter(x=each.across, y=each.value[:, 0], mode="markers", marker=marker, **key, **cell)
    figure.update_xaxes(map_axes(plane, grid.limits)["xaxis"]).update_yaxes(range=[-0.05 * top, top])
    return figure.update_yaxes(title="φ, and −ε ln(density)", col=1), height
