"""What the shipped notebooks call to show figures."""

import json
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import plotly.graph_objects as go
from IPython.display import display

from torchscape.potential.result import Landscape
from torchscape.report import figures, tables
from torchscape.report.markup import Html, folded, paragraph
from torchscape.report.style import DRAW_UNTIL, FIGURE, Unavailable, process_name
from torchscape.sampling.results import Measurement
from torchscape.validation.verdicts import Validation


def show(results: Any, *parts: Callable[..., Any], **options: Any) -> None:
    """Display `part(results, **options)` for each part: a figure with its caption, a table, or why there is none."""
    reasons = set()
    for part in parts:
        try:
            if time.time() > float(os.environ.get(DRAW_UNTIL, "inf")):
                raise Unavailable("The time limit left this out. `torchscape report DIR` draws it from the results.")
            made = part(results, **options)
        except Unavailable as reason:
            if not reason.silent and str(reason) not in reasons:
                display(paragraph(str(reason), "box"))
            reasons.add(str(reason))
            continue
        if isinstance(made, go.Figure):
            # Plotly's own display would choose a renderer, and some of them fetch scripts or open a browser.
            display({FIGURE: json.loads(made.to_json()), "text/plain": made.layout.title.text}, raw=True)
            display(paragraph(made.layout.meta["caption"], "caption"))
        elif made:
            display(made)


def show_measurements(measurements: Sequence[Measurement], land: Landscape | None = None) -> None:
    """Display each measurement whole, folded. `land` gives the states their names and colours."""
    for each in measurements:
        display(folded(f"All that was measured with {process_name(each.walkers)}", tables.measurement(each, land)))


def show_validations(checks: Sequence[Validation]) -> None:
    """Display the tables and figures of each validation, or say that there is none."""
    if not checks:
        advice = Html(
            "No simulation has checked these results. For a model, <code>torchscape validate DIR</code> adds one."
        )
        display(paragraph(advice, "box"))
    for check in checks:
        show(check, tables.validation, figures.validation_densities, figures.validation_comparisons)
