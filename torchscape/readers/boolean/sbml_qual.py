"""SBML-qual. It is read as plain XML, since what the tools export often breaks the standard in harmless ways."""

import itertools
from collections import Counter
from collections.abc import Mapping
from functools import reduce
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from torchscape.common.text import at, listed, shown
from torchscape.errors import InputError, suggestion
from torchscape.expressions.graph import ONE, ZERO, Expr, apply, const, total
from torchscape.model.model import Model
from torchscape.model.request import Request, as_number
from torchscape.readers.boolean.hillcube import hillcube
from torchscape.readers.boolean.logic import INFIX, Builder, all_of, any_of, negation
from torchscape.readers.boolean.rules import RuleTable

_MOST_LEVELS = 20
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
# Name -> (number of arguments, or None for any, and builder).
_OPERATORS: dict[str, tuple[int | None, Builder]] = {
    "and": (None, all_of),
    "or": (None, any_of),
    "xor": (None, lambda *terms: reduce(INFIX["^"][1], terms, ZERO)),
    "plus": (None, lambda *terms: total(terms)),
    "not": (1, negation),
    "implies": (2, lambda a, b: any_of(negation(a), b)),
    **{name: (2, INFIX[sign][1]) for name, sign in (_RELATIONS | {"minus": "-", "times": "*"}).items()},
}


def read_qual(text: str, filename: str, request: Request) -> Model:
    root, table = _tree(text), RuleTable()
    species, transitions = list(root.iter("qualitativeSpecies")), _transitions(root)
    # Cell Collective numbers its ids and names every node. GINsim's ids are the names.
    labels = Counter(each.get("name", "").strip().replace("`", "'") for each in species)
    steps: dict[str, list[str]] = {}  # the Boolean nodes of each species: level 1 or more, 2 or more, and so on
    for each in species:
        key, label = each.get("id", ""), each.get("name", "").strip().replace("`", "'")
        with at(_line(each)):
            if not key or key in steps:
                raise InputError(f"The id {shown(key)} is missing or defined twice. Give each species its own.")
            results = [term.get("resultLevel", "0") for term in transitions.get(key, each).iter()]
            top = max(1, *map(as_number, [each.get("maxLevel")] if each.get("maxLevel") else results))
            start = as_number(each.get("initialLevel") or -1)
            name = key if "" in labels else label if labels[label] == 1 else f"{label}_{key}"
            if top > _MOST_LEVELS:
                raise InputError(f"{name} has {top:g} levels, and the limit is {_MOST_LEVELS}. Merge some of them.")
        steps[key] = [name] if top == 1 else [f"{name}_b{level}" for level in range(1, int(top) + 1)]
        for level, node in enumerate(steps[key], 1):
            table.define(node, int(each.attrib["line"]))
            table.initial |= {node: float(start >= level)} if start >= 0 else {}
    reached = {key: list(itertools.accumulate(map(table.node, nodes), all_of)) for key, nodes in steps.items()}
    levels = {key: total(each) for key, each in reached.items()}
    constant = {each.get("id") for each in species if each.get("constant") in ("true", "1")}
    for key, transition in transitions.items():
        if key not in steps:
            raise InputError(f"{_line(transition)}: The output {shown(key)} is no species. Add it, or mend the id.")
    for key in (key for key in steps if key in transitions):
        target = _target(transitions[key], levels, table)
        if target is None or key in constant and target.op == "const":
            continue
        # A level moves one step at a time (Van Ham's mapping, as GINsim does it).
        at_least = [ONE, *reached[key], ZERO]
        for level, node in enumerate(steps[key], 1):
            table.rules[node] = any_of(all_of(apply("le", level, target), at_least[level - 1]), at_least[level + 1])
            table.lines[node] = int(transitions[key].attrib["line"])
    if expanded := [nodes[0].removesuffix("_b1") for nodes in steps.values() if len(nodes) > 1]:
        table.notices.append(f"Nodes with several levels became one for each, NAME_b1 and so on: {listed(expanded)}.")
    model = hillcube(table, filename, request)
    return model.replaced(name=next((each.get("name") for each in root.iter("model")), None) or model.name)


def _tree(text: str) -> Element:
    """The elements without their namespaces, each with its line."""
    parser, builder = expat.ParserCreate(), TreeBuilder()

    def opened(tag: str, attributes: dict[str, str]) -> None:
        plain = {name.rpartition(":")[2]: value for name, value in attributes.items()}
        builder.start(tag.rpartition(":")[2], plain | {"line": str(parser.CurrentLineNumber + skipped)})

    def doctype(*_: object) -> None:
        raise InputError("The file declares a DOCTYPE, which can expand XML entities without limit. Remove it.")

    skipped = text.count("\n", 0, text.find("<"))
    parser.StartElementHandler, parser.EndElementHandler = opened, builder.end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = builder.data, doctype
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"This is not well-formed XML: {error}. The file may be cut short or edited.") from None
    return builder.close()


def _line(element: Element) -> str:
    return f"line {element.get('line')}"


def _transitions(root: Element) -> dict[str, Element]:
    """The transition that sets each species."""
    found: dict[str, Element] = {}
    for transition in root.iterfind("model/listOfTransitions/transition"):
        for part in transition.iter():
            key = part.get("qualitativeSpecies", "")
            if part.get("transitionEffect") in ("consumption", "production"):
                raise InputError(f"{_line(part)}: This is a Petri net, which is not read. Export a logical model.")
            if part.tag == "output" and found.setdefault(key, transition) is not transition:
                raise InputError(
                    f"{_line(transition)}: {shown(key)} is defined twice, here and on {_line(found[key])}. Keep one."
                )
    return found


def _target(transition: Element, levels: dict[str, Expr], table: RuleTable) -> Expr | None:
    """The level that a transition leads to; None where it has no terms."""
    # In a formula, the id of an input stands for its threshold.
    inputs = [each for each in transition.iter("input") if each.get("id") not in levels]
    thresholds = {each.get("id", ""): each.get("thresholdLevel", "1") for each in inputs}
    terms = [*transition.iterfind("*/functionTerm"), *transition.iterfind("*/defaultTerm")]
    target = ZERO if terms else None
    for term in reversed(terms):
        with at(_line(term)):
            result = as_number(term.get("resultLevel"))
        holds = ONE if term.tag == "defaultTerm" else _formula(term, levels, thresholds, table)
        target = apply("where", holds, result, target or ZERO)
    return target


def _formula(term: Element, levels: dict[str, Expr], thresholds: Mapping[str, str], table: RuleTable) -> Expr:
    math, values = term.find("math/*"), dict[Element, Expr]()
    if math is None:
        raise InputError(f"{_line(term)}: This term has no formula. Add one, or remove the term.")
    for element in reversed(list(math.iter())):  # so each comes after its arguments
        table.budget.spend(1)
        word = (element.text or "").strip()
        with at(_line(element)):
            if element.tag == "ci" and word not in levels and word not in thresholds:
                raise InputError(
                    f"{shown(word)} is no species.{suggestion(word[:100], levels)} Add it, or mend the id."
                )
            if element.tag in ("ci", "cn"):
                is_level = element.tag == "ci" and word in levels
                values[element] = levels[word] if is_level else const(as_number(thresholds.get(word, word)))
            elif element.tag in ("true", "false"):
                values[element] = const(element.tag == "true")
            elif element.tag == "apply" or element is math:
                name = element[0].tag if element.tag == "apply" and len(element) else element.tag
                count, build = _OPERATORS.get(name, (-1, total))
                if count not in (None, len(element) - 1) or any(part not in values for part in element[1:]):
                    raise InputError(f"This use of <{name}> is not read. Compare levels, joined by and, or and not.")
                values[element] = build(*(values[part] for part in element[1:]))
    return values[math]
