"""The values of an SBML model's parameters: the file's, and those that the user sets."""

from collections.abc import Mapping

from torchscape.common.text import at, listed, shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions.graph import Expr, parameter
from torchscape.expressions.numbers import inputs_of, values_at
from torchscape.model.request import as_number
from torchscape.readers.sbml.contents import VALUE, Contents, Symbol
from torchscape.readers.sbml.meanings import Meanings, at_start, size


def chosen_values(contents: Contents, asked: Mapping[str, float]) -> dict[Symbol, float]:
    """What each setting refers to: an id, the id of a local parameter, or a display name that only one thing has."""
    chosen: dict[Symbol, float] = {}
    for name, value in asked.items():
        symbol = _named(contents, str(name))
        with at(f"--set {name}"):
            if symbol.rule or symbol.kind == "reaction":
                sources = [contents.symbols[k].id for k in sorted(inputs_of([symbol.rule or symbol.value], VALUE))]
                raise InputError(
                    f"A formula gives its value at all times. Set what that uses: {listed(sources) or 'none'}."
                )
            if symbol in chosen:
                raise InputError(f"{symbol.id} is set twice, under two names. Keep one.")
            chosen[symbol] = as_number(value)
            if symbol.changes and chosen[symbol] < 0:
                raise InputError("A concentration cannot be negative.")
    return chosen


def _named(contents: Contents, name: str) -> Symbol:
    if name in contents.by_id:
        return contents.by_id[name]
    settable = [symbol for symbol in contents.symbols if symbol.kind != "reaction"]
    found = [s for s in settable if s.id.endswith(f".{name}")] or [s for s in settable if s.label == name]
    if len(found) > 1:
        raise InputError(f"{shown(name)} may mean {listed([symbol.id for symbol in found])}. Set each by that name.")
    if not found:
        known = [word for s in settable if not s.rule for word in (s.id, s.id.rpartition(".")[2], s.label) if word]
        hint = suggestion(name[:100], known) or f" It has: {listed([s.id for s in settable if not s.rule], 14)}."
        raise InputError(f"The model has no parameter or species {shown(name)}.{hint}")
    return found[0]


class Values:
    """`numbers` for each parameter. A species' is a concentration, and `in_concentrations` makes formulas agree."""

    def __init__(self, meanings: Meanings, chosen: dict[Symbol, float]) -> None:
        self.numbers: list[float] = []
        self.unset: set[int] = set()
        self.notices: list[str] = []
        homes = {symbol.compartment for symbol in (*meanings.parameters, *meanings.variables)}
        sizeless = []
        for symbol, j in meanings.parameters.items():
            value = chosen.get(symbol, symbol.given)
            if value is None and symbol.kind == "compartment":
                value = 1.0
                sizeless += [symbol.id] * (symbol in homes)
            self.unset |= {j} if value is None else set()
            self.numbers.append(value or 0.0)
        if sizeless:
            self.notices.append(f"The file gives no size for {listed(sizeless)}, so 1 is used.")

        species = [symbol for symbol in (*meanings.parameters, *meanings.variables) if symbol.compartment]
        sizes = values_at(meanings.resolve([at_start(size(symbol)) for symbol in species]), self.numbers).tolist()
        self.in_concentrations: dict[Expr, Expr] = {}
        for symbol, volume in dict(zip(species, sizes, strict=True)).items():
            if not 0 < volume < float("inf") and symbol.compartment:
                raise InputError(
                    f"The compartment {symbol.compartment.id} has size {volume:g}, so {symbol.id} has no "
                    f"concentration. Give a size above zero, in the file or with --set {symbol.compartment.id}=1."
                )
            if symbol.given_amount and symbol in meanings.parameters and volume != 1:
                j = meanings.parameters[symbol]
                self.in_concentrations[parameter(j)] = parameter(j) * volume
                if symbol in chosen:
                    self.notices.append(
                        f"{symbol.id} = {chosen[symbol]:g} is taken as a concentration, as in the results. That is an "
                        f"amount of {chosen[symbol] * volume:g}."
                    )
                else:
                    self.numbers[j] /= volume
