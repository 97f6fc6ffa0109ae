"""Damped Newton: N^3 for each element, and indifferent to scaling and stiffness.

The Hessian is a positive Gauss-Newton part plus terms that may not be. Dividing the latter by 1 + damping moves
between Gauss-Newton, which is safe far from the minimum, and Newton, which does not crawl near it.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchscape.action.functional import Descent, resolution
from torchscape.action.mesh import DEGREE
from torchscape.action.optimizers.fused import FusedLinearisation, can_fuse
from torchscape.action.optimizers.linearise import LEASH, Linearisation
from torchscape.action.system import System
from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.common.devices import moved
from torchscape.kernels.select import backend

_MOST_STEPS, _FIRST_REVIEW, _REVIEWS = 80, 20, 10  # a path goes on while it gains more than a finer mesh would
FEW_VARIABLES = 8  # up to here a step costs about as much as the L-BFGS steps that it replaces
_CRAWLING = 10  # steps
_STINT = 4  # steps between looks at the error of the mesh
_SHORTER, _MOST_SHORTENINGS = 0.35, 8
_VALUES_IN_A_CALL = 4096  # of nodes, whose action costs about as much as the call itself
_LEAST_DAMPING, _MOST_DAMPING = 1e-7, 1e12
# The softest curvature, relative to Gauss-Newton, that the estimate of the remainder allows for. It is the lower
# where the action is a tiny share of the effort: a path that hardly strays from the flow can shift along it for little.
_SOFTEST = (1e-11, 1e-3)


def bytes_per_element(system: System) -> int:
    size = system.field.size
    matrices = 20 if can_fuse(system) else 70 if backend(system.device) == "llvm" else 200
    return 8 * (matrices * size**2 + 150 * size)


def _direction(
    linear: Linearisation | FusedLinearisation, system: System, x: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The Newton step, the fall that its slope promises, the action after it, and the damping that it needed."""
    step, promise = linear.step(moved(damping, x.device), slice(None))
    promise = promise.cpu()
    while len(rows := (promise.isnan() & (damping < _MOST_DAMPING)).nonzero()[:, 0]) and not deadline.expired():
        damping = torch.where(promise.isnan(), (damping * (5 + damping)).clamp_min(1e-5), damping)
        given, chosen = moved((damping, rows), x.device)
        step[chosen], again = linear.step(given, chosen)
        promise[rows] = again.cpu()
    trial = linear.action(system, x + step.nan_to_num(0))[0].cpu()
    return step, promise, trial.where((promise + trial).isfinite(), torch.inf), damping


def _good_enough(action: Tensor, promise: Tensor, slack: Tensor, rows: Tensor, length: Tensor, trial: Tensor) -> Tensor:
    """Armijo's rule for lengths (rows, L), or that they promise too little to be worth shortening."""
    before, fall = action[rows, None], length * promise[rows, None]
    return (trial <= before - 0.1 * fall) | ~(fall > 1e-3 * slack[rows, None] * before)


def _shortened(
    action_of: Callable, system: System, x: Tensor, step: Tensor, trial: Tensor, good_enough: Callable
) -> Tensor:
    """The share of each step to take. `trial` becomes the action there. A GPU, or a few paths, try all at once."""
    length, shares = torch.ones_like(trial), _SHORTER ** torch.arange(1, _MOST_SHORTENINGS + 1, device=CPU).double()
    rows = torch.arange(len(x), device=CPU)
    rows = rows[~good_enough(rows, length[:, None], trial[:, None])[:, 0]]
    while len(rows) and len(shares):
        count = len(shares) if x.is_cuda else max(1, _VALUES_IN_A_CALL // (len(rows) * x[0].numel()))
        tried, shares = shares[:count], shares[count:]
        chosen, share = moved((rows.repeat_interleave(len(tried)), tried.repeat(len(rows))[:, None, None]), x.device)
        found = action_of(system[chosen], x[chosen] + share * step[chosen])[0].cpu().view(len(rows), -1)
        good = good_enough(rows, tried, found)
        first = (~good).cumprod(1).sum(1).clamp_max(len(tried) - 1)
        length[rows], trial[rows] = tried[first], found.gather(1, first[:, None])[:, 0]
        rows = rows[~good.any(1)]
    return length


def minimise(system: System, x: Tensor, slack: Tensor, linearisation: type[Linearisation] | None = None) -> Descent:
    """Descend until each path is within its slack of the minimum on this mesh or, if steps are dear, its `resolution`.

    Nodes and steps stay on their device. The few numbers that steer each path are on the CPU.
    """
    method, device = linearisation or (FusedLinearisation if can_fuse(system) else Linearisation), x.device
    action, effort, slack = moved((*method.action(system, x), slack), CPU)
    action = action.nan_to_num(torch.inf, torch.inf)
    result = Descent(x.clone(), torch.full_like(slack, torch.inf), slack < 0)
    rows, rounding = torch.arange(len(x), device=CPU), 1e-15 * effort
    damping, floor = torch.full_like(action, 0.01), torch.full_like(action, -torch.inf)
    earlier = action
    for iteration in range(1, _MOST_STEPS + 1):
        if not iteration % _STINT and x.shape[2] > FEW_VARIABLES:
            slack = slack.maximum(resolution(system, x).cpu())
        step, promise, trial, damping = _direction(method(system, x), system, x, damping)
        length = _shortened(method.action, system, x, step, trial, partial(_good_enough, action, promise, slack))
        better = trial < action
        action = torch.where(better, trial, action)
        softest = (10 * action / effort[rows]).clamp(*_SOFTEST)
        hidden = torch.maximum(damping / (1 + damping) / softest, LEASH * damping * (x.shape[1] // DEGREE) ** 2)
        remainder = (promise / 2 * hidden.clamp_min(1)).nan_to_num(torch.inf, torch.inf)
        # The highest floor that a step has promised stands, until the action falls through it.
        floor = torch.maximum(action - remainder, floor.where(floor < action, -torch.inf))
        remainder = torch.minimum(remainder, (action - floor).nan_to_num(torch.inf, torch.inf))
        settled = remainder <= slack * action + rounding[rows]
        result.remainder[rows], result.settled[rows] = remainder, settled
        going = ~settled & promise.isfinite() & (better | (damping < 10))
        if iteration >= _FIRST_REVIEW and not iteration % _REVIEWS and going.any():
            going &= earlier - action > action * slack.maximum(resolution(system, x).cpu())
        earlier = earlier if iteration % _REVIEWS else action
        going = going.nonzero()[:, 0]
        taken, share, places, chosen = moved((better[:, None, None], length[:, None, None], rows, going), device)
        result.x[places] = x = torch.where(taken, x + share * step, x)
        # A path that gains for so long is in a curved valley, where more damping would only slow it.
        stricter = torch.where(better & (iteration > _CRAWLING), 0.5, 3)
        damping = (damping * torch.where(length == 1, 1 / 8, stricter)).clamp(_LEAST_DAMPING, 100)
        if not len(going) or deadline.expired():
            break
        if len(going) < len(x):
            system, x = system[chosen], x[chosen]
            slack, action, damping, floor, rows, earlier = (
                a[going] for a in (slack, action, damping, floor, rows, earlier)
            )
    return moved(result, device)
