"""Generated kernels against plain torch, and symbolic derivatives against autograd."""

import functools
import os
from unittest import mock

import pytest
import torch
from triton_compile import cubin

from torchscape.common.arguments import CPU
from torchscape.expressions.graph import ONE, OPERATIONS, apply, const, parameter, variable
from torchscape.kernels import cache, select
from torchscape.kernels.algebra import inputs
from torchscape.kernels.autograd_field import AutogradField
from torchscape.kernels.llvm.kernel import CpuKernel
from torchscape.kernels.program import Output, Program, Sets
from torchscape.kernels.scan import CARRY, NODES, WORK, ScanProgram, pass_of
from torchscape.kernels.select import field_for
from torchscape.kernels.torch_kernel import TorchKernel
from torchscape.model.equations import Equations
from torchscape.model.model import Model

X, Y, Z = (variable(i) for i in range(3))
BINARY = ("add", "sub", "mul", "div", "pow", "min", "max", "lt", "le", "eq")
UNARY = [op for op in OPERATIONS if op not in (*BINARY, "where")]


def every_operation():
    roots = [apply(op, X) for op in UNARY] + [apply(op, X, Y) for op in BINARY]
    roots += [apply("where", apply("lt", X, Y), Z, X), apply("max", X, 0), apply("min", 0, X), const(2.5), Z]
    roots += [X**power for power in (2, 7, -3, 0.5, -1.5, 0.3, parameter(0), parameter(1), parameter(0) - 3)]
    return Program({"x": 3}, (Output.vector(roots, len(roots) + 1),))


def awkward_points():
    x = 2 * torch.randn(61, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x[:7, 0] = torch.tensor([0, 1, -1, 1e-9, 40, -40, torch.nan])
    x[7:10, 1] = torch.tensor([0, 2, 3])
    return x


def smooth_model():
    mix = sum(apply(op, (X + Y * Z) / 7 + 0.1) for op in UNARY)
    drift = (mix * parameter(0), apply("max", X, 0.2) ** parameter(1) / (1 + Y**2), Z**Y - apply("min", X, Y))
    noise = {(0, 0): 2 + X * X, (1, 1): const(3), (2, 2): 2 + apply("sin", Y * Z), (0, 2): X * Y / 5}
    model = Model(Equations(drift, noise), [(0, 1)] * 3)
    return model.replaced(parameters={"a": 1.5, "n": 2.5})


def assert_same_field(field, reference, device=CPU):
    x, p = torch.rand(2, 5, 7, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1)).to(device) + 0.05
    for task, given in {"drift": [x], "jacobian": [x], "diffusion": [x], "force": [x, p], "curvature": [x, p]}.items():
        torch.testing.assert_close(
            getattr(field, task)(*given), getattr(reference, task)(*given), rtol=1e-11, atol=1e-12, msg=task
        )


def assert_matches_torch(kernel):
    theta = torch.tensor([3, 2.5], dtype=torch.float64)
    expected = TorchKernel(every_operation(), CPU)(theta, awkward_points())
    torch.testing.assert_close(kernel(theta, awkward_points()), expected, rtol=1e-12, atol=1e-15, equal_nan=True)
    sets, x = theta.new_tensor([[3, 2.5], [1, 4], [0.5, 0]]), awkward_points()
    owner = torch.tensor([0] * 11 + [2] + [1] * 30 + [0, 2] * 9 + [1])
    each = torch.stack([TorchKernel(every_operation(), CPU)(values, x)[0] for values in sets])
    found = kernel(Sets(sets, owner), x)[0]
    torch.testing.assert_close(found, each[owner, torch.arange(len(x))], rtol=1e-12, atol=1e-15, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_scan_takes_any_exponent_as_an_argument(dtype):
    (left, _), (power, slope) = inputs(NODES, 2, 1)[:, 0], inputs(CARRY, 2)
    only = pass_of("last", (power, left ** parameter(0)), (slope, left ** (parameter(0) - 1)))
    scan = select.TARGETS["llvm"].scan(ScanProgram({NODES: 1, WORK: 0, CARRY: 2}, ((only,),), dtype))
    exponents = torch.tensor([0, 1, 2, 5, 7, 8, 9, 70, 0.5, 2.5, -1, -2], dtype=torch.float64)
    bases = torch.tensor([0, 0.3, 1, 1.7, -0.6, -1.2], dtype=torch.float64)
    owner, x = torch.arange(len(exponents)).repeat_interleave(len(bases)), bases.repeat(len(exponents))
    found = scan(Sets(exponents[:, None], owner), x[:, None, None].expand(-1, 2, 1), x[:, None][:, :0], [1])[1]
    expected = x[:, None] ** (exponents[owner, None] - torch.arange(2))
    torch.testing.assert_close(found, expected.to(dtype), rtol=200 * torch.finfo(dtype).eps, atol=1e-30, equal_nan=True)


def test_cpu_kernel_matches_torch_on_every_operation():
    assert_matches_torch(CpuKernel(every_operation()))


@pytest.mark.parametrize("kernels", ["generated", "torch"])
def test_symbolic_derivatives_match_autograd(kernels, monkeypatch):
    monkeypatch.setenv("TORCHSCAPE_KERNELS", kernels)
    model = smooth_model()
    assert_same_field(field_for(model, CPU), AutogradField(model, CPU))


def test_threads_and_long_graphs_change_nothing():
    chain = X
    for step in range(900):
        chain = chain * 0.99 + Y / (step + 1)
    program = Program({"x": 3}, (Output.vector([chain], 1),))
    x = torch.rand(5003, 3, dtype=torch.float64)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        threaded = CpuKernel(program)(x.new_zeros(0), x)
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(threaded, TorchKernel(program, CPU)(x.new_zeros(0), x), rtol=1e-13, atol=0)


def test_hill_function_has_finite_derivatives_at_and_below_zero():
    power = apply("max", X, 0) ** parameter(0)
    model = Model(Equations((power / (1 + power),), {(0, 0): ONE}), [(0, 1)])
    x = torch.tensor([[-1.0], [0.0]], dtype=torch.float64)
    for n, slope, bend in ((1, 1, -2), (2, 0, 2), (3, 0, 0)):
        model = model.replaced(parameters={"n": n})
        first, second = field_for(model, CPU).curvature(x, torch.ones_like(x))
        assert first.flatten().tolist() == [0, slope]
        assert second.flatten().tolist() == [0, bend]


def test_cache_builds_once_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSCAPE_CACHE", str(tmp_path))
    assert cache.cached("key", lambda: b"first") == b"first"
    assert cache.cached("key", lambda: b"second") == b"first"
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cache.cached("key", lambda: b"third") == b"third"


def test_cache_falls_back_when_its_folder_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHSCAPE_CACHE", str(tmp_path / "file" / "cache"))
    assert os.access(cache.cache_folder(), os.W_OK)


def check_triton_interpreter():
    from torchscape.kernels.equation_field import EquationField
    from torchscape.kernels.triton import source
    from torchscape.kernels.triton.kernel import TritonKernel

    with mock.patch.object(source, "terms_of", wraps=source.terms_of) as tabulated:
        select._try_out(select.TARGETS["triton"], CPU)
    assert tabulated.called
    for source.LONGEST_GRAPH in (10**6, 7):  # written out, and as a table of terms
        assert_matches_torch(TritonKernel(every_operation()))
    source.LONGEST_GRAPH = 40
    model = smooth_model()
    assert_same_field(EquationField(model, CPU, TritonKernel, {}), AutogradField(model, CPU))


def test_triton_kernels_match_torch_in_the_interpreter(in_interpreter):
    done = in_interpreter()
    assert done.returncode == 0, done.stderr[-3000:]


def test_triton_kernel_compiles_for_a_gpu():
    pytest.importorskip("triton")
    assert cubin(select.TARGETS["triton"].kernel(every_operation())).startswith(b"\x7fELF")


def test_a_target_that_cannot_launch_gives_way_to_torch_with_one_note(monkeypatch):
    def broken(self, program):
        raise RuntimeError("Failed to find C compiler.\nmore")

    monkeypatch.setattr(select.Target, "kernel", broken)
    monkeypatch.setattr(select, "_working_target", functools.cache(select._working_target.__wrapped__))
    model = smooth_model()
    with pytest.warns(RuntimeWarning, match=r"C compiler\.\), so slower torch kernels") as notes:
        assert_same_field(field_for(model, CPU), AutogradField(model, CPU))
    assert len(notes) == 1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_kernels_on_a_gpu():
    gpu, model = torch.device("cuda", 0), smooth_model()
    assert_same_field(field_for(model, gpu), AutogradField(model, gpu), gpu)


if __name__ == "__main__":
    check_triton_interpreter()
