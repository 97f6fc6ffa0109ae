"""A table of rules as a normalised HillCube (Wittmann et al. 2009): x' = B(h(x)) - x."""

import re
from pathlib import Path

import torch

from torchscape.common.arguments import CPU
from torchscape.common.text import at, listed, shown
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.graph import ONE, apply, parameter, variable
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.barrier_table import look_alikes
from torchscape.readers.boolean.diagrams import Diagrams, as_text, interpolation, written
from torchscape.readers.boolean.logic import truth
from torchscape.readers.boolean.rules import RuleTable

_HILL = {"n": 4.0, "k": 0.5}
_RANGE = (-0.1, 1.1)  # states lie at the corners of the unit cube, and noise spreads them both ways


def hillcube(table: RuleTable, filename: str, request: Request) -> Model:
    nodes, initial, diagrams = list(table.nodes), dict(table.initial), Diagrams()
    rules, constant = {}, []
    for node, rule in table.rules.items():
        with at(f"line {table.lines[node]}"):
            cases, numbers = diagrams.cases(truth(rule))
            holds, regulators = cases[1] if 1 in cases else cases[0].l_not(), [nodes[i] for i in numbers]
            table.budget.spend(3 * len(holds))
            _check_names(table, regulators)
        if len(cases) == 1 and node in request.parameters and node not in _HILL:
            continue  # a constant that is set becomes an input
        if len(holds) != 3 or as_text(holds, regulators) != written(node):
            rules[node] = holds, regulators
            constant += [node] * (len(cases) == 1)
    if not rules:
        raise InputError("No node has a rule that can change it. Add a rule for each node that is not an input.")

    inputs = {node: _free_name(node, nodes) if node in _HILL else node for node in nodes if node not in rules}
    values = _HILL | {name: float(initial.get(node, 0) > 0.5) for node, name in inputs.items()}
    n, k = parameter(0), parameter(1)
    powers = {node: apply("max", variable(i), 0) ** n for i, node in enumerate(rules)}
    levels = {node: (1 + k**n) * power / (power + k**n) for node, power in powers.items()}
    levels |= {node: parameter(j) for j, node in enumerate(inputs, len(_HILL))}
    drift, texts = [], {}
    for i, (node, (holds, regulators)) in enumerate(rules.items()):
        drift.append(interpolation(holds, [levels[name] for name in regulators]) - variable(i))
        texts[node] = as_text(holds, [inputs.get(name, name) for name in regulators])

    equations = Equations(tuple(drift), {(i, i): ONE for i in range(len(rules))})
    model = Model(equations, [_RANGE] * len(rules), variables=list(rules), name=Path(filename).stem)
    model = model.replaced(parameters=values, rules=texts).with_parameters(request.parameters)
    if all(initial.get(node) in (0, 1) for node in rules):
        model = model.replaced(initial=torch.tensor([initial[node] for node in rules], dtype=torch.float64, device=CPU))
    _check_parameters(model)
    settings = [f"{name} = {values[name]:g}" for name in inputs.values()]
    drawn = [name for node, name in inputs.items() if 0 < initial.get(node, 0) < 1 and name not in request.parameters]
    remarks = {
        "The inputs are parameters. Unless they are set or varied, {}.": settings,
        "The file draws these inputs at random. Each has its likelier value here, or 0 at even odds: {}.": drawn,
        "These have no rule of their own in the file, so check their spelling: {}.": [
            node for node in inputs if node not in table.lines and node not in initial
        ],
        "n and k belong to the Hill function, so an input is renamed: {}.": [inputs[p] for p in _HILL if p in inputs],
        "These have a constant rule and stay variables, unless --set makes one an input: {}.": constant,
    }
    notices = [text.format(listed(names, 20)) for text, names in remarks.items() if names]
    return model.noted(*table.notices, *notices, *look_alikes(nodes))


def _free_name(node: str, taken: list[str]) -> str:
    while node in taken:
        node += "_input"
    return node


def _check_names(table: RuleTable, regulators: list[str]) -> None:
    """Names may hold + and /, so a rule written as arithmetic would pass for an input."""
    for name in regulators:
        parts = re.split("[-+/.]", name)
        if name not in table.lines and name not in table.initial and all(part in table.lines for part in parts):
            raise InputError(f"{shown(name)} has no rule. Join nodes with & or |, or give an input the rule 'itself'.")


def _check_parameters(model: Model) -> None:
    if not (1 <= model.parameters["n"] <= limits.EXPONENT and 0 < model.parameters["k"] <= 1):
        raise InputError(f"The Hill function needs n from 1 to {limits.EXPONENT:,}, and k above 0 and at most 1.")
    for name, value in model.parameters.items():
        if name not in _HILL and not 0 <= value <= 1:
            raise InputError(f"The input {name} is {value:g}. Give a value from 0 to 1.")
