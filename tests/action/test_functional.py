"""The discrete action: its order, its gradient, and the fused Newton step."""

import math
from dataclasses import replace

import pytest
import torch

import torchscape as ts
from torchscape.action.estimate import sampled_paths
from torchscape.action.functional import evaluate, gradient, sample
from torchscape.action.mesh import DEGREE, Mesh, node_positions
from torchscape.action.optimizers.fused import FusedLinearisation
from torchscape.action.optimizers.linearise import Linearisation
from torchscape.action.system import System
from torchscape.common.arguments import CPU
from torchscape.kernels.select import field_for


def system_of(name, **parameters):
    return System.of(field_for(ts.load(name, parameters), CPU))


def along(elements):
    return node_positions(torch.linspace(0, 1, elements + 1, dtype=torch.float64)[None])


def arc(elements):
    s = along(elements)
    return torch.stack([s - 1, 0.4 * torch.sin(math.pi * s) - 0.3], -1)


def test_the_action_converges_at_twice_the_degree():
    """On the exact climb x = -1 / sqrt(1 + exp(2 t)), the action is the rise of phi."""
    system = system_of("maier_stein", beta=1)

    def error(elements):
        x = -(1 + torch.exp(2 * (6 * along(elements) - 3))).rsqrt()
        phi = (x**2 - 1) ** 2 / 4
        return abs(sample(system, torch.stack([x, 0 * x], -1)).action - (phi[0, -1] - phi[0, 0])).item()

    assert math.log2(error(8) / error(16)) == pytest.approx(2 * DEGREE, abs=0.5)


def test_the_gradient_matches_finite_differences():
    system, x = system_of("multiplicative"), arc(4)
    direction = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
    above, below = (sample(system, x + step * direction).action for step in (1e-7, -1e-7))
    slope = (gradient(system, sample(system, x)) * direction).sum()
    assert slope.item() == pytest.approx(((above - below) / 2e-7).item(), rel=1e-6)


@pytest.mark.parametrize("name", ["multiplicative", "emt16", "lattice38"])
@pytest.mark.parametrize("held", [False, True])
def test_one_kernel_gives_the_action_and_gradient_of_the_tensor_code(name, held):
    system, random = system_of(name), torch.Generator().manual_seed(0)
    x = system.field.low + system.field.scale * torch.rand((3, 3 * DEGREE + 1, system.field.size), generator=random)
    if held:
        system = replace(system, durations=1 + torch.rand((3, 3), generator=random, dtype=x.dtype))
    at = sample(system, x)
    assert system.compiles
    expected = at.action, at.effort.sum(1), gradient(system, at)
    torch.testing.assert_close(tuple(evaluate(system, x, slope=True)), expected, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(evaluate(system, x, slope=False).action, at.action, rtol=1e-9, atol=0)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_lbfgs_finds_the_barrier_in_any_units(unit):
    """A double well that drives a chain. Only in ordinary units may the move be held in single precision."""

    def drift(x):
        return torch.cat([x[..., :1] - x[..., :1] ** 3 / unit**2, x[..., :-1] - x[..., 1:]], -1)

    model = ts.Model(drift, [(-2 * unit, 2 * unit)] * 3)
    found = ts.least_action(model, [-unit] * 3, [0] * 3, optimizer="lbfgs")
    assert found.status == ["converged"] and found.action.item() == pytest.approx(unit**2 / 4, rel=1e-4)


def test_the_fused_newton_step_is_the_tensor_one():
    system, x, damping = system_of("multiplicative"), arc(8), torch.tensor([1e3], dtype=torch.float64)
    fused, plain = (kind(system, x).step(damping, slice(None)) for kind in (FusedLinearisation, Linearisation))
    assert fused[0].abs().max() > 1e-3
    torch.testing.assert_close(fused, plain, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("name", ["multiplicative", "emt16", "lattice38"])
@pytest.mark.parametrize("at_once", [0, 512])
def test_the_compiled_newton_step_is_the_tensor_one(name, at_once, monkeypatch):
    monkeypatch.setattr("torchscape.action.optimizers.condensation._MOST_AT_ONCE", at_once)
    system, random = system_of(name), torch.Generator().manual_seed(0)
    ends = system.field.low + system.field.scale * torch.rand((2, 3, 1, system.field.size), generator=random)
    linear = Linearisation(system, ends[0].lerp(ends[1], torch.linspace(0, 1, 4 * DEGREE + 1).double()[:, None]))
    damping, rows = torch.tensor([1e4, 0, 0], dtype=torch.float64), torch.tensor([2, 0])
    compiled = linear.step(damping, rows)
    monkeypatch.setenv("TORCHSCAPE_KERNELS", "torch")
    plain = linear.step(damping, rows)
    torch.testing.assert_close(compiled[1], plain[1], equal_nan=True)
    assert compiled[1].isnan().tolist() == [True, False]  # far from a minimum, only the damped Hessian is positive
    torch.testing.assert_close(compiled[0][1], plain[0][1], rtol=1e-7, atol=1e-10)


def test_a_newton_step_leaves_out_genes_that_stay_off_and_is_the_same(monkeypatch, tmp_path):
    """The g's act as fourth powers, so at zero they do nothing. `pulled` is at rest too, but acts linearly."""
    off = [f"g{k}" for k in range(8)]
    rates = {"x": f"x - x^3 + 0.3 * pulled + {' + '.join(f'{g}^4' for g in off)}", **{g: f"-{g}" for g in off}}
    lines = [f'{name} = "{rate}"' for name, rate in (rates | {"pulled": "-pulled"}).items()]
    ranges = [f"{name} = [-2, 2]" for name in (*rates, "pulled")]
    (tmp_path / "off.toml").write_text("\n".join(["[variables]", *ranges, "[drift]", *lines]))
    system, damping = system_of(tmp_path / "off.toml"), torch.tensor([1.0], dtype=torch.float64)
    x = torch.nn.functional.pad(along(8)[..., None] - 1, (0, 9))
    x[..., 0] += 0.05 * torch.sin(math.pi * along(8))
    sifted = Linearisation(system, x)
    monkeypatch.setattr("torchscape.action.optimizers.linearise._FEWEST_TO_SIFT", 99)
    whole = Linearisation(system, x).step(damping, slice(None))
    assert sifted.gradient.shape[2] == 2 and whole[0][..., -1].abs().max() > 1e-3
    torch.testing.assert_close(sifted.step(damping, slice(None)), whole)


def test_the_momentum_at_an_end_holds_where_the_last_element_has_collapsed():
    """The climb of x' = -x is exp(t), and its momentum is x. The nudge stands for what an optimiser leaves."""
    system = System.of(field_for(ts.Model(lambda x: -x, [(-3, 3)]), CPU))
    h = torch.tensor([[0.25] * 16 + [1e-10]], dtype=torch.float64)
    t = node_positions(torch.nn.functional.pad(h.cumsum(1), (1, 0)))
    x = (t - t[:, -1:]).exp()[..., None]
    x[0, -2] += 1e-10
    (path,) = sampled_paths(system, Mesh(x, h))
    torch.testing.assert_close(path.momentum[[0, -1]], x[0, [0, -1]], rtol=1e-5, atol=0)
