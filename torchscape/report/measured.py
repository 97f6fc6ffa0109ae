"""The measurements that a report rests on, within a fixed amount of counted work."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, as_device, quiet
from torchscape.potential.projection.known_paths import heights
from torchscape.potential.result import Landscape
from torchscape.report.style import Unavailable
from torchscape.sampling.answers import leading_interpretation, one_process, shown_interpretations
from torchscape.sampling.curl.find import MOST_MISMATCH, find_curl
from torchscape.sampling.flux import Flux, steady_flux
from torchscape.sampling.integrator import A_TYPE, ITO
from torchscape.sampling.measure import measure
from torchscape.sampling.results import Measurement
from torchscape.storage.measurements import open_measurements, save_measurement
from torchscape.storage.parts import holds_run, run_id

_WORK, _SECOND_SHARE = 26.0, 0.25  # nominal seconds for the process that leads, and the share of that for the other
_MOST_STATES = 64  # that the work could give a share each
_DEPTHS = (10, 2, 4)  # the highest saddle over the noise strengths that suit the pictures, the best first


def picture_levels(land: Landscape, eps: Sequence[float]) -> list[float]:
    """Up to three of these noise strengths. One above the highest saddle shows little but noise."""
    top, chosen = max(heights(land).values(), default=0) or max(eps, default=0), list[float]()
    suited = sorted({level for level in eps if level <= top} or sorted(eps)[:1])
    for depth in _DEPTHS[: len(suited)]:
        chosen.append(min((e for e in suited if e not in chosen), key=lambda e: abs(math.log(e * depth / top))))
    return sorted(chosen)


def _with_three_pictures(land: Landscape, eps: Sequence[float]) -> tuple[float, ...]:
    levels, top = list(eps), max(heights(land).values(), default=0)
    for level in (float(f"{top / depth:.1g}") for depth in (*_DEPTHS, 20) if top):
        if sum(each <= top for each in levels) < len(_DEPTHS) and all(not 0.6 < level / each < 1.7 for each in levels):
            levels.append(level)
    return tuple(sorted(levels))


def measured(
    land: Landscape,
    eps: Sequence[float],
    interpretation: str | None = None,
    *,
    effort: float = 1.0,
    seed: int | None = None,
    device: Device = None,
    store: bool = False,
    progress: Progress = quiet,
) -> list[Measurement]:
    """Those in the landscape's folder or memory, and new ones for the noise strengths that these have not sampled.

    Unless another is asked for, both Ito and A-type are measured where they differ and a Q is found.
    """
    folder = land.folder if land.folder and os.path.isdir(land.folder) else None
    run, kept = run_id(folder) if folder else "", vars(land).setdefault("_measured", [])
    ids = tuple(state.id for state in land.states)
    found = [each for each in (open_measurements(folder) if folder else ()) if each.states == ids] + kept
    if not (land.model and land.skeleton and 0 < len(land.states) <= _MOST_STATES):
        return found

    def missing(reading: str, levels: Sequence[float]) -> list[float]:
        own = [each for each in found if each.samples is not None and (each.interpretation == reading or same)]
        return [level for level in levels if not any(level in each.eps for each in own)]

    lead, same = leading_interpretation(land, interpretation), one_process(land)
    chosen = interpretation or land.model.defaults.get("interpretation")
    wanted, refusal = {lead: tuple(eps)}, ""
    if same:
        wanted = {chosen or A_TYPE: tuple(eps)}
    elif land.noise != "jumps" and chosen in (None, A_TYPE) and missing(lead, eps) + missing(A_TYPE, eps):
        levels = _with_three_pictures(land, eps)
        judged, refusal = _a_type_levels(land, levels, device, progress, required=chosen == A_TYPE)
        wanted = {ITO: levels if judged else tuple(eps), A_TYPE: judged}
    for reading, levels in sorted(wanted.items(), key=lambda item: item[0] != lead):
        if (due := missing(reading, levels)) and not deadline.expired():
            work = _WORK * effort * (1 if reading == lead or same else _SECOND_SHARE)
            new = measure(land, due, interpretation=reading, seed=seed, device=device, work=work, progress=progress)  # type: ignore[arg-type]
            new = replace(new, curl=refusal) if refusal and reading == ITO else new
            if store and folder and os.access(folder, os.W_OK) and holds_run(folder, run):
                save_measurement(new, folder, run, beside=any(each.interpretation == reading for each in found))
            else:
                kept.append(new)
            found.append(new)
    return found


def _a_type_levels(
    land: Landscape, eps: tuple[float, ...], device: Device, progress: Progress, *, required: bool
) -> tuple[tuple[float, ...], str]:
    """The noise strengths at which A-type walkers follow phi, and why the others are left out."""
    curl = find_curl(land, eps, place := as_device(device or land.device), progress)
    if curl.available or required and curl.required():
        return eps, ""
    passed = tuple(each.eps for each in curl.mismatches if each.scatter <= MOST_MISMATCH and each.eps in eps)
    return passed if passed and find_curl(land, passed, place, progress).available else (), curl.description


def _sampled(land: Landscape, measurements: Sequence[Measurement] | None) -> dict[float, Measurement]:
    """For each noise strength with a steady sample, its measurement. They are of the leading process, if any is."""
    found = measured(land, ()) if measurements is None else measurements
    lead = shown_interpretations(land, found)[0]
    return {
        level: each
        for each in reversed(found)
        if each.weights is not None and (each.interpretation == lead or one_process(land))
        for level, weights in zip(each.eps, each.weights, strict=True)
        if weights.isfinite().all()
    }


def sampled_levels(land: Landscape, measurements: Sequence[Measurement] | None) -> list[float]:
    return sorted(_sampled(land, measurements))


def flux_at(land: Landscape, eps: float, measurements: Sequence[Measurement] | None) -> Flux:
    """From these measurements; or from those of the folder, or else a new one. It is worked out once."""
    if land.model is None or land.noise == "jumps":
        cause = "this model jumps" if land.model else "a result folder holds no Python code. `ts.steady_flux` gives it"
        raise Unavailable(
            f"The flux is worked out from the terms of a Langevin equation, and {cause}.", silent=not land.skeleton
        )
    if measurements is None and eps not in _sampled(land, None):
        measured(land, [eps], leading_interpretation(land))
    if (source := _sampled(land, measurements).get(eps)) is None:
        raise Unavailable(f"No flux is drawn, because the steady state was not measured at ε = {eps:g}.", silent=True)
    known = vars(source).setdefault("_flux", {})
    if eps not in known:
        known[eps] = steady_flux(land, source, eps)
    return known[eps]
