"""Results as HTML: strings that display as sentences and tables in a notebook, and are empty where nothing applies.

The examples use the results that those of `figures` do.
"""

from torchscape.action.least_action import Paths
from torchscape.common.display import ShownAsTable
from torchscape.driven.result import Fates
from torchscape.dynamics.skeleton import FixedPoints
from torchscape.potential.result import Landscape
from torchscape.potential.sensitivity import Sensitivities
from torchscape.potential.wording import plain_notes
from torchscape.report.markup import Html, box, of_rows, paragraph
from torchscape.report.tables.answers import occupancy, partial_answers, rates, ratios, shares_and_times
from torchscape.report.tables.fates import fate_chances, fate_findings
from torchscape.report.tables.findings import findings, headline, key_numbers
from torchscape.report.tables.flux import entropy_production, rates_of
from torchscape.report.tables.landscape import barriers, fixed_points, paths, ranking, routes, states
from torchscape.report.tables.measurement import measurement, which_interpretation
from torchscape.report.tables.provenance import provenance
from torchscape.report.tables.sampling import ensemble, validation
from torchscape.report.tables.scan import scan_findings, scan_folds, scan_windows
from torchscape.report.tables.screen import screen_changes, screen_findings
from torchscape.report.tables.steer import interventions
from torchscape.report.tables.sweep import bifurcations, phenotype_shares, phenotypes, sweep_findings, sweep_points
from torchscape.sampling.answers import Answers
from torchscape.sampling.flux import Flux
from torchscape.sampling.results import Ensemble, Measurement
from torchscape.sweeps.phenotypes import Phenotypes
from torchscape.sweeps.result import Sweep
from torchscape.sweeps.scan_result import Scan
from torchscape.sweeps.screen_result import Screen
from torchscape.sweeps.steer_result import Steering
from torchscape.validation.verdicts import Validation

__all__ = [
    "as_html",
    "barriers",
    "bifurcations",
    "entropy_production",
    "fate_chances",
    "fate_findings",
    "findings",
    "fixed_points",
    "headline",
    "interventions",
    "key_numbers",
    "measurement",
    "occupancy",
    "partial_answers",
    "phenotype_shares",
    "phenotypes",
    "provenance",
    "rates",
    "ratios",
    "routes",
    "scan_findings",
    "scan_folds",
    "scan_windows",
    "screen_changes",
    "screen_findings",
    "shares_and_times",
    "states",
    "sweep_findings",
    "sweep_points",
    "validation",
    "which_interpretation",
]


def as_html(result: object) -> str:
    """What Jupyter shows for a result.

    >>> html = tables.as_html(land)
    """
    match result:
        case Landscape():
            body = _framed(result, states(result) + barriers(result))
        case Sweep():
            body = _framed(result, bifurcations(result) + sweep_points(result))
        case Phenotypes():
            body = phenotypes(result)
        case Scan():
            body = scan_findings(result) + scan_windows(result) + scan_folds(result)
        case Screen():
            body = _framed(result, screen_changes(result))
        case Fates():
            body = _framed(result, fate_chances(result))
        case Steering():
            body = interventions(result)
        case FixedPoints():
            body = fixed_points(result)
        case Paths():
            body = paths(result)
        case Sensitivities():
            body = ranking(result)
        case Ensemble():
            body = ensemble(result)
        case Measurement():
            body = measurement(result)
        case Answers():
            body = shares_and_times(result)
        case Validation():
            body = validation(result)
        case Flux():
            body = rates_of([result])
        case ShownAsTable():
            body = of_rows(result.table())
        case _:
            raise TypeError(f"There is no table for a {type(result).__name__}.")
    return body._repr_html_()


def _framed(result: Landscape | Sweep | Screen | Fates, content: Html) -> Html:
    name = paragraph(Html("<strong>{}</strong>").format(result.name))
    notes = plain_notes(result) if isinstance(result, Landscape) else result.notes
    return name + box("problem", "Incomplete", result.problems) + content + box("note", "Notes", notes)
