"""Variables in which the drift repeats, although the model does not call them periodic."""

import math

import torch

from torchscape.dynamics.box import Box
from torchscape.dynamics.starts import RandomPoints
from torchscape.expressions.calculus import gradient
from torchscape.expressions.graph import ordered
from torchscape.expressions.numbers import values_at

_MOST_TESTED = 256


def undeclared_angles(box: Box) -> dict[int, float]:
    """The period of each such variable, by its position."""
    guesses = [(i, period) for i, periods in _guesses(box).items() if not box.angles[i] for period in periods]
    if not guesses:
        return {}
    x = box.low + box.scale * RandomPoints(box, 0).uniform(6, box.size)
    drift, found = box.drift(x).nan_to_num(), dict[int, float]()
    size = drift.abs().amax(0)
    for part in (guesses[at : at + _MOST_TESTED] for at in range(0, len(guesses), _MOST_TESTED)):
        shifts = x.new_zeros((len(part), 1, box.size))
        shifts[range(len(part)), 0, [i for i, _ in part]] = x.new_tensor([period for _, period in part])
        same = [((box.drift(x + turns * shifts) - drift).abs() <= 1e-6 * size).all(2).all(1) for turns in (1, -3, 0.37)]
        repeats = torch.stack([same[0], same[1], ~same[2]]).all(0).tolist()
        found |= {i: period for (i, period), yes in zip(part, repeats, strict=True) if yes and i not in found}
    return found


def _guesses(box: Box) -> dict[int, list[float]]:
    """Periods to try, the best last: a range that is already whole periods long needs no change."""
    widths, equations = box.scale.tolist(), box.model.equations
    if equations is None:
        return {i: [360, 2 * math.pi, 1, width] for i, width in enumerate(widths[:_MOST_TESTED])}
    waves = [node.args[0] for node in ordered(equations.drift) if node.op in ("sin", "cos", "tan")]
    slopes = [item for phase in waves for item in gradient(phase).items()]
    values = values_at([slope for _, slope in slopes], box.model.parameters.values(), box.high.tolist()).tolist()
    longest: dict[int, float] = {}
    for (i, _), value in zip(slopes, values, strict=True):
        longest[i] = max(longest.get(i, 0), 2 * math.pi / abs(value) if value else 0)
    return {i: [*(k * period for k in (6, 4, 3, 2, 1)), widths[i]] for i, period in longest.items() if period}
