"""Barriers that part of a model decides alone.

Variables that act on none of the rest, and come to rest by themselves at the gate, follow any path for free. So the
least action is that of the rest, whose path cannot be stalled by the followers' stiffness or vanishing noise.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchscape import deadline
from torchscape.action.boundaries import solve_pairs
from torchscape.action.corners import joined
from torchscape.action.outcome import Outcome
from torchscape.action.pairs import Pairs
from torchscape.action.results import Path, Solver
from torchscape.action.system import System
from torchscape.expressions.numbers import inputs_of
from torchscape.kernels.field import Field
from torchscape.kernels.select import field_for
from torchscape.model.variants import on_face

_MOST_VARIABLES = 500
_SETTLING = 20  # of the followers' slowest time
_ARRIVED = 1e-4  # of each range


def solve_upstream(system: System, pairs: Pairs, found: Outcome, solver: Solver, seed: int) -> None:
    """Replace, in place, each unconverged path between fixed points by one that is solved without its followers."""
    field = system.true_field
    if not field.model.equations or field.size > _MOST_VARIABLES:
        return
    for row in (~found.converged).nonzero()[:, 0].tolist():
        if pairs.source[row] or pairs.gate[row] or deadline.expired():
            continue
        start, end = pairs.start[row], pairs.end[row]
        follows, rate = _followers(field, end)
        if not follows.any():
            continue
        part = field_for(on_face(field.model, frozenset(follows.nonzero()[:, 0].tolist())), field.device)
        own = Outcome.blank(1, field.device)
        solve_pairs(
            System.of(part, device=system.device), Pairs.of(start * ~follows, end * ~follows), own, solver, seed
        )
        path = own.paths[0]
        if path and own.converged[0] and (whole := _followed(field, path, follows, start, end, _SETTLING / rate)):
            own.paths[0] = whole
            found.take(pairs.goal[row, None], own)


def _followers(field: Field, end: Tensor) -> tuple[Tensor, float]:
    """(N,): the variables that feed no loop that is unstable at `end`. Also the slowest rate at which they settle."""
    from scipy.sparse.csgraph import connected_components, shortest_path

    equations, reads = field.model.equations, np.zeros((field.size, field.size))
    assert equations
    for i, drift in enumerate(equations.drift):
        reads[
            i, list(inputs_of([drift, *(entry for place, entry in equations.diffusion.items() if place == (i, i))]))
        ] = 1
    jacobian, (count, loop) = (
        field.jacobian(end).nan_to_num(0).cpu().numpy(),
        connected_components(reads, connection="strong"),
    )
    growth = np.array([np.linalg.eigvals(jacobian[loop == k][:, loop == k]).real.max() for k in range(count)])[loop]
    unstable = growth >= 0
    follows = np.isinf(shortest_path(reads)[unstable]).all(0) & unstable.any()
    return torch.as_tensor(follows, device=field.device), -growth[follows].max(initial=-np.inf)


def _followed(field: Field, path: Path, follows: Tensor, start: Tensor, end: Tensor, wait: float) -> Path | None:
    """The path with its followers, which move as dH/dp says, and a wait at the gate; None if they settle elsewhere."""
    from scipy.integrate import solve_ivp
    from scipy.interpolate import make_interp_spline

    t = torch.cat([path.t.new_zeros(1), wait * torch.logspace(-4, 0, 64, dtype=end.dtype, device=end.device)])
    rest = end.repeat(len(t), 1)
    whole = joined([path, Path(t, rest, 0 * rest, 0 * t, 0 * t)])
    times, first = np.unique(whole.t.cpu().numpy(), return_index=True)
    given = make_interp_spline(times, torch.stack([whole.x, whole.momentum * ~follows], 1).cpu().numpy()[first], 1)

    def velocity(time: float, followers: np.ndarray) -> np.ndarray:
        x, p = end.new_tensor(given(time))
        x[follows] = end.new_tensor(followers)
        if field.model.equations and field.model.equations.jumps:
            rates, changes = field.jumps(x)
            push = (rates * (changes @ p).expm1()) @ changes
        else:
            push = 2 * field.dense_diffusion(x) @ p
        return (field.drift(x) + push)[follows].cpu().numpy()

    scale = field.scale[follows].cpu().numpy()
    run = solve_ivp(velocity, times[[0, -1]], start[follows].cpu(), "LSODA", times, rtol=1e-6, atol=1e-9 * scale)
    if not run.success or not (np.abs(run.y[:, -1] - end[follows].cpu().numpy()) <= _ARRIVED * scale).all():
        return None
    x = whole.x.clone()
    x[:-1, follows] = end.new_tensor(run.y.T[np.searchsorted(times, whole.t[:-1].cpu().numpy())])
    return replace(whole, x=x, momentum=whole.momentum * ~follows)
