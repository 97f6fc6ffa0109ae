"""XPPAUT's formulas as expression graphs, with its own precedence: 2^3^2 is 64, and 2*3>4 is 2*(3>4)."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from functools import partial

from torchscape.common.text import shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions import limits
from torchscape.expressions.functions import FUNCTIONS, atan2, power
from torchscape.expressions.graph import ZERO, Expr, apply, const, total
from torchscape.expressions.parser import NUMBER
from torchscape.readers.xpp.statements import NAME, Declaration, Statements, unsupported

_TOKEN = re.compile(rf"{NUMBER}|i'|{NAME}|\*\*|[<>=!]=|\S")


def _is_true(x: Expr) -> Expr:
    return 1 - apply("eq", x, 0)


def _mod(x: Expr, y: Expr) -> Expr:
    """C's remainder, plus y where that is negative."""
    rest = x - y * apply("where", apply("lt", x / y, 0), apply("ceil", x / y), apply("floor", x / y))
    return apply("where", apply("lt", rest, 0), rest + y, rest)


_SUM, _PRODUCT, _POWER = 1, 2, 3
# All group from the left.
_BINARY: dict[str, tuple[int, Callable[[Expr, Expr], Expr]]] = {
    "+": (_SUM, operator.add),
    "-": (_SUM, operator.sub),
    "|": (_SUM, lambda a, b: apply("max", _is_true(a), _is_true(b))),
    "*": (_PRODUCT, operator.mul),
    "/": (_PRODUCT, operator.truediv),
    "&": (_PRODUCT, lambda a, b: _is_true(a) * _is_true(b)),
    "^": (_POWER, power),
    "**": (_POWER, power),
    "<": (_POWER, partial(apply, "lt")),
    "<=": (_POWER, partial(apply, "le")),
    ">": (_POWER, lambda a, b: apply("lt", b, a)),
    ">=": (_POWER, lambda a, b: apply("le", b, a)),
    "==": (_POWER, partial(apply, "eq")),
    "!=": (_POWER, lambda a, b: 1 - apply("eq", a, b)),
}
_PREFIX: dict[str, Callable[[Expr], Expr]] = {"-": operator.neg, "+": lambda x: x, "not": lambda x: apply("eq", x, 0)}
_SHARED = "sin cos tan asin acos atan sinh cosh tanh exp ln log log10 sqrt abs sign ceil"
_FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {name: FUNCTIONS[name] for name in _SHARED.split()} | {
    "heav": (1, partial(apply, "le", 0)),
    "flr": FUNCTIONS["floor"],
    "min": (2, partial(apply, "min")),
    "max": (2, partial(apply, "max")),
    "mod": (2, _mod),
    "atan2": (2, atan2),
}
_REFUSED = {
    **dict.fromkeys(("delay", "del_shft"), "A delay"),
    **dict.fromkeys(("ran", "normal", "poisson"), "A random number"),
    **dict.fromkeys(("besselj", "bessely", "besseli", "erf", "erfc", "lgamma", "ishift", "set"), "This function"),
    "int": "An integral",
}


class _Placed(InputError):
    """An error that already names its line."""


class Scope:
    """The meaning of each name. Formulas are built on first use, so what no equation needs is never refused."""

    def __init__(self, file: Statements, values: dict[str, Expr], time: Expr, budget: limits.Budget) -> None:
        self.file, self.budget, self._values = file, budget, values
        self.time: Expr | None = time  # what t means
        self._open: list[Declaration] = []
        self.timed = False  # whether some formula read t
        self.early: dict[str, int] = {}  # fixed quantities that an earlier one reads, with its line

    def build(self, source: Declaration, arguments: Mapping[str, Expr] | None = None) -> Expr:
        if source in self._open:
            chain = " -> ".join(each.name for each in (*self._open[self._open.index(source) :], source))
            raise InputError(f"These definitions are circular: {chain}. Write one of them without the others.")
        self._open.append(source)
        try:
            return _Parser(self, source.text, arguments or {}).whole()
        except _Placed:
            raise
        except InputError as error:
            raise _Placed(f"line {source.line}: {error}") from None
        except RecursionError:
            raise _Placed(f"line {source.line}: Brackets or definitions nest too deeply. Split the formula.") from None
        finally:
            self._open.pop()

    def value(self, name: str) -> Expr:
        source = self.file.names.get(name)
        if source and source.kind == "fixed":
            if self._open[-1].kind == "fixed" and self._open[-1].line < source.line:
                self.early.setdefault(source.name, self._open[-1].line)
            if name not in self._values:
                self._values[name] = self.build(source)
        if name in self._values:
            return self._values[name]
        if name == "pi":
            return const(math.pi)
        if name == "t" and self.time:
            self.timed = True
            return self.time
        if source or name in _FUNCTIONS:
            raise InputError(f"{name} is a function, and needs its arguments: {name}(x).")
        raise InputError(f"Unknown name {shown(name)}.{suggestion(name[:100], self.file.names)} Declare it with par.")

    def call(self, name: str, arguments: list[Expr]) -> Expr:
        source = self.file.names.get(name)
        if source and source.kind in ("table", "special"):
            raise unsupported(f"The {source.kind} function {source.name} of line {source.line}")
        if source and source.kind == "function":
            count = len(source.arguments)
        elif name in _FUNCTIONS:
            source, count = None, _FUNCTIONS[name][0]
        else:
            hint = f" For a product, write {name}*(...)." if source else suggestion(name[:100], _FUNCTIONS)
            raise InputError(f"Unknown function {shown(name)}.{hint}")
        if len(arguments) != count:
            raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}.")
        if source is None:
            return _FUNCTIONS[name][1](*arguments)
        return self.build(source, dict(zip(source.arguments, arguments, strict=True)))

    def shifted(self, name: str, offset: int) -> Expr:
        """The quantity that was declared `offset` places after another of its kind."""
        self.value(name)
        peers = [each.name.lower() for each in self.file.of_kind(self.file.names[name].kind)]
        if not 0 <= peers.index(name) + offset < len(peers):
            raise InputError(f"shift({name}, {offset}) lies beyond the quantities of its kind. Mend the offset.")
        return self.value(peers[peers.index(name) + offset])


class _Parser:
    def __init__(self, scope: Scope, text: str, local: Mapping[str, Expr]) -> None:
        self._scope, self._text, self._local = scope, text.strip(), dict(local)
        self._tokens, self._at = [*_TOKEN.findall(text.lower().rstrip("; ")), ""], 0

    def whole(self) -> Expr:
        result = self._expression()
        self._expect("")
        return result

    def _take(self) -> str:
        self._scope.budget.spend(1)
        self._at += 1
        return self._tokens[self._at - 1]

    def _expect(self, wanted: str) -> None:
        if (token := self._take()) != wanted:
            raise self._misplaced(token, repr(wanted) if wanted else "an operator")

    def _misplaced(self, token: str, wanted: str) -> InputError:
        place = f"before {shown(token)} in" if token else "at the end of"
        return InputError(f"The formula needs {wanted} {place} {shown(self._text)}.")

    def _expression(self, least: int = _SUM) -> Expr:
        result = self._operand()
        while self._tokens[self._at] in _BINARY and _BINARY[self._tokens[self._at]][0] >= least:
            precedence, builder = _BINARY[self._take()]
            result = builder(result, self._expression(precedence + 1))
        return result

    def _bracketed(self, keyword: str = "") -> list[Expr]:
        if keyword:
            self._expect(keyword)
        self._expect("(")
        items = [self._expression()]
        while self._tokens[self._at] == ",":
            self._take()
            items.append(self._expression())
        self._expect(")")
        return items

    def _one(self, keyword: str = "") -> Expr:
        first, *others = self._bracketed(keyword)
        if others:
            raise InputError(f"A comma stands outside a function in {shown(self._text)}. Write decimals with a point.")
        return first

    def _operand(self) -> Expr:
        if self._tokens[self._at] == "(":
            return self._one()
        token = self._take()
        if token in _PREFIX:
            return _PREFIX[token](self._expression(_POWER))
        if re.fullmatch(NUMBER, token):
            return const(float(token))
        if not re.match(NAME, token):
            raise self._misplaced(token, "a number or a name")
        if self._tokens[self._at] not in ("(", "{", "["):
            return self._local.get(token) or self._scope.value(token)
        if token in _REFUSED and token not in self._scope.file.names:
            raise unsupported(f"{_REFUSED[token]} ({token})")
        if token == "if":
            return apply("where", self._one(), self._one("then"), self._one("else"))
        if token in ("sum", "shift") and token not in self._scope.file.names:
            return self._sum() if token == "sum" else self._shift()
        return self._scope.call(token, self._bracketed())

    def _sum(self) -> Expr:
        ends = [_whole(end, "The limits of a sum") for end in self._bracketed()]
        if len(ends) != 2 or ends[0] > ends[1]:
            raise InputError("A sum takes a first and a last index, in rising order: sum(1,3)of(i').")
        start, outer, terms = self._at, self._local, [ZERO]
        for index in range(ends[0], ends[1] + 1):
            self._at, self._local = start, outer | {"i'": const(index)}
            terms.append(self._one("of"))
        self._local = outer
        return total(terms)

    def _shift(self) -> Expr:
        self._expect("(")
        name = self._take()
        if name not in self._scope.file.names:
            raise self._misplaced(name, "the name of a variable or a parameter")
        self._expect(",")
        offset = _whole(self._expression(), "The offset of a shift")
        self._expect(")")
        return self._scope.shifted(name, offset)


def _whole(node: Expr, what: str) -> int:
    if node.op != "const" or not math.isfinite(node.value):
        raise InputError(f"{what} must not depend on parameters or variables. Declare the value with `number`.")
    return int(node.value)
