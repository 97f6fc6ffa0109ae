"""The XML of an SBML file: checked for size, parsed by libsbml, and refused where it is not an autonomous ODE."""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from torchscape.common.text import listed
from torchscape.errors import InputError, suggestion
from torchscape.expressions import limits

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")
_WEB_PAGE = re.compile(r"(?:\s|<\?[^>]*>|<!--.*?-->){0,200}+<(?:!doctype\s+html|html|head|body|meta)\b", re.I | re.S)
# Faults in notes, annotations, units and ontology terms, none of which enter the equations.
_HARMLESS = {*range(10307, 10314), *range(10401, 10405), *range(10501, 10805 + 1), *range(20401, 20422)}
_WORDS = (  # noqa: SIM905
    "id name value size compartment initialAmount initialConcentration hasOnlySubstanceUnits boundaryCondition "
    "constant conversionFactor reversible species stoichiometry variable symbol spatialDimensions listOfCompartments "
    "listOfSpecies listOfParameters listOfLocalParameters listOfReactions listOfReactants listOfProducts "
    "listOfModifiers listOfRules listOfInitialAssignments listOfFunctionDefinitions kineticLaw speciesReference "
    "parameter localParameter reaction rateRule assignmentRule initialAssignment"
).split()


def parse_document(text: str) -> Any:
    """The libsbml document. It owns its model, so keep it while the model is in use."""
    if _WEB_PAGE.match(text):
        raise InputError(
            "This is a web page (HTML) saved under another name, not SBML. Download the model file itself."
        )
    blank_lines = "\n" * declared[0].count("\n") if (declared := _DECLARATION.match(text)) else ""
    text = '<?xml version="1.0" encoding="UTF-8"?>' + blank_lines + _DECLARATION.sub("", text).replace("−", "-")
    _check_xml(text)
    document = libsbml.readSBMLFromString(text)
    _check_packages(document)
    for number in range(document.getNumErrors()):
        error = document.getError(number)
        if _matters(error):
            detail = " ".join(error.getMessage().strip().split("\n")[-1].split())
            detail = " ".join(error.getMessage().split()) if detail.startswith("Reference") else detail
            strange = re.search(r"(?:Attribute|Element) '(\w+)'", detail)
            hint = suggestion(strange[1], set(_WORDS) - {strange[1]}) if strange else ""
            raise InputError(f"line {error.getLine()}: This is not valid SBML. {detail[:400]}{hint}")
    if document.getModel() is None:
        raise InputError("The SBML file holds no model. Export it again from the tool that wrote it.")
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise InputError("This is SBML level 1. Export it as level 2 or 3.")
    return document


def _matters(error: Any) -> bool:
    if error.getErrorId() in _HARMLESS or error.getPackage() not in ("", "core"):
        return False
    if re.search(r"[Pp]ackage '?(layout|render)", error.getMessage()):  # they only draw the network
        return False
    if re.search(r"Attribute '\w+' is not part of the definition", error.getMessage()):
        return True
    empty_list = error.getErrorId() in (
        libsbml.EmptyListElement,
        libsbml.EmptyListInReaction,
        libsbml.EmptyListInKineticLaw,
    )
    return error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not empty_list


def _check_xml(text: str) -> None:
    """libsbml recurses and expands entities, so a file must pass this before it sees it."""
    parser = expat.ParserCreate()
    children: list[int] = []
    depths = [0]  # libsbml nests the terms of a sum, so each earlier term counts as a level
    count = 0

    def opened(name: str, _: Any) -> None:
        nonlocal count
        if not children and name.rpartition(":")[2] != "sbml":
            raise InputError(f"This XML file is <{name[:40]}>, not SBML. Download or export the model as SBML.")
        count += 1
        if children:
            children[-1] += 1
        children.append(0)
        depths.append(0)
        if len(children) > limits.NESTING:
            raise InputError(f"line {parser.CurrentLineNumber}: XML nests deeper than the limit of {limits.NESTING:,}.")
        if count > limits.XML_ELEMENTS:
            raise InputError(f"The file has more than the limit of {limits.XML_ELEMENTS:,} XML elements.")

    def closed(name: str) -> None:
        terms = children.pop()
        depth = depths.pop() + (terms if name.rpartition(":")[2] == "apply" else 0)
        depths[-1] = max(depths[-1], depth)
        if depth > limits.XML_TERMS:
            raise InputError(
                f"line {parser.CurrentLineNumber}: A formula has more than the limit of {limits.XML_TERMS:,} terms in "
                "a row. Split it with assignment rules."
            )

    def doctype(*_: Any) -> None:
        raise InputError("The file declares a DOCTYPE, which can expand XML entities without limit. Remove it.")

    parser.StartElementHandler, parser.EndElementHandler, parser.StartDoctypeDeclHandler = opened, closed, doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"This is not well-formed XML: {error}. The file may be cut short or edited.") from None


def _check_packages(document: Any) -> None:
    namespaces = document.getNamespaces()
    for number in range(namespaces.getLength() if namespaces else 0):
        uri = namespaces.getURI(number)
        package = re.fullmatch(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+", uri)
        if package and document.getPackageRequired(uri) and (package[1] != "comp" or _has_parts(document)):
            remedy = "Flatten the model first" if package[1] == "comp" else "Export the model as core SBML"
            raise InputError(f"The model needs the SBML package {package[1]!r}, which is not read. {remedy}.")


def _has_parts(document: Any) -> bool:
    plugin = document.getModel() and document.getModel().getPlugin("comp")
    return not plugin or plugin.getNumSubmodels() > 0


def check_features(model: Any) -> list[str]:
    """Refuse what has no landscape, and return notices for what is dropped."""
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise InputError(
                f"line {rule.getLine()}: The model has an algebraic rule, which is not supported. Solve it for one "
                "variable, and write that as an assignment rule."
            )
    if fast := [
        reaction.getId() for reaction in model.getListOfReactions() if reaction.isSetFast() and reaction.getFast()
    ]:
        raise InputError(f'Fast reactions are not supported: {listed(fast)}. Give them finite rates, and fast="false".')
    return ["The file's constraints are not checked."] * bool(model.getNumConstraints())
