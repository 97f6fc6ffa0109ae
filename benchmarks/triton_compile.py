"""How Triton's compile time grows with the model. It builds cubins, so it needs no GPU."""

import importlib.util
import os
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from harness import Figure

import torchscape as ts
from torchscape.action.optimizers.element_programs import system_program
from torchscape.action.routes.compiled import descent_program
from torchscape.kernels.equation_field import program_for
from torchscape.kernels.select import TARGETS
from torchscape.sampling.observables import observables_of
from torchscape.sampling.simulate import plan_simulation


def compiled(kernel: Any, values: str = "*fp64") -> Any:
    """Each form by its name, for compute capability 8.0. `values` is the type of the arrays of points."""
    import triton
    from triton.backends.compiler import GPUTarget

    function, own = kernel.source.function, {"seed": "i64"}
    own |= {"parameters": "*fp64", "sums": "*fp64", "owner": "*i64", "terms": "*i64", "table": "*i64"}
    signature = {
        name: own.get(name, "i32" if name in function.do_not_specialize else values) for name in function.arg_names
    }
    return triton.compile(triton.compiler.ASTSource(function, signature), target=GPUTarget("cuda", 80, 32)).asm


def cubin(kernel: Any, values: str = "*fp64") -> bytes:
    return compiled(kernel, values)["cubin"]


def _seconds(kernel: Any, values: str = "*fp64") -> float:
    began = sum(os.times()[:4])  # of the processor, with that of the assembler
    cubin(kernel, values)
    return sum(os.times()[:4]) - began


def _network_seconds(genes: int, scratch: str) -> dict[str, float]:
    """For a random network with three regulators for each gene."""
    draw, file = random.Random(0), Path(scratch, f"{genes}.topo")
    edges = (f"g{j} g{i} {draw.choice('12')}" for i in range(genes) for j in draw.sample(range(genes), 3))
    file.write_text("\n".join(edges))
    model, target = ts.load(file), TARGETS["triton"]
    plan = plan_simulation(model, 0.01, {"interpretation": "ito", "start": model.bounds.mean(1), "time": 1, "dt": 0.01})
    return {
        "the Jacobian": _seconds(target.kernel(program_for(model.equations, "jacobian"))),
        "walkers": _seconds(target.walk(plan.integrator.program(observables_of(plan), torch.float32)), "*fp32"),
        "the descent of routes": _seconds(target.scan(descent_program(model.equations, 0, 0, torch.float32)), "*fp32"),
    }


def measure() -> Iterator[Figure]:
    if not importlib.util.find_spec("triton"):
        return
    with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(os.environ, TRITON_CACHE_DIR=scratch):
        _, small, large, largest = (_network_seconds(genes, scratch) for genes in (3, 25, 100, 400))
        for name in small:
            for sizes, more, fewer in (("100 genes over 25", large, small), ("400 over 100", largest, large)):
                detail = f"{more[name]:.1f} s against {fewer[name]:.1f} s"
                yield Figure(f"Compiling {name}, {sizes}", more[name] / fewer[name], "times", None, 6, detail)
        newton = TARGETS["triton"].scan(system_program(ts.load("toggle").equations))
        yield Figure("Compiling the Newton step of toggle", _seconds(newton), "s")
