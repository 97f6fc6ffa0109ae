"""SBML's events: those that the clock sets off, and a model frozen after some of them have happened."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchscape.common.text import at, listed
from torchscape.errors import InputError
from torchscape.expressions.graph import ONE, ZERO, Expr, const, parameter, substitute, variable
from torchscape.expressions.numbers import inputs_of, values_at
from torchscape.model.events import Event, firings
from torchscape.readers.sbml.contents import RATE, VALUE, Contents, Symbol
from torchscape.readers.sbml.mathml import TIME
from torchscape.readers.sbml.meanings import Meanings, first_value, size
from torchscape.readers.sbml.values import Values


def names_of(events: Sequence[Any]) -> list[str]:
    return [event.getId() or f"the one on line {event.getLine()}" for event in events]


def freeze(
    contents: Contents, events: Sequence[Any], chosen: dict[Symbol, float], time: float
) -> tuple[dict[Symbol, float], list[Any], list[str]]:
    """Stop the clock of the contents. Returns the values to set, the events that it cannot decide, and notices."""
    if time < 0:
        raise InputError("--at-time cannot be negative: the model starts at 0.")
    before = _first_values(contents, chosen)
    read = timed_events(contents, events)
    numbered = {TIME: parameter(len(before))} | {symbol.value: parameter(symbol.number) for symbol in contents.symbols}
    known = [e.rebuilt(dict(zip(e.roots, substitute(e.roots, numbered), strict=True))) for e in read if e]
    history = firings(known, [*before, 0], len(before), time, {symbol.number for symbol in chosen})
    fired, values = [firing.event for firing in history], history[-1].after if history else before
    assigned_to = dict.fromkeys(contents.symbols[target.value[1]] for event in fired for target in event.assignments)
    targets = [symbol for symbol in assigned_to if symbol not in chosen]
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


def timed_events(contents: Contents, events: Sequence[Any]) -> list[Event | None]:
    """Each in placeholders, with all that it sets among its assignments. None where the state sets it off."""
    return [_timed(contents, event, name) for event, name in zip(events, names_of(events), strict=True)]


def _timed(contents: Contents, event: Any, name: str) -> Event | None:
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
    holds = not event.isSetTrigger() or event.getLevel() < 3 or event.getTrigger().getInitialValue()
    assigned = {symbol.value: value for symbol, value in assignments.items()}
    return Event(name, trigger, delay, assigned, {}, event.getUseValuesFromTriggerTime(), holds)


def resolved_event(event: Event, contents: Contents, meanings: Meanings, values: Values) -> Event:
    """One of `timed_events` in the variables and parameters of the network."""
    assignments, resets = {}, {}
    for target, value in event.assignments.items():
        symbol = contents.symbols[target.value[1]]
        if symbol.kind == "compartment":
            raise InputError(
                f"The event {event.name} changes the size of {symbol.id}. Use --at-time or --ignore-events."
            )
        if symbol in meanings.variables:
            resets[variable(meanings.variables[symbol])] = value / (size(symbol) if symbol.means_amount else ONE)
        else:
            assignments[meanings.shifts[symbol]] = value - meanings.unshifted(symbol)
    event = replace(event, assignments=assignments, resets=resets)
    final = substitute(meanings.resolve(event.roots), values.in_concentrations)
    event = event.rebuilt(dict(zip(event.roots, final, strict=True)))
    if event.values_at_trigger and event.delay is not ZERO and inputs_of(event.resets.values()):
        raise InputError(f"The event {event.name} assigns an earlier state after a delay. Use --ignore-events.")
    return event
