"""The weakest pulse that sends a share of the walkers to a target."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from torchscape.common import deadline
from torchscape.common.arguments import Device, Progress, quiet
from torchscape.common.devices import moved
from torchscape.common.text import at
from torchscape.driven.drive import Drive
from torchscape.driven.experiment import pace
from torchscape.driven.maps import fate_map, pulse
from torchscape.driven.predict import predict, set_up
from torchscape.driven.result import Fates, Pulse
from torchscape.driven.schedules import Schedules, check_drivable
from torchscape.driven.walkers import OutOfTime
from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.request import as_range
from torchscape.potential.result import Landscape
from torchscape.sampling.options import as_positive, state_named
from torchscape.sampling.simulate import model_of

_DOSES = 33, 13, 9  # in each round
_MARGIN = 2.5  # standard errors by which the share has to be passed


def steer_pulse(
    model: Model | Landscape,
    start: ArrayLike | str,
    to: str,
    using: str,
    limits: tuple[float, float],
    duration: float,
    *,
    share: float = 0.9,
    time: float | None = None,
    eps: float | None = None,
    schedule: Schedules | None = None,
    error: float = 0.1,
    device: Device = None,
    seed: int | None = None,
    time_limit: float | None = None,
    progress: Progress = quiet,
) -> Fates:
    """Find the dose nearest to a parameter's own value that sends a share of the walkers to a state.

    Returns the fates under that pulse, measured with other walkers, and the choice as `pulse`. Where no dose within the
    limits will do, they are those of the best, with a problem.

    Args:
        model, start, schedule, error, time_limit: As for `fates`.
        to: The label or id of a state at the end.
        using: The parameter. It holds the dose from time 0 for the duration, and then has its own value again.
        limits: The lowest and the highest dose.
        duration: Of the pulse.
        share: From 0.001 to 0.999.
        time: When the fates are counted; by default as the pulse ends.
        eps: One noise strength.

    >>> found = ts.steer_pulse(ts.load("toggle"), "u high", "v high", "a", limits=(0, 5), duration=6, eps=0.05)
    >>> found.pulse.confirmed, 1 < found.pulse.dose < 3
    (True, True)
    """
    with at(f"The pulse of {using}"):
        check_drivable(model_of(model, "steer"), using)
        (low, high), duration = as_range(limits), as_positive(duration, "duration")
        if not 0.001 <= as_positive(share, "share") <= 0.999:
            raise InputError(f"The share must lie between 0.001 and 0.999, not {share!r}.")
        end = duration if time is None else as_positive(time, "time")
        if duration > end or using in (schedule or {}):
            raise InputError("It must end by the time, and the parameter can have no schedule of its own.")
    with deadline.within(time_limit):
        experiment, noises, place = set_up(model, start, end, eps, schedule, error, device, seed, progress)
        if len(noises) > 1:
            raise InputError(f"A pulse is designed for one noise strength. Choose one, such as --eps {noises[0]:g}.")
        land, drive = experiment.basins.land, experiment.drive
        state, rest = state_named(land, to), drive.model.parameters[using]
        nearest, target = min(max(rest, low), high), land.states.index(state)
        # Enough to tell the share from one that leaves a third of `error` more, or fewer, behind.
        most = math.ceil(9 / (min(share, 1 - share) * error**2))
        doses, overview, dose, problems = np.union1d(np.linspace(low, high, _DOSES[0]), [nearest]), None, nearest, []
        for count, each in zip((*_DOSES[1:], 2), (most // 8, most // 2, most), strict=True):
            progress(f"Trying {using} from {doses.min():g} to {doses.max():g}")
            try:
                with deadline.within(deadline.remaining() / 3):
                    found, _ = fate_map(experiment, using, doses.tolist(), [duration], noises, each, place)
            except OutOfTime:
                problems.append("The time limit cut the search short, so a weaker pulse may do.")
                break
            chance, spread = found.probability[0, :, 0, target].numpy(), math.sqrt(share * (1 - share) / each)
            strength, enough = np.abs(doses - rest), chance >= min(1, share + _MARGIN * spread)
            overview = overview or found
            if not enough.any():
                dose = doses[np.lexsort((strength, -chance))[0]] if found is overview else dose
                break
            dose = doses[enough][strength[enough].argmin()]
            weaker = ((doses - nearest) * (dose - doses) > 0) & (chance < share)
            inner = doses[weaker][strength[weaker].argmax()] if weaker.any() else nearest
            if dose == nearest:
                break
            doses = np.unique([float(f"{value:.6g}") for value in np.linspace(inner, dose, count)]).clip(low, high)
        drive = Drive(drive.model, end, drive.schedules | {using: pulse(rest, float(dose), duration, end)})
        experiment = replace(experiment, drive=drive, rate=max(experiment.rate, pace(drive, experiment.start[0])[0]))
        result = predict(experiment, noises, error, place, progress, least=4 * most)
    reached = float(result.probability[0, target])
    result.pulse, result.map = (
        Pulse(using, float(dose), duration, state.id, share, reached >= share),
        moved(overview, place),
    )
    if not result.pulse.confirmed:
        problems.append(
            f"No pulse of {using} from {low:g} to {high:g} was confirmed to send {share:.1%} to {state.label}. At "
            f"{dose:g}, {reached:.1%} went there. Widen the limits, or lengthen the pulse."
        )
    result.problems[:0] = problems
    return result
