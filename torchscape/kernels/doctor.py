"""Checks a kernel target on a device against plain torch."""

import time
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import torch

from torchscape.expressions.graph import OPERATIONS, VARIABLES, apply, variable
from torchscape.kernels.algebra import inputs
from torchscape.kernels.equation_field import program_for
from torchscape.kernels.philox import normals
from torchscape.kernels.program import Kernel, Output, Program
from torchscape.kernels.scan import CARRY, NODES, WORK, Pass, ScanProgram
from torchscape.kernels.select import Target
from torchscape.kernels.torch_kernel import TorchKernel
from torchscape.kernels.torch_walk import noise_program
from torchscape.kernels.walk import Batch, Segment
from torchscape.model.model import Model

_POINTS, _DRAWS, _CHAINS, _REPEATS = 20_000, 4, 1024, 32
_ARGUMENTS = dict.fromkeys(("add", "sub", "mul", "div", "pow", "min", "max", "lt", "le", "eq"), 2) | {"where": 3}


class Check(NamedTuple):
    subject: str
    error: float  # the largest, relative to the size of the values
    allowed: float
    setup: float  # seconds to compile or to fetch from the cache
    seconds: float
    torch_seconds: float

    @property
    def holds(self) -> bool:
        return self.error <= self.allowed


def checks(target: Target, model: Model, device: torch.device) -> Iterator[Check]:
    """Whatever the target raises is passed on."""
    assert model.equations
    shares = torch.rand(_POINTS, model.size, generator=torch.Generator("cpu").manual_seed(0), device="cpu")
    x = (0.05 + 0.9 * shares).to(device, torch.float64)
    values = x.new_tensor(list(model.parameters.values()))
    # Triton writes a short graph out, and makes a table of a long one.
    programs = {"every operation": _every_operation(model, 1), "a long graph": _every_operation(model, model.size - 2)}
    programs |= {task: program_for(model.equations, task) for task in ("drift", "jacobian")}
    for subject, program in programs.items():
        began = time.perf_counter()
        ours, reference = (
            partial(_first, each, values, x) for each in (target.kernel(program), TorchKernel(program, device))
        )
        yield _compared(subject, ours, reference, 1e-10, began)

    began, (left, right) = time.perf_counter(), inputs(NODES, 2)
    passes = Pass("forward", {right: left + right}), Pass("backward", {left: left + right})
    scan = target.scan(ScanProgram({NODES: 1, WORK: 1, CARRY: 1}, (passes,), torch.float64))
    chains = x[:_CHAINS, :, None]

    def summed() -> torch.Tensor:
        return reduce(lambda sums, _: sums.cumsum(1).flip(1).cumsum(1).flip(1), range(_REPEATS), chains)

    sums = partial(_first, scan, values, chains, chains[:, 0], [_REPEATS])
    yield _compared("passes along chains", sums, summed, 1e-10, began)

    began, noise = time.perf_counter(), noise_program(_DRAWS)
    walk, batch = target.walk(noise), Batch.blank(noise, _DRAWS, 0, 0, _POINTS, device)

    def drawn() -> torch.Tensor:
        walk(batch, values, Segment(1, 2, 0, 1, 1))
        return batch.x[:, :_POINTS]

    walkers = torch.arange(_POINTS, device=device)
    # Normals are drawn in single precision.
    yield _compared("walkers' noise", drawn, lambda: normals(1, 2, walkers, 0, _DRAWS), 1e-3, began)


def _every_operation(model: Model, times: int) -> Program:
    roots = [
        apply(op, *(variable(first + i) for i in range(_ARGUMENTS.get(op, 1))))
        for first in range(times)
        for op in OPERATIONS
    ]
    return Program({VARIABLES: model.size}, (Output.vector(roots, len(roots)),))


def _first(kernel: Kernel, *given: object) -> torch.Tensor:
    return kernel(*given)[0]


def _compared(
    subject: str, ours: Callable[[], torch.Tensor], reference: Callable[[], torch.Tensor], allowed: float, began: float
) -> Check:
    found = ours().cpu()
    setup, expected = time.perf_counter() - began, reference().cpu()
    error = ((found - expected).abs() / (1 + expected.abs())).max().item()
    return Check(subject, error, allowed, setup, _seconds(ours), _seconds(reference))


def _seconds(work: Callable[[], torch.Tensor]) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        if work().is_cuda:
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return min(times)
