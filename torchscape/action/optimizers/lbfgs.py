"""Preconditioned L-BFGS, with each path's own history, step length and stop. Its cost is linear in N."""

import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.functional import Descent
from torchscape.action.optimizers.precondition import Whitened

HISTORY = 8
_NEAR_ENOUGH = 5  # times the slack: a path that stops here has not stalled, and its remainder counts as error


def bytes_per_element(size: int) -> int:
    return 8 * size * (16 * HISTORY + 150)


def _direction(history: Tensor, products: Tensor, scale: Tensor, slope: Tensor, newest: int) -> Tensor:
    """The quasi-Newton step in the compact form of Byrd, Nocedal and Schnabel (1994).

    `history` (B, 2m, d) holds steps s and then gradient changes y, each in a ring. `products` (B, 2m, m) holds
    their inner products with each y that is no older, and is brought up to date here. Unused pairs are zero.
    """
    m = HISTORY
    both = torch.stack([slope, history[:, m + newest]], 1) @ history.mT
    products[:, :, newest] = products_with_newest = both[:, 1]
    products[:, m + newest] = products_with_newest[:, m:]
    age = -(newest + 1)
    on_steps, on_changes = both[:, 0].unflatten(1, (2, m)).roll(age, 2)[..., None].unbind(1)
    mixed, gram = products.unflatten(1, (2, m)).roll((age, age), (2, 3)).unbind(1)
    curvature = mixed.diagonal(dim1=1, dim2=2)
    upper = mixed.triu() + torch.diag_embed((curvature == 0).to(slope.dtype))
    first = torch.linalg.solve_triangular(upper, on_steps, upper=True)
    right = curvature[..., None] * first + scale[:, None, None] * (gram @ first - on_changes)
    second = torch.linalg.solve_triangular(upper.mT, right, upper=False)
    weights = torch.stack([second, -scale[:, None, None] * first], 1).roll(-age, 2).view(-1, 1, 2 * m)
    return torch.baddbmm((scale[:, None] * slope)[:, None], weights, history, beta=-1, alpha=-1)[:, 0]


def minimise(problem: Whitened, slack: Tensor, iterations: int) -> Descent:
    """Descend until each path is within its slack. A path whose step fails shortens it while the others go on."""
    whole = problem
    y = torch.zeros_like(problem.softness)
    action, slope = problem(y)
    best, remainder, settled = y.clone(), torch.full_like(slack, torch.inf), slack < 0
    rows = torch.arange(len(y), device=y.device)
    history = y.new_zeros((len(y), 2 * HISTORY, y.shape[1]))
    products = y.new_zeros((len(y), 2 * HISTORY, HISTORY))
    scale, length = torch.ones_like(action), torch.ones_like(action)
    for iteration in range(iterations + 1):
        direction = _direction(history, products, scale, slope, (iteration - 1) % HISTORY)
        promise = -(direction * slope).sum(1)
        left = torch.where(action.isfinite(), torch.maximum(problem.remainder(slope), promise), torch.inf)
        running = (left > slack * action) & action.isfinite() & (length > 1e-8) & (iteration < iterations)
        running &= not deadline.expired()
        going = running.nonzero()[:, 0]
        if len(going) <= 0.8 * len(y):  # copying the history costs about an iteration
            best[rows], remainder[rows], settled[rows] = y, left, left <= _NEAR_ENOUGH * slack * action
            if not len(going):
                break
            problem = problem[going]
            state = (y, action, slope, history, products, scale, length, slack, rows, direction, promise, running)
            y, action, slope, history, products, scale, length, slack, rows, direction, promise, running = (
                tensor[going] for tensor in state
            )
        # The action is never negative, so a step that promises more than all of it is too long.
        length = torch.minimum(length, 2 * action / promise.abs()).nan_to_num(0)
        step = direction * length[:, None]
        trial, trial_slope = problem(y + step)
        accepted = running & (trial < action - 1e-4 * length * promise.abs())
        change = trial_slope - slope
        curvature = (step * change).sum(1)
        useful = accepted & (curvature > 0)
        history[:, iteration % HISTORY] = torch.where(useful[:, None], step, 0)
        history[:, HISTORY + iteration % HISTORY] = torch.where(useful[:, None], change, 0)
        scale = torch.where(useful, curvature / change.square().sum(1), scale)
        y, slope = torch.where(accepted[:, None], y + step, y), torch.where(accepted[:, None], trial_slope, slope)
        action = torch.where(accepted, trial, action)
        length = torch.where(accepted, torch.where(useful, 1, 2 * length), torch.where(running, length / 4, length))
    return Descent(whole.nodes(best), remainder, settled)
