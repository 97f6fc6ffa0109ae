"""The look that all figures share, and one colour for each state."""

import functools
import html
import inspect
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ParamSpec

import numpy as np
import plotly.graph_objects as go
from plotly.colors import get_colorscale, named_colorscales
from plotly.subplots import make_subplots
from torch import Tensor

from torchscape.common.text import shown
from torchscape.errors import InputError, suggestion
from torchscape.potential.result import Landscape
from torchscape.report.markup import Html, number

INK, GREY, FAINT, ALERT = "#1f2933", "#66727f", "#e4e8ec", "#b3261e"
# Okabe and Ito's colours, then Paul Tol's muted ones: both sets stay distinct in the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255", "#999933", "#44AA99")
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
_SYMBOLS = ("circle", "square", "triangle-up", "pentagon", "triangle-down")
# These scales change steadily in lightness, so they also read in grey.
DEPTH = ["#2b3a5e", "#4a6f96", "#86abbf", "#c6dad8", "#faf7ea"]
LEVEL = ["#f7f5ee", "#c9d6dc", "#86a3bd", "#4d6597", "#27285a"]
CHANGE = ["#8c510a", "#dfc27d", "#f7f7f5", "#80cdc1", "#01665e"]
POINTS = 7 / 12  # to a pixel, in print: text of 12 pixels is set in 7 points
MILLIMETRES = POINTS * 25.4 / 72
FIGURE = "application/vnd.plotly.v1+json"
DRAW_UNTIL = "TORCHSCAPE_DRAW_UNTIL"  # tells the kernel of a report the moment at which the time limit ends its work
EPS, PHI, RATIO = "Noise strength ε", "Potential φ", "Peak ratio exp(−φ/ε)"
_FONT = "system-ui, -apple-system, 'Segoe UI', Helvetica, Arial, sans-serif"
_AXIS = {
    "showline": True,
    "linecolor": GREY,
    "ticks": "outside",
    "ticklen": 4,
    "tickcolor": GREY,
    "showgrid": False,
    "gridcolor": FAINT,
    "zeroline": False,
    "automargin": True,
    "exponentformat": "power",
    "title": {"standoff": 8, "font": {"size": 13}},
}
_TEMPLATE = {
    "layout": {
        "font": {"family": _FONT, "size": 12, "color": INK},
        "title": {"x": 0, "xref": "container", "pad": {"l": 4}, "font": {"size": 15, "weight": 600}},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "colorway": COLOURS,
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "font": {"color": INK}, "align": "left"},
        "margin": {"l": 60, "r": 20, "t": 56, "b": 50},
        "xaxis": _AXIS,
        "yaxis": _AXIS,
        "annotationdefaults": {"showarrow": False},
        "autotypenumbers": "strict",
    }
}


_Arguments = ParamSpec("_Arguments")


class Unavailable(InputError):
    """These results hold nothing for this figure. A report prints the reason in the figure's place, unless `silent`."""

    def __init__(self, reason: str, *, silent: bool = False) -> None:
        super().__init__(reason)
        self.silent = silent


@dataclass(frozen=True)
class Look:
    """How one state appears. After ten states the colours repeat, with another dash and symbol."""

    label: str
    colour: str = GREY
    dash: str = "solid"
    symbol: str = "circle"

    @property
    def text(self) -> str:
        return literal(self.label, 24)

    @property
    def short(self) -> str:
        return literal(self.label, 14)

    @property
    def dotted(self) -> str:
        return f'<span style="color:{self.colour}">●</span> {self.text}'

    @property
    def chip(self) -> Html:
        return Html('<span class="state"><span style="color:{}">●</span>&nbsp;{}</span>').format(
            self.colour, self.label
        )

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "dash": self.dash, "width": 2.5}

    def marker(self, size: float = 13) -> dict[str, Any]:
        return {"color": self.colour, "symbol": self.symbol, "size": size, "line": {"color": "white", "width": 1.5}}


def looks_of(labels: Mapping[str, str]) -> dict[str | None, Look]:
    """The look of each state's id, and of None: the far side of a saddle that leads to no known state."""
    looks: dict[str | None, Look] = {None: Look("unknown")}
    for position, (name, label) in enumerate(labels.items()):
        lap = position // len(COLOURS) % len(_DASHES)
        looks[name] = Look(label, COLOURS[position % len(COLOURS)], _DASHES[lap], _SYMBOLS[lap])
    return looks


def state_looks(land: Landscape) -> dict[str | None, Look]:
    """With the colours that the landscape's options ask for. One for a state that is not there is passed over."""
    looks, asked = (
        looks_of({state.id: state.label for state in land.states}),
        land.figure_options.get("state_colours", {}),
    )
    asked = asked if isinstance(asked, dict) else dict(zip((state.id for state in land.states), asked, strict=False))
    for state in land.states:
        if colour := asked.get(state.label) or asked.get(state.id) or asked.get(state.label.rpartition(" ")[0]):
            looks[state.id] = replace(looks[state.id], colour=as_colour(colour))
    return looks


def as_colour(name: str) -> str:
    from matplotlib.colors import CSS4_COLORS, to_hex  # late, since few ask for colours

    if not re.fullmatch("#([0-9a-f]{3}){1,2}", word := name.strip().lower()) and word not in CSS4_COLORS:
        hint = suggestion(name, [*CSS4_COLORS, *named_colorscales()])
        raise InputError(f"Unknown colour {shown(name)}.{hint} Give a name such as teal, or a code such as #0072B2.")
    return to_hex(word)


def depth_colours(options: Mapping[str, Any]) -> list[Any]:
    """The colour scale of the potential, from low to high."""
    names = options.get("colours", DEPTH)
    if len(names) == 1 and names[0].lower().removesuffix("_r") in named_colorscales():
        return get_colorscale(names[0].lower())
    return names if names is DEPTH else [*map(as_colour, names), *["#ffffff"] * (len(names) == 1)]


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse unknown colours now, and not while drawing."""
    colours = options.get("state_colours", ())
    depth_colours(options)
    for colour in colours.values() if isinstance(colours, dict) else colours:
        as_colour(colour)


def shortened(text: str, longest: int) -> str:
    return text if len(text) <= longest else f"{text[: longest - 7]}…{text[-6:]}"


def literal(text: str, longest: int = 60) -> str:
    """A name as plotly must be given it: it would otherwise read tags, $formulas$ and %{templates}."""
    return html.escape(shortened(text, longest), quote=False).replace("$", "&#36;").replace("%", "&#37;")


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def named_ticks(names: list[str]) -> dict[str, Any]:
    """An axis of positions 0, 1, ... under names. Plotly would read names such as `2` or `2024-01` as values."""
    return {
        "tickmode": "array",
        "tickvals": list(range(len(names))),
        "ticktext": names,
        "ticks": "",
        "showline": False,
        "ticklabelstandoff": 5,
    }


def log_axis(title: str, values: Any) -> dict[str, Any]:
    """A logarithmic axis that spans `values`, with every tick written in full."""
    low, high = math.log10(min(values)), math.log10(max(values))
    span = high - low
    digits = (
        (1,)
        if span > 2.5
        else (1, 2, 5)
        if span > 1
        else (1, 2, 3, 5, 7)
        if span > 0.5
        else (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)
    )
    powers = range(math.floor(low), math.ceil(high) + 1, math.ceil(span / 8) or 1)
    ticks = [float(f"{digit}e{power}") for power in powers for digit in digits]
    named = {"tickvals": ticks, "ticktext": [number(tick) for tick in ticks]} if span > 0.2 else {}
    return {"title": title, "type": "log", "range": [low, high], **named}


def slider(
    steps: list[tuple[str, list]], *, labelled: bool = True, prefix: str = "", active: int = 0
) -> dict[str, Any]:
    """Each step is a label, and the changes to the traces and to the layout."""
    return {
        "steps": [{"label": label, "method": "update", "args": changes} for label, changes in steps],
        "active": active,
        "currentvalue": {"prefix": prefix, "font": {"size": 14, "color": INK}},
        "font": {"color": GREY if labelled else "rgba(0,0,0,0)"},
        "pad": {"t": 54},
        "ticklen": 4,
        "minorticklen": 2,
        "bgcolor": "#cfd6dd",
        "bordercolor": GREY,
    }


def unhidden(line: dict[str, Any], y: np.ndarray, drawn: list[np.ndarray]) -> dict[str, Any]:
    """Dash a curve that would cover an earlier one, so that both show. It is added to `drawn`."""
    hides = sum(np.allclose(y, other, rtol=2e-3, atol=0, equal_nan=True) for other in drawn)
    drawn.append(y)
    return line | ({"dash": f"{10 // hides + 2}px,{22 - 10 // hides}px"} if hides else {})


def round_up(value: float) -> float:
    """The first of 1, 2, 5, 10, ... at any scale that is at least `value`."""
    power = math.floor(math.log10(value))
    return next(step for digit in (1, 2, 5, 10) if (step := float(f"{digit}e{power}")) >= value * (1 - 1e-9))


def process_name(process: str) -> str:
    return process.replace("Ito", "Itô")


def interpretation_name(interpretation: str) -> str:
    return process_name(interpretation.capitalize())


def colour_bar(title: str, **options: Any) -> dict[str, Any]:
    return {"title": {"text": title, "side": "right"}, "thickness": 12, "outlinewidth": 0, **options}


def panel_grid(
    titles: Sequence[str], columns: int, heights: tuple[int, int, int], **options: Any
) -> tuple[go.Figure, list[dict[str, Any]], int]:
    """A figure with a panel for each title, the `row` and `col` of each, and its height.

    `heights` are the pixels of the margins, of a row, and between two rows.
    """
    rows = math.ceil(len(titles) / columns)
    height = heights[0] + heights[1] * rows
    figure = make_subplots(rows, columns, subplot_titles=titles, vertical_spacing=heights[2] / height, **options)
    return figure, [{"row": k // columns + 1, "col": k % columns + 1} for k in range(len(titles))], height


def show_first(figure: go.Figure, ends: Sequence[int]) -> list[list[bool]]:
    """Of runs of traces that end at these counts, show the first. Returns what is visible when each one is shown."""
    masks = [[begin <= k < end for k in range(ends[-1])] for begin, end in itertools.pairwise([0, *ends])]
    for trace, visible in zip(figure.data, masks[0], strict=True):
        trace.visible = visible
    return masks


def finish(figure: go.Figure, title: str, caption: str, height: int = 420, **layout: Any) -> go.Figure:
    """Give a figure the common look. The caption is plain text, and travels in `layout.meta`."""
    figure.update_annotations(font_size=13, selector={"font_size": 16})  # plotly's size for the titles of panels
    figure.layout.template = _TEMPLATE  # an update would merge it into plotly's own, which is slow
    return figure.update_layout(title=title, height=height, meta={"caption": caption}, **layout)


def print_size(options: Mapping[str, Any], height: int, aspect: float = 0.95) -> dict[str, Any]:
    """The `height` in pixels, and a `width` if one is asked for. A narrow figure is at most `aspect` times as tall."""
    size = {name: round(options[name] / MILLIMETRES) for name in ("width", "height") if name in options}
    return {"height": round(min(height, aspect * size.get("width", math.inf)))} | size


def marks_incomplete(draw: Callable[_Arguments, go.Figure]) -> Callable[_Arguments, go.Figure]:
    """Put the warning in the figure itself, so that it stays with it when the figure is saved or copied."""

    @functools.wraps(draw)
    def marked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> go.Figure:
        figure = draw(*arguments, **options)
        results: Any = arguments[0] if arguments else options[next(iter(inspect.signature(draw).parameters))]
        if not results.complete:
            figure.layout.title.text += f' <span style="color:{ALERT}">(incomplete results)</span>'
        return figure

    return marked
