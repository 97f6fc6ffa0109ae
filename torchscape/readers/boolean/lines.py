"""The formats with one rule on each line: BoolNet's `A, B & !C`, and BooleanNet's `A *= B and not C`."""

import re
from collections.abc import Iterator

from torchscape.common.text import at, shown
from torchscape.errors import InputError
from torchscape.expressions.parser import NUMBER
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.boolean.hillcube import hillcube
from torchscape.readers.boolean.logic import NAME, parse
from torchscape.readers.boolean.rules import RuleTable

_HEADER = re.compile(r"targets?[\s,;]+(?:factors?|functions?)(?:\s*[,;\t]\s*(\w[^&|!]*))?", re.IGNORECASE)
_BNET = re.compile(rf"({NAME})(?:(?:\s*+[,;]| *+\t)(.*))?")
_BOOLEANNET = re.compile(rf"(?:\d+\s*:\s*)?({NAME})\s*([*∗]?)\s*=(.*)")
_STARTS = {"true": 1.0, "1": 1.0, "false": 0.0, "0": 0.0, "random": 0.5}
_TRIPLE = re.compile(rf"\(\s*({NUMBER})\s*,\s*({NUMBER})\s*,\s*({NUMBER})\s*\)")


def read_bnet(text: str, filename: str, request: Request) -> Model:
    table, rules, lines = RuleTable(), {}, list(_lines(text))
    first, header = next(((n, found) for n, line in lines if (found := _HEADER.fullmatch(line))), (0, None))
    for number, line in lines:
        found = _BNET.fullmatch(line)
        # Above the header, only what has an operator or a single regulator is a rule, and the rest is a title.
        if _HEADER.fullmatch(line) or number < first and not (found and re.search(r"[&|!]|^\s*\w+$", found[2] or "")):
            continue
        if not found:
            raise InputError(f"line {number}: {shown(line)} is not of the form `node, rule`. Mend it, or put # first.")
        rule, rest = _first_cell(found[2] or "") if header and header[1] else (found[2] or "", "")
        if header and rest and header[1].lower().startswith("prob") and not re.match(r"1(\.0*)?(?![\d.])", rest):
            raise InputError(
                f"line {number}: The rule of {shown(found[1])} has the probability {shown(rest)}, and probabilistic "
                "networks are not read. Keep one rule for each node."
            )
        table.define(found[1], number)
        rules[found[1]] = rule
    return hillcube(_with_rules(table, rules), filename, request)


def read_booleannet(text: str, filename: str, request: Request) -> Model:
    table, rules = RuleTable(), {}
    lines = [(number, line, _BOOLEANNET.fullmatch(line)) for number, line in _lines(text)]
    starred = any(found and found[2] for _, _, found in lines)  # without stars, as Cell Collective writes it
    for number, line, found in lines:
        if not found:
            raise InputError(
                f"line {number}: {shown(line)} is not of the form `node *= rule`. Mend it, or put # first."
            )
        if starred and not found[2]:
            with at(f"line {number}"):
                _set_start(table, found[1], found[3])
        elif re.search(r"\bRandom\b", found[3]) or not found[3].strip():
            raise InputError(f"line {number}: The rule of {shown(found[1])} is random or empty. Write a definite one.")
        else:
            table.define(found[1], number)
            rules[found[1]] = found[3]
    if any(re.match(r"(?!1\s*:)\d+\s*:", line) for _, line, _ in lines):
        table.notices.append("The ranks of the rules are left out: every node relaxes at the rate 1.")
    return hillcube(_with_rules(table, rules), filename, request)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines without comments, or the quotes and empty cells that a spreadsheet adds."""
    for number, line in enumerate(text.split("\n"), 1):
        if line := line.partition("#")[0].partition("//")[0].replace('"', "").strip(" \t,;"):
            yield number, line


def _first_cell(text: str) -> tuple[str, str]:
    """The text before and after the first separator outside brackets."""
    depth, text = 0, text.strip()
    for place, sign in enumerate(text):
        depth += (sign == "(") - (sign == ")")
        if sign in ",;\t" and not depth:
            return text[:place], text[place:].strip(" ,;\t")
    return text, ""


def _with_rules(table: RuleTable, rules: dict[str, str]) -> RuleTable:
    for node, rule in rules.items():
        if rule.strip():
            with at(f"line {table.lines[node]}"):
                table.rules[node] = parse(rule, table)
    return table


def _set_start(table: RuleTable, first: str, rest: str) -> None:
    """`A = B = True`, or a triple of concentration, decay and threshold."""
    *others, value = (part.strip() for part in rest.split("="))
    start = _STARTS.get(value.lower())
    if triple := _TRIPLE.fullmatch(value):
        start = float(float(triple[1]) * float(triple[2]) > float(triple[3]))
    if start is None or not all(re.fullmatch(NAME, name) for name in others):
        raise InputError(f"{shown(rest.strip())} is not True, False or Random. For a rule, write {first} *= ...")
    for name in (first, *others):
        table.node(name)
        table.initial[name] = start
