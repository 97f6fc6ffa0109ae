"""The models that RACIPE drew for a network: NAME.prs names the parameters, and NAME_parameters.dat holds them.

The equations are those of Huang et al., PLoS Comput Biol 13:e1005456 (2017). With H = 1 / (1 + (x / threshold)^n),

    y' = production * product over regulators x of (H + fold * (1 - H)) - decay * y

and the factor of an activator is divided by its fold, so that production is the highest rate.

A run with -KDID, -OEID or -DEID saves its treated values under a name such as NAME_KD_3, and no .topo of that name. A
gene that is knocked down has a production of 0 there, and an edge a fold of 1.
"""

import contextlib
import functools
import glob
import operator
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from torchscape.common.text import at, decode, listed, plain_signs, shown
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.functions import FUNCTIONS
from torchscape.expressions.graph import MINUS_ONE, ONE, Expr, apply, parameter, variable
from torchscape.expressions.numbers import values_at
from torchscape.model.equations import Equations, Jump
from torchscape.model.model import Model
from torchscape.model.request import as_number
from torchscape.readers.edge_list import Edge, edges_of

ROW = "racipe_row"
_BELOW_ZERO = 0.01  # the share by which a rate can go on changing where a level is negative
_MARGIN = 1.05  # the highest state lies just under production / decay
_TREATMENT = r"(_(KD|OE|DE)(_\d+)+)*"
_RESULT = re.compile(r"(.+?)(\.prs|_parameters\.dat)")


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
        drawn = dict(zip(self.columns, self.rows[int(racipe_row)], strict=True))
        model = Model(self.equations, [(0, 1)] * len(self.genes), variables=self.genes, name=name, nonnegative=True)
        model = model.replaced(noise=self.noise, parameters=drawn).with_parameters(self.changes | changes)
        values = model.parameters
        if wrong := [key for key, value in values.items() if value < 0 or value == 0 and not key.startswith("Prod_")]:
            raise InputError(f"In {name} these are not above zero: {listed(wrong)}. Only a production may be 0.")
        tops = values_at([*(self.equations.ceilings or {}).values()], values.values())
        model = model.replaced(bounds=model.bounds.new_tensor([(0, top) for top in tops]))
        if silent := [gene for gene in self.genes if not values[f"Prod_of_{gene}"]]:
            return model.noted(f"Knocked down, with a production of 0: {listed(silent)}.")
        return model


def is_result(path: Path) -> bool:
    """Whether a file is one that RACIPE wrote, which names one of its runs."""
    return bool(_RESULT.fullmatch(path.name))


def has_ensemble(path: Path) -> bool:
    return is_result(path) or any(os.path.isfile(path.parent / f"{run}_parameters.dat") for run in _runs(path))


def read_ensemble(path: Path, noise: str | None) -> RacipeEnsemble:
    """`path` is the .topo file, or either file of one run."""
    runs, noise = _runs(path), noise or "reactions"
    if len(runs) > 1:
        files = listed([f"{run}.prs" for run in runs])
        raise InputError(f"Several runs of RACIPE lie beside this file. Give one in its place: {files}.")
    run = runs[0] if runs else path.stem
    names_file, values_file = path.with_name(f"{run}.prs"), path.with_name(f"{run}_parameters.dat")
    network = path.with_name(f"{run}.topo") if is_result(path) else path
    if not network.is_file():
        network = path.with_name(re.sub(rf"{_TREATMENT}\.topo$", ".topo", network.name, count=1))
    if missing := [file.name for file in (network, names_file, values_file) if not file.is_file()]:
        raise InputError(f"RACIPE's files are not beside this one: {listed(missing)}. Copy them here.")
    with at(network.name) if is_result(path) else contextlib.nullcontext():
        edges = edges_of(_text(network))[0]
    with at(names_file.name):
        columns = [cell for _, cells in _lines(names_file) for cell in cells if "_of_" in cell]
        genes = [name.removeprefix("Prod_of_") for name in columns if name.startswith("Prod_of_")]
        limits.check_variables(len(genes))
        equations = racipe_equations(genes, edges, columns, noise)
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
    return RacipeEnsemble(run, genes, equations, noise, columns, rows)


def _runs(path: Path) -> list[str]:
    """The names of the runs that a file may stand for. A network stands for its untreated run, if there is one."""
    if named := _RESULT.fullmatch(path.name):
        return [named[1]]
    found = sorted(file.stem for file in path.parent.glob(f"{glob.escape(path.stem)}*.prs"))
    runs = [run for run in found if re.fullmatch(re.escape(path.stem) + _TREATMENT, run)]
    return [path.stem] if path.stem in runs else runs


def _text(file: Path) -> str:
    try:
        return decode(file.read_bytes(), file.name)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None


def _lines(file: Path) -> list[tuple[int, list[str]]]:
    text = plain_signs(_text(file)).replace('"', "")
    # Commas part the cells only where nothing else does; otherwise they are decimal marks.
    last = text.strip(" \t\n,;").rpartition("\n")[2]
    marks = r"[\s;]+" if re.search(r"[^\s,][\s;]+[^\s,]", last) else r"[\s,]+"
    rows = ((number, list(filter(None, re.split(marks, line)))) for number, line in enumerate(text.split("\n"), 1))
    return [(number, cells) for number, cells in rows if cells and not cells[0].startswith("#")]


def racipe_equations(genes: list[str], edges: list[Edge], columns: list[str], noise: str) -> Equations:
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
    tops = {gene: _MARGIN * named(f"Prod_of_{gene}") / named(f"Deg_of_{gene}") for gene in genes}
    # A gene that is never made has no scale of its own.
    highest = functools.reduce(functools.partial(apply, "max"), tops.values())
    ceilings = {gene: apply("where", top, top, apply("where", highest, highest, 1)) for gene, top in tops.items()}
    additive = Equations(drift, {(i, i): ONE for i in range(len(genes))}, ceilings=ceilings)
    if noise == "additive":
        return additive
    diffusion = {(i, i): 0.5 * _continued(births[i], decays[i], variable(i)) for i in range(len(genes))}
    jumps = [Jump({i: ONE}, rate) for i, rate in enumerate(births)]
    jumps += [Jump({i: MINUS_ONE}, apply("max", rate, 0)) for i, rate in enumerate(decays)]
    return replace(additive, diffusion=diffusion, jumps=tuple(jumps) if noise == "jumps" else None)


def _continued(value: Expr, change: Expr, x: Expr) -> Expr:
    """value + change where x >= 0, and below zero a curve that joins it smoothly and stays positive.

    Noise takes low levels a little below zero, and a kink there would stall the solver.
    """
    return value + apply(
        "where", apply("le", 0, x), change, change / apply("sqrt", 1 + (change / (_BELOW_ZERO * value)) ** 2)
    )
