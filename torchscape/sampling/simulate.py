"""Ensembles of noisy walkers."""

import warnings
from typing import Any

from torchscape.arguments import Device, Progress, quiet
from torchscape.model.model import Model
from torchscape.potential.result import Landscape
from torchscape.sampling.planning import plan_simulation
from torchscape.sampling.results import Ensemble
from torchscape.sampling.summary import summarise
from torchscape.sampling.tally import run_walkers


def simulate(
    model: Model | Landscape,
    eps: Any = None,
    *,
    interpretation: str | None = None,
    start: Any = None,
    walkers: int = 10_000,
    time: float | None = None,
    dt: float | None = None,
    burn_in: float | None = None,
    scheme: str | None = None,
    histograms: Any = None,
    bins: int = 64,
    ranges: Any = None,
    basins: bool | None = None,
    nonnegative: bool | None = None,
    seed: int | None = None,
    device: Device = None,
    progress: Progress = quiet,
) -> Ensemble:
    """Simulate dx = f dt + sqrt(2 eps) G dW at each noise strength. Warns if walkers blow up.

    Args:
        model: A model, or a landscape, whose attractors are then not searched for again.
        interpretation: "a-type" (the default), "ito" or "stratonovich". A-type needs Q, and raises `InputError`
            where none can be found.
        start: One point or several, which the walkers take in turn. By default they share out the attractors.
        time: For each walker, with the burn-in. Statistics are averages over the time after the burn-in.
        dt: The step. By default one is chosen for each eps that biases means and variances by about 1% or less.
        scheme: "euler" is Euler-Maruyama, the default with a given dt. "heun" averages the drift over the step.
        histograms: Names of variables, or pairs of names, each with `bins` bins along an axis.
        ranges: (low, high) of the histograms by name, where the model's bounds will not do.
        basins: Whether to track occupancies, transitions and first passages. By default they are tracked unless
            a model comes with start, time and dt, which need no search for attractors.
        nonnegative: Whether walkers are reflected at zero. By default they are in a model of concentrations.

    What is left out comes from the landscape, or from the model file's `[run]` table.
    """
    plan = plan_simulation(**locals())
    result = summarise(plan.design, run_walkers(plan, progress=progress))
    if lost := int(result.lost.sum()):
        warnings.warn(f"{lost:,} walkers blew up: see `lost` and `notes` on the result.", RuntimeWarning, stacklevel=2)
    return result
