"""Where a model's equations hold."""

import numpy as np

from torchscape.expressions.graph import ordered
from torchscape.expressions.numbers import Numeric
from torchscape.model.checks import sample
from torchscape.model.model import Model

_MOST_VARIABLES = 200


def ends_at_zero(model: Model) -> bool:
    """Whether the variables are concentrations in all but name, and the drift breaks down below zero.

    Every range starts at zero, and the flow does not cross it. Beyond lies a pole or an undefined value, which a path
    or a walker would run into.
    """
    if not model.equations or model.bounds[:, 0].any() or model.size > _MOST_VARIABLES or model.periodic:
        return False
    drift, size = list(model.equations.drift), model.size
    divisors = [node.args[1] for node in ordered(drift) if node.op == "div"]
    values, inside = Numeric([*drift, *divisors], model.parameters.values()), sample(model)[:8].numpy()
    broken = False
    for depth in (0, 1e-3, 0.03, 0.3, 1):
        moved = np.where(np.eye(size, dtype=bool)[:, None], -depth * model.scale.numpy(), inside)
        found = values(moved.reshape(-1, size)).reshape(size, len(inside), -1)
        if not depth and (found[np.arange(size), :, np.arange(size)] < 0).any():
            return False
        broken |= bool(depth and (np.isnan(found).any() or ((found * values(inside))[..., size:] < 0).any()))
    return broken
