"""The steady flux of probability, over the landscape."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import plotly.graph_objects as go

from torchscape.common.arguments import takes
from torchscape.model.figure_options import FigureOptions
from torchscape.potential.result import Landscape
from torchscape.report.figures.overlays import DECORATION, arrow_traces
from torchscape.report.figures.terrain import framed, laid_on, map_or_silence, map_trace, scene
from torchscape.report.markup import number
from torchscape.report.measured import flux_at, sampled_levels
from torchscape.report.plane import Plane
from torchscape.report.style import Unavailable, marks_incomplete, process_name
from torchscape.report.surface import Surface
from torchscape.report.tables.flux import production
from torchscape.sampling.flux import FluxField
from torchscape.sampling.results import Measurement

_CELLS, _DECADES, _COLOUR = 30, 3, "#e8590c"
_SUITED = 3  # the cut-off over the noise strength at which walkers fill the picture best


@marks_incomplete
@takes(FigureOptions)
def steady_flux(
    land: Landscape,
    axes: Sequence[str] | None = None,
    eps: float | None = None,
    measurements: Sequence[Measurement] | None = None,
    *,
    surface: bool = False,
    **options: Unpack[FigureOptions],
) -> go.Figure:
    """The measured flux of probability as arrows, over the map of `contours` on these `axes`, or over its `surface`.

    The flux is that of the steady sample of `measurements` at `eps`: by default those of the folder, or else a new one,
    at the noise strength that fills the picture best.

    >>> figure = figures.steady_flux(land, measurements=[measured], surface=True)
    """
    plane, grid = map_or_silence(land := land.styled(axes, **options))
    drawn = Surface.of(plane, grid)
    if eps is None:
        levels = sampled_levels(land, measurements) or land.eps
        eps = min(levels, key=lambda level: abs(math.log(_SUITED * level / drawn.top)))
    try:
        flux = flux_at(land, eps, measurements)
    except Unavailable as reason:
        raise Unavailable(str(reason), silent=True) from None
    field = flux.field(plane.rows, eps, grid.limits, _CELLS, plane.log or (False, False))
    rate = production(flux, 0)
    said = f" The entropy production rate is {rate}." if flux.entropy_production.isfinite().all() else ""
    where = f"{process_name(flux.process)}, ε = {number(eps)}"
    if not field.resolved.any():
        raise Unavailable(f"No steady flux stands out from its error in this view ({where}).{said}")
    tails, tips = _arrows(plane, field)
    caption = (
        "Arrows give the net flow of probability in the steady state, measured from walkers. They are drawn only where "
        f"it exceeds three standard errors, and their length grows with its logarithm, over {_DECADES} decades."
        + " The flow is summed over the directions that the axes hide." * (not plane.whole)
        + said
    )
    u, title = plane.uneven((tails + tips) / 2), f"The steady flux ({where})"
    values = np.concatenate([field.value[field.resolved], field.error[field.resolved]], 1)
    numbers: dict[str, Any] = {"x": u[:, 0], "y": u[:, 1], "customdata": values, "name": "flux", "showlegend": False}
    numbers |= {"meta": {"columns": ["flux_x", "flux_y", "flux_x_error", "flux_y_error"]}, "mode": "markers"}
    numbers |= {"marker": {"size": 0.1, "color": _COLOUR}}
    if surface:
        line = {"color": _COLOUR, "width": 3}
        arrows = laid_on(drawn, plane.uneven(_barbed(tails, tips, field, plane)), line=line, meta=DECORATION)
        return scene(plane, drawn, [arrows, go.Scatter3d(z=drawn.under(u), **numbers)], title, caption)
    pairs = list(plane.uneven(np.stack([tails, tips], 1)))
    hover = "flux (%{customdata[0]:.2g}, %{customdata[1]:.2g})<extra></extra>"
    traces = [*arrow_traces(pairs, pairs, "steady flux", _COLOUR, 1.3), go.Scatter(hovertemplate=hover, **numbers)]
    return framed(plane, grid.limits, [map_trace(plane, drawn), *traces], title, caption)


def _places(plane: Plane, field: FluxField) -> tuple[np.ndarray, np.ndarray]:
    """(I, J, 2) as the picture spaces them, and the size of a cell."""
    places = plane.even(np.stack(np.meshgrid(*field.places, indexing="ij"), -1))
    return places, places[1, 1] - places[0, 0]


def _arrows(plane: Plane, field: FluxField) -> tuple[np.ndarray, np.ndarray]:
    """Their tails and tips. The strength of one is the probability that passes through its cell."""
    places, cell = _places(plane, field)
    stretch = np.where(plane.logs, np.log(10) * plane.uneven(places), 1) * cell
    through = (field.value * stretch[..., ::-1])[field.resolved]
    strength = np.linalg.norm(through, axis=1, keepdims=True)
    length = np.interp(np.log10(strength / strength.max()), [-_DECADES, 0], [0.35, 1.0])
    half = length * through / strength * cell / 2
    return places[field.resolved] - half, places[field.resolved] + half


def _barbed(tails: np.ndarray, tips: np.ndarray, field: FluxField, plane: Plane) -> np.ndarray:
    """Arrows as one broken line, since a scene has no arrowheads."""
    cell = _places(plane, field)[1]
    back = 0.35 * (tails - tips) / cell
    side = 0.5 * back[:, ::-1] * [-1, 1]
    strokes = [tails, tips, tips + (back + side) * cell, tips, tips + (back - side) * cell, np.nan * tips]
    return np.stack(strokes, 1).reshape(-1, 2)
