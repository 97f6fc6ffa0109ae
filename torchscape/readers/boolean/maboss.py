"""MaBoSS: a .bnd file of nodes, with a .cfg file of constants and initial states."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from torchscape.common.text import at, decode, listed, shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions.graph import ONE, ZERO, Expr, apply, substitute
from torchscape.expressions.parser import dependency_order
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.readers.boolean.diagrams import Diagrams
from torchscape.readers.boolean.hillcube import hillcube
from torchscape.readers.boolean.logic import all_of, negation, parse, truth
from torchscape.readers.boolean.rules import RuleTable
from torchscape.readers.load import content_of

_IGNORED = re.compile(r'"(?:\\.|[^"\\\n])*+"|//.*|^[ \t]*#.*|/\*(?s:.*?)(?:\*/|\Z)', re.MULTILINE)
_NODE = re.compile(r"node\s+(\w+)\s*\{([^{}]*)\}", re.IGNORECASE)
_VALUE = r"\s*=((?:[<>=!]=|[^;=])*+)(?:;|\Z)"
_ATTRIBUTE = re.compile(rf"(\w+){_VALUE}")
_SETTING = re.compile(rf"(\$?\w+|\[[\w\s,]+\])(?:\s*\.\s*(\w+))?{_VALUE}")
_OUTCOME = re.compile(r"([^\[\]]++)\[([^\[\]]++)\]\s*,?")  # a weight, and the states that have it
_GAP = re.compile(r"[\s;]*")

Attributes = dict[str, tuple[int, str]]  # the line and the text of each


def read_bnd(text: str, filename: str, request: Request) -> Model:
    path = _partner(Path(filename), ".cfg")
    return _read(text, None, _text(path) if path else "", path, filename, request)


def read_cfg(text: str, filename: str, request: Request) -> Model:
    path = _partner(Path(filename), ".bnd")
    if not path:
        raise InputError(f"This holds MaBoSS's settings alone. Put {Path(filename).stem}.bnd beside it.")
    return _read(_text(path), path, text, Path(filename), filename, request)


def _read(bnd: str, bnd_path: Path | None, cfg: str, cfg_path: Path | None, filename: str, request: Request) -> Model:
    table, constants = RuleTable(), dict[str, Expr]()
    # Errors come under the name of the file that was given, so only the other needs naming.
    in_bnd, in_cfg = (f"{bnd_path.name}: ", "") if bnd_path else ("", f"{cfg_path and cfg_path.name}: ")

    def constant(name: str) -> Expr:
        if name in constants:
            return constants[name]
        if not cfg_path:
            raise InputError(f"{name} needs a .cfg file, which is missing. Put {Path(filename).stem}.cfg beside this.")
        raise InputError(f"{shown(name)} has no value.{suggestion(name, constants)} Set it in {cfg_path.name}.")

    nodes: dict[str, Attributes] = {}
    for line, block in _statements(_plain(bnd), _NODE, "Node NAME { ... }", in_bnd):
        table.define(block[1], line)
        nodes[block[1]] = attributes = {}
        first = line + block[0].count("\n", 0, block.start(2) - block.start())
        for number, found in _statements(block[2], _ATTRIBUTE, "name = value;", in_bnd, first):
            if found[1] in attributes:
                raise InputError(f"{in_bnd}line {number}: {block[1]} has {found[1]} twice. Keep one of the two.")
            attributes[found[1]] = number, found[2]
    number_in = partial(parse, table=table, meaning=constant)
    for line, found in _statements(_plain(cfg), _SETTING, "name = value;", in_cfg):
        with at(f"{in_cfg}line {line}"):
            if found[1].startswith("$"):
                constants[found[1]] = number_in(found[3])
            elif (found[2] or "").lower() == "istate":
                _set_start(table, re.findall(r"\w+", found[1]), found[3], number_in)
    _add_rules(table, {node: _meanings(table, each, constant, in_bnd) for node, each in nodes.items()})
    if not cfg_path:
        table.notices.append(
            f"There is no {Path(filename).stem}.cfg beside this file, so no input has a value from it."
        )
    elif (other := bnd_path or cfg_path).stem != Path(filename).stem:
        table.notices.append(f"This file is read together with {other.name}.")
    return hillcube(table, filename, request)


def _partner(path: Path, suffix: str) -> Path | None:
    """The other file of the pair: of the same name, else one whose name starts alike, else the only one there is."""
    files = sorted(path.parent.glob("*.*"))
    others, same = ([f for f in files if f.suffix.lower() == kind] for kind in (suffix, path.suffix.lower()))
    # A file that has its own namesake belongs to that.
    free = [f for f in others if suffix == ".bnd" or f.stem not in {each.stem for each in same}]
    found = [f for f in others if f.stem == path.stem]
    found = found or [f for f in free if f.stem.startswith(path.stem) or path.stem.startswith(f.stem)]
    found = found or (free if suffix == ".bnd" or len(same) == 1 else [])
    if len(found) > 1:
        remedy = "Give that one as the model" if suffix == ".cfg" else f"Name that one {path.stem}.bnd"
        raise InputError(f"Which of {listed(f.name for f in found)} belongs to this file? {remedy}.")
    return found[0] if found else None


def _text(path: Path) -> str:
    return decode(content_of(path), path.name)


def _plain(text: str) -> str:
    """Without comments and descriptions, and with every line in its place."""
    return _IGNORED.sub(lambda found: " " + "\n" * found[0].count("\n"), text)


def _statements(
    text: str, pattern: re.Pattern[str], form: str, file: str, line: int = 1
) -> Iterator[tuple[int, re.Match[str]]]:
    start = end = 0
    while (gap := _GAP.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        if not (found := pattern.match(text, start)):
            begun = shown(text[start : start + 200].partition("\n")[0])
            raise InputError(f"{file}line {line}: {begun} is not of the form `{form}`. Look for a missing ; or }}.")
        yield line, found
        end = found.end()


def _set_start(table: RuleTable, nodes: list[str], text: str, number_in: Callable[[str], Expr]) -> None:
    """`A.istate = 1`, which is random if negative, or `[A, B].istate = 0.2 [0, 1], 0.8 [1, 1]`."""
    for node in nodes:
        if node not in table.lines:
            raise InputError(f"There is no node {shown(node)}.{suggestion(node, table.lines)} Mend or remove the line.")
    if "[" not in text:
        value = number_in(text).value
        table.initial |= dict.fromkeys(nodes, 0.5 if value < 0 else float(value > 0))
        return
    outcomes, end = [], 0
    while found := _OUTCOME.match(text, end):
        outcomes.append((number_in(found[1]).value, [number_in(state).value for state in found[2].split(",")]))
        end = found.end()
    whole = sum(weight for weight, _ in outcomes)
    if text[end:].strip() or not whole > 0 or any(len(states) != len(nodes) for _, states in outcomes):
        raise InputError("Write initial states as in [A, B].istate = 0.2 [0, 1], 0.8 [1, 1];")
    for i, node in enumerate(nodes):
        table.initial[node] = sum(weight for weight, states in outcomes if states[i]) / whole


def _meanings(table: RuleTable, attributes: Attributes, constant: Callable[[str], Expr], file: str) -> dict[str, Expr]:
    """The graphs of a node's attributes. One may name another as @name, before or after it."""
    known: dict[str, Expr] = {}

    def meaning(name: str) -> Expr:
        if name[0] == "@" and name[1:] not in known:
            raise InputError(f"{shown(name)} is not defined in this node, or only by itself. Add {name[1:]} = ...;")
        return known[name[1:]] if name[0] == "@" else constant(name) if name[0] == "$" else table.node(name)

    uses = {name: re.findall(r"@(\w+)", text) for name, (_, text) in attributes.items()}
    for name in dependency_order(uses, f"attributes near line {min(attributes.values(), default=(0,))[0]}"):
        line, text = attributes[name]
        with at(f"{file}line {line}"):
            if name in ("logic", "rate_up", "rate_down") or any(name in used for used in uses.values()):
                known[name] = parse(text, table, meaning)
            elif text.strip():
                hint = suggestion(name, ("logic", "rate_up", "rate_down"))
                table.notices.append(f"{shown(name)} on line {line} is not used.{hint}")
    return known


def _add_rules(table: RuleTable, nodes: dict[str, dict[str, Expr]]) -> None:
    """A node's rule says which of its flips have a rate. Where both have, its logic decides, or else the faster."""
    diagrams, overruled, timed = Diagrams(), [], []
    for node, given in nodes.items():
        itself = table.nodes[node]
        logic = truth(given.get("logic", itself))
        up = substitute([given.get("rate_up", logic)], {itself: ZERO})[0]
        down = substitute([given.get("rate_down", negation(logic))], {itself: ONE})[0]
        rises, falls = apply("lt", 0, up), apply("lt", 0, down)
        faster = apply("where", apply("eq", up, down), negation(itself), apply("lt", down, up))
        rule = apply("where", itself, negation(falls), rises)
        rule = apply("where", all_of(rises, falls), logic if "logic" in given else faster, rule)
        with at(f"line {table.lines[node]}"):
            differs = 0 in diagrams.cases(apply("eq", logic, rule))[0]
            rates = sorted({rate for each in (up, down) for rate in diagrams.cases(each)[0] if rate > 0})
        table.rules[node] = rule if differs else logic
        overruled += [node] * (differs and "logic" in given)
        timed += [f"{node} ({listed((f'{rate:g}' for rate in rates), 3)})"] * (rates not in ([], [1]))
    if overruled:
        table.notices.append(f"The rates overrule the logic, so the rules follow the rates, for: {listed(overruled)}.")
    if timed:
        table.notices.append(f"Every node relaxes at the rate 1, so these rates are left out: {listed(timed)}.")
