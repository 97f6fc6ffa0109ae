"""The lines of an XPPAUT file, with arrays written out, sorted by what they declare."""

import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from torchscape.common.text import at, plain_signs, shown
from torchscape.errors import InputError
from torchscape.expressions import limits
from torchscape.expressions.parser import NUMBER
from torchscape.model.request import as_number

NAME = r"[^\W\d]\w*"
_SIGNED = rf"[-+]?{NUMBER}"
_RANGE = re.compile(r"\[\s*(-?\d{1,9})\s*\.\.\s*(-?\d{1,9})\s*\]")
_INDEX = re.compile(r"\[\s*(?:[jJ]\s*(?:([-+*])\s*(\d{1,9}))?|(\d{1,9}))\s*\]")
_SHIFTS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
# What stands left of the first "=".
_LEFT_SIDES = {
    "variable": rf"({NAME})\s*'|d({NAME})\s*/\s*dt",
    "initial": rf"({NAME})\s*\(\s*0\s*\)",
    "A map": rf"({NAME})\s*\(\s*t\s*\+\s*1\s*\)",
    "An algebraic equation": "(0)",
    "function": rf"({NAME})\s*\((\s*{NAME}\s*(?:,\s*{NAME}\s*)*)\)",
    "fixed": rf"!?\s*({NAME})",
}
# XPPAUT knows a keyword by its first letters.
_KEYWORDS = {
    "p": "parameter",
    "n": "number",
    "i": "init",
    "w": "wiener",
    "au": "aux",
    "g": "global",
    "t": "table",
    "sp": "special",
    "so": "An algebraic variable (solve)",
    "ma": "A Markov variable",
    "v": "A Volterra equation",
    "ex": "Compiled code (export)",
    **dict.fromkeys(("b", "se", "o"), "unused"),  # boundary conditions, named sets of values, and output options
}


class Declaration(NamedTuple):
    line: int
    kind: str  # variable, parameter, number, wiener, fixed, function, table, special or aux
    name: str  # as it is written
    text: str
    arguments: tuple[str, ...] = ()


@dataclass
class Statements:
    """Keys are in lower case, since XPPAUT ignores case."""

    names: dict[str, Declaration] = field(default_factory=dict)
    auxiliary: list[Declaration] = field(default_factory=list)
    initial: list[Declaration] = field(default_factory=list)
    options: dict[str, list[tuple[int, str]]] = field(default_factory=dict)
    events: list[int] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def of_kind(self, kind: str) -> list[Declaration]:
        return [each for each in self.names.values() if each.kind == kind]

    def declare(self, new: Declaration) -> None:
        if (old := self.names.setdefault(new.name.lower(), new)) is not new:
            raise InputError(f"{new.name} is already declared on line {old.line}, and case is ignored. Rename one.")


def unsupported(what: str) -> InputError:
    return InputError(f"{what} is not supported: a landscape needs ordinary differential equations. Rewrite the term.")


def read_statements(text: str, budget: limits.Budget) -> Statements:
    found = Statements()
    for number, line, in_array in _written_out(_lines(text), budget, found.notices):
        with at(f"line {number}"):
            if line.startswith("@"):
                for key, value in re.findall(r"(\w+)\s*=\s*([^\s,]+)", line.lower()):
                    found.options.setdefault("meth" if key.startswith("meth") else key, []).append((number, value))
            elif command := re.fullmatch(r"([a-zA-Z]+)\s+(?![\s=('/])(.*)", line):
                _command(found, number, command[1], command[2])
            else:
                _definition(found, number, line, in_array)
    return found


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Up to `done`, without comments, and with continued lines joined."""
    start, pending = 0, ""
    for number, line in enumerate(plain_signs(text).replace("’", "'").replace("′", "'").split("\n"), 1):
        line = line.strip()
        if re.match(r"#include\s", line):
            raise InputError(f"line {number}: #include is not supported. Paste the other file in.")
        if re.fullmatch(r"(d|do|don|done\w*)(\s+(?![\s=('/]).*|#.*)?", line, re.IGNORECASE):
            break
        # In an integral, # is a convolution. Lines that start with % and no range are comments by custom.
        line = "" if re.match(r'"|%\s*[^\s\[]', line) else re.sub(r"#(?![^{}]*\}).*|^#.*", "", line)
        head, continued, _ = line.partition("\\")
        start, pending = start if pending else number, pending + head
        if not continued:
            if pending.strip():
                yield start, pending.strip()
            pending = ""
    if pending.strip():
        yield start, pending.strip()


def _written_out(
    lines: Iterator[tuple[int, str]], budget: limits.Budget, notices: list[str]
) -> Iterator[tuple[int, str, bool]]:
    for number, line in lines:
        span = _RANGE.search(line)
        if span is None:
            if line != "%":
                yield number, _INDEX.sub(lambda index: index[3] or index[0], line), False
            continue
        block = [(number, _RANGE.sub("[j]", line))]
        if line.startswith("%"):
            block = []
            for inner in lines:
                if inner[1] == "%":
                    break
                block.append(inner)
        first, last = int(span[1]), int(span[2])
        indices = range(first, last + 1) if first <= last else range(first, last - 1, -1)
        if first > last and re.match(rf"{NAME}\[j\]\s*\(\s*0\s*\)", _RANGE.sub("[j]", line)):
            notices.append(f"line {number}: As in XPPAUT, initial values over a falling range are not set.")
            continue
        with at(f"line {number}"):
            limits.check_variables(len(indices))
            budget.spend(len(indices) * sum(len(text) for _, text in block) // 8)
        yield from ((place, _indexed(text, j), True) for j in indices for place, text in block)


def _indexed(text: str, j: int) -> str:
    return _INDEX.sub(lambda index: index[3] or str(_SHIFTS[index[1] or "+"](j, int(index[2] or 0))), text)


def _command(found: Statements, number: int, word: str, rest: str) -> None:
    kind = _KEYWORDS.get(word[:2].lower()) or _KEYWORDS.get(word[0].lower())
    if kind in ("parameter", "number", "wiener"):
        for name, value in _assignments(rest):
            found.declare(Declaration(number, kind, name, value))
    elif kind == "init":
        found.initial += [Declaration(number, kind, *pair) for pair in _assignments(rest)]
    elif kind == "aux" and "=" in rest:
        name, _, formula = rest.partition("=")
        found.auxiliary.append(Declaration(number, kind, name.strip(), formula))
    elif kind in ("table", "special"):  # refused where an equation uses one
        found.declare(Declaration(number, kind, re.split(r"[\s=]", rest)[0], ""))
    elif kind == "global":
        found.events.append(number)
    elif kind is None or kind == "aux":
        raise _not_understood(f"{word} {rest}")
    elif kind != "unused":
        raise unsupported(kind)


def _assignments(text: str) -> Iterator[tuple[str, str]]:
    """A name with no value is zero."""
    for item in filter(None, re.split(r"[\s,;]+", re.sub(r"\s*=\s*", "=", text))):
        pair = re.fullmatch(rf"({NAME})(?:=({_SIGNED}))?", item)
        if pair is None:
            raise InputError(
                f"{shown(item)} is not of the form name=number. Write decimals with a point, and a formula on a line "
                "of its own, as !name=formula."
            )
        yield pair[1], repr(as_number(float(pair[2] or 0)))


def _definition(found: Statements, number: int, line: str, in_array: bool) -> None:
    left, equals, right = (part.strip() for part in line.partition("="))
    if re.search(r"\(\s*t\s*\)$", left, re.IGNORECASE) and re.search(r"\bint\s*[{\[]", right, re.IGNORECASE):
        raise unsupported("A Volterra equation")
    for kind, pattern in _LEFT_SIDES.items():
        if equals and (match := re.fullmatch(pattern, left, re.IGNORECASE)):
            name = match[1] or match[2]
            if kind == "initial":
                if not in_array and not re.fullmatch(_SIGNED, right):
                    right = leading[0] if (leading := re.match(_SIGNED, right)) else "0"
                    found.notices.append(f"line {number}: As in XPPAUT, {name} starts at {right}, not at the formula.")
                found.initial.append(Declaration(number, "array" if in_array else kind, name, right))
            elif kind == "function":
                found.declare(Declaration(number, kind, name, right, tuple(re.findall(NAME, match[2].lower()))))
            elif kind in ("variable", "fixed"):
                found.declare(Declaration(number, kind, name, right))
            else:
                raise unsupported(kind)
            return
    raise _not_understood(line)


def _not_understood(line: str) -> InputError:
    return InputError(
        f"{shown(line)} is not a statement of XPPAUT. Write x'=formula or par a=1; a comment starts with #."
    )
