"""A model at one moment: time stands still, and the events that the clock has set off by then have happened."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchscape.common.text import at, listed
from torchscape.errors import InputError
from torchscape.expressions.graph import ZERO, Expr, const, ordered, parameter, substitute, variable
from torchscape.expressions.numbers import Numeric, inputs_of, values_at
from torchscape.readers.sbml.contents import RATE, VALUE, Contents, Symbol
from torchscape.readers.sbml.mathml import TIME
from torchscape.readers.sbml.meanings import Meanings, first_value
from torchscape.readers.sbml.values import Values

_MOST_FIRINGS = 2000
_GRID = 4097  # times at which each comparison is searched for a change of sign


@dataclass(eq=False)
class _Event:
    """Its formulas are in `variable(0)` for the time, and `parameter(number)` for each symbol."""

    name: str
    trigger: Expr
    delay: Expr
    assignments: dict[Symbol, Expr]
    values_at_trigger: bool
    holds: bool  # whether the trigger held when it was last looked at


def names_of(events: Sequence[Any]) -> list[str]:
    return [event.getId() or f"the one on line {event.getLine()}" for event in events]


def freeze(
    contents: Contents, events: Sequence[Any], chosen: dict[Symbol, float], time: float
) -> tuple[dict[Symbol, float], list[Any], list[str]]:
    """Stop the clock of the contents. Returns the values to set, the events that it cannot decide, and notices."""
    if time < 0:
        raise InputError("--at-time cannot be negative: the model starts at 0.")
    before = _first_values(contents, chosen)
    read = [_timed(contents, event, name) for event, name in zip(events, names_of(events), strict=True)]
    values = before.copy()
    fired = _run([event for event in read if event], values, time, chosen)
    targets = list(dict.fromkeys(symbol for event in fired for symbol in event.assignments if symbol not in chosen))
    timed = _stop_clock(contents, time)

    def setting(symbol: Symbol, source: np.ndarray) -> float:
        home = symbol.compartment
        return float(source[symbol.number] / (source[home.number] if home and symbol.means_amount else 1))

    settings = chosen | {symbol: setting(symbol, values) for symbol in targets}
    # Initial assignments were made at time 0, and do not follow what changed later.
    after = _first_values(contents, settings)
    moved = [s for s in contents.symbols if s.assignment and s not in settings and after[s.number] != before[s.number]]
    settings |= {symbol: setting(symbol, before) for symbol in moved if np.isfinite(before[symbol.number])}
    notice = (
        f"Time is frozen at {time:g}." if timed or any(read) else "--at-time has no effect: nothing reads the time."
    )
    if targets:
        assigned = listed([f"{symbol.id} = {values[symbol.number]:.6g}" for symbol in targets])
        notice += f" By then events ({listed(dict.fromkeys(event.name for event in fired))}) have set {assigned}."
    if dynamic := [symbol.id for symbol in targets if symbol.changes or symbol.rate_rule]:
        notice += f" For {listed(dynamic)}, which the equations change too, that is taken as the initial value."
    return settings, [event for event, known in zip(events, read, strict=True) if not known], [notice]


def _first_values(contents: Contents, chosen: dict[Symbol, float]) -> np.ndarray:
    """What each symbol means in formulas at time 0; NaN for those that rules give."""
    meanings = Meanings(contents, chosen)
    numbers = Values(meanings, chosen)
    own = [symbol for symbol in contents.symbols if not symbol.rule and symbol.kind != "reaction"]
    formulas = substitute(meanings.resolve(list(map(first_value, own))), numbers.in_concentrations)
    values = np.full(len(contents.symbols), np.nan)
    values[[symbol.number for symbol in own]] = values_at(formulas, numbers.numbers)
    return values


def _stop_clock(contents: Contents, time: float) -> bool:
    """Whether any formula read it."""
    formulas = [f for s in contents.symbols for f in (s.rule, s.rate_rule, *s.changes.values()) if f]
    frozen = dict(zip(formulas, substitute(formulas, {TIME: const(time)}), strict=True))
    for symbol in contents.symbols:
        symbol.rule, symbol.rate_rule = (formula and frozen[formula] for formula in (symbol.rule, symbol.rate_rule))
        symbol.changes = {reaction: frozen[count] for reaction, count in symbol.changes.items()}
    return any(new is not old for old, new in frozen.items())


def _timed(contents: Contents, event: Any, name: str) -> _Event | None:
    """None where the event needs the state of the system, which a landscape leaves open."""
    symbols = contents.symbols
    rules = {symbol.value: symbol.rule for symbol in symbols if symbol.rule}

    def formula(element: Any) -> Expr:
        result = contents.read(element.getMath()) if element and element.isSetMath() else ZERO
        for _ in symbols:
            if (expanded := substitute([result], rules)[0]) is result:
                break
            result = expanded
        return result

    with at(f"event {name}"):
        trigger, delay = formula(event.getTrigger()), formula(event.getDelay())
        given = [each for each in event.getListOfEventAssignments() if each.isSetMath()]
        assignments = {contents.find(each.getVariable()): formula(each) for each in given}
    lasting = [value for symbol, value in assignments.items() if not (symbol.changes or symbol.rate_rule)]
    needed = [symbols[number] for number in inputs_of([trigger, delay, *lasting], VALUE)]
    formulas = [trigger, delay, *assignments.values()]
    if inputs_of(formulas, RATE) or any(symbol.changes or symbol.rate_rule for symbol in needed):
        return None
    numbered = {TIME: variable(0)} | {symbols[k].value: parameter(k) for k in inputs_of(formulas, VALUE)}
    trigger, delay, *assigned = substitute(formulas, numbered)
    holds = not event.isSetTrigger() or event.getLevel() < 3 or event.getTrigger().getInitialValue()
    assignments = dict(zip(assignments, assigned, strict=True))
    return _Event(name, trigger, delay, assignments, event.getUseValuesFromTriggerTime(), holds)


def _run(events: list[_Event], values: np.ndarray, end: float, kept: dict[Symbol, float]) -> list[_Event]:
    """Apply to `values` the events up to `end`, except to the symbols in `kept`, and return them in order."""
    now, fired = 0.0, list[_Event]()
    waiting: list[tuple[float, int, _Event, np.ndarray]] = []
    for count in range(_MOST_FIRINGS if events else 0):
        times = _turning_points(events, values, now, min(end, waiting[0][0]) if waiting else end)
        holds = Numeric([event.trigger for event in events], values)(times[:, None]) != 0
        rises = holds & ~np.concatenate([[[event.holds for event in events]], holds[:-1]])
        moment = int(rises.any(1).argmax()) if rises.any() else -1
        now = float(times[moment])
        for number, event in enumerate(events):
            event.holds = holds[moment, number]
            if rises[moment, number]:
                delay, *new = values_at([event.delay, *event.assignments.values()], values, [now])
                heapq.heappush(waiting, (now + max(0.0, delay), count * len(events) + number, event, np.array(new)))
        if not rises.any() and not (waiting and waiting[0][0] <= end):
            return fired
        while waiting and waiting[0][0] <= now:
            _, _, event, assigned = heapq.heappop(waiting)
            if not event.values_at_trigger:
                assigned = values_at(list(event.assignments.values()), values, [now])
            for symbol, value in zip(event.assignments, assigned, strict=True):
                if not np.isfinite(value):
                    raise InputError(f"The event {event.name} gives {symbol.id} no finite value. Mend its formula.")
                values[symbol.number] = values[symbol.number] if symbol in kept else value
            fired.append(event)
    if events:
        raise InputError(f"Events fire more than {_MOST_FIRINGS:,} times by {end:g}. Give --at-time an earlier time.")
    return fired


def _turning_points(events: list[_Event], values: np.ndarray, start: float, end: float) -> np.ndarray:
    """Rising times that include both sides of each moment at which a comparison in a trigger changes."""
    tests = [node for node in ordered(event.trigger for event in events) if node.op in ("lt", "le", "eq")]
    gaps, grid = Numeric([node.args[0] - node.args[1] for node in tests], values), np.linspace(start, end, _GRID)
    above = gaps(grid[:, None]) > 0
    rows, columns = np.nonzero(above[1:] != above[:-1])
    low, high = grid[rows], grid[rows + 1]
    for _ in range(64 if len(rows) else 0):
        middle = (low + high) / 2
        same = (gaps(middle[:, None])[np.arange(len(rows)), columns] > 0) == above[rows, columns]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return np.unique(np.concatenate([grid, low, high, np.minimum(np.nextafter(high, np.inf), end)]))
