"""What the caller of `load` asks of a reader."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from torchscape.common.text import listed, shown
from torchscape.errors import InputError, suggestion

Noise = Literal["reactions", "additive", "jumps"]
NOISES = get_args(Noise)


@dataclass(frozen=True)
class Request:
    parameters: Mapping[str, float] = field(default_factory=dict)
    noise: str | None = None
    ignore_events: bool = False
    bounds: Mapping[str, Any] = field(default_factory=dict)
    at_time: float | None = None


def as_number(value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"Give a finite number, not {shown(value)}.")
    return number


def as_range(pair: Any) -> tuple[float, float]:
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"Give a range as [low, high], with decimal points, not {shown(pair)}.")
    low, high = map(as_number, pair)
    if not 0 < high - low < math.inf:
        raise InputError(f"The range [{low:g}, {high:g}] needs low below high, and a finite width.")
    return low, high


def as_choice(value: Any, choices: Sequence[str], what: str) -> str:
    """One of the choices, whatever its case."""
    if isinstance(value, str) and value.strip().lower() in choices:
        return value.strip().lower()
    raise unknown(what, str(value), choices)


def unknown(what: str, name: str, known: Sequence[str]) -> InputError:
    hint = suggestion(name[:100], known)
    return InputError(f"Unknown {what} {shown(name)}.{hint} Choose from: {listed(known, 14) or 'none'}.")
