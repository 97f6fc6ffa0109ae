"""The landscape for print: vector graphics at the width of a journal's page, with text that stays editable."""

import io
import warnings
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LightSource, LinearSegmentedColormap
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from torchscape.potential.result import Landscape
from torchscape.report.densities import Density
from torchscape.report.figures.overlays import MOST_LABELS, STROKES, curves, label_shifts, point_places, state_places
from torchscape.report.markup import number
from torchscape.report.plane import Plane
from torchscape.report.potential_map import PotentialMap
from torchscape.report.style import ALERT, DEPTH, GREY, INK, PHI, process_name, round_up, shortened, state_looks
from torchscape.report.surface import Surface
from torchscape.report.tree import Tree

_WIDTH = 183 / 25.4  # two columns, in inches
_COLOURS = LinearSegmentedColormap.from_list("depth", DEPTH)
_DASHES = {"solid": "-", "dash": "--", "dot": ":"}
_SADDLE = {"marker": "D", "ms": 3, "mfc": "white", "mec": INK, "mew": 0.6, "ls": ""}
_STATE = {"marker": "o", "ms": 4.5, "mec": "white", "mew": 0.5}
_STYLE = {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "torchscape",
    "pdf.fonttype": 42,
}


def print_figure(plane: Plane, grid: PotentialMap, walkers: Density | None, formats: Sequence[str]) -> dict[str, bytes]:
    """The surface, the map, the density and the disconnectivity graph, as far as they exist, in each format."""
    # A name in a script that the font lacks is still right in the SVG.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore", category=UserWarning):  # type: ignore[arg-type]
        figure, files = _draw(plane, grid, walkers), {}
        for kind in formats:
            figure.savefig(stream := io.BytesIO(), format=kind, dpi=200)
            figure.set_layout_engine("none")
            files[f"landscape.{kind}"] = stream.getvalue()
    return files


def _draw(plane: Plane, grid: PotentialMap, walkers: Density | None) -> Figure:
    land, flat, tree = plane.land, len(plane.rows) == 1, Tree.of(plane.land)
    count = (1 if flat else 2) + bool(walkers) + bool(tree.joins)
    figure = Figure((_WIDTH * min(count, 2) / 2, 2.8 if count <= 2 else 5.6), layout="constrained")
    cells, letters = figure.add_gridspec(1 + (count > 2), min(count, 2)), iter("abcd")
    places = iter([cells[:, 0], cells[0, 1], cells[1, 1]] if count == 3 else [cells[k] for k in range(count)])

    def panel(title: str, projection: str | None = None) -> Axes:
        axes = figure.add_subplot(next(places), projection=projection)
        axes.set_title(f"({next(letters)}) {title}" if count > 1 else title, loc="left")
        return axes

    if flat:
        _curve(panel("Potential"), plane, grid)
    else:
        surface = Surface.of(plane, grid)
        _surface(panel(PHI if plane.whole else "Lowest potential φ", "3d"), plane, surface)
        axes = panel("States, gates and paths")
        shading = _shade(axes, plane, surface, surface.across, surface.upward, surface.value)
        bar = figure.colorbar(shading, ax=axes, label=PHI, ticks=surface.ticks, aspect=30, pad=0.02)
        bar.outline.set_visible(False)
        _overlay(axes, plane, grid, (330, 250))
    if tree.joins:
        _tree(panel("Disconnectivity graph"), land, tree)
    if walkers and not flat:
        axes = panel(f"−ε ln(density), measured: {process_name(walkers.process)}, ε = {number(walkers.eps)}")
        _shade(axes, plane, surface, walkers.across, walkers.upward, walkers.value)
        for state, (x, y) in zip(land.states, state_places(plane), strict=True):
            axes.plot(x, y, "o" if state.kind == "point" else "", ms=2.5, color=state_looks(land)[state.id].colour)
    if not land.complete:
        figure.suptitle("Incomplete results", color=ALERT)
    return figure


def _curve(axes: Axes, plane: Plane, grid: PotentialMap) -> None:
    looks, top = state_looks(plane.land), grid.ceiling(plane.land)
    axes.plot(grid.across, grid.value[:, 0], color=INK, lw=1.2)
    for state, (x,) in zip(plane.land.states, state_places(plane), strict=True):
        if state.potential is not None:
            axes.plot(x, state.potential, "o", color=looks[state.id].colour, ms=5)
            name = shortened(state.label, 24)
            axes.annotate(name, (x, state.potential), (0, -6), textcoords="offset points", ha="center", va="top")
    axes.set(xlabel=shortened(plane.titles[0], 60), ylabel=PHI, ylim=(-0.12 * top, top))
    axes.spines[["top", "right"]].set_visible(False)


def _surface(axes: Axes3D, plane: Plane, surface: Surface) -> None:
    looks, (x, y, z) = state_looks(plane.land), surface.mesh(2)
    filled = np.nan_to_num(z / surface.top, nan=1)
    light = LightSource(300, 55).hillshade(filled.T[::-1], vert_exag=len(z) / 4)[::-1].T
    colours = _COLOURS(filled / 1.15)
    colours[..., :3] *= 0.8 + 0.2 * light[..., None]
    corners = np.stack([x, y, z], -1)
    facets = np.stack([corners[:-1, :-1], corners[1:, :-1], corners[1:, 1:], corners[:-1, 1:]], 2)
    whole = np.isfinite(facets).all((2, 3))
    shades = (colours[:-1, :-1] + colours[1:, 1:])[whole] / 2
    axes.computed_zorder = False
    axes.add_collection3d(Poly3DCollection(facets[whole], facecolors=shades, edgecolors=shades, linewidths=0.2))
    for state, u, kind in curves(plane):
        width, dash = STROKES[kind]
        colour = looks[state].colour if state else INK
        axes.plot(*u.T, surface.under(u), color=colour, lw=0.4 * width, ls=_DASHES[dash], zorder=3)
    states = dict(zip((state.id for state in plane.land.states), state_places(plane), strict=True))
    for name, u in (point_places(plane, "S") | states).items():
        if name in surface.heights and name[0] != "C":
            ends = [surface.under(u[None])[0], surface.heights[name]]
            mark = _STATE | {"mfc": looks[name].colour} if name in states else _SADDLE
            axes.plot(u[[0, 0]], u[[1, 1]], ends, color=GREY, lw=0.5, zorder=4)
            axes.plot(*u, ends[1], zorder=5 + (name in states), **mark)
    axes.view_init(58, -76)
    axes.set_box_aspect((1.3, 1.15, 0.45), zoom=1.12)
    axes.set_zticks(surface.ticks[::2], [*map(number, surface.ticks[::2])])
    low, high = facets[whole].min((0, 1)), facets[whole].max((0, 1))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(0, surface.top))
    titles = [shortened(title, 24) for title in plane.titles] if plane.plain else ["Axis 1", "Axis 2"]
    for axis, title in zip((axes.xaxis, axes.yaxis, axes.zaxis), (*titles, ""), strict=True):
        axis.set_label_text(title)
        axis.labelpad, axis.pane.fill = -6, False
    axes.tick_params(pad=-2, labelsize=6)
    axes.locator_params("x", nbins=4)
    axes.locator_params("y", nbins=4)
    axes.grid(False)


def _shade(axes: Axes, plane: Plane, surface: Surface, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> QuadContourSet:
    levels = np.arange(0, surface.top * 1.001, round_up(surface.top / 30))
    shading = axes.contourf(x, y, z.T.clip(0), levels, cmap=_COLOURS, extend="max")
    axes.contour(x, y, z.T, levels[1:], colors="white", linewidths=0.2, alpha=0.5)
    titles = [shortened(title, 44) for title in plane.named(2 if max(map(len, plane.titles)) > 42 else 3)]
    axes.set(xlabel=titles[0], ylabel=titles[1], xlim=surface.across[[0, -1]], ylim=surface.upward[[0, -1]])
    return shading


def _overlay(axes: Axes, plane: Plane, grid: PotentialMap, pixels: tuple[float, float]) -> None:
    land, looks, places = plane.land, state_looks(plane.land), state_places(plane)
    key = {}
    for line in grid.streamlines():
        axes.plot(*line.T, color=INK, lw=0.25, alpha=0.4)
    if len(doubtful := grid.unconverged(grid.ceiling(land))):
        key["unconverged"] = axes.plot(*doubtful.T, "x", color=GREY, ms=1.5, mew=0.3)[0]
    for name, u, kind in curves(plane):
        width, dash = 0.45 * STROKES[kind][0], _DASHES[STROKES[kind][1]]
        edge = [withStroke(linewidth=width + 0.7, foreground="white")] if width > 0.5 else []
        axes.plot(*u.T, color=looks[name].colour if name else INK, lw=width, ls=dash, path_effects=edge)
        key[kind] = Line2D([], [], color=GREY if name else INK, lw=width, ls=dash)
    for u in point_places(plane, "S").values():
        key["saddle"] = axes.plot(u[0], u[1], **_SADDLE)[0]  # type: ignore[arg-type]
    shifts = label_shifts(plane, np.array([axes.get_xlim(), axes.get_ylim()]), pixels)
    for state, u, shift in zip(land.states, places, shifts, strict=True):
        colour = looks[state.id].colour
        if state.kind == "point":
            axes.plot(*u, "o", ms=5, mfc=colour, mec="white", mew=0.6, zorder=5, clip_on=False)
        if len(places) <= MOST_LABELS:
            axes.annotate(
                shortened(state.label, 24),
                u,
                0.62 * shift,
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=6,
                bbox={"boxstyle": "square,pad=0.2", "fc": "white", "ec": colour, "lw": 0.5},
                arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.5, "shrinkA": 0},
            )
    if key:
        axes.figure.legend(key.values(), key, loc="outside lower center", ncols=len(key), frameon=False)


def _tree(axes: Axes, land: Landscape, tree: Tree) -> None:
    looks = state_looks(land)
    for name, position, bottom, top in tree.stems:
        axes.plot([position] * 2, tree.y([bottom, top]), color=looks[name].colour, lw=1.1)
    for _, left, right, height in tree.joins:
        axes.plot([left, right], tree.y([height] * 2), color=GREY, lw=1.1)
    for position, (name, potential) in enumerate(tree.leaves.items()):
        axes.plot(position, tree.y(potential), "o", ms=4.5, color=looks[name].colour)
    names = [shortened(looks[name].label, 14) for name in tree.leaves]
    if len(names) <= 2 * MOST_LABELS:
        axes.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > 30))
    axes.set(ylabel=PHI, xlabel="State", xlim=(-0.7, len(names) - 0.3))
    if marks := tree.ticks():
        axes.set_yticks(*marks)
        axes.set_ylabel(f"{PHI} (long gaps shortened)")
    axes.spines[["top", "right"]].set_visible(False)
