"""Events that the clock sets off, and when they fire."""

import heapq
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchscape.errors import InputError
from torchscape.expressions.graph import Expr, ordered, parameter, substitute, variable
from torchscape.expressions.numbers import Numeric, values_at

BY_EVENTS = " (added by events)"  # after a name: the parameter that holds what events have added to it
_MOST_FIRINGS = 2000
_GRID = 4097  # times at which each comparison is searched for a change of sign


@dataclass(frozen=True, eq=False)
class Event:
    """The time is one of the parameters. Only `resets` may read variables."""

    name: str
    trigger: Expr
    delay: Expr
    assignments: dict[Expr, Expr]  # new values of parameters
    resets: dict[Expr, Expr]  # and of variables
    values_at_trigger: bool
    holds: bool  # whether the trigger counts as true before the start

    @property
    def roots(self) -> list[Expr]:
        return [
            self.trigger,
            self.delay,
            *(node for pair in (self.assignments | self.resets).items() for node in pair),
        ]

    def rebuilt(self, new: Mapping[Expr, Expr]) -> "Event":
        """With each of its roots replaced."""
        sets, resets = ({new[old]: new[v] for old, v in part.items()} for part in (self.assignments, self.resets))
        return Event(self.name, new[self.trigger], new[self.delay], sets, resets, self.values_at_trigger, self.holds)


class Firing(NamedTuple):
    time: float
    event: Event
    read: np.ndarray  # the values of the parameters that its formulas saw
    after: np.ndarray


def firings(
    events: Sequence[Event], values: Sequence[float], clock: int, end: float, kept: Collection[int] = ()
) -> list[Firing]:
    """Those from time 0 to `end`, in order. `clock` is the position of the time, and `kept` those that never change."""
    now, fired, current = 0.0, list[Firing](), np.array(values, dtype=float)
    triggers = substitute([event.trigger for event in events], {parameter(clock): variable(0)})
    held, waiting = [event.holds for event in events], list[tuple[float, int, Event, np.ndarray]]()
    for count in range(_MOST_FIRINGS if events else 0):
        times = _turning_points(triggers, current, now, min(end, waiting[0][0]) if waiting else end)
        holds = Numeric(triggers, current)(times[:, None]) != 0
        rises = holds & ~np.concatenate([[held], holds[:-1]])
        moment = int(rises.any(1).argmax()) if rises.any() else -1
        now = current[clock] = float(times[moment])
        held = holds[moment]
        for number in np.flatnonzero(rises[moment]).tolist():
            delay = max(0.0, values_at([events[number].delay], current)[0])
            heapq.heappush(waiting, (now + delay, count * len(events) + number, events[number], current.copy()))
        if not rises.any() and not (waiting and waiting[0][0] <= end):
            return fired
        while waiting and waiting[0][0] <= now:
            _, _, event, read = heapq.heappop(waiting)
            read = read if event.values_at_trigger else current.copy()
            for target, value in zip(event.assignments, values_at([*event.assignments.values()], read), strict=True):
                if not np.isfinite(value):
                    raise InputError(f"The event {event.name} assigns a value that is not finite. Mend its formula.")
                current[target.value[1]] = current[target.value[1]] if target.value[1] in kept else value
            fired.append(Firing(now, event, read, current.copy()))
    if events:
        raise InputError(f"Events fire more than {_MOST_FIRINGS:,} times by {end:g}. Give an earlier time.")
    return fired


def _turning_points(triggers: list[Expr], values: np.ndarray, start: float, end: float) -> np.ndarray:
    """Rising times that include both sides of each moment at which a comparison in a trigger changes."""
    tests = [node for node in ordered(triggers) if node.op in ("lt", "le", "eq")]
    gaps, grid = Numeric([node.args[0] - node.args[1] for node in tests], values), np.linspace(start, end, _GRID)
    above = gaps(grid[:, None]) > 0
    rows, columns = np.nonzero(above[1:] != above[:-1])
    low, high = grid[rows], grid[rows + 1]
    for _ in range(64 if len(rows) else 0):
        middle = (low + high) / 2
        same = (gaps(middle[:, None])[np.arange(len(rows)), columns] > 0) == above[rows, columns]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return np.unique(np.concatenate([grid, low, high, np.minimum(np.nextafter(high, np.inf), end)]))
