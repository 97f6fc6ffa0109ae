"""The table of file formats. A new format is one reader and one row."""

import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.request import Request
from torchscape.model.table import BarrierTable
from torchscape.readers.delimited import BARRIERS, EDGES, check_header, kind_of, regulator_header
from torchscape.readers.toml.read import SECTIONS


@dataclass(frozen=True)
class Format:
    reader: str  # module:function, imported on use because some libraries are slow to load
    suffixes: tuple[str, ...]
    mark: str  # what tells a file of this format, in words
    recognises: Callable[[str], object]  # the same, as a test of the text
    unmistakable: bool = False  # the test overrules the suffix of another format
    yields: bool = False  # its suffix gives way to the test of any other format

    def read(self, text: str, filename: str, request: Request) -> Model | BarrierTable:
        """`filename` is the whole path, since a format may have a second file."""
        return pkgutil.resolve_name(f"torchscape.readers.{self.reader}")(text, filename, request)


def _has_line(pattern: str) -> Callable[[str], object]:
    return re.compile(rf"^[ \t]*(?:{pattern})", re.MULTILINE | re.IGNORECASE).search


def _is_qual(text: str) -> bool:
    def has(tags: str) -> bool:
        return bool(re.search(rf"<(?:\w{{1,20}}:)?(?:{tags})\b", text))

    return text.lstrip().startswith("<") and has("qualitativeSpecies") and not has("reaction|rateRule")


# Where the suffix does not tell, the first that recognises the text reads it.
FORMATS = (
    Format("boolean.sbml_qual:read_qual", (), "", _is_qual, unmistakable=True),
    Format(
        "sbml.read:read_sbml",
        (),
        "SBML starts with '<'",
        re.compile(r"\s*<").match,
        unmistakable=True,
    ),
    Format(
        "toml.read:read_toml",
        (".toml",),
        "a TOML model has a [variables] section",
        _has_line(rf"\[[ \t]*({'|'.join(SECTIONS)})[ \t]*\]"),
        unmistakable=True,
    ),
    Format(
        "barrier_table:read_barriers",
        (),
        "a barrier table has the header from,to,barrier",
        lambda text: kind_of(text) == BARRIERS,
        unmistakable=True,
    ),
    Format(
        "edge_list:read_edges",
        (".topo", ".tpo"),
        "an edge list has the header Source Target Type",
        lambda text: kind_of(text) == EDGES,
    ),
    Format(
        "xpp.read:read_xpp",
        (".ode",),
        "XPPAUT's files end in .ode",
        _has_line(r"done[ \t]*$|@[ \t]*\w+[ \t]*=|(par|param|init)[ \t]+\w+[ \t]*="),
    ),
    Format(
        "antimony:read_antimony",
        (".ant", ".antimony"),
        "Antimony's in .ant",
        _has_line(r"model[ \t]+\*?\w+[ \t]*(\(.*\))?[ \t]*$|[^#\n]*[-=]>[^;\n]*;"),
    ),
    Format("sif:read_sif", (".sif",), "Cytoscape's in .sif", lambda text: False),
    Format("boolean.maboss:read_bnd", (".bnd",), "MaBoSS's in .bnd", _has_line(r"node\s+\w+\s*\{"), yields=True),
    Format("boolean.maboss:read_cfg", (".cfg",), "", _has_line(r"(\$\w+|\S+\.is(tate|_internal)) *=.*;"), yields=True),
    Format(
        "boolean.lines:read_bnet",
        (".bnet",),
        "Boolean rules are lines such as `A, B & !C`",
        _has_line(r'"?targets?[ \t,;"]+(factor|function)s?\b|\w[^\s,]*+ *+,[\w \t(]*+(&|!|\|[ (!]*+\w)'),
        yields=True,
    ),
    Format(
        "boolean.lines:read_booleannet",
        (".booleannet",),
        "or `A *= B and not C`",
        _has_line(r'"?(\d+ *: *)?\w[^\s*=]*+[ \t]*+([*∗][ \t]*=|=[^#\n]*\b(and|or|not)\b)'),
        yields=True,
    ),
    Format(
        "regulators:read_regulators",
        (),
        "and a table of regulators has the columns Node, Activated by and Inhibited by",
        regulator_header,
    ),
)


def format_of(text: str, filename: str) -> Format:
    if not text.strip():
        raise InputError("The file is empty. `torchscape examples toggle` shows a model to start from.")
    named = [each for each in FORMATS if Path(filename).suffix.lower() in each.suffixes]
    others = [each for each in FORMATS if each.unmistakable or not named or named[0].yields]
    found = next((each for each in (*named, *others) if each.recognises(text)), None) or next(iter(named), None)
    if found is None:
        check_header(text)
        raise InputError(f"The format is not known: {'; '.join(each.mark for each in FORMATS if each.mark)}.")
    return found
