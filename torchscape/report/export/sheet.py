"""The layout of plotly figures on a sheet of a given width: panels, axes, labels, legends and colour bars."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import plotly.graph_objects as go
from matplotlib import font_manager, lines, patches, style, ticker, transforms
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import proj3d

from torchscape.model.figure_options import COLUMNS
from torchscape.report.export.reading import Panel, panels_of, plain, views_of
from torchscape.report.export.traces import Painter, rgba, stroke
from torchscape.report.labels import label_shifts
from torchscape.report.markup import number
from torchscape.report.style import FAINT, GREY, INK, MILLIMETRES, POINTS

_NARROWEST, _LETTER, _DPI = 42, 1.3, 600  # a panel and a letter in millimetres; of a PNG
_FONTS = ("Arial", "Helvetica", "Liberation Sans", "DejaVu Sans")
_STYLE = {
    **dict.fromkeys(("font.size", "axes.titlesize", "legend.fontsize"), 7),
    **dict.fromkeys(("axes.linewidth", "xtick.major.width", "ytick.major.width", "grid.linewidth"), 0.5),
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color", "axes.edgecolor"), INK),
    **dict.fromkeys(("axes.spines.top", "axes.spines.right", "text.parse_math", "legend.frameon"), False),
    "axes.axisbelow": True,
    "svg.fonttype": "none",
    "svg.hashsalt": "torchscape",
    "pdf.fonttype": 42,
}
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def drawn(
    figures: Sequence[go.Figure], kinds: Sequence[str], width: float | None = None, height: float | None = None
) -> dict[str, bytes]:
    """The content of a file of each kind. Several figures are lettered, and stand two to a row."""
    own = figures[0].layout.width if len(figures) == 1 else None
    width = width or (own * MILLIMETRES if own else COLUMNS["double"])
    columns = 2 if len(figures) > 1 and width > 1.5 * COLUMNS["single"] else 1
    rows = [figures[first : first + columns] for first in range(0, len(figures), columns)]
    heights = [max(_height(figure, width / columns) for figure in row) for row in rows]
    installed = font_manager.get_font_names()
    fonts = {"font.family": [font for font in _FONTS if font in installed]}
    # A name in a script that the fonts lack is still right in the SVG.
    with style.context(["default", _STYLE | fonts]), warnings.catch_warnings(action="ignore"):
        sheet = Figure((width / 25.4, (height or sum(heights)) / 25.4), layout="constrained")
        parts = sheet.subfigures(len(rows), columns, height_ratios=heights, squeeze=False).flat
        letters = [f"({letter}) " * (len(figures) > 1) for letter in "abcdefgh"]
        pending = [_draw(*each, width / columns) for each in zip(parts, figures, letters, strict=False)]
        sheet.draw_without_rendering()
        sheet.set_layout_engine("none")
        for step in (step for steps in pending for step in steps):
            step()
        files = {kind: io.BytesIO() for kind in kinds}
        for kind, stream in files.items():
            sheet.savefig(stream, format=kind, dpi=_DPI, metadata=_UNDATED.get(kind))
    return {kind: stream.getvalue() for kind, stream in files.items()}


def _places(panels: list[Panel], width: float) -> tuple[list[tuple[int, int]], dict[str, list[float]], bool]:
    """The row and column of each panel, their proportions, and whether a narrow sheet made them wrap."""
    across = sorted({panel.domain[0] for panel in panels})
    down = sorted({panel.domain[1] for panel in panels}, reverse=True)
    wordy = any(max(map(len, panel.ticks("y").values()), default=0) > 8 for panel in panels)
    if len(across) > (most := max(1, int(width // (_NARROWEST + 20 * wordy)))):
        most = 1 if len(across) % most else most
        ratios = {"width_ratios": [1.0] * most, "height_ratios": [1.0] * math.ceil(len(panels) / most)}
        return [divmod(k, most) for k in range(len(panels))], ratios, True
    ratios = {"width_ratios": [b - a for a, b in across], "height_ratios": [b - a for a, b in down]}
    return [(down.index(panel.domain[1]), across.index(panel.domain[0])) for panel in panels], ratios, False


def _height(figure: go.Figure, width: float) -> float:
    """Rows of names keep their room. Any other panel is at most about as tall as it is wide."""
    panels, height = panels_of(figure), (figure.layout.height or 450) * MILLIMETRES
    if not panels or figure.layout.width and abs(figure.layout.width * MILLIMETRES - width) < 1:
        return height
    ratios, before = _places(panels, width)[1], len({panel.domain[1] for panel in panels})
    columns, rows = map(len, ratios.values())
    row = (height - 18 * bool(figure.layout.sliders) - 10) / before
    if all(panel.axes["y"].ticks != "" for panel in panels):
        row = min(row, 0.8 * width / columns + 4) if rows == before else min(row, 0.55 * width / columns + 8)
    return 10 + rows * row


def _draw(part: Any, figure: go.Figure, letter: str, width: float) -> list[Callable[[], None]]:
    """Returns what has to wait until the panels have their sizes."""
    layout, panels, (views, active) = figure.layout, panels_of(figure), views_of(figure)
    title = ": ".join(filter(None, [plain(layout.title.text), views[active][0] if views else ""]))
    if title or letter:
        part.suptitle(_wrapped(letter + title, width / 1.3), x=0.01, ha="left", fontsize=8, fontweight="bold")
    if not panels:
        return []
    places, ratios, wrapped = _places(panels, width)
    columns, rows = map(len, ratios.values())
    grid, painters, pending = part.add_gridspec(rows, columns, **ratios), list[Painter](), list[Any]()
    for panel, place in zip(panels, places, strict=True):
        axes = part.add_subplot(
            grid[place], **{"projection": "3d", "computed_zorder": False} if "z" in panel.axes else {}
        )
        for name, axis in panel.axes.items():
            if axis.type == "log" and "z" not in panel.axes:
                axes.set(**{f"{name}scale": "log"})
        painters.append(painter := Painter(axes, panel, layout))
        axes.set_title(_wrapped(panel.title, width / columns))
        _shapes(axes, panel, layout)
        pending += [*painter.after_layout, partial(_annotations, painter, layout), partial(_thin_ticks, axes)]
    for painter in painters:
        _frame(painter, painters, width / columns, inherit=wrapped)
    bars = {key: bar for painter in painters for key, bar in painter.bars.items()}
    for key, (shading, bar) in bars.items():
        beside = [painter.axes for painter in painters if key in painter.bars or len(bars) == 1]
        scale = part.colorbar(shading, ax=beside, aspect=22 * (rows if len(bars) == 1 else 1), pad=0.02)
        scale.set_label(plain(bar.title.text))
        scale.outline.set_visible(False)
        scale.minorticks_off()
        if bar.tickvals is not None:
            scale.set_ticks(bar.tickvals, labels=[*map(plain, bar.ticktext or map(number, bar.tickvals))])
        else:
            scale.ax.yaxis.set_major_formatter(lambda value, _, unit=bar.ticksuffix or "": number(value, 4) + unit)
    keys = {name: key for painter in painters for name, key in painter.keys.items()}
    if keys and (layout.showlegend or layout.showlegend is None and len(figure.data) > 1):
        count = int(np.clip(width // (_LETTER * max(map(len, keys)) + 8), 1, len(keys)))
        options = {"ncols": count, "title": plain(layout.legend.title.text), "columnspacing": 1, "handlelength": 1.6}
        part.legend([*keys.values()], [_wrapped(k, width - 10) for k in keys], loc="outside lower center", **options)
    return pending


def _wrapped(text: str, width: float) -> str:
    return "\n".join(textwrap.fill(line, int(width / _LETTER)) for line in text.split("\n"))


def _frame(painter: Painter, all_of_them: list[Painter], width: float, *, inherit: bool) -> None:
    """Titles, ranges and ticks. An axis that plotly matches with others takes from them what it lacks."""
    axes, panel, scene = painter.axes, painter.panel, "z" in painter.panel.axes
    for name, own in panel.axes.items():
        axis = getattr(axes, f"{name}axis")
        kin = [painter, *(other for other in all_of_them if other is not painter and panel.shares(name, other.panel))]
        settings = [other.panel.axes[name] for other in kin]
        spans = [getattr(other.axes, f"get_{name}lim")() for other in kin]
        limits = next((np.array(each.range, float) for each in settings if each.range is not None), None)
        if limits is None:
            limits = np.array([min(np.min(spans), 0) if own.rangemode == "tozero" else np.min(spans), np.max(spans)])
            limits = limits[::-1] if own.autorange == "reversed" else limits
        elif own.type == "log" and not scene:
            limits = 10**limits
        ticks = panel.ticks(name)
        titled = [other.panel.axes[name].title.text for other in (kin + all_of_them if inherit else kin[:1])]
        axis.set_label_text(_wrapped(plain(next(filter(None, titled), "")), 0.8 * width / (1 + scene)))
        if ticks:
            axis.set_ticks(painter.placed(name, np.array([*ticks])), [*ticks.values()])
        else:
            room = own.nticks or max(3, min(8, int(width / (22 if name == "x" else 12))))
            if own.tickvals is not None or own.type != "log" or scene:
                steps = ticker.MaxNLocator(
                    4 if scene else room,
                    steps=[1, 2, 5, 10],
                    integer=own.dtick == 1,
                    min_n_ticks=1 if own.dtick == 1 else 2,
                )
                axis.set_major_locator(steps if own.tickvals is None else ticker.FixedLocator(own.tickvals))
            elif np.ptp(np.log10(limits)) < 2:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(partial(_tick, own))
        axis.set_minor_locator(ticker.NullLocator())
        axes.set(**{f"{name}lim": tuple(limits)})
        if scene:
            axis.labelpad, axis.pane.fill = -7 if name == "z" else -4, False
            continue
        axis.grid(bool(own.showgrid), **{"color": FAINT} if own.showgrid else {})
        axis.set_visible(own.visible is not False)
        axes.spines["bottom" if name == "x" else "left"].set_visible(False not in (own.visible, own.showline))
        shown = inherit or own.showticklabels is not False
        axis.set_tick_params(length=2.5 * (own.ticks != ""), **{"labelbottom" if name == "x" else "labelleft": shown})
    if scene:
        eye, centre, box = (painter.layout.scene[name] for name in ("camera.eye", "camera.center", "aspectratio"))
        x, y, z = ((eye[name] or 1.25) - (centre[name] or 0) for name in "xyz")
        axes.view_init(math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x)))
        axes.set_box_aspect([box[name] or 1 for name in "xyz"], zoom=0.94)
        axes.tick_params(pad=-1, labelsize=6)
        axes.grid(False)
    else:
        axes.set_aspect("equal" if panel.axes["y"].scaleanchor else "auto")
        if (
            sum(len(text) + 2 for text in panel.ticks("x").values()) * _LETTER > 0.6 * width
            and panel.axes["x"].ticks == ""
        ):
            axes.tick_params("x", labelrotation=90)


def _tick(axis: Any, value: float, position: int) -> str:
    text = (
        f"{value:.0%}"
        if (axis.tickformat or "").endswith("%")
        else number(float(f"{value:.10f}") or (value if axis.type == "log" else 0), 5)
    )
    return plain(f"{axis.tickprefix or ''}{text}{axis.ticksuffix or ''}")


def _thin_ticks(axes: Any) -> None:
    """Numbers that would run into their neighbours are left out."""
    last = None
    for label in axes.get_xticklabels() if axes.name != "3d" else ():
        box = label.get_window_extent()
        if last and not label.get_rotation() and label.get_text()[:1].isdigit() and box.padded(1.5).overlaps(last):
            label.set_alpha(0)
        else:
            last = box


def _shapes(axes: Any, panel: Panel, layout: Any) -> None:
    for shape in layout.shapes:
        references = [(shape.xref or "x"), (shape.yref or "y")]
        if all(ref == "paper" or ref.split()[0] == key for ref, key in zip(references, panel.key, strict=True)):
            whole = [ref == "paper" or ref.endswith("domain") for ref in references]
            transform = transforms.blended_transform_factory(
                *(axes.transAxes if each else axes.transData for each in whole)
            )
            x, y = [shape.x0, shape.x1], [shape.y0, shape.y1]
            if shape.type == "rect":
                fill: Any = {"color": rgba(shape.fillcolor or GREY, shape.opacity), "lw": 1, "transform": transform}
                axes.add_artist(patches.Rectangle((x[0], y[0]), x[1] - x[0], y[1] - y[0], **fill))
            else:
                line = stroke(shape.line, INK, shape.opacity)
                axes.add_artist(lines.Line2D(x, y, transform=transform, zorder=3, **line))


def _annotations(painter: Painter, layout: Any) -> None:
    """Those with a pointer are placed afresh, since the panel has another size than on the screen."""
    axes, panel, scene = painter.axes, painter.panel, "z" in painter.panel.axes

    def on_the_axes(point: Sequence[Any]) -> Any:
        return proj3d.proj_transform(*point, axes.get_proj())[:2] if scene else point

    def pixels(points: list[Any]) -> np.ndarray:
        page = axes.transData.transform(np.reshape(points, (-1, 2))) - axes.bbox.p0
        return page * 72 / axes.figure.dpi / POINTS

    notes = layout.scene.annotations if scene else layout.annotations
    notes = [note for note in notes if scene or (note.xref or "x", note.yref or "y") == panel.key]
    if not notes:
        return
    logs = {name: own.type == "log" and not scene for name, own in panel.axes.items()}
    points = [on_the_axes([10 ** note[name] if log else note[name] for name, log in logs.items()]) for note in notes]
    curves = [
        (t.mode, np.transpose(on_the_axes(painter.coordinates(t))))
        for t in panel.traces
        if "mode" in t and t.hoverinfo != "skip" or t.type == "scatter3d"
    ]
    marks, paths = (pixels([p for mode, u in curves if mode == kind for p in u]) for kind in ("markers", "lines"))
    size = np.array(axes.bbox.size) * 72 / axes.figure.dpi / POINTS
    shifts = label_shifts([plain(note.text) for note in notes], pixels(points), marks[:64], paths, size)
    for note, point, shift in zip(notes, points, shifts, strict=True):
        edge = rgba(note.bordercolor) if note.bordercolor else "none"
        look = {"ha": note.xanchor or "center", "va": {"middle": "center"}.get(note.yanchor, note.yanchor or "center")}
        look["bbox"] = {"boxstyle": "square,pad=0.2", "fc": rgba(note.bgcolor or "none"), "ec": edge, "lw": 0.5}
        if note.showarrow:
            look["arrowprops"] = {"arrowstyle": "-", "color": rgba(note.arrowcolor or INK), "lw": 0.6, "shrinkA": 0}
        offset = POINTS * (shift if note.showarrow else np.array([note.xshift or 0, note.yshift or 0]))
        axes.annotate(plain(note.text), point, offset, textcoords="offset points", fontsize=6.5, zorder=6, **look)
