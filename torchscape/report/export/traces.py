"""Each kind of plotly trace, drawn by matplotlib."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, LightSource, LinearSegmentedColormap, ListedColormap, Normalize, to_rgba
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from torchscape.errors import InputError
from torchscape.report.export.reading import Panel, each, plain
from torchscape.report.style import COLOURS, DEPTH, INK, POINTS

_DASHES = {"dash": (4, 2.5), "dot": (1, 1.8), "dashdot": (4, 1.8, 1, 1.8), "longdash": (7, 2.5)}
_SYMBOLS = {"square": "s", "diamond": "D", "triangle-up": "^", "triangle-down": "v", "pentagon": "p", "x": "X"}
_SYMBOLS |= {"x-thin": "x", "cross": "P", "star": "*", "line-ns": "|", "line-ew": "_"}
_ARROW = [(0, 0), (-2, 0.65), (-2, -0.65), (0, 0)]
_MOST_FACETS = 100  # along each side of a surface


def rgba(colour: str, opacity: float | None = None) -> tuple[float, float, float, float]:
    if parts := re.fullmatch(r"rgba?\((.*)\)", colour.strip()):
        red, green, blue, alpha, *_ = *map(float, parts[1].split(",")), 1.0
        red, green, blue = red / 255, green / 255, blue / 255
    else:
        red, green, blue, alpha = to_rgba(colour)
    return red, green, blue, alpha * (1 if opacity is None else opacity)


def stroke(line: Any, colour: str, opacity: float | None = None, thinner: float = 1.0) -> dict[str, Any]:
    width = POINTS * (2 if line.width is None else line.width) / thinner
    pixels = [POINTS * float(length) / width for length in re.findall(r"([\d.]+)px", line.dash or "")]
    dashes = pixels or _DASHES.get(line.dash)
    return {"color": rgba(line.color or colour, opacity), "lw": width, "ls": (0, dashes) if dashes else "-"}


class Painter:
    """Draws the traces of one panel. It gathers the keys of the legend, and the colour bars."""

    def __init__(self, axes: Any, panel: Panel, layout: Any) -> None:
        self.axes, self.panel, self.layout = axes, panel, layout
        self.keys: dict[str, Any] = {}
        self.bars: dict[int, tuple[ScalarMappable, Any]] = {}
        self.after_layout: list[Callable[[], None]] = []
        for self._order, trace in enumerate(panel.traces):
            kind = {"scatter3d": "scatter", "scattergl": "scatter"}.get(trace.type, trace.type)
            if kind not in ("scatter", "bar", "box", "heatmap", "contour", "surface"):
                raise InputError(f"A {trace.type} trace cannot be drawn for print. Save the figure as .html.")
            key = getattr(self, f"_{kind}")(trace, COLOURS[self._order % len(COLOURS)])
            if key is not None and trace.name and trace.showlegend is not False:
                self.keys.setdefault(plain(trace.name), key)

    def coordinates(self, trace: Any) -> list[np.ndarray]:
        return [self.placed(axis, self.panel.values(trace, axis)) for axis in self.panel.axes]

    def placed(self, axis: str, values: np.ndarray) -> np.ndarray:
        """Matplotlib's scenes are linear, so a logarithmic axis of one is given logarithms."""
        logarithmic = "z" in self.panel.axes and self.panel.axes[axis].type == "log"
        return np.log10(np.where(values > 0, values, np.nan)) if logarithmic else values

    @property
    def _layer(self) -> float:
        return 2 + self._order / (1 + len(self.panel.traces))

    def _scatter(self, trace: Any, fallback: str) -> Any:
        at, axes, marker = self.coordinates(trace), self.axes, trace.marker
        mode = trace.mode or ("lines+markers" if len(at[0]) < 20 else "lines")
        colour, keys = trace.line.color or (marker.color if isinstance(marker.color, str) else fallback), list[Any]()
        if "fill" in trace and trace.fill in ("tonexty", "tozeroy", "toself"):
            shade = {"color": rgba(trace.fillcolor) if trace.fillcolor else rgba(colour, 0.5), "lw": 0}
            below = self.coordinates(self.panel.traces[self._order - 1])[1] if trace.fill == "tonexty" else 0
            keys += axes.fill(*at, **shade) if trace.fill == "toself" else [axes.fill_between(*at, below, **shade)]
        if "lines" in mode and trace.line.width != 0:
            steps = {"hv": "steps-post", "vh": "steps-pre"}.get(trace.line["shape"]) if len(at) == 2 else None
            style = stroke(trace.line, colour, trace.opacity, 2.4 if len(at) == 3 else 1)
            keys += axes.plot(*at, **style, drawstyle=steps, zorder=self._layer, solid_capstyle="round")
        self._error_bars(trace, at, colour)
        if "markers" in mode:
            keys += self._markers(trace, at, colour)[:1]
        if "text" in mode:
            self._texts(at, each(trace.text, len(at[0])), trace.textposition or "middle center", 6)
        return tuple(keys) or None

    def _error_bars(self, trace: Any, at: list[np.ndarray], colour: str) -> None:
        for axis in "xy":
            if (bars := trace[f"error_{axis}"]).array is not None:
                spans = np.array([bars.array if bars.arrayminus is None else bars.arrayminus, bars.array], float)
                self.axes.errorbar(*at, **{f"{axis}err": spans}, fmt="none", ecolor=rgba(bars.color or colour), lw=0.6)

    def _markers(self, trace: Any, at: list[np.ndarray], colour: str) -> list[Any]:
        marker, count, drawn = trace.marker, len(at[0]), []
        colours = each(marker.color, count, colour)
        if colours and not isinstance(colours[0], str):
            colours = [
                f"rgb{tuple(255 * c[:3])}".replace("np.float64", "")
                for c in self._shading(marker, np.array(colours, float)).to_rgba(np.array(colours, float))
            ]
        looks = [*zip(each(marker.symbol, count, "circle"), each(marker.size, count, 6), colours, strict=False)]
        for symbol, size, own in dict.fromkeys(look for look in looks if look[1]):
            rows, fill = np.flatnonzero([look == (symbol, size, own) for look in looks]), rgba(own, trace.opacity)
            size *= POINTS * (1.3 if len(at) == 3 else 1)
            if symbol == "arrow":
                self.after_layout.append(lambda r=rows, s=size, c=fill, z=self._layer: self._arrows(at, r, s, c, z))  # type: ignore[misc]
                continue
            hollow, shape = symbol.endswith("-open"), _SYMBOLS.get(symbol.removesuffix("-open"), "o")
            style = {"marker": shape, "ms": size * (0.85 if shape == "D" else 1), "mfc": "none" if hollow else fill}
            style |= {
                "mec": fill if hollow else rgba(marker.line.color or own),
                "mew": POINTS * (marker.line.width or hollow),
            }
            drawn += self.axes.plot(*(values[rows] for values in at), ls="", zorder=self._layer, **style)
            if "cliponaxis" in trace and trace.cliponaxis is False:
                drawn[-1].set(clip_on=False, in_layout=False)
        return drawn

    def _arrows(self, at: list[np.ndarray], rows: np.ndarray, size: float, colour: Any, layer: float) -> None:
        """Each points away from the point before it, as that lies on the page."""
        page = self.axes.transData.transform(np.stack(at, 1))
        angles = np.arctan2(*(page[rows] - page[rows - 1]).T[::-1])
        heads = self.axes.scatter(at[0][rows], at[1][rows], s=size**2, color=[colour], lw=0, zorder=layer)
        heads.set_paths([MarkerStyle(_ARROW).get_path().transformed(Affine2D().scale(0.45).rotate(a)) for a in angles])

    def _texts(self, at: list[np.ndarray], texts: list[Any], position: str, gap: float, **style: Any) -> None:
        up, right = ("top" in position) - ("bottom" in position), ("right" in position) - ("left" in position)
        style |= {"va": ("center", "bottom", "top")[up], "ha": ("center", "left", "right")[right], "zorder": 4}
        for x, y, text in zip(*at[:2], texts, strict=False):
            if text and np.isfinite([x, y]).all():
                self.axes.annotate(plain(text), (x, y), (gap * right, gap * up), textcoords="offset points", **style)

    def _bar(self, trace: Any, fallback: str) -> Any:
        (x, y), lying = self.coordinates(trace), trace.orientation == "h"
        places, lengths = (y, x) if lying else (x, y)
        bars = [id(each) for each in self.panel.traces if each.type == "bar"]
        width = trace.width or 0.8 * np.diff(np.unique(places)).min(initial=np.ptp(places) or 1)
        base = np.zeros(len(places)) + (0 if trace.base is None else np.array(trace.base, float))
        if self.layout.barmode in (None, "group"):
            width /= len(bars)
            places = places + width * (bars.index(id(trace)) - (len(bars) - 1) / 2)
        for below in self.panel.traces[: self._order] if self.layout.barmode in ("stack", "relative") else ():
            if below.type == "bar":
                where, heights = self.coordinates(below)[:: -1 if lying else 1]
                base += (places[:, None] == where) @ np.nan_to_num(heights)
        colours = [rgba(colour, trace.opacity) for colour in each(trace.marker.color, len(places), fallback)]
        drawn = (self.axes.barh if lying else self.axes.bar)(places, lengths, width, base, color=colours, zorder=2)
        ends = [base + lengths, places][:: 1 if lying else -1]
        self._error_bars(trace, ends, INK)
        self._texts(ends, each(trace.text, len(places)), "right" if lying else "top", 2, fontsize=6)
        return drawn

    def _box(self, trace: Any, fallback: str) -> None:
        lying = trace.orientation == "h" or trace.y is None
        places, values = self.coordinates(trace)[:: -1 if lying else 1]
        line = {"color": rgba(trace.marker.color or fallback), "lw": 0.7}
        for place in np.unique(places):
            own, half = values[(places == place) & np.isfinite(values)], (trace.width or 0.5) / 2
            low, median, high = np.quantile(own, [0.25, 0.5, 0.75])
            within = np.abs(own - (low + high) / 2) <= 2 * (high - low)
            strokes = [([-half, half, half, -half, -half], [low, low, high, high, low]), ([-half, half], [median] * 2)]
            for across, along in (*strokes, ([0, 0], [own[within].min(), low]), ([0, 0], [high, own[within].max()])):
                self.axes.plot(*(place + np.array(across), along)[:: -1 if lying else 1], **line)
            dots = own if trace.boxpoints == "all" else own[~within]
            spread = (trace.jitter or 0) * half * np.random.default_rng(0).uniform(-1, 1, len(dots))
            self.axes.plot(*(place + spread, dots)[:: -1 if lying else 1], "o", ms=1.5, mew=0, **line)

    def _shading(self, trace: Any, z: np.ndarray) -> ScalarMappable:
        """A trace's colour scale, or the one that it shares with others."""
        own = self.layout[trace.coloraxis] if trace.coloraxis else trace
        low, middle, high = (own[f"{'c' if 'cmin' in own else 'z'}{end}"] for end in ("min", "mid", "max"))
        known = z[np.isfinite(z)] if np.isfinite(z).any() else np.zeros(1)
        reach = np.abs(known - (middle or 0)).max()
        ends = (known.min(), known.max()) if middle is None else (middle - reach, middle + reach)
        stops = [(stop, rgba(colour)) for stop, colour in own.colorscale or ()] or DEPTH
        norm = Normalize(ends[0] if low is None else low, ends[1] if high is None else high)
        shading = ScalarMappable(norm, LinearSegmentedColormap.from_list("", stops))
        if own.showscale or own.showscale is None and "size" not in trace:
            self.bars[id(own)] = shading, own.colorbar
        return shading

    def _grid(self, trace: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z = np.array(trace.z, float)
        x, y = (
            self.placed(axis, self.panel.values(trace, axis, n)) for axis, n in zip("xy", z.shape[::-1], strict=True)
        )
        return x, y, z

    def _heatmap(self, trace: Any, fallback: str) -> None:
        x, y, z = self._grid(trace)
        shading, edges = self._shading(trace, z), []
        for centres, axis in zip((x, y), self.panel.axes.values(), strict=True):
            even = np.log(centres) if axis.type == "log" else centres
            padded = np.pad(even, 1, "reflect", reflect_type="odd") if len(even) > 1 else even + [-1, 0, 1]
            edges.append((np.exp if axis.type == "log" else np.array)((padded[1:] + padded[:-1]) / 2))
        gaps = {"edgecolors": "white", "lw": 0.5} if trace.xgap else {"edgecolors": "face", "lw": 0.1}
        self.axes.pcolormesh(*edges, z, cmap=shading.cmap, norm=shading.norm, **gaps)
        for (row, column), text in np.ndenumerate(np.array(trace.text)) if trace.texttemplate else ():
            dark = np.isfinite(z[row, column]) and np.dot(shading.to_rgba(z[row, column])[:3], (0.3, 0.6, 0.1)) < 0.5
            self._texts([x[[column]], y[[row]]], [text], "", 0, color="white" if dark else INK, fontsize=6)

    def _contour(self, trace: Any, fallback: str) -> None:
        (x, y, z), steps = self._grid(trace), trace.contours
        shading = self._shading(trace, z)
        levels = np.linspace(shading.norm.vmin or 0, shading.norm.vmax or 1, 12)[1:-1]
        levels = np.arange(steps.start, steps.end + 1e-6 * steps.size, steps.size) if steps.size else levels
        if steps.coloring not in ("lines", "none"):
            colours = shading.cmap(np.linspace(0, 1, len(levels) + 1))
            self.axes.contourf(x, y, z, levels, colors=colours, extend="both")
            bounds = np.pad(levels, 1, "reflect", reflect_type="odd")
            shading.set_cmap(ListedColormap(colours))
            shading.set_norm(BoundaryNorm(bounds, len(colours)))
        line = stroke(trace.line, INK)
        self.axes.contour(x, y, z, levels, colors=[line["color"]], linewidths=line["lw"] if trace.line.width else 0.2)

    def _surface(self, trace: Any, fallback: str) -> None:
        x, y, z = self._grid(trace)
        stride = 1 + (max(z.shape) - 2) // _MOST_FACETS
        corners = np.stack(np.broadcast_arrays(x, y if y.ndim > 1 else y[:, None], z), -1)[::stride, ::stride]
        level = (z if trace.surfacecolor is None else np.array(trace.surfacecolor, float))[::stride, ::stride]
        colours, relief = (
            self._shading(trace, level).to_rgba(np.nan_to_num(level, nan=np.nanmax(level))),
            corners[..., 2],
        )
        light = LightSource(300, 55).hillshade(
            np.nan_to_num(relief / np.nanmax(relief), nan=1).T[::-1], len(relief) / 4
        )
        colours[..., :3] *= 0.8 + 0.2 * light[::-1].T[..., None]
        facets = np.stack([corners[:-1, :-1], corners[1:, :-1], corners[1:, 1:], corners[:-1, 1:]], 2)
        whole = np.isfinite(facets).all((2, 3))
        shades = (colours[:-1, :-1] + colours[1:, 1:])[whole] / 2
        self.axes.add_collection3d(Poly3DCollection(facets[whole], facecolors=shades, edgecolors=shades, lw=0.2))
