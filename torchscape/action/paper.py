"""The scheme of Tang et al. (2017), for reproducing published numbers: a pre-point sum over a fixed time."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from torchscape.action.lagrangian import dot
from torchscape.action.optimizers import lbfgs
from torchscape.action.optimizers.precondition import Whitened
from torchscape.action.outcome import Outcome
from torchscape.action.results import Path, Solver
from torchscape.action.system import System, heavy
from torchscape.common.memory import check_fits, chunk_bytes
from torchscape.errors import InputError

_ITERATIONS = 5000
_SLACK = 1e-7


def _terms(system: System, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """The action and the momentum of each step."""
    before = x[None, :, :-1]
    residual = x.diff(dim=1) / step - system.drift(before)
    momentum = system.metric(before).times(residual) / 2
    return dot(residual, momentum)[0] * (step / 2), momentum[0]


def _evaluate(system: System, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
    cost, momentum = _terms(system, x, step)
    slope = torch.zeros_like(x)
    slope[:, 1:] = momentum
    slope[:, :-1] -= momentum + step * system.force(x[None, :, :-1], momentum[None])[0]
    return cost.sum(1), slope


@heavy
def _solve(system: System, start: Tensor, end: Tensor, solver: Solver) -> list[Path]:
    t = torch.linspace(0, solver.duration, solver.steps + 1, dtype=start.dtype, device=start.device)
    step = solver.duration / solver.steps
    line = torch.lerp(start[:, None], end[:, None], (t / solver.duration)[:, None])
    difference = torch.eye(len(t), dtype=t.dtype, device=t.device).diff(dim=0)
    stiffness = (difference.T @ difference / step).expand(len(line), -1, -1)
    weight = torch.full_like(t, step)
    problem = Whitened.of(
        functools.partial(_evaluate, step=step), system, line, stiffness, weight.expand(len(line), -1)
    )
    x = lbfgs.minimise(problem, t.new_full((len(line),), _SLACK), _ITERATIONS).x
    cost, momentum = _terms(system, x, step)
    weight[-1] = 0
    spent = torch.nn.functional.pad(cost.cumsum(1), (1, 0))
    momentum = torch.cat([momentum, momentum[:, -1:]], 1)
    return [Path(t, *columns, weight) for columns in zip(x, momentum, spent, strict=True)]


def check_steps(solver: Solver, size: int) -> None:
    """Refuse now a number of steps that would fail after the other work."""
    if solver.scheme == "paper":
        work = f"The paper's scheme with {solver.steps:,} steps"
        check_fits(_bytes_per_path(solver, size), work, "Use fewer --steps, or --scheme adaptive.")


def _bytes_per_path(solver: Solver, size: int) -> int:
    return solver.steps * (lbfgs.bytes_per_element(size) + 64 * solver.steps)


def by_paper_scheme(system: System, start: Tensor, end: Tensor, solver: Solver, accurate: Outcome) -> Outcome:
    """The paper's numbers. The scheme cannot see its own error, so that is measured against `accurate`."""
    if system.has_jumps or system.singular:
        raise InputError("The paper's scheme needs Gaussian noise in every variable. Use --scheme adaptive.")
    each = _bytes_per_path(solver, start.shape[1])
    chunks = torch.arange(len(start), device=start.device).split(max(1, chunk_bytes(system.device) // each))
    paths = [path for rows in chunks for path in _solve(system[rows], start[rows], end[rows], solver)]
    value = torch.stack([path.action[-1] for path in paths])
    error = ((value - accurate.value).abs() + accurate.error).nan_to_num(torch.inf, torch.inf)
    converged = error <= solver.tolerance * accurate.value
    reasons = [
        ""
        if agrees
        else f"The paper's scheme gives {got:.6g} where the adaptive one gives {right:.6g}. "
        "Use it only to reproduce published numbers, or raise --steps and --duration."
        for agrees, got, right in zip(converged.tolist(), value.tolist(), accurate.value.tolist(), strict=True)
    ]
    return replace(accurate, value=value, error=error, converged=converged, reasons=reasons, paths=list(paths))
