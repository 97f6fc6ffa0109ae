"""What a plotly figure holds, in plain terms: its panels, its text and its coordinates."""

import html
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import plotly.graph_objects as go

_RAISED = str.maketrans("0123456789-−+", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁻⁺")


def plain(text: Any) -> str:
    """Plotly's markup as text. The coloured dot before a state's name goes with its colour."""
    text = re.sub(r"<span[^>]*>●</span> ?", "", "" if text is None else str(text))
    text = re.sub(r"<sup>(.*?)</sup>", lambda raised: raised[1].translate(_RAISED), re.sub(r"<br ?/?>", "\n", text))
    return html.unescape(re.sub(r"</?(b|i|em|sub|span)\b[^>]*>", "", text)).strip()


def each(value: Any, count: int, default: Any = None) -> list[Any]:
    """An attribute that plotly takes once, or once for each point."""
    return (
        list(value) if isinstance(value, tuple | list | np.ndarray) else [default if value is None else value] * count
    )


@dataclass(eq=False, repr=False)
class Panel:
    """A pair of axes, or a scene, with what is drawn on it."""

    axes: dict[str, Any]  # plotly's, under "x", "y" and, in a scene, "z"
    key: tuple[str, str]  # such as ("x2", "y2")
    domain: tuple[tuple[float, float], tuple[float, float]]
    traces: list[Any] = field(default_factory=list)
    title: str = ""
    others: list["Panel"] = field(default_factory=list)  # of its figure
    categories: dict[str, list[str]] = field(default_factory=lambda: {"x": [], "y": [], "z": []})

    def values(self, trace: Any, axis: str, count: int | None = None) -> np.ndarray:
        """A trace's coordinates as numbers. Where it gives none, they count from its first."""
        if (given := trace[axis]) is None:
            other = trace["y" if axis == "x" else "x"]
            first, step = (getattr(trace, name, None) for name in (f"{axis}0", f"d{axis}"))
            count = (0 if other is None else len(other)) if count is None else count
            return (first or 0) + (step or float(trace.type != "box")) * np.arange(count)
        if any(isinstance(value, str) for value in given):
            names = self.categories[axis]
            names += [name for name in dict.fromkeys(given) if name not in names]
            return np.array([*map(names.index, given)], float)
        return np.array(given, float)

    def shares(self, axis: str, other: "Panel") -> bool:
        """Whether plotly matches this axis of the two."""
        if other is self or "z" in self.axes or "z" in other.axes:
            return other is self
        return len({each.axes[axis].matches or each.key["xy".index(axis)] for each in (self, other)}) == 1

    def ticks(self, axis: str) -> dict[float, str]:
        """Those that have a text of their own."""
        for own in (other.axes[axis] for other in (self, *self.others) if self.shares(axis, other)):
            if own.tickvals is not None and own.ticktext is not None:
                return dict(zip(map(float, own.tickvals), map(plain, own.ticktext), strict=False))
        return dict(enumerate(map(plain, self.categories[axis])))


def panels_of(figure: go.Figure) -> list[Panel]:
    """Row by row, with the traces that are visible."""
    layout, found = figure.layout, dict[tuple[str, str], Panel]()
    for trace in figure.data:
        key = (
            ("scene", "scene")
            if "scene" in trace
            else (trace["xaxis"] or "x", trace["yaxis"] or "y")
            if "xaxis" in trace
            else ("", "")
        )
        if key not in found:
            if key[0] == "scene":
                found[key] = Panel({name: layout.scene[f"{name}axis"] for name in "xyz"}, key, ((0, 1), (0, 1)))
            else:
                names = [f"{axis}axis{name[1:]}" for axis, name in zip("xy", key, strict=True)]
                x, y = (layout[name if name in layout else name[:5]] for name in names)
                found[key] = Panel({"x": x, "y": y}, key, (x.domain or (0, 1), y.domain or (0, 1)))
        found[key].traces += [trace] * (trace.visible in (None, True))
    for panel in found.values():
        panel.others = [*found.values()]
    for note in layout.annotations:
        for panel in found.values() if note.xref == note.yref == "paper" else ():
            if np.allclose([note.x, note.y], [sum(panel.domain[0]) / 2, panel.domain[1][1]]):
                panel.title = plain(note.text)
    return sorted(found.values(), key=lambda panel: (-panel.domain[1][1], panel.domain[0][0]))


def views_of(figure: go.Figure) -> tuple[list[tuple[str, Any]], int]:
    """The label and the changes of each step of a figure's slider or menu, and which it opens with."""
    for control in figure.layout.sliders:
        prefix = plain(control.currentvalue.prefix)
        return [(f"{prefix} {plain(step.label)}".strip(), step.args) for step in control.steps], control.active or 0
    for control in figure.layout.updatemenus:
        return [(plain(button.label), button.args) for button in control.buttons], control.active or 0
    return [], 0
