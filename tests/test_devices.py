"""Where work runs and where its results are: on a GPU where there is one, and otherwise on a pretended one."""

import contextlib
import io
from unittest import mock

import pytest
import torch
from pretend_gpu import CPU, GPU, LIBRARY, counts, pretend_gpu

import torchscape as ts
from torchscape.action.cost import exact_device, search_device
from torchscape.action.mesh import Mesh
from torchscape.common import cards, deadline, devices
from torchscape.sampling.simulate import plan_simulation
from torchscape.sampling.tally import run_walkers

WALK = {"walkers": 100, "time": 0.2, "dt": 0.01, "burn_in": 0, "interpretation": "ito"}


def gpu():
    if not torch.cuda.is_available() and not LIBRARY.exists():
        pytest.skip("needs a GPU, or Linux to pretend one")
    return contextlib.nullcontext() if torch.cuda.is_available() else pretend_gpu()


@pytest.fixture
def reported_gpu(monkeypatch):
    """A GPU that can be chosen. Without a real one, any use of it fails."""
    for name, answer in (("is_available", True), ("device_count", 1), ("current_device", 0)):
        monkeypatch.setattr(torch.cuda, name, lambda answer=answer: answer)


def results(model, device):
    land = ts.landscape(model, device=device)
    start, x = land.states[0].x.tolist(), (land.states[0].x + 0.1).tolist()
    found = [land.barriers[0].path.action[-1], land.potential([x]), land.rates(0.3, "ito"), land.occupancy(0.3)]
    found += [land.sensitivities().barriers, ts.least_action(model, start, x, device=device).action]
    return [*found, ts.simulate(land, 0.3, **WALK).final]


def test_auto_keeps_small_work_on_the_cpu(reported_gpu, tmp_path):
    model = ts.load("toggle")
    assert {result.device for result in results(model, "auto")} == {CPU}
    folder = ts.landscape(model).save(tmp_path / "out")
    assert [(land.device, land.placement) for land in (ts.open(folder), ts.open(folder, device="cpu"))] == [
        (CPU, "auto"),
        (CPU, CPU),
    ]


def test_auto_weighs_each_stage_and_a_named_device_is_obeyed(reported_gpu, monkeypatch):
    monkeypatch.setattr("torchscape.sampling.simulate.step_bias", lambda *_: (0, 0))  # its pilot is long
    toggle, stem = ts.load("toggle"), ts.load("stem_cell52")
    assert [search_device("auto", stem, goals, 1) for goals in (2, 500)] == [CPU, GPU]
    assert [exact_device("auto", stem, goals) for goals in (500, 5000)] == [CPU, GPU]
    assert search_device("cpu", stem, 10**6, 1) == CPU and search_device("cuda", toggle, 1, 1) == GPU

    def walkers_device(walkers, time, device="auto"):
        return plan_simulation(toggle, 0.1, WALK | {"walkers": walkers, "time": time, "start": [1, 1]}, device).device

    assert walkers_device(10**6, 200) == GPU and walkers_device(10**6, 200, "cpu") == CPU
    assert walkers_device(10**6, 0.1) == CPU  # too brief
    assert walkers_device(100, 10**7) == CPU  # too few


def test_without_a_gpu_large_work_stays_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert search_device("auto", ts.load("toggle"), 10**9, 1) == CPU


def test_auto_brings_large_work_back_from_the_gpu(well, monkeypatch):
    def run(device):
        land = ts.landscape(well, device=device)
        return [*results(well, device), land.projection(["x"], [[0.5]])]

    expected, stages, choose, pack = run("cpu"), [], devices.device_for, devices._as_bytes
    # For each stage that chooses a device: where the tensors that travel during it come from.
    for chooser in ("torchscape.action.cost.device_for", "torchscape.sampling.simulate.device_for"):
        monkeypatch.setattr(chooser, lambda *work: stages.append(set()) or choose(*work))
    monkeypatch.setattr(devices, "_as_bytes", lambda tensor: stages[-1].add(tensor.device) or pack(tensor))
    monkeypatch.setattr(devices, "_FEWEST_THREADS", 0)
    monkeypatch.setattr(devices, "_FEWEST_SECONDS", 0)
    with gpu():
        found = run("auto")
    torch.testing.assert_close(found, expected, rtol=2e-4, atol=1e-3)
    assert [GPU in origins for origins in stages] == [True] * 8


def test_tensors_of_any_type_and_layout_travel_together(monkeypatch):
    monkeypatch.setattr(devices, "_MOST_PACKED_BYTES", 200)
    x = torch.arange(12.0, dtype=torch.float64).view(3, 4)
    mixed = [x[0, :3] > 1, x.T, x[:, 1:2], x[1:2, 1], x[0, 1].float(), x[:0], x.long(), x * 1j, x[0].expand(2, 4)]
    sent = (Mesh(x, x), mixed, "text", CPU, torch.rand(100))
    with gpu():
        there = devices.moved(sent, GPU)
        assert {tensor.device for tensor in (there[0].x, *there[1], there[4])} == {there[3]} == {GPU}
        back = devices.moved(there, CPU)
    assert back[0].x is back[0].h and back[2:4] == ("text", CPU)
    torch.testing.assert_close([back[0].x, *back[1], back[4]], [x, *mixed, sent[4]], rtol=0, atol=0)
    torch.save(back[1], io.BytesIO())


def test_a_large_batch_of_eigenproblems():
    root = torch.rand(33_000, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with gpu():
        values, vectors = (part.cpu() for part in devices.eigh((root + root.mT).to(GPU)))
    torch.testing.assert_close(vectors * values[:, None] @ vectors.mT, root + root.mT)


def test_walkers_read_the_clock_only_when_the_gpu_has_caught_up(well, monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("only a pretend GPU counts")
    plan, caught_up, behind = plan_simulation(well, 0.1, WALK | {"start": [1]}, "cpu"), [], []
    monkeypatch.setattr(deadline, "expired", lambda: behind.append(counts["launches"] - caught_up[-1]))
    with gpu(), mock.patch("torch.cuda.synchronize", lambda *_: caught_up.append(counts["launches"])):
        run_walkers(plan, 0, 100, device=GPU)
    assert behind and max(behind) <= 2  # the sums are cleared after the burn-in


def test_a_local_sweep_takes_large_stages_to_the_gpu(well, monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("only a pretend GPU counts")
    monkeypatch.setattr(devices, "_FEWEST_THREADS", 0)
    monkeypatch.setattr(devices, "_FEWEST_SECONDS", 0)
    for device, used in ("auto", True), ("cpu", False):
        with gpu():
            assert ts.sweep(well, {"r": [1]}, workers=0, device=device).complete
            assert bool(counts["launches"]) == used


def test_auto_passes_over_cards_that_torch_has_no_code_for(reported_gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_90a", "compute_120"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", [(7, 0), (8, 9), (13, 0)].__getitem__)
    monkeypatch.setattr(cards, "_failed_launch", lambda index: None)
    with pytest.warns(RuntimeWarning, match="GPU 0 is not used.*7.0"):
        assert devices.device_for("auto", 1e9, 1e9).index == 1
    with pytest.raises(ts.InputError, match="GPU 0 cannot be used"):
        devices.device_for("cuda", 1, 1)
    monkeypatch.setenv(devices.WORKER, "5")
    assert devices.device_for("auto", 1e9, 1e9).index == 2
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.warns(RuntimeWarning):
        assert devices.device_for("auto", 1e9, 1e9) == CPU


def test_a_gpu_is_waited_for_no_more_often_in_a_larger_batch():
    if torch.cuda.is_available():
        pytest.skip("only a pretend GPU counts")
    model, waits = ts.load("maier_stein"), []
    for copies in (1, 1, 50):
        with gpu():
            ts.least_action(model, [-1, 0], [[-0.3, 0.2]] * copies, device="cuda")
            waits.append(counts["reads"] + counts["uploads"])
    assert 0 < waits[2] <= waits[1]


@pytest.mark.parametrize(("name", "noise"), [("cycle_and_point", None), ("schloegl", "jumps")])
def test_a_named_gpu_holds_results_that_are_those_of_the_cpu(name, noise):
    model = ts.load(name, noise=noise)
    expected = results(model, "cpu")
    with gpu():
        found = results(model, "cuda")
        assert {result.device for result in found} == {GPU}
        found = [result.cpu() for result in found]
    torch.testing.assert_close(found, expected, rtol=2e-4, atol=1e-3, equal_nan=True)


def test_a_measurement_on_a_gpu_agrees_with_the_cpu(well):
    expected = ts.measure(well, 0.1, error=0.3, device="cpu")
    with gpu():
        found = ts.measure(well, 0.1, error=0.3, device="cuda")
    errors = found.escape_time_error.hypot(expected.escape_time_error)
    assert ((found.escape_time - expected.escape_time).abs() < 4 * errors).all()


def test_fates_on_a_gpu_are_those_on_the_cpu(well):
    options = {"schedule": {"c": "-t/20"}, "doses": {"r": [0, 1]}, "durations": [0.5], "error": 0.3}
    expected = ts.fates(well, [1], 1, 0.05, **options)
    with gpu():
        found = ts.fates(well, [1], 1, 0.05, device="cuda", **options)
        assert {found.probability.device, found.paths[0].x.device, found.map.probability.device} == {GPU}
        assert found.methods == [["splitting", "walkers"]]
        assert found.probability[0].tolist() == pytest.approx(expected.probability[0].tolist(), rel=0.5)
