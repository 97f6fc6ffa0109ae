"""From a loop that nearly closes to the periodic orbit that it approaches, by shooting."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate.flow import sample
from torchscape.dynamics.integrate.trajectories import Integration
from torchscape.dynamics.integrate.variations import monodromy
from torchscape.dynamics.recurrence import Recurrence, Trajectory, extent, last_recurrence, trajectories_from
from torchscape.dynamics.trapping import TrappingRegions

_TOLERANCE, _STIFF_TOLERANCE = 1e-9, 1e-8
_NEUTRAL = 1e-5  # a multiplier this near the unit circle cannot be told from it
_STRIDE = 0.15  # the longest move from one lap to the next, in extents of the lap
_MOST_LAPS, _MOST_STEPS = 48, 12_000
_SAMPLES = (256, 4096)
_DIFFERENCED = 12  # variables up to which a drift that jumps gets its multipliers from differences


@dataclass(eq=False)
class PeriodicOrbit:
    period: float
    x: Tensor  # (K, N) at equal steps of time
    multipliers: Tensor  # (N,) by falling modulus


@dataclass
class Shot:
    """What a loop led to: a new stable orbit, a known attractor, an orbit that does not attract, or nothing."""

    orbit: PeriodicOrbit | None = None
    label: int = -1
    neutral: bool = False
    laps: list[tuple[Tensor, float]] = field(default_factory=list)  # the curves on the way, and the moves from them


def shoot(box: Box, loop: Recurrence, regions: TrappingRegions, stiff: bool) -> Shot:
    """Newton's method on the map from one lap to the next, held to the direction in which the laps drift.

    It thus skips the thousands of turns that a weakly attracting cycle or focus takes, and ends where they would.
    """
    shot, step, retreats = Shot(), torch.zeros_like(loop.x), 0
    for _ in range(_MOST_LAPS):
        lap, stiff = _lap(box, loop, stiff)
        if lap is None:
            if not shot.laps or retreats == 3:
                break
            step, retreats = step / 2, retreats + 1
            loop = replace(loop, x=loop.x - step)
            continue
        shot.label = int(regions.find(lap.x).max())
        if shot.label >= 0:
            break
        slope = _return_slope(box, loop, lap, stiff)
        if not slope.isfinite().all():
            break
        multipliers, miss = torch.linalg.eigvals(slope), (lap.x[-1] - loop.x) / loop.unit
        largest, growth = float(multipliers.abs().max()), float(multipliers.real.max()) - 1
        if largest > max(1.05, min(1 + growth, 3) + 1e-9):
            break
        # Beside an unstable orbit, this shift turns the step round and doubles the distance from it.
        move = torch.linalg.solve_ex((1 + max(2 * growth, 0) + 1e-9) * box.identity - slope, miss).result
        length, neutral = float(move.abs().max()), abs(largest - 1) < _NEUTRAL
        noise = (_STIFF_TOLERANCE if stiff else _TOLERANCE) * box.magnitude(lap.x).amax(0) / loop.unit
        if (miss.abs() < (100 if neutral else 10) * noise).all() and (neutral or length < 1e-5):
            again = Trajectory(torch.cat([lap.t, lap.t[1:] + lap.t[-1]]), torch.cat([lap.x, lap.x[1:]]))
            shortest = last_recurrence(box, again, 1e-3) if loop.turns > 1 else None
            if shortest and shortest.period < 0.7 * loop.period:
                loop = shortest
                continue
            shot.neutral = neutral
            if largest < 1 and not neutral:
                shot.orbit = _orbit(box, lap, multipliers, stiff)
            break
        step = move * loop.unit * min(1, _STRIDE / max(length, 1e-300))
        shot.laps.append((lap.x, min(length, _STRIDE)))
        x = torch.maximum(loop.x + step, 0.1 * loop.x) if box.nonnegative else loop.x + step
        loop = Recurrence(x, lap.x[-1] - lap.x[-3], extent(box, lap.x), float(lap.t[-1]), loop.turns, 0.0)
    return shot


def _lap(box: Box, loop: Recurrence, stiff: bool, start: Tensor | None = None) -> tuple[Trajectory | None, bool]:
    """The trajectory from a loop's point until it is back, in about a period, on the plane across its heading."""
    normal, slack = loop.heading / loop.unit**2, 0.45 * loop.period / loop.turns
    batch = Integration(box, (loop.x if start is None else start)[None], _TOLERANCE, stiff=stiff)
    history, side = [(batch.rows, batch.t, batch.x)], 0.0
    while batch.steps < _MOST_STEPS and float(batch.t) < loop.period + 3 * slack:
        batch.tolerance = _STIFF_TOLERANCE if batch.stiff else _TOLERANCE
        x, drift, t, was, method = batch.x, batch.drift, batch.t, side, batch.method
        batch.step()
        side = float((batch.x[0] - loop.x) @ normal)
        if was < 0 <= side and float(batch.t) > loop.period - slack:
            whole = batch.t - t
            h = whole * was / (was - side)
            for _ in range(4):
                end = method(box, x, drift, h)
                arrival = t + h
                h = (h - ((end.x - loop.x) @ normal) / (end.drift @ normal)).clamp(1e-9 * whole, whole)
            if ((end.x - loop.x) / loop.unit).abs().max() < 0.5:
                return trajectories_from([*history, (batch.rows, arrival, end.x)])[0], batch.stiff
        history.append((batch.rows, batch.t, batch.x))
    return None, batch.stiff


def _return_slope(box: Box, loop: Recurrence, lap: Trajectory, stiff: bool) -> Tensor:
    """The derivative of a lap's end by its start. The eigenvalues are 0 and the multipliers other than 1."""
    matrix, normal = monodromy(box, lap, loop.unit), loop.heading / loop.unit
    first, last = box.drift(lap.x[[0, -1]]) / loop.unit
    carried = matrix @ first
    if stiff or box.size > _DIFFERENCED or (carried - last).norm() < 1e-2 * last.norm():
        return matrix - torch.outer(carried, normal @ matrix) / (normal @ carried)
    # The linearised flow should carry the drift into itself. If not, it has missed a jump in the drift.
    laps = [_lap(box, loop, stiff, loop.x + 1e-4 * loop.unit * axis)[0] for axis in box.identity]
    return torch.stack([((other or lap).x[-1] - lap.x[-1]) / (1e-4 * loop.unit) for other in laps], 1)


def _orbit(box: Box, lap: Trajectory, multipliers: Tensor, stiff: bool) -> PeriodicOrbit:
    period, unit = lap.t[-1], extent(box, lap.x)
    fastest = float(((lap.x.diff(dim=0) / unit).abs().amax(1) / lap.t.diff()).max() * period)
    count = _SAMPLES[0]
    while count < _SAMPLES[1] and fastest / count > 0.02:
        count *= 2
    x = sample(box, lap, torch.arange(count, dtype=torch.float64, device=period.device) * (period / count), stiff)
    x = x.clamp_min(0) if box.nonnegative else x
    swings = ((x.amax(0) - x.amin(0)) / unit > 0.1).to(torch.uint8)
    multipliers[multipliers.abs().argmin()] = 1
    multipliers = multipliers[multipliers.imag.argsort(descending=True, stable=True)]
    order = multipliers.abs().argsort(descending=True, stable=True)
    return PeriodicOrbit(float(period), x.roll(-int(x[:, swings.argmax()].argmax()), 0), multipliers[order])
