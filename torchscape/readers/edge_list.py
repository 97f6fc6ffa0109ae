"""The edge list, read as a Hill network: x' = A / (1 + A) * 1 / (1 + I) - x."""

import re
from pathlib import Path

from torchscape.errors import InputError, suggestion
from torchscape.expressions import limits
from torchscape.expressions.graph import ONE, apply, parameter, total, variable
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.barrier_table import look_alikes
from torchscape.readers.delimited import read_table
from torchscape.text import at, listed, plain_signs, shown

_ACTIVATES = (
    "1 +1 + -> --> → activates activate activation activator activating positive promotes induces stimulates "
    "stimulation up upregulates"
)
_INHIBITS = (
    "2 -1 - -| --| ⊣ inhibits inhibit inhibition inhibitor inhibiting inhibitory negative represses repress repression "
    "repressor suppresses down downregulates"
)
_IS_ACTIVATION = dict.fromkeys(_ACTIVATES.split(), True) | dict.fromkeys(_INHIBITS.split(), False)


def read_edges(text: str, filename: str, request: Request) -> Model:
    table = read_table(text)
    if not table.rows:
        raise InputError("The edge list has no rows. Add lines such as `A B 1` under the header.")
    names = list(dict.fromkeys(name for row in table.rows for name in (row.source, row.target)))
    limits.check_variables(len(names))
    limits.Budget().spend(len(table.rows))
    position = {name: i for i, name in enumerate(names)}
    regulators: dict[tuple[str, bool], dict[int, None]] = {}
    repeated = []
    for row in table.rows:
        with at(f"line {row.line}"):
            sources = regulators.setdefault((row.target, _is_activation(row.value)), {})
        if position[row.source] in sources:
            repeated.append(f"{row.source} to {row.target} (line {row.line})")
        sources[position[row.source]] = None

    # Noise takes walkers below zero, where an odd power would put a pole into 1 / (1 + A).
    levels = [apply("max", variable(i), 0) ** parameter(1) for i in range(len(names))]
    drift = []
    for i, name in enumerate(names):
        on, off = (
            parameter(0) * total(levels[source] for source in regulators.get((name, kind), ()))
            for kind in (True, False)
        )
        drift.append((on / (1 + on) if (name, True) in regulators else ONE) / (1 + off) - variable(i))
    equations = Equations(tuple(drift), {(i, i): ONE for i in range(len(names))})
    model = Model(equations, [(0, 1)] * len(names), variables=names, name=Path(filename).stem, nonnegative=True)
    model.parameters = {"a": 10.0, "n": 3.0}
    model.notices = [*table.notices, *look_alikes(names)]
    if repeated:
        model.notices.append(f"An edge that is listed again counts once: {listed(repeated)}.")
    model = model.with_parameters(request.parameters)
    if model.parameters["a"] < 0 or not 0 < model.parameters["n"] <= limits.EXPONENT:
        raise InputError(f"A Hill network needs a of 0 or more, and n above 0 and at most {limits.EXPONENT:,}.")
    return model


def _is_activation(text: str) -> bool:
    word = re.sub(r"(?<=\d)[.,]0*$", "", plain_signs(text).strip(" '").casefold())  # spreadsheets write 1.0 and '+
    if word not in _IS_ACTIVATION:
        hint = suggestion(word[:100], _IS_ACTIVATION) if word.isalpha() else ""
        raise InputError(
            f"Unknown type {shown(text)}.{hint} Write 1, + or activates for activation, and 2, - or inhibits for "
            "inhibition."
        )
    return _IS_ACTIVATION[word]
