"""The edge list, read as a Hill network: x' = production * A / (1 + A) * 1 / (1 + I) - decay * x."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchscape.common.text import at, listed, plain_signs, shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions import limits
from torchscape.expressions.graph import ONE, Expr, apply, parameter, total, variable
from torchscape.expressions.parser import NUMBER
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.barrier_table import look_alikes
from torchscape.readers.delimited import Table, read_table

_ACTIVATES = (
    "1 + -> --> → activates activate activation activator activating positive promotes induces stimulates "
    "stimulation up upregulates up-regulates"
)
_INHIBITS = (
    "2 -1 - -| --| ⊣ inhibits inhibit inhibition inhibitor inhibiting inhibitory negative represses repress repression "
    "repressor suppresses down downregulates down-regulates"
)
_IS_ACTIVATION = dict.fromkeys(_ACTIVATES.split(), True) | dict.fromkeys(_INHIBITS.split(), False)


class Edge(NamedTuple):
    source: str
    target: str
    activates: bool

    @property
    def parameter(self) -> str:
        return f"{self.source}.{'activates' if self.activates else 'inhibits'}.{self.target}"


def read_edges(text: str, filename: str, request: Request) -> Model:
    return hill_network(*edges_of(text), filename, request)


def edges_of(text: str) -> tuple[list[Edge], list[str]]:
    return signed_edges(read_table(text))


def signed_edges(table: Table) -> tuple[list[Edge], list[str]]:
    """The distinct edges, and notices."""
    if not table.rows:
        raise InputError("The edge list has no rows. Add a line for each edge.")
    limits.Budget().spend(len(table.rows))
    edges: dict[Edge, None] = {}
    repeated = []
    for row in table.rows:
        with at(f"line {row.line}"):
            edge = Edge(row.source, row.target, _is_activation(row.value))
        if edge in edges:
            repeated.append(f"{row.source} to {row.target} (line {row.line})")
        edges[edge] = None
    notice = f"An edge that is listed again counts once: {listed(repeated)}."
    return list(edges), table.notices + [notice] * bool(repeated)


def hill_network(
    edges: list[Edge], notices: list[str], filename: str, request: Request, order: Sequence[str] = ()
) -> Model:
    genes = list(dict.fromkeys([*order, *(name for edge in edges for name in (edge.source, edge.target))]))
    limits.check_variables(len(genes))
    own = [f"{gene}.{rate}" for gene in genes for rate in ("production", "decay")] + [edge.parameter for edge in edges]
    values = {"a": 10.0, "n": 3.0} | dict.fromkeys(own, 1.0)
    named = {name: parameter(j) for j, name in enumerate(values)}
    # Noise takes walkers below zero, where an odd power would put a pole into 1 / (1 + A).
    levels = {gene: apply("max", variable(i), 0) ** named["n"] for i, gene in enumerate(genes)}
    inputs: dict[tuple[str, bool], list[Expr]] = {}
    for edge in edges:
        inputs.setdefault((edge.target, edge.activates), []).append(named[edge.parameter] * levels[edge.source])
    drift = []
    for i, gene in enumerate(genes):
        on, off = (named["a"] * total(inputs.get((gene, kind), ())) for kind in (True, False))
        rate = named[f"{gene}.production"] * (on / (1 + on) if (gene, True) in inputs else ONE) / (1 + off)
        drift.append(rate - named[f"{gene}.decay"] * variable(i))
    tops = {gene: apply("max", named[f"{gene}.production"] / named[f"{gene}.decay"], 1) for gene in genes}
    equations = Equations(tuple(drift), {(i, i): ONE for i in range(len(genes))}, ceilings=tops)
    model = Model(equations, [(0, 1)] * len(genes), variables=genes, name=Path(filename).stem, nonnegative=True)
    model = model.replaced(parameters=values, notices=[*notices, *look_alikes(genes)]).with_parameters(
        request.parameters
    )
    if model.parameters["a"] < 0 or not 0 < model.parameters["n"] <= limits.EXPONENT:
        raise InputError(f"A Hill network needs a of 0 or more, and n above 0 and at most {limits.EXPONENT:,}.")
    for name in own:
        if model.parameters[name] < 0 or name.endswith(".decay") and model.parameters[name] == 0:
            raise InputError(f"{name} is {model.parameters[name]:g}. Give a decay above 0, and the others 0 or more.")
    return model


def _is_activation(text: str) -> bool:
    word = plain_signs(text).strip(" '").casefold()  # spreadsheets write '+, 1.0 and 2E+00
    if re.fullmatch(f"[-+]?{NUMBER}", word.replace(",", ".")):
        word = f"{float(word.replace(',', '.')):.15g}"
    if word not in _IS_ACTIVATION:
        hint = suggestion(word[:100], _IS_ACTIVATION) if word.isalpha() else ""
        raise InputError(
            f"Unknown type {shown(text)}.{hint} Write 1, + or activates for activation, and 2, - or inhibits for "
            "inhibition."
        )
    return _IS_ACTIVATION[word]
