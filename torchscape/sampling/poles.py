"""The poles of a drift, such as that of 1 / (1 + x) at x = -1. A step that jumps over one means nothing."""

import weakref

import torch
from torch import Tensor

from torchscape.arguments import CPU
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import PARAMETERS, VARIABLES, Expr, ordered
from torchscape.model.model import Model

_SAMPLES, _MOST_TESTED, _HALVINGS = 128, 256, 34
_found: weakref.WeakKeyDictionary[Model, list[Expr]] = weakref.WeakKeyDictionary()


def values_of(model: Model, roots: list[Expr], x: Tensor) -> Tensor:
    """(..., len(roots)) at points (..., N), with the model's parameters."""
    return Evaluator(roots)({VARIABLES: x, PARAMETERS: x.new_tensor(list(model.parameters.values()))})


def poles(model: Model) -> list[Expr]:
    """The denominators that change sign near the box, where the drift then grows without bound."""
    if model not in _found:
        _found[model] = _search(model) if model.equations else []
    return _found[model]


def _search(model: Model) -> list[Expr]:
    assert model.equations
    below = list(dict.fromkeys(node.args[1] for node in ordered(model.equations.drift) if node.op == "div"))
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand((_SAMPLES, model.size), generator=generator, dtype=torch.float64, device=CPU)
    x = model.bounds[:, 0] + (3 * shares - 1) * model.scale
    x = x.abs() if model.nonnegative else x
    values = values_of(model, below, x) if below else x[:, :0]
    turning = ((values < 0).any(0) & (values > 0).any(0)).nonzero()[:_MOST_TESTED, 0]
    if not len(turning):
        return []
    below, values = [below[column] for column in turning], values[:, turning]
    low, high = x[(values < 0).int().argmax(0)], x[(values > 0).int().argmax(0)]
    sizes = []
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        negative = values_of(model, below, middle).diagonal()[:, None] < 0
        low, high = torch.where(negative, middle, low), torch.where(negative, high, middle)
        sizes.append(torch.maximum(model.drift(low).abs(), model.drift(high).abs()))
    # A gap that the numerator closes, as in x / (1 - exp(-x)), is no pole.
    grows = (sizes[-1] > 100 * sizes[_HALVINGS // 2]).any(1)
    return [entry for entry, real in zip(below, grows.tolist(), strict=True) if real]


def crosses_a_pole(model: Model, x: Tensor) -> bool:
    """Whether the curve x (K, N) does."""
    return bool(poles(model)) and bool((values_of(model, poles(model), x).sign().diff(dim=0) != 0).any())
