"""What an SBML model says, as plain records. In its formulas each id is still a placeholder."""

import math
from dataclasses import dataclass, field
from typing import Any

from torchscape.common.text import at, shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import ONE, Expr, const, slot, total
from torchscape.readers.sbml.mathml import TIME, Reader

VALUE, RATE = "value", "rate"  # groups of placeholders: what an id means in formulas, and how fast that changes


@dataclass(eq=False)
class Symbol:
    """A compartment, species, parameter, reaction or stoichiometry."""

    number: int
    id: str
    kind: str
    label: str = ""
    given: float | None = None
    rule: Expr | None = None  # an assignment rule, or the rate law of a reaction
    rate_rule: Expr | None = None
    assignment: Expr | None = None  # the initial one
    # The rest is for species.
    compartment: "Symbol | None" = None  # None too where it has no dimensions, and so no concentrations
    given_amount: bool = False
    means_amount: bool = False
    boundary: bool = False
    conversion: Expr = ONE
    changes: dict["Symbol", Expr] = field(default_factory=dict)  # by reaction

    @property
    def value(self) -> Expr:
        return slot(VALUE, self.number)

    @property
    def rate(self) -> Expr:
        return slot(RATE, self.number)


def rate_of(formula: Expr) -> Expr:
    """The derivative by time, by the chain rule."""
    explicit = gradient(formula, TIME.value[0]).values()
    return total([*explicit, *(slope * slot(RATE, number) for number, slope in gradient(formula, VALUE).items())])


class Contents:
    def __init__(self, model: Any) -> None:
        self.symbols: list[Symbol] = []
        self.by_id: dict[str, Symbol] = {}
        self.reversible: dict[Symbol, bool] = {}
        self._declare(model)
        self._math = Reader(model, self._value, self._rate_of)
        for each in model.getListOfRules():
            self._attach(each, each.getVariable(), "rate_rule" if each.isRate() else "rule")
        for each in model.getListOfInitialAssignments():
            self._attach(each, each.getSymbol(), "assignment")
        for reaction in model.getListOfReactions():
            with at(f"reaction {reaction.getId()}"):
                self._reaction(reaction)

    def _add(self, element: Any, kind: str, given: float | None, prefix: str = "") -> Symbol:
        name = prefix + element.getId()
        if name in self.by_id:
            raise InputError(f"line {element.getLine()}: The id {name!r} is used twice. Rename one.")
        given = None if given is None or math.isnan(given) else given
        self.by_id[name] = Symbol(len(self.symbols), name, kind, element.getName(), given)
        self.symbols.append(self.by_id[name])
        return self.by_id[name]

    def _declare(self, model: Any) -> None:
        def sized(compartment: Any) -> bool:
            name = compartment.getId()
            return bool(compartment.isSetSize() or model.getRule(name) or model.getInitialAssignment(name))

        flat = set()  # points with no size, whose species are counted and have no concentration
        for each in model.getListOfCompartments():
            self._add(each, "compartment", each.getSize() if each.isSetSize() else None)
            flat |= {each.getId()} if each.getSpatialDimensionsAsDouble() == 0 and not sized(each) else set()
        for each in model.getListOfParameters():
            self._add(each, "parameter", each.getValue() if each.isSetValue() else None)
        for each in model.getListOfSpecies():
            amount = each.isSetInitialAmount()
            given = each.getInitialAmount() if amount else each.getInitialConcentration()
            species = self._add(each, "species", given if amount or each.isSetInitialConcentration() else None)
            species.given_amount, species.means_amount = amount, each.getHasOnlySubstanceUnits()
            species.boundary = each.getBoundaryCondition() or each.getConstant()
            with at(f"species {species.id}"):
                compartment = self.find(each.getCompartment(), "compartment")
                species.compartment = None if compartment.id in flat else compartment
                if factor := each.getConversionFactor() or model.getConversionFactor():
                    species.conversion = self.find(factor, "parameter").value
        for reaction in model.getListOfReactions():
            self.reversible[self._add(reaction, "reaction", None)] = reaction.getReversible()
            for each in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if each.isSetId() and model.getLevel() > 2:
                    self._add(each, "stoichiometry", each.getStoichiometry())

    def find(self, name: str, kind: str = "") -> Symbol:
        if name not in self.by_id or kind not in ("", self.by_id[name].kind):
            known = [symbol.id for symbol in self.symbols if kind in ("", symbol.kind)]
            time = " If it means time, write it as the csymbol for time." if name.lower() in ("t", "time") else ""
            raise InputError(
                f"Unknown {kind or 'id'} {shown(name)}.{time or suggestion(name[:100], known)} Declare it."
            )
        return self.by_id[name]

    def read(self, tree: Any) -> Expr:
        return self._math.read(tree, self._value)

    def _value(self, name: str) -> Expr:
        return self.find(name).value

    def _rate_of(self, argument: Expr) -> Expr:
        if argument.op != "input" or argument.value[0] != VALUE:
            raise InputError("rateOf is supported only for an id, outside function definitions.")
        return rate_of(argument)

    def _attach(self, element: Any, name: str, part: str) -> None:
        with at(f"the {'initial assignment' if part == 'assignment' else 'rule'} for {name}"):
            symbol = self.find(name)
            if not element.isSetMath():
                return
            if symbol.rule or getattr(symbol, part) or part == "rule" and symbol.rate_rule or symbol.kind == "reaction":
                raise InputError("Another formula already sets it. Keep one.")
            setattr(symbol, part, self.read(element.getMath()))

    def _reaction(self, element: Any) -> None:
        reaction, law = self.by_id[element.getId()], element.getKineticLaw()
        if law is not None and law.isSetMath():
            own = {
                each.getId(): self._add(
                    each, "local", each.getValue() if each.isSetValue() else None, f"{reaction.id}."
                )
                for each in (law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())
            }
            reaction.rule = self._math.read(law.getMath(), lambda name: (own.get(name) or self.find(name)).value)
        for sign, references in ((-1, element.getListOfReactants()), (1, element.getListOfProducts())):
            for each in references:
                species = self.find(each.getSpecies(), "species")
                if species.boundary:
                    continue
                if species.rule or species.rate_rule:
                    raise InputError(
                        f"It changes {species.id}, which a rule also sets. Remove one, or make the species a boundary."
                    )
                if reaction.rule is None:
                    raise InputError("It has no kinetic law. A landscape needs a rate for every reaction.")
                species.changes[reaction] = species.changes.get(reaction, 0) + sign * self._stoichiometry(each)

    def _stoichiometry(self, reference: Any) -> Expr:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.read(reference.getStoichiometryMath().getMath())
        if reference.getLevel() > 2 and reference.isSetId():
            return self.by_id[reference.getId()].value
        if math.isnan(reference.getStoichiometry()):
            raise InputError(f"The stoichiometry of {reference.getSpecies()} is missing. Give it one.")
        return const(reference.getStoichiometry() / reference.getDenominator())
