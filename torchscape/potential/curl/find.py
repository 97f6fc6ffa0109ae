"""Finds the Q that A-type simulation needs: declared, exact, expanded or fitted, in that order."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from torchscape.arguments import Progress
from torchscape.dynamics.exact_curl import EXACT, constant_curl
from torchscape.errors import InputError
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.potential.build import landscape
from torchscape.potential.curl.anchors import anchors_of
from torchscape.potential.curl.expansion import expand
from torchscape.potential.curl.fit import MOST_VARIABLES, fit
from torchscape.potential.result import Landscape

GOOD_ENOUGH = 0.03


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
    if model.size > MOST_VARIABLES:
        return Curl(
            f"No constant Q is exact (residual {residual:.2g}), and Q is fitted for at most "
            f"{MOST_VARIABLES} variables.",
            available=False,
        )
    land = given if isinstance(given, Landscape) else landscape(model, device=device, progress=progress)
    assert land.skeleton
    if land.skeleton.cycles:
        return Curl("No finite Q exists, because on a limit cycle grad phi is zero and the drift is not.", False)
    polynomial, residual = expand(field, land.skeleton.points.x.to(device)) or (None, 1.0)
    if polynomial and residual <= EXACT:
        degree = int(polynomial.powers.sum(1).max())
        description = f"The gradient expansion gives an exact Q of degree {degree} (residual {residual:.0e})."
        return Curl(description, divergence=Equations(tuple(polynomial.divergence()), {}))
    tried = f"The gradient expansion is not exact (residual {residual:.2g})" if polynomial else "No constant Q is exact"
    return _fitted(land, field, max(eps), tried, progress)


def _fitted(land: Landscape, field: Field, eps: float, tried: str, progress: Progress) -> Curl:
    anchors = anchors_of(land, field, eps, progress) if land.states and land.complete else None
    if anchors is None:
        return Curl(f"{tried}, and a fit needs a complete landscape whose paths converge.", available=False)
    progress("Fitting Q")
    curl, residual = fit(field, anchors, land.seed)
    left = f"leaves {residual:.1%} of the drift unexplained, up to eps = {eps:.3g}"
    if not residual <= GOOD_ENOUGH:
        return Curl(
            f"{tried}, and a fit to least-action paths {left}, where {GOOD_ENOUGH:.0%} is the most allowed. This is "
            "usual where phi has creases.",
            available=False,
        )
    description = f"Q is fitted to least-action paths, and {left}. The walkers follow the model's own drift."
    return Curl(description, True, residual, Equations(tuple(curl.divergence()), {}))
