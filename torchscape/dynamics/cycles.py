"""From a trajectory that nearly closes to the periodic orbit beside it, by shooting."""

import functools
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate import Integration, Trajectory, advance, linearised, sample
from torchscape.dynamics.recurrence import Recurrence, Section, extent, last_recurrence
from torchscape.dynamics.trapping import TrappingRegions

_TOLERANCE = 1e-9
_NEUTRAL = 1e-5  # a multiplier this near the unit circle cannot be told from it
_STRIDE = 0.15  # the longest move from one lap to the next, in extents of the lap
_MOST_LAPS, _MOST_CORRECTIONS = 48, 16
_FOLDS = 3  # by e, of an error within one segment of multiple shooting
_SEGMENTS, _MOST_UNKNOWNS, _MOST_GAIN = 48, 2400, 1e300
_LONG_NUDGE = 1e-5  # in extents of the lap
_SAMPLES = (256, 4096)


@dataclass(eq=False)
class PeriodicOrbit:
    period: float
    x: Tensor  # (K, N) at equal steps of time
    multipliers: Tensor  # (N,) by falling modulus
    shift: Tensor  # (N,) the turns of the angles in one period
    unstable: tuple[Tensor, Tensor] | None = None  # some of its points, and the unstable direction at each


@dataclass
class Shot:
    """What a recurrence led to: a new stable orbit, a known attractor, an orbit that does not attract, or nothing."""

    orbit: PeriodicOrbit | None = None
    label: int = -1
    neutral: bool = False
    laps: list[tuple[Tensor, float]] = field(default_factory=list)  # the curves on the way, and the moves from them


def shoot(regions: TrappingRegions, near: Recurrence) -> Shot:
    """Newton's method on the Poincare map, held to the direction in which the laps drift.

    It thus skips the thousands of turns that a weakly attracting cycle or focus takes, and ends where they would.
    """
    box, shot, step, retreats = regions.box, Shot(), torch.zeros_like(near.section.x), 0
    steps_left, length = 8 * box.flow.patience, 1.0
    for _ in range(_MOST_LAPS):
        section, lap = near.section, _lap(box, near)
        if lap is None:
            if not shot.laps or retreats == 3:
                break
            step, retreats = step / 2, retreats + 1
            near = replace(near, section=replace(section, x=section.x - step))
            continue
        if box.resolve(lap.x):
            break  # all that led here was inexact
        shot.label, steps_left = int(regions.find(lap.x[:: len(lap.x) // 64 + 1]).max()), steps_left - len(lap.t)
        if shot.label >= 0 or steps_left < 0:
            break
        if length > 1e-6 or box.traces.any():  # otherwise the last one still holds
            slope = _return_slope(box, section, lap)
        if not slope.isfinite().all():
            break
        # Traces are shot in their logarithms.
        gain = torch.where(box.traces, lap.x[-1] / section.x, 1).nan_to_num(1, 1, 1).clamp_min(1e-100)
        miss = torch.where(gain == 1, box.offset(lap.x[-1], section.x), section.x * gain.log()) / section.unit
        slope = slope / gain[:, None]
        multipliers = torch.linalg.eigvals(slope)
        largest, growth = float(multipliers.abs().max()), float(multipliers.real.max()) - 1
        if largest > max(1.05, min(1 + growth, 3) + 1e-9):
            break
        # Beside an unstable orbit, this shift turns the step round and doubles the distance from it.
        move = torch.linalg.solve_ex((1 + max(2 * growth, 0) + 1e-9) * box.identity - slope, miss).result
        length, neutral = float(move.abs().max()), abs(largest - 1) < _NEUTRAL
        noise = _TOLERANCE * box.magnitude(lap.x).amax(0) / section.unit
        if (miss.abs() < 100 * noise).all() and gain.log().abs().max() < 1e-5 and (neutral or length < 1e-5):
            again = lap.then(Trajectory(lap.t, lap.x + box.turns(lap.x[-1] - lap.x[0])))
            shortest = last_recurrence(box, again, 1e-3) if near.turns > 1 else None
            if shortest and shortest.period < 0.7 * near.period:
                near, length = shortest, 1.0
                continue
            shot.neutral = neutral
            if largest < 1 and not neutral:
                shot.orbit = _orbit(box, lap, multipliers)
            break
        step = move * section.unit * min(1, _STRIDE / max(length, 1e-300))
        shot.laps.append((lap.x, min(length, _STRIDE)))
        x = torch.maximum(section.x + step, 0.1 * section.x) if box.nonnegative else section.x + step
        x = torch.where(gain == 1, x, section.x * (step / section.x).clamp(-30, 30).exp())
        if length > 1e-6:
            section = Section(x, lap.x[-1] - lap.x[-3], extent(box, lap.x))
        near = Recurrence(replace(section, x=x), float(lap.t[-1]), near.turns, 0.0, lap)
    return shot


def long_cycle(box: Box, near: Recurrence) -> PeriodicOrbit | None:
    """The stable orbit that a loop tends to, where that is too long and too sensitive for shooting, as bursts are.

    Whole laps are followed until they close, and their slopes are those between whole laps too.
    """
    steps = 16 * box.flow.patience
    unit, misses = near.section.unit, [math.inf] * 2
    while True:
        if (lap := _lap(box, near, steps)) is None:
            return None
        misses.append(float((box.offset(lap.x[-1], lap.x[0]) / unit).abs().max()))
        if misses[-1] < 1e-6:
            break
        if misses[-1] > 0.7 * misses[-3]:
            return None
        near = replace(near, section=replace(near.section, x=lap.x[-1]), period=float(lap.t[-1]))
    ends = []
    for nudge in _LONG_NUDGE * unit * box.identity:
        if (other := _lap(box, near, steps, lap.x[0] + nudge)) is None:
            return None
        ends.append(box.offset(other.x[-1], lap.x[-1]) / unit / _LONG_NUDGE)
    multipliers = torch.linalg.eigvals(torch.stack(ends, 1))
    return _orbit(box, lap, multipliers, 4 * _SAMPLES[1]) if multipliers.abs().max() < 0.9 else None


def saddle_cycle(box: Box, near: Recurrence) -> PeriodicOrbit | None:
    """The orbit beside a loop, if it has one unstable direction.

    Multiple shooting, with a free duration for each segment, copes with multipliers that no single lap could span.
    """
    unit, shift = near.section.unit, box.turns(near.loop.x[-1] - near.loop.x[0])
    x, duration = _segments(near.loop, _segment_count(box, near.loop))
    count, size, each = len(x), box.size, torch.arange(len(x), device=x.device)
    for _ in range(_MOST_CORRECTIONS):
        batch = Integration(box, x, _TOLERANCE, until=duration, watch=count)
        ends, maps = batch.finish(), linearised(box, x, duration, unit)
        miss = box.offset(ends, x.roll(-1, 0)) / unit
        heading = torch.nn.functional.normalize(box.drift(x) / unit, dim=1)
        # Even close beside a slow orbit the drift points away from it, not along it.
        chord = box.offset(x.roll(-(count // _SEGMENTS), 0), x.roll(count // _SEGMENTS, 0)) / unit
        normal = torch.nn.functional.normalize(chord, dim=1) if count > _SEGMENTS else heading
        system = x.new_zeros((count, size + 1, count, size + 1))
        system[each, :size, each, :size], system[each, size, each, :size] = maps, normal
        system[each, :size, each.roll(-1), :size] -= box.identity
        system[each, :size, each, size] = box.drift(ends) / unit * duration[:, None]
        right = torch.nn.functional.pad(-miss, (0, 1))
        move = torch.linalg.solve_ex(system.view(right.numel(), -1), right.flatten()).result.view_as(right)
        length = float(move[:, :size].abs().max())
        if not length < 10 or (extent(box, x) / unit).max() < 0.1:
            return None
        if length < 1e-6 + 10 * _TOLERANCE * float((box.magnitude(x) / unit).max()):
            break
        move = move * min(1, _STRIDE / length, 0.5 / max(float(-move[:, size].min()), 0.5))
        x, duration = x + move[:, :size] * unit, duration * (1 + move[:, size])
    else:
        return None
    maps = _across(maps, heading.roll(-1, 0), heading.roll(-1, 0))
    product, gain = box.identity, 1.0
    for matrix in maps:  # a slow lap may magnify by more than a number can hold
        largest = float((product := matrix @ product).abs().max())
        product, gain = product / largest, min(gain * largest, _MOST_GAIN)
    values, vectors = torch.linalg.eig((gain * product).nan_to_num())
    leading = values.abs().argmax()
    values[values.abs() < 1e-13 * values[leading].abs()] = 0  # rounding hides these
    # Round an orbit whose multiplier is negative the two sides are one, so it parts nothing.
    if int((values.abs() > 1 - _NEUTRAL).sum()) != 1 or values[leading].real < 1 + _NEUTRAL:
        return None
    directions = [vectors[:, leading].real]
    for matrix in maps[:-1]:
        directions.append(torch.nn.functional.normalize(matrix @ directions[-1], dim=0))
    lap = batch.trajectory(0)
    for row in range(1, count):
        lap = lap.then(batch.trajectory(row))
    orbit = _orbit(box, lap, values)
    return orbit and replace(orbit, shift=shift, unstable=(x, torch.stack(directions) * unit))


def _lap(box: Box, near: Recurrence, steps: int = 0, start: Tensor | None = None) -> Trajectory | None:
    """The trajectory from a section's point, or from beside it, until it is back on the section in about a period."""
    section, slack = near.section, 0.45 * near.period / near.turns
    until = section.x.new_tensor([near.period + 3 * slack])
    batch = Integration(box, (section.x if start is None else start)[None], _TOLERANCE, until=until, watch=1)
    for _ in batch.stretches(steps or 2 * box.flow.patience, 128):
        over = batch.arrived | batch.stalled
        if over or batch.t > near.period - slack:
            path = batch.trajectory(0)
            before, times, _ = section.crossings(box, path)
            if late := (times > near.period - slack).nonzero()[:1, 0].tolist():
                return _to_section(box, section, path.part(0, int(before[late[0]]) + 1), times[late[0]])
        batch.keep(~over)
    return None


def _to_section(box: Box, section: Section, path: Trajectory, guess: Tensor) -> Trajectory | None:
    normal, start, h = section.heading / section.unit**2, path.x[-1:], guess - path.t[-1:]
    for _ in range(4):
        end, arrival = advance(box, start, h, _TOLERANCE), path.t[-1:] + h
        side = box.offset(end, section.x) @ normal
        if not side.abs() > 1e-12 * (section.heading / section.unit).norm():
            break
        h = (h - side / (box.drift(end) @ normal)).clamp(1e-3 * h, 10 * h)
    whole = Trajectory(torch.cat([path.t, arrival]), torch.cat([path.x, end]))
    return whole if end.isfinite().all() and len(whole.t) > 3 else None


def _segment_count(box: Box, loop: Trajectory) -> int:
    """Enough that none magnifies an error by much, as far as the size of the linear system allows."""
    rates = torch.linalg.eigvals(box.jacobian(loop.x[:: len(loop.x) // 16 + 1]).nan_to_num(0, 0, 0)).real.amax(1)
    needed = float(rates.median() * (loop.t[-1] - loop.t[0])) / _FOLDS
    return max(min(_SEGMENTS, max(4, 384 // box.size)), min(int(needed), _MOST_UNKNOWNS // (box.size + 1)))


def _segments(path: Trajectory, count: int) -> tuple[Tensor, Tensor]:
    """The starts and durations of pieces. Fast stretches get some for their steps, and slow ones for their time."""
    along = torch.linspace(0, 1, len(path.t), dtype=torch.float64, device=path.t.device)
    along += (path.t - path.t[0]) / (path.t[-1] - path.t[0])
    marks = torch.linspace(0, float(along[-1]), count + 1, dtype=torch.float64, device=path.t.device)
    cuts = torch.searchsorted(along, marks).clamp_max(len(along) - 1).unique()
    return path.x[cuts[:-1]], path.t[cuts].diff()


def _across(maps: Tensor, drift: Tensor, normal: Tensor) -> Tensor:
    """Linear maps, each followed by the slide along the flow onto a section."""
    return maps - drift[..., None] * (normal[..., None, :] @ maps) / (normal * drift).sum(-1)[..., None, None]


def _product(maps: Tensor) -> Tensor:
    return functools.reduce(lambda total, matrix: matrix @ total, maps)


def _return_slope(box: Box, section: Section, lap: Trajectory) -> Tensor:
    """The derivative of a lap's end by its start. The eigenvalues are 0 and the multipliers other than 1."""
    x, duration = _segments(lap, min(8, max(1, 128 // box.size)))
    drift = box.drift(torch.cat([x[1:], lap.x[-1:]])) / section.unit
    normal = torch.cat([drift[:-1], (section.heading / section.unit)[None]])
    return _product(_across(linearised(box, x, duration, section.unit), drift, normal))


def _orbit(box: Box, lap: Trajectory, multipliers: Tensor, most: int = _SAMPLES[1]) -> PeriodicOrbit | None:
    period, unit, shift = lap.t[-1], extent(box, lap.x), box.turns(lap.x[-1] - lap.x[0])
    fastest = float(((lap.x.diff(dim=0) / unit).abs().amax(1) / lap.t.diff()).nan_to_num(0, 0).max() * period)
    count = _SAMPLES[0]
    while count < most and fastest / count > 0.02:
        count *= 2
    x = sample(box, lap, torch.arange(count, dtype=torch.float64, device=period.device) * (period / count), _TOLERANCE)
    if not x.isfinite().all():
        return None
    x = x.clamp_min(0) if box.nonnegative else x
    # The orbit starts where its first variable that swings is highest, whatever point it was found from.
    swings = ((x.amax(0) - x.amin(0)) / unit > 0.1).to(torch.uint8)
    first = int(box.model.wrap(x)[:, swings.argmax()].argmax())
    x = torch.cat([x[first:], x[:first] + shift]) + (box.model.wrap(x[first]) - x[first])
    multipliers[multipliers.abs().argmin()] = 1
    multipliers = multipliers[multipliers.imag.argsort(descending=True, stable=True)]
    return PeriodicOrbit(float(period), x, multipliers[multipliers.abs().argsort(descending=True, stable=True)], shift)
