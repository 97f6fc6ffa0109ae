"""A search box for a file that gives none: from its own run, and from runs that start at many magnitudes."""

from dataclasses import replace

import numpy as np
import torch

from torchscape.common.arguments import CPU
from torchscape.dynamics.box import Box
from torchscape.dynamics.integrate import Integration, Trajectory
from torchscape.dynamics.poles import pole_ceilings, pole_guards
from torchscape.dynamics.recurrence import last_recurrence
from torchscape.expressions.numbers import Numeric, inputs_of
from torchscape.kernels.select import field_for
from torchscape.model.equations import Equations
from torchscape.model.model import Model
from torchscape.model.reactions.coordinates import Ranges, ReducedSystem, typical_sizes

_MOST_INTEGRATED = 150  # variables. For more, compiling would hold up the loading.
_OWN_STEPS, _TRIAL_STEPS = 4096, 1024
_MARGIN = 2
_NEAR = 20  # a ceiling or a transient within this factor of the states is taken into the box
_UNBOUNDED = 1e18  # times the largest initial value


@np.errstate(all="ignore")
def estimate_ranges(system: ReducedSystem) -> Ranges:
    typical, size = typical_sizes(system.start, system.ceiling), len(system.start)
    if size > _MOST_INTEGRATED:
        return Ranges(_by_balance(system, typical), system.start[None], np.zeros(size, bool))
    equations = Equations(tuple(system.drift), {})
    box = _box(system, equations, typical)
    for steps in (_OWN_STEPS, box.flow.patience):  # an oscillation may ride on a long transient
        (own,), (rests,) = _run(box, system.start[None], steps, 1e-6, watch=1)
        path = own.x.numpy()
        growing = np.zeros(size, bool) if rests and np.abs(path[-1]).max() < 1e12 * typical.max() else _growing(own)
        if rests or len(path) < steps / 4 or _is_steady(path):
            break
    if growing.any():  # its end says nothing about where states are
        path = path[: max(1, int((np.abs(path) > _NEAR * typical.max())[:, growing].any(1).argmax()))]
    late = path[-1:] if rests else path[len(path) // 2 :]
    reach = np.abs(path).max(0)
    reach[reach < 1e-24 * typical] = 0  # rounding alone gives a species that much
    sizes = np.where(reach > 0, reach, typical)
    seen = [np.where(np.abs(late) > 1e-9 * sizes, late, 0)]
    system = _within_poles(system, np.where(np.abs(path[-1]) > 1e-9 * sizes, path[-1], 1e-9 * sizes), sizes)
    box, starts = _box(system, equations, sizes), _Starts(system, sizes)
    states, count = np.empty((0, size)), 64 if size <= 30 else 24
    for decades in (6, 3):
        largest = np.abs(np.concatenate([states, *seen])).max(0)
        paths, resting = _run(box, starts.around(np.where(largest > 0, largest, sizes), count, decades), watch=8)
        ends = np.array([run.x[-1].numpy() for run in paths])[resting]
        ends = ends[starts.allows(ends)]
        states = _isolated(box, np.concatenate([states, np.where(np.abs(ends) > 1e-13 * sizes, ends, 0)]))
        loops = [last_recurrence(box, run) for run, rest in zip(paths[:8], resting, strict=False) if not rest]
        cycles = [near.loop.x.numpy() for near in loops if near and near.gap < 0.02]
        seen += [cycle for cycle in cycles if starts.allows(cycle).all()]
    if len(states) > 1:  # saddles and paths reach beyond the stable states
        paths, resting = _run(box, starts.between(states, 16), watch=16)
        seen += [run.x.numpy() for run, rest in zip(paths, resting, strict=True) if rest and not _growing(run).any()]
    extremes = np.stack([path.min(0), path.max(0)])
    met = np.concatenate([states, *seen])
    bounds = _bounds(np.where(np.abs(met) > 1e-13 * sizes, met, 0), np.where(reach > 0, extremes, typical), system)
    return Ranges(bounds, own.x.numpy(), growing)


def _within_poles(system: ReducedSystem, home: np.ndarray, sizes: np.ndarray) -> ReducedSystem:
    """A fraction such as an enzyme's active share has no conservation law to bound it, but a pole just above 1."""
    parameters, x = list(system.parameters.values()), _Starts(system, sizes).around(sizes, 64, 3)
    guards = pole_guards(system.drift, parameters, home, np.concatenate([x, home + 100 * np.diag(sizes)]))
    ceiling = np.maximum(pole_ceilings(guards, parameters, np.where(system.signed, home, np.abs(home))), sizes)
    return replace(system, removed=[*system.removed, *guards], ceiling=np.minimum(system.ceiling, ceiling))


def _box(system: ReducedSystem, equations: Equations, sizes: np.ndarray) -> Box:
    bounds = np.stack([np.where(system.signed, -sizes, 0), sizes], 1)
    model = Model(equations, bounds, nonnegative=not system.signed.any()).replaced(parameters=system.parameters)
    return Box(field_for(model, CPU))


def _run(
    box: Box, x: np.ndarray, steps: int = _TRIAL_STEPS, tolerance: float = 1e-3, *, watch: int
) -> tuple[list[Trajectory], np.ndarray]:
    """The trajectories, of which all but the first `watch` are their ends alone, and whether each came to rest."""
    end, resting = torch.from_numpy(x.copy()), np.zeros(len(x), bool)
    batch = Integration(box, end, tolerance, watch=watch, floor=1e-3)
    for _ in batch.stretches(steps, 64):
        still = ((batch.x - end[batch.rows]).abs() <= 1e-9 * batch.x.abs() + 1e-30 * box.scale).all(1) & ~batch.stalled
        lost = ~(batch.x.abs().amax(1) < _UNBOUNDED * box.scale.max()) | box.drift(batch.x).isnan().any(1)
        end[batch.rows], resting[batch.rows.numpy()] = batch.x, ((batch.arrived | still) & ~lost).numpy()
        batch.keep(~(batch.arrived | still | batch.stalled | lost))
    ends = [Trajectory(end.new_zeros(1), point[None]) for point in end[watch:]]
    return [*map(batch.trajectory, range(min(watch, len(x)))), *ends], resting


def _is_steady(path: np.ndarray) -> bool:
    """Whether the last third of a run goes no further than the third before."""
    _, before, last = (np.abs(part).max(0) for part in np.array_split(path, 3))
    return bool((last <= 1.02 * before).all())


def _growing(path: Trajectory) -> np.ndarray:
    """Which variables are still setting records at the end, by as much as before."""
    t, size = path.t.numpy(), np.abs(path.x.numpy())
    records = np.maximum.accumulate(size)
    quarter, half, whole = np.array([np.interp(t[-1] * np.array([0.25, 0.5, 1]), t, each) for each in records.T]).T
    return (whole > 1.05 * half) & (whole - half > 0.9 * (half - quarter)) & (half > quarter)


def _isolated(box: Box, x: np.ndarray) -> np.ndarray:
    """The distinct states. How far out a run meets a line of fixed points depends only on where it began."""
    keys = np.sign(x) * np.round(100 * np.log(np.abs(x) + 1e-300))
    x = x[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
    jacobian = box.jacobian(torch.from_numpy(x)).nan_to_num(0, 0, 0) * box.scale / box.scale[:, None]
    rates = np.abs(np.linalg.eigvals(jacobian.nan_to_num(0, 0, 0).numpy()))
    return x[rates.min(1) > 1e-13 * rates.max(1)]


class _Starts:
    """Random points at which no species is negative. The seed is fixed: a file always gets the same box."""

    def __init__(self, system: ReducedSystem, sizes: np.ndarray) -> None:
        self._system, self._sizes, self._random = system, sizes, np.random.default_rng(0)
        self._anchor = np.where(system.start == 0, 1e-9 * sizes, system.start)
        self._removed = Numeric(system.removed, system.parameters.values())
        self.tied = np.zeros(len(sizes), bool)
        self.tied[list(inputs_of(system.removed))] = True

    def around(self, centre: np.ndarray, count: int, decades: float) -> np.ndarray:
        """Concentrations spread over decades. A voltage does not: far outside its range, the equations mean nothing."""
        uniform, shape, system = self._random.uniform, (count, len(centre)), self._system
        decades = min(decades, 1) if system.signed.any() else decades
        together = decades * np.linspace(-1, 1, count)[:, None] ** 3
        x = centre * 10 ** (together + uniform(0, min(decades, 3), (count, 1)) * uniform(-1, 1, shape))
        # The other side of a switch is where some species are far higher and the rest far lower.
        sides = np.sign(uniform(-1, 1, shape)) * uniform(0.3, 1, (count, 1))
        x[1::3] = (centre * 10 ** (min(decades, 5) * sides))[1::3]
        x = np.where(x > system.ceiling, system.ceiling * uniform(size=shape), x)
        x = np.where(system.signed, 2 * np.maximum(centre, self._sizes) * uniform(-1, 1, shape), x)
        # A species that is absent often stays so, and the states of that kind are the gates to extinction.
        x[3::4] *= (uniform(size=shape) > uniform(0, 0.6, (count, 1)))[3::4] | system.signed
        for _ in range(60):
            broken = (self._removed(x) < 0).any(1)
            if not broken.any():
                break
            x = np.where(broken.reshape(-1, 1) & self.tied, 0.3 * self._anchor + 0.7 * x, x)
        return x

    def allows(self, x: np.ndarray) -> np.ndarray:
        """A run that overshoots may land beyond a pole, or at a negative concentration."""
        return ~(self._removed(x * (1 - 1e-6)) < -1e-9 * np.abs(self._removed(self._anchor[None]))).any(1)

    def between(self, states: np.ndarray, count: int) -> np.ndarray:
        ends = states[self._random.integers(len(states), size=(2, count))]
        return ends[0] + self._random.uniform(size=(count, 1)) * (ends[1] - ends[0])


def _by_balance(system: ReducedSystem, typical: np.ndarray) -> np.ndarray:
    """Move each free variable by factors until its own drift changes sign. The cost is linear in the model's size."""
    starts, drift = (
        _Starts(replace(system, signed=system.signed & False), typical),
        Numeric(system.drift, system.parameters.values()),
    )
    x = starts.around(typical, 8, 1)
    stride, previous = np.full(x.shape, 0.7), np.zeros(x.shape)
    for _ in range(48):
        direction = np.sign(np.nan_to_num(drift(x) * x)) * ~starts.tied
        stride = np.clip(stride * np.where(direction * previous < 0, 0.5, 1.2), 0.02, 1)
        x, previous = x * np.exp(direction * stride), direction
    bounded = (x < 1e12 * typical) & (x > 1e-12 * typical)
    sizes = np.where(starts.tied, typical, np.where(bounded, _MARGIN * x, 0))
    return _bounds(sizes, np.where(system.start == 0, typical, system.start)[None], system)


def _bounds(seen: np.ndarray, transient: np.ndarray, system: ReducedSystem) -> np.ndarray:
    """From zero to beyond all that was seen. A variable that only ever vanished takes its size from the transient."""
    size, signed, ceiling = np.abs(seen).max(0, initial=0), system.signed, system.ceiling
    seen = np.concatenate(
        [seen, np.where((size == 0) | signed | (np.abs(transient) <= _NEAR * size), transient, transient / 200)]
    )
    low, high = seen.min(0, initial=0), seen.max(0, initial=0)
    width = np.where(high > low, high - low, 1.0)
    low = np.where(signed, -_rounded_up((_MARGIN - 1) * width - low), 0)
    high = _rounded_up(high + (_MARGIN - 1) * width)
    return np.stack([low, np.where(~signed & (ceiling > 0) & (ceiling <= _NEAR * width), ceiling, high)], 1)


def _rounded_up(values: np.ndarray) -> np.ndarray:
    unit = 10 ** (np.floor(np.log10(values)) - 1)
    return np.array([float(f"{value:.2g}") for value in np.ceil(values / unit - 1e-6) * unit])
