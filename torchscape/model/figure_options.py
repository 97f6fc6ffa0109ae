"""The options of a landscape's picture. The command line, the model file and Python share these names."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypedDict, get_args

from torchscape.common.text import at, shown
from torchscape.errors import InputError
from torchscape.model.request import as_choice, as_number, as_range, unknown

COLUMNS = {"single": 89.0, "double": 183.0}  # millimetres
_SIZES, _MOST_LEVELS = (40, 1000), 200
Scale = Literal["linear", "log"]


class FigureOptions(TypedDict, total=False):
    """As keywords. None leaves the choice to the model file's `[figure]` table, and then to the results.

    Keyword Args:
        xrange, yrange: (low, high) of each axis.
        xscale, yscale: "linear" or "log". By default an axis is logarithmic where the states span decades.
        cutoff: The highest potential that is drawn; by default a little above the highest saddle.
        levels: The potentials of the contours, or how many even steps to take. By default every well gets some.
        colours: A plotly colour scale such as "viridis", or a list of colours from low to high.
        state_colours: A colour for each state, in their order or by name.
        width, height: In millimetres, in print. The width may also be "single" or "double": 89 mm or 183 mm.
    """

    xrange: Sequence[float] | None
    yrange: Sequence[float] | None
    xscale: Scale | None
    yscale: Scale | None
    cutoff: float | None
    levels: int | Sequence[float] | None
    colours: str | Sequence[str] | None
    state_colours: Sequence[str] | Mapping[str, str] | None
    width: float | str | None
    height: float | None


def _items(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _positive(value: Any) -> float:
    if as_number(value) <= 0:
        raise InputError(f"Give a number above zero, not {shown(value)}.")
    return float(value)


def _names(value: Any) -> list[str]:
    if not (names := _items(value)) or not all(isinstance(name, str) for name in names):
        raise InputError(f"Give names in quotes, not {shown(value)}.")
    return names


def _levels(value: Any) -> int | list[float]:
    levels = sorted({*map(_positive, _items(value))})
    if len(levels) == 1 and levels[0].is_integer() and 2 <= levels[0] <= _MOST_LEVELS:
        return int(levels[0])
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise InputError(f"Give a count from 2 to {_MOST_LEVELS}, or list so many potentials, not {shown(value)}.")
    return levels


def _state_colours(value: Any) -> list[str] | dict[str, str]:
    if isinstance(value, Mapping):
        return dict(zip(_names([*value]), _names([*value.values()]), strict=True))
    return _names(value)


def as_size(value: Any) -> float:
    """A width or a height in millimetres."""
    text = str(value).strip().lower()
    try:
        size = COLUMNS.get(text) or float(text.removesuffix("mm"))
    except ValueError:
        size = math.nan
    if not _SIZES[0] <= size <= _SIZES[1]:
        raise InputError(f"Give {_SIZES[0]} to {_SIZES[1]} millimetres, or single or double, not {shown(value)}.")
    return size


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "axes": _names,
    "xrange": lambda value: list(as_range(value)),
    "yrange": lambda value: list(as_range(value)),
    "xscale": partial(as_choice, choices=get_args(Scale), what="scale"),
    "yscale": partial(as_choice, choices=get_args(Scale), what="scale"),
    "cutoff": _positive,
    "levels": _levels,
    "colours": _names,
    "state_colours": _state_colours,
    "width": as_size,
    "height": as_size,
}


def checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are set, as plain data. `colors` is taken for `colours`."""
    options = {}
    for key, value in given.items():
        name = key.lower().replace("-", "_").replace("colors", "colours")
        if name not in _CHECKS:
            raise unknown("option of a figure", key, [*_CHECKS])
        if value is not None:
            with at(name):
                options[name] = _CHECKS[name](value)
    return options
