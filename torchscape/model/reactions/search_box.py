"""A search box for a file that gives none, from where the flow goes when it starts at many magnitudes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchscape.expressions.graph import Expr
from torchscape.expressions.numbers import Numeric, inputs_of
from torchscape.model.reactions.relaxation import Ends, Flow, balance

_DENSE = 150  # variables up to which the flow is followed with full Jacobians
_MARGIN = 2
_NEAR = 20  # a ceiling or an initial value within this factor of the states is taken into the box


class Survey(NamedTuple):
    bounds: np.ndarray  # (N, 2)
    states: np.ndarray  # (M, N) the fixed points that were met
    own: np.ndarray  # (0 or 1, N) the one that the file's initial values lead to


def typical_sizes(start: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    sizes = np.abs(start)
    usual = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    return np.where(np.isfinite(ceiling) & (ceiling > 0), ceiling, np.where(sizes > 0, sizes, usual))


@np.errstate(all="ignore")
def survey(
    drift: Sequence[Expr],
    others: Sequence[Expr],
    parameters: Sequence[float],
    start: np.ndarray,
    ceiling: np.ndarray,
    signed: np.ndarray,
) -> Survey:
    """`others` are the removed species, and `ceiling` the most of each variable that they allow."""
    typical = typical_sizes(start, ceiling)
    draw = _Starts(others, parameters, np.where(start == 0, 1e-9 * typical, start), ceiling, signed)
    if len(drift) > _DENSE:
        x = balance(Numeric(drift, parameters), draw(typical, 8, 1), ~draw.tied)
        bounded = (np.abs(x) < 1e12 * typical) & (np.abs(x) > 1e-12 * typical)
        sizes = np.where(draw.tied, typical, np.where(bounded, _MARGIN * x, 0))
        return Survey(_box(sizes, typical[None], start, ceiling, signed), x[:0], x[:0])
    flow, count = Flow(drift, others, parameters, signed), 64 if len(drift) <= 30 else 24
    first = flow.follow(np.concatenate([draw.anchor[None], draw(typical, count, 6)]), 200)
    states = _distinct(first.x[first.settled])
    seen = [states]
    if len(states):
        largest = np.abs(states).max(0)
        second = flow.follow(draw(np.where(largest > 0, largest, typical), count, 3), 200)
        states = _distinct(np.concatenate([states, second.x[second.settled]]))
        # Saddles, paths and cycles reach beyond the stable states.
        seen = [states, *_extremes(_leave_unstable(flow, states[:count], typical, draw))]
        if len(states) > 1:
            seen += _extremes(flow.follow(draw.between(states, count), 60))
    fallback = np.concatenate([first.low[:1], first.high[:1]]) if first.settled[0] else typical[None]
    bounds = _box(np.concatenate(seen), fallback, start, ceiling, signed)
    return Survey(bounds, states, first.x[:1][first.settled[:1]])


class _Starts:
    """Random points at which no species is negative. The seed is fixed: a file always gets the same box."""

    def __init__(
        self,
        others: Sequence[Expr],
        parameters: Sequence[float],
        anchor: np.ndarray,
        ceiling: np.ndarray,
        signed: np.ndarray,
    ) -> None:
        self.random = np.random.default_rng(0)
        self.anchor, self._ceiling, self._signed = anchor, ceiling, signed
        self._others = Numeric(others, parameters)
        self.tied = np.zeros(len(anchor), bool)
        self.tied[list(inputs_of(others))] = True

    def __call__(self, centre: np.ndarray, count: int, decades: float) -> np.ndarray:
        shape = (count, len(centre))
        together = decades * np.linspace(-1, 1, count)[:, None] ** 3
        apart = self.random.uniform(0, 3, (count, 1)) * self.random.uniform(-1, 1, shape)
        x = centre * 10 ** (together + apart)
        x = np.where(x > self._ceiling, self._ceiling * self.random.uniform(size=shape), x)
        return self.allowed(np.where(self._signed, self.random.choice([-1, 1], shape), 1) * x)

    def between(self, states: np.ndarray, count: int) -> np.ndarray:
        ends = states[self.random.integers(len(states), size=(2, count))]
        x = ends[0] + self.random.uniform(size=(count, 1)) * (ends[1] - ends[0])
        return np.where(x == 0, 1e-9 * np.abs(states).max(0), x)

    def allowed(self, x: np.ndarray) -> np.ndarray:
        for _ in range(60):
            broken = (self._others(x) < 0).any(1)
            if not broken.any():
                break
            x = np.where(broken.reshape(-1, 1) & self.tied, 0.3 * self.anchor + 0.7 * x, x)
        return x


def _distinct(x: np.ndarray) -> np.ndarray:
    keys = np.sign(x) * np.round(100 * np.log(np.abs(x) + 1e-300))
    return x[np.sort(np.unique(keys, axis=0, return_index=True)[1])]


def _leave_unstable(flow: Flow, states: np.ndarray, typical: np.ndarray, draw: _Starts) -> Ends | None:
    values = np.linalg.eigvals(flow.at(states)[2])
    leading = values[np.arange(len(states)), values.real.argmax(1)]
    unstable = np.flatnonzero(leading.real > 1e-9 * np.abs(values).max(1))[:6].repeat(4)
    if not len(unstable):
        return None
    x, largest = states[unstable], np.abs(states).max(0)
    x = np.where(x == 0, 1e-2 * np.where(largest > 0, largest, typical), x)
    ends = flow.follow(draw.allowed(x * draw.random.uniform(0.7, 1.3, x.shape)), 200, 0.3 / np.abs(leading[unstable]))
    # A run that is still setting records at its end is escaping, and says nothing about the box.
    growing = (np.abs(ends.x) >= np.maximum(ends.high, -ends.low)) & (np.abs(ends.x) > 1e6 * np.abs(x))
    return Ends(*(part[ends.settled | ~growing.any(1)] for part in ends))


def _extremes(ends: Ends | None) -> list[np.ndarray]:
    if ends is None:
        return []
    bounded = (np.maximum(ends.high, -ends.low) < 1e12 * np.abs(ends.low + ends.high).min(0, initial=np.inf)).all(1)
    return [ends.low[bounded], ends.high[bounded]]


def _box(
    seen: np.ndarray, fallback: np.ndarray, start: np.ndarray, ceiling: np.ndarray, signed: np.ndarray
) -> np.ndarray:
    """From zero to beyond all that was seen. A variable that only ever vanished takes its size from `fallback`."""
    size = np.abs(seen).max(0, initial=0)
    seen = np.concatenate([seen, np.where(size > 0, 0, fallback), [np.where(np.abs(start) <= _NEAR * size, start, 0)]])
    low, high = seen.min(0, initial=0), seen.max(0, initial=0)
    width = np.where(high > low, high - low, 1.0)
    low = np.where(signed, -_rounded_up((_MARGIN - 1) * width - low), 0)
    high = _rounded_up(high + (_MARGIN - 1) * width)
    return np.stack([low, np.where(~signed & (ceiling > 0) & (ceiling <= _NEAR * width), ceiling, high)], 1)


def _rounded_up(values: np.ndarray) -> np.ndarray:
    unit = 10 ** (np.floor(np.log10(values)) - 1)
    return np.array([float(f"{value:.2g}") for value in np.ceil(values / unit - 1e-6) * unit])
