"""The random numbers, and the three kinds of walker kernel."""

import itertools

import pytest
import torch
from scipy import stats
from triton_compile import cubin

import torchscape as ts
from torchscape.common.arguments import CPU
from torchscape.kernels.philox import normals, philox
from torchscape.kernels.select import TARGETS
from torchscape.kernels.torch_walk import compile_walk, noise_program
from torchscape.kernels.walk import Batch, Segment
from torchscape.sampling import tally
from torchscape.sampling.observables import observables_of
from torchscape.sampling.simulate import plan_simulation

SHORT = {"start": [-1, -0.5], "walkers": 150, "time": 0.2, "dt": 0.01, "seed": 2**40 + 3, "basins": True}
# The known-answer vectors of Random123 (Salmon et al. 2011) for Philox4x32-10: counter, key, result.
PHILOX = [
    ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
    ("ffffffff ffffffff ffffffff ffffffff", "ffffffff ffffffff", "408f276d 41c83b0e a20bc7c6 6d5451fd"),
    ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0", "d16cfe09 94fdcceb 5001e420 24126ea1"),
]


def generated_normals(walkers, draws, step=0, first=0):
    program = noise_program(draws)
    batch = Batch.blank(program, draws, 0, first, walkers, CPU)
    compile_walk(program, CPU)(batch, torch.zeros(0, dtype=torch.float64), Segment(2**40 + 3, 9, step, 1, 1))
    return batch.x[:, :walkers]


@pytest.mark.parametrize("vector", PHILOX)
def test_philox_gives_its_known_answers(vector):
    counter, key, expected = ([int(word, 16) for word in words.split()] for words in vector)
    assert [int(word) for word in philox(torch.tensor(counter), key[0] + (key[1] << 32))] == expected


@pytest.mark.parametrize(("draws", "step"), [(2, 0), (2, 7), (6, 2**33 + 1)])
def test_the_kernel_draws_the_normals_of_the_definition(draws, step):
    expected = normals(2**40 + 3, 9, torch.arange(5, 1005), step * draws, draws)
    torch.testing.assert_close(generated_normals(1000, draws, step, 5), expected, rtol=0, atol=1e-4)


def test_normals_are_normal_far_into_the_tails_and_independent():
    z = generated_normals(2**21, 8)
    for level in (1, 2, 3, 4, 4.5):
        for side in (z, -z):
            assert stats.binomtest(int((side > level).sum()), z.numel(), stats.norm.sf(level)).pvalue > 1e-3
    mixed = torch.cat([z[:4, 1:], z[:4, :-1], z[4:, 1:] ** 2])
    assert (mixed.corrcoef() - torch.eye(12)).abs().max() < 4 / 2**10.5


def test_threads_and_chunks_change_no_walker(monkeypatch):
    model, options = ts.load("multiplicative"), SHORT | {"walkers": 5000, "time": 2.0}
    whole, before = ts.simulate(model, 0.3, **options), torch.get_num_threads()
    monkeypatch.setitem(tally._CHUNK_BYTES, "cpu", 2**17 + 1000)
    torch.set_num_threads(3)
    try:
        split = ts.simulate(model, [0.1, 0.3], **options)
    finally:
        torch.set_num_threads(before)
    assert torch.equal(split.final[1], whole.final[0])
    assert torch.equal(split.histograms[0].counts[1], whole.histograms[0].counts[0])


@pytest.mark.parametrize("interpretation", ["a-type", "ito", "stratonovich"])
def test_a_callable_walks_the_same_paths_as_the_kernel(interpretation):
    model = ts.load("multiplicative")
    in_torch = ts.Model(model.drift, model.bounds, model.diffusion, curl=model.curl)
    fused, looped = (ts.simulate(m, 0.3, interpretation=interpretation, **SHORT).final for m in (model, in_torch))
    torch.testing.assert_close(fused, looped, rtol=0, atol=1e-4)


def short_plan(noise):
    if noise == "jumps":
        return plan_simulation(
            ts.load("schloegl", noise=noise), 0.5, SHORT | {"start": [1], "walkers": 40, "time": 0.05}
        )
    return plan_simulation(ts.load("multiplicative"), 0.3, SHORT | {"walkers": 40, "time": 0.1})


def test_jumps_in_torch_are_those_of_the_kernel(monkeypatch):
    expected = tally.run_walkers(short_plan("jumps")).final
    monkeypatch.setenv("TORCHSCAPE_KERNELS", "torch")
    assert torch.equal(tally.run_walkers(short_plan("jumps")).final, expected) and expected.std() > 0


def check_triton_interpreter():
    from torchscape.kernels.triton import source
    from torchscape.kernels.triton.walk import TritonWalk

    runs = [(plan, tally.run_walkers(plan)) for plan in map(short_plan, ("diffusion", "jumps"))]
    tally.compile_walk = lambda program, device: TritonWalk(program)
    for source.LONGEST_GRAPH, (plan, expected) in itertools.product((10**6, 30), runs):  # in registers, and in memory
        found = tally.run_walkers(plan)
        torch.testing.assert_close(found.final, expected.final, rtol=0, atol=1e-4)
        torch.testing.assert_close(found.sums, expected.sums, rtol=0, atol=1e-3)
        assert torch.equal(found.counts, expected.counts) and found.counts.any()


def test_the_triton_kernel_walks_the_same_paths_in_the_interpreter(in_interpreter):
    done = in_interpreter()
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize(("noise", "longest"), [("diffusion", 10**6), ("jumps", 10**6), ("diffusion", 60)])
def test_the_triton_kernel_compiles_for_a_gpu(noise, longest, monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr("torchscape.kernels.triton.source.LONGEST_GRAPH", longest)
    plan = short_plan(noise)
    walk = TARGETS["triton"].walk(plan.integrator.program(observables_of(plan), torch.float32))
    assert cubin(walk, "*fp32").startswith(b"\x7fELF")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_walks_the_same_paths():
    on_cpu, on_gpu = (
        ts.simulate(ts.load("multiplicative"), 0.3, device=name, **SHORT).final for name in ("cpu", "cuda")
    )
    torch.testing.assert_close(on_gpu.cpu(), on_cpu, rtol=0, atol=1e-3)


if __name__ == "__main__":
    check_triton_interpreter()
