"""Formulas as text, turned into expression graphs. The text is never run, and nothing here recurses."""

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, NoReturn

from torchscape.common.text import listed, plain_signs, shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions import limits
from torchscape.expressions.functions import FUNCTIONS, MANY, power
from torchscape.expressions.graph import Expr, const

NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|\S)")
# Sign -> (precedence, builder). A leading minus lies between products and powers: -x^2 is -(x^2).
_BINARY: dict[str, tuple[int, Callable[[Expr, Expr], Expr]]] = {
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "^": (4, power),
    "**": (4, power),
}
_NEGATION = 3
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_CONSTANTS = {"pi": math.pi, "π": math.pi}


class _Token(NamedTuple):
    kind: str  # number, name, function or sign
    text: str
    start: int


@dataclass
class _Pending:
    """An operator, or an open bracket (precedence 0), that waits for what stands to its right."""

    token: _Token
    precedence: int
    function: _Token | None = None
    arguments: int = 1
    tight_comma: _Token | None = None


def canonical(name: str) -> str:
    """One spelling for names that look alike, such as those with the micro sign and with the Greek mu."""
    return name if name.isascii() else unicodedata.normalize("NFKC", plain_signs(name))


def mentions(text: str, name: str) -> bool:
    """Whether a formula has this name in it, without parsing it."""
    return name in text and any(
        name in (found["name"], found["quoted"]) for found in _TOKEN.finditer(plain_signs(text))
    )


class Formula:
    """The tokens of one expression. `names` is known at once; `build` needs their meanings."""

    def __init__(self, text: str, budget: limits.Budget) -> None:
        self._text = plain_signs(text)
        budget.spend(sum(map(self._text.count, "+-*/^,([{")))
        self._tokens: list[_Token] = []
        depth = 0
        for match in _TOKEN.finditer(self._text):
            kind = match.lastgroup or ""
            token = _Token("name" if kind == "quoted" else kind, canonical(match[kind]), match.start())
            if kind == "sign":
                depth += (token.text in _CLOSERS) - (token.text in _CLOSERS.values())
                if depth > limits.NESTING:
                    raise InputError(f"Brackets nest deeper than the limit of {limits.NESTING:,}. Use [definitions].")
                if token.text in _CLOSERS and self._tokens and self._tokens[-1].kind == "name":
                    self._tokens[-1] = self._tokens[-1]._replace(kind="function")
            elif self._tokens and self._tokens[-1].kind != "sign":
                self._fail(token, f"An operator is missing before {shown(token.text)}", "Write products with *.")
            self._tokens.append(token)
        self.names = [token.text for token in self._tokens if token.kind == "name"]

    def build(self, scope: Mapping[str, Expr]) -> Expr:
        """The graph, by operator precedence, with each name taken from `scope`."""
        if not self._tokens:
            raise InputError('The expression is empty. Write a formula, or "0".')
        values: list[Expr] = []
        pending: list[_Pending] = []
        wants_value, function = True, None
        for token in self._tokens:
            sign = token.text if token.kind == "sign" else ""
            if token.kind == "sign" and sign not in (*_BINARY, *_CLOSERS, *_CLOSERS.values(), ","):
                self._fail(token, f"{shown(sign)} has no meaning", "Use numbers, names, + - * / ^ and brackets.")
            if wants_value and token.kind == "function":
                function = self._known_function(token, scope)
            elif wants_value and token.kind != "sign":
                values.append(self._value(token, scope))
                wants_value = False
            elif wants_value and sign in _CLOSERS:
                pending.append(_Pending(token, 0, function))
                function = None
            elif wants_value and sign == "-":
                pending.append(_Pending(token, _NEGATION))
            elif wants_value:
                if sign != "+":
                    self._fail(token, f"A number or a name is missing before {sign!r}")
            elif sign in _BINARY:
                precedence, builder = _BINARY[sign]
                self._reduce(values, pending, precedence + (builder is power))  # powers group from the right
                pending.append(_Pending(token, precedence))
                wants_value = True
            elif sign == ",":
                self._reduce(values, pending, 1)
                self._next_argument(token, pending)
                wants_value = True
            elif sign in _CLOSERS.values():
                self._reduce(values, pending, 1)
                self._close(token, values, pending)
            else:
                self._fail(token, f"An operator is missing before {shown(token.text)}", "Write products with *.")
        if wants_value:
            self._fail(self._tokens[-1], f"A number or a name is missing after {self._tokens[-1].text!r}")
        self._reduce(values, pending, 1)
        if pending:
            self._fail(pending[-1].token, "This bracket is never closed")
        return values[0]

    def _value(self, token: _Token, scope: Mapping[str, Expr]) -> Expr:
        if token.kind == "number":
            return self._finite(token, const(float(token.text)))
        if token.text in scope:
            return scope[token.text]
        if token.text in _CONSTANTS:
            return const(_CONSTANTS[token.text])
        whole = [name for name in scope if name.startswith(token.text) and self._text.startswith(name, token.start)]
        if whole:
            remedy = f"Put a name that holds signs or spaces between backticks: `{max(whole, key=len)}`."
        elif token.text in FUNCTIONS:
            remedy = f"A function takes brackets: {token.text}(x)."
        elif token.text == "time":
            remedy = "The time is written t."
        elif token.text == "e":
            remedy = "Write exp(x) for the exponential, or declare the name under [parameters]."
        else:
            hint = suggestion(token.text[:100], scope)
            remedy = f"{hint} Declare it under [parameters], [variables] or [definitions].".strip()
        return self._fail(token, f"Unknown name {shown(token.text)}", remedy)

    def _known_function(self, token: _Token, scope: Mapping[str, Expr]) -> _Token:
        if token.text in FUNCTIONS:
            return token
        if token.text in scope or token.text in _CONSTANTS:
            self._fail(token, f"{shown(token.text)} is not a function", f"For a product, write {token.text}*(...).")
        hint = suggestion(token.text[:100], FUNCTIONS).strip() or f"The functions are {', '.join(FUNCTIONS)}."
        return self._fail(token, f"Unknown function {shown(token.text)}", hint)

    def _reduce(self, values: list[Expr], pending: list[_Pending], least: int) -> None:
        while pending and pending[-1].precedence >= least:
            waiting, right = pending.pop(), values.pop()
            if waiting.precedence == _NEGATION:
                values.append(-right)
            else:
                values.append(self._finite(waiting.token, _BINARY[waiting.token.text][1](values.pop(), right)))

    def _next_argument(self, comma: _Token, pending: list[_Pending]) -> None:
        if not pending or pending[-1].function is None:
            self._fail(comma, "A comma stands outside a function", "Write decimals with a point: 0.5.")
        pending[-1].arguments += 1
        if re.fullmatch("[0-9],[0-9]", self._text[comma.start - 1 : comma.start + 2]):
            pending[-1].tight_comma = comma

    def _close(self, closer: _Token, values: list[Expr], pending: list[_Pending]) -> None:
        if not pending or _CLOSERS[pending[-1].token.text] != closer.text:
            self._fail(closer, f"{closer.text!r} closes no bracket")
        bracket = pending.pop()
        if bracket.function is None:
            return
        count, builder = FUNCTIONS[bracket.function.text]
        given = bracket.arguments
        if bracket.tight_comma and given > (2 if count == MANY else count):
            remedy = "Write decimals with a point, and put a space after a comma between arguments."
            self._fail(bracket.tight_comma, "This may be a decimal comma", remedy)
        if given < 2 if count == MANY else given != count:
            wanted = "2 or more arguments" if count == MANY else f"{count} argument{'s' * (count > 1)}"
            self._fail(bracket.function, f"{bracket.function.text} takes {wanted}, not {given},")
        values[-given:] = [self._finite(bracket.function, builder(*values[-given:]))]

    def _finite(self, token: _Token, node: Expr) -> Expr:
        if node.op == "const" and not math.isfinite(node.value):
            remedy = (
                "Look for a division by zero, a root or logarithm out of range, or a number past the limit of 1e308."
            )
            self._fail(token, f"{shown(token.text)} gives {'NaN' if math.isnan(node.value) else 'infinity'}", remedy)
        return node

    def _fail(self, token: _Token, cause: str, remedy: str = "") -> NoReturn:
        start = max(0, token.start - 30)
        excerpt = "..." * (start > 0) + self._text[start : start + 70] + "..." * (len(self._text) > start + 70)
        raise InputError(f"{cause} at character {token.start + 1} of {excerpt!r}. {remedy}".strip())


def dependency_order(uses: Mapping[str, Iterable[str]], what: str) -> list[str]:
    """The keys, each after the other keys that it uses."""
    try:
        graph = {name: [used for used in names if used in uses] for name, names in uses.items()}
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        loop = error.args[1][::-1]
        chain = " -> ".join(loop) if len(loop) <= 12 else listed(loop)
        raise InputError(f"The {what} are circular: {chain}. Write one of them without the others.") from None
