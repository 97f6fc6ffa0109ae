"""States below zero, for files of plain equations, which do not say whether a variable is a concentration."""

import numpy as np

from torchscape.common.text import listed
from torchscape.expressions.calculus import jacobian
from torchscape.expressions.graph import ordered
from torchscape.expressions.numbers import Numeric
from torchscape.model.model import Model

_MOST_VARIABLES, _STARTS, _STEPS = 60, 64, 60


@np.errstate(all="ignore")
def admit_negative_states(model: Model) -> Model:
    """Widen the box to the far side of zero, where a stable point lies, as that of x - x^3 does.

    Those beyond a pole, as of x / (K + x), belong to no model and stay out.
    """
    assert model.equations
    low, high = model.bounds.numpy().T
    if model.size > _MOST_VARIABLES or (low < 0).all() or model.equations.species:
        return model
    states = _stable_points(model, np.where(low < 0, low, -high), high)
    nodes = ordered(model.equations.drift)
    guards = [node.args[1] for node in nodes if node.op == "div"] + [node for node in nodes if node.op == "pow"]
    divisors = sum(node.op == "div" for node in nodes)
    along = Numeric(guards, model.parameters.values())
    for x in states:
        values = along(np.linspace(x, np.where(low < 0, x, np.abs(x)), 64))
        if np.isfinite(values).all() and not np.ptp(np.sign(values[:, :divisors]), axis=0).any():
            model = _admit(model, x)
            low = model.bounds[:, 0].numpy()
    return model


def _admit(model: Model, x: np.ndarray) -> Model:
    low, high = model.bounds.numpy().T
    if not (below := (x < -1e-3 * (high - low)) & (low >= 0)).any():
        return model
    wider = np.stack([np.where(x < low, 2 * x, low), np.where(x > high, 2 * x, high)], 1)
    names = listed([model.variables[i] for i in np.flatnonzero(below)])
    return model.replaced(bounds=model.bounds.new_tensor(wider), nonnegative=False).noted(
        f"A stable state has {names} below zero, so negative values are searched too."
    )


def _stable_points(model: Model, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    assert model.equations
    entries, size = jacobian(model.equations.drift), model.size
    evaluate = Numeric([*model.equations.drift, *entries.values()], model.parameters.values())
    x = np.random.default_rng(0).uniform(low, high, (_STARTS, size))
    slopes = np.zeros((_STARTS, size, size))
    for _ in range(_STEPS):
        values = evaluate(x)
        usable = np.isfinite(values).all(1)
        values[~usable] = 0
        slopes[:, [i for i, _ in entries], [j for _, j in entries]] = values[:, size:]
        usable &= np.linalg.slogdet(slopes).sign != 0
        step = np.linalg.solve(np.where(usable[:, None, None], slopes, np.eye(size)), values[:, :size, None])[..., 0]
        length = np.abs(step / (high - low)).max(1)
        x -= step / np.maximum(1, 4 * length)[:, None]
    return x[usable & (length < 1e-9) & (np.linalg.eigvals(slopes).real.max(1) < 0)]
