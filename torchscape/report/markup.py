"""HTML in which users' text stays text, and the way numbers are written."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from markupsafe import Markup

from torchscape.common.display import once_each, one_line
from torchscape.common.text import exponential as in_full

UNKNOWN = "–"
_MOST_ROWS = 400
# Translucent shades, so that they also suit a dark notebook.
STYLE = Markup("""<style>
.torchscape .box { margin: 1em 0; padding: 10px 16px; border-left: 4px solid #9aa5b1; background: #9aa5b11a; }
.torchscape .box ul { margin: 4px 0 0; padding-left: 20px; }
.torchscape .note { border-color: #c99a2e; background: #e6b8001a; font-size: 0.92em; }
.torchscape .problem { border-color: #b3261e; background: #b3261e1a; }
.torchscape .flagged { color: #c5342b; font-weight: 600; }
.torchscape .caption { margin: 0.3em 0 1.6em; opacity: 0.78; font-size: 0.86em; }
.torchscape .scroll { max-height: 34em; overflow: auto; }
.torchscape .basis { opacity: 0.65; font-size: 0.8em; }
.torchscape .state { font-weight: 600; }
.torchscape summary { margin: 0.5em 0; cursor: pointer; font-size: 0.92em; }
.torchscape .box summary { margin: 0; font-size: 1em; list-style: none; }
.torchscape .box details:not([open]) summary::after { content: " More"; color: #3f7fbf; }
.torchscape .lead { font-size: 1.08em; }
.torchscape dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: 8px 24px; margin: 1.4em 0; }
.torchscape dl dt, .torchscape dl dd { float: none; width: auto; margin: 0; padding: 0; }
.torchscape dl dt { font-weight: 600; opacity: 0.7; }
</style>""")


class Html(Markup):
    """Trusted HTML. Plain text that is formatted, joined or added into it is escaped."""

    def _repr_html_(self) -> str:
        # The two classes stop Jupyter from reading a name with dollar signs as a formula.
        return f'{STYLE}<div class="torchscape tex2jax_ignore mathjax_ignore">{self}</div>'

    def __repr__(self) -> str:
        return Markup(self.replace(Markup("><"), Markup("> <"))).striptags()


def number(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return UNKNOWN
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    if exponent and 0 < int(exponent) < 6:
        mantissa, exponent = f"{float(f'{mantissa}e{exponent}'):.0f}", ""
    return (f"{mantissa}e{int(exponent)}" if exponent else mantissa).replace("-", "−")


def exponential(logarithm: float, digits: int = 3) -> str:
    if math.isfinite(logarithm) and abs(logarithm) > 600:
        return in_full(logarithm, digits).replace("+", "").replace("-", "−")
    return number(math.exp(logarithm), digits)


def percent(share: float) -> str:
    if math.isnan(share):
        return UNKNOWN
    if share < 1e-302:  # no share is truly zero, but floats end here
        return "<1e−300%"
    return ">99.9%" if share > 0.999 else f"{number(100 * share, 3 if share > 0.01 else 2)}%"


def listing(items: Sequence[str], most: int = 6, joiner: str = "and") -> Html:
    """A, B and C."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return Html(" {} ").format(joiner).join(filter(None, (Html(", ").join(items[:-1]), *items[-1:])))


def paragraph(text: str, kind: str = "") -> Html:
    return Html('<p class="{}">{}</p>').format(kind, text)


def flagged(text: str) -> Html:
    return Html('<span class="flagged">{}</span>').format(text)


def heading(name: str, description: str) -> Html:
    """A long description, as SBML files have, is folded."""
    rest = folded("Description", paragraph(description)) if len(description) > 400 else paragraph(description)
    return Html("<h1>{}</h1>").format(name) + (rest if description else "")


def points_made(sentences: Mapping[str, Iterable[str]]) -> Html:
    """Sentences under their topics. A topic with none is left out."""
    joined = ((topic, Html(" ").join(filter(None, said))) for topic, said in sentences.items())
    return Html("<dl>{}</dl>").format(Html().join(Html("<dt>{}</dt><dd>{}</dd>").format(*p) for p in joined if p[1]))


def opening(result: Any, description: str, answers: Mapping[str, Iterable[str]]) -> Html:
    """The name of a sweep or a scan, whatever is wrong, the answers, and what to bear in mind."""
    problems = box("problem", f"This {type(result).__name__.lower()} is incomplete.", result.problems)
    return (
        heading(result.name, description) + problems + points_made(answers) + box("note", "Bear in mind", result.notes)
    )


def bullets(items: Iterable[str]) -> Html:
    return Html("<ul>{}</ul>").format(Html().join(Html("<li>{}</li>").format(item) for item in items))


def box(kind: str, title: str, items: Sequence[str]) -> Html:
    """A framed list, or nothing if there are no items. Long lists are folded."""
    if not (items := once_each(items)):
        return Html()
    if kind == "note":
        items = [_with_detail(item) for item in items]
    rest = folded(f"And {len(items) - 8} others.", bullets(items[8:])) if len(items) > 9 else ""
    content = bullets(items[:8] if rest else items) + rest
    return Html('<div class="box {}"><strong>{}</strong>{}</div>').format(kind, title, content)


def _with_detail(note: str) -> str:
    """One line, which opens to the rest."""
    line = one_line(note, 125)
    if isinstance(note, Markup) or len(note) <= len(line):
        return note
    return folded(line, Html("{}").format(note.removeprefix(line)))


def folded(summary: str, content: Html) -> Html:
    return Html("<details><summary>{}</summary>{}</details>").format(summary, content)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]], caption: str = "", *, text: Sequence[int] = ()) -> Html:
    """The first column and those in `text` hold words, and the others hold numbers."""

    def line(cells: Sequence[Any], tag: str) -> Html:
        left = Html(' style="text-align:left"')
        return Html("<tr>{}</tr>").format(
            Html().join(
                Html("<{0}{1}>{2}</{0}>").format(tag, left if column in (0, *text) else "", cell)
                for column, cell in enumerate(cells)
            )
        )

    header = [f"{name} (variable)" if name in header[:column] and name else name for column, name in enumerate(header)]
    if len(rows) > _MOST_ROWS:
        caption += f" The first {_MOST_ROWS} of {len(rows):,} rows are shown."
    body = Html().join(line(row, "td") for row in rows[:_MOST_ROWS])
    grid = Html('<div class="scroll"><table><thead>{}</thead><tbody>{}</tbody></table></div>')
    return grid.format(line(header, "th"), body) + (paragraph(caption, "caption") if caption else "")


def of_rows(rows: Sequence[Mapping[str, Any]]) -> Html:
    """What a result's `table` gives."""
    header = list(rows[0]) if rows else []
    cells = [[number(v, 6) if isinstance(v, float | None) else v for v in map(row.get, header)] for row in rows]
    return table(header, cells, text=[k for k, name in enumerate(header) if isinstance(rows[0][name], str)])
