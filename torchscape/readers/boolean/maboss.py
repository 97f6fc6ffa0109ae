"""MaBoSS: a .bnd file of nodes, with a .cfg file of constants and initial states."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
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

_IGNORED = re.compile(r'"(?:\\.|[^"\\\n])*+"|//.*|#.*|/\*(?s:.*?)(?:\*/|\Z)')
_NODE = re.compile(r"node\s+(\w+)\s*\{([^{}]*)\}", re.IGNORECASE)
_VALUE = r"\s*=((?:[<>=!]=|[^;=])*+)(?:;|\Z)"
_ATTRIBUTE = re.compile(rf"(\w+){_VALUE}")
_SETTING = re.compile(rf"(\$?\w+|\[[\w\s,]+\])(?:\s*\.\s*(\w+))?{_VALUE}")
_OUTCOME = re.compile(r"([^\[\]]++)\[([^\[\]]++)\]\s*,?")  # a weight, and the states that have it
_ATTRIBUTES = {"logic", "rate_up", "rate_down"}
_GAP = re.compile(r"[\s;]*")

Attributes = dict[str, tuple[int, str]]  # the line and the text of each


def read_bnd(text: str, filename: str, request: Request) -> Model:
    bnd = Path(filename)
    cfg = _partner(bnd, ".cfg")
    return _read(text, _text(cfg) if cfg else "", bnd, cfg, filename, request)


def read_cfg(text: str, filename: str, request: Request) -> Model:
    cfg = Path(filename)
    if not (bnd := _partner(cfg, ".bnd")):
        raise InputError(f"This holds MaBoSS's settings alone. Put {cfg.stem}.bnd beside it.")
    return _read(_text(bnd), text, bnd, cfg, filename, request)


def _read(network: str, settings: str, bnd: Path, cfg: Path | None, filename: str, request: Request) -> Model:
    table, constants = RuleTable(), dict[str, Expr]()

    def inside(path: Path | None) -> AbstractContextManager[None]:
        return at(path.name) if path and path != Path(filename) else nullcontext()  # `load` names the given file

    def constant(name: str) -> Expr:
        if name in constants:
            return constants[name]
        if cfg:
            raise InputError(f"{shown(name)} has no value.{suggestion(name, constants)} Set it in {cfg.name}.")
        raise InputError(f"{name} needs {bnd.stem}.cfg, which is missing. Add it, or give another .cfg as the model.")

    with inside(bnd):
        nodes = dict(_nodes(_plain(network), table))
    number_in = partial(parse, table=table, meaning=constant)
    with inside(cfg):
        for line, found in _statements(_plain(settings), _SETTING, "name = value;"):
            with at(f"line {line}"):
                if found[1].startswith("$"):
                    constants[found[1]] = number_in(found[3])
                elif (found[2] or "").lower() == "istate":
                    _set_start(table, re.findall(r"\w+", found[1]), found[3], number_in)
    if not cfg:
        table.notices.append(f"There is no {bnd.stem}.cfg beside this file, so no input has a value from it.")
    elif cfg.stem != bnd.stem:
        table.notices.append(f"{bnd.name} is read with {cfg.name}.")
    with inside(bnd):
        _add_rules(table, {node: _meanings(table, attributes, constant) for node, attributes in nodes.items()})
        return hillcube(table, filename, request)


def _partner(path: Path, suffix: str) -> Path | None:
    """The other file of the pair: of the same name, or else one whose name starts alike. A .cfg takes any .bnd."""
    files = sorted(path.parent.glob("*.*"))
    networks = {file.stem for file in files if file.suffix.lower() == ".bnd"}
    others = [file for file in files if file.suffix.lower() == suffix]
    found = [file for file in others if file.stem == path.stem]
    if suffix == ".cfg":
        found = found or [file for file in others if file.stem.startswith(path.stem) and file.stem not in networks]
    else:
        found = found or [file for file in others if path.stem.startswith(file.stem)] or others
    if len(found) > 1:
        remedy = "Give that one as the model" if suffix == ".cfg" else f"Name that one {path.stem}.bnd"
        raise InputError(f"Which of {listed(file.name for file in found)} belongs to this file? {remedy}.")
    return found[0] if found else None


def _text(path: Path) -> str:
    return decode(content_of(path), path.name)


def _plain(text: str) -> str:
    """Without comments and descriptions, and with every line in its place."""
    return _IGNORED.sub(lambda found: " " + "\n" * found[0].count("\n"), text)


def _nodes(text: str, table: RuleTable) -> Iterator[tuple[str, Attributes]]:
    for line, block in _statements(text, _NODE, "Node NAME { ... }"):
        table.define(block[1], line)
        attributes: Attributes = {}
        first = line + text.count("\n", block.start(), block.start(2))
        for number, found in _statements(block[2], _ATTRIBUTE, "name = value;", first):
            if found[1] in attributes:
                raise InputError(f"line {number}: {block[1]} has {found[1]} twice. Keep one of the two.")
            attributes[found[1]] = number, found[2]
        yield block[1], attributes


def _statements(text: str, pattern: re.Pattern[str], form: str, line: int = 1) -> Iterator[tuple[int, re.Match[str]]]:
    start = end = 0
    while (gap := _GAP.match(text, end)) and gap.end() < len(text):
        line, start = line + text.count("\n", start, gap.end()), gap.end()
        if not (found := pattern.match(text, start)):
            begun = shown(text[start : start + 200].partition("\n")[0])
            raise InputError(f"line {line}: {begun} is not of the form `{form}`. Look for a missing ; or }}.")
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


def _meanings(table: RuleTable, attributes: Attributes, constant: Callable[[str], Expr]) -> dict[str, Expr]:
    """The graphs of a node's attributes. One may name another as @name, before or after it."""
    known: dict[str, Expr] = {}

    def meaning(name: str) -> Expr:
        if name[0] == "@" and name[1:] not in known:
            raise InputError(f"{shown(name)} is not defined in this node. Add {name[1:]} = ...;")
        return known[name[1:]] if name[0] == "@" else constant(name) if name[0] == "$" else table.node(name)

    uses = {name: re.findall(r"@(\w+)", text) for name, (_, text) in attributes.items()}
    wanted = _ATTRIBUTES.union(*uses.values())
    for name in dependency_order(uses, f"attributes near line {min(attributes.values(), default=(0,))[0]}"):
        line, text = attributes[name]
        with at(f"line {line}"):
            if name in wanted:
                known[name] = parse(text, table, meaning)
            elif text.strip() and (hint := suggestion(name, _ATTRIBUTES.difference(attributes))):
                raise InputError(f"Nothing uses {shown(name)}.{hint} Mend it, or remove it.")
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
