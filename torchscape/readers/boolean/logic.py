"""Rules as text, turned into expression graphs. The text is never run, and nothing here recurses."""

import operator
import re
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, NoReturn

from torchscape.common.text import shown
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.graph import ONE, ZERO, Expr, apply, const, total
from torchscape.expressions.parser import NUMBER
from torchscape.readers.boolean.rules import RuleTable


def negation(a: Expr) -> Expr:
    return apply("eq", a, 0)


def truth(a: Expr) -> Expr:
    """1 where a value is not zero. In a rule, min and max are only ever `and` and `or`."""
    return a if a.op in ("input", "min", "max", "eq", "lt", "le") else negation(negation(a))


def all_of(*terms: Expr) -> Expr:
    return reduce(partial(apply, "min"), map(truth, terms)) if terms else ONE


def any_of(*terms: Expr) -> Expr:
    return reduce(partial(apply, "max"), map(truth, terms)) if terms else ZERO


Builder = Callable[..., Expr]
# Sign -> (precedence, builder), as in MaBoSS.
INFIX: dict[str, tuple[int, Builder]] = {
    "^": (2, lambda a, b: apply("eq", negation(a), truth(b))),
    "|": (3, any_of),
    "&": (4, all_of),
    "==": (5, partial(apply, "eq")),
    "!=": (5, lambda a, b: negation(apply("eq", a, b))),
    "<": (6, partial(apply, "lt")),
    "<=": (6, partial(apply, "le")),
    ">": (6, lambda a, b: apply("lt", b, a)),
    ">=": (6, lambda a, b: apply("le", b, a)),
    "+": (7, operator.add),
    "-": (7, operator.sub),
    "*": (8, operator.mul),
    "/": (8, operator.truediv),
}
_PREFIX: dict[str, Builder] = {"!": negation, "-": operator.neg, "+": lambda a: a}
_SPELLINGS = {"and": "&", "&&": "&", "∧": "&", "or": "|", "||": "|", "∨": "|", "xor": "^"}
_SPELLINGS |= {"not": "!", "~": "!", "¬": "!", "true": "1", "false": "0"}
# Name -> (fewest arguments, most, builder). BoolNet has the first six, and MaBoSS the last two.
_FUNCTIONS: dict[str, tuple[int, int, Builder]] = {
    "all": (1, limits.VARIABLES, all_of),
    "any": (1, limits.VARIABLES, any_of),
    "maj": (1, limits.VARIABLES, lambda *terms: apply("lt", len(terms) / 2, total(map(truth, terms)))),
    "sumgt": (2, limits.VARIABLES, lambda *terms: apply("lt", terms[-1], total(map(truth, terms[:-1])))),
    "sumlt": (2, limits.VARIABLES, lambda *terms: apply("lt", total(map(truth, terms[:-1])), terms[-1])),
    "sumis": (2, limits.VARIABLES, lambda *terms: apply("eq", total(map(truth, terms[:-1])), terms[-1])),
    "exp": (1, 2, lambda a, base=None: base**a if base else apply("exp", a)),
    "log": (1, 2, lambda a, base=None: apply("log", a) / (apply("log", base) if base else 1)),
}
NAME = r"\w[\w.+/'′⁺⁻‐‑–−-]*"  # where there is no arithmetic, as in V-ATPase and Ca2+
_LOGIC = re.compile(rf"{NAME}|&&|\|\||\S")
_ARITHMETIC = re.compile(rf"{NUMBER}(?!\w)|[$@]?\w+|&&|\|\||[<>=!]=|\S")
_NESTING = 10 * limits.NESTING  # exported rules may open a bracket for each of their terms
_LOGIC_SIGNS = {*"!&|^(),"}


class _Pending(NamedTuple):
    """An operator, or an opening sign (precedence 0), that waits for what stands to its right."""

    sign: str
    precedence: int
    start: int  # where its operands begin among the values
    build: Builder | None = None


def parse(text: str, table: RuleTable, meaning: Callable[[str], Expr] | None = None) -> Expr:
    """The graph of a rule. With a `meaning` for its names, it may hold MaBoSS's arithmetic and `a ? b : c`."""
    values: list[Expr] = []
    pending: list[_Pending] = []
    wants_value, previous, place = True, "", 0

    def fail(cause: str, remedy: str = "Mend the rule.") -> NoReturn:
        start = max(0, place - 30)
        excerpt = "..." * (start > 0) + " ".join(text[start : start + 70].split()) + "..." * (len(text) > start + 70)
        raise InputError(f"{cause} in {excerpt!r}. {remedy}")

    def finish(least: int) -> None:
        while pending and pending[-1].precedence >= least:
            _, _, start, build = pending.pop()
            values[start:] = [build(*values[start:])] if build else []

    for match in (_ARITHMETIC if meaning else _LOGIC).finditer(text):
        table.budget.spend(1)
        token, place = match[0], match.start()
        if len(pending) > _NESTING:
            fail(f"The rule nests deeper than the limit of {_NESTING:,}", "Split it with further nodes.")
        is_node = token in table.lines  # a gene may be called Not
        token = token if is_node else _SPELLINGS.get(token.lower(), token)
        is_number = not is_node and re.fullmatch(NUMBER, token)
        if is_number or re.match(r"[$@]?\w", token):
            if not wants_value:
                fail(f"An operator is missing before {shown(match[0])}", "Add one, or write the name without spaces.")
            if is_number and not meaning and previous != "," and float(token) not in (0, 1):
                fail(f"{shown(token)} is neither a node nor 0 or 1")
            if not is_node and token.lower() in _FUNCTIONS and text[match.end() : match.end() + 9].lstrip()[:1] == "(":
                previous = token.lower()
                continue
            values.append(const(float(token)) if is_number else (meaning or table.node)(token))
            wants_value = False
        elif token not in _LOGIC_SIGNS and not (meaning and token in (*INFIX, "?", ":")):
            delay = "Rules with delays have no landscape." if token == "[" and not wants_value else ""
            fail(f"{shown(token)} has no meaning", delay or "Use names, brackets, and & | ! or and, or, not.")
        elif wants_value and token == "(":
            pending.append(_Pending(previous if previous in _FUNCTIONS else token, 0, len(values)))
        elif wants_value and token in _PREFIX:
            pending.append(_Pending(token, 9, len(values), _PREFIX[token]))
        elif wants_value:
            fail(f"A name is missing before {shown(match[0])}")
        elif token in INFIX or token == "?":
            precedence, build = INFIX.get(token, (0, None))
            finish(precedence or 2)
            pending.append(_Pending(token, precedence, len(values) - 1, build))
            wants_value = True
        elif token in ":,)":
            finish(1)
            opened = pending[-1].sign if pending else ""
            if opened not in {":": ["?"], ",": _FUNCTIONS, ")": ["(", *_FUNCTIONS]}[token]:
                fail("A '?' lacks its ':'" if opened == "?" else f"{token!r} is out of place")
            if token == ":":
                pending[-1] = pending[-1]._replace(precedence=1, build=partial(apply, "where"))
            elif token == ")":
                start, (fewest, most, build) = pending.pop().start, _FUNCTIONS.get(opened, (1, 1, _PREFIX["+"]))
                if not fewest <= len(values) - start <= most:
                    fail(f"{opened} has the wrong number of arguments")
                values[start:] = [build(*values[start:])]
            wants_value = token != ")"
        else:
            known = f"Add one. The only functions are {', '.join(_FUNCTIONS)}." if token == "(" else "Add one."
            fail(f"An operator is missing before {shown(match[0])}", known)
        previous = token
    if wants_value:
        fail("A name is missing at the end")
    finish(1)
    if pending:
        fail("A '?' lacks its ':'" if pending[-1].sign == "?" else "A bracket is never closed")
    return values[0]
