"""Shares and escape times from walkers, for the landscapes of many parameter sets."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchscape.errors import described
from torchscape.potential.result import Landscape
from torchscape.sampling.integrator import ITO, Interpretation
from torchscape.sampling.measure import measure
from torchscape.sampling.options import interpretation_for
from torchscape.sampling.together import in_shared_launches
from torchscape.storage.codec import finite

COLUMNS = ("share", "share_error", "escape_time", "escape_time_error")
_WORK, _SETS_AT_ONCE = 30.0, 32  # nominal seconds for each set


@dataclass(frozen=True)
class Measured:
    states: list[dict[str, list[float | None]]]  # each of `COLUMNS` at each eps; None where unknown or endless
    problems: tuple[str, ...] = ()


def measure_sets(
    lands: Sequence[Landscape], eps: Sequence[float], interpretation: Interpretation | None = None, error: float = 0.1
) -> list[Measured]:
    """The walkers are Ito unless the model or the caller says otherwise, since that needs no Q for each set."""
    found = {number: _uniform(land, eps, 1.0) for number, land in enumerate(lands) if not _has_ways_out(land)}
    walked = [number for number in range(len(lands)) if number not in found]
    for first in range(0, len(walked), _SETS_AT_ONCE):
        numbers = walked[first : first + _SETS_AT_ONCE]
        tasks = [functools.partial(_one, lands[n], eps, interpretation, error) for n in numbers]
        for number, result in zip(numbers, in_shared_launches(tasks), strict=True):
            if isinstance(result, Exception):
                result = replace(_uniform(lands[number], eps, None), problems=(f"Not measured: {described(result)}",))
            found[number] = result
    return [found[number] for number in range(len(lands))]


def _has_ways_out(land: Landscape) -> bool:
    return len(land.states) > 1 or bool(land.barriers)


def _uniform(land: Landscape, eps: Sequence[float], share: float | None) -> Measured:
    values = share, share and 0.0, None, None
    return Measured([{name: [v] * len(eps) for name, v in zip(COLUMNS, values, strict=True)} for _ in land.states])


def _one(land: Landscape, eps: Sequence[float], asked: Interpretation | None, error: float) -> Measured:
    assert land.model
    work = _WORK * len(eps) * math.ceil((0.1 / error) ** 2)
    got = measure(land, eps, interpretation=interpretation_for(land.model, asked)[0] or ITO, error=error, work=work)
    columns = got.occupancy, got.occupancy_error, got.escape_time, got.escape_time_error
    states = [
        {name: [*map(finite, values[:, state].tolist())] for name, values in zip(COLUMNS, columns, strict=True)}
        for state in range(len(land.states))
    ]
    return Measured(states, got.problems)
