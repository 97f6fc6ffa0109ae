"""The explorer: sliders for the parameters and the noise, over the landscape and a table of its states."""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import ipywidgets as widgets
import numpy as np
import plotly.graph_objects as go
from contourpy import contour_generator
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from torchscape.common.arguments import as_eps, takes
from torchscape.common.text import at
from torchscape.errors import InputError
from torchscape.model.figure_options import FigureOptions
from torchscape.model.model import Model
from torchscape.model.request import as_range
from torchscape.potential.build import landscape
from torchscape.potential.result import Landscape
from torchscape.potential.sets import landscapes
from torchscape.potential.weights import with_named_parameters
from torchscape.report.explorer.plot import Plot
from torchscape.report.explorer.sketch import can_sketch, sketch
from torchscape.report.figures.terrain import contours, map_figure
from torchscape.report.markup import Html, box, paragraph
from torchscape.report.plane import Plane, choose_plane, landmarks, window
from torchscape.report.potential_map import SECONDS, potential_map
from torchscape.report.routes import widths
from torchscape.report.style import COLOURS, Unavailable, array, check_options
from torchscape.report.tables.landscape import states_at_noise
from torchscape.sampling.answers import answers
from torchscape.sweeps.family import named_parameters

_MOST_SLIDERS, _STEPS, _FOLD = 8, 40, 2
_AHEAD, _REST = 3.0, 0.4  # seconds: spent at first on solving ahead, and of quiet before the rest is done
_MOST_KEPT, _PIXELS, _MAP_SECONDS = 1000, 97, 1.0
_SPREAD = 3  # times eps: where exp(-phi / eps) has fallen to 5%
_SKETCH = "The states, barriers and paths are solved in full. The shading between them is a quick sketch."


class Explorer(widgets.VBox):
    """What `explore` returns. Setting the `value` of a slider redraws it, as a hand would."""

    landscape: Landscape  #: at the values that the sliders have now
    sliders: dict[str, Any]  #: by the name of the parameter
    eps: Any  #: the slider of the noise
    figure: go.Figure  #: as it is shown now

    def __init__(self, land: Landscape, stops: dict[str, np.ndarray], eps: float) -> None:
        assert land.model
        self._first, self._model, self._stops = land, land.model, stops
        self._solved: dict[tuple[float, ...], Landscape] = {}
        self._places, self._frame = list[np.ndarray](), dict[str, Any]()
        self._waiting: asyncio.TimerHandle | None = None
        self._quick = can_sketch(choose_plane(land))
        self.sliders = {name: self._slider(name, self._model.parameters[name], own) for name, own in stops.items()}
        self.eps = self._slider("noise ε", eps, np.geomspace(eps / 30, eps * 30, 61))
        self._plot, self._table = Plot(), widgets.HTML()
        self._exact = widgets.Button(description="Solve the map in full", layout={"width": "auto"})
        self._exact.on_click(lambda button: self._draw(exact=True))
        controls = widgets.Box([*self.sliders.values(), self.eps, self._exact], layout={"flex_flow": "row wrap"})
        super().__init__([controls, self._plot, self._table])
        self._solved[self._values()] = land
        began = time.perf_counter()
        for name in stops:
            if time.perf_counter() - began < _AHEAD:
                self._solve_ahead(name)
        self._moved(None)
        for name, slider in self.sliders.items():
            slider.observe(lambda change, name=name: self._moved(name), "value")
        self.eps.observe(lambda change: self._noise_moved(), "value")

    def __repr__(self) -> str:
        return f"Explorer({self._model.name!r}, sliders for {', '.join([*self.sliders, 'eps'])})"

    def _slider(self, name: str, value: float, stops: np.ndarray) -> Any:
        common = {"value": value, "description": name, "tooltip": name, "readout_format": ".4g"}
        common |= {"continuous_update": self._quick, "style": {"description_width": "7em"}, "layout": {"width": "24em"}}
        kind, ends = (widgets.FloatLogSlider, np.log10(stops)) if stops[0] > 0 else (widgets.FloatSlider, stops)
        return kind(min=ends[0], max=ends[-1], step=ends[1] - ends[0], **common)

    def _values(self) -> tuple[float, ...]:
        """A browser rounds the stops of a slider, so a value that is next to one counts as that."""
        values = []
        for stops, slider in zip(self._stops.values(), self.sliders.values(), strict=True):
            nearest = float(stops[np.abs(stops - slider.value).argmin()])
            values.append(nearest if math.isclose(nearest, slider.value, rel_tol=1e-6, abs_tol=1e-12) else slider.value)
        return tuple(values)

    def _solve_ahead(self, name: str) -> None:
        """All the stops of one slider, which as a batch cost about as much as three alone."""
        now = dict(zip(self.sliders, self._values(), strict=True))
        sets = [now | {name: stop} for stop in self._stops[name].tolist()]
        if self._quick and self._model.equations and (due := [s for s in sets if (*s.values(),) not in self._solved]):
            for values, land in zip(due, landscapes(self._model, due, device="cpu"), strict=True):
                if land.complete:  # any other is solved again alone, which may do better and says why not
                    self._solved[*values.values()] = land

    def _moved(self, name: str | None) -> None:
        key = self._values()
        try:
            if key not in self._solved:
                model = self._model.with_parameters(dict(zip(self.sliders, key, strict=True)))
                self._solved[key] = landscape(model, near=self.landscape if name else None, device="cpu")
        except InputError as error:
            self._table.value = box("problem", "The picture is of earlier values.", [str(error)])._repr_html_()
            return
        self.landscape = self._solved[key].styled(**self._first.figure_options)
        for old in [*self._solved][:-_MOST_KEPT]:
            del self._solved[old]
        self._draw()
        if self._waiting:
            self._waiting.cancel()
        with contextlib.suppress(RuntimeError):  # outside a notebook, no loop runs
            self._waiting = asyncio.get_running_loop().call_later(_REST, partial(self._rested, name))

    def _rested(self, name: str | None) -> None:
        """What would slow the answer to a slider waits until that rests."""
        self._tabulate(formulas=True)
        if name:
            self._solve_ahead(name)

    def _noise_moved(self) -> None:
        self._outline()
        self._tabulate(formulas=True)

    def _dressed(self) -> Landscape:
        """With the colours and the frame of the pictures before it, so that only what changes moves."""
        land = self.landscape
        if land.states and "state_colours" not in land.figure_options:
            x = array(land.positions) / widths(self._first)
            rows, slots = linear_sum_assignment(cdist(x, np.reshape(self._places, (-1, x.shape[1]))))
            slot_of = dict(zip(rows.tolist(), slots.tolist(), strict=True))
            for row, place in enumerate(x):
                slot = slot_of.setdefault(row, len(self._places))
                self._places[slot : slot + 1] = [place]
            land = land.styled(state_colours=[COLOURS[slot_of[row] % len(COLOURS)] for row in range(len(x))])
        plane = choose_plane(self._first)
        if not plane.plain:
            return land
        own: dict[str, Any] = {
            f"{axis}scale": "log" if log else "linear" for axis, log in zip("xy", plane.logs, strict=False)
        }
        plane = Plane(plane.rows, land, plane.log)
        for axis, ends, u in zip("xy", window(plane), plane.project(landmarks(land)).T, strict=False):
            low, high = self._frame.setdefault(f"{axis}range", ends)
            if not ((low <= u) & (u <= high - 0.03 * (high - low))).all():
                self._frame[f"{axis}range"] = min(low, ends[0]), max(high, ends[1])
        own["axes"] = plane.titles
        return land.styled(**own | self._frame | land.figure_options)

    def _draw(self, *, exact: bool = False) -> None:
        self._shown = land = self._dressed()
        plane = choose_plane(land)
        self._sketched = not exact and can_sketch(plane)
        try:
            plane, self._grid = (
                (plane, sketch(plane))
                if self._sketched
                else potential_map(land, seconds=SECONDS if exact else _MAP_SECONDS)
            )
            new = map_figure(plane, self._grid, _PIXELS if self._sketched else None)
        except Unavailable:
            self._grid, new = None, contours(land) if land.variables[1:] else go.Figure()  # type: ignore[assignment]
        ring = {
            "line": {"color": "#e8590c", "width": 1.5, "dash": "dash"},
            "name": f"φ = {_SPREAD} ε",
            "hoverinfo": "skip",
        }
        self.figure = new.add_scatter(mode="lines", **ring)
        self.figure.layout.title.text = "Incomplete results" * (not land.complete)
        self._outline()
        self._exact.disabled = exact
        self._tabulate(formulas=False)

    def _ring(self) -> dict[str, Any]:
        """The contour within which most cells sit, at weak noise."""
        grid, level = self._grid, _SPREAD * self.eps.value
        if grid is None or len(grid.upward) == 1:
            return {"x": [] if grid is None else grid.across[[0, -1]], "y": [level] * 2}
        lines: Any = contour_generator(grid.across, grid.upward, np.sqrt(grid.value.T)).lines(math.sqrt(level))
        x, y = np.concatenate([np.empty((0, 2)), *(np.vstack([line, [np.nan] * 2]) for line in lines)]).T
        return {"x": x, "y": y}

    def _outline(self) -> None:
        self.figure.data[-1].update(self._ring())
        self._plot.figure = self.figure.to_json(validate=False)

    def _tabulate(self, *, formulas: bool) -> None:
        land, eps = self._shown, self.eps.value
        found = answers(land, eps=eps, quick=True) if formulas and len(land.states) > 1 else None
        words = f"{_SKETCH * self._sketched} At weak noise, most cells sit within the dashed line."
        content = box("problem", "Incomplete", land.problems) + states_at_noise(land, eps, found)
        style = Html(
            "<style>.torchscape td, .torchscape th {{ padding: 0 0.7em; text-align: right; line-height: 1.5; }}</style>"
        ).format()
        self._table.value = (style + content + paragraph(words.strip(), "caption"))._repr_html_()


@takes(FigureOptions)
def explore(
    model: Model | Landscape,
    vary: Mapping[str, Sequence[float] | None] | Sequence[str] | None = None,
    *,
    eps: float | None = None,
    axes: Sequence[str] | None = None,
    **options: Unpack[FigureOptions],
) -> Explorer:
    """Sliders for a notebook, which redraw the landscape, its states and their ways out.

    Args:
        model: A model, or a landscape to start from.
        vary: The names of the parameters, or (low, high) by name. By default the eight that move the barriers most run
            from half to twice their values.
        eps: Where the slider of the noise starts; by default at the lowest of the landscape's own.
        axes: The variables to draw over.

    >>> explorer = ts.explore(ts.load("toggle"), {"a": (1, 9)})
    >>> explorer.sliders["a"].value = 2
    >>> len(explorer.landscape.states)
    1
    """
    given = model.model if isinstance(model, Landscape) else model
    if not isinstance(given, Model):
        raise InputError(f"explore needs a Model with equations, not {type(model).__name__}. Use torchscape.load.")
    with contextlib.suppress(*[InputError] * (vary is None)):  # one without parameters still has the noise
        given = with_named_parameters(given, "explore")
    asked = {} if vary is None else named_parameters(given, list(vary) if isinstance(vary, Mapping) else vary)
    ranges = {name: vary[pattern] if isinstance(vary, Mapping) else None for name, pattern in asked.items()}
    stops = {name: _stops(name, given.parameters[name], span) for name, span in ranges.items()}
    given = given.with_parameters({name: np.clip(given.parameters[name], *own[[0, -1]]) for name, own in stops.items()})
    land = landscape(given, device="cpu").styled(**model.figure_options if isinstance(model, Landscape) else {})
    check_options((land := land.styled(axes, **options)).figure_options)
    if vary is None and land.model:
        # An initial value changes nothing, unless it sets a conserved total.
        idle = land.species if len(land.species) == len(land.variables) else ()
        names = list(land.model.parameters)
        if len(names) > _MOST_SLIDERS and land.barriers:
            names = [name for name, _ in land.sensitivities().ranking()]
        names = [name for name in names if name not in idle][:_MOST_SLIDERS]
        stops = {name: _stops(name, land.model.parameters[name], None) for name in names}
    return Explorer(land, stops, min(land.eps) if eps is None else as_eps(eps)[0])


def _stops(name: str, value: float, span: Sequence[float] | None) -> np.ndarray:
    with at(f"the range of {name}"):
        low, high = as_range(span if span is not None else sorted((value / _FOLD, value * _FOLD)) if value else (-1, 1))
    if span is None and value < 0:
        low, high = 1.5 * value, 0.5 * value  # so that the value is a stop
    stops = (np.geomspace if low > 0 else np.linspace)(low, high, _STEPS + 1)
    return np.where(np.isclose(stops, value, rtol=1e-9, atol=0), value, stops)
