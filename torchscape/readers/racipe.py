"""The models that RACIPE drew for a network: NAME.prs names the parameters, and NAME_parameters.dat holds them.

The equations are those of Huang et al., PLoS Comput Biol 13:e1005456 (2017). With H = 1 / (1 + (x / threshold)^n),

    y' = production * product over regulators x of (H + fold * (1 - H)) - decay * y

and the factor of an activator is divided by its fold, so that production is the highest rate.
"""

import operator
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.functions import FUNCTIONS
from torchscape.expressions.graph import MINUS_ONE, ONE, Expr, apply, parameter, variable
from torchscape.model.equations import Equations, Jump
from torchscape.model.model import Model
from torchscape.model.request import as_number
from torchscape.readers.edge_list import Edge, edges_of
from torchscape.text import at, decode, listed, plain_signs, shown

ROW = "racipe_row"
_BELOW_ZERO = 0.01  # the share by which a rate can go on changing where a level is negative
_MARGIN = 1.05  # the highest state lies just under production / decay


@dataclass(frozen=True)
class RacipeEnsemble:
    """Called with `racipe_row`, it gives that model. All share one set of equations, and so their kernels."""

    name: str
    genes: list[str]
    equations: Equations
    noise: str
    columns: list[str]
    rows: dict[int, list[float]]
    changes: dict[str, float] = field(default_factory=dict)  # values that replace those of every row

    def __call__(self, racipe_row: float, **changes: float) -> Model:
        if isinstance(racipe_row, bool) or racipe_row not in self.rows:
            span = f"{min(self.rows)} to {max(self.rows)}"
            raise InputError(f"RACIPE has no model {shown(racipe_row)} for {self.name}. Its numbers run from {span}.")
        name = f"{self.name}, RACIPE model {int(racipe_row)}"
        model = Model(self.equations, [(0, 1)] * len(self.genes), variables=self.genes, name=name, nonnegative=True)
        model.noise = self.noise
        model.parameters = dict(zip(self.columns, self.rows[int(racipe_row)], strict=True))
        model = model.with_parameters(self.changes | changes)
        if wrong := [name for name, value in model.parameters.items() if value <= 0]:
            raise InputError(f"RACIPE's parameters are above zero, and in {name} these are not: {listed(wrong)}.")
        for i, gene in enumerate(self.genes):
            model.bounds[i, 1] = _MARGIN * model.parameters[f"Prod_of_{gene}"] / model.parameters[f"Deg_of_{gene}"]
        return model


def has_ensemble(path: Path) -> bool:
    return bool(path.name) and all(os.path.isfile(file) for file in _files(path))


def read_ensemble(text: str, path: Path, noise: str | None) -> RacipeEnsemble:
    """`text` is that of the .topo file at `path`."""
    if missing := [file.name for file in _files(path) if not file.is_file()]:
        raise InputError(f"RACIPE's results are not beside this file: {listed(missing)}. Copy them here.")
    noise = noise or "reactions"
    (names_file, values_file), edges = _files(path), edges_of(text)[0]
    with at(names_file.name):
        columns = [cell for _, cells in _lines(names_file) for cell in cells if "_of_" in cell]
        genes = [name.removeprefix("Prod_of_") for name in columns if name.startswith("Prod_of_")]
        limits.check_variables(len(genes))
        equations = _equations(genes, edges, columns, noise)
    rows: dict[int, list[float]] = {}
    with at(values_file.name):
        for number, cells in _lines(values_file):
            if not rows and not re.fullmatch(r"[\d.,eE+]+", cells[0]):
                continue  # a title, or the header that an analysis script added
            with at(f"line {number}"):
                # The number of the model, the number of its states, and then the parameters.
                if len(cells) != len(columns) + 2:
                    raise InputError(f"There are {len(cells)} numbers, and {names_file.name} needs {len(columns) + 2}.")
                values = [as_number(cell.replace(",", ".")) for cell in cells]
                if not values[0].is_integer() or rows.setdefault(int(values[0]), values[2:]) != values[2:]:
                    raise InputError(f"{cells[0]} is not the number of a new model. Keep the rows of one RACIPE run.")
        if not rows:
            raise InputError("The file holds no model. Run RACIPE again.")
    return RacipeEnsemble(path.stem, genes, equations, noise, columns, rows)


def _files(path: Path) -> tuple[Path, Path]:
    return path.with_suffix(".prs"), path.with_name(f"{path.stem}_parameters.dat")


def _lines(file: Path) -> list[tuple[int, list[str]]]:
    try:
        text = plain_signs(decode(file.read_bytes(), file.name)).replace('"', "")
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None
    # Commas part the cells only where nothing else does; otherwise they are decimal marks.
    last = text.strip(" \t\n,;").rpartition("\n")[2]
    marks = r"[\s;]+" if re.search(r"[^\s,][\s;]+[^\s,]", last) else r"[\s,]+"
    rows = ((number, list(filter(None, re.split(marks, line)))) for number, line in enumerate(text.split("\n"), 1))
    return [(number, cells) for number, cells in rows if cells and not cells[0].startswith("#")]


def _equations(genes: list[str], edges: list[Edge], columns: list[str], noise: str) -> Equations:
    position, used = {name: j for j, name in enumerate(columns)}, set()
    mismatch = "Give the .topo file that RACIPE was run on."

    def named(name: str) -> Expr:
        if name not in position:
            raise InputError(f"{name} is missing, and the network needs it. {mismatch}")
        used.add(name)
        return parameter(position[name])

    rates = {gene: named(f"Prod_of_{gene}") for gene in (*genes, *(name for edge in edges for name in edge[:2]))}
    index = {gene: i for i, gene in enumerate(genes)}
    for source, target, activates in edges:
        link = f"_of_{source}To{target}"
        fold = named(("Act" if activates else "Inh") + link)
        x, threshold, n = variable(index[source]), named("Trd" + link), named("Num" + link)
        floor = ONE / fold if activates else fold
        factor = floor + (1 - floor) * FUNCTIONS["activation" if activates else "inhibition"][1](x, threshold, n)
        slope = apply("eq", n, 1) * (1 - floor) / threshold
        rates[target] *= _continued(factor, (slope if activates else -slope) * apply("min", x, 0), x)
    decays = [named(f"Deg_of_{gene}") * variable(i) for i, gene in enumerate(genes)]
    if len(used) < len(columns):
        spare = listed([name for name in columns if name not in used]) or "a repeated name"
        raise InputError(f"The network has no use for {spare}. {mismatch}")
    births = list(rates.values())
    drift = tuple(map(operator.sub, births, decays))
    if noise == "additive":
        return Equations(drift, {(i, i): ONE for i in range(len(genes))})
    diffusion = {(i, i): 0.5 * _continued(births[i], decays[i], variable(i)) for i in range(len(genes))}
    jumps = [Jump({i: ONE}, rate) for i, rate in enumerate(births)]
    jumps += [Jump({i: MINUS_ONE}, apply("max", rate, 0)) for i, rate in enumerate(decays)]
    return Equations(drift, diffusion, jumps=tuple(jumps) if noise == "jumps" else None)


def _continued(value: Expr, change: Expr, x: Expr) -> Expr:
    """value + change where x >= 0, and below zero a curve that joins it smoothly and stays positive.

    Noise takes low levels a little below zero, and a kink there would stall the solver.
    """
    return value + apply(
        "where", apply("le", 0, x), change, change / apply("sqrt", 1 + (change / (_BELOW_ZERO * value)) ** 2)
    )
