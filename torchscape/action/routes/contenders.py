"""Which routes are worth an exact solve. That costs as much as hundreds of polylines, so finer ones judge first."""

import torch
from torch import Tensor

from torchscape.action.pairs import Pairs
from torchscape.action.routes.minima import Minima
from torchscape.action.routes.polylines import halved
from torchscape.action.routes.relax import relax
from torchscape.action.system import System
from torchscape.action.tolerances import TOLERANCES
from torchscape.action.trials import least
from torchscape.common import deadline

FINEST, _STEPS = 256, 60  # segments


def contending(pairs: Pairs, routes: Minima, to_beat: Tensor, share: float = TOLERANCES.contends) -> Tensor:
    """(G, P): the routes that would lead their goal if they lost this share of their action, beyond their doubt."""
    value = pairs.offset[:, None] + routes.action
    bar = least(value[:, 0], pairs.goal, to_beat)[:, None]
    return value.isfinite() & (value - 2 * routes.doubt - share * routes.action.abs() <= bar)


def sharpened(system: System, pairs: Pairs, routes: Minima, to_beat: Tensor, count: int) -> Minima:
    """The first `count` routes that contend, with their segments halved while they are in doubt, or have rivals."""
    routes = routes.first(count, contending(pairs, routes, to_beat))
    going, halving = routes.action.isfinite(), torch.zeros_like(routes.action, dtype=torch.bool)
    while routes.x.shape[2] <= FINEST and not deadline.expired():
        going &= contending(pairs, routes, to_beat)
        starts = torch.zeros_like(to_beat).index_add(0, pairs.goal, going[:, 0].to(to_beat))[pairs.goal, None]
        going &= (routes.doubt > TOLERANCES.sharp * routes.action) | (starts > 1) & ~halving
        if not going.any():
            break
        x, action, rough = halved(routes.x), routes.action.clone(), routes.rough.clone()
        found = relax(system[pairs.goal[going.nonzero()[:, 0]]], x[going], _STEPS)
        going[going.clone()] = lower = found.action < action[going]
        x[:, :, 1:-1][going] = found.x[lower, 1:-1].to(x)
        action[going], rough[going] = found.action[lower], found.rough[lower]
        routes, halving = Minima(x, action, rough, routes.hits), halving | going
    routes = routes.first(count, contending(pairs, routes, to_beat, TOLERANCES.contends_sharp) | ~halving)
    promising = routes.action - routes.doubt < (1 - TOLERANCES.variant) * routes.action[:, :1]
    return routes.first(count, promising | ~routes.variants(system.field[pairs.goal]))
