"""The [run] section of a model file: defaults for the options of a run."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torchscape.common.arguments import as_eps, as_seed
from torchscape.common.text import at, shown
from torchscape.errors import InputError
from torchscape.model.request import NOISES, as_choice, as_number


def _eps(value: Any) -> list[float]:
    return list(as_eps([as_number(item) for item in (value if isinstance(value, list) else [value])]))


def _count(value: Any, least: int = 1) -> int:
    number = as_number(value)
    if number < least or not number.is_integer():
        raise InputError(f"Give a whole number of at least {least}, not {shown(value)}.")
    return value if isinstance(value, int) else int(number)


def _positive(value: Any) -> float:
    if as_number(value) <= 0:
        raise InputError(f"Give a number above zero, not {shown(value)}.")
    return float(value)


def _device(value: Any) -> str:
    # Whether the GPU exists is left to the run: an option may still replace this default.
    kind, colon, index = str(value).partition(":")
    kind = as_choice(kind, ("auto", "cpu", "cuda"), "device")
    if colon and not (kind == "cuda" and index.isdecimal()):
        raise InputError(f"Unknown device {shown(value)}. Use auto, cpu, cuda or cuda:N.")
    return kind + colon + index


OPTIONS: dict[str, Callable[[Any], Any]] = {
    "eps": _eps,
    "seed": lambda value: as_seed(_count(value, 0)),
    "device": _device,
    "interpretation": partial(as_choice, choices=("a-type", "ito", "stratonovich"), what="interpretation"),
    "noise": partial(as_choice, choices=NOISES, what="noise"),
    "search_starts": _count,
    "tolerance": _positive,
    "optimizer": partial(as_choice, choices=("auto", "lbfgs", "newton", "adam"), what="optimizer"),
    "starts": _count,
    "effort": _positive,
    "max_elements": _count,
    "scheme": partial(as_choice, choices=("adaptive", "paper"), what="scheme"),
    "steps": _count,
    "duration": _positive,
}


def read_options(section: dict[str, Any]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key, value in section.items():
        with at("[run]"):
            name = as_choice(key.replace("-", "_"), list(OPTIONS), "option")
            if name in options:
                raise InputError(f"{name} is given twice. Keep one.")
        with at(f"[run] {name}"):
            options[name] = OPTIONS[name](value)
    return options
