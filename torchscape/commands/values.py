"""The values of options, from their text."""

import argparse
import math
import os
import re
from fractions import Fraction
from pathlib import Path

_MOST_VALUES = 100_000


def folder(text: str) -> Path:
    if not text:  # most likely an unset shell variable
        raise argparse.ArgumentTypeError("the name is empty; use . for the current folder")
    return Path(os.path.expanduser(text))


def number(text: str) -> float:
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, such as 2 or 0.5 or 1e-3")
    return value


def positive(text: str) -> float:
    if number(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not above zero")
    return number(text)


def count(text: str) -> int:
    if not positive(text).is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, such as 100 or 1e6")
    return int(number(text))


def numbers(text: str) -> list[float]:
    return [number(part) for part in text.split(",")]


def place(text: str) -> list[float] | str:
    """A point, or else the name of a state."""
    try:
        return numbers(text)
    except argparse.ArgumentTypeError:
        return text


def interval(text: str) -> tuple[float, float]:
    if text.count(":") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form LOW:HIGH, such as 0:10")
    low, high = map(number, text.split(":"))
    return low, high


def names(text: str) -> list[str]:
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text)]  # w[0, 1] is one name


def rows(text: str) -> list[float] | str:
    return text if text == "all" else [float(count(part)) for part in text.split(",")]


def grid_or_range(text: str) -> list[float] | tuple[float | str, ...]:
    """A grid, or without its count a range to draw from."""
    span = text.removesuffix(":log")
    return (*interval(span), *["log"] * (span != text)) if span.count(":") == 1 else grid(text)


def grid(text: str) -> list[float]:
    if ":" not in text:
        return numbers(text)
    parts = text.removesuffix(":log").split(":")
    if len(parts) != 3 or not parts[2].isdecimal() or not 1 <= int(parts[2]) <= _MOST_VALUES:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not LOW:HIGH:COUNT, such as 1:8:36, with COUNT from 1 to {_MOST_VALUES}"
        )
    low, high, steps = number(parts[0]), number(parts[1]), int(parts[2]) - 1
    if (low == high) != (steps == 0):
        raise argparse.ArgumentTypeError(f"in {text!r}, LOW and HIGH must differ and COUNT must be at least 2")
    if text.endswith(":log") and min(low, high) <= 0:
        raise argparse.ArgumentTypeError(f"in {text!r}, equal ratios need LOW and HIGH above zero")
    # Rounded, so that 0.1:0.5:5 holds 0.3 and not 0.30000000000000004.
    if text.endswith(":log"):
        return [float(f"{low * (high / low) ** (i / (steps or 1)):.15g}") for i in range(steps + 1)]
    first, last = Fraction(repr(low)), Fraction(repr(high))
    return [float(first + (last - first) * i / (steps or 1)) for i in range(steps + 1)]
