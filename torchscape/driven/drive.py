"""A model under its signals: its parameters at each time, and meshes that meet every step of them."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import torch

from torchscape.driven.schedules import Curve, Signal, Table
from torchscape.errors import InputError
from torchscape.expressions.graph import PARAMETERS, Expr, const, ordered, parameter, substitute, variable
from torchscape.expressions.numbers import Numeric, dependents, inputs_of
from torchscape.model.checks import sample
from torchscape.model.events import firings
from torchscape.model.model import Model

_PROBES, _PROBES_OF_CODE = 2**14, 2**11  # times at which the equations are searched for steps and bends
_MOST_STEPS = 10**6


def frozen(model: Model, values: Mapping[str, float]) -> Model:
    """The model with these values of the driven parameters. Of code that was not traced, the time is the only one."""
    if model.equations:
        return model.replaced(clock=None).with_parameters(values)
    return model.replaced(clock="t").at_time(values["t"]) if values else model


def halved(mesh: np.ndarray) -> np.ndarray:
    return np.insert(mesh, np.arange(1, len(mesh)), middles(mesh))


def middles(mesh: np.ndarray) -> np.ndarray:
    return (mesh[1:] + mesh[:-1]) / 2


class Drive:
    """Within a step of a mesh, walkers and flows take the parameters as they are in its middle.

    `signals` has all that changes, the time included, and `columns` their positions among the parameters. `resets`
    gives, by time, what events make of the variables.
    """

    def __init__(self, model: Model, end: float, schedules: Mapping[str, Signal]) -> None:
        self.model, self.end, self.schedules = model, end, dict(schedules)
        self.signals: dict[str, Signal] = {model.clock: Curve(variable(0))} if model.clock else {}
        self.signals |= schedules
        self.resets: dict[float, tuple[Expr, ...]] = {}
        if model.clock and model.equations:
            self._add_events(model.clock)
        self.columns = [list(model.parameters).index(name) for name in self.signals if model.equations]

    def _add_events(self, clock: str) -> None:
        assert self.model.equations
        names, first = list(self.model.parameters), list(self.model.parameters.values())
        events = self.model.equations.events
        for event in events:
            if read := self.schedules.keys() & {names[j] for j in inputs_of(event.roots, PARAMETERS)}:
                raise InputError(
                    f"The event {event.name} reads {min(read)}, which has a schedule. Drop one of the two."
                )
        fired = firings(events, first, names.index(clock), self.end)
        times = np.array([0, *(firing.time for firing in fired), self.end]).repeat(2)[1:-1]
        values = torch.from_numpy(np.array([first, *(firing.after for firing in fired)]).repeat(2, 0))
        for j in sorted({target.value[1] for event in events for target in event.assignments}):
            self.signals[names[j]] = Table(times, values[:, j])
        x = tuple(map(variable, range(self.model.size)))
        for time, event, read_values, _ in fired:
            if event.resets:
                known = {parameter(j): const(value) for j, value in enumerate(read_values)}
                known |= dict(zip(x, self.resets.get(time, x), strict=True))
                self.resets[time] = tuple(substitute([event.resets.get(each, each) for each in x], known))

    def values(self, t: np.ndarray) -> np.ndarray:
        """(M, C) those of the signals. After the end they stay as they are."""
        values = np.empty((len(t), len(self.signals)))
        for column, (name, signal) in zip(values.T, self.signals.items(), strict=True):
            column[:] = signal(t.clip(0, self.end))
            if not np.isfinite(column).all():
                when = t[~np.isfinite(column)][0]
                raise InputError(f"The schedule of {name} is not finite at t = {when:g}. Mend its formula.")
        return values

    def at(self, time: float) -> Model:
        return frozen(self.model, dict(zip(self.signals, self.values(np.array([time]))[0].tolist(), strict=True)))

    def mesh(self, rate: float, step: float, stops: np.ndarray | tuple[float, ...] = ()) -> np.ndarray:
        """Times from 0 to the end, `step` over the larger of `rate` and the signals' own rate apart, or closer."""
        breaks, t, own, _ = self._survey
        edges = np.union1d(breaks, stops)
        levels = np.concatenate([[0], (np.diff(t) * np.maximum(own, rate) / step).cumsum()])
        if not levels[-1] < _MOST_STEPS:
            raise InputError(
                f"A time of {self.end:g} takes {levels[-1]:.0e} steps, since the model has rates up to "
                f"{max(rate, own.max()):.3g}. Use a shorter time, or remove its fastest reactions."
            )
        marks = np.interp(edges, t, levels)
        nodes = np.concatenate([[0], np.ceil(np.diff(marks) - 1e-9).clip(1).cumsum()]).astype(int)
        mesh = np.interp(np.interp(np.arange(nodes[-1] + 1), nodes, marks), levels, t)
        mesh[nodes] = edges
        return mesh

    def moments(self, count: int) -> np.ndarray:
        """Times from 0 to the end, closer together where the equations change."""
        _, t, _, change = self._survey
        return np.interp(np.linspace(0, 1 + change[-1], count), t / self.end + change, t)

    @functools.cached_property
    def _survey(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The steps and corners; times; the rate at which the equations bend between those; their change so far."""
        knots = [time for each in self.signals.values() if isinstance(each, Table) for time in each.times]
        breaks = np.unique(np.clip([0, self.end, *knots, *self.resets], 0, self.end))
        if not self.signals:
            return breaks, np.array([0, self.end]), np.zeros(1), np.zeros(2)
        t = np.linspace(0, self.end, 1 + (_PROBES if self.model.equations else _PROBES_OF_CODE))
        probe = self._probe()
        u = probe(t)
        spread = np.ptp(u, axis=0)
        spread[spread <= 1e-9 * np.abs(u).max(0)] = np.inf
        rises = np.diff(u, axis=0) / spread
        for time in _steps(lambda times: probe(times) / spread, t, np.abs(rises)):
            breaks = np.union1d(breaks, [time]) if np.abs(breaks - time).min() > 1e-12 * self.end else breaks
        bends = np.pad(np.abs(np.diff(rises, axis=0)).max(1), 1)
        bends[(np.rint(breaks / t[1]).astype(int)[:, None] + [-1, 0, 1]).clip(0, len(t) - 1)] = 0
        change = np.concatenate([[0], np.abs(rises).max(1).cumsum()])
        return breaks, t, np.sqrt(2 * np.maximum(bends[1:], bends[:-1])) / t[1], change / (change[-1] or 1)

    def _probe(self) -> Callable[[np.ndarray], np.ndarray]:
        """Maps times to the drift and the noise at two points, and to each comparison that only time changes."""
        equations, x = self.model.equations, sample(self.at(0))[:2]
        if not equations:

            @torch.no_grad()
            def called(t: np.ndarray) -> np.ndarray:
                times, rows = np.unique(t, return_inverse=True)
                parts = (
                    torch.cat([each.drift(x), each.diffusion_diagonal(x)]).flatten() for each in map(self.at, times)
                )
                return torch.stack(list(parts)).nan_to_num(0, 0, 0).numpy()[rows]

            return called
        driven = {
            parameter(j): signal.graph if isinstance(signal, Curve) else variable(1 + c)
            for c, (j, signal) in enumerate(zip(self.columns, self.signals.values(), strict=True))
        }
        roots = [*equations.drift, *(entry for (i, j), entry in equations.diffusion.items() if i == j)]
        points = [{variable(i): const(value) for i, value in enumerate(point)} for point in x.tolist()]
        first, *others = (substitute(roots, driven | point) for point in points)
        # A pulse may be shorter than the spacing of the probes, but each of its two edges shows by itself.
        shared = set(ordered(others[0])) if others else set()
        switches = [node for node in ordered(first) if node.op in ("lt", "le", "floor", "ceil") and node in shared]
        watched = [*first, *(others[0] if others else ()), *switches]
        moving = dependents(watched)
        evaluate = Numeric([*filter(moving.__contains__, watched), const(0)], self.model.parameters.values())
        return lambda t: np.nan_to_num(evaluate(np.column_stack([t, self.values(t)])), posinf=0, neginf=0)


def _steps(probe: Callable[[np.ndarray], np.ndarray], t: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """The times at which a column jumps: where a rise stands out from its neighbours, and survives bisection."""
    beside = np.pad(rises, ((1, 1), (0, 0)), mode="reflect")
    rows, columns = np.nonzero(rises > 2 * np.minimum(beside[:-2], beside[2:]) + 1e-6)
    low, high, each = t[rows], t[rows + 1], np.arange(len(rows))
    if not len(rows):
        return low
    left, right = probe(low)[each, columns], probe(high)[each, columns]
    for _ in range(52):
        middle = (low + high) / 2
        value = probe(middle)[each, columns]
        early = np.abs(value - left) >= np.abs(right - value)
        low, left = np.where(early, low, middle), np.where(early, left, value)
        high, right = np.where(early, middle, high), np.where(early, value, right)
    return np.unique(high[np.abs(right - left) > rises[rows, columns] / 4])
