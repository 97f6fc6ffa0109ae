"""A variable's own rate of decay: the g of the term -g x in its drift."""

import numpy as np
import torch

from torchscape.expressions.graph import Expr, ordered, variable
from torchscape.expressions.numbers import dependents, values_at
from torchscape.model.model import Model
from torchscape.storage.model_data import spread_points

_FAR = (1e7, 1e9)  # ranges of a variable
_AGREEMENT = 1e-5


def own_decay(model: Model, name: str) -> float:
    """Zero where there is no such term. A slope of the drift will not do: a gene may also activate itself."""
    i = model.variables.index(name)
    return _from_terms(model, i) if model.equations else _from_far_away(model, i)


def _from_terms(model: Model, i: int) -> float:
    """Multiply the drift out, and add up the terms that are x times a negative constant."""
    assert model.equations
    drift, x = model.equations.drift[i], variable(i)
    nodes, moving = ordered([drift]), dependents([drift])
    steady = [node for node in nodes if node not in moving]
    value = dict(zip(steady, values_at(steady, model.parameters.values()).tolist(), strict=True))
    # A species that a conservation law gives, such as total - y, is a level and not two terms.
    outputs = model.defaults.get("auxiliary", ())
    levels = {entry for name, entry in (model.equations.species or {}).items() if name not in outputs}
    # For each node: the sums of its constant terms and of its terms in x alone, those with a plus apart from the rest.
    terms: dict[Expr, np.ndarray] = {}
    for node in nodes:
        if node in value:
            terms[node] = _constant(value[node])
        elif node is x:
            terms[node] = np.array([[0.0, 0.0], [1.0, 0.0]])
        else:
            terms[node] = _constant(0) if node in levels else _combined(node, terms, value)
    return float(np.nan_to_num(terms[drift][1, 1], posinf=0))


def _constant(value: float) -> np.ndarray:
    return np.array([[max(value, 0), max(-value, 0)], [0, 0]])


def _combined(node: Expr, terms: dict[Expr, np.ndarray], value: dict[Expr, float]) -> np.ndarray:
    args = [terms[arg] for arg in node.args]
    match node.op:
        case "add":
            return args[0] + args[1]
        case "sub":
            return args[0] + args[1][:, ::-1]
        case "neg":
            return args[0][:, ::-1]
        case "mul":
            return _product(*args)
        case "div" if value.get(node.args[1]):
            return _product(args[0], _constant(1 / value[node.args[1]]))
        case "pow" if value.get(node.args[1]) == 1:
            return args[0]
        case "max" if 0 in map(value.get, node.args) and any(arg.op == "input" for arg in node.args):
            return args[0] + args[1]
        case "where" if node.args[0] in value:
            return args[1] if value[node.args[0]] else args[2]
    return _constant(0)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.array([first @ second, first @ second[::-1]])

    return np.array([times(a[0], b[0]), times(a[0], b[1]) + times(a[1], b[0])])


@torch.no_grad()
def _from_far_away(model: Model, i: int) -> float:
    """Code shows no terms. Far above its range a variable's production has saturated, and only its decay is left."""
    x = spread_points(model.bounds, 8).repeat(len(_FAR), 1, 1)
    x[..., i] = x.new_tensor(_FAR)[:, None] * model.bounds[i].abs().max()
    x, beyond = x.flatten(0, 1), x.flatten(0, 1).clone()
    beyond[:, i] *= 2
    rates = (model.drift(x) - model.drift(beyond))[:, i] / x[:, i]
    rate = float(rates[-1])
    return float(f"{rate:.6g}") if rate > 0 and ((rates - rate).abs() < _AGREEMENT * rate).all() else 0.0
