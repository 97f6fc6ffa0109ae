"""An executed notebook as one HTML page that needs no network: prose, tables and figures, without the code."""

import json
import re
from pathlib import Path
from typing import Any

import mistune
from latex2mathml.converter import convert
from nbformat import NotebookNode
from plotly.offline import get_plotlyjs

from torchscape.report.markup import STYLE, Html, paragraph
from torchscape.report.style import FIGURE

# The browser itself refuses any request. Plotly's WebGL code needs eval, and its image export needs blobs.
_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"
_PAGE = Html("""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
{shared_style}<style>{style}</style>
</head>
<body>
<nav>{contents}</nav>
<main class="torchscape">
<noscript><p class="box problem">The figures need JavaScript.</p></noscript>
{body}
</main>
<script>{plotly}</script>
<script>{script}</script>
</body>
</html>
""")


class _Prose(mistune.HTMLRenderer):
    """Markdown with formulas as MathML, which browsers draw themselves. It notes the sections that it passes."""

    def __init__(self) -> None:
        super().__init__()
        self.sections: list[Html] = []

    def heading(self, text: str, level: int, **attrs: Any) -> str:
        if level != 2:
            return super().heading(text, level)
        anchor = "-".join(re.findall(r"\w+", Html(text).striptags().lower()))
        self.sections.append(Html('<a href="#{}">{}</a>').format(anchor, Html(text)))
        return super().heading(text, level, id=anchor)

    def inline_math(self, text: str) -> str:
        return convert(text)

    def block_math(self, text: str) -> str:
        return convert(text, display="block")


def to_html(notebook: NotebookNode, title: str) -> str:
    prose = _Prose()
    markdown = mistune.create_markdown(renderer=prose, plugins=["math", "table"])
    parts = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown" and "notebook-only" not in cell.metadata.get("tags", ()):
            parts.append(Html(markdown(cell.source)))
        parts += [_output(output.get("data", {})) for output in cell.get("outputs", ())]
    here = Path(__file__).parent
    return _PAGE.format(
        policy=_POLICY,
        title=title,
        shared_style=STYLE,
        style=Html((here / "page.css").read_text(encoding="utf-8")),
        contents=Html().join(prose.sections),
        body=Html("\n").join(filter(None, parts)),
        plotly=Html(get_plotlyjs()),
        script=Html((here / "page.js").read_text(encoding="utf-8")),
    )


def _output(data: dict[str, Any]) -> Html:
    if FIGURE in data:
        # With every < escaped, no name can end the script element.
        figure = Html(json.dumps(data[FIGURE], separators=(",", ":")).replace("<", "\\u003c"))
        return Html('<figure><script type="application/json">{}</script></figure>').format(figure)
    if "text/html" in data:
        return Html(data["text/html"].removeprefix(STYLE))
    return paragraph(data["text/plain"]) if "text/plain" in data else Html()
