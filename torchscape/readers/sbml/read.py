"""An SBML file as a reaction network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from torchscape.common.text import listed
from torchscape.dynamics.search_box import estimate_ranges
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.graph import PARAMETERS, ZERO, Expr, ordered, substitute
from torchscape.expressions.numbers import dependents, inputs_of
from torchscape.model.events import BY_EVENTS, Event
from torchscape.model.model import Model
from torchscape.model.reactions.build import network_model
from torchscape.model.reactions.network import Direction, Network, Reaction
from torchscape.model.request import Request
from torchscape.readers.sbml.contents import Contents, Symbol
from torchscape.readers.sbml.document import check_features, parse_document
from torchscape.readers.sbml.events import freeze, names_of, resolved_event, timed_events
from torchscape.readers.sbml.meanings import Meanings, at_start, concentration, dilution, size
from torchscape.readers.sbml.values import Values, chosen_values


def read_sbml(text: str, filename: str, request: Request) -> Model:
    document = parse_document(text)
    source = document.getModel()
    limits.check_variables(source.getNumSpecies())
    notices = check_features(source)
    contents = Contents(source)
    chosen = chosen_values(contents, request.parameters)
    settings, events = chosen, list(source.getListOfEvents())
    if request.at_time is not None:
        settings, events, frozen = freeze(contents, events, chosen, request.at_time)
        notices += frozen
    timed: list[Event] = []
    if request.at_time is None and not request.ignore_events:
        read = timed_events(contents, events)
        timed, events = list(filter(None, read)), [each for each, known in zip(events, read, strict=True) if not known]
    notices += _dropped(events, request)
    assigned = dict.fromkeys(contents.symbols[target.value[1]] for event in timed for target in event.assignments)
    meanings = Meanings(contents, settings, assigned)
    limits.check_variables(len(meanings.variables))
    network = _network(contents, meanings, Values(meanings, settings), timed)
    network.notices[:0] = notices
    model = network_model(network, request, estimate_ranges)
    labels = [f"{s.id} is {s.label}" for s in meanings.variables if s.label and s.label != s.id]
    model = model.replaced(
        name=source.getName() or source.getId() or Path(filename).stem,
        description=f"In the SBML file, {listed(labels, 60)}." if labels else "",
    )
    if len(request.bounds) < model.size:
        ranges = zip(model.variables, model.bounds.tolist(), strict=True)
        box = [f"{name} {low:g} to {high:g}" for name, (low, high) in ranges if name not in request.bounds]
        model = model.noted(
            f"The search box is estimated from trial runs: {listed(box, 6)}. Change it with --bounds NAME=LOW:HIGH."
        )
    names = meanings.parameter_names()
    return model.noted(*_without_effect(model, [names[meanings.parameters[symbol]] for symbol in chosen]))


def _dropped(events: list[Any], request: Request) -> list[str]:
    """A notice for events that are not applied, if the user lets them go."""
    if not events:
        return []
    names = listed(names_of(events))
    if not request.ignore_events:
        raise InputError(
            f"The model has events ({names}) that depend on its state, and only those that the clock sets off are "
            "supported. Add --ignore-events to drop them, and --set for the values that they would assign."
        )
    targets = dict.fromkeys(each.getVariable() for event in events for each in event.getListOfEventAssignments())
    return [f"Events are ignored: {names}." + f" They would have changed {listed(targets)}." * bool(targets)]


def _network(contents: Contents, meanings: Meanings, values: Values, events: list[Event]) -> Network:
    states = meanings.variables
    rules: dict[int, Expr] = {}
    volumes: dict[int, Expr] = {}
    diluted: dict[int, Expr] = {}
    changes: dict[Symbol, dict[int, Expr]] = {reaction: {} for reaction in contents.reversible}
    for symbol, i in states.items():
        if symbol.rate_rule:
            rules[i] = symbol.rate_rule / size(symbol) if symbol.means_amount else symbol.rate_rule
        else:
            volumes[i] = size(symbol) / symbol.conversion
        if symbol.changes or symbol.means_amount:
            diluted[i] = dilution(symbol)
        for reaction, count in symbol.changes.items():
            changes[reaction][i] = count
    changes = {reaction: change for reaction, change in changes.items() if change}
    others = [symbol for symbol in contents.symbols if symbol.kind == "species" and symbol not in states]
    derived = {symbol.id: concentration(symbol) for symbol in others}
    initial = [at_start(concentration(symbol)) for symbol in states]

    formulas = [*initial, *rules.values(), *volumes.values(), *diluted.values(), *derived.values()]
    formulas += [entry for reaction, change in changes.items() for entry in (reaction.value, *change.values())]
    formulas += [symbol.value for symbol in others]
    final = dict(zip(formulas, substitute(meanings.resolve(formulas), values.in_concentrations), strict=True))
    if not states:
        raise InputError("The model has no dynamic variable: no reaction or rate rule changes anything.")

    def resolved(entries: dict[int, Expr]) -> dict[int, Expr]:
        return {i: final[entry] for i, entry in entries.items() if final[entry] is not ZERO}

    parameters = dict(zip(meanings.parameter_names(), values.numbers, strict=True))
    clock = None
    if events or meanings.clock in ordered(final.values()):
        clock = "t'" if "t" in parameters else "t"
        parameters |= dict.fromkeys([clock, *(f"{symbol.id}{BY_EVENTS}" for symbol in meanings.shifts)], 0.0)
    network = Network(
        names=[symbol.id for symbol in states],
        parameters=parameters,
        initial=[final[entry] for entry in initial],
        reactions=[
            Reaction(
                r.id, resolved(change), final[r.value], Direction.BOTH if contents.reversible[r] else Direction.UNSURE
            )
            for r, change in changes.items()
        ],
        volumes=resolved(volumes),
        rules=resolved(rules),
        dilution=resolved(diluted),
        pools={final[symbol.value] for symbol in others},
        unset=values.unset,
        notices=values.notices,
        clock=clock,
        events=[resolved_event(event, contents, meanings, values) for event in events],
    )
    moving = dependents([final[entry] for entry in derived.values()])
    return replace(network, derived={name: final[entry] for name, entry in derived.items() if final[entry] in moving})


def _without_effect(model: Model, names: list[str]) -> list[str]:
    assert model.equations
    roots = [*model.equations.drift, *model.equations.diffusion.values(), *(model.equations.species or {}).values()]
    read = inputs_of([*roots, *(root for event in model.equations.events for root in event.roots)], PARAMETERS)
    idle = [name for j, name in enumerate(model.parameters) if name in names and j not in read]
    notice = f"Setting {listed(idle)} does not change the landscape: no rate and no conserved total depends on it."
    return [notice] if idle else []
