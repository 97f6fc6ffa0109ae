"""Adam on the preconditioned action, with each path's own learning rate and stop."""

import torch
from torch import Tensor

from torchscape.action.functional import Descent
from torchscape.action.optimizers.precondition import Whitened
from torchscape.common import deadline

ITERATIONS = 1500
_MOMENTUM, _AVERAGING = 0.9, 0.99


def minimise(problem: Whitened, slack: Tensor) -> Descent:
    y = torch.zeros_like(problem.softness)
    action, slope = problem(y)
    remainder = torch.where(action.isfinite(), problem.remainder(slope).double(), torch.inf)
    # In these coordinates the minimum is about one gradient away.
    rate = 0.1 * (torch.minimum(slope.square().sum(1), action) / y.shape[1]).sqrt().to(y.dtype)
    best, mean, square = y, torch.zeros_like(y), torch.zeros_like(y)
    for step in range(1, ITERATIONS + 1):
        running = (remainder > slack * action) & action.isfinite()
        if not running.any() or deadline.expired():
            break
        mean, square = mean.lerp(slope, 1 - _MOMENTUM), square.lerp(slope**2, 1 - _AVERAGING)
        spread = (square / (1 - _AVERAGING**step)).sqrt()
        # The floor keeps directions with no gradient from being stirred at the full rate.
        move = mean / (1 - _MOMENTUM**step) / (spread + spread.mean(1, keepdim=True) + torch.finfo(y.dtype).tiny)
        y = y - rate[:, None] * move
        trial, slope = problem(y)
        better = running & (trial < action)
        best, action = torch.where(better[:, None], y, best), torch.where(better, trial, action)
        remainder = torch.where(better, problem.remainder(slope), remainder)
        rate = rate * torch.where(better, 1.01, 0.95).to(y.dtype)
        y = torch.where(trial.isfinite()[:, None], y, best)
    return Descent(problem.nodes(best), remainder, remainder <= slack * action)
