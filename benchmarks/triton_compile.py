"""How Triton's compile time grows with the model. It builds cubins, so it needs no GPU."""

import importlib.util
import os
import random
import tempfile
import time
from pathlib import Path
from unittest import mock

from harness import Figure

import torchscape as ts
from torchscape.kernels.equation_field import program_for


def compile_seconds(genes: int, scratch: str) -> float:
    """For the Jacobian of a random network with three regulators for each gene."""
    import triton
    from triton.backends.compiler import GPUTarget

    from torchscape.kernels.triton.kernel import TritonKernel

    draw, file = random.Random(0), Path(scratch, f"{genes}.topo")
    edges = (f"g{j} g{i} {draw.choice('12')}" for i in range(genes) for j in draw.sample(range(genes), 3))
    file.write_text("\n".join(edges))
    function = TritonKernel(program_for(ts.load(file).equations, "jacobian")).function
    signature = dict.fromkeys(function.arg_names, "*fp64") | {"count": "i32"}
    began = time.perf_counter()
    triton.compile(triton.compiler.ASTSource(function, signature, {}), target=GPUTarget("cuda", 80, 32))
    return time.perf_counter() - began


def measure() -> list[Figure]:
    if not importlib.util.find_spec("triton"):
        return []
    with tempfile.TemporaryDirectory() as scratch, mock.patch.dict(os.environ, TRITON_CACHE_DIR=scratch):
        _, small, large = (compile_seconds(genes, scratch) for genes in (3, 25, 100))
    detail = f"{large:.1f} s against {small:.1f} s"
    return [Figure("Triton's compile time for 100 genes over that for 25", large / small, "times", None, 6, detail)]
