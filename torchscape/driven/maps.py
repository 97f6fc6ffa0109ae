"""Fates over a grid of pulses. Each walker carries its own dose and duration, so the grid is one batch."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.driven.chances import batch_for, drawn, settled_mesh, step_for
from torchscape.driven.drive import Drive
from torchscape.driven.experiment import Experiment, pace
from torchscape.driven.result import FateMap
from torchscape.driven.schedules import Table
from torchscape.driven.walkers import Walkers
from torchscape.model.checks import check_model

_FIRST_STREAM = 2**30  # beyond those of the chances, so that they confirm a pulse with other noise


def pulse(rest: float, dose: float, duration: float, end: float) -> Table:
    return Table(np.array([0, 0, duration, duration, end]), torch.from_numpy(np.array([rest, dose, dose, rest, rest])))


def fate_map(
    experiment: Experiment,
    name: str,
    doses: Sequence[float],
    durations: Sequence[float],
    eps: Sequence[float],
    each: int,
    device: torch.device,
) -> tuple[FateMap, list[str]]:
    """From `each` plain walkers for each pulse. Also the problems."""
    model, end, schedules = experiment.drive.model, experiment.drive.end, experiment.drive.schedules
    rate, rest, fates = experiment.rate, model.parameters[name], len(experiment.basins.land.states)
    for dose in (min(doses), max(doses)):
        extreme = Drive(model, end, schedules | {name: pulse(rest, dose, max(durations), end)})
        check_model(extreme.at(max(durations) / 2))
        rate = max(rate, pace(extreme, experiment.start[0])[0])
    drive = Drive(model, end, {name: Table.constant(rest, end)} | schedules)
    walkers, problems = Walkers(drive, experiment.seed, device, name), []
    pulses = torch.cartesian_prod(*(experiment.start.new_tensor(axis) for axis in (doses, durations)))

    def starts(numbers: Tensor, stream: int) -> Tensor:
        return torch.cat([drawn(experiment, len(numbers), stream), pulses[numbers % len(pulses)].T])

    hits = np.zeros((len(eps), len(pulses) * (fates + 1)))
    for e, noise in enumerate(eps):
        pilot = starts(torch.arange(max(4096, len(pulses)), device=CPU), 0)
        mesh = drive.mesh(
            rate, 2 * walkers.steps * step_for(experiment, walkers, rate, noise, error=each**-0.5 / 4), tuple(durations)
        )
        mesh, _, doubts = settled_mesh(experiment, walkers, pilot, noise, mesh, 1 / math.sqrt(each))
        problems += doubts
        batches = torch.arange(each * len(pulses), device=CPU).split(batch_for(walkers))
        for stream, numbers in enumerate(batches, _FIRST_STREAM):
            labels = experiment.basins(walkers.run(starts(numbers, stream), noise, mesh, stream).T)
            cells = numbers % len(pulses) * (fates + 1) + labels % (fates + 1)
            hits[e] += np.bincount(cells.numpy(), minlength=hits.shape[1])
    counts = torch.from_numpy(hits).view(len(eps), len(doses), len(durations), -1)[..., :-1]
    errors = (counts.clamp_min(1) * (each - counts).clamp_min(1) / each).sqrt() / each
    return FateMap(name, tuple(doses), tuple(durations), counts / each, errors), problems
