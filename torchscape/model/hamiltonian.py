"""The Hamiltonian of a model: the one statement of its noise, from which actions and rates follow.

    diffusion:  H = p . f + p^T D p
    jumps:      H = p . f + sum over jumps of rate * (exp(change . p) - 1 - change . p)

The two agree to second order in p, which is all that the neighbourhood of a fixed point sees.
"""

from torch import Tensor

from torchscape.expressions.graph import ZERO, Expr, apply, slot, total
from torchscape.model.equations import Equations
from torchscape.model.model import Model

MOMENTA = "p"


def hamiltonian(equations: Equations) -> Expr:
    """H as a graph over the variables and the input group `MOMENTA`."""
    p = [slot(MOMENTA, i) for i in range(len(equations.drift))]
    if equations.jumps is None:
        noise = total((1 if i == j else 2) * entry * (p[i] * p[j]) for (i, j), entry in equations.diffusion.items())
    else:
        work = [total(step * p[i] for i, step in jump.change.items()) for jump in equations.jumps]
        noise = total(rate * _beyond_linear(z) for rate, z in zip(jump_rates(equations), work, strict=True))
    return total(p[i] * rate for i, rate in enumerate(equations.drift)) + noise


def jump_rates(equations: Equations) -> list[Expr]:
    """A rate that is cut off at zero is mirrored there, as in D: a path may overshoot an extinct state."""
    rates = [jump.rate for jump in equations.jumps or ()]
    signed = {rate.args[0] for rate in rates if rate.op == "max" and rate.args[1] is ZERO}
    one_way = {apply("max", rate, 0): apply("abs", rate) for rate in signed if -rate not in signed}
    return [one_way.get(rate, rate) for rate in rates]


def _beyond_linear(z: Expr) -> Expr:
    """exp(z) - 1 - z, without the cancellation near zero."""
    series = z * z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z * (1 / 720 + z / 5040)))))
    return apply("where", apply("lt", apply("abs", z), 0.02), series, apply("exp", z) - 1 - z)


def hamiltonian_at(model: Model, x: Tensor, p: Tensor) -> Tensor:
    """H at points (..., N), through the model's own torch code."""
    if model.diagonal_noise:
        return (p * (model.drift(x) + model.diffusion_diagonal(x) * p)).sum(-1)
    spread = (model.diffusion(x) @ p[..., None])[..., 0]
    return (p * (model.drift(x) + spread)).sum(-1)
