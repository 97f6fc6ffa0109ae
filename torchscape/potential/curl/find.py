"""Finds the Q that A-type simulation needs: declared, exact, expanded or fitted, in that order."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from torchscape import deadline
from torchscape.arguments import Progress
from torchscape.dynamics.exact_curl import EXACT, constant_curl, probes
from torchscape.errors import InputError
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.potential.build import landscape
from torchscape.potential.curl import additive, ridges
from torchscape.potential.curl.anchors import Scatter, anchors_of, spaced
from torchscape.potential.curl.expansion import expand
from torchscape.potential.result import Landscape

GOOD_ENOUGH = 0.03
_POINTS, _HELD_OUT = 384, 64
_MARGIN = 1.5  # the points of a fit spread as walkers would at this many times the noise


@dataclass(frozen=True)
class Curl:
    description: str  # how Q was found, or why it was not
    available: bool = True
    residual: float = 0.0  # of a fit, as a share of the drift; zero where Q is exact
    divergence: Equations | None = None  # div Q as a drift, where Q was recovered and is not constant

    def required(self) -> Curl:
        if not self.available:
            raise InputError(
                f"A-type simulation is not available. {self.description} Use the Ito interpretation, or declare "
                "`potential` and `[curl]` in the model."
            )
        return self


def find_curl(given: Model | Landscape, eps: tuple[float, ...], device: torch.device, progress: Progress) -> Curl:
    """A fit covers the region that walkers visit at the largest eps."""
    model = given.model if isinstance(given, Landscape) else given
    assert model
    if model.has_curl:
        return Curl("The model declares Q.")
    if model.size == 1:
        return Curl("Q is zero in one dimension.")
    progress("Looking for an exact Q")
    field = field_for(model, device)
    constant, residual = constant_curl(field)
    if residual <= EXACT:
        return Curl(f"{'A constant Q' if constant.any() else 'Q = 0'} is exact (residual {residual:.0e}).")
    tried = f"No constant Q is exact (residual {residual:.2g})"
    if model.size > additive.MOST_VARIABLES:
        return Curl(f"{tried}, and Q is fitted for at most {additive.MOST_VARIABLES} variables.", available=False)
    if model.periodic:
        return Curl(f"{tried}, and no Q is fitted for a model with angles.", available=False)
    if not (field.dense_diffusion(probes(field, 16)).diagonal(dim1=1, dim2=2) > 0).any(0).all():
        return Curl(f"{tried}, and a fit needs noise in every variable.", available=False)
    land = given if isinstance(given, Landscape) else landscape(model, device=device, progress=progress)
    assert land.skeleton
    if land.skeleton.cycles:
        return Curl("No finite Q exists, because on a limit cycle grad phi is zero and the drift is not.", False)
    if model.size <= ridges.MOST_VARIABLES and (expanded := expand(field, land.skeleton.points.x.to(device))):
        polynomial, residual = expanded
        if residual <= EXACT:
            degree = int(polynomial.powers.sum(1).max())
            description = f"The gradient expansion gives an exact Q of degree {degree} (residual {residual:.0e})."
            return Curl(description, divergence=Equations(tuple(polynomial.divergence()), {}))
        tried = f"The gradient expansion is not exact (residual {residual:.2g})"
    # Validation and measurement both ask, and a fit takes seconds.
    known = vars(land).setdefault("_curls", {})
    curl = known.get((max(eps), device)) or _fitted(land, field, max(eps), tried, progress)
    if not deadline.expired():
        known[max(eps), device] = curl
    return curl


def _fitted(land: Landscape, field: Field, eps: float, tried: str, progress: Progress) -> Curl:
    if not (land.states and land.complete):
        return Curl(f"{tried}, and a fit needs a complete landscape.", available=False)
    few = field.size <= ridges.MOST_VARIABLES
    creased = land.cycle_residual > 2 * GOOD_ENOUGH * max((b.action for b in land.barriers), default=0)
    impossible = (
        f"No smooth phi exists, and so no Q: the barriers round a loop of states fail to sum to zero, by "
        f"{land.cycle_residual:.3g}, so a current flows round it."
    )
    if creased and not few:
        return Curl(impossible, available=False)
    fits = [(*_by_symmetry(land, field, eps, progress), "the drift")] if field.size > 2 and not creased else []
    if few and not (fits and fits[0][1] <= GOOD_ENOUGH / 5) and (anchors := anchors_of(land, field, eps, progress)):
        progress("Fitting Q")
        fits.append((*ridges.fit_ridges(field, anchors, land.seed), "least-action paths"))
    if not fits:
        return Curl(impossible if creased else f"{tried}, and a fit needs paths that converge.", available=False)
    curl, residual, source = min(fits, key=lambda fit: fit[1])
    left = f"leaves {residual:.1%} of the drift unexplained, up to eps = {eps:.3g}"
    if residual <= GOOD_ENOUGH:
        description = f"Q is fitted to {source}, and {left}. The walkers follow the model's own drift."
        return Curl(description, True, residual, Equations(tuple(curl.divergence()), {}))
    failed = f"{tried}, and the best fit {left}, where {GOOD_ENOUGH:.0%} is the most allowed."
    return Curl(f"{failed} {impossible if creased else 'This is usual where phi has creases.'}", available=False)


def _by_symmetry(land: Landscape, field: Field, eps: float, progress: Progress) -> tuple[ridges.RidgeCurl, float]:
    """The additive fit, judged by what it has not seen: grad phi on each barrier's path, and symmetry at new points."""
    scatter = Scatter(land, field, _MARGIN * eps)
    x = scatter(_POINTS + _HELD_OUT)
    x = x[field.jacobian(x).flatten(1).isfinite().all(1)]
    curl = additive.fit_additive(field, x[_HELD_OUT:], progress)
    misfits = [additive.asymmetry(field, x[:_HELD_OUT], curl)]
    for path in (barrier.path for barrier in land.barriers if barrier.path):
        rows, x = spaced(field, path.x)
        drift, diffusion = field.drift(x), field.dense_diffusion(x)
        left = drift + ((diffusion + curl(x)) @ path.momentum.to(x)[rows, :, None])[..., 0]
        noise = diffusion.diagonal(dim1=1, dim2=2).mean(0).sqrt()
        misfits.append(float((left / noise).norm(dim=1).sum() / (drift / noise).norm(dim=1).sum()))
    return curl, max(1.0 if math.isnan(misfit) else misfit for misfit in misfits)
