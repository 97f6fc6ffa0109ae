"""What each id of an SBML model means in variables and parameters. Species are variables as concentrations."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from torchscape.common.text import listed
from torchscape.errors import InputError
from torchscape.expressions.graph import ONE, ZERO, Expr, const, ordered, parameter, slot, substitute, total, variable
from torchscape.readers.sbml.contents import RATE, VALUE, Contents, Symbol, rate_of
from torchscape.readers.sbml.mathml import TIME

_FIRST = "first "  # before a group of placeholders: the same at the start
_AMOUNT = "first amount"


class _Pending(NamedTuple):
    placeholder: Expr
    formula: Expr
    needs: list[Expr]


def first_value(symbol: Symbol) -> Expr:
    return slot(_FIRST + VALUE, symbol.number)


def size(symbol: Symbol) -> Expr:
    return symbol.compartment.value if symbol.compartment else ONE


def concentration(symbol: Symbol) -> Expr:
    return symbol.value / size(symbol) if symbol.means_amount else symbol.value


def at_start(formula: Expr) -> Expr:
    later = [node for node in _placeholders(formula) if node.value[0] in (VALUE, RATE)]
    return substitute([formula], {node: slot(_FIRST + node.value[0], node.value[1]) for node in later} | {TIME: ZERO})[
        0
    ]


class Meanings:
    """`overridden` are the symbols whose initial assignments give way to a value from the user.

    After the file's parameters come the time, and what events have added to each of the constants `assigned`. So the
    values at the start stay what they are, as initial assignments and conserved totals need.
    """

    def __init__(self, contents: Contents, overridden: Collection[Symbol], assigned: Collection[Symbol] = ()) -> None:
        self._symbols = contents.symbols
        self.variables = {symbol: i for i, symbol in enumerate(s for s in self._symbols if s.rate_rule or s.changes)}
        inputs = [
            symbol
            for symbol in self._symbols
            if symbol in overridden
            or not (symbol.rule or symbol.assignment or symbol.kind == "reaction")
            and (symbol.given is None or math.isfinite(symbol.given) and symbol.kind != "stoichiometry")
        ]
        self.parameters = {symbol: j for j, symbol in enumerate(inputs)}
        constants = [symbol for symbol in assigned if symbol not in self.variables]
        self.clock = parameter(len(inputs))
        self.shifts = {symbol: parameter(j) for j, symbol in enumerate(constants, len(inputs) + 1)}
        self._known: dict[Expr, Expr] = {TIME: self.clock}

    def parameter_names(self) -> list[str]:
        """Ids. A local parameter goes by `reaction.id` only where its own id is shared."""
        uses = Counter(symbol.id.rpartition(".")[2] for symbol in self._symbols)
        return [short if uses[short := symbol.id.rpartition(".")[2]] == 1 else symbol.id for symbol in self.parameters]

    def resolve(self, formulas: Sequence[Expr]) -> list[Expr]:
        """The formulas without placeholders."""
        for node in ordered(formulas):
            if _is_placeholder(node):
                self._learn(node)
        return substitute(formulas, self._known)

    def _learn(self, wanted: Expr) -> None:
        stack: list[_Pending] = []
        waiting: set[Expr] = set()
        following: Expr | None = wanted
        while following or stack:
            if following in waiting:
                raise self._circular([entry.placeholder for entry in stack], following)
            if following and following not in self._known:
                formula = self._formula(following)
                stack.append(_Pending(following, formula, _placeholders(formula)))
                waiting.add(following)
            following = stack[-1].needs.pop() if stack and stack[-1].needs else None
            if stack and not following:
                placeholder, formula, _ = stack.pop()
                waiting.remove(placeholder)
                self._known[placeholder] = substitute([formula], self._known)[0]

    def _circular(self, path: list[Expr], again: Expr) -> InputError:
        loop = list(dict.fromkeys(self._symbols[node.value[1]] for node in path[path.index(again) :]))
        names = listed([symbol.id for symbol in loop])
        if any(symbol.compartment in loop for symbol in loop):
            return InputError(
                f"The size of a compartment depends on the species in it ({names}), so their concentrations are not "
                "independent variables. Give the size a rate rule or a constant value."
            )
        return InputError(f"The formulas for {names} are circular. Write one of them without the others.")

    def _formula(self, placeholder: Expr) -> Expr:
        group, symbol = placeholder.value[0], self._symbols[placeholder.value[1]]
        if group == _AMOUNT:
            if symbol in self.parameters and symbol.given_amount:
                return parameter(self.parameters[symbol])
            return first_value(symbol) * (ONE if symbol.means_amount else at_start(size(symbol)))
        if group == _FIRST + VALUE:
            return self._first(symbol)
        if group == _FIRST + RATE:
            return at_start(self._rate(symbol))
        return self._value(symbol) if group == VALUE else self._rate(symbol)

    def _first(self, symbol: Symbol) -> Expr:
        if symbol not in self.parameters and (formula := symbol.rule or symbol.assignment):
            return at_start(formula)
        if symbol.kind == "reaction":
            return self._value(symbol)
        given = parameter(self.parameters[symbol]) if symbol in self.parameters else const(symbol.given or 0)
        if symbol.given_amount == symbol.means_amount:
            return given
        return given / at_start(size(symbol)) if symbol.given_amount else given * at_start(size(symbol))

    def _value(self, symbol: Symbol) -> Expr:
        if symbol.rule:
            return symbol.rule
        if symbol.kind == "reaction":
            raise InputError(f"Reaction {symbol.id} has no kinetic law, but a formula uses its rate. Give it one.")
        if symbol in self.variables:
            return variable(self.variables[symbol]) * (size(symbol) if symbol.means_amount else ONE)
        return self.unshifted(symbol) + self.shifts.get(symbol, ZERO)

    def unshifted(self, symbol: Symbol) -> Expr:
        """The value of a constant, had no event set it."""
        if _may_swell(symbol) and not symbol.means_amount:  # it is the amount that stays
            return slot(_AMOUNT, symbol.number) / size(symbol)
        return first_value(symbol)

    def _rate(self, symbol: Symbol) -> Expr:
        if symbol.rule:
            return rate_of(symbol.rule)
        if symbol.rate_rule:
            return symbol.rate_rule
        made = symbol.conversion * total(count * reaction.value for reaction, count in symbol.changes.items())
        return made if symbol.means_amount else made / size(symbol) + dilution(symbol)


def dilution(symbol: Symbol) -> Expr:
    """What a changing compartment adds to the rate of change of a concentration."""
    return -concentration(symbol) * rate_of(size(symbol)) / size(symbol) if _may_swell(symbol) else ZERO


def _may_swell(symbol: Symbol) -> bool:
    return bool(symbol.compartment and (symbol.compartment.rule or symbol.compartment.rate_rule))


def _is_placeholder(node: Expr) -> bool:
    return node.op == "input" and node.value[0].removeprefix(_FIRST) in (VALUE, RATE, "amount")


def _placeholders(formula: Expr) -> list[Expr]:
    return [node for node in ordered([formula]) if _is_placeholder(node)]
