"""Text as people save it: encodings, line ends, and the signs that word processors put in."""

import codecs
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torchscape.errors import InputError

WINDOWS = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,200}?encoding\s*=\s*["']([\w.-]{1,40})["']""")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\u00ad\u200e\u200f]")
_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000\f\v]")
_BINARY = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("×·⋅∙•∗✕＊", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | {"＋": "+", "ˆ": "^"}
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_SUPERSCRIPT = re.compile(f"[{_RAISED}]+")
_LOWERED = str.maketrans(_RAISED, "0123456789+-")


def encoding_of(content: bytes) -> str:
    """The encoding that a file marks or declares; otherwise UTF-8 where that fits, and Windows-1252 where not."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if abs(even - odd) > len(content[:400]) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        declared = _DECLARED.match(content)
        return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else WINDOWS
    return "utf-8"


def decode(content: bytes, filename: str) -> str:
    """The text of a file, with plain line ends and spaces and no invisible marks."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{filename} is a workbook or an archive. Save the sheet as CSV, or unpack the model file.")
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(f"{filename} is not valid text in the encoding {encoding}. Save it as UTF-8.") from None
    if _BINARY.search(text):
        raise InputError(f"{filename} holds binary data, not text. Give a model file saved as plain text, in UTF-8.")
    text = text.rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", text)))


def plain_signs(text: str) -> str:
    """Turn the minus, times and division signs and the raised powers of a typeset formula into ASCII."""
    if text.isascii():
        return text
    return _SUPERSCRIPT.sub(lambda raised: "^" + raised[0].translate(_LOWERED) + " ", text.translate(_SIGNS))


def shown(value: object) -> str:
    """A user's value, quoted and short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:60]}...{text[-12:]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Iterable[str], most: int = 8) -> str:
    names = list(items)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put a place in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def exponential(logarithm: float, digits: int = 3) -> str:
    """exp(logarithm), also where that is too small or too large for a float."""
    if not math.isfinite(logarithm) or abs(logarithm) < 600:
        return f"{float(f'{math.exp(logarithm):.{digits}g}'):g}"
    power, rest = divmod(logarithm / math.log(10), 1)
    return f"{10**rest:.{digits}g}e{power:+.0f}"
