"""The flow under a push p(t), x' = dH/dp, with the action that it costs, and its adjoint.

The method is the explicit midpoint rule, with one push for each step. Equations run as scans, and code that was not
traced runs through torchdiffeq. These are few long chains, so they stay on the CPU.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchscape.common.arguments import CPU
from torchscape.driven.drive import Drive, middles
from torchscape.expressions.calculus import gradient
from torchscape.expressions.evaluate import Evaluator
from torchscape.expressions.graph import (
    PARAMETERS,
    VARIABLES,
    ZERO,
    Expr,
    apply,
    parameter,
    slot,
    substitute,
    total,
    variable,
)
from torchscape.kernels.scan import CARRY, NODES, WORK, Pass, Scan, ScanProgram
from torchscape.kernels.select import TARGETS, backend
from torchscape.model.equations import Equations
from torchscape.model.hamiltonian import MOMENTA, hamiltonian

_Resets = tuple[tuple[Expr, ...], ...]


class Slopes(NamedTuple):
    """The derivatives of one number for each chain, step by step."""

    push: Tensor  # (B, K, N)
    costate: Tensor  # (B, K, N) by a displacement within the step
    signals: Tensor  # (B, K, C)


class Flow:
    """`mesh` has K + 1 times, and goes on beyond the end of the drive."""

    def __init__(self, drive: Drive, mesh: np.ndarray) -> None:
        self.drive, self.mesh, model = drive, mesh, drive.model
        resets = tuple(dict.fromkeys(drive.resets.values()))
        flags = [np.isin(mesh[:-1], [t for t, each in drive.resets.items() if each == reset]) for reset in resets]
        given = np.column_stack([np.diff(mesh), drive.values(middles(mesh)), *flags])
        self._given = torch.from_numpy(np.pad(given, ((0, 1), (0, 0))))
        self._parameters = self._given.new_tensor(list(model.parameters.values()))
        self._shape: Any = model.equations, tuple(drive.columns), resets, model.nonnegative
        self.compiled = model.equations is not None and backend(CPU) != "torch"

    @torch.no_grad()
    def run(self, start: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
        """From points (B, N) under pushes (B, K, N): the paths (B, K + 1, N), and the action of each step (B, K)."""
        if not self.compiled:
            return self._in_torch(start, push, torch.zeros_like(push), self._given.expand(len(push), -1, -1))
        size = start.shape[1]
        nodes = self._nodes(push, 1)
        nodes[:, 0, :size] = start
        nodes = _scan(*self._shape, False)(self._parameters, nodes, nodes[:, 0, :1], [1])[0]
        return nodes[..., :size], nodes[:, :-1, -1]

    def pull_back(self, x: Tensor, push: Tensor, seed: Tensor, weight: Tensor) -> Slopes:
        """Of the sum of `seed` (B, K + 1, N) times the paths x, and `weight` (B,) times their actions."""
        size, count = x.shape[2], len(self.drive.signals)
        if self.compiled:
            nodes = self._nodes(push, 2 * size)
            nodes[..., :size], nodes[..., -size:] = x, seed
            nodes = _scan(*self._shape, True)(self._parameters, nodes, weight[:, None], [1])[0]
            by_push, by_given, by_shift = nodes[:, :-1, size:-size].split([size, self._given.shape[1], size], 2)
        else:
            with torch.enable_grad():
                given = self._given.expand(len(x), -1, -1)
                inputs = [each.clone().requires_grad_() for each in (push, torch.zeros_like(push), given)]
                path, cost = self._in_torch(x[:, 0], *inputs)
                outcome = (path * seed).sum() + cost.sum(1) @ weight
                by_push, by_shift, by_given = torch.autograd.grad(outcome, inputs, materialize_grads=True)
        by_signals = by_given[:, : push.shape[1], 1 : 1 + count]
        return Slopes(*(each.nan_to_num(0, 0, 0) for each in (by_push, by_shift / self._given[:-1, :1], by_signals)))

    def _nodes(self, push: Tensor, more: int) -> Tensor:
        """Each holds x, p, the step with its signals and flags of events, and `more` numbers."""
        (count, steps, size), given = push.shape, self._given.shape[1]
        nodes = push.new_zeros((count, steps + 1, 2 * size + given + more))
        nodes[:, :-1, size : 2 * size], nodes[..., 2 * size : 2 * size + given] = push, self._given
        return nodes

    def _in_torch(self, start: Tensor, push: Tensor, shift: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        pushes, shifts, size = push.unbind(1), shift.unbind(1), start.shape[1]
        states = [torch.cat([start, start.new_zeros((len(start), 1))], 1)]
        if self.drive.model.equations:
            evaluate = Evaluator(_step(*self._shape))
            for row in zip(pushes, given.unbind(1), shifts, strict=False):
                node = torch.cat([states[-1][:, :size], *row], 1)
                states.append(evaluate({VARIABLES: node, NODES: node, PARAMETERS: self._parameters}))
            path = torch.stack(states, 1)
            return path[..., :size], path[:, 1:, size]
        from torchdiffeq import odeint  # late, since most models never need it

        def velocity(t: Tensor, state: Tensor) -> Tensor:
            k = min(int(np.searchsorted(self.mesh, float(t), "right")), len(pushes)) - 1
            model, x, p = self._frozen[k], state[:, :size], pushes[k]
            x = x.clamp_min(0) if model.nonnegative else x
            moved = (
                model.diffusion_diagonal(x) * p if model.diagonal_noise else (model.diffusion(x) @ p[..., None])[..., 0]
            )
            return torch.cat([model.drift(x) + 2 * moved + shifts[k], (p * moved).sum(1, keepdim=True)], 1)

        path = odeint(velocity, states[0], torch.from_numpy(self.mesh), method="midpoint").transpose(0, 1)
        return path[..., :size], path[..., size].diff(dim=1)

    @functools.cached_property
    def _frozen(self) -> list:
        return [self.drive.at(time) for time in middles(self.mesh)]


def _slots(first: int, count: int) -> list[Expr]:
    return [slot(NODES, first + i) for i in range(count)]


def _step(equations: Equations, columns: tuple[int, ...], resets: _Resets, nonnegative: bool) -> list[Expr]:
    """The next x and the action, from a node whose further numbers are added to the velocity."""
    size = len(equations.drift)
    x, p, (dt, *given) = _slots(0, size), _slots(size, size), _slots(2 * size, 1 + len(columns) + len(resets))
    shift, variables = _slots(2 * size + 1 + len(given), size), [variable(i) for i in range(size)]
    noise = hamiltonian(Equations((ZERO,) * size, equations.diffusion, jumps=equations.jumps))
    pushed = gradient(noise, MOMENTA)
    cost = total(slot(MOMENTA, i) * speed for i, speed in pushed.items()) - noise
    rates = [rate + pushed.get(i, ZERO) + shift[i] for i, rate in enumerate(equations.drift)]
    known = {slot(MOMENTA, i): p[i] for i in range(size)} | dict(zip(map(parameter, columns), given, strict=False))

    def at(place: Sequence[Expr], roots: Sequence[Expr]) -> list[Expr]:
        return substitute(roots, known | dict(zip(variables, place, strict=True)))

    def advanced(speeds: Sequence[Expr], time: Expr) -> list[Expr]:
        moved = [old + time * speed for old, speed in zip(x, speeds, strict=True)]
        return [apply("max", value, 0) for value in moved] if nonnegative else moved

    for flag, reset in zip(given[len(columns) :], resets, strict=True):
        x = [apply("where", flag, new, old) for old, new in zip(x, at(x, reset), strict=True)]
    *speeds, spent = at(advanced(at(x, rates), dt / 2), [*rates, cost])
    return [*advanced(speeds, dt), dt * spent]


@functools.lru_cache(maxsize=8)
def _scan(equations: Equations, columns: tuple[int, ...], resets: _Resets, nonnegative: bool, adjoint: bool) -> Scan:
    """Forwards it fills in x and the actions. Backwards it adds up the adjoint, and puts slopes in place of inputs."""
    size = len(equations.drift)
    inputs = 2 * size + 1 + len(columns) + len(resets)
    step, shift = _step(equations, columns, resets, nonnegative), _slots(inputs, size)
    still, width = dict.fromkeys(shift, ZERO), inputs + (2 * size if adjoint else 1)
    if adjoint:
        weights = [*_slots(2 * width - size, size), slot(CARRY, 0)]
        slopes = gradient(total(a * b for a, b in zip(weights, step, strict=True)), NODES)
        updates = {own: own + slopes.get(i, ZERO) for i, own in enumerate(_slots(width - size, size))}
        wanted = [
            *range(size, 2 * size),
            *range(2 * size + 1, 2 * size + 1 + len(columns)),
            *range(inputs, inputs + size),
        ]
        updates |= {slot(NODES, k): slopes.get(k, ZERO) for k in wanted}
    else:
        updates = dict(zip([*_slots(width, size), slot(NODES, inputs)], step, strict=True))
    updates = dict(zip(updates, substitute(list(updates.values()), still), strict=True))
    stage = (Pass("backward" if adjoint else "forward", updates),)
    return TARGETS[backend(CPU)].scan(ScanProgram({NODES: width, WORK: 0, CARRY: 1}, (stage,), torch.float64))
