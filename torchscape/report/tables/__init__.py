"""Results as HTML: sentences and tables that display in a notebook."""

from typing import Any

from torchscape.action.least_action import Paths
from torchscape.dynamics.skeleton import FixedPoints
from torchscape.potential.result import Landscape
from torchscape.potential.sensitivity import Sensitivities
from torchscape.report.markup import Html, box, paragraph
from torchscape.report.tables.findings import findings
from torchscape.report.tables.landscape import barriers, fixed_points, occupancy, paths, ranking, rates, states
from torchscape.report.tables.provenance import provenance
from torchscape.report.tables.sampling import ensemble, validation
from torchscape.report.tables.sweep import bifurcations, sweep_findings, sweep_points
from torchscape.sampling.results import Ensemble
from torchscape.sweeps.result import Sweep
from torchscape.validation.verdicts import Validation

__all__ = [
    "as_html",
    "barriers",
    "bifurcations",
    "findings",
    "fixed_points",
    "occupancy",
    "provenance",
    "rates",
    "states",
    "sweep_findings",
    "sweep_points",
    "validation",
]


def as_html(result: Any) -> str:
    """What Jupyter shows for a result."""
    match result:
        case Landscape():
            body = _framed(result, states(result) + barriers(result))
        case Sweep():
            body = _framed(result, bifurcations(result) + sweep_points(result))
        case FixedPoints():
            body = fixed_points(result)
        case Paths():
            body = paths(result)
        case Sensitivities():
            body = ranking(result)
        case Ensemble():
            body = ensemble(result)
        case Validation():
            body = validation(result)
        case _:
            raise TypeError(f"There is no table for a {type(result).__name__}.")
    return body._repr_html_()


def _framed(result: Landscape | Sweep, content: Html) -> Html:
    name = paragraph(Html("<strong>{}</strong>").format(result.name))
    return name + box("problem", "Incomplete", result.problems) + content + box("note", "Notes", result.notes)
