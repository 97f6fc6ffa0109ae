"""The equation of a reaction as people write it: "2 X + Y -> 3 X"."""

import re
from collections.abc import Callable, Container

from torchscape.common.text import plain_signs, shown
from torchscape.errors import InputError
from torchscape.expressions.graph import Expr, const
from torchscape.expressions.parser import canonical

_ARROW = re.compile(
    r"(?P<both><-{1,2}>|<={1,2}>|[⇌⇄⇆⇋↔⟷⇔])|(?P<forward>-{1,2}>|={1,2}>|[→⟶⇒])|(?P<backward><-{1,2}|[←⟵])"
)
_COUNTED = re.compile(r"([0-9]{1,9}(?:\.[0-9]{0,17})?|\.[0-9]{1,17})\s*\*?\s*(.+)", re.DOTALL)
_PLUS = re.compile(r"((?:`[^`]*`|[^+])*+)(?:\+|\Z)")
_NOTHING = ("", "0", "∅", "Ø", "ø", "⌀")


def parse_equation(text: str, species: Container[str], index: Callable[[str], int]) -> tuple[dict[int, Expr], bool]:
    """The net change of each species, and whether the arrow points both ways."""
    plain = plain_signs(text)
    arrows = list(_ARROW.finditer(plain))
    if len(arrows) != 1:
        raise InputError('A reaction has one arrow, as in "A + B -> C", "-> A" or "A <-> B".')
    arrow = arrows[0]
    change: dict[int, float] = {}
    sign = -1 if arrow["backward"] else 1
    for side, direction in ((plain[: arrow.start()].strip(), -sign), (plain[arrow.end() :].strip(), sign)):
        if side in _NOTHING and canonical(side) not in species:
            continue
        for term in _terms(side, species):
            counted = None if canonical(term) in species else _COUNTED.fullmatch(term)
            count, name = (float(counted[1]), counted[2]) if counted else (1.0, term)
            if name.startswith(","):
                raise InputError(f"{shown(term)} may hold a decimal comma. Write decimals with a point: 0.5 X.")
            i = index(name.strip("`"))
            change[i] = change.get(i, 0) + direction * count
    if not any(change.values()):
        raise InputError("This reaction changes no species. Mend its equation, or remove it.")
    return {i: const(count) for i, count in change.items() if count}, bool(arrow["both"])


def _terms(side: str, species: Container[str]) -> list[str]:
    """The terms of a sum. A plus that belongs to a name, as in "Ca2+ + B", stays with it."""
    terms: list[str] = []
    pieces = _PLUS.findall(side)
    for piece in pieces if side.endswith("+") else pieces[:-1]:
        if piece.strip():
            terms.append(piece.strip())
        elif terms and any(canonical(name + "+") in species for name in (terms[-1], terms[-1].lstrip("0123456789.* "))):
            terms[-1] += "+"
        else:
            raise InputError("A species is missing beside a plus sign. Add it, or remove the sign.")
    return terms
