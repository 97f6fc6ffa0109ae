"""The solver's own kernels, printed for Triton, are those that LLVM runs."""

import re
from unittest import mock

import pytest
import torch
from triton_compile import compiled

import torchscape as ts
from torchscape.action.functional import evaluate
from torchscape.action.graphs import action_program
from torchscape.action.optimizers import fused
from torchscape.action.routes.compiled import descent_program
from torchscape.action.routes.relax import relax
from torchscape.action.system import System
from torchscape.common.arguments import CPU
from torchscape.kernels import select


def descents():
    model = ts.load("toggle")
    system = System.of(select.joined([select.field_for(model.with_parameters({"a": a}), CPU) for a in (5, 5.5)]))
    s = torch.linspace(0, 1, 9, dtype=torch.float64)
    x = torch.stack([torch.stack([4.8 - 3 * s, 0.2 + s + bow * s * (1 - s)], 1) for bow in (0, 1)])
    relaxed = relax(system, x[:, ::2], 2, visible=x.new_tensor([[1.0, 0.5]]))
    step, promise = fused.FusedLinearisation(system, x).step(x.new_tensor([1.0, 10.0]), slice(None))
    return relaxed.x, relaxed.action, step, promise, *evaluate(system, x, slope=True)


def check_triton_interpreter():
    from torchscape.kernels.triton import source

    expected, source.LONGEST_GRAPH = descents(), 100
    fused._chain_kernels.cache_clear()
    with mock.patch.object(select, "_working_target", return_value="triton"):
        torch.testing.assert_close(descents(), expected, rtol=1e-9, atol=1e-12)


def test_the_descents_match_in_the_interpreter(in_interpreter):
    done = in_interpreter()
    assert done.returncode == 0, done.stderr[-3000:]


def test_the_descent_of_routes_compiles_for_a_gpu(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr("torchscape.kernels.triton.source.LONGEST_GRAPH", 100)
    program = descent_program(ts.load("toggle").equations, 0, 0, torch.float32, fading=True)
    scan = select.TARGETS["triton"].scan(program)
    forms = compiled(scan, "*fp32")
    assert forms["cubin"].startswith(b"\x7fELF")
    # Terms pass values through memory with no barrier, so a row must never change its thread.
    assert set(re.findall(r"sizePerThread = \[(.*?)\]", forms["ttgir"])) == {"1"}


def test_the_action_compiles_for_a_gpu():
    pytest.importorskip("triton")
    scan = select.TARGETS["triton"].scan(action_program(ts.load("toggle").equations))
    assert compiled(scan, "*fp64")["cubin"].startswith(b"\x7fELF")


if __name__ == "__main__":
    check_triton_interpreter()
