"""The parameters that are fitted, and coordinates in which a step of 1 is a large change of each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchscape.common.text import at
from torchscape.errors import InputError
from torchscape.model.model import Model
from torchscape.model.request import unknown


@dataclass(frozen=True)
class Varied:
    """One fitted parameter. Its coordinate is 0 at the first guess."""

    name: str
    guess: float
    low: float
    high: float
    logarithmic: bool
    unit: float = 1.0
    stride: float = 1.0  # the part of a unit that changes the drift by as much as its usual size

    def value(self, u: Any) -> Any:
        return self.guess * np.exp(u * self.unit) if self.logarithmic else self.guess + u * self.unit

    def slope(self, value: float) -> float:
        """Of the value by the coordinate."""
        return self.unit * (value if self.logarithmic else 1)

    def coordinate(self, value: float) -> float:
        if self.logarithmic:
            return math.log(value / self.guess) / self.unit if value > 0 else -math.inf
        return (value - self.guess) / self.unit

    @property
    def limits(self) -> tuple[float, float]:
        return self.coordinate(self.low), self.coordinate(self.high)


def noise_name(model: Model) -> str:
    return "noise" if "eps" in model.parameters else "eps"


def as_varied(model: Model, vary: Any, eps: float) -> list[Varied]:
    """Without bounds, eps stays positive, and so do the positive constants of a model of concentrations."""
    spans = dict(vary) if isinstance(vary, Mapping) else dict.fromkeys([vary] if isinstance(vary, str) else vary)
    known = {name: value for name, value in model.parameters.items() if name != model.clock} | {noise_name(model): eps}
    found = []
    for name, span in spans.items():
        if name not in known:
            raise unknown("parameter", str(name), list(known))
        noise = name == noise_name(model)
        positive = noise or model.nonnegative and known[name] > 0
        with at(f"The bounds of {name}"):
            try:
                low, high = (0 if positive else -math.inf, math.inf) if span is None else map(float, span)
            except (TypeError, ValueError):
                low = high = math.nan
            if not low < high or noise and low < 0:
                raise InputError(f"Give (low, high) with low below high{', and not below 0' * noise}.")
        guess = known[name] if low <= known[name] <= high else float(np.clip(known[name], low, high))
        guess += (high - low) / 10 * (int(guess == low) - int(guess == high)) if math.isfinite(high - low) else 0
        found.append(Varied(name, guess, low, high, guess > 0 and (low > 0 or low == 0 and positive)))
    return found


def first_guesses(limits: np.ndarray, strides: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(count, P): the user's, then others ever farther from it, with every second one anywhere between its bounds."""
    random = np.random.default_rng(seed)
    reach = np.geomspace(0.3, 2.5, count)[:, None] / max(1, len(limits) / 3) ** 0.5
    points = reach * strides * random.standard_normal((count, len(limits)))
    bounded = np.isfinite(limits).all(1)
    points[1::2, bounded] = random.uniform(limits[bounded, 0], limits[bounded, 1], points[1::2, bounded].shape)
    points[0] = 0
    return points.clip(*limits.T)
