"""TOML as people type it, read into plain data with messages that show the line."""

import re
import tomllib
from typing import Any

from torchscape.common.text import plain_signs, shown
from torchscape.errors import InputError

# Strings and comments come first, so that the repairs touch only what lies outside them.
_PIECES = re.compile(
    r'(?P<kept>"""(?:[^\\]|\\.)*?(?:"{3,5}|\Z)|\'\'\'.*?(?:\'{3,5}|\Z)|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*\'?|#[^\n]*)'
    r'|[“”„](?P<double>[^“”"\n]*+)[“”"]?|[‘’](?P<single>[^‘’\'\n]*+)[‘’\']?'
    r"|(?P<word>[^\s\"'#=,\[\]{}“”„‘’]++)(?P<equals>[ \t]*=)?",
    re.DOTALL,
)
_MOST_DOTS = 100


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_PIECES.sub(_repair, text))
    except RecursionError:
        raise InputError("Brackets nest deeper than the limit for TOML values. Put formulas in quotes.") from None
    except ValueError as error:
        place = re.search(r"\(at line (\d+), column \d+\)", str(error))
        lines = text.rstrip().split("\n")
        line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
        raise InputError(f"This is not valid TOML: {error}, in {shown(line)}. {_remedy(str(error), line)}") from None


def _repair(piece: re.Match[str]) -> str:
    if piece["double"] is not None:
        return f'"{piece["double"]}"'
    if piece["single"] is not None:
        return f"'{piece['single']}'"
    word = piece["word"]
    if word and word.count(".") > _MOST_DOTS:
        raise InputError(f"A key nests deeper than the limit of {_MOST_DOTS} dots. Put it in quotes.")
    if word is None or word.isascii():
        return piece[0]
    # TOML wants quotes round a key such as β, and ASCII signs in numbers.
    return f'"{word}"{piece["equals"]}' if piece["equals"] else plain_signs(word)


def _remedy(cause: str, line: str) -> str:
    key, equals, value = line.partition("=")
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        return "This name is given twice: keep one. For two reactions with one equation, add their rates."
    if not equals:
        return "Each line is a [section] or name = value. Start a title or a remark with #."
    if not re.fullmatch(r"""[\w.-]+|".*"|'.*'""", key.strip()):
        return f'Put the key in quotes: "{key.strip()[:60]}" = ...'
    if '"' not in value and re.search(r"\d,\d|;", value):
        return "Write decimals with a point, and separate values with commas: [0.5, 2]."
    if re.search(r"(?<!\d)\.\d|\d\.(?!\d)", value) and '"' not in value:
        return "A number needs a digit on each side of its point: 0.5, 2.0."
    return 'Put formulas and text in quotes, as in x = "a - x", and close every bracket and quote.'
