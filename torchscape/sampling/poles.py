"""The poles of a drift, such as that of 1 / (1 + x) at x = -1. A step that jumps over one means nothing."""

import weakref

import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.dynamics.poles import pole_guards
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import PARAMETERS, VARIABLES, Expr
from torchscape.model.model import Model

_SAMPLES = 128
_found: weakref.WeakKeyDictionary[Model, list[Expr]] = weakref.WeakKeyDictionary()


def values_of(model: Model, roots: list[Expr], x: Tensor) -> Tensor:
    """(..., len(roots)) at points (..., N), with the model's parameters."""
    return Evaluator(roots)({VARIABLES: x, PARAMETERS: x.new_tensor(list(model.parameters.values()))})


def poles(model: Model) -> list[Expr]:
    """Formulas that change sign at the poles in and near the box."""
    if model not in _found:
        _found[model] = _search(model) if model.equations else []
    return _found[model]


def _search(model: Model) -> list[Expr]:
    assert model.equations
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand((_SAMPLES, model.size), generator=generator, dtype=torch.float64, device=CPU)
    x = model.bounds[:, 0] + (3 * shares - 1) * model.scale
    x = x.abs() if model.nonnegative else x
    return pole_guards(model.equations.drift, model.parameters.values(), model.bounds.mean(1).numpy(), x.numpy())


def crosses_a_pole(model: Model, x: Tensor) -> bool:
    """Whether the curve x (K, N) does."""
    return bool(poles(model)) and bool((values_of(model, poles(model), x).sign().diff(dim=0) != 0).any())
