"""An XPPAUT file as a model."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchscape.common.text import at, listed
from torchscape.dynamics.search_box import estimate_ranges
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.calculus import gradient, stratonovich_drift
from torchscape.expressions.graph import ZERO, Expr, const, parameter, slot, substitute, total, variable
from torchscape.expressions.numbers import Numeric, inputs_of, values_at
from torchscape.model.checks import sample
from torchscape.model.model import Model
from torchscape.model.reactions.build import network_model
from torchscape.model.reactions.network import Network
from torchscape.model.request import Request, as_number, unknown
from torchscape.readers.negative_states import admit_negative_states
from torchscape.readers.xpp.formulas import Scope
from torchscape.readers.xpp.statements import Statements, read_statements, unsupported

_WIENER = "w"


def read_xpp(text: str, filename: str, request: Request) -> Model:
    network, scope, noisy = read_network(text, request)
    names, parameters = list(network.names), dict(network.parameters)
    model = network_model(network, replace(request, noise="additive"), estimate_ranges)
    model = _folded(admit_negative_states(model.replaced(name=Path(filename).stem)), scope.file)
    # Variables that are idle or that nothing reads may be left out, so the file's other formulas are renumbered.
    kept = {variable(names.index(name)): variable(i) for i, name in enumerate(model.variables)}
    places = {name: parameter(j) for j, name in enumerate(model.parameters)}
    kept |= {parameter(j): places.get(name, const(value)) for j, (name, value) in enumerate(parameters.items())}

    def renumbered(formula: Expr) -> Expr | None:
        return substitute([formula], kept)[0] if all(variable(i) in kept for i in inputs_of([formula])) else None

    if inputs_of(noisy, _WIENER) and request.noise != "additive":
        lost = [row for i, row in enumerate(noisy) if variable(i) not in kept and i in inputs_of(noisy)]
        rows = [
            renumbered(total(slot(_WIENER, k) * g for k, g in gradient(noisy[names.index(name)], _WIENER).items()))
            for name in model.variables
        ]
        if inputs_of(lost, _WIENER) or None in rows:
            raise InputError("A variable is at rest without its wiener term. Give it a drift, or use --noise additive.")
        model = _with_noise(model, list(filter(None, rows)), _method(scope.file)[1])
    return _with_auxiliary(model, scope, renumbered)


def read_network(text: str, request: Request) -> tuple[Network, Scope, list[Expr]]:
    """The equations with every variable kept, their names, and their right sides with the wiener terms still in."""
    budget = limits.Budget()
    file = read_statements(text, budget)
    _check_features(file, request)
    variables, parameters = file.of_kind("variable"), file.of_kind("parameter")
    asked = {}
    settable = [each.name for each in (*parameters, *file.of_kind("number"), *variables)]
    for name, value in request.parameters.items():
        if str(name).lower() not in map(str.lower, settable):
            raise unknown("parameter or variable", str(name), settable)
        with at(f"--set {name}"):
            asked[name.lower()] = as_number(value)
    numbers = {each.name: asked.get(each.name.lower(), float(each.text)) for each in parameters}
    wieners = {each.name.lower(): slot(_WIENER, k) for k, each in enumerate(file.of_kind("wiener"))}
    values = wieners | {each.name.lower(): variable(i) for i, each in enumerate(variables)}
    values |= {name.lower(): parameter(j) for j, name in enumerate(numbers)}
    values |= {e.name.lower(): const(asked.get(e.name.lower(), float(e.text))) for e in file.of_kind("number")}
    scope = Scope(file, values, parameter(len(numbers)) if request.at_time is None else const(request.at_time), budget)
    noisy = [scope.build(each) for each in variables]
    clock = "t" if scope.timed and request.at_time is None else None
    numbers |= {clock: 0.0} if clock else {}
    scope.time = const(request.at_time or 0)
    if scope.timed and not clock:
        file.notices.append(f"The equations are frozen at t = {request.at_time:g}.")
    if scope.early:
        places = listed([f"{name} (line {line})" for name, line in scope.early.items()])
        file.notices.append(f"Used above their definitions, where XPPAUT lags a step behind and we do not: {places}.")
    start = {each.name.lower(): ZERO for each in variables}
    for each in sorted(file.initial, key=lambda each: each.kind == "array"):  # XPPAUT sets those last
        if each.name.lower() not in start:
            raise InputError(f"line {each.line}: {each.name} has an initial value but no equation. Add {each.name}'=0.")
        (formula,) = substitute([scope.build(each)], {variable(i): x for i, x in enumerate(start.values())})
        start[each.name.lower()] = const(values_at([formula], numbers.values())[0])
    initial = [const(asked[name]) if name in asked else value for name, value in start.items()]
    rules = dict(enumerate(substitute(noisy, dict.fromkeys(wieners.values(), ZERO))))
    names = [each.name for each in variables]
    angles = {i for i, name in enumerate(names) if _is_folded(name, file)}
    scope.time = None if request.at_time is None else scope.time  # for the aux quantities
    return (
        Network(names, numbers, initial, [], rules=rules, angles=angles, notices=file.notices, clock=clock),
        scope,
        noisy,
    )


def _check_features(file: Statements, request: Request) -> None:
    if not file.of_kind("variable"):
        raise InputError("There is no differential equation. Add a line such as x'=x-x^3, above `done`.")
    limits.check_variables(len(file.of_kind("variable")))
    line, method = _method(file)
    if method == "d":
        raise InputError(f"line {line}: {unsupported('A map (meth=discrete)')}")
    if file.events and not request.ignore_events:
        raise InputError(f"line {file.events[0]}: Events (global) are not supported. --ignore-events drops them.")
    if file.events:
        file.notices.append(f"The events (global) of line {listed([str(line) for line in file.events])} are dropped.")


def _method(file: Statements) -> tuple[int, str]:
    """The line that chooses the integrator, and the letter by which XPPAUT knows it. Its default is Runge-Kutta."""
    line, method = file.options.get("meth", [(0, "rungekutta")])[-1]
    return line, method[0]


def _is_folded(name: str, file: Statements) -> bool:
    return any(name.lower() == folded for _, folded in file.options.get("fold", []))


def _folded(model: Model, file: Statements) -> Model:
    """The variables that `@ fold` names are angles."""
    period = 2 * math.pi
    for line, text in file.options.get("tor_per", []):
        with at(f"line {line}: tor_per"):
            # 6.28 stands for 2 pi, and the drift would not be periodic in it.
            period = 2 * math.pi if abs(as_number(text) - 2 * math.pi) < 0.005 else as_number(text)
            if period <= 0:
                raise InputError("Give a period above zero.")
    angles, bounds = [name for name in model.variables if _is_folded(name, file)], model.bounds.clone()
    bounds[[*map(model.variables.index, angles)]] = bounds.new_tensor([0, period])
    return model.replaced(bounds=bounds, periodic=angles, nonnegative=model.nonnegative and not angles)


def _with_noise(model: Model, noisy: list[Expr], method: str) -> Model:
    """x' = f + G w has D = G G^T / 2 at eps = 1.

    XPPAUT holds each w fixed over a step. Euler's method then converges to Ito's solution, and one of higher order to
    Stratonovich's (Wong and Zakai 1965).
    """
    assert model.equations
    rows = [gradient(row, _WIENER) for row in noisy]
    if inputs_of([entry for row in rows for entry in row.values()], _WIENER):
        raise InputError("A wiener term must enter linearly, as in x'=f+s*w. Rewrite it, or use --noise additive.")
    diffusion = {
        (i, j): 0.5 * total(rows[i][k] * rows[j][k] for k in sorted(rows[i].keys() & rows[j].keys()))
        for i in range(len(rows))
        for j in range(i, len(rows))
        if rows[i].keys() & rows[j].keys()
    }
    if not model.clock and not _sampled(model, list(diffusion.values())).any():
        return model.noted("The wiener terms are zero at these values, so additive noise (D = 1) is used.")
    shift = tuple(0.5 * entry for entry in stratonovich_drift(rows))
    # Where the two agree, Ito is the one that has rate formulas.
    ito = method == "e" or all(entry is ZERO for entry in shift)
    model = model.replaced(
        equations=replace(model.equations, diffusion=diffusion, stratonovich=shift),
        noise="declared",
        defaults=model.defaults | {"interpretation": "ito" if ito else "stratonovich"},
    ).noted("The noise is that of the wiener terms, which have the file's own strength at eps = 1.")
    if ito:
        return model
    return model.noted(
        "Walkers take the wiener terms in Stratonovich's sense, as XPPAUT's Runge-Kutta methods do. For Ito's, "
        "write @ meth=euler."
    )


def _with_auxiliary(model: Model, scope: Scope, renumbered: Callable[[Expr], Expr | None]) -> Model:
    assert model.equations
    shown, hidden = {}, []
    for each in scope.file.auxiliary:
        try:
            formula = renumbered(scope.build(each)) if each.name not in model.species else None
        except InputError:  # it is output only, and often reads the time
            formula = None
        if formula and not inputs_of([formula], _WIENER):
            values = _sampled(model, [formula])
            # Among concentrations, a quantity below zero would rule a state out.
            if np.isfinite(values).all() and not (model.nonnegative and (values < 0).any()):
                shown[each.name] = formula
                continue
        hidden.append(each.name)
    if shown:
        species = model.equations.species or {name: variable(i) for i, name in enumerate(model.variables)}
        equations = replace(model.equations, species=species | shown)
        model = model.replaced(equations=equations, defaults=model.defaults | {"auxiliary": list(shown)})
    if hidden:
        return model.noted(f"These aux quantities are not shown, which changes no result: {listed(hidden)}.")
    return model


def _sampled(model: Model, roots: list[Expr]) -> np.ndarray:
    return Numeric(roots, model.parameters.values())(sample(model).numpy())
