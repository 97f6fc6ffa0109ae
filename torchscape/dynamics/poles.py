"""Poles of the drift, such as that of (1 - x) / (K + 1 - x). No flow crosses one, and no model means what is beyond."""

from collections.abc import Iterable, Sequence

import numpy as np

from torchscape.expressions.graph import Expr, ordered
from torchscape.expressions.numbers import Numeric, dependents

_MOST_DIVISORS = 256


@np.errstate(all="ignore")
def pole_guards(drift: Sequence[Expr], parameters: Iterable[float], home: np.ndarray, x: np.ndarray) -> list[Expr]:
    """Formulas that are positive at `home`, and negative beyond a pole that lies on the way to some of x (M, N)."""
    values, moving = list(parameters), dependents(drift)
    nodes = ordered(drift)
    inverted = [n.args[0] for n in nodes if n.op == "pow" and n.args[1].op == "const" and n.args[1].value < 0]
    divisors = [n for n in dict.fromkeys([*inverted, *(n.args[1] for n in nodes if n.op == "div")]) if n in moving]
    signs = np.sign(Numeric(divisors, values)(np.concatenate([home[None], x])))
    flipped = signs[1:] * signs[0] < 0
    columns = np.flatnonzero(flipped.any(0))[:_MOST_DIVISORS]
    if not len(columns):
        return []
    guards = [float(signs[0, column]) * divisors[column] for column in columns]
    inside, beyond = np.tile(home, (len(columns), 1)), x[flipped[:, columns].argmax(0)]
    guard, steps = Numeric(guards, values), []
    for _ in range(40):
        middle = (inside + beyond) / 2
        crossed = (guard(middle).diagonal() <= 0)[:, None]
        inside, beyond = np.where(crossed, inside, middle), np.where(crossed, middle, beyond)
        steps.append(np.stack([inside, beyond]))
    # The divisor of v / (1 - exp(-v)) changes sign too, but the drift stays finite there.
    rough, fine = (
        np.abs(Numeric(drift, values)(steps[k].reshape(-1, len(home)))).reshape(2, -1, len(home)).max(0)
        for k in (19, 39)
    )
    return [each for each, pole in zip(guards, (~(fine < 1e3 * rough + 1e-300)).any(1), strict=True) if pole]


def pole_ceilings(guards: Sequence[Expr], parameters: Iterable[float], home: np.ndarray) -> np.ndarray:
    """How large each variable can get on this side of the poles, with the others as at `home` or nearly gone."""
    guard, size = Numeric(guards, parameters), len(home)
    base = np.concatenate([np.tile(home, (size, 1)), np.tile(1e-9 * home, (size, 1))])
    own, low = np.tile(np.eye(size, dtype=bool), (2, 1)), np.tile(np.abs(home), 2)
    high = 1e9 * low

    def allowed(value: np.ndarray) -> np.ndarray:
        return np.count_nonzero(guard(np.where(own, value[:, None], base)) <= 0, axis=1) == 0

    free = allowed(high)
    for _ in range(20 if guards else 0):
        middle = np.sqrt(low * high)
        good = allowed(middle)
        low, high = np.where(good, middle, low), np.where(good, high, middle)
    return np.where(free, np.inf, 0.999 * low).reshape(2, size).max(0)
