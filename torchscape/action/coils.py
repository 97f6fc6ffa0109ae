"""First paths to a cycle that repels weakly, which the flow leaves only in many turns.

The cheapest climb then makes the same turns as the descent, in the same sense but in the opposite order. It strays so
little from the flow that an optimiser cannot add hundreds of turns to it.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscape.action import rays
from torchscape.action.functional import sample
from torchscape.action.mesh import Mesh, node_positions
from torchscape.action.pairs import Pairs
from torchscape.action.spacing import respaced
from torchscape.action.system import System
from torchscape.action.trials import Trials
from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate import Integration
from torchscape.dynamics.skeleton import Cycle

_WEAK = 8.0  # the largest multiplier of a gate that counts as weak
_NEAR = 2e-3  # of the way between the ends. What lies nearer to one costs about the square of this.
_MOST_TURNS, _PHASES = 500, 256
_ELEMENTS = 6  # at least, for each turn


def coil(system: System, pair: Pairs, uphill: Tensor, optimizer: str) -> list[Trials]:
    """The ray for one pair, from the reversed branch (K, N) between its ends, if the flow winds all the way."""
    gate = pair.gate[0]
    if not gate or gate.shift is not None or gate.multipliers[0].abs() > _WEAK or deadline.expired():
        return []
    from scipy.interpolate import CubicSpline  # late, since it takes most of a second

    own = system.alone(int(pair.goal))
    turns = _descent(Box(own.field), gate, uphill[-1].lerp(uphill[-2], 0.02).cpu())
    if turns is None or (x := _anchored(_climb(turns), pair, own.field.scale.cpu().numpy())) is None:
        return []
    elements = 2 ** math.ceil(math.log2(_ELEMENTS * len(turns)))
    if not rays.can_descend(optimizer, 2 * elements, system):
        return []
    places = node_positions(torch.linspace(0, 1, len(x) // 8, dtype=torch.float64, device=CPU)[None])
    nodes = pair.start.new_tensor(CubicSpline(np.linspace(0, 1, len(x)), x)(places.numpy()))
    mesh = respaced(own, Mesh(nodes, sample(own, nodes).h), elements)
    return [replace(Trials.of(system, pair, mesh.x, 1), h=mesh.h)]


def _descent(box: Box, gate: Cycle, start: Tensor) -> np.ndarray | None:
    """(turns, phases, N): the flow from beside the gate until it has nearly settled, cut at the peaks of a variable."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    orbit = gate.x.cpu() / box.scale
    peaks_once = ((orbit > orbit.roll(1, 0)) & (orbit >= orbit.roll(-1, 0))).sum(0) == 1
    leader = int((torch.fft.rfft(orbit, dim=0)[1].abs() * peaks_once).argmax())
    run = Integration(box, start[None], 1e-9, until=start.new_tensor([_MOST_TURNS * gate.period]), watch=1)
    for _ in run.stretches(box.flow.patience, 512):
        t, x = run.trajectory(0)
        if run.stalled.any():
            break
        flow, height = CubicHermiteSpline(t, x, box.drift(x)), CubicSpline(t, x[:, leader])
        peaks = height.derivative().roots(extrapolate=False)
        peaks = peaks[height(peaks, 2) < 0]
        step = np.linalg.norm(np.diff(flow(peaks), axis=0) / box.scale.numpy(), axis=1)
        # What is left of the way is a geometric series.
        settled = step[2:] ** 2 < _NEAR * step.cumsum()[2:] * (step[1:-1] - step[2:])
        if settled.any() or run.arrived.all():
            peaks = peaks[: settled.argmax() + 5] if settled.any() else peaks
            if len(peaks) < 4 or np.abs(np.diff(np.log(np.diff(peaks)))).max() > 0.3:
                break
            time = CubicSpline(np.arange(len(peaks)), peaks)(np.arange((len(peaks) - 1) * _PHASES) / _PHASES)
            return flow(time).reshape(-1, _PHASES, box.size)
    return None


def _climb(turns: np.ndarray) -> np.ndarray:
    """Turn k falls from level k to level k + 1. So to rise between these, be on turn k + 1 - 2 s at the phase s."""
    from scipy.interpolate import PchipInterpolator

    number, padded = np.arange(-1, len(turns) + 1), np.concatenate([turns[:1], turns, turns[-1:]])
    rising = [PchipInterpolator(number, padded[:, j])(number[-3:0:-1] + 1 - 2 * j / _PHASES) for j in range(_PHASES)]
    return np.stack(rising, 1).reshape(-1, turns.shape[2])


def _anchored(x: np.ndarray, pair: Pairs, scale: np.ndarray) -> np.ndarray | None:
    """With its last and first turn bent to end on stored points of the gate and the attractor, if these are near."""
    extent = np.linalg.norm(np.ptp(x, axis=0) / scale)
    for cycle in (pair.gate[0], pair.source[0]):
        points, last = (cycle.x if cycle else pair.start).cpu().numpy(), _PHASES // 4
        distance = np.linalg.norm((x[-last:, None] - points) / scale, axis=2)
        if distance.min() > 0.05 * extent:
            return None
        row, nearest = np.unravel_index(distance.argmin(), distance.shape)
        x = x[: len(x) - last + row + 1]
        x[-_PHASES:] += np.linspace(0, 1, _PHASES)[:, None] * (points[nearest] - x[-1])
        x = x[::-1]
    return x
