"""The next mesh of a path: finer where its error is, and longer at an end that it leaves or reaches too abruptly."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.estimate import Estimate
from torchscape.action.first_paths import laps
from torchscape.action.mesh import DEGREE, Mesh
from torchscape.action.optimizers.descend import descend
from torchscape.action.spacing import respaced
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.action.trials import Trials
from torchscape.dynamics.skeleton import Cycle

_STALLED_TAIL = 8  # of the slowest time at an end
_PER_RADIAN = 1.3  # elements in the new tail of a ray, as far as they last


def _wanted_tails(trials: Trials, found: Estimate, target: Tensor) -> Tensor:
    """(B, 2): the time to add near each end. The error of a tail falls as exp(-2 |Re eigenvalue| t)."""
    excess = (found.tails / (TOLERANCES.long_tail * target[:, None])).clamp(1, 1e4)
    wanted = excess.log() / (2 * trials.slowest.real.abs())
    return wanted.where(found.tails > torch.maximum(TOLERANCES.short_tail * target, found.local.sum(1) / 2)[:, None], 0)


def finer(system: System, trials: Trials, found: Estimate, target: Tensor, optimizer: str) -> Trials:
    """With free durations a tail grows only by a crawl along a soft, curved valley.

    With fixed ones it is almost a linear problem, so it is drawn out that way first.
    """
    wanted, longest = _wanted_tails(trials, found, target), 2.5 / trials.slowest.abs()  # an element follows 2.5 radians
    short = ~trials.on_cycle & (wanted > 2 * found.h[:, [0, -1]]) & (longest < 1e3 * found.h.sum(1, keepdim=True))
    most = 3 * trials.elements // (4 * short.sum(1, keepdim=True).clamp_min(1))
    rests = torch.where(short, wanted / longest, 0).ceil().long().minimum(most)
    lengths = torch.where(short, torch.minimum(wanted / rests, longest), 0)
    error = found.local.clone()
    error[:, [0, -1]] += found.tails * ~short
    mesh = Mesh(trials.x, found.h).doubled(error, rests, lengths)
    if len(rows := short.any(1).nonzero()[:, 0]):
        held = replace(system[rows], durations=mesh.h[rows])
        mesh.x[rows] = descend(held, mesh.x[rows], trials.slack[rows], trials.stalled[rows], optimizer)[0].x
    return replace(trials, x=mesh.x)


def as_rays(system: System, trials: Trials, elements: int) -> Trials:
    meshes = [
        respaced(system.alone(row), Mesh(trials.x, trials.h)[row : row + 1], elements) for row in range(len(trials.x))
    ]
    return _on(trials, meshes)


def finer_rays(system: System, trials: Trials, found: Estimate, target: Tensor, settled: Tensor) -> Trials:
    """Rays are spaced afresh, and their tails are rests at a fixed point or more laps of a cycle."""
    # A variable with next to no noise must arrive by itself, and a ray that leaves it too little time stalls.
    patience = (~settled[:, None] & ~trials.on_cycle) * _STALLED_TAIL / trials.slowest.real.abs()
    wanted = _wanted_tails(trials, found, target).maximum(patience).minimum(10 * found.h.sum(1, keepdim=True))
    radians = (wanted * trials.slowest.abs()).nan_to_num(0)
    density = (0.9 * trials.elements / radians.sum(1, keepdim=True)).clamp_max(_PER_RADIAN)
    counts, meshes = (radians * density).ceil(), []
    wanted = wanted.minimum(counts / trials.slowest.abs())
    for row, (source, gate) in enumerate(zip(trials.pairs.source, trials.pairs.gate, strict=True)):
        own, mesh = system.alone(row), Mesh(trials.x, found.h)[row : row + 1]
        (early, late), (first, last) = wanted[row].tolist(), counts[row].long().tolist()
        least = trials.elements // 8  # a lap has sharp stretches, which its frequency does not show
        before = _tail(own, source, mesh.x[0, 0], -early, first, least)
        after = _tail(own, gate, mesh.x[0, -1], late, last, least)
        mesh = respaced(own, mesh, 2 * trials.elements - before.elements - after.elements, found.local[row, None])
        x = torch.cat([before.x.flip(1)[:, :-1], mesh.x, after.x[:, 1:]], 1)
        meshes.append(Mesh(x, torch.cat([before.h.flip(1), mesh.h, after.h], 1)))
    return _on(trials, meshes)


def _on(trials: Trials, meshes: list[Mesh]) -> Trials:
    return replace(trials, x=torch.cat([mesh.x for mesh in meshes]), h=torch.cat([mesh.h for mesh in meshes]))


def _tail(system: System, cycle: Cycle | None, end: Tensor, time: float, elements: int, least: int) -> Mesh:
    """From an end onwards, or back in time where that is negative."""
    if cycle and elements:
        turns = math.ceil(abs(time) / cycle.period)
        return laps(system.field, cycle, end, turns if time > 0 else -turns, max(elements, least))
    return Mesh(end.repeat(1, elements * DEGREE + 1, 1), end.new_full((1, elements), abs(time) / max(1, elements)))
