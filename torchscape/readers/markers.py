"""Names for states, by their marker genes: a table, or the same as a dictionary."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchscape.common.text import at, decode, plain_signs, shown
from torchscape.errors import InputError
from torchscape.model.request import unknown
from torchscape.readers.delimited import split_cells

HIGH, MID, LOW = "high", "mid", "low"
Markers = dict[str, dict[str, str]]  # for each name of a state, the level of each of its markers
GivenMarkers = str | os.PathLike[str] | Mapping[str, str | Mapping[str, Any]]
_WORDS = {
    HIGH: ("high", "hi", "+", "++", "on", "up", "1", "1.0", "true", "yes", "pos", "positive"),
    MID: ("mid", "medium", "int", "intermediate", "+/-", "±"),
    LOW: ("low", "lo", "-", "off", "down", "0", "0.0", "-1", "false", "no", "neg", "negative"),
}
_LEVEL = {word: level for level, words in _WORDS.items() for word in words}
_BLANK = ("", "any", "na", "n/a", "nan", "none", "?")
_LISTS, _LEVELS = ("marker", "markers", "gene", "genes", "marker genes"), ("level", "expression", "sign")
_REMARKS = ("", "note", "notes", "comment", "comments", "remarks", "description", "reference", "source")
_HEADINGS = (HIGH, MID, LOW, *_LISTS, *_LEVELS, *_REMARKS)
_NAMES = ("state", "states", "name", "label", "cell type", "phenotype", "fate", "cluster")
_DELIMITERS, _TITLE_LINES = ("\t", ";", ",", "|"), 20
_SHAPE = "Put the names of the states in the first column, head the others with genes, and write high or low below."


def read_markers(given: GivenMarkers | Any, species: Sequence[str]) -> Markers:
    """From a file, a DataFrame, or {"stem": {"NANOG": "high"}}, where "NANOG+ GATA6-" will also do."""
    if isinstance(given, str | os.PathLike):
        with at(str(given)):
            return _from_rows(*_from_file(Path(given).expanduser(), species), species)
    if hasattr(given, "columns") and hasattr(given, "to_csv"):
        frame: Any = given
        named = not all(isinstance(row, int) for row in frame.index)
        return _from_rows(*_from_text(frame.to_csv(index=named), species), species)
    if not isinstance(given, Mapping) or not given:
        raise InputError('Give the markers as {"stem cell": {"NANOG": "high"}}, or as the path of a table.')
    markers: Markers = {}
    for label, own in given.items():
        with at(shown(label)):
            pairs = own.items() if isinstance(own, Mapping) else _listed(own, HIGH, species)
            _add(markers, str(label), [*pairs], species)
    return markers


def _gene(name: str, species: Sequence[str]) -> str | None:
    alike = [each for each in species if each.casefold() == name.casefold()]
    return name if name in species else alike[0] if len(alike) == 1 else None


def _word(cell: Any) -> str:
    return plain_signs(str(cell)).strip().lstrip("'").casefold()


def _add(markers: Markers, label: str, pairs: Sequence[tuple[str, Any]], species: Sequence[str]) -> None:
    if not label.strip():
        raise InputError("The state has no name. Give it one.")
    own = markers.setdefault(label.strip(), {})
    for name, cell in pairs:
        if (gene := _gene(str(name), species)) is None:
            raise unknown("variable", str(name), species)
        if _word(cell) not in (*_LEVEL, *_BLANK):
            raise InputError(f"{gene} is {shown(cell)}. Write high, mid or low, or leave it empty.")
        if _word(cell) in _LEVEL and own.setdefault(gene, _LEVEL[_word(cell)]) != _LEVEL[_word(cell)]:
            raise InputError(f"{gene} is given as both {own[gene]} and {_LEVEL[_word(cell)]}. Keep one.")
    if not own:
        raise InputError(f"{shown(label)} has no marker. Give one as high, mid or low.")


def _listed(text: Any, level: str, species: Sequence[str]) -> list[tuple[str, str]]:
    """Such as "NANOG+ GATA6-" or "NANOG high, GATA6 low". A bare name has this level."""
    if not isinstance(text, str):
        raise InputError(f'Give markers such as "{species[0]} high", not {shown(text)}.')
    pairs: list[tuple[str, str]] = []
    for part in filter(None, map(str.strip, re.split(r"[,;]", text))):
        for word in [part] if _gene(part, species) else part.split():
            if _gene(word, species):
                pairs.append((word, level))
            elif pairs and _word(word) in _LEVEL:
                pairs[-1] = pairs[-1][0], word
            elif _word(word) not in _BLANK:
                pairs.append((word[:-1], word[-1]) if _word(word[-1]) in ("+", "-") else (word, level))
    return pairs


def _from_file(path: Path, species: Sequence[str]) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    try:
        return _from_text(decode(path.read_bytes(), path.name), species)
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from None


def _from_text(text: str, species: Sequence[str]) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The header is the line that has the most known headings. Any before it are titles."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]

    def known(cells: list[str], below: str) -> int:
        genes = sum(bool(_gene(cell, species)) for cell in cells) * (len(cells) > 1)
        # Under a heading such as `high`, the cells hold genes; under genes, they hold words such as `high`.
        lists = any(name.casefold() in below.casefold() for name in species)
        return genes or lists * sum(_word(cell) in (HIGH, MID, LOW, *_LISTS) for cell in cells[1:])

    for first, (_, line) in enumerate(lines[:_TITLE_LINES]):
        below = " ".join(each for _, each in lines[first + 1 :])
        mark = max(_DELIMITERS, key=lambda mark: known(split_cells(line, mark), below))
        header = split_cells(line, mark)
        if known(header, below) and len({*map(_word, header)} - {""}) == sum(map(bool, header)):
            body = [(n, each) for n, each in lines[first + 1 :] if each != line and not each.lstrip().startswith("#")]
            return header, ((n, split_cells(each, mark)) for n, each in body)
    cells = max((split_cells(line, mark) for _, line in lines[:1] for mark in _DELIMITERS), key=len, default=[])
    hint = f" {unknown('variable', cells[1], species)}" if cells[1:] else ""
    raise InputError(f"No line is a header that names a variable of the model. {_SHAPE}{hint}")


def _from_rows(header: list[str], rows: Iterator[tuple[int, list[str]]], species: Sequence[str]) -> Markers:
    markers: Markers = {}
    rest = [k for k, name in enumerate(header) if not _gene(name, species) and _word(name) not in _HEADINGS]
    if not (rest := rest or [k for k, name in enumerate(header) if not name][:1]):
        raise InputError(f"No column holds the names of the states. {_SHAPE}")
    # A blank first heading is how pandas writes an index, so a misspelt gene must not pass for the names.
    first = next(
        (k for k in rest if _word(header[k]) in _NAMES), 0 if not header[0] and _gene(header[1], species) else rest[0]
    )
    for number, cells in rows:
        with at(f"line {number}"):
            others = [*itertools.zip_longest(header, cells, fillvalue="")]
            label, others = others[first][1], others[bool(first and not header[0]) : first] + others[first + 1 :]
            if any(cell and not heading for heading, cell in others):
                raise InputError("There are more cells than headings. Put a list with commas in quotes.")
            level = next((cell for heading, cell in others if _word(heading) in _LEVELS), "") or HIGH
            pairs = []
            for heading, cell in others:
                if _gene(heading, species) or _word(heading) not in _HEADINGS:
                    pairs.append((heading, cell))
                elif _word(heading) not in (*_LEVELS, *_REMARKS):
                    pairs += _listed(cell, level if _word(heading) in _LISTS else heading, species)
            _add(markers, label, pairs, species)
    if not markers:
        raise InputError(f"The table names no state. {_SHAPE}")
    return markers
