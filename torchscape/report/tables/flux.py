"""The entropy production rate."""

from collections.abc import Sequence

from torchscape.potential.result import Landscape
from torchscape.report.markup import Html, number, paragraph, table
from torchscape.report.measured import flux_at, sampled_levels
from torchscape.report.style import Unavailable, process_name
from torchscape.report.tables.sampling import with_error
from torchscape.sampling.flux import Flux
from torchscape.sampling.results import Measurement

_MOST_EPS = 6


def production(flux: Flux, row: int) -> str:
    rate, error = float(flux.entropy_production[row]), float(flux.entropy_production_error[row])
    return (
        f"zero within its error (under {number(max(rate, 0) + 2 * error, 1)})"
        if rate < 2 * error
        else with_error(rate, error)
    )


def entropy_production(land: Landscape, measurements: Sequence[Measurement] | None = None) -> Html:
    """The rate at each noise strength that `measurements` sampled; by default those of the folder.

    >>> html = tables.entropy_production(land, [measured])
    """
    if land.skeleton is None:
        raise Unavailable("A barrier table has no equations, so the flux is not known.")
    if len(land.variables) == 1 and not (land.model and land.model.periodic):
        raise Unavailable(
            "With one variable nothing can circulate: the steady flux and the entropy production are zero."
        )
    if not (levels := sampled_levels(land, measurements)[:_MOST_EPS]):
        raise Unavailable("The flux and the entropy production need a measured steady state, and there is none.")
    return rates_of([flux_at(land, level, measurements) for level in levels])


def rates_of(fluxes: Sequence[Flux]) -> Html:
    known = [(flux, e) for flux in fluxes for e in range(len(flux.eps)) if flux.entropy_production[e].isfinite()]
    notes = " ".join(dict.fromkeys(note for flux in fluxes for note in flux.notes))
    if not known:
        return paragraph(notes, "box")
    caption = (
        "In units of the Boltzmann constant for each unit of the model's time, from the measured steady state, ± one "
        f"standard error. It is zero in detailed balance, and grows with the flux. {notes}"
    )
    rows = [[number(flux.eps[e]), production(flux, e)] for flux, e in known]
    return table(["ε", f"Entropy production rate ({process_name(fluxes[0].process)})"], rows, caption)
