"""Finds the Q that A-type simulation needs: declared, exact, expanded or fitted, in that order."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import torch

from torchscape.action.trees import lowest_exits
from torchscape.common import deadline
from torchscape.common.arguments import CPU, Progress
from torchscape.dynamics.exact_curl import EXACT, constant_curl, probes
from torchscape.errors import InputError
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.potential.build import landscape
from torchscape.potential.curl import additive, ridges
from torchscape.potential.curl.anchors import along_barriers
from torchscape.potential.curl.existence import no_a_type
from torchscape.potential.curl.expansion import expand
from torchscape.potential.result import Landscape
from torchscape.sampling.cores import cores_of
from torchscape.sampling.curl.density import some_of
from torchscape.sampling.curl.judge import Mismatch, mismatch
from torchscape.sampling.curl.walks import outskirts
from torchscape.sampling.integrator import A_TYPE, HEUN, ITO, Integrator
from torchscape.sampling.steps import Sampler, spread_over

MOST_MISMATCH = 0.2
MOST_RESIDUAL = 0.03  # where walkers cannot judge
_NOTABLE_FACTOR = 1.25
_FEW = 6  # with more variables, the fit that needs no paths is tried first
_MOST_JUDGED = 8  # variables; in more, walkers are too sparse to show their density
# The most paths, and the residual at which a fit gives up.
_WITH_JUDGE, _WITHOUT_JUDGE = (768, 0.4), (192, 0.1)
_T = TypeVar("_T")


@dataclass(frozen=True)
class Curl:
    description: str  # how Q was found and judged, or why it was not
    available: bool = True
    residual: float = 0.0  # of a fit, as a share of the drift; zero where Q is exact
    divergence: Equations | None = None  # div Q as a drift, where Q was recovered and is not constant
    mismatches: tuple[Mismatch, ...] = ()  # of the walkers that judged a fit

    @property
    def slack(self) -> float:
        """How far a fit may move ln(density), by a rule that does not ask the walkers."""
        return min(6 * self.residual, 0.75 * MOST_MISMATCH)

    def required(self) -> Curl:
        if not self.available:
            raise InputError(
                f"A-type simulation is not available. {self.description} Use the Ito interpretation, or declare "
                "`potential` and `[curl]` in the model."
            )
        return self


def find_curl(given: Model | Landscape, eps: tuple[float, ...], device: torch.device, progress: Progress) -> Curl:
    """One Q for all the noise strengths. It is not available if it fails at any of them."""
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
    if len(land.variables) != model.size:
        return Curl(f"{tried}, and no Q is fitted while some variables have no level to rest at.", available=False)
    if reason := no_a_type(land):
        return Curl(reason, available=False)
    if exact := _once(land, ("expansion", device), lambda: _expanded(land, field)):
        return exact
    if not (land.states and land.complete):
        return Curl(f"{tried}, and a fit needs a complete landscape.", available=False)
    curl = _fitted(land, field, eps, progress)
    if deadline.expired():
        return Curl(f"{tried}, and {deadline.cause()} cut the fit of Q short.", available=False)
    return curl


def _once(land: Landscape, key: Hashable, make: Callable[[], _T]) -> _T:
    """Simulation, measurement and validation all ask, and each part takes seconds."""
    known = vars(land).setdefault("_curls", {})
    value = known[key] if key in known else make()
    if not deadline.expired():
        known[key] = value
    return value


def _expanded(land: Landscape, field: Field) -> Curl | None:
    assert land.skeleton
    found = expand(field, land.skeleton.points.x.to(field.device)) if field.size <= ridges.MOST_VARIABLES else None
    if not (found and found[1] <= EXACT):
        return None
    degree = int(found[0].powers.sum(1).max())
    description = f"The gradient expansion gives an exact Q of degree {degree} (residual {found[1]:.0e})."
    return Curl(description, divergence=Equations(tuple(found[0].divergence()), {}))


def _fitted(land: Landscape, field: Field, eps: tuple[float, ...], progress: Progress) -> Curl:
    if field.size > _FEW:
        curl = _once(land, ("drift", max(eps), field.device), lambda: _to_drift(land, field, max(eps), progress))
        if curl.available or field.size > ridges.MOST_VARIABLES:
            return curl
    # At half the hardest barrier walkers cross them all. A fit for that noise serves any lower one, and a little more.
    mixing = float(f"{max(lowest_exits(land.barriers).values(), default=0) / 2:.2g}")
    top = mixing if max(eps) <= 1.5 * mixing else max(eps)
    key = ("paths", top, field.device)
    curl = _once(land, key, lambda: _to_paths(land, field, top, progress))
    if not curl.available or field.size > _MOST_JUDGED:
        return curl
    walkers, near = _walkers(land, field, A_TYPE, curl.divergence), along_barriers(land, field).to(CPU)
    found: list[Mismatch] = []
    for level in sorted({*eps, max(*eps, mixing)}):
        # A noise that was not asked for serves only to weigh the wells.
        if all(_passes(curl, each) for each in found) and (level in eps or not any(each.mixed for each in found)):
            progress(f"Judging Q by walkers at eps = {level:.3g}")
            found.append(_once(land, (key, level), partial(mismatch, land, walkers, level, near)))
    return _with_verdict(curl, found, walled=field.model.nonnegative and field.model.constant_noise)


def _walkers(land: Landscape, field: Field, reading: str, divergence: Equations | None = None) -> Sampler:
    assert land.skeleton
    integrator = Integrator(field.model, reading, HEUN, field.model.nonnegative, divergence)
    cores = cores_of(field, land.skeleton)
    return Sampler.of(integrator, cores, spread_over(cores), field.device, land.seed)


def _to_drift(land: Landscape, field: Field, eps: float, progress: Progress) -> Curl:
    return _by_residual("the drift", *additive.fit_additive(land, field, eps, progress), eps)


def _to_paths(land: Landscape, field: Field, eps: float, progress: Progress) -> Curl:
    scouts = replace(_walkers(land, field, ITO), start=along_barriers(land, field).to(CPU))
    paths, hopeless = _WITH_JUDGE if field.size <= _MOST_JUDGED else _WITHOUT_JUDGE
    if not (fit := ridges.fit_ridges(land, field, some_of(outskirts(scouts, eps), paths), eps, hopeless, progress)):
        return Curl(f"No Q was found: too few paths converge where walkers go at eps = {eps:.3g}.", available=False)
    if field.size > _MOST_JUDGED:
        return _by_residual("least-action paths", fit.curl, fit.residual, eps)
    description = "Q is fitted to least-action paths."
    if (factor := math.exp(min(fit.rate_error, 100))) > _NOTABLE_FACTOR:
        description += f" It is inexact at a saddle, so at weak noise rates are off by up to a factor of {factor:.2g}."
    return Curl(description, True, fit.residual, Equations(tuple(fit.curl.divergence()), {}))


def _by_residual(source: str, curl: ridges.RidgeCurl, residual: float, eps: float) -> Curl:
    left = f"leaves {residual:.1%} of the drift unexplained"
    if not residual <= MOST_RESIDUAL:
        return Curl(f"No Q was found: a fit {left}, where {MOST_RESIDUAL:.0%} is the most allowed.", available=False)
    description = (
        f"Q is fitted to {source}, and {left}, up to eps = {eps:.3g}. The walkers follow the model's own drift."
    )
    return Curl(description, True, residual, Equations(tuple(curl.divergence()), {}))


def _passes(curl: Curl, found: Mismatch) -> bool:
    return found.scatter - found.error <= MOST_MISMATCH if found.measured else curl.residual <= MOST_RESIDUAL


def _with_verdict(curl: Curl, found: list[Mismatch], *, walled: bool) -> Curl:
    """Only the last can have failed."""
    known, available, sentences = (
        [each for each in found if each.measured],
        _passes(curl, found[-1]),
        [curl.description],
    )
    if known:
        sentences.append(
            "Against least action at other points, ln(density) + phi / eps of A-type walkers on the model's own drift "
            f"scatters by {', '.join(map(str, known))}."
        )
    if unknown := ", ".join(f"{each.eps:.3g}" for each in found if not each.measured):
        sentences.append(
            f"At eps = {unknown} walkers could not judge it: they blew up or were too slow, or too few paths "
            f"converged. It leaves {curl.residual:.1%} of the drift unexplained, and {MOST_RESIDUAL:.0%} is then the "
            "most allowed."
        )
    if available and known:
        sentences.append(f"It was not judged above eps = {known[-1].eps:.3g}.")
    elif found[-1].measured:
        sentences.append(f"The most allowed is {MOST_MISMATCH:g}.")
        sentences += ["Walkers are reflected at zero, which phi does not describe."] * walled
    return replace(curl, description=" ".join(sentences), available=available, mismatches=tuple(found))
