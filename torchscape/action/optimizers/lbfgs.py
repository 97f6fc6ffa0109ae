"""Preconditioned L-BFGS, with each path's own history, step length and stop. Its cost is linear in N.

The vectors stay on their device. The step is a combination of them, whose few weights are worked out on the CPU.
"""

import numpy as np
import torch
from torch import Tensor

from torchscape.action.functional import Descent, resolution
from torchscape.action.optimizers.precondition import Whitened
from torchscape.common import deadline
from torchscape.common.arguments import CPU
from torchscape.common.devices import moved

HISTORY = 8
_UPPER = np.tri(HISTORY, dtype=bool).T
_CAUTION = 2  # the remainder is overrated by about this much, where only the mesh is left to improve
_STINT = 24  # steps between looks at the error of the mesh
_FEWEST, _FIXED_COST = 48, 12_000  # steps; and the unknowns that cost as much as a step does without any
_NEAR_ENOUGH = 5  # times the slack: a path that stops here has not stalled, and its remainder counts as error


def bytes_per_element(size: int) -> int:
    return 8 * size * (16 * HISTORY + 150)


def _weights(products: np.ndarray, used: np.ndarray, scale: np.ndarray, newest: int) -> np.ndarray:
    """The quasi-Newton step as weights of the vectors, in the compact form of Byrd, Nocedal and Schnabel (1994).

    The vectors are a ring of m steps, a ring of m changes of the slope, and the slope. `products` (B, 2m + 1, m + 1)
    holds their inner products with each change that is no older, and with the slope.
    """
    m, order = HISTORY, (np.arange(HISTORY) + newest + 1) % HISTORY
    used, (mixed, gram) = used[:, order], (products[:, k + order[:, None], order] for k in (0, m))
    both = used[:, :, None] & used[:, None]
    mixed, gram = np.where(both & _UPPER, mixed, 0), np.where(both, gram, 0)
    on_steps, on_changes = (np.where(used, products[:, k + order, m], 0)[..., None] for k in (0, m))
    curvature = mixed.diagonal(0, 1, 2)[..., None]
    inverse = np.linalg.inv(mixed + ~used[..., None] * np.eye(m))
    first, scale = inverse @ on_steps, scale[:, None, None]
    second = inverse.swapaxes(1, 2) @ (curvature * first + scale * (gram @ first - on_changes))
    ring = order.argsort()
    return np.concatenate([-second[:, ring], scale * first[:, ring], -scale], 1)[..., 0]


@np.errstate(all="ignore")
def minimise(
    problem: Whitened, slack: Tensor, iterations: int, *, on_mesh: bool = False, thrifty: bool = False
) -> Descent:
    """Descend until each path is within its slack, or `on_mesh` within its `resolution`.

    A path whose step fails shortens it while the others go on. The last few paths bear the whole fixed cost of a
    step, so if `thrifty` they get fewer.
    """
    whole, m, y = problem, HISTORY, torch.zeros_like(problem.softness)
    count, best, vectors = len(y), y.clone(), y.new_zeros((len(y), 2 * m + 1, y.shape[1]))
    first, vectors[:, -1] = problem(y)
    given = torch.stack([first, problem.remainder(vectors[:, -1]), vectors[:, -1].square().sum(1), slack])
    products, used = np.zeros((count, 2 * m + 1, m + 1)), np.zeros((count, m), dtype=bool)
    action, cautious, products[:, -1, -1], share = given.cpu().numpy()
    rows, (remainder, allowed, scale, length) = np.arange(count), np.ones((4, count))
    enough = np.zeros(count)
    for iteration in range(iterations + 1):
        if on_mesh and iteration and not iteration % _STINT:
            enough = _CAUTION * resolution(problem.system, problem.nodes(y)).cpu().numpy()
        weights = _weights(products, used, scale, iteration - 1)
        promise = -np.where(weights != 0, weights * products[:, :, m], 0).sum(1)
        left = np.where(np.isfinite(action + promise), np.maximum(cautious, promise), np.inf)
        running = (left > np.maximum(share, enough) * action) & (left < np.inf) & (length > 1e-8)
        values = running.sum() * y.shape[1]
        most = max(_FEWEST, iterations * values / (values + _FIXED_COST)) if thrifty else iterations
        running &= iteration < min(most, iterations) and not deadline.expired()
        if running.sum() <= 0.8 * len(y):  # copying the history costs about an iteration
            places, going = moved((torch.from_numpy(rows), torch.from_numpy(np.flatnonzero(running))), y.device)
            best[places], remainder[rows], allowed[rows] = y, left, np.maximum(_NEAR_ENOUGH * share, enough) * action
            if not len(going):
                break
            problem, y, vectors = problem[going], y[going], vectors[going]
            state = products, used, action, cautious, share, enough, rows, scale, length, weights, promise, running
            products, used, action, cautious, share, enough, rows, scale, length, weights, promise, running = (
                array[running] for array in state
            )
        # The action is never negative, so a step that promises more than all of it is too long.
        length, k = np.fmin(length, 2 * action / np.abs(promise)), iteration % m
        weights = np.where(running[:, None], weights * length[:, None], 0)
        vectors[:, k] = step = (_sent(weights.astype(f"f{y.itemsize}"), y)[:, None] @ vectors)[:, 0]
        trial, slope = problem(y + step)
        vectors[:, m + k] = change = slope - vectors[:, -1]
        crossed = (torch.stack([change, slope], 1) @ vectors.mT).flatten(1)
        found = torch.cat([trial[:, None], problem.remainder(slope)[:, None], crossed], 1).to(CPU).numpy()
        (reached, hidden), (on_change, on_slope) = found[:, :2].T, np.split(found[:, 2:], 2, 1)
        on_slope[:, -1] += on_slope[:, m + k]  # the new slope is the old one and the change
        accepted = running & (reached < action - 1e-4 * length * np.abs(promise))
        taken = _sent(accepted[:, None], y)
        y.addcmul_(step, taken)
        torch.where(taken, slope, vectors[:, -1], out=vectors[:, -1])
        products[:, :, k], products[:, m + k, :m] = on_change, on_change[:, m:-1]
        products[accepted, :, m] = on_slope[accepted]
        action[accepted], cautious[accepted] = reached[accepted], hidden[accepted]
        used[:, k] = useful = accepted & (products[:, k, k] > 0) & np.isfinite(found).all(1)
        scale = np.where(useful, products[:, k, k] / products[:, m + k, k], scale)
        length = np.where(accepted, np.where(useful, 1, 2 * length), np.where(running, length / 4, length))
    settled = (remainder <= allowed) & np.isfinite(remainder)
    return Descent(whole.nodes(best), _sent(remainder, y), _sent(settled, y))


def _sent(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(array).to(like.device, non_blocking=True)
